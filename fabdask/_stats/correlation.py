"""A tile of correlations, as matrix products."""

from __future__ import annotations

from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats.samples import Band, Reading, Samples, alone

_MOMENT_VALUES = 2**24
_PERFECT = 1 - 1e-14
_MIN_SUPPORT = 3

Moments = dict[tuple[int, int], np.ndarray]


def correlate(samples: Samples) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's r, NaN if untestable, and its n: a scalar where all pairs have the same.

    With covariates, r is the partial correlation on the pair's own shared samples.
    """
    return alone(correlating(samples))


def correlating(samples: Samples) -> Reading[tuple[np.ndarray, np.ndarray]]:
    """The same, for tiles that share their reads."""
    if samples.has_gaps:
        r, n = yield from _pairwise(samples)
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


def _complete(samples: Samples) -> Reading[np.ndarray]:
    sums: Moments = {}
    # NumPy takes the symmetric product, at half the cost, when both factors are the same array.
    yield samples, lambda band: _add(sums, (0, 0), band.a.values.T @ band.b.values)
    r = sums[0, 0]
    r *= 1 / samples.n
    return r


def _add(sums: Moments, key: tuple[int, int], part: np.ndarray) -> None:
    sums[key] = np.add(sums[key], part, out=part) if key in sums else part


def _pairwise(samples: Samples) -> Reading[tuple[np.ndarray, np.ndarray]]:
    """Sum the products of (1, covariates, a, b) over each pair's shared samples, then sweep out all but a and b."""
    k = samples.n_covariates + 1
    r, n = np.empty(samples.shape), np.empty(samples.shape, dtype=np.int32)
    height = max(1, _MOMENT_VALUES // (samples.shape[1] * (k + 2) * (k + 3) // 2))
    for start in range(0, len(r), height):
        rows = slice(start, start + height)
        sums: Moments = {}
        yield samples, partial(_add_moments, sums, rows)
        n[rows] = np.rint(sums[0, 0])
        floor_a, floor_b = (1e-10 * np.maximum(sums[gene, gene], 1e-14) for gene in (k, k + 1))
        for pivot in range(k):
            sweep(sums, pivot, k + 2, tolerance=1e-9 * n[rows])
        left_a, left_b = sums[k, k], sums[k + 1, k + 1]
        testable = (n[rows] - samples.n_covariates >= MIN_SAMPLES) & (left_a > floor_a) & (left_b > floor_b)
        r[rows] = sums[k, k + 1] / np.sqrt(np.where(testable, left_a * left_b, np.nan))
    return r, n


def _add_moments(sums: Moments, rows: slice, band: Band) -> None:
    a, b = band.a.values[:, rows], band.b.values
    seen_a, seen_b = band.a.seen[:, rows].astype(a.dtype), band.b.seen.astype(a.dtype)
    design = np.ones((len(a), 1)) if band.a.design is None else band.a.design
    k = design.shape[1]

    def add(key: tuple[int, int], left: np.ndarray, right: np.ndarray) -> None:
        _add(sums, key, left.T @ right)

    for i, j in combinations_with_replacement(range(k), 2):
        add((i, j), seen_a * (design[:, i] * design[:, j])[:, None], seen_b)
    for i in range(k):
        add((i, k), a * design[:, i, None], seen_b)
        add((i, k + 1), seen_a * design[:, i, None], b)
    add((k, k), a * a, seen_b)
    add((k, k + 1), a, b)
    add((k + 1, k + 1), seen_a, b * b)


def sweep(matrix: Moments, pivot: int, size: int, tolerance: np.ndarray) -> None:
    """Regress the variables after `pivot` on it, in a symmetric matrix whose upper entries are arrays.

    Where the pivot is within `tolerance` of 0, the variable adds nothing to those before it and is passed over.
    """
    inverse = 1 / np.where(matrix[pivot, pivot] > tolerance, matrix[pivot, pivot], np.inf)
    for i in range(pivot + 1, size):
        slope = matrix[pivot, i] * inverse
        for j in range(i, size):
            matrix[i, j] -= slope * matrix[pivot, j]


def unsupported(samples: Samples) -> Reading[np.ndarray]:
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
