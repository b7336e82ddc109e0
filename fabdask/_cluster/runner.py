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
import psutil
from dask.delayed import Delayed
from threadpoolctl import ThreadpoolController

from fabdask._cluster.graphs import fused, needed
from fabdask._cluster.graphs import task as task
from fabdask._cluster.graphs import unique as unique
from fabdask._compat import adaptive_maximum
from fabdask._store.location import Location
from fabdask._threads import SharedChange


@cache
def _libraries() -> tuple[Any, Any]:
    """Those with a pool of threads of their own, as in NumPy's wheels, and the others."""
    blas = ThreadpoolController().select(user_api="blas")
    others = [each["filepath"] for each in blas.info() if each.get("threading_layer") != "pthreads"]
    return blas.select(threading_layer="pthreads"), blas.select(filepath=others)


def _aside(call: Callable[[], Any]) -> Any:
    """From version 3.8, threadpoolctl heeds only the first thread that set such a pool's size, for as long as that
    lives. Here one task sets the limit and another lifts it, so each does so from a thread that then ends.
    """
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(call).result()


def _limit() -> Callable[[], None]:
    pooled, others = _libraries()
    several = any(library.num_threads != 1 for library in pooled.lib_controllers)
    first, second = _aside(lambda: pooled.limit(limits=1)) if several else None, others.limit(limits=1)

    def lift() -> None:
        second.restore_original_limits()
        if first:
            _aside(first.restore_original_limits)

    return lift


one_blas_thread = SharedChange(_limit)


if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_MOST_EXPECTED = 128
"""Workers of an adaptive cluster that has a higher maximum, or none."""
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
    """Keep the work that this thread asks for in this process."""
    token = _WITHOUT_CLUSTER.set(True)
    try:
        yield
    finally:
        _WITHOUT_CLUSTER.reset(token)


def cores() -> int:
    from dask.system import CPU_COUNT

    return dask.config.get("num_workers", None) or CPU_COUNT or os.cpu_count() or 1


def threads_to_fill() -> int:
    """How many tasks can run at once: on an adaptive cluster, once it has grown."""
    if not (client := active_client()):
        return cores()
    threads = list(client.nthreads().values())
    most = adaptive_maximum(client)
    return int(max(sum(threads), min(most, _MOST_EXPECTED) * max(threads, default=1), 1))


def bytes_a_thread(idle: float) -> float:
    """The memory of the thread that has least, where a worker needs `idle` bytes for itself."""
    if not (client := active_client()):
        return psutil.virtual_memory().available / cores()
    if not client.nthreads():
        list(run_graphs([task("look", int)]))  # This waits for a first worker, and has an adaptive cluster start one.
    workers = client.scheduler_info()["workers"].values()
    return min((((each["memory_limit"] or math.inf) - idle) / each["nthreads"] for each in workers), default=math.inf)


def run_graphs(graphs: Iterable[Delayed], width: int = 1, ahead: float = 0) -> Iterator[Any]:
    """Each graph's result, in any order. Graphs are drawn only as there is room.

    Each keeps `width` threads busy. A cluster is shown `ahead` more for each thread, so that it can tell how to grow.
    """
    graphs = iter(graphs)
    if client := active_client():
        from fabdask._cluster.submission import Feeder

        yield from Feeder(client, graphs, width, ahead).results()
        return
    scheduler = _local_scheduler()
    if scheduler is dask.threaded.get and width == 1 and not dask.config.get("pool", None):
        yield from run_here(map(fused, graphs), cores())  # `dask.compute` would idle until the last of each window.
        return
    while window := list(islice(graphs, max(4 * cores() // width, 1))):
        culled = [Delayed(graph.key, needed(graph)) for graph in window]
        yield from dask.compute(*culled, scheduler=scheduler, chunksize=1)


def _local_scheduler() -> Any:
    """The one that is configured, or else threads. Dask's own look-up imports `distributed`, which is slow."""
    chosen = "threads" if _WITHOUT_CLUSTER.get() else dask.config.get("scheduler", None) or "threads"
    return dask.base.named_schedulers.get(chosen.lower(), chosen) if isinstance(chosen, str) else chosen


def run_here(calls: Iterable[Callable[[], T]], threads: int) -> Iterator[T]:
    """Each call's result, in any order, from threads of this process."""
    calls = iter(calls)
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=(_THREAD, "abandoned", abandoned))
    flying: set[Future[T]] = set()
    try:
        while flying := flying | {pool.submit(call) for call in islice(calls, threads + 1 - len(flying))}:
            done, flying = wait(flying, return_when=FIRST_COMPLETED)
            for future in done:
                yield future.result()
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def stop_if_abandoned() -> None:
    """A long task calls this now and then, so that an error or Ctrl-C need not wait for its end."""
    if (abandoned := getattr(_THREAD, "abandoned", None)) and abandoned.is_set():
        raise CancelledError


def run_calls(name: str, calls: Iterable[Callable[[], T]], portable: bool) -> Iterator[T]:
    """On the active scheduler if the calls work anywhere. If only this process can read their input, two at a time."""
    return run_graphs(task(name, call) for call in calls) if portable else run_here(calls, min(cores(), 2))


def on_one_machine() -> bool:
    """Whether every worker, now and later, sees this process's files."""
    if not (client := active_client()):
        return True
    from distributed import LocalCluster

    return isinstance(client.cluster, LocalCluster)


def workers_see(array: Location) -> bool:
    """Whether the workers find this very Zarr input under its path, and not nothing or another of that name."""
    if not array.is_local or on_one_machine():
        return True
    client, ours = active_client(), _stamps(array.url)
    assert client
    if not ours or list(run_graphs([task("look", _stamps, array.url)])) != [ours]:  # This waits for a first worker.
        return False
    return all(theirs == ours for theirs in client.run(_stamps, array.url, on_error="return").values())


def _stamps(folder: str) -> list[int]:
    stamps = []
    for name in ("zarr.json", ".zarray"):
        with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
            status = os.fstat(file.fileno())
            stamps += [status.st_size, status.st_mtime_ns]
    return stamps
