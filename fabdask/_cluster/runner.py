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
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import dask
import dask.threaded
import psutil
from dask.delayed import Delayed

from fabdask._cluster.blas import one_blas_thread as one_blas_thread
from fabdask._cluster.graphs import fused, needed
from fabdask._cluster.graphs import task as task
from fabdask._cluster.graphs import unique as unique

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
    most = getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0)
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
        from fabdask._cluster.feeding import Feeder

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
