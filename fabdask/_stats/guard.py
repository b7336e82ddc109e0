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

from fabdask._stats.support import log_choose

SHAPE = np.dtype([("skewness", "f8"), ("kurtosis", "f8"), ("ceiling", "f8")])
_MOST_C = 0.15
_CLOSE = 2e-5
"""After a step of Newton's method this small, the next would be below 1e-9."""


def shapes(profile: np.ndarray, n_covariates: int) -> np.ndarray:
    """Each gene's G1 and G2, corrected for bias, and its ceiling.

    Covariates mix the samples' errors, so residuals look more normal than the errors that decide the tail of r. Both
    moments of r come right if each gene's are scaled by sqrt(n / (n - covariates)).
    """
    n = np.maximum(profile["observed"], 4).astype(np.float64)
    mixing = np.sqrt(n / np.maximum(n - n_covariates, 4))
    shape = np.empty(len(profile), SHAPE)
    shape["skewness"] = mixing * profile["skewness"] * np.sqrt(n * (n - 1)) / (n - 2)
    shape["kurtosis"] = mixing * ((n + 1) * profile["kurtosis"] + 6) * (n - 1) / ((n - 2) * (n - 3))
    k = profile["support"]
    shape["ceiling"] = np.where(k > 0, -special.ndtri_exp(-log_choose(n, k)), np.inf)
    return shape


def guarded(score: np.ndarray, r: np.ndarray, n: np.ndarray | int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Z, for the scores Zt of correlations r on n samples (less the covariates), between genes of shapes a and b."""
    n = np.asarray(n, dtype=np.float64)
    s = np.maximum(np.sign(r) * (a["skewness"] * ((n - 2) / (n * np.sqrt(n - 1)))) * b["skewness"], 0)
    k = (a["kurtosis"] * ((n - 2) * (n - 3) / (n * (n + 1) * (n - 1)))) * b["kurtosis"]
    square, cube = s / 6, np.clip((k - s * s) / 24, 0, _MOST_C)
    line, target = 1 - 3 * cube, score + square
    # The cubic rises and is convex, so Newton's method closes in from any point, and from above after one step.
    z = score.copy()
    for _ in range(200):
        inner = cube * z + square
        middle = inner * z + line
        step = (middle * z - target) / ((cube * z + inner) * z + middle)
        z -= step
        if not np.fmax.reduce(np.abs(step), None, initial=0) > _CLOSE:
            break
    if np.isfinite(a["ceiling"]).any() and np.isfinite(b["ceiling"]).any():
        np.minimum(z, np.maximum(a["ceiling"], b["ceiling"]), out=z)
    return np.minimum(z, score, out=z)
