"""A finished tile: the few arrays that are kept, and the statistics that follow from them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fabdask._stats import fdr
from fabdask._stats.pvalues import LogPValues, offsets, sampling_variance, strips
from fabdask._stats.weights import Weights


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

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: array for field in fields(self) if (array := getattr(self, field.name)) is not None}

    def __getitem__(self, key: Any) -> Tile:
        return replace(self, **{name: array[key] for name, array in self.arrays().items() if array.ndim})

    def flat(self) -> Tile:
        return replace(self, **{name: array.reshape(-1) for name, array in self.arrays().items() if array.ndim})

    def tested(self) -> Tile:
        """Only the pairs that have a p-value, as flat arrays."""
        untested = np.isnan(self.r)
        return self[~untested] if untested.any() else self.flat()

    def offset(self, rules: Rules) -> np.ndarray:
        mean = np.broadcast_to(self.prior_mean, self.r.shape)
        return offsets(mean, self.prior_var, self.n - rules.n_covariates, rules.max_offset)

    def log_pvalue_strips(self, rules: Rules) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For each strip of the flattened tile, log p of UMPU and of FAB. Unsupported pairs get p = 1."""
        flat = self.flat()
        compute = LogPValues(flat.n - rules.n_covariates, rules.null)
        for strip in strips(flat.r.size):
            part = flat[strip]
            umpu, fab = compute(part.r, part.n - rules.n_covariates, part.offset(rules))
            if part.unsupported is not None:
                umpu[part.unsupported] = fab[part.unsupported] = 0
            yield strip, umpu, fab

    def log_pvalues(self, rules: Rules) -> tuple[np.ndarray, np.ndarray]:
        umpu, fab = np.empty(self.r.size), np.empty(self.r.size)
        for strip, umpu_part, fab_part in self.log_pvalue_strips(rules):
            umpu[strip], fab[strip] = umpu_part, fab_part
        return umpu.reshape(self.r.shape), fab.reshape(self.r.shape)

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
    tested = tile.tested()
    umpu, fab = (np.empty(tested.r.size, dtype=np.int32) for _ in range(2))
    log_fab = np.empty(tested.r.size if weighted else 0)
    for strip, umpu_part, fab_part in tested.log_pvalue_strips(rules):
        umpu[strip], fab[strip] = fdr.to_bins(umpu_part), fdr.to_bins(fab_part)
        if weighted:
            log_fab[strip] = fab_part
    counts, balance = None, (0.0, 1.0)
    if weighted:
        scheme = tested.weights(rules)
        balance = scheme.balance()
        weights, large = scheme.at(*balance), fdr.is_large(log_fab)
        histogram = fdr.Histogram.of(fdr.to_bins(fdr.weighted_log_p(log_fab[~large], weights[~large])))
        counts = fdr.WeightedCounts(histogram, float(weights[large].sum()), float(weights.max(initial=0)))
    return Tally(fdr.Histogram.of(umpu), fdr.Histogram.of(fab), counts, balance)
