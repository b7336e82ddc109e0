"""Weights that give more of the error budget to the pairs whose prior makes them easier to find."""

from __future__ import annotations

import numpy as np
from scipy import special

_MEAN_CHANCE = 0.01
_ROUGH_PAIRS = 8192


class Weights:
    """The weight of a pair is 0.1 + 90 u, where u is the null chance that its Bayes factor passes a level."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, s2: np.ndarray) -> None:
        self._informed = np.isfinite(variance)
        s2 = np.broadcast_to(s2, mean.shape)[self._informed]
        mu, tau2 = np.abs(mean[self._informed]) / np.sqrt(s2), variance[self._informed] / s2
        self._terms = mu / tau2, mu**2 / (2 * tau2), 2 * (1 + tau2) / tau2

    def _chance(self, level: float | np.ndarray, step: int = 1) -> np.ndarray:
        shift, gain, spread = (term[::step] for term in self._terms)
        k = np.sqrt(np.maximum(level + gain, 0) * spread)
        return special.ndtr(shift - k) + special.ndtr(-shift - k)

    def balance(self) -> tuple[float, float]:
        """The level at which u averages 0.01, and the mean weight there."""
        from scipy.optimize import brentq

        count = len(self._terms[0])
        if not count:
            return 0.0, 1.0
        level, width = 0.0, 1.0
        for step in sorted({max(count // _ROUGH_PAIRS, 1), 1}, reverse=True):
            seen: dict[float, float] = {}

            def excess(at: float, step: int = step, seen: dict[float, float] = seen) -> float:
                if at not in seen:
                    seen[at] = float(self._chance(at, step).mean()) / _MEAN_CHANCE - 1
                return 0.0 if abs(seen[at]) < 1e-7 else seen[at]

            direction = 1 if excess(level) > 0 else -1
            while excess(level + direction * width) * direction > 0:
                width *= 4
            level, width = brentq(excess, level, level + direction * width, xtol=1e-14, disp=False), width / 50
        return level, 0.1 + 90 * _MEAN_CHANCE * (1 + excess(level))

    def at(self, level: float | np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        """The weights. A pair with no prior has weight 1."""
        weights = np.ones(self._informed.shape)
        level, scale = (np.broadcast_to(part, weights.shape)[self._informed] for part in (level, scale))
        weights[self._informed] = (0.1 + 90 * self._chance(level)) / scale
        return weights
