"""The strong pairs of a tile. Discoveries are among them, so a search for those need not read the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fabdask._stats.pvalues import least_r, places_beyond
from fabdask._stats.tile import Tile

FEWEST_CELLS = 2**16
"""A smaller tile is as quickly read whole."""
_MOST_SHARE = 1 / 8


@dataclass(frozen=True)
class Shortlist:
    """Every pair of a tile whose |r| is at least `floor`."""

    floor: float
    places: np.ndarray
    """Flat, and rising."""
    pairs: Tile

    @classmethod
    def above(cls, floor: float, tile: Tile) -> Shortlist:
        places = places_beyond(tile.r, floor)
        return cls._at(floor, places, tile)

    @classmethod
    def to_keep(cls, tile: Tile, n: int) -> Shortlist | None:
        """At most an eighth of the tile: enough for FDR 0.05 on n samples, unless discoveries are about that many."""
        if tile.r.size < FEWEST_CELLS:
            return None
        floor, most = least_r(0.05 * _MOST_SHARE, n), int(_MOST_SHARE * tile.r.size)
        places = places_beyond(tile.r, floor)
        if len(places) > most:
            size = np.abs(tile.r.take(places))
            floor = float(np.nextafter(np.partition(size, -most - 1)[-most - 1], 2))
            places = places[size >= floor]
        return cls._at(floor, places, tile)

    @classmethod
    def _at(cls, floor: float, places: np.ndarray, tile: Tile) -> Shortlist:
        arrays = {name: array.take(places) if array.ndim else array for name, array in tile.arrays().items()}
        return cls(floor, places.astype(np.int32), Tile(**arrays))

    def raised(self, floor: float) -> Shortlist:
        kept = np.flatnonzero(np.abs(self.pairs.r) >= floor)
        return replace(self, floor=floor, places=self.places[kept], pairs=self.pairs[kept])
