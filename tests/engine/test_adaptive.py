"""A cluster that grows and shrinks by itself."""

import threading
import time

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fabdask
from fabdask._engine.run import run_into_store
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._store.location import Location
from fabdask._store.result import TileStore

MOST, PATIENCE = 6, 120
WHERE = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


def reached(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.mark.slow
@pytest.mark.parametrize("joined", [False, True], ids=["its own client", "joined by address"])
def test_it_grows_to_its_maximum_and_shrinks_without_losing_a_tile(joined, tmp_path, monkeypatch):
    """Until it has grown, tiles take a quarter of a second, and there is a minute of them."""
    keywords = {"data": np.random.default_rng(0).normal(size=(30, 220)), "tile_size": 10}
    expected, grown, shrunk, writers = fabdask.correlation_test(**keywords), threading.Event(), [], set()

    def write(*arguments, own=TileStore.write):
        writers.add(threading.get_ident())
        if len(writers) >= MOST and len(cluster.scheduler.workers) == MOST:
            grown.set()
        grown.wait(0.25)
        own(*arguments)

    class Shrinking(Observer):
        def progress(self, stage, done, total):
            if grown.is_set() and stage == "Testing" and done < total and not shrunk:
                shrunk.append(cluster.adapt(minimum=1, maximum=1, interval="100ms", wait_count=1))

    monkeypatch.setattr(TileStore, "write", write)
    with (
        dask.config.set({"distributed.adaptive.target-duration": "5s"}),
        LocalCluster(1, threads_per_worker=1, processes=False, protocol="tcp", **WHERE) as cluster,
        Client(cluster.scheduler_address if joined else cluster),
    ):
        cluster.adapt(minimum=1, maximum=MOST, interval="100ms")
        run_into_store(make_plan(*split_keywords(keywords), Shrinking()), Location.of(tmp_path / "r.zarr"), False)
        assert grown.is_set()
        assert reached(lambda: len(cluster.scheduler.workers) == 1)
    xr.testing.assert_equal(fabdask.open_result(tmp_path / "r.zarr").compute(), expected)
