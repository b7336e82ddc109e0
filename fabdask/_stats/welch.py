"""Welch's test for a trait with two values, which stays valid when a gene varies more in one group than in the other.

With t the centred trait, y the gene and e the residuals of y on t, the slope sum(t y) / sum(t^2) has the variance

    (v_0 + v_1) / sum(t^2)^2,    v_g = sum over group g of t^2, times sum over group g of e^2 / (n_g - 1)

on Satterthwaite's degrees of freedom. Without covariates this is Welch's t test of the two means.

Where one group holds most of that variance, the skew of its values no longer cancels the other's, and thickens the far
tail. So under the guarded null the degrees of freedom are multiplied by 1 - 0.3 |v_0 - v_1| / (v_0 + v_1). The 0.3 is
empirical: it restores the tail for 10 carriers among shuffled leukaemia genes.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from fabdask._stats.sample_bands import Samples

_SKEW_ALLOWANCE = 0.3
_POWERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2))
"""The powers of the trait and of the gene in each sum."""


def welch_scores(samples: Samples, effective_share: float, guarded: bool) -> np.ndarray:
    """The size of Welch's normal score for a tile whose rows are traits; infinite unless they have two values.

    A group of one sample has no variance to estimate, and gives the score 0.
    """
    scores, rows = np.full(samples.shape, np.inf, np.float32), np.flatnonzero(samples.profile_a["two_valued"])
    if not len(rows):
        return scores
    count, t, y, tt, ty, yy = _sums_by_group(samples, rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        n = count.sum(axis=0)
        mean_t, mean_y = t.sum(axis=0) / n, y.sum(axis=0) / n
        tt, yy = tt - mean_t * (2 * t - count * mean_t), yy - mean_y * (2 * y - count * mean_y)
        ty = ty - mean_t * y - mean_y * t + count * mean_t * mean_y
        slope = ty.sum(axis=0) / tt.sum(axis=0)
        freedom = count * (1 - samples.n_covariates / n) * effective_share - 1
        v = tt * np.maximum(yy - 2 * slope * ty + slope**2 * tt, 1e-24 * n) / freedom
        statistic = np.abs(ty.sum(axis=0)) / np.sqrt(v.sum(axis=0))
        degrees = v.sum(axis=0) ** 2 / (v**2 / freedom).sum(axis=0)
        if guarded:
            degrees *= 1 - _SKEW_ALLOWANCE * np.abs(v[0] - v[1]) / v.sum(axis=0)
        tail = special.stdtr(degrees, -statistic)
    scores[rows] = np.where((freedom > 0).all(axis=0), -special.ndtri(tail), 0)
    return scores


def _sums_by_group(samples: Samples, rows: np.ndarray) -> np.ndarray:
    """Powers x groups x traits x genes: the sums of t^i y^j over the samples in which both are observed."""
    sums = np.zeros((len(_POWERS), 2, len(rows), samples.shape[1]))
    for band in samples.bands():
        assert band.a.raised is not None
        in_second, seen = band.a.raised[:, rows], ~band.a.gaps[:, rows]
        traits, of_genes = band.a.values[:, rows], (band.b.seen, band.b.values, band.b.values**2)
        for group, members in enumerate((seen & ~in_second, in_second)):
            for place, (i, j) in enumerate(_POWERS):
                sums[place, group] += (members * traits**i).T @ of_genes[j]
    return sums
