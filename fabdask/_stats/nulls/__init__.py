"""The null distributions. Each turns the size of a correlation into the size of a standard normal score, |Z|.

To add one, write a file in this folder whose `NULL` is a subclass of `Null`, and add the file's name to `NullName` in
_options/settings.py.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from importlib import import_module
from typing import ClassVar

import numpy as np


class Null(ABC):
    allows_for_skew: ClassVar[bool] = False
    """Whether it holds for genes that are not normal. If so, a result keeps the shape of each gene."""

    @abstractmethod
    def __init__(self, sizes: np.ndarray) -> None:
        """Prepare for these distinct sample sizes."""

    @abstractmethod
    def score(self, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        """|Z| for correlations r of normal genes on n independent samples."""

    def allow_for_shapes(
        self, score: np.ndarray, r: np.ndarray, n: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> np.ndarray:
        """Lower those scores as far as the shapes `a` and `b` of each pair's genes require."""
        return score

    @staticmethod
    def validity_warnings(n: int, n_pairs: int) -> Iterator[str]:
        """Why p-values may be too small in a run of this size, whatever the genes look like."""
        return iter(())


def null_named(name: str) -> type[Null]:
    return import_module(f"{__name__}.{name}").NULL
