"""Read GEO series matrices: a table with genes in rows, between lines of metadata that start with `!`."""

from __future__ import annotations

from collections import Counter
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
    """The lines before the next one that starts with `!`. If the file ends before the line `end`, it is refused."""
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

    A name that a sample has twice is numbered (`treatment#2`). If both channels have one, the second's ends in `_ch2`.
    """
    lines = [(row[0][len("!Sample_") :], row[1:]) for row in rows]
    keyed = [(title, cells) for title, cells in lines if title.startswith("characteristics")]
    plain = [
        line for line in lines if not line[0].startswith("characteristics") or any(":" not in x for x in line[1] if x)
    ]
    titles = number_repeats([title for title, _ in plain])
    found: dict[str, list[str | None]] = {title: list(cells) for title, (_, cells) in zip(titles, plain, strict=True)}
    pairs = [(title.endswith("ch2"), [cell.partition(":") for cell in cells]) for title, cells in keyed]
    of_first = {key.strip() for is_second, cells in pairs if not is_second for key, _, _ in cells}
    copies = Counter((sample, title) for title in found for sample in range(len(found[title])))
    # Samples need not list their characteristics in the same order.
    for is_second, cells in pairs:
        for sample, (key, colon, value) in enumerate(cells):
            if colon and (key := key.strip()):
                key += "_ch2" * (is_second and key in of_first)
                copies[sample, key] += 1
                name = key if copies[sample, key] == 1 else f"{key}#{copies[sample, key]}"
                if name not in found:
                    found[name] = [None] * len(cells)
                found[name][sample] = value.strip()
    return {name: partial(as_annotation, values) for name, values in found.items()}
