"""Standardises each gene on its own, so that correlations are matrix products, and records its profile."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats.correlations import Correlation
from fabdask._stats.correlations.pearson import CORRELATION as PEARSON
from fabdask._stats.sample_bands import band_rows

MOST_SUPPORT = 16
_FEW = 3
_REST_OF_FEW, _REST = 0.1, 0.01
"""The share of the variance that the other samples may hold."""
_CHANCE = 1e-4
_EXPLAINED = 1e-12
_ROUNDING = 4 * np.finfo(np.float64).eps

PROFILE = np.dtype(
    [
        ("observed", "i8"),
        ("raised", "i8"),  # samples off the gene's baseline, if most are on it; else -1
        ("support", "i8"),  # samples that hold nearly all the variance, if they are few; else 0
        ("two_valued", "?"),
        ("constant", "?"),
        ("explained", "?"),  # nothing is left once the covariates are taken out
        ("skewness", "f8"),
        ("kurtosis", "f8"),  # in excess of the normal distribution's
        ("extreme", "f8"),  # the furthest value from the mean, in deviations
        ("sketch", "f8"),  # a checksum that allows for rounding, by which the same values are recognised
    ]
)


@dataclass(frozen=True)
class Standardised:
    values: np.ndarray
    """Samples x genes, with mean 0 and mean square 1 where observed, and NaN elsewhere. 0 if untestable or absent."""
    raised: np.ndarray
    """Where a sparse gene is off its baseline, and where a gene with two values has the second."""
    profile: np.ndarray


def log_choose(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    return special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)


def support(x: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """For each gene, the fewest samples without which it is nearly constant; or 0 if that takes many.

    `x` is standardised, with 0 in its gaps. Values that a normal gene could well have do not count.
    """
    found = np.where(profile["raised"] > MOST_SUPPORT, 0, np.maximum(profile["raised"], 0))
    most = min(MOST_SUPPORT, (len(x) - 1) // 2)
    genes = np.flatnonzero(profile["extreme"] ** 2 * 3 * MOST_SUPPORT > profile["observed"])
    if not most or not len(genes):
        return found
    rows = np.ascontiguousarray(x[:, genes].T)
    top = np.take_along_axis(rows, np.argpartition(-np.abs(rows), most - 1, axis=1)[:, :most], axis=1)
    top = np.take_along_axis(top, np.argsort(-np.abs(top), axis=1), axis=1)
    n = profile["observed"][genes, None]
    k = np.minimum(np.arange(1, most + 1), (n - 1) // 2)
    top[np.arange(1, most + 1) > k] = 0
    rest = np.maximum(1 - (np.cumsum(top**2, axis=1) + np.cumsum(top, axis=1) ** 2 / (n - k)) / n, 1e-15)
    by_chance = log_choose(n, k) + (n - k - 1) / 2 * np.log(rest) > np.log(_CHANCE)
    enough = (rest < np.where(k <= _FEW, _REST_OF_FEW, _REST)) & ~by_chance
    found[genes] = np.where(enough.any(axis=1), enough.argmax(axis=1) + 1, found[genes])
    return found


def ranks(values: np.ndarray) -> np.ndarray:
    """Rank each column among its observed values. Ties share their mean rank, and NaN stays NaN."""
    rows = np.ascontiguousarray(values.T)
    order = np.argsort(rows, axis=1)
    ordered = np.take_along_axis(rows, order, axis=1)
    begins = np.ones(rows.shape, dtype=bool)
    begins[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(begins)
    length = np.diff(first, append=rows.size)
    ranked = np.empty(rows.shape)
    mean_rank = np.repeat(first % rows.shape[1] + (length + 1) / 2, length)
    np.put_along_axis(ranked, order, mean_rank.reshape(rows.shape), axis=1)
    ranked[np.isnan(rows)] = np.nan
    return ranked.T


def testable(profile: np.ndarray, n_covariates: int) -> np.ndarray:
    return (profile["observed"] - n_covariates >= MIN_SAMPLES) & ~profile["constant"] & ~profile["explained"]


def design_basis(columns: np.ndarray) -> np.ndarray:
    """A column of ones, then orthogonal columns of mean square 1 that span the covariates: as many as their rank."""
    n = len(columns)
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    centred = varying - varying.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    centred -= centred.mean(axis=0)
    basis, singular, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    return np.column_stack([np.ones(n), basis[:, singular > 1e-7] * np.sqrt(n)])


def standardise(values: np.ndarray, design: np.ndarray | None, correlation: Correlation = PEARSON) -> Standardised:
    """Transform whole genes as the correlation requires, take out their mean and the covariates, and scale them."""
    profile = np.zeros(values.shape[1], dtype=PROFILE)
    gaps = np.isnan(values)
    has_gaps = bool(gaps.any())
    observed = profile["observed"] = len(values) - (gaps.sum(axis=0) if has_gaps else 0)
    low, high = _extremes(values)
    constant = profile["constant"] = high / 2 - low / 2 <= _ROUNDING * np.maximum(abs(low), abs(high))
    raised = _off_baseline(values, gaps, low, high, profile)

    if not correlation.is_linear:
        values = correlation.transform(values)
        low, high = _extremes(values)
    x = values - (low / 2 + high / 2)  # Scaling to [-1, 1] first keeps the squares of huge values finite.
    x /= np.where(constant | (high == low), 1, high / 2 - low / 2)
    count = np.maximum(observed, 1)
    for _ in range(2):  # The second round takes out the rounding error of the first.
        if has_gaps:
            x[gaps] = 0
        x -= x.sum(axis=0) / count
    if has_gaps:
        x[gaps] = 0
    squares = np.einsum("ij,ij->j", x, x)
    if design is not None:
        _remove_covariates(x, gaps, design)
        total, squares = squares, np.einsum("ij,ij->j", x, x)
        profile["explained"] = ~constant & (squares <= _EXPLAINED * total)
    profile["constant"] |= high == low
    dead = profile["constant"] | profile["explained"] | (observed < MIN_SAMPLES)
    x *= np.where(dead, 0, np.sqrt(count / np.where(dead, 1, squares)))
    cubes, fourth_powers, largest_square = _higher_powers(x)
    profile["skewness"] = cubes / count
    profile["kurtosis"] = np.where(dead, 0, fourth_powers / count - 3)
    profile["extreme"] = np.sqrt(largest_square)
    profile["sketch"] = np.sin(np.arange(1.0, len(x) + 1) ** 1.5) @ x / np.sqrt(len(x))
    profile["raised"][dead] = -1
    profile["support"] = support(x, profile)
    if has_gaps:
        x[gaps & (observed > 0)] = np.nan
    return Standardised(x, raised, profile)


def _higher_powers(x: np.ndarray) -> np.ndarray:
    """Each gene's sum of cubes, sum of fourth powers and largest square. Bands of samples keep the squares in cache."""
    found = np.zeros((3, x.shape[1]))
    for rows in band_rows(len(x)):
        band = x[rows]
        square = band * band
        found[0] += np.einsum("ij,ij->j", square, band)
        found[1] += np.einsum("ij,ij->j", square, square)
        found[2] = np.maximum(found[2], square.max(axis=0))
    return found


