"""The correlations of one tile, as matrix products. This is the tuned version of `partial_correlation` in
plain_formulas.py.

Without gaps, the standardised genes are already residuals of the covariates, and r is one product: A'B / n. With gaps,
each pair has its own samples, and so its own regression on the covariates. Matrix products then give, for all pairs at
once, the sums of squares and products of (1, covariates, a, b) over the shared samples. `sweep` turns these into the
sums of the residuals, from which r follows.
"""

from __future__ import annotations

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats.pvalues import strips
from fabdask._stats.sample_bands import Band, BandKernel, Samples, run_alone
from fabdask._stats.standardise import testable

_MAX_MOMENT_VALUES = 2**24
"""The most sums that are held at once. With many covariates, a tile is computed a few rows at a time."""
_PERFECT = 1 - 1e-14
"""Beyond this, |r| differs from 1 only by rounding."""
_MIN_SUPPORT = 3
"""A pair of sparse genes needs this many samples in which both differ from their baselines."""
_MIN_VARIANCE_SHARE = {np.float32: 0.02, np.float64: 1e-4}
"""If a pair's shared samples hold less than this share of a gene's variance, the quick sums are too inaccurate."""

Moments = dict[tuple[int, int], np.ndarray]
"""The upper triangle of a symmetric matrix, by (row, column). Each entry is an array with a value for each pair."""


