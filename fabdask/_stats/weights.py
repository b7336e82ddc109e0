"""Weights that give more of the error budget to the pairs whose prior makes them easier to find."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fabdask._stats.pvalues import strips
from fabdask._stats.tails import normal_tail

_MEAN_CHANCE = 0.01
_SAMPLED_PAIRS = 8192
_CLOSE = 1e-5
"""How near the mean chance must come to its aim. The weights average 1 exactly, however near that is."""
_MOST_PASSES = 12


def _chance(mean: np.ndarray, variance: np.ndarray, s2: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """With mu = |mean| / s and tau2 = variance / s2, the Bayes factor passes `level` if |Z + mu / tau2| > k."""
    precision = s2 / np.asarray(variance, dtype=np.float64)
    k = np.abs(mean, dtype=np.float64)
    k *= 1 / np.sqrt(s2)
    shift = k * precision
    k *= shift
    k += 2 * level
    np.maximum(k, 0, out=k)
    k *= 1 + precision
    np.sqrt(k, out=k)
    chance = normal_tail(k - shift)
    k += shift
    chance += normal_tail(k)
    return chance


class Weights:
    """The weight of a pair is 0.1 + 90 u, where u is the null chance that its Bayes factor passes a level."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, s2: np.ndarray) -> None:
        """`variance` and `s2` may be scalars."""
        self._prior = mean, variance, np.asarray(s2)
        self._informed = np.broadcast_to(np.isfinite(variance), mean.shape)
        self._all_informed = bool(np.isfinite(variance).all())

    def at(self, level: float | np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        """The weights. A pair with no prior has weight 1."""
        return self._weights(self._chances(level), scale)

    def balanced(self) -> tuple[float, float, np.ndarray]:
        """The level at which u averages 0.01, the mean weight there, and the weights divided by that."""
        if not (count := int(np.count_nonzero(self._informed))):
            return 0.0, 1.0, np.ones(self._informed.shape)
        sampled, aim = self._sample(count), _MEAN_CHANCE
        for _ in range(_MOST_PASSES):
            level = _solve(sampled, aim)
            chances = self._chances(level)
            found = float(chances.sum()) / count
            if abs(found / _MEAN_CHANCE - 1) < _CLOSE:
                break
            aim = min(max(aim * _MEAN_CHANCE / max(found, 1e-9), 1e-6), 0.5)  # The sample errs much the same nearby.
        return level, (scale := 0.1 + 90 * found), self._weights(chances, scale)

    def _chances(self, level: float | np.ndarray) -> np.ndarray:
        """0 where there is no prior."""
        chances = np.empty(self._informed.shape)
        for strip in strips(chances.shape):
            parts = (part[strip] if np.ndim(part) else part for part in map(np.asarray, (*self._prior, level)))
            chances[strip] = _chance(*parts)
        if not self._all_informed:
            chances *= self._informed
        return chances

    def _weights(self, chances: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        chances *= 90
        chances += 0.1
        chances /= scale
        if not self._all_informed:
            np.copyto(chances, 1, where=~self._informed)
        return chances

    def _sample(self, count: int) -> Callable[[float], float]:
        """The mean chance at a level, from a few of the pairs."""
        kept = (part if self._all_informed or not part.ndim else part[self._informed] for part in self._prior)
        mean, variance, s2 = (np.ravel(part) for part in kept)
        if count > 2 * _SAMPLED_PAIRS and np.ptp(variance) == 0 and np.ptp(s2) == 0:
            # The chance depends on |mean| alone, so its order statistics do as well as all pairs.
            edges = np.append(0, np.unique(np.rint(np.geomspace(1, count, _SAMPLED_PAIRS)).astype(int)))
            picked = np.sort(np.abs(mean))[count - 1 - (edges[:-1] + edges[1:]) // 2]
            prior, shares = (picked, variance[:1], s2[:1]), np.diff(edges) / count
        else:
            step = max(count // _SAMPLED_PAIRS, 1) | 1
            prior = mean[::step], variance[::step], s2[::step]
            shares = np.full(len(prior[0]), 1 / len(prior[0]))
        return lambda level: float((_chance(*prior, level) * shares).sum())


def _solve(chance: Callable[[float], float], aim: float) -> float:
    """The level at which a chance, which falls from 1 to 0, is `aim`."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        off = chance(level) / aim - 1
        return 0.0 if abs(off) < 1e-8 else off

    direction, width = 1 if excess(0) > 0 else -1, 1.0
    while excess(direction * width) * direction > 0:
        width *= 4
    return brentq(excess, 0, direction * width, xtol=1e-14, disp=False)
