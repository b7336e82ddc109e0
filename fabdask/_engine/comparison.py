"""A comparison of two groups as `TiledAnalysis`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._cluster.graphs import task
from fabdask._cluster.runner import one_blas_thread
from fabdask._engine.costs import TileCost, tile_seconds
from fabdask._engine.diagnostics import log_untestable_genes
from fabdask._engine.panels import Panel, Workspace, prepare_cohort
from fabdask._engine.tile_runner import Counter, FinishedTile, TiledAnalysis, TileSink
from fabdask._prepare.comparison import ComparisonPlan
from fabdask._prepare.plan import Plan, provenance_of, recipe_of
from fabdask._stats import differential, fdr
from fabdask._stats.differential import ChangeTile, Part, Spread, raw_score, spread
from fabdask._stats.sample_bands import Genes, Samples
from fabdask._stats.standardise import testable
from fabdask._stats.tile import PValueCounts
from fabdask._stats.tile_correlations import correlate
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store.location import Location
from fabdask._store.result import CHANGE_ARRAYS, seal
from fabdask._store.run_records import SAMPLE, Summary, TileRecord
from fabdask._store.source import bands


class ComparisonTest(TiledAnalysis):
    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        super().__init__(plan, scratch)
        assert isinstance(plan, ComparisonPlan)
        space, self.panels = Workspace(scratch, plan.run_log.observer), []
        for number, cohort in enumerate(plan.cohorts.all):
            self.panels.append(prepare_cohort(cohort, number, plan.settings, plan.layout, space)[0])
            log_untestable_genes(plan, cohort, self.panels[-1].profile)
        a, b = self.panels
        second = recipe_of(plan.cohorts.externals[0], plan.reading_b, b.profile)
        self.provenance = replace(provenance_of(plan, a.profile, None), recipe_b=second)
        kurtosis, self.classes = differential.classes(a.profile, b.profile)
        alive = testable(a.profile, a.n_covariates) & testable(b.profile, b.n_covariates)
        genes = differential.choose_genes(kurtosis, self.classes, alive, min(a.n + b.n, 2 * differential.MOST_ROWS))
        space.observer.progress("Calibrating the test", 0, 1)
        probe_a, probe_b = (_probe(panel, genes) for panel in self.panels)
        self.curves = one_blas_thread(differential.curves)(probe_a, probe_b, self.classes[genes], plan.settings.seed)
        space.observer.progress("Calibrating the test", 1, 1)

    @property
    def arrays(self) -> tuple[str, ...]:
        return CHANGE_ARRAYS

    @property
    def tile_cost(self) -> TileCost:
        return TileCost(
            3 * tile_seconds(self.plan), 1 if isinstance(self.panels[0].values, np.ndarray) else TileCost.most
        )

    def graphs(self, batch: list[TileIndex], sink: TileSink) -> list[Delayed]:
        return [task("compare", _compare, self._job(index), sink) for index in batch]

    def _job(self, index: TileIndex) -> _Job:
        rows, columns = self.plan.layout.cells(index)
        groups = [panel.samples(rows, columns) for panel in self.panels]
        return _Job(index, self.plan.layout, groups, self.classes[rows], self.classes[columns], self.curves)

    def counter(self, index: TileIndex) -> Counter:
        return _count

    def conclude(self, records: list[TileRecord], summary: Summary) -> dict[str, Any]:
        found = {"n_tested": summary.fab.total, "n_unsupported": 0, "arrays": " ".join(self.arrays), "worth": "[]"}
        return {**self.plan.attributes(), **found}


def _probe(panel: Panel, genes: np.ndarray) -> np.ndarray:
    """These genes, in evenly spaced samples."""
    wanted = np.zeros(panel.n, dtype=bool)
    wanted[np.linspace(0, panel.n - 1, min(panel.n, differential.MOST_ROWS)).round().astype(int)] = True
    strips, width = [np.empty((np.count_nonzero(wanted), 0))], panel.strip_width
    for start in np.unique(genes // width) * width:
        own, columns = (
            genes[genes // width * width == start] - start,
            slice(start, min(start + width, len(panel.profile))),
        )
        strips.append(np.vstack([panel.values[rows, columns][wanted[rows]][:, own] for rows in bands(panel.n, width)]))
    return np.hstack(strips)


@dataclass(frozen=True)
class _Job:
    index: TileIndex
    layout: Layout
    groups: list[Samples]
    classes_a: np.ndarray
    classes_b: np.ndarray
    curves: dict[int, differential.Curve]


@one_blas_thread
def _compare(job: _Job, sink: TileSink) -> list[FinishedTile]:
    (a, n_a), (b, n_b) = map(_group, job.groups)
    for group in a, b:
        job.layout.blank(job.index, group.r)
    score = differential.calibrated(raw_score(a, b), job.classes_a, job.classes_b, job.curves)
    tile = ChangeTile(a.r, b.r, n_a, n_b, score)
    return [sink.put(job.index, tile, TileRecord(seal(tile), 0, np.zeros(0, SAMPLE), np.zeros(0)), _count)]


def _group(samples: Samples) -> tuple[Spread, np.ndarray]:
    """With the exact r, which under gaps is centred and adjusted on each pair's own samples; and its n."""

    def part(genes: Genes) -> Part:
        return genes.values, genes.seen.astype(np.float64) if samples.has_gaps else None

    r, n = correlate(samples)
    found = spread((part(band.a), part(band.b)) for band in samples.bands())
    return replace(found, r=r, n=n - samples.n_covariates), n.astype(np.int32)


def _count(tile: ChangeTile) -> PValueCounts:
    """There is one test, which stands as both."""
    counts = fdr.Histogram.of(fdr.to_bins(tile[~np.isnan(tile.score)].log_p()))
    return PValueCounts(counts, counts, None, (0.0, 1.0))
