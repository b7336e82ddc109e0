"""What a run will need in time and memory, and which tiles go into one task.

Large batches cost the scheduler little, and let their tiles share reads. Small ones leave no worker idle at the end.
So batches are squares of tiles, which are halved as the work that is left for each thread shrinks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import psutil

from fabdask._cluster.runner import bytes_a_thread
from fabdask._engine.panels import SMALL, keeps_single
from fabdask._errors import InputError
from fabdask._prepare.plan import Plan
from fabdask._stats.methods import method_of
from fabdask._stats.sample_bands import BAND_HEIGHT
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.location import format_bytes

SIDE = 4
"""Tiles on a side of the largest batch."""
_BATCH_SECONDS = 4
_AHEAD_SECONDS = 120
"""The work for each thread that a scheduler is shown. Adaptive clusters aim to finish what they see in 5 to 60 s."""
_SLACK = 1.1


@dataclass(frozen=True)
class TileCost:
    """What a tile costs, roughly."""

    seconds: float
    """On one thread."""
    most: int = SIDE**2
    """Tiles in a batch, as memory allows."""
    shares_reads: bool = False
    """Whether a batch goes through the samples together, which is worth a long task."""
    width: int = 1
    """How many of a tile's tasks can run at once."""

    def largest(self, on_cluster: bool) -> int:
        """How many tiles a batch may have."""
        if self.width > 1:
            return 1
        if self.shares_reads:
            return self.most
        return max(min(int(_BATCH_SECONDS / self.seconds), self.most), 1) if on_cluster else 1

    @property
    def ahead(self) -> float:
        """Batches for each thread, beyond those that keep it busy."""
        return _AHEAD_SECONDS / (self.seconds * self.largest(on_cluster=True)) if self.width == 1 else 0


