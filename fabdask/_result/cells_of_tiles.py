"""Gathers the stored arrays of any genes by any genes, from the tiles of one triangle."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from fabdask._stats.tile import Arrays
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import Result


def gather_arrays(result: Result, rows: np.ndarray, columns: np.ndarray) -> Arrays:
    """`rows` and `columns` are positions in the store. Each tile that they touch is read once."""
    shape, block = (len(rows), len(columns)), result.layout.block
    out: Arrays = {array.name: np.empty(shape, array.dtype) for array in result.arrays}
    parts: dict[TileIndex, list[tuple[np.ndarray, np.ndarray]]] = {}
    for (i, down), (j, across) in product(by_block(rows, block), by_block(columns, block)):
        parts.setdefault((min(i, j), max(i, j)), []).append((down, across))
    for index, places in parts.items():
        tile = result.tile(index)
        for down, across in places:
            pick = _picker(rows[down], columns[across], block, result.layout.shape(index)[0])
            for name, values in tile.items():
                out[name][_outer(down, across)] = pick(values) if values.ndim else values
    for name in (array.name for array in result.arrays if array.is_often_constant):
        if out[name].size and out[name].min() == out[name].max():
            out[name] = np.array(out[name].flat[0])
    return out


def by_block(places: np.ndarray, block: int) -> list[tuple[int, np.ndarray]]:
    """Each block that holds some of these genes, with the indices of those genes in `places`."""
    blocks = places // block
    return [(int(index), np.flatnonzero(blocks == index)) for index in np.unique(blocks)]


def as_slice(indices: np.ndarray) -> slice | None:
    """The slice that selects the same as these indices, and faster. None unless they are consecutive."""
    is_consecutive = indices.ndim and len(indices) and (np.diff(indices) == 1).all()
    return slice(indices[0], indices[-1] + 1) if is_consecutive else None


def _outer(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, Any]:
    """An index for these rows by these columns. It uses slices if both are consecutive."""
    down, across = as_slice(rows), as_slice(columns)
    return (down, across) if down and across else (rows[:, None], columns[None, :])


def _picker(a: np.ndarray, b: np.ndarray, block: int, height: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function that takes genes `a` by genes `b` out of their tile. Only the upper triangle is stored."""
    side, a, b = np.sign(b[0] // block - a[0] // block), a % block, b % block
    if side > 0:
        return lambda array: array[_outer(a, b)]
    if side < 0:
        return lambda array: array[_outer(b, a)].T
    upper = a[:, None] < b
    return lambda array: np.where(upper, array[_outer(a, b)], array[_outer(np.minimum(b, height - 1), a)].T)
