"""Turn a table that has been read, in any format, into a Source of samples and genes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fabdask._io import table_layout
from fabdask._io.banded_matrices import select
from fabdask._io.gene_names import find_symbols
from fabdask._io.labels import Annotations, as_texts, labelled, number_repeats, printable
from fabdask._io.options import ReadOptions
from fabdask._io.sample_column_types import as_annotation
from fabdask._io.screening import screen_table
from fabdask._io.table_layout import Columns
from fabdask._io.typed_table import TypedTable
from fabdask._store.source import Matrix, Source, bands

_YES = ("yes", "true", "1", "1.0", "t", "y")


@dataclass(kw_only=True)
class SecondSource(Source):
    """A second table, read as a matrix."""

    others: TypedTable
    """The features that are not among its plain numbers, such as text, with a row for each of its samples."""
    has_labels_as_values: bool


def as_source(
    table: TypedTable,
    columns: Columns,
    options: ReadOptions,
    genes_in: str,
    matrix: Matrix,
    of_columns: Annotations | None = None,
) -> Source:
    """Screen a table and label it.

    `matrix` holds its columns of values, as samples x genes, before any row is left out. `of_columns` holds
    annotations with a cell for each of those columns.
    """

    def annotation(column: int) -> Sequence[object]:
        return as_annotation(table.cells(column)) if table.separator else table.cells(column)

    def values_of_gene(place: int) -> list[float]:
        return [value for band in bands(*matrix.shape) for value in matrix.read(band)[:, place].tolist()]

    name, rows, notes = table.name, table.index, list(columns.notes)
    if columns.note_on_others and not (options.is_second_table and genes_in == "columns"):
        notes.insert(0, columns.note_on_others)
    if columns.fallback is not None and columns.fallback in columns.annotations:
        spare = as_texts(annotation(columns.fallback))
        rows = [own or other for own, other in zip(rows or spare, spare, strict=True)]
    if not columns.genes:
        notes += table_layout.doubts(name, options, genes_in, rows, columns.names)
    of_rows = {printable(columns.title(c)): partial(annotation, c) for c in columns.annotations if columns.title(c)}
    axes: list[tuple[list[str] | None, Annotations]] = [(rows, of_rows), (columns.names, of_columns or {})]
    (samples, of_samples), (genes, of_genes) = axes[::-1] if genes_in == "rows" else axes
    used, marks = None, table_layout.find_column(table.header, *table_layout.DEFAULT_ENTRY_TITLES)
    if marks is not None and marks in columns.annotations and genes_in == "columns":
        is_default = [cell.lower() in _YES for cell in as_texts(annotation(marks))]
        if count := is_default.count(False):
            notes.append(f"Rows of {name} that are not their model's default entry are left out: {count:,}.")
            used = np.flatnonzero(is_default)
            matrix, samples = select(matrix, used, None), _take(samples, used)

    *screened, describing = screen_table(name, options, matrix, samples, genes, genes_in)
    set_aside = {genes[place]: partial(values_of_gene, place) for place in describing if genes}
    kept, measured = (axis.kept if axis.left_out else None for axis in screened)
    source = labelled(
        select(matrix, kept, measured),
        _take(samples, kept),
        _take(genes, measured),
        name,
        _take_from_each(_take_from_each(of_samples, used) | set_aside, kept),
        notes + [note for axis in screened for note in axis.notes()],
        find_symbols(_take(genes, measured), _take_from_each(of_genes, measured)),
    )
    source.choices = ("columns",)
    if not options.is_second_table:
        return source
    if genes_in == "columns":
        titles = [columns.title(column) or f"column {column + 1}" for column in columns.others]
        kinds, cells = [table.kinds[column] for column in columns.others], list(map(table.cells, columns.others))
    else:
        titles, cells = [row[0] for row in columns.rows_of_words], [row[1:] for row in columns.rows_of_words]
        kinds = ["number"] * len(titles)
    titles = number_repeats([*source.genes, *titles])[len(source.genes) :]
    cells = [_take(_take(column, used), kept) for column in cells]
    described = TypedTable(name, titles, kinds, cells.__getitem__, separator=table.separator)
    source.annotations = of_columns or {}  # Those of GCT and GEO are kept apart from the features.
    return SecondSource(**vars(source), others=described, has_labels_as_values=columns.has_labels_as_values)


def _take(cells: Any, places: np.ndarray | None) -> Any:
    return cells if cells is None or places is None else [cells[place] for place in places]


def _take_from_each(annotations: Annotations, places: np.ndarray | None) -> dict[str, Callable[[], Sequence[object]]]:
    def some(read: Callable[[], Sequence[object]]) -> Sequence[object]:
        return _take(read(), places)

    return {title: partial(some, read) for title, read in annotations.items()}
