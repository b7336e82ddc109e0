"""The FAB test of one tile, and the Dask graph that strings its steps together.

    Fisher z (a Dask array) -> fit (delayed)

or, for a method that fits in parts,

    Fisher z -> groups -> replicates (a Dask array, chunked by whole groups) -> a fit a chunk -> assemble
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.task_spec import Task, TaskRef

from fabdask._cluster.graphs import on_top_of, then, unique
from fabdask._cluster.runner import one_blas_thread
from fabdask._engine.fisher_array import Correlated, fisher_array
from fabdask._engine.standardised_cohorts import Array, Panel
from fabdask._engine.tile_runner import FinishedTile, TileSink
from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats import prior_gain
from fabdask._stats.correlations import correlation_named
from fabdask._stats.least_correlation import score_beyond
from fabdask._stats.methods.interface import Method, Pairs, Parts, Prior, PriorFeature
from fabdask._stats.nulls import null_named
from fabdask._stats.prior_knowledge import Knowledge
from fabdask._stats.pvalues import fisher_z, share_of
from fabdask._stats.sample_bands import BandKernel, Samples, run_alone, run_together
from fabdask._stats.tile import Arrays, PValueCounts, PValueRules, StrongPairs, Tile, count_pvalues
from fabdask._stats.tile_correlations import correlating, unsupported
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._stats.welch import welch_scores
from fabdask._store.run_records import SAMPLE, TileRecord

SAMPLED_PAIRS = 100_000
GAIN_PAIRS = 200_000
"""The number of pairs on which each source's gain in discoveries is estimated."""


@dataclass(frozen=True)
class PValueCounter:
    """How the p-values of one tile are counted."""

    rules: PValueRules
    shapes: tuple[np.ndarray, np.ndarray] | None
    """The shapes of the genes of the tile's rows and columns, if the null is guarded."""
    weighted: bool

    def __call__(self, tile: Arrays) -> PValueCounts:
        return count_pvalues(Tile(**tile).shaped(self.shapes), self.rules, self.weighted)


@one_blas_thread
def fit_tiles(jobs: list[TileJob], *chunks: Any) -> list[FinishedTile]:
    """Tiles that go through the samples together. `chunks` has each one's z, and then its r and n."""
    return run_together([job.fitting(*chunks[2 * place : 2 * place + 2]) for place, job in enumerate(jobs)])


