"""60,000 genes make 1.8 billion pairs, and the scheduler never holds more than a bounded part of them."""

import itertools
import uuid

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

from fabdask._cluster import task_throttling
from fabdask._cluster.runner import bytes_a_thread, run_graphs, task
from fabdask._engine.costs import estimate
from fabdask._engine.run import run_into_store
from fabdask._errors import ClusterError
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._store.location import Location

THREADS = 2
WINDOW = 2 * THREADS + 2
IN_PROCESS = {
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "scheduler_kwargs": {"dashboard": False},
}


class Peak(SchedulerPlugin):
    """The most tasks that the scheduler has held at once."""

    def __init__(self):
        self.tasks = 0

    def update_graph(self, scheduler, **_):
        self.tasks = max(self.tasks, len(scheduler.tasks))


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=THREADS, **IN_PROCESS) as cluster, Client(cluster):
        cluster.peak = Peak()
        cluster.scheduler.add_plugin(cluster.peak)
        yield cluster


@pytest.fixture
def store():
    location = Location.of(f"memory://{uuid.uuid4().hex}/out.zarr")
    yield location
    location.remove()


def large_plan(method, observer):
    tested, external = np.random.default_rng(0).normal(size=(2, 60, 60_000))
    return make_plan(*split_keywords({"data": tested, "external": external, "method": method}), observer)


class EnoughError(Exception):
    pass


@pytest.mark.parametrize("method", ["pooled", "external", "bootstrap"])
def test_work_on_60000_genes_begins_without_a_graph_of_the_whole(method, store):
    plan, sizes = large_plan(method, Observer()), []
    costs = estimate(plan)
    assert (costs.pairs, costs.tiles) == (60_000 * 59_999 // 2, 59 * 60 // 2)
    assert costs.worker_bytes < 2e9

    def scheduler(graph, keys, **_):
        sizes.append(len(graph.__dask_graph__()))
        raise EnoughError

    with dask.config.set(scheduler=scheduler, num_workers=THREADS), pytest.raises(EnoughError):
        run_into_store(plan, store, overwrite=False)
    assert sizes[0] <= 4 * THREADS * (1.1 * costs.tasks / costs.tiles + 4)  # A tile's two blocks, z and report.
    assert (store / "r" / "zarr.json").exists()  # That graph was of tiles.


def test_a_cluster_holds_a_bounded_number_of_those_tiles(cluster, store, monkeypatch):
    monkeypatch.setattr(task_throttling, "MAX_QUEUED", 10)
    monkeypatch.setattr("fabdask._engine.costs._BATCH_SECONDS", 0)

    class StopAfterADozen(Observer):
        def progress(self, stage, done, total):
            if (stage, done) == ("Testing", 12):
                raise EnoughError

    with pytest.raises(EnoughError):
        run_into_store(large_plan("pooled", StopAfterADozen()), store, overwrite=False)
    assert 0 < cluster.peak.tasks <= 2 * (WINDOW + 10)  # As many again may be on their way out.


@pytest.mark.parametrize(("width", "window"), [(1, WINDOW), (100, 2)])
def test_graphs_are_drawn_only_as_results_arrive(cluster, width, window):
    drawn = []
    endless = (drawn.append(number) or task("absolute", abs, -number) for number in itertools.count())
    results = run_graphs(endless, width)
    found = set()
    for arrived in range(1, 60):
        found.add(next(results))
        assert len(drawn) < arrived + window
    results.close()
    assert len(found) == 59


def test_a_package_that_the_workers_lack_is_the_clusters_fault(cluster):
    with pytest.raises(ClusterError, match="lacks a package: No module named 'nowhere'"):
        list(run_graphs([task("import", __import__, "nowhere")]))


def test_batches_fit_the_worker_with_the_least_memory_among_many():
    with LocalCluster(n_workers=7, threads_per_worker=1, memory_limit=9e10, **IN_PROCESS) as cluster, Client(cluster):
        for worker in cluster.scheduler.workers.values():  # Some versions of distributed list only five by default.
            worker.memory_limit = 10**9
            assert bytes_a_thread(idle=2e8) == 8e8
            worker.memory_limit = 9 * 10**10
