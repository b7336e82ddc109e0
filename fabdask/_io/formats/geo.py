"""GEO series matrices: lines that start with `!`, around a table with genes in rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from fabdask._errors import InputError
from fabdask._io.column_roles import Columns
from fabdask._io.files import InputFile
from fabdask._io.labels import Annotations, number_repeats
from fabdask._io.sample_columns import as_annotation
from fabdask._io.text.body import read_body
from fabdask._io.text.lines import Line, Lines, printable
from fabdask._io.text.table import Table, find_separator
from fabdask._store.source import Source

_LINES_SEARCHED = 10


def _marker(text: str) -> str:
    return text[:40].lstrip('" ').lower()


def recognises(file: InputFile) -> bool:
    return any(_marker(text).startswith(("!series_", "!sample_")) for _, text in file.lines.head()[:_LINES_SEARCHED])


def read(file: InputFile) -> Source:
    described, begun = [], False
    for record in file.lines:
        marker = _marker(record[1])
        if marker.startswith("id_ref"):
            break
        begun = begun or marker.startswith("!series_matrix_table_begin")
        if marker.startswith("!sample_"):
            described.append(record)
    else:
        raise no_values(file.name)
    separator = file.options.separator or find_separator([record[1]])
    table = Table.of_text(file.name, Lines(table_lines(file, "!series_matrix_table_end" if begun else None)), separator)
    if not table.records.head():
        raise no_values(file.name)
    header = table.split(record)
    if header.extent < 2:
        raise no_values(file.name)
    titles = [table.label(cell, header.line, column) for column, cell in enumerate(header.cells[: header.extent])]
    columns = Columns.of_samples(file.name, file.options, titles, range(1, len(titles)))
    rows = [[printable(row.cell(column)) for column in (0, *columns.values)] for row in map(table.split, described)]
    return read_body(table, columns, file.options).source(describe_samples(rows))


def table_lines(file: InputFile, end: str | None) -> Iterator[Line]:
    """The lines up to the next that starts with `!`. A file that stops short of the line `end` is refused."""
    for line in file.lines:
        if _marker(line[1]).startswith("!"):
            return
        yield line
    if end:
        raise InputError(f"{file.name} ends without the line {end}. Download it again.")


def no_values(name: str) -> InputError:
    return InputError(
        f"{name} is a GEO file without a table of values, as is usual for sequencing series. "
        "Download the matrix from the series' supplementary files instead."
    )


def describe_samples(rows: Iterable[Sequence[str]]) -> Annotations:
    """An annotation for each `!Sample_` line, and for each characteristic ("tissue: lung").

    A name that a sample has twice is numbered (`treatment#2`), and one of the second channel ends in `_ch2`.
    """
    rows = list(rows)
    found: dict[str, list[str | None]] = {}
    for sample in range(1, len(rows[0]) if rows else 0):
        facts = []
        # Samples need not list their characteristics in the same order.
        for title, cell in ((row[0][len("!Sample_") :], row[sample]) for row in rows):
            key, colon, value = (part.strip() for part in cell.partition(":"))
            if title.startswith("characteristics") and key and colon:
                facts.append((key + "_ch2" * title.endswith("ch2"), value))
            elif cell or not title.startswith("characteristics"):
                facts.append((title, cell))
        for name, (_, value) in zip(number_repeats([name for name, _ in facts]), facts, strict=True):
            if name not in found:
                found[name] = [None] * (len(rows[0]) - 1)
            found[name][sample - 1] = value
    return {name: partial(as_annotation, values) for name, values in found.items()}
