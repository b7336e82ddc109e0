"""Matrices that are kept in a nameless temporary file, in tiles that can be read by bands of samples."""

from __future__ import annotations

import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._errors import DiskFullError

TILE_VALUES = 2**22


@dataclass(frozen=True)
class _Stored:
    offset: int
    dtype: np.dtype


class _Scratch:
    """Arrays one after another. Reads do not map the file, so they leave nothing in the process's memory."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._size = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, array: np.ndarray) -> _Stored:
        stored = _Stored(self._size, array.dtype)
        rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        self._size += len(rest)
        try:
            with self._lock:
                self._file.seek(stored.offset)
                while len(rest):
                    rest = rest[self._file.write(rest.data) :]
        except OSError as error:
            raise DiskFullError(
                f"Cannot keep a working copy of the input in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space there, or set TMPDIR to a folder with more."
            ) from None
        return stored

    def read(self, stored: _Stored, start: int, stop: int) -> np.ndarray:
        values = np.empty(stop - start, stored.dtype)
        rest = values.view(np.uint8)
        with self._lock:
            self._file.seek(stored.offset + start * values.itemsize)
            while len(rest):
                if not (count := self._file.readinto(rest.data)):
                    raise OSError(f"The working copy of the input in {tempfile.gettempdir()} was cut short.")
                rest = rest[count:]
        return values


@dataclass(frozen=True)
class _Tile:
    samples: range
    genes: slice
    data: _Stored
    sparse: tuple[_Stored, _Stored] | None = None
    """The `indptr` and `indices` of a CSR tile."""


class SpooledMatrix:
    """Samples x genes. Tiles are added in any order. Sparse ones may overlap, and add up; the rest is 0."""

    def __init__(self, shape: tuple[int, int] = (0, 0)) -> None:
        self._scratch = _Scratch()
        self._tiles: list[_Tile] = []
        self._shape = shape
        self._dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    def add(self, sample: int, gene: int, values: Any) -> None:
        """Keep a tile of floats, dense or CSR, whose corner is at this sample and this gene."""
        samples, genes = range(sample, sample + values.shape[0]), slice(gene, gene + values.shape[1])
        append = self._scratch.append
        if isinstance(values, np.ndarray):
            self._tiles.append(_Tile(samples, genes, append(values)))
        else:
            self._tiles.append(
                _Tile(samples, genes, append(values.data), (append(values.indptr), append(values.indices)))
            )
        self._shape = max(self._shape[0], samples.stop), max(self._shape[1], genes.stop)
        self._dtype = np.promote_types(self._dtype, values.dtype)

    def read(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self._shape[0])
        band = np.zeros((max(stop - start, 0), self._shape[1]), self._dtype)
        for tile in self._tiles:
            low, high = max(start, tile.samples.start), min(stop, tile.samples.stop)
            if low < high:
                self._fill(band[low - start : high - start, tile.genes], tile, low - tile.samples.start)
        return band

    def _fill(self, part: np.ndarray, tile: _Tile, first: int) -> None:
        read, (height, width) = self._scratch.read, part.shape
        if tile.sparse is None:
            part[:] = read(tile.data, first * width, (first + height) * width).reshape(height, width)
            return
        indptr = read(tile.sparse[0], first, first + height + 1)
        span = int(indptr[0]), int(indptr[-1])
        part[np.repeat(np.arange(height), np.diff(indptr)), read(tile.sparse[1], *span)] += read(tile.data, *span)
