"""Adds up the p-value histograms of finished tiles, from which the q-values follow.

A worker sums the tiles of its batch into a `Subtotal`, and the process that started the run sums those into `Totals`.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabdask._stats.fdr import Accumulator, Histogram, Packed, WeightedCounts
from fabdask._stats.tile import PValueCounts
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store.run_records import Summary, Weighting


@dataclass(frozen=True)
class Subtotal:
    """The summed histograms of some tiles."""

    histograms: dict[str, Packed]
    weights: Mapping[TileIndex, tuple[float, ...]]
    """For each tile, the level and scale of its weights, its null weight and its greatest weight.

    They are kept by tile because the rounding of their sums would depend on how the tiles were batched.
    """

    @classmethod
    def of(cls, tiles: Mapping[TileIndex, PValueCounts]) -> Subtotal:
        parts, weights = defaultdict(list), {}
        for index, tile in tiles.items():
            for test, histogram in tile.histograms.items():
                parts[test].append(histogram)
            if counts := tile.weighted:
                assert counts.large is not None
                parts["weighted"].append(counts.histogram)
                parts["large"].append(counts.large)
                weights[index] = *tile.balance, counts.null_weight, counts.max_weight
        return cls({name: Packed.of(Histogram.sum(each)) for name, each in parts.items()}, weights)


class Totals:
    """The summed histograms of a run. They depend neither on the order of the tiles nor on their batches."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._sums: dict[str, Accumulator] = defaultdict(Accumulator)
        self._weights: dict[TileIndex, tuple[float, ...]] = {}

    def add(self, subtotal: Subtotal) -> None:
        for name, histogram in subtotal.histograms.items():
            self._sums[name].add_packed(histogram)
        self._weights.update(subtotal.weights)

    def weighting(self) -> Weighting | None:
        if not self._weights:
            return None
        balance = np.ones((*self._layout.grid, 2))
        for index, figures in self._weights.items():
            balance[index] = figures[:2]
        _, _, null_weights, max_weights = zip(*self._weights.values(), strict=True)
        small, large = self._sums["weighted"].histogram(), self._sums["large"].histogram()
        return Weighting(WeightedCounts(small, math.fsum(null_weights), max(max_weights), large), balance)

    def summary(self, sample: np.ndarray) -> Summary:
        tests = [name for name in self._sums if name not in ("weighted", "large")]
        return Summary({test: self._sums[test].histogram() for test in tests}, self.weighting(), sample)
