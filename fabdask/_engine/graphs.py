"""The Dask graph of a batch of tiles. Graphs are built as they are submitted, so no scheduler holds a whole run.

    Fisher z (a Dask array) -> fit (delayed)

or, for a method that fits in parts,

    Fisher z -> groups -> replicates (a Dask array, chunked by whole groups) -> a fit a chunk -> assemble
"""

from __future__ import annotations

from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from fabdask._cluster.graphs import on_top_of, then, unique
from fabdask._cluster.runner import one_blas_thread
from fabdask._engine.blocks import Panel
from fabdask._engine.fisher import fisher_array
from fabdask._engine.tiles import TileJob, fit_tiles
from fabdask._stats.methods.interface import Parts


def batch_graphs(jobs: list[TileJob], tested: Panel, shares_reads: bool) -> list[Delayed]:
    tiles = [job.index for job in jobs]
    rows, columns = (range(min(side), max(side) + 1) for side in zip(*tiles, strict=True))
    array = fisher_array(tested, jobs[0].layout, rows, columns, np.float32, tiles if shares_reads else None)
    chunks = {index: (array.chunk(index), array.correlated(index)) for index in tiles}
    if jobs[0].count_parts():
        return [_in_parts(job, *chunks[job.index]) for job in jobs]
    groups = [jobs] if shares_reads else [[job] for job in jobs]
    return [then("fit", fit_tiles, group, *(part for job in group for part in chunks[job.index])) for group in groups]


def _in_parts(job: TileJob, z: Delayed, correlated: Delayed) -> Delayed:
    count, groups = job.count_parts(), then("groups", job.group, z, correlated)
    chunks = replicates(groups, count, job.method.settings.n_bootstrap).to_delayed(optimize_graph=False).ravel()
    fits = [then("fit", _fit_part, groups, chunk, index, count) for index, chunk in enumerate(chunks)]
    return then("assemble", job.assemble, groups, *fits)


def replicates(groups: Delayed, count: int, n_bootstrap: int) -> da.Array:
    """Pairs x resamples of z. How many pairs a chunk holds is known only once the groups are."""
    name = unique("replicates")
    layer = {(name, i, 0): Task((name, i, 0), _replicate, TaskRef(groups.key), i, count) for i in range(count)}
    graph = on_top_of([groups], name, layer)
    return da.Array(graph, name, ((np.nan,) * count, (n_bootstrap,)), meta=np.empty((0, 0), np.float32))


@one_blas_thread
def _replicate(grouped: tuple[Parts, Any], index: int, count: int) -> np.ndarray:
    return grouped[0].replicates(index, count)


@one_blas_thread
def _fit_part(grouped: tuple[Parts, Any], replicated: np.ndarray, index: int, count: int) -> np.ndarray:
    return grouped[0].fit(replicated, index, count)
