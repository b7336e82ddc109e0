"""Read GCT 1.2 and 1.3: a line with the version, a line with the dimensions, and a table with genes in rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import partial

from fabdask._errors import InputError
from fabdask._io.labels import printable
from fabdask._io.open_file import InputFile
from fabdask._io.sample_column_types import as_annotation
from fabdask._io.table_layout import Columns
from fabdask._io.text.body import read_body
from fabdask._io.text.table import Row, Table
from fabdask._store.source import Source, check_limits

_VERSION = re.compile(r'\s*"?#\s?1\.([23])"?[\s,;"]*')
_LINES_SEARCHED = 10
_NO_ANNOTATION = "-666"


def _version_line(file: InputFile) -> tuple[int, str] | None:
    lines = file.lines.head()[:_LINES_SEARCHED]
    return next(((number, found[1]) for number, text in lines if (found := _VERSION.fullmatch(text))), None)


def recognises(file: InputFile) -> bool:
    return _version_line(file) is not None


def read(file: InputFile) -> Source:
    number, minor = _version_line(file) or (0, "2")
    file.lines.skip_to(number + 1)
    n_genes, n_samples, n_row_fields, n_column_fields = _counts(file, minor)
    check_limits(n_samples, n_genes, file.name)
    table = Table.of_text(file.name, file.lines, file.options.separator or _tab(file))
    header, lead = _next_row(table), 1 + n_row_fields
    if header.extent != lead + n_samples:
        raise InputError(
            f"{table.where(header.line)} names {max(header.extent - lead, 0):,} samples, but the line above it "
            f"declares {n_samples:,}. Correct that number or the header."
        )
    values = list(range(lead, lead + n_samples))
    titles = header.cells[:lead] + [table.label(header.cells[column], header.line, column) for column in values]
    fields = [_next_row(table) for _ in range(n_column_fields)]
    columns = Columns.of_samples(file.name, file.options, titles, values)
    described = {printable(row.cell(0)): partial(_annotation, row, columns.values) for row in fields}
    source, n_rows = read_body(table, columns, file.options, described)
    if n_genes not in (n_rows, len(source.genes)):
        raise InputError(
            f"{file.name} has {n_rows:,} rows of genes, but line {number + 1} declares {n_genes:,}. "
            "If the file is cut short, download it again; if rows were added or removed, correct the count."
        )
    return source


def _tab(file: InputFile) -> str | None:
    return "\t" if any("\t" in text for _, text in file.lines.head()[:1]) else None


def _counts(file: InputFile, minor: str) -> tuple[int, int, int, int]:
    """The declared numbers of genes, samples, annotations of genes and annotations of samples."""
    number, text = next(file.lines, (2, ""))
    words = re.findall(r'[^\s,;"]+', text)
    counts = [int(word) for word in words if word.isdecimal() and len(word) < 20]
    if len(counts) != len(words) or len(counts) not in ((2,) if minor == "2" else (2, 4)) or not counts[1]:
        expected = "genes and samples" if minor == "2" else "genes, samples and the annotations of each"
        raise InputError(
            f"{file.name}, line {number} must hold the numbers of {expected} in GCT 1.{minor}. Correct it."
        )
    n_genes, n_samples, n_row_fields, n_column_fields = [*counts, int(minor == "2"), 0][:4]
    return n_genes, n_samples, n_row_fields, n_column_fields


def _next_row(table: Table) -> Row:
    record = next(table.records, None)
    if record is None:
        raise InputError(f"{table.name} ends before its table of values. Export or download it again.")
    return table.split(record)


def _annotation(row: Row, columns: list[int]) -> Sequence[object]:
    return as_annotation([None if row.cell(c) == _NO_ANNOTATION else printable(row.cell(c)) for c in columns])
