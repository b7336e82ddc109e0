"""What a plan will need, estimated before any work."""

from __future__ import annotations

from dataclasses import dataclass

import psutil

from fabdask._errors import InputError
from fabdask._plan.plan import Plan
from fabdask._run.prepare import SMALL
from fabdask._run.tiles import FITS
from fabdask._stats.methods import bootstrap
from fabdask._stats.samples import BAND_HEIGHT
from fabdask._storage.location import format_bytes

_IDLE_WORKER = 200e6
_HELD_BYTES_A_CELL = 100
_MOST_SENT = 2**27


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
    columns = 1 + len(plan.priors.knowledge) + (settings.degree or 0) * (len(cohorts) - 1 + bool(plan.priors.matrix))
    memory = cells * (60 + 20 * columns + 80 * has_gaps) + 60 * layout.block * min(tested.n, BAND_HEIGHT)
    tasks = 2 * len(tiles)
    if settings.method not in FITS:
        tasks += sum(
            1 + 2 * bootstrap.count_batches(layout.pairs_in(tile), settings, tested.has_gaps) for tile in tiles
        )
        group = min(settings.group_size or 1, cells)
        memory += 3 * (50 * cells + 16 * layout.block * settings.n_bootstrap) + 2**27 + 100 * group**2

    scratch = [8 * layout.n_rows * layout.n_genes * bool(plan.priors.matrix)]
    for cohort in cohorts:
        packing = (
            min(1, 0.05 + 3 * cohort.density) if cohort.design is None and cohort.transform.kind != "residuals" else 1
        )
        scratch.append(int(8 * cohort.n * layout.n_genes * packing))
        if cohort.n * layout.n_genes > SMALL:
            memory = max(memory, 350 * 2**20)
    a_pair = 12 + 4 * (settings.method != "pooled") + 2 * tested.has_gaps + 3 * settings.details
    stored = a_pair * (layout.n_pairs + layout.grid[0] * cells // 2) + min(24 * layout.n_pairs, 30e6)
    return Costs(
        layout.n_pairs, len(tiles), tasks, int(_IDLE_WORKER + memory), int(stored), sum(scratch) + max(scratch)
    )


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