def correlate(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's r, which is NaN if it is untestable, and its n, which is a scalar if all pairs have the same.

    With covariates, r is the partial correlation on the pair's own shared samples.
    """
    return run_alone(correlating(samples))


def correlating(samples: Samples, rough: bool = False) -> BandKernel[tuple[np.ndarray, np.ndarray]]:
    """`correlate` as a kernel that can share its reads. With `rough`, r may be in single precision."""
    if samples.has_gaps:
        dtype = np.float32 if rough and not samples.n_covariates else np.float64
        found = yield from _with_gaps(samples, dtype, quick=True)
        if found is None:
            found = yield from _with_gaps(samples, np.float64, quick=False)
        assert found
        r, n = found
    else:
        sums: Moments = {}
        # NumPy takes the symmetric product, at half the cost, when both factors are the same array.
        yield samples, lambda band: _accumulate(sums, (0, 0), band.a.values.T @ band.b.values)
        r, n = sums[0, 0], np.array(samples.n, dtype=np.int32)
        r *= 1 / samples.n
    for profile, r_by_gene in ((samples.profile_a, r), (samples.profile_b, r.T)):
        r_by_gene[profile["constant"] | profile["explained"]] = np.nan
    present_a, present_b = samples.profile_a["observed"] > 0, samples.profile_b["observed"] > 0
    if not (present_a.all() and present_b.all()):
        n = n * np.outer(present_a, present_b)
    if np.fmax.reduce(r, None) > _PERFECT or np.fmin.reduce(r, None) < -_PERFECT:
        perfect = np.abs(r) >= min(_PERFECT, 1 - np.finfo(r.dtype).eps)
        r[perfect] = np.sign(r[perfect])
    return r, n


def _accumulate(sums: Moments, key: tuple[int, int], part: np.ndarray) -> None:
    sums[key] = np.add(sums[key], part, out=part) if key in sums else part


def _with_gaps(samples: Samples, dtype: Any, quick: bool) -> BandKernel[tuple[np.ndarray, np.ndarray] | None]:
    """Return r and n on each pair's shared samples, or None if the `quick` sums are not accurate enough.

    The variables are numbered 0 to k - 1 for the intercept and the covariates, k for gene a, and k + 1 for gene b.
    """
    k = samples.n_covariates + 1
    r, n = np.empty(samples.shape, dtype), np.empty(samples.shape, dtype=np.int32)
    testable_a, testable_b = (testable(profile, k - 1) for profile in (samples.profile_a, samples.profile_b))
    min_residual = _MIN_VARIANCE_SHARE[dtype] * samples.n
    height = max(1, _MAX_MOMENT_VALUES // (samples.shape[1] * (k + 2) * (k + 3) // 2))
    for start in range(0, len(r), height):
        rows = slice(None) if height >= len(r) else slice(start, start + height)
        moments: Moments = {}
        yield samples, partial(_add_moments, moments, rows, dtype, quick)
        for strip in strips(r[rows].shape):
            sums = {key: np.ascontiguousarray(moment[strip], dtype) for key, moment in moments.items()}
            shared = n[rows][strip] = np.rint(sums[0, 0])
            zero_limits = [0 if quick else 1e-10 * np.maximum(sums[gene, gene], 1e-14) for gene in (k, k + 1)]
            for pivot in range(k):
                sweep(sums, pivot, k + 2, tolerance=1e-9 * (samples.n if quick else shared))
            residual_a, residual_b = sums[k, k], sums[k + 1, k + 1]
            tested = shared >= MIN_SAMPLES + samples.n_covariates
            if quick:
                tested &= testable_a[rows][strip, None] & testable_b
                if ((np.minimum(residual_a, residual_b) < min_residual) & tested).any():
                    return None
            else:
                tested &= (residual_a > zero_limits[0]) & (residual_b > zero_limits[1])
            residual_a *= residual_b
            if not tested.all():
                residual_a[~tested] = np.nan
            np.divide(sums[k, k + 1], np.sqrt(residual_a, out=residual_a), out=r[rows][strip])
    return r, n


def _add_moments(sums: Moments, rows: slice, dtype: Any, quick: bool, band: Band) -> None:
    """Add one band's sums of squares and products, over each pair's shared samples, for these rows of the tile."""
    a, b = (genes.single if dtype is np.float32 else genes.values for genes in (band.a, band.b))
    a, design = a[:, rows], band.a.design
    k = 1 if design is None else design.shape[1]

    def times(values: np.ndarray, *columns: int) -> np.ndarray:
        return values if design is None else values * design[:, columns].prod(axis=1, keepdims=True)

    for i, j in combinations_with_replacement(range(k), 2):
        _accumulate(sums, (i, j), band.a.sum_where_observed(times(band.b.seen, i, j), rows, quick))
    for i in range(k):
        _accumulate(sums, (i, k), band.b.sum_where_observed(times(a, i), quick=quick).T)
        _accumulate(sums, (i, k + 1), band.a.sum_where_observed(times(b, i), rows, quick))
    _accumulate(sums, (k, k), band.b.sum_where_observed(a * a, quick=quick).T)
    _accumulate(sums, (k, k + 1), a.T @ b)
    _accumulate(sums, (k + 1, k + 1), band.a.sum_where_observed(b * b, rows, quick))


def sweep(matrix: Moments, pivot: int, size: int, tolerance: np.ndarray | float) -> None:
    """Replace the sums of products of the variables after `pivot` by those of their residuals on it.

    This is one step of Gaussian elimination. Where the pivot's sum of squares is within `tolerance` of 0, that variable
    is collinear with those before it, and is skipped.
    """
    present = matrix[pivot, pivot] > tolerance
    inverse = 1 / (matrix[pivot, pivot] if present.all() else np.where(present, matrix[pivot, pivot], np.inf))
    for i in range(pivot + 1, size):
        slope = matrix[pivot, i] * inverse
        for j in range(i, size):
            matrix[i, j] -= slope * matrix[pivot, j]


def unsupported(samples: Samples) -> BandKernel[np.ndarray]:
    """Find the pairs of sparse genes whose correlation rests on one or two samples in which both are non-zero.

    No t distribution describes such a pair: two genes that are non-zero in the same single cell have r = 1.
    """
    flagged = np.zeros(samples.shape, dtype=bool)
    a, b = (np.flatnonzero(profile["raised"] > 0) for profile in (samples.profile_a, samples.profile_b))
    count_a, count_b = samples.profile_a["raised"][a], samples.profile_b["raised"][b]
    expected = np.outer(count_a, count_b) / samples.n
    if not (2 * expected < _MIN_SUPPORT - 1).any():
        return flagged
    shared = np.zeros(expected.shape, dtype=np.float32)

    def add(band: Band) -> None:
        assert band.a.raised is not None
        assert band.b.raised is not None
        shared[:] += band.a.raised[:, a].astype(np.float32).T @ band.b.raised[:, b].astype(np.float32)

    yield samples, add
    flagged[np.ix_(a, b)] = (shared < _MIN_SUPPORT) & (shared > 2 * expected)
    return flagged
