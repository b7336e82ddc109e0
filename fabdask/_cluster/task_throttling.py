"""Submits graphs to a distributed scheduler a few at a time: enough to keep every worker busy, but not all at once."""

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

MAX_QUEUED = 1024
"""The most graphs that wait on the scheduler, beyond those that keep the workers busy."""
MAX_QUEUED_BYTES = 2**26
_RETRIES = 3
"""How often a graph is submitted again after the scheduler has given up on it because its workers died."""
_POLL_SECONDS = 0.5
_PER_MESSAGE = 16
"""The most graphs that are submitted, or results that are gathered, in one message."""
_SUBMIT_CONFIG = {"distributed.admin.large-graph-warning-threshold": "10 GB"}  # Tasks may carry their genes.
_SUBMITTING = threading.Lock()
"""Dask's settings are global, and two threads that changed them at once would leave them changed."""


@dataclass(frozen=True)
class _Submission:
    """A graph, with its size in bytes and the number of times that it has been submitted again."""

    graph: Delayed
    size: int
    tries: int = 0


def _serialised(graph: Delayed, parallel_tasks: int) -> _Submission:
    """Turn a graph for one thread into a single pickled task, which the scheduler passes on without unpickling it."""
    if parallel_tasks > 1:
        return _Submission(Delayed(graph.key, needed(graph)), 0)
    key, content = unique(key_split(graph.key)), np.frombuffer(dumps(fused(graph)), np.uint8)
    # As a producer of data, the task waits on the scheduler until a thread is free, even on a worker that joins later.
    node = Task(key, operator.call, Task(None, pickle.loads, content), _data_producer=True)
    return _Submission(Delayed(key, {key: node}), content.size)


class Feeder:
    """Keeps a scheduler supplied. An adaptive cluster grows with its queue, so `queued` graphs a thread wait there."""

    def __init__(self, client: Client, graphs: Iterator[Delayed], parallel_tasks: int, queued: float) -> None:
        self._client, self._graphs, self._parallel_tasks, self._queued = client, graphs, parallel_tasks, queued
        self._pending: dict[Future, _Submission] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._threads, self._threads_counted_at = 0, -np.inf

    def results(self) -> Iterator[Any]:
        """Yield each graph's result, in any order."""
        try:
            while True:
                more = self._submit_more()
                if not self._pending:
                    return
                yield from self._gather(self._take_finished(wait=not more))
        except Exception as error:
            if message := _explain_cluster_error(self._client, error):
                raise ClusterError(message) from error
            raise
        finally:
            for future in self._pending:
                future.release()

    def _submit_more(self) -> bool:
        """Submit some graphs, and return whether there is room for more."""
        if time.monotonic() - self._threads_counted_at > _POLL_SECONDS:  # Workers come and go.
            self._threads, self._threads_counted_at = sum(self._client.nthreads().values()), time.monotonic()
        busy = 2 * self._threads // self._parallel_tasks + 2
        most = busy + min(self._queued * (self._threads + 1), MAX_QUEUED)
        count, size, submissions = len(self._pending), sum(submission.size for submission in self._pending.values()), []
        for _ in range(_PER_MESSAGE):
            has_room = count < busy or (count + 1 <= most and size < MAX_QUEUED_BYTES)
            if not has_room or (graph := next(self._graphs, None)) is None:
                break
            submissions.append(_serialised(graph, self._parallel_tasks))
            count, size = count + 1, size + submissions[-1].size
        self._submit(submissions)
        return len(submissions) == _PER_MESSAGE

    def _submit(self, submissions: list[_Submission]) -> None:
        if not submissions:
            return
        with _SUBMITTING, dask.config.set(_SUBMIT_CONFIG):
            futures = self._client.compute(
                [submission.graph for submission in submissions], optimize_graph=False, fifo_timeout=0
            )
        for future, submission in zip(futures, submissions, strict=True):
            self._pending[future] = submission
            future.add_done_callback(self._finished.put)

    def _take_finished(self, wait: bool) -> list[Future]:
        futures: list[Future] = []
        with contextlib.suppress(queue.Empty):
            while wait and len(futures) < _PER_MESSAGE:
                futures.append(self._finished.get(block=not futures, timeout=_POLL_SECONDS))
        return futures

    def _gather(self, futures: list[Future]) -> list[Any]:
        try:
            results = self._client.gather(futures) if futures else []
        except KilledWorker:
            results = []
            for future in futures:
                try:
                    results.append(future.result())
                except KilledWorker:
                    if (submission := self._pending[future]).tries == _RETRIES:
                        raise
                    # The scheduler remembers that the old keys failed, so the graph needs new ones.
                    self._submit([replace(submission, graph=renamed(submission.graph), tries=submission.tries + 1)])
        for future in futures:
            del self._pending[future]
            future.release()
        return results


def _explain_cluster_error(client: Client, error: BaseException) -> str | None:
    """The message for an error that the cluster caused, or None if the task itself failed."""
    if isinstance(error, KilledWorker):
        return (
            "Every worker that starts one of the tasks dies, most likely for lack of memory. Give each worker more "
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
