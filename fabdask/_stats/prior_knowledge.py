"""Prior knowledge about gene pairs. Each kind is kept in a compact form, and gives the scores of one tile at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fabdask._stats.methods.interface import PriorFeature

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Knowledge(Protocol):
    def part(self, rows: slice, columns: slice) -> Knowledge:
        """The part that one tile needs, which is sent with its task."""

    def prior_feature(self) -> PriorFeature:
        """A score between -1 and 1 for every cell."""


@dataclass(frozen=True)
class ListedPairs:
    """A score for each listed pair, and 0 for the rest."""

    scores: csr_array

    def part(self, rows: slice, columns: slice) -> ListedPairs:
        return ListedPairs(self.scores[rows, columns])

    def prior_feature(self) -> PriorFeature:
        return PriorFeature(self.scores.toarray())


@dataclass(frozen=True)
class GeneSets:
    """1 for genes that share a set, and 0 for the rest. Both arrays are genes x sets."""

    a: csr_array
    b: csr_array

    def part(self, rows: slice, columns: slice) -> GeneSets:
        return GeneSets(self.a[rows], self.b[columns])

    def prior_feature(self) -> PriorFeature:
        return PriorFeature(((self.a @ self.b.T).toarray() > 0).astype(np.float64))


@dataclass(frozen=True)
class Loadings:
    """The inner product of two genes' loadings. Both arrays are genes x factors, with NaN for a gene not covered."""

    a: np.ndarray
    b: np.ndarray

    def part(self, rows: slice, columns: slice) -> Loadings:
        return Loadings(self.a[rows], self.b[columns])

    def prior_feature(self) -> PriorFeature:
        return PriorFeature(self.a @ self.b.T)
