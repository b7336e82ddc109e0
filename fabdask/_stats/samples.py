"""The standardised samples behind a tile, which arrive in bands so that their number does not matter."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

BAND_HEIGHT = 2048
"""Samples in a band. Bootstrap resamples are drawn band by band, so this is part of what a seed means."""


class Genes:
    """One band of one block of genes, with the forms that kernels need, each made once."""

    def __init__(self, values: np.ndarray, has_gaps: bool, raised: np.ndarray | None = None) -> None:
        self.gaps = np.isnan(values) if has_gaps else None
        self.values = values if self.gaps is None else np.where(self.gaps, 0, values)
        self.raised = raised

    @cached_property
    def single(self) -> np.ndarray:
        return self.values.astype(np.float32, copy=False)

    @cached_property
    def seen(self) -> np.ndarray:
        """1 where observed, 0 elsewhere."""
        return np.ones(self.values.shape, np.float32) if self.gaps is None else (~self.gaps).astype(np.float32)


@dataclass(frozen=True)
class Band:
    a: Genes
    b: Genes
    design: np.ndarray | None = None
    """These samples' rows of the covariates' basis. Only tiles with gaps need it."""


@dataclass(frozen=True)
class Samples:
    """One cohort's samples for the genes of a tile."""

    bands: Callable[[], Iterator[Band]]
    n: int
    n_covariates: int
    profile_a: np.ndarray
    profile_b: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.profile_a), len(self.profile_b)

    @property
    def has_gaps(self) -> bool:
        return has_gaps(self.profile_a, self.n) or has_gaps(self.profile_b, self.n)


def has_gaps(profile: np.ndarray, n: int) -> bool:
    """Genes that are missing altogether do not count: they are left out, and cost the others nothing."""
    return bool(((profile["observed"] < n) & (profile["observed"] > 0)).any())
