"""Pearson's correlation, which takes the values as they are."""

from __future__ import annotations

import numpy as np

from fabdask._stats.correlations import Correlation


class Pearson(Correlation):
    title = "Pearson"
    is_linear = True

    def transform(self, values: np.ndarray) -> np.ndarray:
        return values


CORRELATION = Pearson()
