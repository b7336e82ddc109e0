"""Estimates of a run's time, memory and disk space, and the grouping of tiles into batches.

A batch is a set of neighbouring tiles that one task computes. Large batches cost the scheduler little, and their tiles
can share reads. Small batches leave no worker idle at the end of a run. So batches start as squares of tiles, and are
halved as the remaining work for each thread shrinks. A run of only a few long tiles is divided evenly from the start.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate

from fabdask._cluster.memory import free_memory
from fabdask._cluster.runner import bytes_a_thread
from fabdask._engine.standardised_cohorts import SMALL
from fabdask._errors import InputError
from fabdask._prepare.plan import Plan
from fabdask._stats.methods import method_of
from fabdask._stats.sample_bands import BAND_HEIGHT
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.location import format_bytes

SIDE = 4
"""The number of tiles along one side of the largest batch."""
_BATCH_SECONDS = 4
"""On a cluster, a batch should take about this long."""
_QUEUED_SECONDS = 120
"""The work for each thread that is queued on a scheduler. Adaptive clusters grow until their queue takes 5 to 60 s."""
_SLACK = 1.1
"""Batches are this much smaller than an even share of the remaining tiles, since threads differ in speed."""
_DIAGONAL_WORK = 0.6
"""The time of a tile on the diagonal, whose products are symmetric, relative to that of another tile."""


@dataclass(frozen=True)
class TileCost:
    """The rough cost of one tile, from which the size of batches follows."""

    seconds: float
    """The time on one thread."""
    most: int = SIDE**2
    """The most tiles that a batch can hold in memory."""
    shares_reads: bool = False
    """Whether the tiles of a batch read each band of samples once between them, which makes a long task worthwhile."""
    parallel_tasks: int = 1
    """The number of one tile's tasks that can run at once."""

    def largest_batch(self, on_cluster: bool) -> int:
        """The most tiles that a batch should have."""
        if self.parallel_tasks > 1:
            return 1
        if self.shares_reads:
            return self.most
        return max(min(int(_BATCH_SECONDS / self.seconds), self.most), 1) if on_cluster else 1

    @property
    def queued_batches(self) -> float:
        """The number of batches to queue for each thread of a cluster, beyond those that keep it busy."""
        if self.parallel_tasks > 1:
            return 0
        return _QUEUED_SECONDS / (self.seconds * self.largest_batch(on_cluster=True))


