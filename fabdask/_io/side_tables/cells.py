"""Read a table of samples or of genes, from any file or object, as rows of text cells, and find its header."""

from __future__ import annotations

import os
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.formats import parquet, xlsx
from fabdask._io.formats.parquet import Part, RowLimit, find_parts
from fabdask._io.known_names import is_known_name
from fabdask._io.labels import as_texts, repeated
from fabdask._io.open_file import is_folder, is_path, locate, open_input, reading
from fabdask._io.options import ReadOptions, side_options
from fabdask._io.text.header import usual_extent, usual_width
from fabdask._io.text.numbers import MISSING, is_number, is_text
from fabdask._io.text.table import HEAD_LINES, Lines, Row, Table
from fabdask._io.typed_table import TypedTable, is_instance


def is_table(data: object) -> bool:
    return is_path(data) or is_instance(data, "pandas", "DataFrame")


@contextmanager
def open_table(
    data: Any, options: ReadOptions, name: str, limit: RowLimit | None = None
) -> Iterator[Table | TypedTable]:
    """Open a file, or a DataFrame that messages call `name`. `limit` is applied before a file's rows are parsed."""
    if not is_path(data):
        yield data if isinstance(data, TypedTable) else TypedTable.of_frame(data, name)
        return
    location = locate(data, options)
    with reading(location):
        if is_folder(location) and (parts := find_parts(location)):
            with parquet.open_table(location.name, parts, limit) as (_, _, table):
                yield table
            return
    with open_input(location, side_options(options)) as file:
        if parquet.recognises(file):
            with parquet.open_table(file.name, [Part.of_file(file)], limit) as (_, _, table):
                yield table
        elif xlsx.recognises(file):
            with xlsx.open_sheet(file, "Save the one to use as a file of its own") as sheet:
                yield sheet
        else:
            if limit and location.is_local and os.path.isfile(location.url):  # A pipe cannot be read twice.
                count = 0  # of the lines that plainly are neither blank nor comments, whatever the encoding
                while block := file.stream.read(2**22):
                    codes = np.frombuffer(b"\n" + block + file.stream.readline(2**22), np.uint8)
                    starts = codes[1:][codes[:-1] == ord("\n")]
                    count += int(((starts > ord(" ")) & (starts != ord("#")) & (starts < 128)).sum())
                file.stream.seek(0)
                limit(file.name, count - 1)
            yield Table.of_text(file.name, file.lines)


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
    records: Iterable[Row]
    is_file: bool = True
    """Whether its cells were text to begin with."""
    above: Sequence[Row] = ()
    """The rows above the header, which were taken for titles."""
    typed: Sequence[tuple[str, Sequence[Any]]] = ()
    """In a typed table, each column's kind and its cells as they were given."""
    index_title: str | None = None
    """If the first column is the index of a typed table, its name, which may be empty."""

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

    def name(self, row: Row, column: int) -> str:
        return self.table.label(row.cell(column), row.line, column)

    def rows(self, short: bool = False, long: bool = False, samples: Container[str] = ()) -> Iterator[Row]:
        """Every row except comments and totals. A `short` or a `long` row is refused unless that argument is set."""
        for row in self.records:
            # A first cell such as "Unassigned" marks no total if its row names one of the `samples`.
            is_total = known_names.says_total(row.cell(0)) and not any(is_text(x) and x in samples for x in row.cells)
            if not self.typed and (row.is_comment or is_total):
                continue
            if (len(row.cells) < self.width and not short) or (any(row.cells[self.width :]) and not long):
                raise self.table.wrong_width(row, self.width)
            yield row


def find_body(table: Table | TypedTable, is_header: HeaderTest, needs_header: bool = False) -> TableBody:
    """The names of the rows of a typed table become a first column without a title."""
    no_rows = InputError(f"{table.name} has no rows. Check that it is the right table, and whole.")
    if isinstance(table, TypedTable):
        index = [] if table.index is None else [table.index]
        titles, columns = [""] * len(index) + table.header, [*index, *map(table.cells, range(len(table.header)))]
        is_file = table.separator is not None
        lines = enumerate(zip(*columns, strict=True), 1 + is_file)
        records = (Row(line, list(cells) if is_file else as_texts(cells)) for line, cells in lines)
        if not (head := list(islice(records, HEAD_LINES))):
            raise no_rows
        place, typed = (
            Table(table.name, Lines([]), "\t", unit="row"),
            zip(["other"] * len(index) + table.kinds, columns, strict=True),
        )
        index_title = table.index_title if index else None
        return TableBody(place, titles, head, len(titles), chain(head, records), is_file, (), list(typed), index_title)

    head = table.head()
    if not (rows := [row for row in head if not row.is_comment]):
        raise no_rows
    rows = rows[_count_titles(rows, is_header) :]
    first, below = rows[0], rows[1:]
    width = usual_width(below or rows)
    comment = next((row for row in reversed(head) if row.line < first.line and row.is_comment), None)
    uncommented = comment and Row(comment.line, [comment.cells[0].lstrip("# "), *comment.cells[1:]])
    header: Row | None = first
    if not (is_header(first, below) or _titles_numbers(first, below)):
        if uncommented and len(uncommented.cells) == width and is_header(uncommented, rows):
            header, below = uncommented, rows
        elif not (
            needs_header or (len(first.cells) == width - 1 and known_names.is_counter([x.cell(0) for x in below]))
        ):
            header, below = None, rows
    if not below:
        raise no_rows
    table.records.skip_to(below[0].line)
    extent = usual_extent(below)
    if header is None:
        return TableBody(table, None, below, extent, map(table.split, table.records))
    names = table.labels(header)
    if extent == len(names) + 1:
        # R writes no title above the row names. But a sheet's row of values is short if its last cell is empty.
        is_values = table.unit == "row" and (repeated(names) or all(map(is_number, names[1:] or [""])))
        names.insert(len(names) if is_values and not any(map(is_number, names[:1])) else 0, "")
    names = names[: max(extent, header.extent)]
    above = [row for row in head if row.line < header.line and not row.is_comment]
    return TableBody(table, names, below, len(names), map(table.split, table.records), above=above)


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
