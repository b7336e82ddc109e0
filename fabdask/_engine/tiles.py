"""The work of one tile, as steps that a graph strings together."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._cluster.runner import one_blas_thread
from fabdask._engine.blocks import Array
from fabdask._engine.fisher import Correlated
from fabdask._engine.work import Finished, Sink
from fabdask._stats import worth
from fabdask._stats.correlation import correlating, unsupported
from fabdask._stats.knowledge import Knowledge
from fabdask._stats.layout import Layout, TileIndex
from fabdask._stats.methods.interface import Method, Parts
from fabdask._stats.methods.linking import Clue, Pairs, Prior
from fabdask._stats.pvalues import fisher_z
from fabdask._stats.samples import Reading, Samples, alone, together
from fabdask._stats.shortlist import Shortlist
from fabdask._stats.tile import Rules, Tally, Tile, tally
from fabdask._store.result import seal
from fabdask._store.summary import SAMPLE, TileRecord

SAMPLED_PAIRS = 100_000
TRIED_PAIRS = 200_000
"""On which the sources of prior information are judged."""


@dataclass(frozen=True)
class Counting:
    """How the p-values of one tile are counted."""

    rules: Rules
    shapes: tuple[np.ndarray, np.ndarray] | None
    """Of the genes of its rows and columns, if the null is guarded."""
    weighted: bool

    def __call__(self, tile: Tile) -> Tally:
        return tally(tile.shaped(self.shapes), self.rules, self.weighted)


@one_blas_thread
def fit_tiles(jobs: list[TileJob], *chunks: Any) -> list[Finished]:
    """Tiles that go through the samples together. `chunks` has each one's z, and then its r and n."""
    return together([job.fitting(*chunks[2 * place : 2 * place + 2]) for place, job in enumerate(jobs)])


@dataclass(frozen=True)
class TileJob:
    index: TileIndex
    layout: Layout
    method: Method
    counting: Counting
    tested: Samples
    externals: list[Samples]
    matrix: tuple[Array, int] | None
    """Published correlations, whole if stored and this tile's if in memory, and their sample size."""
    knowledge: list[Knowledge]
    has_sparse_genes: bool
    sink: Sink

    def count_parts(self) -> int:
        return self.method.count_parts(self.layout.pairs_in(self.index), self.tested.has_gaps)

    def fitting(self, z: np.ndarray, correlated: Correlated) -> Reading[Finished]:
        prior, outline = yield from self._begin(z, correlated)
        assert isinstance(prior, Prior)
        return self._finish(outline, prior)

    @one_blas_thread
    def group(self, z: np.ndarray, correlated: Correlated) -> tuple[Prior | Parts, _Outline]:
        return alone(self._begin(z, correlated))

    def assemble(self, grouped: tuple[Parts, _Outline], *fits: np.ndarray) -> list[Finished]:
        return [self._finish(grouped[1], grouped[0].assemble(fits))]

    def _begin(self, z: np.ndarray, correlated: Correlated) -> Reading[tuple[Prior | Parts, _Outline]]:
        (r, n), clues = correlated, []
        for cohort in self.externals:
            clues.append((yield from _clue(cohort, self.method.regresses)))
        if self.matrix:
            published, size = self.matrix
            values = published if isinstance(published, np.ndarray) else published[self.layout.cells(self.index)]
            clues.append(Clue.from_correlations(values, size, self.method.regresses))
        clues += [knowledge.clue() for knowledge in self.knowledge]
        excluded = (yield from unsupported(self.tested)) & ~np.isnan(r) if self.has_sparse_genes else None
        n = np.asarray(n - self.tested.n_covariates) if self.tested.n_covariates else n
        pairs = Pairs(r, z, n, clues, self.tested, excluded)
        outline = self._outline(pairs, correlated[1])
        return (yield from self.method.fit(pairs)), outline

    def _outline(self, pairs: Pairs, n: np.ndarray) -> _Outline:
        size = pairs.r.size
        count = min(size, -(-size * SAMPLED_PAIRS // self.layout.n_pairs))
        drawn = np.sort(np.random.default_rng(self.index).choice(size, count, replace=False))
        drawn = drawn[~np.isnan(pairs.r.reshape(-1)[drawn])]
        e = other.values if (other := pairs.external(drawn)) else np.full(len(drawn), np.nan)
        quota = min(max(TRIED_PAIRS * size // self.layout.n_pairs, 50), 2000)
        tried = worth.rivals(pairs, quota, together=not self.method.regresses) if pairs.clues else None
        return _Outline(pairs.r, n, pairs.excluded, drawn, e, tried)

    def _finish(self, outline: _Outline, prior: Prior) -> Finished:
        rules, group = self.counting.rules, None
        if self.method.settings.details:
            group = np.isfinite(prior.variance).astype(np.int32) - 1 if prior.group is None else prior.group
        tile = Tile(outline.r, outline.n, prior.mean, prior.variance, outline.unsupported, group)
        tile = tile.shaped(self.counting.shapes)
        flagged = 0 if tile.unsupported is None else int(np.count_nonzero(tile.unsupported))
        sample = _sample(tile[np.divmod(outline.drawn, tile.r.shape[1])], outline.external_z, rules)
        trial = outline.rivals.trial(tile, rules) if outline.rivals else np.zeros((0, 0), np.float32)
        strong = Shortlist.to_keep(tile, self.tested.n - rules.n_covariates) if self.sink.store else None
        return self.sink.put(self.index, tile, TileRecord(seal(tile), flagged, sample, trial), self.counting, strong)


def _clue(cohort: Samples, rough: bool) -> Reading[Clue]:
    r, n = yield from correlating(cohort, rough)
    return Clue.from_correlations(r, n - cohort.n_covariates, rough)


@dataclass(frozen=True)
class _Outline:
    """What is kept of a tile while its priors are fitted."""

    r: np.ndarray
    n: np.ndarray
    unsupported: np.ndarray | None
    drawn: np.ndarray
    external_z: np.ndarray
    rivals: worth.Rivals | None


def _sample(drawn: Tile, external_z: np.ndarray, rules: Rules) -> np.ndarray:
    sample = np.empty(len(external_z), dtype=SAMPLE)
    sample["external_z"], sample["z"], sample["offset"] = external_z, fisher_z(drawn.r), drawn.offset(rules)
    sample["prior_mean"] = np.where(np.isfinite(drawn.prior_var), drawn.prior_mean, np.nan)
    sample["log10_p_umpu"], sample["log10_p_fab"] = (part / np.log(10) for part in drawn.log_pvalues(rules))
    return sample
