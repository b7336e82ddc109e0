"""GEO series matrices: lines that start with `!`, around a table with genes in rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from fabdask._errors import InputError
from fabdask._io.column_roles import Columns
from fabdask._io.files import InputFile
from fabdask._io.labels import Annotations
from fabdask._io.text.body import read_body
from fabdask._io.text.lines import Line, Lines, printable
from fabdask._io.text.numbers import MISSING, as_annotation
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
    """Each `!Sample_` line by its name, and each characteristic ("tissue: lung") by its own."""
    found: dict[str, list[str | None]] = {}
    for label, *cells in rows:
        title = name = label[len("!Sample_") :]
        if title.startswith("characteristics") and all(":" in cell for cell in cells if cell):
            # Samples need not list their characteristics in the same order.
            for sample, cell in enumerate(cells):
                key, _, value = (part.strip() for part in cell.partition(":"))
                if key:
                    found.setdefault(key, [None] * len(cells))[sample] = None if value in MISSING else value
            continue
        copy = 1
        while name in found:
            copy += 1
            name = f"{title}#{copy}"
        found[name] = [None if cell in MISSING else cell for cell in cells]
    return {name: partial(as_annotation, values) for name, values in found.items()}
