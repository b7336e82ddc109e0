"""The test of differential co-expression between two groups: its prepared groups, and the work of one tile."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._cluster.graphs import task
from fabdask._cluster.runner import one_blas_thread
from fabdask._engine.costs import TileCost, tile_seconds
from fabdask._engine.diagnostics import log_untestable_genes
from fabdask._engine.standardised_cohorts import Panel, Workspace, prepare_cohort
from fabdask._engine.tile_runner import Counter, FinishedTile, TiledAnalysis, TileSink
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.comparison_plan import ComparisonPlan
from fabdask._prepare.plan import Plan, provenance_of, recipe_of
from fabdask._stats import differential, fdr
from fabdask._stats.differential import ChangeTile, Spread, raw_score, spread_of
from fabdask._stats.pvalues import share_of
from fabdask._stats.sample_bands import Samples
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
        space, panels, level = Workspace(scratch, plan.run_log.observer), {}, 0.0
        # Hidden factors must be damped alike in both groups. The smaller group has the higher level, and comes first.
        for number, group in sorted(
            enumerate(plan.cohorts.all), key=lambda pair: (pair[1].n_independent, pair[1].fingerprint)
        ):
            panel = panels[number] = prepare_cohort(
                group, number, plan.settings, plan.layout, space, least_level=level
            )[0]
            level = panel.hidden.level(int(testable(panel.profile, group.n_covariates).sum())) if panel.hidden else 0
        self.panels = [panels[0], panels[1]]
        for group, panel in zip(plan.cohorts.all, self.panels, strict=True):
            log_untestable_genes(plan, group, panel.profile)
        a, b = self.panels
        second = recipe_of(plan.cohorts.all[1], plan.reading_b, b.profile, b.hidden)
        self.provenance = replace(provenance_of(plan, a.profile, None, a.hidden), recipe_b=second)
        self._attributes = partial(plan.attributes, [a.hidden, b.hidden])
        self._shares = [
            group.description(panel.hidden)["n_effective"] / (group.n - group.n_covariates)
            for group, panel in zip(plan.cohorts.all, self.panels, strict=True)
        ]
        kurtosis, self.classes = differential.classes(a.profile, b.profile)
        alive = testable(a.profile, a.n_covariates) & testable(b.profile, b.n_covariates)
        genes = differential.choose_genes(kurtosis, self.classes, alive, min(a.n + b.n, 2 * differential.MOST_ROWS))
        space.observer.progress("Calibrating the test", 0, 1)
        probe_a, probe_b = map(partial(_calibration_values, genes), self.panels, plan.cohorts.all)
        self.curves = one_blas_thread(differential.curves)(
            probe_a, probe_b, self.classes[genes], plan.settings.seed, min(a.effective_share, b.effective_share)
        )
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
        return _Job(
            index, self.plan.layout, groups, self._shares, self.classes[rows], self.classes[columns], self.curves
        )

    def counter(self, index: TileIndex) -> Counter:
        return _count

    def conclude(self, records: list[TileRecord], summary: Summary) -> dict[str, Any]:
        found = {"n_tested": summary.fab.total, "n_unsupported": 0, "arrays": " ".join(self.arrays), "worth": "[]"}
        return {**self._attributes(), **found}


def _calibration_values(genes: np.ndarray, panel: Panel, group: Cohort) -> np.ndarray:
    """These genes, in evenly spaced samples. Regrouping would part replicates, so only one of each is taken."""
    rows = np.setdiff1d(np.arange(panel.n), [row for replicates in group.replicates for row in replicates[1:]])
    wanted = np.zeros(panel.n, dtype=bool)
    wanted[rows[np.linspace(0, len(rows) - 1, min(len(rows), differential.MOST_ROWS)).round().astype(int)]] = True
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
    shares: list[float]
    """Each group's effective sample size, as a share of its samples less the covariates."""
    classes_a: np.ndarray
    classes_b: np.ndarray
    curves: dict[int, differential.Curve]


@one_blas_thread
def _compare(job: _Job, sink: TileSink) -> list[FinishedTile]:
    (a, n_a), (b, n_b) = map(_group, job.groups, job.shares)
    for group in a, b:
        job.layout.blank(job.index, group.r)
    score = differential.calibrated(raw_score(a, b), job.classes_a, job.classes_b, job.curves)
    tile = ChangeTile(a.r, b.r, n_a, n_b, score)
    return [sink.put(job.index, tile, TileRecord(seal(tile), 0, np.zeros(0, SAMPLE), np.zeros(0)), _count)]


def _group(samples: Samples, share: float) -> tuple[Spread, np.ndarray]:
    """A group's spread and each pair's n. Under gaps, r is centred and adjusted on each pair's own samples."""
    r, n = correlate(samples)
    return replace(spread_of(samples), r=r, n=np.asarray(share_of(n - samples.n_covariates, share))), n.astype(np.int32)


def _count(tile: ChangeTile) -> PValueCounts:
    """There is one test, which stands as both."""
    counts = fdr.Histogram.of(fdr.to_bins(tile[~np.isnan(tile.score)].log_p()))
    return PValueCounts(counts, counts, None, (0.0, 1.0))
