"""Turn a table that has been read, in any format, into a Source of samples and genes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fabdask._io import table_layout
from fabdask._io.banded_matrices import select
from fabdask._io.gene_names import find_symbols
from fabdask._io.labels import Annotations, as_texts, labelled, printable
from fabdask._io.options import ReadOptions
from fabdask._io.screening import screen_table
from fabdask._io.table_layout import Columns
from fabdask._store.source import Matrix, Source, bands

_YES = ("yes", "true", "1", "1.0", "t", "y")


@dataclass
class ReadTable:
    name: str
    options: ReadOptions
    columns: Columns
    genes: str
    """Where the table has its genes."""
    matrix: Matrix
    """The columns of values, as samples x genes, before any row is left out."""
    rows: list[str] | None
    others: Mapping[int, Callable[[], Sequence[object]]]
    """For each annotation column that may be needed, a function that reads its cells."""

    def source(self, of_columns: Annotations | None = None) -> Source:
        """Screen the table and label it. `of_columns` holds annotations with a cell for each column of values."""
        name, options, columns = self.name, self.options, self.columns
        rows, matrix, notes = self._row_names(), self.matrix, list(columns.notes)
        of_rows = {printable(columns.title(c)): read for c, read in self.others.items() if columns.title(c)}
        if not columns.genes:
            notes += table_layout.doubts(name, options, self.genes, rows, columns.names)
        axes = [(rows, of_rows), (columns.names, dict(of_columns or {}))]
        (samples, of_samples), (genes, of_genes) = axes[::-1] if self.genes == "rows" else axes
        marks = table_layout.find_column(columns.header or [], *table_layout.DEFAULT_ENTRY_TITLES)
        if marks is not None and marks in self.others and self.genes == "columns":
            used = np.flatnonzero([cell.lower() in _YES for cell in as_texts(self.others[marks]())])
            if count := matrix.shape[0] - len(used):
                notes.append(f"Rows of {name} that are not their model's default entry are left out: {count:,}.")
                matrix, samples, of_samples = (
                    select(matrix, used, None),
                    _take(samples, used),
                    _take_from_each(of_samples, used),
                )

        *screened, describing = screen_table(name, options, matrix, samples, genes, self.genes)
        of_samples |= {genes[place]: partial(_values_of_gene, matrix, place) for place in describing if genes}
        kept, measured = (axis.kept if axis.left_out else None for axis in screened)
        genes = _take(genes, measured)
        source = labelled(
            select(matrix, kept, measured),
            _take(samples, kept),
            genes,
            name,
            _take_from_each(of_samples, kept),
            notes + [note for axis in screened for note in axis.notes()],
            find_symbols(genes, _take_from_each(of_genes, measured)),
        )
        source.choices = ("columns",)
        return source

    def _row_names(self) -> list[str] | None:
        if self.columns.fallback is None or self.columns.fallback not in self.others:
            return self.rows
        spare = as_texts(self.others[self.columns.fallback]())
        return [own or other for own, other in zip(self.rows or spare, spare, strict=True)]


def _take(cells: Any, places: np.ndarray | None) -> Any:
    return cells if cells is None or places is None else [cells[place] for place in places]


def _take_from_each(annotations: Annotations, places: np.ndarray | None) -> dict[str, Callable[[], Sequence[object]]]:
    def some(read: Callable[[], Sequence[object]]) -> Sequence[object]:
        return _take(read(), places)

    return {title: partial(some, read) for title, read in annotations.items()}


def _values_of_gene(matrix: Matrix, place: int) -> list[float]:
    return [value for rows in bands(*matrix.shape) for value in matrix.read(rows)[:, place].tolist()]
