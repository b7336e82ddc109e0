"""Fisher's z of a cohort as one Dask array, in which a chunk is a tile.

    blocks of genes -> r and n of each tile -> z

A run takes the rectangle that a batch of tiles spans, and `fabdask.fisher_z` the whole square.
"""

from __future__ import annotations

import atexit
import shutil
import tempfile
from dataclasses import dataclass
from functools import cache
from itertools import product
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import DataNode, List, Task, TaskRef

from fabdask._cluster.graphs import on_top_of, unique
from fabdask._cluster.runner import one_blas_thread, workers_see
from fabdask._engine import standardised_cohorts
from fabdask._engine.costs import estimate, travels_with_tasks
from fabdask._engine.diagnostics import log_untestable_genes
from fabdask._engine.standardised_cohorts import Panel
from fabdask._errors import InputError
from fabdask._prepare.plan import Plan
from fabdask._stats.pvalues import fisher_z, single_fisher_z
from fabdask._stats.sample_bands import Samples, run_together
from fabdask._stats.tile_correlations import correlating
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store.arrays import write_root
from fabdask._store.location import Location, check_room

Correlated = tuple[np.ndarray, np.ndarray]
"""A tile's r and n."""


@dataclass(frozen=True)
class FisherArray:
    """A rectangle of tiles of Fisher's z, as a Dask array."""

    z: da.Array
    """The values are symmetric, with NaN on the diagonal and for untestable pairs."""
    rows: range
    columns: range
    """The rows and columns of the grid of tiles that the array spans."""
    _correlations_name: str

    def chunk(self, index: TileIndex) -> Delayed:
        """One tile of z, as `z.to_delayed()` would give it."""
        key = self.z.name, self.rows.index(index[0]), self.columns.index(index[1])
        return Delayed(key, self.z.dask, layer=self.z.name)

    def correlated(self, index: TileIndex) -> Delayed:
        """The r and n from which that tile of z was made. A result stores r itself, since z is rounded."""
        return Delayed((self._correlations_name, *index), self.z.dask, layer=self.z.name)


def fisher_array(
    panel: Panel, layout: Layout, rows: range, columns: range, dtype: type, shared: list[TileIndex] | None = None
) -> FisherArray:
    """Build the array for these rows and columns of tiles.

    The tiles in `shared` are correlated in one task, which reads each block of genes once.
    """
    name, source, blocks = unique("fisher-z"), unique("correlate"), unique("block")
    layer: dict[Any, Any] = {}

    def samples(index: TileIndex) -> Task:
        keys = [(blocks, genes.start, genes.stop) for genes in layout.cells(index)]
        for key in keys:
            if key not in layer:
                layer[key] = DataNode(key, panel.block(slice(*key[1:])))
        return Task(None, Samples, *map(TaskRef, keys))

    if shared:
        layer[source] = Task(source, _correlate, layout, tuple(shared), List(*map(samples, shared)))
        for place, index in enumerate(shared):
            layer[source, *index] = Task((source, *index), getitem, TaskRef(source), place)
    for (down, i), (across, j) in product(enumerate(rows), enumerate(columns)):
        index = min(i, j), max(i, j)
        if (key := (source, *index)) not in layer:
            layer[key] = Task(key, _correlate_one, layout, index, samples(index))
        layer[name, down, across] = Task(
            (name, down, across), _z_chunk, TaskRef(key), dtype, j - i, layout.shape((i, j))[0]
        )
    heights, widths = [layout.shape((i, i))[0] for i in rows], [layout.shape((0, j))[1] for j in columns]
    z = da.Array(on_top_of([], name, layer), name, (tuple(heights), tuple(widths)), meta=np.empty((0, 0), dtype))
    return FisherArray(z, rows, columns, source)


@one_blas_thread
def _correlate(layout: Layout, tiles: tuple[TileIndex, ...], samples: list[Samples]) -> list[Correlated]:
    correlated = run_together([correlating(each) for each in samples])
    for index, (r, _) in zip(tiles, correlated, strict=True):
        layout.blank(index, r)
    return correlated


def _correlate_one(layout: Layout, index: TileIndex, samples: Samples) -> Correlated:
    return _correlate(layout, (index,), [samples])[0]


def _z_chunk(correlated: Correlated, dtype: type, distance_above_diagonal: int, height: int) -> np.ndarray:
    """One chunk of z. A tile holds each pair once, so the chunks on and below the diagonal are mirror images."""
    z = (single_fisher_z if dtype is np.float32 else fisher_z)(correlated[0])
    if distance_above_diagonal == 0:
        square = z[:, : len(z)]
        np.copyto(square, square.T, where=np.tri(len(z), k=-1, dtype=np.bool_))
    return z.T[:height] if distance_above_diagonal < 0 else z


_ON_DISK: dict[tuple[str, str], Panel] = {}
"""The cohorts that were standardised into files, by folder and run. Tasks may outlive their array, so these stay."""


def cached_panel(plan: Plan) -> Panel:
    """The standardised tested cohort. A large one is written to a temporary folder, once for each set of inputs."""
    tested = plan.cohorts.tested
    place = _shared_folder(plan) if tested.n * plan.layout.n_genes > standardised_cohorts.SMALL else None
    if place is None:
        panel = _standardised(plan, None)
    elif (key := (place.url, plan.run_id)) in _ON_DISK:
        panel = _ON_DISK[key]
    else:
        check_room(place, estimate(plan).scratch_bytes)
        panel = _ON_DISK[key] = _standardised(plan, place / plan.run_id)
    log_untestable_genes(plan, tested, panel.profile)
    return panel


def _standardised(plan: Plan, scratch: Location | None) -> Panel:
    space = standardised_cohorts.Workspace(scratch, plan.run_log)
    return standardised_cohorts.prepare_cohort(plan.cohorts.tested, 0, plan.settings, plan.layout, space)[0]


def _shared_folder(plan: Plan) -> Location | None:
    """The temporary folder, or None if the workers cannot see it and the genes can be sent with their tasks instead."""
    folder = _folder(dask.config.get("temporary-directory", None))
    if workers_see(folder):
        return folder
    if travels_with_tasks(plan):
        return None
    raise InputError(
        f"{plan.cohorts.tested.name} is too large to be sent with its tasks, and the workers cannot see {folder}. "
        'Name a folder that they share with this process: dask.config.set({"temporary-directory": ...}).'
    )


@cache
def _folder(parent: str | None) -> Location:
    folder = Location.of(tempfile.mkdtemp(prefix="fabdask-", dir=parent))
    atexit.register(shutil.rmtree, folder.url, ignore_errors=True)
    write_root(folder, {})
    return folder
