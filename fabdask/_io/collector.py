"""Gather the rows of a file: in memory while they are few, and then in a temporary file."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fabdask._io import spool
from fabdask._io.orientation import check_shape
from fabdask._store.source import DenseMatrix, Matrix

MEMORY_VALUES = 2**25


class Collector:
    """`genes` says where the genes are. If it is a function, it is called as late as can be, to see most labels."""

    def __init__(self, name: str, width: int, genes: str | Callable[[], str]) -> None:
        self._name, self._width, self._genes = name, width, genes
        # The system gives pages only as they are written to.
        self._buffer = np.empty((max(MEMORY_VALUES // width, 1), width))
        self._held = self._spooled = 0
        self._spool: spool.SpooledMatrix | None = None
        self._check_limits()

    @cached_property
    def genes(self) -> str:
        return self._genes if isinstance(self._genes, str) else self._genes()

    def add(self, rows: np.ndarray) -> None:
        while len(rows):
            if self._held == len(self._buffer):
                self._spill()
            count = min(len(rows), len(self._buffer) - self._held)
            self._buffer[self._held : self._held + count] = rows[:count]
            self._held += count
            rows = rows[count:]
        self._check_limits()

    def finish(self) -> Matrix:
        if self._spool is not None:
            return self._spill()
        self._buffer.resize((self._held, self._width), refcheck=False)
        return DenseMatrix(self._buffer.T if self.genes == "rows" else self._buffer)

    def _check_limits(self) -> None:
        if isinstance(self._genes, str) or self._spool is not None:
            check_shape((self._held + self._spooled, self._width), self.genes, self._name)

    def _spill(self) -> spool.SpooledMatrix:
        self._spool = self._spool or spool.SpooledMatrix()
        height = max(spool.TILE_VALUES // self._width, 1)
        for start in range(0, self._held, height):
            tile = self._buffer[start : min(start + height, self._held)]
            if self.genes == "rows":
                self._spool.add(0, self._spooled + start, tile.T)
            else:
                self._spool.add(self._spooled + start, 0, tile)
        self._spooled += self._held
        self._held = 0
        if len(self._buffer) > height:
            self._buffer = np.empty((height, self._width))
        return self._spool
