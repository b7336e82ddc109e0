"""Runs many independent Dask graphs on the active scheduler, a bounded number at a time."""

from __future__ import annotations

import contextlib
import math
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.threaded
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from fabdask._cluster.graphs import fused, needed
from fabdask._cluster.graphs import task as task
from fabdask._cluster.graphs import unique as unique
from fabdask._cluster.memory import free_memory
from fabdask._compat import adaptive_maximum, waiting_for_tasks
from fabdask._shared_state import SharedChange
from fabdask._store.location import Location

if TYPE_CHECKING:
    from distributed import Client


@cache
def _blas_libraries() -> tuple[Any, Any]:
    """The loaded BLAS libraries: those with a thread pool of their own, as in NumPy's wheels, and the others."""
    blas = ThreadpoolController().select(user_api="blas")
    others = [each["filepath"] for each in blas.info() if each.get("threading_layer") != "pthreads"]
    return blas.select(threading_layer="pthreads"), blas.select(filepath=others)


def _in_short_lived_thread(call: Callable[[], Any]) -> Any:
    """Make a call from a thread that ends with it.

    From version 3.8, threadpoolctl obeys only the first thread that set a pool's size, for as long as that thread
    lives. Here one task sets the limit and another restores it, so neither may do so from its own thread.
    """
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _limit_blas_threads() -> Callable[[], None]:
    pooled, others = _blas_libraries()
    several = any(library.num_threads != 1 for library in pooled.lib_controllers)
    first, second = _in_short_lived_thread(lambda: pooled.limit(limits=1)) if several else None, others.limit(limits=1)

    def restore() -> None:
        second.restore_original_limits()
        if first:
            _in_short_lived_thread(first.restore_original_limits)

    return restore


one_blas_thread = SharedChange(_limit_blas_threads)
"""A decorator or context manager. Tiles already run in parallel, so the threads of BLAS would only compete."""


T = TypeVar("T")

_MAX_EXPECTED_WORKERS = 128
"""The size that is assumed for an adaptive cluster whose maximum is higher than this, or unlimited."""
_WITHOUT_CLUSTER = ContextVar("without_cluster", default=False)
_THREAD = threading.local()


def active_client() -> Client | None:
    """The distributed client that `dask.compute` would use."""
    if "distributed" not in sys.modules or _WITHOUT_CLUSTER.get():
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@contextlib.contextmanager
def without_cluster() -> Iterator[None]:
    """Within this block, the work that this thread asks for is done in this process, even if a client is active."""
    token = _WITHOUT_CLUSTER.set(True)
    try:
        yield
    finally:
        _WITHOUT_CLUSTER.reset(token)


def cores() -> int:
    """The number of threads to use without a cluster."""
    return dask.config.get("num_workers", None) or CPU_COUNT


def threads_to_fill() -> int:
    """The number of tasks that can run at once. For an adaptive cluster, this is the number once it has grown."""
    if not (client := active_client()):
        return cores()
    threads = list(client.nthreads().values())
    most = adaptive_maximum(client)
    return int(max(sum(threads), min(most, _MAX_EXPECTED_WORKERS) * max(threads, default=1), 1))


def bytes_a_thread(idle: float) -> float:
    """The least memory that any thread has, given that each worker needs `idle` bytes for itself."""
    if not (client := active_client()):
        return free_memory() / cores()
    if not client.nthreads():
        list(run_graphs([task("probe", int)]))  # This waits for a first worker, and has an adaptive cluster start one.
    workers = client.scheduler_info(n_workers=-1)["workers"].values()  # Some versions list only five by default.
    return min((((each["memory_limit"] or math.inf) - idle) / each["nthreads"] for each in workers), default=math.inf)


def run_graphs(graphs: Iterable[Delayed], parallel_tasks: int = 1, queued: float = 0) -> Iterator[Any]:
    """Yield each graph's result, in any order. A graph is taken from `graphs` only when there is room for it.

    Each graph keeps `parallel_tasks` threads busy. On a cluster, `queued` further graphs for each thread wait on the
    scheduler, so that an adaptive cluster can tell how far to grow.
    """
    graphs = iter(graphs)
    if client := active_client():
        from fabdask._cluster.task_throttling import Feeder

        with waiting_for_tasks():
            yield from Feeder(client, graphs, parallel_tasks, queued).results()
        return
    # Dask's own way to find the configured scheduler imports `distributed`, which is slow.
    chosen = "threads" if _WITHOUT_CLUSTER.get() else dask.config.get("scheduler", None) or "threads"
    scheduler = dask.base.named_schedulers.get(chosen.lower(), chosen) if isinstance(chosen, str) else chosen
    if scheduler is dask.threaded.get and parallel_tasks == 1 and not dask.config.get("pool", None):
        yield from run_here(map(fused, graphs), cores())  # `dask.compute` would idle until the last of each window.
        return
    while window := list(islice(graphs, max(4 * cores() // parallel_tasks, 1))):
        culled = [Delayed(graph.key, needed(graph)) for graph in window]
        yield from dask.compute(*culled, scheduler=scheduler, chunksize=1)


def run_here(calls: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """Yield each call's result, in any order, from a pool of threads in this process."""
    calls = iter(calls)
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_THREAD, "abandoned", abandoned))
    running: set[Future[T]] = set()
    with waiting_for_tasks():  # A call may compute a part of the user's own Dask array.
        try:
            while running := running | {pool.submit(call) for call in islice(calls, threads + 1 - len(running))}:
                done, running = wait(running, return_when=FIRST_COMPLETED)
                for future in done:
                    yield future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """Raise CancelledError if the run has failed. Long tasks call this, so that an error or Ctrl-C need not wait."""
    if (abandoned := getattr(_THREAD, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def run_calls(name: str, calls: Iterable[Callable[[], T]], portable: bool) -> Iterator[T]:
    """Run `portable` calls on the active scheduler. Others, whose input only this process can read, run here."""
    return run_graphs(task(name, call) for call in calls) if portable else run_here(calls, min(cores(), 2))


def on_one_machine() -> bool:
    """Whether every worker, now and later, sees this process's files."""
    if not (client := active_client()):
        return True
    from distributed import LocalCluster

    return isinstance(client.cluster, LocalCluster)


def workers_see(array: Location) -> bool:
    """Whether every worker finds this same Zarr array at its path, and neither nothing nor another of that name."""
    if not array.is_local or on_one_machine():
        return True
    client, ours = active_client(), _metadata_stamps(array.url)
    assert client
    # The probe also waits for a first worker.
    if not ours or list(run_graphs([task("probe", _metadata_stamps, array.url)])) != [ours]:
        return False
    return all(theirs == ours for theirs in client.run(_metadata_stamps, array.url, on_error="return").values())


def _metadata_stamps(folder: str) -> list[int]:
    """The size and the modification time of a Zarr array's metadata file."""
    stamps = []
    for name in ("zarr.json", ".zarray"):
        with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
            status = os.fstat(file.fileno())
            stamps += [status.st_size, status.st_mtime_ns]
    return stamps
