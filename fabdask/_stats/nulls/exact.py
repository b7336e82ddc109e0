"""The exact null for normal genes: the t distribution on n - 2 degrees of freedom."""

from __future__ import annotations

import numpy as np

from fabdask._stats.nulls import Null
from fabdask._stats.tail_tables import NormalScore


class Exact(Null):
    def __init__(self, sizes: np.ndarray) -> None:
        self._normal_score = NormalScore(sizes - 2)

    def score(self, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        """The normal score that has the same tail as t = |r| sqrt((n - 2) / (1 - r^2))."""
        return self._normal_score.magnitude(r, n - 2)


NULL = Exact
