"""Read a table of samples or of genes, from any file or object, as rows of text cells, and find its header."""

from __future__ import annotations

import os
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.formats import parquet, xlsx
from fabdask._io.formats.parquet import Part, RowLimit, find_parts
from fabdask._io.known_names import is_known_name
from fabdask._io.labels import as_text, repeated
from fabdask._io.open_file import is_folder, locate, open_input, reading
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import column_kind, index_labels, series_cells
from fabdask._io.text.header import usual_extent, usual_width
from fabdask._io.text.numbers import MISSING, Numbers, find_numbers, is_number, is_text
from fabdask._io.text.table import Lines, Row, Table, join_with_tabs


@dataclass
class RawTable:
    """A table as it was opened. If `header` is None, the header (if any) has yet to be found among the rows."""

    table: Table
    header: list[str] | None = None
    index_title: str | None = None
    """If the first column is the index of a DataFrame, its name, which may be empty."""
    kinds: dict[int, str] = field(default_factory=dict)
    """The declared type of each column that has one: "number", "text" or "other"."""


def side_options(options: ReadOptions) -> ReadOptions:
    """The options without those that concern only the expression file."""
    return ReadOptions(encoding=options.encoding, storage_options=options.storage_options)


@contextmanager
def open_table(path: Any, options: ReadOptions, limit: RowLimit | None = None) -> Iterator[RawTable]:
    """Open a file. Where its rows can be counted without parsing them, `limit` is applied first."""
    location = locate(path, options)
    with reading(location):
        if is_folder(location) and (parts := find_parts(location)):
            yield _of_parquet(location.name, parts, limit)
            return
    with open_input(location, side_options(options)) as file:
        if parquet.recognises(file):
            yield _of_parquet(file.name, [Part.of_file(file)], limit)
        elif xlsx.recognises(file):
            with xlsx.open_sheet(file, "Save the one to use as a file of its own") as sheet:
                yield RawTable(sheet)
        else:
            if limit and location.is_local and os.path.isfile(location.url):  # A pipe cannot be read twice.
                limit(file.name, _count_lines(file.stream) - 1)
            yield RawTable(Table.of_text(file.name, file.lines))


def _count_lines(stream: IO[bytes]) -> int:
    """Count the lines that plainly are neither blank nor comments, whatever the encoding, and rewind the stream."""
    count = 0
    while block := stream.read(2**22):
        codes = np.frombuffer(b"\n" + block + stream.readline(2**22), np.uint8)
        starts = codes[1:][codes[:-1] == ord("\n")]
        count += ((starts > ord(" ")) & (starts != ord("#")) & (starts < 128)).sum()
    stream.seek(0)
    return int(count)


def _of_parquet(name: str, files: list[Part], limit: RowLimit | None) -> RawTable:
    with parquet.open_table(name, files, limit) as (_, _, table):
        columns = [table.cells(column) for column in range(len(table.header))]
    return table_of_columns(name, table.header, columns, table.kinds, table.index)


def table_of_frame(frame: Any, name: str) -> RawTable:
    series = [frame.iloc[:, column] for column in range(frame.shape[1])]
    columns = [series_cells(one) for one in series]
    kinds = ["other" if one.dtype.kind == "b" else column_kind(one.dtype) for one in series]
    # A column of objects that mixes numbers and words declares no type.
    kinds = [
        kind if kind != "text" or all(isinstance(cell, str | None) for cell in cells) else "number"
        for kind, cells in zip(kinds, columns, strict=True)
    ]
    header = [as_text(title) for title in frame.columns]
    return table_of_columns(name, header, columns, kinds, index_labels(frame.index), as_text(frame.index.name))


def table_of_columns(
    name: str,
    header: list[str],
    columns: Sequence[Sequence[Any]],
    kinds: Sequence[str] = (),
    index: Sequence[str] | None = None,
    index_title: str = "",
) -> RawTable:
    """Floats are written with all their digits, and so are read back exactly."""
    if index is not None:
        header, columns, kinds = ["", *header], [index, *columns], ["other", *kinds]
    rows = (join_with_tabs(map(as_text, cells)) for cells in zip(*columns, strict=True))
    table = Table(name, Lines(enumerate(rows, 1)), "\t", unit="row")
    return RawTable(table, header, None if index is None else index_title, dict(enumerate(kinds)))


HeaderTest = Callable[[Row, Sequence[Row]], bool]
"""Whether the words of a row, given the rows below it, show it to be the header."""

_MOST_TITLE_ROWS = 12


