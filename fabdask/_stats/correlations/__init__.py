"""The correlation coefficients. Each is Pearson's correlation after some transform of each gene on its own.

To add one, write a file in this folder whose `CORRELATION` is an instance of a `Correlation`, and add the file's name
to `CorrelationName` in _options/settings.py.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from importlib import import_module
from typing import ClassVar

import numpy as np


class Correlation(ABC):
    title: ClassVar[str]
    """As in "tested for Pearson correlation"."""
    is_linear: ClassVar[bool] = False
    """Whether the transform leaves the values as they are, but for their mean and scale."""
    reason_to_guard: ClassVar[str | None] = None
    """Why the transformed values always need the guarded null. If None, their skewness and kurtosis decide."""

    @abstractmethod
    def transform(self, values: np.ndarray) -> np.ndarray:
        """Transform each column of samples x genes. NaN marks a missing value and must stay. Do not write to `values`.

        Numeric covariates are transformed in the same way. The result is centred and scaled afterwards.
        """

    def variance_factor(self, r: np.ndarray) -> np.ndarray | float:
        """The variance of Fisher's z for normal genes with this correlation, as a multiple of 1 / (n - 3)."""
        return 1.0


def correlation_named(name: str) -> Correlation:
    return import_module(f"{__name__}.{name}").CORRELATION
