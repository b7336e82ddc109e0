"""What a result keeps of its tested cohort, gene by gene and sample by sample. docs/format.md specifies it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class GeneFacts:
    """In the stored order of genes. Every reader of p-values loads these."""

    shapes: np.ndarray | None = None
    """For the guarded null."""
    symbols: np.ndarray | None = None

    def shapes_of(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.shapes is None else (self.shapes[rows], self.shapes[columns])


@dataclass(frozen=True)
class Recipe:
    """How to get the tested values again from the same data, and how to know them."""

    reading: np.ndarray
    """The options of the reader, as JSON."""
    samples: np.ndarray
    rows: np.ndarray
    """The names of the samples, and their places in the data."""
    sketch: np.ndarray
    design: np.ndarray | None = None
    share: np.ndarray | None = None
    dispersion: np.ndarray | None = None
    cells: np.ndarray | None = None
    cell_rows: np.ndarray | None = None
    cell_sums: np.ndarray | None = None
    """For pseudobulk: the cells' names, their places in the data, and the sum that each is part of."""
    sums: np.ndarray | None = None
    """The names of all sums."""


@dataclass(frozen=True)
class Memento:
    genes: GeneFacts
    recipe: Recipe
    recipe_b: Recipe | None = None
    """Of the second group of a comparison."""


def present(record: GeneFacts | Recipe) -> dict[str, np.ndarray]:
    return {name: array for name, array in vars(record).items() if array is not None}
