"""How far skewed and heavy-tailed genes thicken the null tail of a correlation."""

from __future__ import annotations

import numpy as np

_Z = 4.42
"""Two-sided p = 1e-5."""


def tail_inflation(profile: np.ndarray) -> float:
    """About how many times too often two independent genes of these reach p < 1e-5.

    The third cumulant of sqrt(n) r is the product of the genes' skewnesses over sqrt(n), and the fourth the product of
    their excess kurtoses over n. Edgeworth's expansion turns these into a factor on the two tails.
    """
    n, count = float(profile["observed"].mean()), len(profile)
    # Normal data shows some of both by chance, which the t distribution allows for.
    by_chance = 6 * (n - 2) / ((n + 1) * (n + 3)) * (1 + 3 * np.sqrt(2 / count))
    skewness2 = max(float(np.mean(profile["skewness"] ** 2)) - by_chance, 0)
    kurtosis = max(float(profile["kurtosis"].mean()) - 3 * np.sqrt(24 / n / count), 0)
    hermite3, hermite5 = _Z**3 - 3 * _Z, _Z**5 - 10 * _Z**3 + 15 * _Z
    return 1 + _Z / n * (kurtosis**2 * hermite3 / 24 + skewness2**2 * hermite5 / 72)
