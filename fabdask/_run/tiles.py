"""The work of one tile, as steps that a graph strings together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._cluster.runner import one_blas_thread
from fabdask._errors import StoreError
from fabdask._options.settings import Settings
from fabdask._run.blocks import Array
from fabdask._stats import worth
from fabdask._stats.correlation import correlate, unsupported
from fabdask._stats.fdr import WEIGHTED
from fabdask._stats.knowledge import Knowledge
from fabdask._stats.layout import Layout, TileIndex
from fabdask._stats.methods import bootstrap, external, pooled
from fabdask._stats.methods.linking import Clue, Pairs, Prior
from fabdask._stats.pvalues import fisher_z
from fabdask._stats.samples import Samples
from fabdask._stats.tile import Rules, Tally, Tile, tally
from fabdask._storage.folder import Claim
from fabdask._storage.result import TileStore, seal
from fabdask._storage.summary import SAMPLE, TileRecord

FITS = {"pooled": pooled.fit, "external": external.fit}
"""The methods that fit a tile in one task."""
SAMPLED_PAIRS = 100_000
TRIED_PAIRS = 200_000
"""On which the sources of prior information are judged."""


@dataclass(frozen=True)
class Finished:
    index: TileIndex
    tally: Tally
    record: TileRecord
    tile: Tile | None
    """Sent back only if there is no store."""


@dataclass(frozen=True)
class TileJob:
    index: TileIndex
    layout: Layout
    settings: Settings
    rules: Rules
    shapes: tuple[np.ndarray, np.ndarray] | None
    """Of the genes of its rows and columns, if the null is guarded."""
    tested: Samples
    externals: list[Samples]
    matrix: tuple[Array, int] | None
    """Published correlations, whole if stored and this tile's if in memory, and their sample size."""
    knowledge: list[Knowledge]
    has_sparse_genes: bool
    sink: tuple[TileStore, Claim] | None

    @property
    def planes(self) -> int:
        """r alone, or r and n where the pairs differ in n."""
        profiles = self.tested.profile_a, self.tested.profile_b
        return 2 if any((profile["observed"] < self.tested.n).any() for profile in profiles) else 1

    @one_blas_thread
    def correlate(self) -> np.ndarray:
        r, n = correlate(self.tested)
        self.layout.blank(self.index, r)
        return r[None] if self.planes == 1 else np.stack([r, np.broadcast_to(n, r.shape)])

    def _pairs(self, planes: np.ndarray) -> Pairs:
        n = planes[1].astype(np.int32) if len(planes) > 1 else np.array(self.tested.n, dtype=np.int32)
        clues = []
        for cohort in self.externals:
            r, theirs = correlate(cohort)
            clues.append(Clue.from_correlations(r, theirs - cohort.n_covariates))
        if self.matrix:
            published, size = self.matrix
            r = published if isinstance(published, np.ndarray) else published[self.layout.cells(self.index)]
            clues.append(Clue.from_correlations(r, size))
        clues += [knowledge.clue() for knowledge in self.knowledge]
        excluded = unsupported(self.tested) & ~np.isnan(planes[0]) if self.has_sparse_genes else None
        return Pairs(planes[0], np.asarray(n - self.tested.n_covariates), clues, self.tested, excluded)

    @one_blas_thread
    def fit(self, planes: np.ndarray) -> Finished:
        pairs = self._pairs(planes)
        return self._finish(self._outline(pairs), FITS[self.settings.method](pairs, self.settings))

    @one_blas_thread
    def group(self, planes: np.ndarray) -> tuple[bootstrap.Prepared, _Outline]:
        pairs = self._pairs(planes)
        return bootstrap.prepare(pairs, self.settings), self._outline(pairs)

    def assemble(self, grouped: tuple[bootstrap.Prepared, _Outline], *batches: np.ndarray) -> Finished:
        return self._finish(grouped[1], bootstrap.assemble(grouped[0], batches))

    def _outline(self, pairs: Pairs) -> _Outline:
        size = pairs.r.size
        count = min(size, -(-size * SAMPLED_PAIRS // self.layout.n_pairs))
        drawn = np.sort(np.random.default_rng(self.index).choice(size, count, replace=False))
        drawn = drawn[~np.isnan(pairs.r.reshape(-1)[drawn])]
        e = other.values.reshape(-1)[drawn] if (other := pairs.external()) else np.full(len(drawn), np.nan)
        quota = min(max(TRIED_PAIRS * size // self.layout.n_pairs, 50), 2000)
        tried = worth.rivals(pairs, quota, together=self.settings.method != "pooled") if pairs.clues else None
        return _Outline(pairs.r, np.asarray(pairs.n + self.tested.n_covariates), pairs.excluded, drawn, e, tried)

    def _finish(self, outline: _Outline, prior: Prior) -> Finished:
        group = None
        if self.settings.details:
            group = np.isfinite(prior.variance).astype(np.int32) - 1 if prior.group is None else prior.group
        tile = Tile(outline.r, outline.n, prior.mean, prior.variance, outline.unsupported, group)
        tile = tile.shaped(self.shapes)
        flagged = 0 if tile.unsupported is None else int(np.count_nonzero(tile.unsupported))
        sample = _sample(tile[np.divmod(outline.drawn, tile.r.shape[1])], outline.external_z, self.rules)
        trial = outline.rivals.trial(tile, self.rules) if outline.rivals else np.zeros((0, 0), np.float32)
        record = TileRecord(seal(tile), flagged, sample, trial)
        if self.sink:
            self.sink[0].write(self.sink[1], self.index, tile, record)
        counted = tally(tile, self.rules, self.settings.adjust in WEIGHTED)
        return Finished(self.index, counted, record, None if self.sink else tile)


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


def recheck(
    store: TileStore, index: TileIndex, rules: Rules, shapes: tuple[np.ndarray, np.ndarray] | None, weighted: bool
) -> Finished | None:
    """Read back a tile of an earlier run. None if it is damaged."""
    try:
        record = store.read_record(index)
        tile = store.read(index, record.seal).shaped(shapes)
    except StoreError:
        return None
    return Finished(index, tally(tile, rules, weighted), record, None)
