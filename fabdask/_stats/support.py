"""Finds the genes whose variance rests on a few samples: rare counts after any transform, and lone outliers."""

from __future__ import annotations

import numpy as np
from scipy import special

MOST_SUPPORT = 16
_FEW = 3
_REST_OF_FEW, _REST = 0.1, 0.01
"""The share of the variance that the other samples may hold."""
_CHANCE = 1e-4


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
