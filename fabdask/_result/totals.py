"""Adds up what finished tiles report."""

from __future__ import annotations

import math

import numpy as np

from fabdask._stats.fdr import Accumulator, WeightedCounts
from fabdask._stats.layout import Layout, TileIndex
from fabdask._stats.tile import Tally
from fabdask._storage.summary import Summary, Weighting


class Totals:
    """The sums do not depend on the order in which tiles arrive."""

    def __init__(self, layout: Layout) -> None:
        self._umpu, self._fab, self._weighted, self._large = (Accumulator() for _ in range(4))
        self._balance = np.ones((*layout.grid, 2))
        self._null_weights: list[float] = []
        self._max_weight = 0.0

    def add(self, index: TileIndex, tally: Tally) -> None:
        self._umpu.add(tally.umpu)
        self._fab.add(tally.fab)
        if tally.weighted:
            self._weighted.add(tally.weighted.histogram)
            assert tally.weighted.large is not None
            self._large.add(tally.weighted.large)
            self._null_weights.append(tally.weighted.null_weight)
            self._max_weight = max(self._max_weight, tally.weighted.max_weight)
            self._balance[index] = tally.balance

    def weighting(self) -> Weighting | None:
        counts = WeightedCounts(
            self._weighted.histogram(), math.fsum(self._null_weights), self._max_weight, self._large.histogram()
        )
        return Weighting(counts, self._balance) if self._null_weights else None

    def summary(self, sample: np.ndarray) -> Summary:
        return Summary(self._umpu.histogram(), self._fab.histogram(), self.weighting(), sample)