@dataclass
class TableBody:
    """The rows of a table below its header."""

    table: Table
    header: list[str] | None
    head: list[Row]
    """The first rows, which `rows` yields as well."""
    width: int
    is_file: bool
    above: Sequence[Row] = ()
    """The rows above the header, which were taken for titles."""

    def title(self, column: int) -> str:
        return self.header[column] if self.header else ""

    def cells(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.head]

    def is_numeric(self, column: int) -> bool:
        return _is_numeric(self.head, column)

    def columns(self) -> list[int]:
        """The columns that hold anything, without a leading one of row numbers."""
        used = [column for column in range(self.width) if self.title(column) or any(self.cells(column))]
        untitled = len(used) > 1 and self.header and known_names.key(self.title(used[0])) in ("", "unnamed0")
        return used[1:] if untitled and all(cell.isdigit() for cell in self.cells(used[0])) else used

    def numbers(self, columns: Sequence[int]) -> Numbers:
        cells = ((row.line, column, row.cell(column)) for row in self.head for column in columns)
        known = self.table.decimal if self.is_file else "."
        return find_numbers(cells, self.table.separator, None, self.table.where, known_decimal=known)

    def name(self, row: Row, column: int) -> str:
        return self.table.label(row.cell(column), row.line, column)

    def rows(self, short: bool = False, long: bool = False, samples: Container[str] = ()) -> Iterator[Row]:
        """Every row except comments and totals. A `short` or a `long` row is refused unless that argument is set."""
        for record in self.table.records:
            row = self.table.split(record)
            # A first cell such as "Unassigned" marks no total if its row names one of the `samples`.
            is_total = known_names.says_total(row.cell(0)) and not any(is_text(x) and x in samples for x in row.cells)
            if self.is_file and (row.is_comment or is_total):
                continue
            if (len(row.cells) < self.width and not short) or (any(row.cells[self.width :]) and not long):
                raise self.table.wrong_width(row, self.width)
            yield row


def find_body(raw: RawTable, is_header: HeaderTest, needs_header: bool = False) -> TableBody:
    table = raw.table
    if raw.header is not None:
        head = [table.split(record) for record in table.records.head()]
        body = TableBody(table, raw.header, head, len(raw.header), is_file=False)
    else:
        body = _find_in_file(table, is_header, needs_header)
    if not body.head:
        raise InputError(f"{table.name} has no rows. Check that it is the right table, and whole.")
    return body


def _find_in_file(table: Table, is_header: HeaderTest, needs_header: bool) -> TableBody:
    head = table.head()
    rows = [row for row in head if not row.is_comment]
    if not rows:
        return TableBody(table, None, [], 0, is_file=True)
    rows = rows[_count_titles(rows, is_header) :]
    first, below = rows[0], rows[1:]
    width = usual_width(below or rows)
    comment = next((row for row in reversed(head) if row.line < first.line and row.is_comment), None)
    uncommented = comment and Row(comment.line, [comment.cells[0].lstrip("# "), *comment.cells[1:]])
    header: Row | None = None
    if is_header(first, below) or _titles_numbers(first, below):
        header = first
    elif uncommented and len(uncommented.cells) == width and is_header(uncommented, rows):
        header, below = uncommented, rows
    elif needs_header or (len(first.cells) == width - 1 and known_names.is_counter([row.cell(0) for row in below])):
        header = first
    else:
        below = rows
    if not below:
        return TableBody(table, None, [], 0, is_file=True)
    table.records.skip_to(below[0].line)
    extent = usual_extent(below)
    if header is None:
        return TableBody(table, None, below, extent, is_file=True)
    names = [table.label(cell, header.line, column) for column, cell in enumerate(header.cells)]
    if extent == len(names) + 1:
        # R writes no title above the row names. But a sheet's row of values is short if its last cell is empty.
        is_values = table.unit == "row" and (repeated(names) or all(map(is_number, names[1:] or [""])))
        names.insert(len(names) if is_values and not any(map(is_number, names[:1])) else 0, "")
    names = names[: max(extent, header.extent)]
    above = [row for row in head if row.line < header.line and not row.is_comment]
    return TableBody(table, names, below, len(names), is_file=True, above=above)


def _is_numeric(rows: Sequence[Row], column: int) -> bool:
    cells = [cell for row in rows if (cell := row.cell(column)) not in MISSING]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _titles_numbers(row: Row, below: Sequence[Row]) -> bool:
    """Whether the row has a word above every column of numbers, and none of its words looks like data."""
    numeric = [column for column in range(len(row.cells)) if _is_numeric(below, column) and row.cells[column]]
    words = [row.cells[column] for column in numeric]
    known = {cell for other in below for cell in other.cells if is_text(cell)}
    is_like_data = known.intersection(row.cells) or any(map(is_known_name, row.cells))
    return bool(words) and all(is_text(word) for word in words) and not is_like_data


def _count_titles(rows: Sequence[Row], is_header: HeaderTest) -> int:
    """How many rows come before the table: a title, details of the export, or names of groups of columns."""
    extent = usual_extent(rows[len(rows) // 2 :])
    leading = rows[: min(len(rows) - 1, _MOST_TITLE_ROWS)]
    for place, row in enumerate(leading):
        if row.extent >= extent and is_header(row, rows[place + 1 :]):
            above = leading[:place]
            apart = not above or row.line > above[-1].line + 1
            if apart or (place == 1 and _titles_numbers(row, rows[2:]) and not any(map(is_number, leading[0].cells))):
                return place
            if all(one.extent < extent or len(set(one.cells[:extent]) - {""}) < extent for one in above):
                return place
    for place, row in enumerate(leading):
        after = rows[place + 1]
        is_short_header = len(row.cells) == row.extent == extent - 1 and after.line == row.line + 1
        if row.extent >= extent or (
            is_short_header and after.extent >= extent and not _titles_numbers(after, rows[place + 2 :])
        ):
            return place
        if row.extent > 2 or any(map(is_known_name, row.cells)):
            return place
    return 0