@dataclass(frozen=True)
class TileJob:
    index: TileIndex
    layout: Layout
    method: Method
    counting: PValueCounter
    tested: Samples
    externals: list[tuple[Samples, float]]
    """Each external cohort, and its effective sample size as a share of its samples."""
    matrix: tuple[Array, int] | None
    """Published correlations, whole if stored and this tile's if in memory, and their sample size."""
    knowledge: list[Knowledge]
    has_sparse_genes: bool
    uses_welch: bool
    sink: TileSink

    def count_parts(self) -> int:
        return self.method.count_parts(self.layout.pairs_in(self.index), self.tested.has_gaps)

    def fitting(self, z: np.ndarray, correlated: Correlated) -> BandKernel[FinishedTile]:
        prior, unfitted = yield from self._begin(z, correlated)
        assert isinstance(prior, Prior)
        return self._finish(unfitted, prior)

    @one_blas_thread
    def group(self, z: np.ndarray, correlated: Correlated) -> tuple[Prior | Parts, _UnfittedTile]:
        return run_alone(self._begin(z, correlated))

    def assemble(self, grouped: tuple[Parts, _UnfittedTile], *fits: np.ndarray) -> list[FinishedTile]:
        return [self._finish(grouped[1], grouped[0].assemble(fits))]

    def _begin(self, z: np.ndarray, correlated: Correlated) -> BandKernel[tuple[Prior | Parts, _UnfittedTile]]:
        (r, n), prior_features = correlated, []
        for cohort, share in self.externals:
            prior_features.append((yield from _prior_feature(cohort, share, self.method.regresses)))
        if self.matrix:
            published, size = self.matrix
            values = published if isinstance(published, np.ndarray) else published[self.layout.cells(self.index)]
            prior_features.append(PriorFeature.from_correlations(values, size, self.method.regresses))
        prior_features += [knowledge.prior_feature() for knowledge in self.knowledge]
        excluded = (yield from unsupported(self.tested)) & ~np.isnan(r) if self.has_sparse_genes else None
        n_effective = np.asarray(self.counting.rules.effective_n(n))
        pairs = Pairs(r, z, n_effective, prior_features, self.tested, excluded, shared=n)
        unfitted = self._unfitted(pairs, n)
        return self.method.fit(pairs), unfitted

    def _unfitted(self, pairs: Pairs, n: np.ndarray) -> _UnfittedTile:
        size = pairs.r.size
        count = min(size, -(-size * SAMPLED_PAIRS // self.layout.n_pairs))
        drawn = np.sort(np.random.default_rng(self.index).choice(size, count, replace=False))
        drawn = drawn[~np.isnan(pairs.r.reshape(-1)[drawn])]
        e = other.values if (other := pairs.external(drawn)) else np.full(len(drawn), np.nan)
        quota = min(max(GAIN_PAIRS * size // self.layout.n_pairs, 50), 2000)
        tried = (
            prior_gain.alternative_priors(pairs, quota, together=not self.method.regresses)
            if pairs.prior_features
            else None
        )
        return _UnfittedTile(pairs.r, n, pairs.excluded, self._max_score(pairs), drawn, e, tried)

    def _max_score(self, pairs: Pairs) -> np.ndarray | None:
        """The lowest score among the further tests that each pair must pass, if there are any."""
        rules, scores = self.counting.rules, []
        if rules.least_r:
            correlation = correlation_named(self.method.settings.correlation)
            scores.append(score_beyond(rules.least_r, pairs.r, pairs.n, self.tested, correlation))
        if self.uses_welch:
            scores.append(welch_scores(self.tested, rules.effective_share, null_named(rules.null).allows_for_skew))
        return np.fmin.reduce(scores) if scores else None

    def _finish(self, unfitted: _UnfittedTile, prior: Prior) -> FinishedTile:
        rules, group = self.counting.rules, None
        if self.method.settings.details:
            group = np.isfinite(prior.variance).astype(np.int32) - 1 if prior.group is None else prior.group
        tile = Tile(unfitted.r, unfitted.n, prior.mean, prior.variance, unfitted.unsupported, group, unfitted.max_score)
        tile = tile.shaped(self.counting.shapes)
        flagged = 0 if tile.unsupported is None else int(np.count_nonzero(tile.unsupported))
        sample = _sample(tile[np.divmod(unfitted.drawn, tile.r.shape[1])], unfitted.external_z, rules)
        trial = unfitted.alternatives.trial(tile, rules) if unfitted.alternatives else np.zeros((0, 0), np.float32)
        strong = (
            StrongPairs.to_keep(tile, max(int(rules.effective_n(self.tested.n)), MIN_SAMPLES))
            if self.sink.store
            else None
        )
        return self.sink.put(self.index, tile.arrays(), TileRecord(0, flagged, sample, trial), self.counting, strong)


def _prior_feature(cohort: Samples, share: float, rough: bool) -> BandKernel[PriorFeature]:
    r, n = yield from correlating(cohort, rough)
    return PriorFeature.from_correlations(r, share_of(n - cohort.n_covariates, share), rough)


@dataclass(frozen=True)
class _UnfittedTile:
    """What is kept of a tile while its priors are fitted."""

    r: np.ndarray
    n: np.ndarray
    unsupported: np.ndarray | None
    max_score: np.ndarray | None
    drawn: np.ndarray
    external_z: np.ndarray
    alternatives: prior_gain.AlternativePriors | None


def _sample(drawn: Tile, external_z: np.ndarray, rules: PValueRules) -> np.ndarray:
    sample = np.empty(len(external_z), dtype=SAMPLE)
    sample["external_z"], sample["z"], sample["offset"] = external_z, fisher_z(drawn.r), drawn.offset(rules)
    sample["prior_mean"] = np.where(np.isfinite(drawn.prior_var), drawn.prior_mean, np.nan)
    sample["log10_p_umpu"], sample["log10_p_fab"] = (part / np.log(10) for part in drawn.log_pvalues(rules))
    return sample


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
