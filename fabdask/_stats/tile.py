"""A finished tile: the few arrays that are kept, and the statistics that follow from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats import fdr
from fabdask._stats.fdr import Weights
from fabdask._stats.pvalues import (
    LogPValues,
    offsets,
    places_beyond,
    sampling_variance,
    share_of,
    smallest_significant_r,
    strips,
)

Arrays = dict[str, np.ndarray]
"""The stored arrays of some pairs, by name. An array with no dimensions holds the value that all pairs share."""

_SHAPES = ("shape_a", "shape_b")


@dataclass(frozen=True)
class PValueRules:
    """The settings that turn a tile into p-values."""

    null: str
    max_offset: float
    n_covariates: int
    independent_share: float = 1.0
    """The share of the samples, less the covariates, that count as independent. It is below 1 with replicates."""
    effective_share: float = 1.0
    """The share that gives the degrees of freedom. It differs from that where hidden factors were damped."""
    least_r: float = 0.0

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> PValueRules:
        """The rules of a result. The test of a least correlation is nearly one-sided already, and takes no offset."""
        n_covariates, least_r = attributes["n_covariates"], float(attributes["least_r"])
        shares = (
            attributes[name] / (attributes["n_samples"] - n_covariates) for name in ("n_independent", "n_effective")
        )
        max_offset = 0.0 if least_r else float(attributes["max_offset"])
        return cls(attributes["null"], max_offset, n_covariates, next(shares), next(shares), least_r)

    def effective_n(self, n: Any) -> Any:
        """The effective sample size of a pair with n shared samples."""
        return share_of(n - self.n_covariates, self.effective_share)

    def independent_n(self, n: Any) -> Any:
        return share_of(n - self.n_covariates, self.independent_share)

    def smallest_significant_r(self, p: float, n: int) -> float:
        """No pair with a smaller |r|, on at most n samples, has a p-value of p or less."""
        return max(smallest_significant_r(p, max(int(self.effective_n(n)), MIN_SAMPLES)), self.least_r * (p < 0.5))

    def step_up(self, pvalues: fdr.Histogram, adjust: str, weighted: fdr.WeightedCounts | None = None) -> fdr.StepUp:
        """The rule that gives q-values. A weighted procedure uses equal weights unless `weighted` is given.

        With `least_r`, most null pairs are far weaker than that, and have p-values near 1. So the pairs with
        p > 0.5 are dropped, and the other p-values are doubled (Zhao, Small and Su, 2019), where that leaves fewer
        than half of the pairs.
        """
        total = pvalues.total
        if weighted is None:
            usual, scale, kept = fdr.StepUp.plain(pvalues, adjust), 1, float(pvalues.at_most(0.5))
            small = fdr.Histogram(*(part[pvalues.bins >= fdr.STEPS] for part in (pvalues.bins, pvalues.counts)))
        else:
            usual, scale = fdr.StepUp.weighted(weighted, total, adjust), fdr.WEIGHT_ROOM
            kept, small = total - weighted.null_weight, weighted.histogram
        if self.least_r and adjust != "by" and 2 * scale * kept < usual.factor:
            return fdr.StepUp(small, 2 * scale * kept, censored=True)
        return usual


@dataclass(frozen=True)
class Tile:
    """The stored arrays of a tile of a test of correlation. Any but `r` may be a scalar that stands for all pairs."""

    r: np.ndarray
    n: np.ndarray
    prior_mean: np.ndarray
    prior_var: np.ndarray
    unsupported: np.ndarray | None = None
    group: np.ndarray | None = None
    max_score: np.ndarray | None = None
    """The score of a second test that a pair must also pass: that of `least_r`, or Welch's. |Z| is lowered to it."""
    shape_a: np.ndarray | None = None
    shape_b: np.ndarray | None = None
    """For the guarded null, the shapes of each pair's genes. They broadcast to `r`, and are kept by gene."""

    def arrays(self) -> Arrays:
        """The arrays that have a value for each pair, which are those that are stored."""
        return {name: array for name, array in vars(self).items() if array is not None and name not in _SHAPES}

    def shaped(self, shapes: tuple[np.ndarray, np.ndarray] | None) -> Tile:
        """The same tile, with the shapes of the genes of its rows and columns, if there are any."""
        return self if shapes is None else replace(self, shape_a=shapes[0][:, None], shape_b=shapes[1][None, :])

    def __getitem__(self, key: Any) -> Tile:
        given = {name: array for name, array in vars(self).items() if array is not None and array.ndim}
        return replace(self, **{name: _picked(array, self.r.shape, key) for name, array in given.items()})

    def offset(self, rules: PValueRules) -> np.ndarray:
        mean = np.broadcast_to(self.prior_mean, self.r.shape)
        return offsets(mean, self.prior_var, rules.effective_n(self.n), rules.max_offset)

    def log_pvalue_strips(self, rules: PValueRules) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Yield each strip's index, and its log p of UMPU and of FAB. An unsupported pair has p = 1."""
        compute = LogPValues(rules.effective_n(self.n), rules.null)
        for rows in strips(self.r.shape):
            strip: Any = rows
            if self.r.ndim == 2 and self.r.size:  # Half of a tile on the diagonal is empty.
                first = int(np.isnan(self.r[rows]).all(axis=0).argmin()) if np.isnan(self.r[rows.start, 0]) else 0
                strip = rows, slice(first, None)
            part = self[strip]
            shapes = (
                None
                if part.shape_a is None or part.shape_b is None
                else (rules.independent_n(part.n), part.shape_a, part.shape_b)
            )
            umpu, fab = compute(part.r, rules.effective_n(part.n), part.offset(rules), shapes, part.max_score)
            if part.unsupported is not None:
                umpu[part.unsupported] = fab[part.unsupported] = 0
            yield strip, umpu, fab

    def log_pvalues(self, rules: PValueRules) -> tuple[np.ndarray, np.ndarray]:
        umpu, fab = np.full(self.r.shape, np.nan), np.full(self.r.shape, np.nan)
        for strip, umpu_part, fab_part in self.log_pvalue_strips(rules):
            umpu[strip], fab[strip] = umpu_part, fab_part
        return umpu, fab

    def weights(self, rules: PValueRules) -> Weights:
        mean = np.broadcast_to(self.prior_mean, self.r.shape)
        return Weights(mean, self.prior_var, sampling_variance(rules.effective_n(self.n)))


