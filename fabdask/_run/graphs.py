"""The Dask graph of one tile. Graphs are built as they are submitted, so the scheduler never holds a whole run.

    correlations (a Dask array) -> fit (delayed)

or, for the bootstrap,

    correlations -> groups -> replicates (a Dask array, chunked by whole groups) -> a fit a chunk -> assemble
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from fabdask._cluster.runner import one_blas_thread, unique
from fabdask._run.tiles import FITS, TileJob
from fabdask._stats.methods import bootstrap


def correlations(job: TileJob) -> da.Array:
    """Planes x genes x genes: r, and n if it varies."""
    name = unique("correlations")
    chunks = tuple((size,) for size in (job.planes, *job.layout.shape(job.index)))
    key = name, 0, 0, 0
    return da.Array({key: Task(key, job.correlate)}, name, chunks, meta=np.empty((0, 0, 0)))


def replicates(groups: Delayed, count: int, n_bootstrap: int) -> da.Array:
    """Pairs x resamples of z. How many pairs a chunk holds is known only once the groups are."""
    name = unique("replicates")
    layer = {(name, i, 0): Task((name, i, 0), _replicate, TaskRef(groups.key), i, count) for i in range(count)}
    graph = _on_top_of([groups], name, layer)
    return da.Array(graph, name, ((np.nan,) * count, (n_bootstrap,)), meta=np.empty((0, 0), np.float32))


@one_blas_thread
def _replicate(grouped: tuple[bootstrap.Prepared, Any], index: int, count: int) -> np.ndarray:
    return bootstrap.replicates(grouped[0], index, count)


@one_blas_thread
def _fit_batch(grouped: tuple[bootstrap.Prepared, Any], replicated: np.ndarray, index: int, count: int) -> np.ndarray:
    return bootstrap.fit_batch(grouped[0], replicated, index, count)


def _then(name: str, function: Callable[..., Any], *args: Any) -> Delayed:
    """A task that follows others. Unlike `dask.delayed`, this neither hashes nor unpacks what it is given."""
    key = unique(name)
    task = Task(key, function, *(TaskRef(arg.key) if isinstance(arg, Delayed) else arg for arg in args))
    before = [arg for arg in args if isinstance(arg, Delayed)]
    return Delayed(key, _on_top_of(before, key, {key: task}))


def _on_top_of(before: list[Any], name: str, layer: dict[Any, Task]) -> HighLevelGraph:
    return HighLevelGraph.from_collections(name, layer, dependencies=before)


def count_batches(job: TileJob) -> int:
    """How many tasks of a tile can run at once."""
    if job.settings.method in FITS:
        return 1
    return bootstrap.count_batches(job.layout.pairs_in(job.index), job.settings, job.tested.has_gaps)


def tile_graph(job: TileJob) -> Delayed:
    tile = correlations(job).to_delayed(optimize_graph=False).item()
    if job.settings.method in FITS:
        return _then("fit", job.fit, tile)
    count = count_batches(job)
    groups = _then("groups", job.group, tile)
    chunks = replicates(groups, count, job.settings.n_bootstrap).to_delayed(optimize_graph=False).ravel()
    fits = [_then("fit", _fit_batch, groups, chunk, index, count) for index, chunk in enumerate(chunks)]
    return _then("assemble", job.assemble, groups, *fits)