def batches(
    tiles: list[TileIndex], largest: int, threads: Callable[[], int], shares_reads: bool = False
) -> Iterator[list[TileIndex]]:
    """Every tile once, in rounds of a batch for each thread. The threads are counted anew for each round."""
    squares = defaultdict(list)
    for i, j in tiles:
        squares[i // SIDE, j // SIDE].append((i, j))
    stack, left = sorted(squares.values(), key=len, reverse=True)[::-1], len(tiles)
    while stack:
        count = threads() if largest > 1 else left
        # Single tiles at the end of a long run would gain little time, and read as much as all before them.
        least = SIDE if shares_reads and len(tiles) >= SIDE**2 * count else 1
        size = min(max(left / (_SLACK * count), least), largest)
        if left == len(tiles) and not shares_reads:  # No thread should wait long for its first batch to be made.
            size = min(size, SIDE)
        for _ in range(count):
            if not stack:
                return
            batch = stack.pop()
            while len(batch) > size:
                batch, rest = _halves(batch)
                stack.append(rest)
            left -= len(batch)
            yield batch


def _halves(batch: list[TileIndex]) -> tuple[list[TileIndex], list[TileIndex]]:
    """Cut across the longer side."""
    sides = [sorted({index[axis] for index in batch}) for axis in (0, 1)]
    axis = int(len(sides[1]) > len(sides[0]))
    middle = sides[axis][len(sides[axis]) // 2]
    return [index for index in batch if index[axis] < middle], [index for index in batch if index[axis] >= middle]


_IDLE_WORKER = 200e6
_HELD_BYTES_A_CELL = 100
_MOST_SENT = 2**27
_SHARING_BYTES = 450e6
"""The most that the tiles of a batch hold while they go through the samples together."""


@dataclass(frozen=True)
class Costs:
    pairs: int
    tiles: int
    tasks: int
    worker_bytes: int
    """For a worker with one thread."""
    result_bytes: int
    scratch_bytes: int
    """In the result's folder, until the run is finished."""


def estimate(plan: Plan) -> Costs:
    """Sizes are on the high side: they count on little compression."""
    layout, settings, tested = plan.layout, plan.settings, plan.cohorts.tested
    cohorts = plan.cohorts.all
    tiles = layout.tiles()
    cells = min(layout.block, layout.n_rows) * layout.block
    has_gaps = any(cohort.has_gaps for cohort in cohorts)
    memory = cells * (60 + 20 * _columns(plan) + 80 * has_gaps) + 60 * layout.block * min(tested.n, BAND_HEIGHT)
    method = method_of(settings)
    memory += method.extra_bytes(cells, layout.block)
    parts = (method.count_parts(layout.pairs_in(tile), tested.has_gaps) for tile in tiles)
    tasks = sum(3 + 2 * count if count else 2 for count in parts)

    scratch = [8 * layout.n_rows * layout.n_genes * bool(plan.priors.matrix)]
    for cohort in cohorts:
        size = 12 if cohort is tested and keeps_single(cohort, method.regresses) else 8
        packing = (
            min(1, 0.05 + 3 * cohort.density) if cohort.design is None and cohort.transform.kind != "residuals" else 1
        )
        scratch.append(int(size * cohort.n * layout.n_genes * packing))
        if cohort.n * layout.n_genes > SMALL:
            memory = max(memory, 350 * 2**20)
    a_pair = 14 + 4 * (not method.regresses) + 2 * tested.has_gaps + 3 * settings.details
    stored = a_pair * (layout.n_pairs + layout.grid[0] * cells // 2) + min(24 * layout.n_pairs, 30e6)
    return Costs(
        layout.n_pairs, len(tiles), tasks, int(_IDLE_WORKER + memory), int(stored), sum(scratch) + max(scratch)
    )


def _columns(plan: Plan) -> int:
    """Of the linking model."""
    correlations = len(plan.cohorts.externals) + bool(plan.priors.matrix)
    return 1 + len(plan.priors.knowledge) + (plan.settings.degree or 0) * correlations


def tile_seconds(plan: Plan) -> float:
    """On one core of today, to within a factor of two or so."""
    layout, tested, method = plan.layout, plan.cohorts.tested, method_of(plan.settings)
    products = tested.n * (2.5 + 2 * _columns(plan)) + sum(cohort.n for cohort in plan.cohorts.externals)
    if method.count_parts(1, False):
        products += (tested.n + 1000) * plan.settings.n_bootstrap
    products *= (3 + tested.n_covariates**2 / 4) if tested.has_gaps else 1
    return 0.01 + min(layout.block, layout.n_rows) * layout.block * (60 + 0.022 * products) * 1e-9


def core_seconds(plan: Plan) -> float:
    """The whole run, as roughly."""
    values = sum(cohort.n for cohort in plan.cohorts.all) * plan.layout.n_genes
    return len(plan.layout.tiles()) * tile_seconds(plan) + 50e-9 * values


def tile_cost_of(plan: Plan, held: bool) -> TileCost:
    """`held` says that the standardised cohorts are in memory, and so travel with their tasks."""
    layout, cohorts, seconds = plan.layout, plan.cohorts.all, tile_seconds(plan)
    parts = method_of(plan.settings).count_parts(layout.pairs_in(layout.tiles()[0]), plan.cohorts.tested.has_gaps)
    tall = max(cohort.n for cohort in cohorts) > BAND_HEIGHT
    if held or parts or not tall:
        return TileCost(seconds, SIDE**2 if not held else 1 if tall else SIDE, width=max(parts, 1))
    moments = max((cohort.n_covariates + 3) * (cohort.n_covariates + 4) // 2 * cohort.has_gaps for cohort in cohorts)
    a_cell = 9 + max(8 * _columns(plan), 8 * moments + 4 * _columns(plan))
    room = min(_SHARING_BYTES, 0.8 * bytes_a_thread(_IDLE_WORKER) - 180 * layout.block**2)
    most = room // (a_cell * min(layout.block, layout.n_rows) * layout.block)
    return TileCost(seconds, int(min(max(most, 1), SIDE**2)), shares_reads=True)


def check_fits_in_memory(plan: Plan) -> None:
    needed = _HELD_BYTES_A_CELL * plan.layout.n_rows * plan.layout.n_genes
    if needed >= 2**27 and needed > _room():
        raise InputError(
            f"The result for {plan.layout.n_genes:,} genes needs about {format_bytes(needed)}, too much for this "
            'machine\'s memory. Add store="result.zarr" to keep it on disk and read it lazily.'
        )


def travels_with_tasks(plan: Plan) -> bool:
    """Whether the standardised cohorts can be held here, and each task be sent the genes that it needs."""
    samples = sum(cohort.n for cohort in plan.cohorts.all)
    return 16 * samples * plan.layout.block <= _MOST_SENT and 2 * estimate(plan).scratch_bytes <= _room()


def _room() -> int:
    from distributed.system import memory_limit

    return min(psutil.virtual_memory().available, memory_limit()) // 2