def _picked(array: np.ndarray, shape: tuple[int, ...], key: Any) -> np.ndarray:
    """`array[key]`, as if it had this shape. What is kept by gene is not spread over the cells of a rectangle."""
    if array.shape == shape:  # Indexing an array of records is ten times slower than taking from it.
        return (
            array.take(key) if isinstance(key, np.ndarray) and key.dtype.kind == "i" and array.ndim == 1 else array[key]
        )
    if isinstance(key, tuple) and all(isinstance(part, slice) for part in key):
        return array[tuple(part if size > 1 else slice(None) for part, size in zip(key, array.shape, strict=True))]
    if isinstance(key, tuple) and all(isinstance(part, np.ndarray) and part.ndim == 1 for part in key):
        return array.ravel().take(key[int(array.shape[1] == shape[1] and array.shape[0] == 1)])
    return np.broadcast_to(array, shape)[key]


@dataclass(frozen=True)
class PValueCounts:
    """The histograms of a tile's p-values, from which q-values follow."""

    histograms: dict[str, fdr.Histogram]
    """One for each test."""
    weighted: fdr.WeightedCounts | None = None
    balance: tuple[float, float] = (0.0, 1.0)
    """The level and scale of the tile's weights."""


def count_pvalues(tile: Tile, rules: PValueRules, weighted: bool) -> PValueCounts:
    level, scale, weights = tile.weights(rules).balanced() if weighted else (0.0, 1.0, None)
    umpu, fab, favoured = fdr.Counter(), fdr.Counter(), fdr.WeightedCounter()
    for strip, log_umpu, log_fab in tile.log_pvalue_strips(rules):
        untested = np.isnan(log_umpu)
        tested = ~untested if untested.any() else ...
        umpu.add(fdr.to_bins(log_umpu[tested]))
        fab.add(bins := fdr.to_bins(log_fab := log_fab[tested]))
        if weights is not None:
            favoured.add(log_fab, bins, weights[strip][tested])
    histograms = {"umpu": umpu.histogram(), "fab": fab.histogram()}
    return PValueCounts(histograms, favoured.counts() if weighted else None, (level, scale))


FEWEST_CELLS = 2**16
"""A smaller tile is as quickly read whole."""
_MOST_SHARE = 1 / 8


def pairs_at(arrays: Arrays, places: np.ndarray) -> Arrays:
    """The pairs at these places of the flattened arrays."""
    return {name: array.take(places) if array.ndim else array for name, array in arrays.items()}


@dataclass(frozen=True)
class StrongPairs:
    """Every pair of a tile whose statistic is at least `floor` in absolute value."""

    floor: float
    places: np.ndarray
    """The pairs' positions in the flattened tile, in rising order."""
    pairs: Arrays

    @classmethod
    def above(cls, floor: float, tile: Arrays, statistic: str) -> StrongPairs:
        places = places_beyond(tile[statistic], floor)
        return cls(floor, places.astype(np.int32), pairs_at(tile, places))

    @classmethod
    def to_keep(cls, tile: Tile, n: int) -> StrongPairs | None:
        """At most an eighth of the tile: enough for FDR 0.05 on n samples, unless discoveries are about that many."""
        if tile.r.size < FEWEST_CELLS:
            return None
        floor, most = smallest_significant_r(0.05 * _MOST_SHARE, n), int(_MOST_SHARE * tile.r.size)
        places = places_beyond(tile.r, floor)
        if len(places) > most:
            size = np.abs(tile.r.take(places))
            floor = float(np.nextafter(np.partition(size, -most - 1)[-most - 1], 2))
            places = places[size >= floor]
        return cls(floor, places.astype(np.int32), pairs_at(tile.arrays(), places))

    def with_floor(self, floor: float, statistic: str) -> StrongPairs:
        kept = np.flatnonzero(np.abs(self.pairs[statistic]) >= floor)
        return StrongPairs(floor, self.places[kept], pairs_at(self.pairs, kept))
