"""A side table from any file or object, as rows of text cells."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from fabdask._io.files import is_folder, locate, open_input, reading
from fabdask._io.formats import parquet, xlsx
from fabdask._io.formats.parquet_parts import Part, find_parts
from fabdask._io.frames import index_labels, series_cells
from fabdask._io.labels import as_text
from fabdask._io.options import ReadOptions
from fabdask._io.text.dialect import join_with_tabs
from fabdask._io.text.lines import Lines
from fabdask._io.text.table import Table


@dataclass
class Grid:
    """Where `header` is None, it is among the table's rows if it is anywhere."""

    table: Table
    header: list[str] | None = None
    indexed: bool = False
    """Whether the first column is the index of a DataFrame."""
    categorical: set[int] = field(default_factory=set)
    """Columns whose type says that they are not numbers."""


def side_options(options: ReadOptions) -> ReadOptions:
    """The options that concern the expression file alone are dropped."""
    return ReadOptions(encoding=options.encoding, storage_options=options.storage_options)


@contextmanager
def open_grid(path: Any, options: ReadOptions) -> Iterator[Grid]:
    location = locate(path, options)
    with reading(location):
        if is_folder(location) and (parts := find_parts(location)):
            yield _of_parquet(location.name, parts)
            return
    with open_input(location, side_options(options)) as file:
        if parquet.recognises(file):
            yield _of_parquet(file.name, [Part.of_file(file)])
        elif xlsx.recognises(file):
            with xlsx.open_sheet(file, "Save the one to use as a file of its own") as sheet:
                yield Grid(sheet)
        else:
            yield Grid(Table.of_text(file.name, file.lines))


def _of_parquet(name: str, parts: list[Part]) -> Grid:
    with parquet.open_table(name, parts) as (_, _, table):
        columns = [table.cells(column) for column in range(len(table.header))]
    return of_columns(name, table.header, columns, [kind != "number" for kind in table.kinds], table.index)


def of_frame(frame: Any, name: str) -> Grid:
    series = [frame.iloc[:, column] for column in range(frame.shape[1])]
    columns = [series_cells(one) for one in series]
    categorical = [
        one.dtype.name == "category" or one.dtype.kind == "b" or all(isinstance(x, str | None) for x in cells)
        for one, cells in zip(series, columns, strict=True)
    ]
    return of_columns(
        name, [as_text(title) for title in frame.columns], columns, categorical, index_labels(frame.index)
    )


def of_columns(
    name: str,
    header: list[str],
    columns: Sequence[Sequence[Any]],
    categorical: Sequence[bool] = (),
    index: Sequence[str] | None = None,
) -> Grid:
    """Floats are written with all their digits, and so are read back exactly."""
    if index is not None:
        header, columns, categorical = ["", *header], [index, *columns], [True, *categorical]
    rows = (join_with_tabs(map(as_text, cells)) for cells in zip(*columns, strict=True))
    table = Table(name, Lines(enumerate(rows, 1)), "\t", unit="row")
    return Grid(table, header, index is not None, {column for column, flag in enumerate(categorical) if flag})
