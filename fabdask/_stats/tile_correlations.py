"""A tile of correlations, as matrix products."""

from __future__ import annotations

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats.pvalues import strips
from fabdask._stats.sample_bands import Band, BandKernel, Samples, run_alone
from fabdask._stats.standardise import testable

_MOMENT_VALUES = 2**24
_PERFECT = 1 - 1e-14
_MIN_SUPPORT = 3
_LEAST_KEPT = {np.float32: 0.02, np.float64: 1e-4}
"""The share of a gene's variation that a pair's samples must hold, or the rounding of the quick sums would show."""

Moments = dict[tuple[int, int], np.ndarray]


def correlate(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's r, NaN if untestable, and its n: a scalar where all pairs have the same.

    With covariates, r is the partial correlation on the pair's own shared samples.
    """
    return run_alone(correlating(samples))


def correlating(samples: Samples, rough: bool = False) -> BandKernel[tuple[np.ndarray, np.ndarray]]:
    """The same, for tiles that share their reads. If it may be `rough`, r may be in single precision."""
    if samples.has_gaps:
        dtype = np.float32 if rough and not samples.n_covariates else np.float64
        found = (yield from _pairwise(samples, dtype, True)) or (yield from _pairwise(samples, np.float64, False))
        assert found
        r, n = found
    else:
        r, n = (yield from _complete(samples)), np.array(samples.n, dtype=np.int32)
    for profile, r_by_gene in ((samples.profile_a, r), (samples.profile_b, r.T)):
        r_by_gene[profile["constant"] | profile["explained"]] = np.nan
    present_a, present_b = samples.profile_a["observed"] > 0, samples.profile_b["observed"] > 0
    if not (present_a.all() and present_b.all()):
        n = n * np.outer(present_a, present_b)
    if np.fmax.reduce(r, None) > _PERFECT or np.fmin.reduce(r, None) < -_PERFECT:
        perfect = np.abs(r) >= min(_PERFECT, 1 - np.finfo(r.dtype).eps)
        r[perfect] = np.sign(r[perfect])
    return r, n


def _complete(samples: Samples) -> BandKernel[np.ndarray]:
    sums: Moments = {}
    # NumPy takes the symmetric product, at half the cost, when both factors are the same array.
    yield samples, lambda band: _add(sums, (0, 0), band.a.values.T @ band.b.values)
    r = sums[0, 0]
    r *= 1 / samples.n
    return r


def _add(sums: Moments, key: tuple[int, int], part: np.ndarray) -> None:
    sums[key] = np.add(sums[key], part, out=part) if key in sums else part


def _pairwise(samples: Samples, dtype: Any, quick: bool) -> BandKernel[tuple[np.ndarray, np.ndarray] | None]:
    """Sum the products of (1, covariates, a, b) over each pair's shared samples, then sweep out all but a and b.

    None if the quick sums are not accurate enough.
    """
    k = samples.n_covariates + 1
    r, n = np.empty(samples.shape, dtype), np.empty(samples.shape, dtype=np.int32)
    alive_a, alive_b = (testable(profile, k - 1) for profile in (samples.profile_a, samples.profile_b))
    least = _LEAST_KEPT[dtype] * samples.n * quick
    height = max(1, _MOMENT_VALUES // (samples.shape[1] * (k + 2) * (k + 3) // 2))
    for start in range(0, len(r), height):
        rows = slice(None) if height >= len(r) else slice(start, start + height)
        whole: Moments = {}
        yield samples, partial(_add_moments, whole, rows, dtype, quick)
        for strip in strips(r[rows].shape):
            sums = {key: np.ascontiguousarray(moment[strip], dtype) for key, moment in whole.items()}
            shared = n[rows][strip] = np.rint(sums[0, 0])
            floors = [0 if quick else 1e-10 * np.maximum(sums[gene, gene], 1e-14) for gene in (k, k + 1)]
            for pivot in range(k):
                sweep(sums, pivot, k + 2, tolerance=1e-9 * (samples.n if quick else shared))
            left_a, left_b = sums[k, k], sums[k + 1, k + 1]
            tested = shared >= MIN_SAMPLES + samples.n_covariates
            tested &= (left_a > floors[0]) & (left_b > floors[1]) if not quick else alive_a[rows][strip, None] & alive_b
            if quick and ((np.minimum(left_a, left_b) < least) & tested).any():
                return None
            left_a *= left_b
            if not tested.all():
                left_a[~tested] = np.nan
            np.divide(sums[k, k + 1], np.sqrt(left_a, out=left_a), out=r[rows][strip])
    return r, n


def _add_moments(sums: Moments, rows: slice, dtype: Any, quick: bool, band: Band) -> None:
    a, b = (genes.single if dtype is np.float32 else genes.values for genes in (band.a, band.b))
    a, design = a[:, rows], band.a.design
    k = 1 if design is None else design.shape[1]

    def times(values: np.ndarray, *columns: int) -> np.ndarray:
        return values if design is None else values * design[:, columns].prod(axis=1, keepdims=True)

    for i, j in combinations_with_replacement(range(k), 2):
        _add(sums, (i, j), band.a.sum_where_seen(times(band.b.seen, i, j), rows, quick))
    for i in range(k):
        _add(sums, (i, k), band.b.sum_where_seen(times(a, i), quick=quick).T)
        _add(sums, (i, k + 1), band.a.sum_where_seen(times(b, i), rows, quick))
    _add(sums, (k, k), band.b.sum_where_seen(a * a, quick=quick).T)
    _add(sums, (k, k + 1), a.T @ b)
    _add(sums, (k + 1, k + 1), band.a.sum_where_seen(b * b, rows, quick))


def sweep(matrix: Moments, pivot: int, size: int, tolerance: np.ndarray | float) -> None:
    """Regress the variables after `pivot` on it, in a symmetric matrix whose upper entries are arrays.

    Where the pivot is within `tolerance` of 0, the variable adds nothing to those before it and is passed over.
    """
    present = matrix[pivot, pivot] > tolerance
    inverse = 1 / (matrix[pivot, pivot] if present.all() else np.where(present, matrix[pivot, pivot], np.inf))
    for i in range(pivot + 1, size):
        slope = matrix[pivot, i] * inverse
        for j in range(i, size):
            matrix[i, j] -= slope * matrix[pivot, j]


def unsupported(samples: Samples) -> BandKernel[np.ndarray]:
    """Pairs of sparse genes whose correlation rests on the one or two samples in which both are raised.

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
