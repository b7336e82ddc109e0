"""Small cohorts with modules that are known."""

import numpy as np
from cohorts import frame

SIZES = (50, 35, 25)
LOOSE = 40
TRUTH = np.repeat([0, 1, 2, -1], [*SIZES, LOOSE])


def planted(n=80, seed=0, prefix="s", opposed=False):
    """A cohort, and the factor behind each module. With `opposed`, the first 22 genes go against their module."""
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(n, len(SIZES)))
    loadings = np.concatenate([*(np.linspace(0.95, 0.65, size) for size in SIZES), np.zeros(LOOSE)])
    loadings[: 22 * opposed] *= -1
    noise = rng.normal(size=(n, len(TRUTH)))
    return frame(factors[:, TRUTH] * loadings + noise * np.sqrt(1 - loadings**2), prefix), factors
