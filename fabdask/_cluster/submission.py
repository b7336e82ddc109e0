"""Keeps a distributed scheduler supplied with graphs: enough to fill every worker and to ask for more, but not all."""

from __future__ import annotations

import contextlib
import operator
import pickle
import queue
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task
from dask.utils import key_split
from distributed import Client, Future, KilledWorker
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps

from fabdask._cluster.graphs import fused, needed, renamed, unique
from fabdask._errors import ClusterError
from fabdask._messages import flag

MOST_AHEAD = 1024
"""Graphs that wait on the scheduler, beyond those that keep the workers busy."""
MOST_BYTES_AHEAD = 2**26
_RETRIES = 3
"""After the scheduler itself has given up on a task whose workers died."""
_LOOK_SECONDS = 0.5
_AT_ONCE = 16
"""Graphs in one message, and results in one."""
_SUBMIT_CONFIG = {"distributed.admin.large-graph-warning-threshold": "10 GB"}  # A held cohort travels with its tasks.
_SUBMITTING = threading.Lock()
"""Dask's settings are global, and two threads that changed them at once would leave them changed."""


@dataclass(frozen=True)
class _Parcel:
    graph: Delayed
    size: int
    tries: int = 0


def _packed(graph: Delayed, width: int) -> _Parcel:
    """A graph for one thread travels as one task of bytes, which the scheduler passes on unopened."""
    if width > 1:
        return _Parcel(Delayed(graph.key, needed(graph)), 0)
    key, content = unique(key_split(graph.key)), np.frombuffer(dumps(fused(graph)), np.uint8)
    # A producer of data waits on the scheduler until a thread is free, even one of a worker that joins later.
    node = Task(key, operator.call, Task(None, pickle.loads, content), _data_producer=True)
    return _Parcel(Delayed(key, {key: node}), content.size)


class Feeder:
    """An adaptive cluster grows by the work that its scheduler holds, so `ahead` more graphs a thread wait there."""

    def __init__(self, client: Client, graphs: Iterator[Delayed], width: int, ahead: float) -> None:
        self._client, self._graphs, self._width, self._ahead = client, graphs, width, ahead
        self._flying: dict[Future, _Parcel] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._threads, self._looked = 0, -np.inf

    def results(self) -> Iterator[Any]:
        try:
            while True:
                more = self._top_up()
                if not self._flying:
                    return
                yield from self._fetch(self._arrived(wait=not more))
        except Exception as error:
            if message := _cluster_fault(self._client, error):
                raise ClusterError(message) from error
            raise
        finally:
            for future in self._flying:
                future.release()

    def _top_up(self) -> bool:
        """Submit some graphs, and say whether there is room for more."""
        if time.monotonic() - self._looked > _LOOK_SECONDS:  # Workers come and go.
            self._threads, self._looked = sum(self._client.nthreads().values()), time.monotonic()
        busy = 2 * self._threads // self._width + 2
        most = busy + min(self._ahead * (self._threads + 1), MOST_AHEAD)
        count, size, parcels = len(self._flying), sum(parcel.size for parcel in self._flying.values()), []
        for _ in range(_AT_ONCE):
            has_room = count < busy or (count + 1 <= most and size < MOST_BYTES_AHEAD)
            if not has_room or (graph := next(self._graphs, None)) is None:
                break
            parcels.append(_packed(graph, self._width))
            count, size = count + 1, size + parcels[-1].size
        self._submit(parcels)
        return len(parcels) == _AT_ONCE

    def _submit(self, parcels: list[_Parcel]) -> None:
        if not parcels:
            return
        with _SUBMITTING, dask.config.set(_SUBMIT_CONFIG):
            futures = self._client.compute([parcel.graph for parcel in parcels], optimize_graph=False, fifo_timeout=0)
        for future, parcel in zip(futures, parcels, strict=True):
            self._flying[future] = parcel
            future.add_done_callback(self._ended.put)

    def _arrived(self, wait: bool) -> list[Future]:
        futures: list[Future] = []
        with contextlib.suppress(queue.Empty):
            while wait and len(futures) < _AT_ONCE:
                futures.append(self._ended.get(block=not futures, timeout=_LOOK_SECONDS))
        return futures

    def _fetch(self, futures: list[Future]) -> list[Any]:
        try:
            results = self._client.gather(futures) if futures else []
        except KilledWorker:
            results = []
            for future in futures:
                try:
                    results.append(future.result())
                except KilledWorker:
                    if (parcel := self._flying[future]).tries == _RETRIES:
                        raise
                    # The scheduler holds the old keys as failed.
                    self._submit([replace(parcel, graph=renamed(parcel.graph), tries=parcel.tries + 1)])
        for future in futures:
            del self._flying[future]
            future.release()
        return results


def _cluster_fault(client: Client, error: BaseException) -> str | None:
    """What to say of an error that is the cluster's and not the task's."""
    if isinstance(error, KilledWorker):
        return (
            "Every worker that takes up a certain task dies, most likely for lack of memory. Give each worker more "
            f"({flag('dry_run')} shows what it needs), or lower {flag('tile_size')}. Finished tiles in a store are "
            "kept."
        )
    if isinstance(error, CancelledError | CommClosedError) or client.status != "running":
        return (
            "The connection to the Dask scheduler was lost, or it cancelled the work. Run the same command again "
            "once it is back: finished tiles in a store are kept."
        )
    if any(isinstance(each, ImportError) for each in (error, error.__cause__)):
        return f"The cluster lacks a package: {error.__cause__ or error}. Install the same packages on all its nodes."
    return None
