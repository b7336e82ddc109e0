"""Which tiles go into one task.

Large batches cost the scheduler little, and let their tiles share reads. Small ones leave no worker idle at the end.
So batches are squares of tiles, which are halved as the work that is left for each thread shrinks.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fabdask._stats.layout import TileIndex

SIDE = 4
"""Tiles on a side of the largest batch."""
_BATCH_SECONDS = 4
_AHEAD_SECONDS = 120
"""The work for each thread that a scheduler is shown. Adaptive clusters aim to finish what they see in 5 to 60 s."""
_SLACK = 1.1


@dataclass(frozen=True)
class Pace:
    """What a tile costs, roughly."""

    seconds: float
    """On one thread."""
    most: int = SIDE**2
    """Tiles in a batch, as memory allows."""
    shares_reads: bool = False
    """Whether a batch goes through the samples together, which is worth a long task."""
    width: int = 1
    """How many of a tile's tasks can run at once."""

    def largest(self, on_cluster: bool) -> int:
        """How many tiles a batch may have."""
        if self.width > 1:
            return 1
        if self.shares_reads:
            return self.most
        return max(min(int(_BATCH_SECONDS / self.seconds), self.most), 1) if on_cluster else 1

    @property
    def ahead(self) -> float:
        """Batches for each thread, beyond those that keep it busy."""
        return _AHEAD_SECONDS / (self.seconds * self.largest(on_cluster=True)) if self.width == 1 else 0


def batches(
    tiles: list[TileIndex], largest: int, threads: Callable[[], int], shares_reads: bool = False
) -> Iterator[list[TileIndex]]:
    """Every tile once, in rounds of a batch for each thread. The threads are counted anew for each round."""
    squares = defaultdict(list)
    for i, j in tiles:
        squares[i // SIDE, j // SIDE].append((i, j))
    stack, left = sorted(squares.values(), key=len, reverse=True)[::-1], len(tiles)
    while stack:
        count = threads() if largest > 1 else left
        # Single tiles at the end of a long run would gain little time, and read as much as all before them.
        least = SIDE if shares_reads and len(tiles) >= SIDE**2 * count else 1
        size = min(max(left / (_SLACK * count), least), largest)
        if left == len(tiles) and not shares_reads:  # No thread should wait long for its first batch to be made.
            size = min(size, SIDE)
        for _ in range(count):
            if not stack:
                return
            batch = stack.pop()
            while len(batch) > size:
                batch, rest = _halves(batch)
                stack.append(rest)
            left -= len(batch)
            yield batch


def _halves(batch: list[TileIndex]) -> tuple[list[TileIndex], list[TileIndex]]:
    """Cut across the longer side."""
    sides = [sorted({index[axis] for index in batch}) for axis in (0, 1)]
    axis = int(len(sides[1]) > len(sides[0]))
    middle = sides[axis][len(sides[axis]) // 2]
    return [index for index in batch if index[axis] < middle], [index for index in batch if index[axis] >= middle]
