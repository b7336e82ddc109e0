"""The guarded null: the t distribution, widened for each pair as far as the shapes of its two genes require.

Over permutations, the skewness and kurtosis of r follow from each gene's own (Pitman, 1937). With G1 and G2 a gene's
skewness and excess kurtosis, and Zt the normal score of |r| under the t distribution,

    s = max(sign(r) G1a G1b (n-2) / (n sqrt(n-1)), 0)        A = s / 6
    k = G2a G2b (n-2)(n-3) / (n (n+1)(n-1))                  C = clip((k - s^2) / 24, 0, 0.15)
    Zt = Z + A (Z^2 - 1) + C (Z^3 - 3 Z)

This Cornish-Fisher expansion is solved for Z, and used only where it makes the p-value larger.

No expansion describes two genes that each rest on a few samples: if those are the same k of the n, r can be 1 by a
chance of 1 in (n choose k). So Z is kept below the normal score of that chance, the larger of the two genes' ceilings.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from fabdask._stats.nulls.exact import Exact
from fabdask._stats.standardise import log_choose

SHAPE = np.dtype([("skewness", "f8"), ("kurtosis", "f8"), ("ceiling", "f8")])
_MOST_C = 0.15
_ROUGH_STEPS = 3
_CLOSE = 2e-5
"""After a step of Newton's method this small, the next would be below 1e-9."""


class Guarded(Exact):
    allows_for_skew = True

    def allow_for_shapes(
        self, score: np.ndarray, r: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        return guarded(score, r, n, a, b)


NULL = Guarded


def gene_shapes(profile: np.ndarray, n_covariates: int, independent_share: float = 1.0) -> np.ndarray:
    """Each gene's G1 and G2, corrected for bias, and its ceiling.

    Covariates mix the samples' errors, so residuals look more normal than the errors that decide the tail of r. Both
    moments of r come right if each gene's are scaled by sqrt(n / (n - covariates)). Replicates count as one sample.
    """
    n = np.maximum(profile["observed"] * independent_share, 4)
    mixing = np.sqrt(n / np.maximum(n - n_covariates, 4))
    shape = np.empty(len(profile), SHAPE)
    shape["skewness"] = mixing * profile["skewness"] * np.sqrt(n * (n - 1)) / (n - 2)
    shape["kurtosis"] = mixing * ((n + 1) * profile["kurtosis"] + 6) * (n - 1) / ((n - 2) * (n - 3))
    k = np.ceil(profile["support"] * independent_share)
    shape["ceiling"] = np.where(k > 0, -special.ndtri_exp(-log_choose(n, k)), np.inf)
    return shape


def guarded(score: np.ndarray, r: np.ndarray, n: np.ndarray | int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Z, for the scores Zt of correlations r on n samples (less the covariates), between genes of shapes a and b."""
    n = np.asarray(n, dtype=np.float64)
    square = np.sign(r)
    square *= (a["skewness"] * ((n - 2) / (6 * n * np.sqrt(n - 1)))) * np.ascontiguousarray(b["skewness"])
    np.maximum(square, 0, out=square)
    cube = square * square
    cube *= -1.5
    cube += (a["kurtosis"] * ((n - 2) * (n - 3) / (24 * n * (n * n - 1)))) * np.ascontiguousarray(b["kurtosis"])
    np.clip(cube, 0, _MOST_C, out=cube)
    cubic = [term.ravel() for term in (cube, square, 1 - 3 * cube, score + square)]
    # The cubic rises and is convex, so Newton's method closes in from any point, and from above after one step.
    # The first steps need only single precision. After them, few pairs need more than one.
    rough = [term.astype(np.float32) for term in cubic]
    z: np.ndarray = score.astype(np.float32).ravel()
    for _ in range(_ROUGH_STEPS):
        z -= _step(z, *rough)
    z = z.astype(np.float64)
    z -= (step := _step(z, *cubic))
    places = np.flatnonzero(np.abs(step, out=step) > _CLOSE)
    while len(places):
        z[places] -= (step := _step(z[places], *(term[places] for term in cubic)))
        places = places[np.abs(step) > _CLOSE]
    z = z.reshape(score.shape)
    if np.isfinite(a["ceiling"]).any() and np.isfinite(b["ceiling"]).any():
        np.minimum(z, np.maximum(a["ceiling"], b["ceiling"]), out=z)
    return np.minimum(z, score, out=z)


def _step(z: np.ndarray, cube: np.ndarray, square: np.ndarray, line: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Newton's, for cube z^3 + square z^2 + line z = target."""
    slope = cube * z
    value = slope + square
    slope += value
    slope *= z
    value *= z
    value += line
    slope += value
    value *= z
    value -= target
    value /= slope
    return value
