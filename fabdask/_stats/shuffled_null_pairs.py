"""Split nulls: true null pairs made from real data, and the uncertainty of what is counted on them.

The samples of a random half of the genes are shuffled together. Pairs across the halves are then null, while each
gene keeps its distribution and each half its dependence.
"""

from __future__ import annotations

import numpy as np

from fabdask._stats.standardise import standardise

MIN_STRATUM = 10


def choose_half(rng: np.random.Generator, n_genes: int) -> np.ndarray:
    return rng.permutation(n_genes) < n_genes // 2


def find_strata(n: int, design: np.ndarray | None) -> list[np.ndarray]:
    """Samples with the same covariates. Those with few like them form one stratum together."""
    if design is None:
        return [np.arange(n)]
    _, labels, counts = np.unique(design.round(6) + 0.0, axis=0, return_inverse=True, return_counts=True)
    labels = np.where(counts[labels] >= MIN_STRATUM, labels, -1)
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def exchangeable(values: np.ndarray, design: np.ndarray | None, strata: list[np.ndarray]) -> np.ndarray:
    """The genes in the form that is shuffled: with covariates, their residuals (Freedman and Lane, 1983).

    Residuals are centred in each stratum, since a shuffle within strata leaves their means in place. Sparse genes stay
    as they are: the test knows them by their baseline, which residuals lose.
    """
    if design is None:
        return values
    done = standardise(values, design)
    residuals = np.where(np.isnan(values), np.nan, done.values)
    for rows in strata:
        part = residuals[rows]
        residuals[rows] = part - np.nansum(part, axis=0) / np.maximum(np.count_nonzero(~np.isnan(part), axis=0), 1)
    return np.where(done.profile["raised"] > 0, values, residuals)


def shuffle_within(rng: np.random.Generator, strata: list[np.ndarray]) -> np.ndarray:
    """An order of the samples in which each stays in its stratum."""
    order = np.empty(sum(map(len, strata)), dtype=np.intp)
    for rows in strata:
        order[rows] = rng.permutation(rows)
    return order


def ratio_and_error(counts: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """Summed counts over summed totals, one of each a repeat, and its standard error across the repeats.

    Pairs share genes and samples, so a binomial error would be far too small.
    """
    if not totals.any():
        return np.nan, np.nan
    ratio = counts.sum() / totals.sum()
    return float(ratio), float(np.std(counts - ratio * totals, ddof=1) / np.sqrt(len(totals)) / totals.mean())
