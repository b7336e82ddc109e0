"""How the matrix of gene pairs is cut into tiles."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

TileIndex = tuple[int, int]
"""A tile's row and column in the grid of tiles."""

_COLUMNS_TOGETHER = 4


@dataclass(frozen=True)
class Layout:
    """The grid of tiles. Cell (a, b) of the matrix is a pair if a < b.

    Only the first `n_rows` genes have rows. Those are all the genes, or else the genes of interest.
    """

    n_rows: int
    n_genes: int
    tile_size: int
    cross: bool = False
    """Whether the rows are the features of a second table, which are paired with the genes but not with each other."""

    @classmethod
    def of(cls, attributes: Mapping[str, Any]) -> Layout:
        """The layout of a result with these attributes."""
        n_rows, cross = attributes["n_rows"], bool(attributes["against"])
        return cls(n_rows, attributes["n_genes"] + n_rows * cross, attributes["tile_size"], cross)

    @property
    def first_column(self) -> int:
        return self.n_rows if self.cross else 0

    @property
    def n_columns(self) -> int:
        return self.n_genes - self.first_column

    @property
    def block(self) -> int:
        """The number of genes in a block. There are as few blocks as `tile_size` allows, and they are near-equal in
        size.
        """
        return -(-self.n_genes // -(-self.n_genes // self.tile_size))

    @property
    def grid(self) -> tuple[int, int]:
        """The numbers of rows and of columns of tiles."""
        return -(-self.n_rows // self.block), -(-self.n_genes // self.block)

    @property
    def n_pairs(self) -> int:
        if self.cross:
            return self.n_rows * self.n_columns
        return self.n_rows * self.n_genes - self.n_rows * (self.n_rows + 1) // 2

    def rows(self, i: int) -> slice:
        return slice(i * self.block, min((i + 1) * self.block, self.n_rows))

    def columns(self, j: int) -> slice:
        return slice(j * self.block, min((j + 1) * self.block, self.n_genes))

    def cells(self, index: TileIndex) -> tuple[slice, slice]:
        return self.rows(index[0]), self.columns(index[1])

    def shape(self, index: TileIndex) -> tuple[int, int]:
        rows, columns = self.cells(index)
        return rows.stop - rows.start, columns.stop - columns.start

    def pairs_in(self, index: TileIndex) -> int:
        height, width = self.shape(index)
        if self.cross:
            return height * (width - self._features_in(index))
        return height * width - (height * (height + 1) // 2 if index[0] == index[1] else 0)

    def _features_in(self, index: TileIndex) -> int:
        """The number of a tile's columns that are features of the second table."""
        return min(max(self.first_column - index[1] * self.block, 0), self.shape(index)[1])

    def blank(self, index: TileIndex, values: np.ndarray) -> None:
        """Put NaN in the cells of a tile that are not pairs."""
        if self.cross:
            values[:, : self._features_in(index)] = np.nan
        elif index[0] == index[1]:
            np.copyto(values, np.nan, where=np.tri(*values.shape, dtype=np.bool_))

    def tiles(self) -> list[TileIndex]:
        """The tiles on or above the diagonal, in an order that lets a small cache of gene blocks serve most of them."""
        n_rows, n_columns = self.grid
        return [
            (i, j)
            for first in range(0, n_columns, _COLUMNS_TOGETHER)
            for i in range(min(n_rows, first + _COLUMNS_TOGETHER))
            for j in range(max(i, first, self.first_column // self.block), min(first + _COLUMNS_TOGETHER, n_columns))
        ]
