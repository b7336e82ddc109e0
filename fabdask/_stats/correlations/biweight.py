"""The biweight midcorrelation (Langfelder and Horvath, 2012), which gives outlying values little or no weight.

    u = (x - median) / (9 MAD)        x becomes (x - median) (1 - u^2)^2 where |u| < 1, and 0 elsewhere

Unlike WGCNA's `bicor`, the transformed genes are then centred. A skewed gene's transform has a mean other than 0, so
without centring any two independent genes that are skewed the same way would correlate.
"""

from __future__ import annotations

import numpy as np

from fabdask._stats.correlations import Correlation


class Biweight(Correlation):
    title = "biweight"

    def transform(self, values: np.ndarray) -> np.ndarray:
        """A gene whose median absolute deviation (MAD) is 0 keeps its values, and so gets Pearson's correlation."""
        deviation = values.astype(np.float64) - _median(values)
        mad = _median(np.abs(deviation))
        u = deviation / np.where(mad > 0, 9 * mad, np.inf)
        return deviation * (1 - np.minimum(np.abs(u), 1) ** 2) ** 2


def _median(values: np.ndarray) -> np.ndarray:
    """The median of each column's observed values, or 0 if it has none."""
    gaps = np.isnan(values)
    return np.nanmedian(np.where(gaps.all(axis=0), 0, values), axis=0) if gaps.any() else np.median(values, axis=0)


CORRELATION = Biweight()
