"""Runs many independent Dask graphs on the active scheduler, a bounded number at a time."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, TypeVar

import dask
from dask.delayed import Delayed
from threadpoolctl import ThreadpoolController

from fabdask._errors import ClusterError
from fabdask._shared import SharedChange

if TYPE_CHECKING:
    from distributed import Client

T = TypeVar("T")

_RETRIES = 3
"""After the scheduler itself has given up on a task whose workers died."""
_SUBMIT_CONFIG = {
    "optimization.fuse.delayed": True,
    "distributed.admin.large-graph-warning-threshold": "10 GB",  # A cohort held in memory travels with its tasks.
}
_SUBMITTING = threading.Lock()
"""Dask's settings are global, and two threads that changed them at once would leave them changed."""
_WITHOUT_CLUSTER = ContextVar("without_cluster", default=False)


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = SharedChange(lambda: _blas().limit(limits=1).restore_original_limits)
"""Tasks are the unit of parallel work."""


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


def task(name: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """One task. Dask does not look inside its arguments."""
    return dask.delayed(partial(function, *args), name=name, traverse=False)(dask_key_name=unique(name))


def unique(name: str) -> str:
    return f"{name}-{uuid.uuid4().hex}"


def run_graphs(graphs: Iterable[Delayed], width: int = 1) -> Iterator[Any]:
    """Each graph's result, in any order. Graphs are drawn only as there is room; each keeps `width` threads busy."""
    if client := active_client():
        yield from _on_cluster(client, iter(graphs), width)
        return
    graphs, scheduler = iter(graphs), _local_scheduler()
    while batch := list(islice(graphs, max(4 * cores() // width, 1))):
        yield from dask.compute(*batch, scheduler=scheduler, chunksize=1)


def _local_scheduler() -> Any:
    """The one that is configured, or else threads. Dask's own look-up imports `distributed`, which is slow."""
    chosen = "threads" if _WITHOUT_CLUSTER.get() else dask.config.get("scheduler", None) or "threads"
    return dask.base.named_schedulers.get(chosen.lower(), chosen) if isinstance(chosen, str) else chosen


def _on_cluster(client: Client, graphs: Iterator[Delayed], width: int) -> Iterator[Any]:
    from distributed import KilledWorker, as_completed

    flying: dict[Any, tuple[Delayed, int]] = {}
    # Results are fetched here and not by `as_completed`, which waits for ever if a fetch fails.
    finished = as_completed(loop=client.loop)

    def submit(graph: Delayed, tries: int) -> None:
        with _SUBMITTING, dask.config.set(_SUBMIT_CONFIG):
            future = client.compute(graph)
        flying[future] = graph, tries
        finished.add(future)

    try:
        threads, arrived = sum(client.nthreads().values()), 0
        while True:
            for graph in islice(graphs, max(2 * threads // width + 2 - len(flying), 0)):
                submit(graph, 0)
            if not flying:
                return
            future = next(finished)
            graph, tries = flying.pop(future)
            try:
                result = future.result()
            except KilledWorker:
                if tries == _RETRIES:
                    raise
                submit(renamed(graph), tries + 1)  # The scheduler holds the old keys as failed.
                continue
            finally:
                future.release()
            yield result
            arrived += 1
            if arrived % 16 == 0 or not threads:  # Workers come and go.
                threads = sum(client.nthreads().values())
    except Exception as error:
        if message := _cluster_fault(client, error):
            raise ClusterError(message) from error
        raise
    finally:
        for future in flying:
            future.release()


def renamed(graph: Delayed) -> Delayed:
    """The same work under new keys. Dask's `clone` would leave its tasks depending on the old ones."""
    tasks: dict[Any, Any] = dict(graph.__dask_graph__())
    keys = {key: (unique(key[0]), *key[1:]) if isinstance(key, tuple) else unique(key) for key in tasks}
    return Delayed(keys[graph.key], {keys[key]: node.substitute(keys, key=keys[key]) for key, node in tasks.items()})


def _cluster_fault(client: Client, error: BaseException) -> str | None:
    """What to say of an error that is the cluster's and not the task's."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    if isinstance(error, KilledWorker):
        return (
            "Every worker that takes up a certain task dies, most likely for lack of memory. Give each worker more "
            "(--dry-run shows what it needs), or lower --tile-size. Finished tiles in a store are kept."
        )
    if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
        return (
            "The connection to the Dask scheduler was lost, or it cancelled the work. Run the same command again "
            "once it is back: finished tiles in a store are kept."
        )
    if any(isinstance(each, ImportError) for each in (error, error.__cause__)):
        return f"The cluster lacks a package: {error.__cause__ or error}. Install the same packages on all its nodes."
    return None


def run_here(calls: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Each call's result, in any order, from two threads of this process: for what only it can read."""
    calls = iter(calls)
    pool = ThreadPoolExecutor(min(cores(), 2))
    flying: set[Future[T]] = set()
    try:
        while flying := flying | {pool.submit(call) for call in islice(calls, 3 - len(flying))}:
            done, flying = wait(flying, return_when=FIRST_COMPLETED)
            for future in done:
                yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_calls(name: str, calls: Iterable[Callable[[], T]], portable: bool) -> Iterator[T]:
    """On the active scheduler if the calls work anywhere, and otherwise here."""
    return run_graphs(task(name, call) for call in calls) if portable else run_here(calls)
