"""Tiles that go through many samples together."""

import threading
import time
from collections import Counter

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fabdask
from fabdask._cluster.runner import run_here, stop_if_abandoned
from fabdask._engine import costs
from fabdask._stats.sample_bands import BAND_HEIGHT
from fabdask._store.arrays import StoredArray

N, GENES = BAND_HEIGHT + 50, 32


def cohorts(kind):
    rng = np.random.default_rng(0)
    loadings = 0.2 * rng.normal(size=(2, GENES))
    values = [rng.normal(size=(N, 2)) @ loadings + rng.normal(size=(N, GENES)) for _ in range(2)]
    if kind == "gaps":
        for each in values:
            each[:, 10:20][rng.random((N, 10)) < 0.03] = np.nan  # Only some tiles have any.
    if kind == "sparse":
        values[0][:, ::5] *= rng.random((N, 7)) < 0.01
    return [
        pd.DataFrame(each, [f"{name}{i}" for i in range(N)]).add_prefix("G")
        for name, each in zip("se", values, strict=True)
    ]


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
@pytest.mark.parametrize(("kind", "method"), [("whole", "pooled"), ("gaps", "pooled"), ("sparse", "external")])
def test_they_read_each_block_once_a_pass_and_give_the_same_result(kind, method, tmp_path, monkeypatch):
    data, read = cohorts(kind), Counter()

    def counted(array, key, own=StoredArray.__getitem__):
        values = own(array, key)
        read[array.location.name] += values.size
        return values

    monkeypatch.setattr(StoredArray, "__getitem__", counted)
    monkeypatch.setattr("fabdask._engine.tile_runner.threads_to_fill", lambda: 1)
    monkeypatch.setattr("fabdask._engine.costs._SLACK", 1)
    keywords = {"method": method, "tile_size": GENES // 4}
    with dask.config.set(scheduler="synchronous"):
        shared = fabdask.correlation_test(*data, store=tmp_path / "a.zarr", **keywords)
        assert read["tested"] == read["external-1"] == N * GENES
        assert read["tested-subsample"] == BAND_HEIGHT * GENES * (method == "pooled")
        read.clear()
        monkeypatch.setattr(costs, "_SHARING_BYTES", 0)
        apart = fabdask.correlation_test(*data, store=tmp_path / "b.zarr", **keywords)
        assert read["tested"] == 4 * N * GENES
    xr.testing.assert_identical(shared.compute(), apart.compute())
    xr.testing.assert_equal(shared.compute(), fabdask.correlation_test(*data, **keywords))


def test_an_error_does_not_wait_for_a_long_task():
    begun, ended = threading.Event(), []

    def long():
        begun.set()
        for _ in range(6000):
            stop_if_abandoned()
            time.sleep(0.01)
        ended.append(True)

    with pytest.raises(ZeroDivisionError):
        list(run_here([long, lambda: begun.wait() / 0], threads=2))
    assert not ended
