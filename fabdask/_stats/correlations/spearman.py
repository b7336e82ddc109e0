"""Spearman's correlation. Each gene is ranked once, among all its observed values."""

from __future__ import annotations

import numpy as np

from fabdask._stats.correlations import Correlation
from fabdask._stats.standardise import ranks


class Spearman(Correlation):
    title = "Spearman"
    reason_to_guard = "ranks are not normal"

    def transform(self, values: np.ndarray) -> np.ndarray:
        return ranks(values)

    def variance_factor(self, r: np.ndarray) -> np.ndarray:
        """The approximation of Bonett and Wright (2000)."""
        return 1 + r**2 / 2


CORRELATION = Spearman()
