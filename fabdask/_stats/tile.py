"""A finished tile: the few arrays that are kept, and the statistics that follow from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fabdask._stats import fdr
from fabdask._stats.pvalues import LogPValues, offsets, sampling_variance, strips
from fabdask._stats.weights import Weights

_SHAPES = ("shape_a", "shape_b")


@dataclass(frozen=True)
class Rules:
    """The settings that turn a tile into p-values."""

    null: str
    max_offset: float
    n_covariates: int


@dataclass(frozen=True)
class Tile:
    """Any array but `r` may be a scalar that stands for all pairs."""

    r: np.ndarray
    n: np.ndarray
    prior_mean: np.ndarray
    prior_var: np.ndarray
    unsupported: np.ndarray | None = None
    group: np.ndarray | None = None
    shape_a: np.ndarray | None = None
    shape_b: np.ndarray | None = None
    """For the guarded null, the shapes of each pair's genes. They broadcast to `r`, and are kept by gene."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Those that are kept by pair."""
        return {name: array for name, array in vars(self).items() if array is not None and name not in _SHAPES}

    def shaped(self, shapes: tuple[np.ndarray, np.ndarray] | None) -> Tile:
        """With the shapes of the genes of its rows and columns, if there are any."""
        return self if shapes is None else replace(self, shape_a=shapes[0][:, None], shape_b=shapes[1][None, :])

    def __getitem__(self, key: Any) -> Tile:
        given = {name: array for name, array in vars(self).items() if array is not None and array.ndim}
        return replace(self, **{name: np.broadcast_to(array, self.r.shape)[key] for name, array in given.items()})

    def offset(self, rules: Rules) -> np.ndarray:
        mean = np.broadcast_to(self.prior_mean, self.r.shape)
        return offsets(mean, self.prior_var, self.n - rules.n_covariates, rules.max_offset)

    def log_pvalue_strips(self, rules: Rules) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For each strip of rows, log p of UMPU and of FAB. Unsupported pairs get p = 1."""
        compute = LogPValues(self.n - rules.n_covariates, rules.null)
        for strip in strips(self.r.shape):
            part = self[strip]
            umpu, fab = compute(part.r, part.n - rules.n_covariates, part.offset(rules), part.shape_a, part.shape_b)
            if part.unsupported is not None:
                umpu[part.unsupported] = fab[part.unsupported] = 0
            yield strip, umpu, fab

    def log_pvalues(self, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        umpu, fab = np.empty(self.r.shape), np.empty(self.r.shape)
        for strip, umpu_part, fab_part in self.log_pvalue_strips(rules):
            umpu[strip], fab[strip] = umpu_part, fab_part
        return umpu, fab

    def weights(self, rules: Rules) -> Weights:
        mean, variance = (np.broadcast_to(part, self.r.shape) for part in (self.prior_mean, self.prior_var))
        return Weights(mean, variance, sampling_variance(self.n - rules.n_covariates))


@dataclass(frozen=True)
class Tally:
    """A tile's part in the q-values."""

    umpu: fdr.Histogram
    fab: fdr.Histogram
    weighted: fdr.WeightedCounts | None
    balance: tuple[float, float]
    """The level and scale of the tile's weights."""


def tally(tile: Tile, rules: Rules, weighted: bool) -> Tally:
    untested = np.isnan(tile.r)
    tested = tile[~untested] if untested.any() else tile
    umpu, fab = (np.empty(tested.r.shape, dtype=np.int32) for _ in range(2))
    log_fab = np.empty(tested.r.shape if weighted else 0)
    for strip, umpu_part, fab_part in tested.log_pvalue_strips(rules):
        umpu[strip], fab[strip] = fdr.to_bins(umpu_part), fdr.to_bins(fab_part)
        if weighted:
            log_fab[strip] = fab_part
    counts, balance = None, (0.0, 1.0)
    if weighted:
        scheme = tested.weights(rules)
        balance = scheme.balance()
        weights, large = scheme.at(*balance), fdr.is_large(log_fab)
        bins = fdr.to_bins(fdr.weighted_log_p(log_fab, weights))
        counts = fdr.WeightedCounts(
            fdr.Histogram.of(bins[~large]),
            float(weights[large].sum()),
            float(weights.max(initial=0)),
            fdr.Histogram.of(bins[large]),
        )
    return Tally(fdr.Histogram.of(umpu.ravel()), fdr.Histogram.of(fab.ravel()), counts, balance)