def _extremes(values: np.ndarray) -> list[np.ndarray]:
    """Each gene's lowest and highest value, or 0 if it has none."""
    return [np.nan_to_num(extreme.reduce(values, axis=0)).astype(float) for extreme in (np.fmin, np.fmax)]


def _off_baseline(
    values: np.ndarray, gaps: np.ndarray, low: np.ndarray, high: np.ndarray, profile: np.ndarray
) -> np.ndarray:
    """A gene is sparse if most of its values are 0, or most are its minimum."""
    observed = profile["observed"]
    baseline = np.where(2 * np.count_nonzero(values == 0, axis=0) > observed, 0, low).astype(values.dtype)
    raised = (values != baseline) & ~gaps
    count = np.count_nonzero(raised, axis=0)
    sparse = 2 * count < observed
    profile["raised"] = np.where(sparse, count, -1)
    genes = np.arange(len(low))
    for rows in slice(8), slice(None):  # The first few samples rule out nearly every gene.
        some = values[rows][:, genes]
        genes = genes[~((some > low[genes]) & (some < high[genes])).any(axis=0)]
    profile["two_valued"][genes] = low[genes] < high[genes]
    return raised & (sparse | profile["two_valued"])


def _remove_covariates(x: np.ndarray, gaps: np.ndarray, design: np.ndarray) -> None:
    """Replace each gene by its residuals, fitted on the samples in which it is observed."""
    sums = design.T @ x
    coefficients = sums / len(x)
    for gene in np.flatnonzero(gaps.any(axis=0)):
        rows = design[~gaps[:, gene]]
        coefficients[:, gene] = np.linalg.pinv(rows.T @ rows, rtol=1e-10, hermitian=True) @ sums[:, gene]
    x -= design @ coefficients
    x[gaps] = 0