def batches(
    tiles: list[TileIndex], largest: int, threads: Callable[[], int], shares_reads: bool = False
) -> Iterator[list[TileIndex]]:
    """Yield every tile once, in rounds of one batch for each thread. The threads are counted again for each round."""
    if shares_reads and len(tiles) <= SIDE**2 and (n_threads := threads()) > 1:
        yield from _even_shares(tiles, n_threads, largest)
        return
    squares = defaultdict(list)
    for i, j in tiles:
        squares[i // SIDE, j // SIDE].append((i, j))
    stack, n_remaining = sorted(squares.values(), key=len, reverse=True)[::-1], len(tiles)
    while stack:
        n_threads = threads() if largest > 1 else n_remaining
        # Single tiles at the end of a long run would gain little time, and read as much as all before them.
        smallest = SIDE if shares_reads and len(tiles) >= SIDE**2 * n_threads else 1
        size = min(max(n_remaining / (_SLACK * n_threads), smallest), largest)
        if n_remaining == len(tiles) and not shares_reads:  # No thread should wait long for its first batch.
            size = min(size, SIDE)
        for _ in range(n_threads):
            if not stack:
                return
            batch = stack.pop()
            while len(batch) > size:  # Cut the batch in two across its longer side.
                sides = [sorted({index[axis] for index in batch}) for axis in (0, 1)]
                axis = int(len(sides[1]) > len(sides[0]))
                middle = sides[axis][len(sides[axis]) // 2]
                stack.append([index for index in batch if index[axis] >= middle])
                batch = [index for index in batch if index[axis] < middle]
            n_remaining -= len(batch)
            yield batch


def _even_shares(tiles: list[TileIndex], n_threads: int, largest: int) -> Iterator[list[TileIndex]]:
    """Divide a few long tiles among the threads, so that each has about the same work in as few batches as fit."""
    tiles = sorted(tiles, key=lambda index: index[::-1])
    work = [_DIAGONAL_WORK if i == j else 1 for i, j in tiles]
    shares = defaultdict(list)
    for index, own, so_far in zip(tiles, work, accumulate(work), strict=True):
        shares[int((so_far - own / 2) * n_threads / sum(work))].append(index)
    for share in shares.values():
        yield from (share[start : start + largest] for start in range(0, len(share), largest))


_IDLE_WORKER_BYTES = 200e6
_IN_MEMORY_BYTES_PER_PAIR = 100
"""The memory for each cell of a result that has no store, with the p-values and q-values derived from it."""
_MAX_BYTES_SENT_WITH_TASK = 2**27
_SHARING_BYTES = 450e6
"""The most memory that the tiles of a batch may hold while they share their reads."""


@dataclass(frozen=True)
class Costs:
    """The size of a run."""

    pairs: int
    tiles: int
    tasks: int
    worker_bytes: int
    """The peak memory of a worker with one thread."""
    result_bytes: int
    scratch_bytes: int
    """The working arrays, which stay in the result's folder until the run is finished."""


def estimate(plan: Plan) -> Costs:
    """Estimate the size of a run. The bytes are on the high side, since they assume little compression."""
    layout, settings, tested = plan.layout, plan.settings, plan.cohorts.tested
    cohorts = plan.cohorts.all
    tiles = layout.tiles()
    cells = min(layout.block, layout.n_rows) * layout.block
    has_gaps = any(cohort.has_gaps for cohort in cohorts)
    memory = cells * (60 + 20 * _n_prior_columns(plan) + 80 * has_gaps) + 60 * layout.block * min(tested.n, BAND_HEIGHT)
    method = method_of(settings)
    memory += method.extra_bytes(cells, layout.block)
    parts = (method.count_parts(layout.pairs_in(tile), tested.has_gaps) for tile in tiles)
    tasks = sum(3 + 2 * count if count else 2 for count in parts)

    scratch = [8 * layout.n_rows * layout.n_genes * bool(plan.priors.matrix)]
    for cohort in cohorts:
        compression = (
            min(1, 0.05 + 3 * cohort.density) if cohort.design is None and cohort.transform.kind != "residuals" else 1
        )
        scratch.append(int(8 * cohort.n * layout.n_genes * compression))
        if cohort.n * layout.n_genes > SMALL:
            memory = max(memory, 350 * 2**20)
    bytes_per_pair = 14 + 4 * (not method.regresses) + 2 * tested.has_gaps + 3 * settings.details
    stored = bytes_per_pair * (layout.n_pairs + layout.grid[0] * cells // 2) + min(24 * layout.n_pairs, 30e6)
    return Costs(
        layout.n_pairs, len(tiles), tasks, int(_IDLE_WORKER_BYTES + memory), int(stored), sum(scratch) + max(scratch)
    )


def _n_prior_columns(plan: Plan) -> int:
    """The number of columns of W, the design matrix of the regression that gives the prior."""
    correlations = len(plan.cohorts.externals) + bool(plan.priors.matrix)
    return 1 + len(plan.priors.knowledge) + (plan.settings.degree or 0) * correlations


def tile_seconds(plan: Plan) -> float:
    """The time for one tile on one current core, to within a factor of about two."""
    layout, tested, method = plan.layout, plan.cohorts.tested, method_of(plan.settings)
    products = 2.5 * tested.n + 2 * _n_prior_columns(plan) * min(tested.n, BAND_HEIGHT)
    products += sum(cohort.n for cohort in plan.cohorts.all[1:])
    if method.count_parts(1, False):
        products += (tested.n + 1000) * plan.settings.n_bootstrap
    products *= (3 + tested.n_covariates**2 / 4) if tested.has_gaps else 1
    return 0.01 + min(layout.block, layout.n_rows) * layout.block * (60 + 0.022 * products) * 1e-9


def core_seconds(plan: Plan) -> float:
    """The time for the whole run on one core, to within a factor of about two."""
    values = sum(cohort.n for cohort in plan.cohorts.all) * plan.layout.n_genes
    return len(plan.layout.tiles()) * tile_seconds(plan) + 50e-9 * values


def tile_cost_of(plan: Plan, held: bool) -> TileCost:
    """The cost of a tile. `held` says that the standardised cohorts are in memory, and are sent with each task."""
    layout, cohorts, seconds = plan.layout, plan.cohorts.all, tile_seconds(plan)
    parts = method_of(plan.settings).count_parts(layout.pairs_in(layout.tiles()[0]), plan.cohorts.tested.has_gaps)
    many_bands = max(cohort.n for cohort in cohorts) > BAND_HEIGHT
    if held or parts or not many_bands:
        most_sent = 1 if many_bands else SIDE
        return TileCost(seconds, most_sent if held else SIDE**2, parallel_tasks=max(parts, 1))
    moments = max((cohort.n_covariates + 3) * (cohort.n_covariates + 4) // 2 * cohort.has_gaps for cohort in cohorts)
    bytes_per_cell = 9 + max(8 * _n_prior_columns(plan), 8 * moments + 4 * _n_prior_columns(plan))
    room = min(_SHARING_BYTES, 0.8 * bytes_a_thread(_IDLE_WORKER_BYTES) - 180 * layout.block**2)
    most = room // (bytes_per_cell * min(layout.block, layout.n_rows) * layout.block)
    return TileCost(seconds, int(min(max(most, 1), SIDE**2)), shares_reads=True)


def check_fits_in_memory(plan: Plan) -> None:
    """Refuse a run without a store if its result would not fit in memory."""
    needed = _IN_MEMORY_BYTES_PER_PAIR * plan.layout.n_rows * plan.layout.n_genes
    if needed >= 2**27 and needed > free_memory() / 2:
        raise InputError(
            f"The result for {plan.layout.n_genes:,} genes needs about {format_bytes(needed)}, too much for this "
            'machine\'s memory. Add store="result.zarr" to keep it on disk and read it lazily.'
        )


def travels_with_tasks(plan: Plan) -> bool:
    """Whether the standardised cohorts are small enough to keep in this process and send with each task."""
    samples = sum(cohort.n for cohort in plan.cohorts.all)
    return (
        16 * samples * plan.layout.block <= _MAX_BYTES_SENT_WITH_TASK
        and 2 * estimate(plan).scratch_bytes <= free_memory() / 2
    )
