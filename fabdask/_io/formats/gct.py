"""Read GCT 1.2 and 1.3: a line with the version, a line with the dimensions, and a table with genes in rows."""

from __future__ import annotations

import re
from functools import partial
from itertools import islice

from fabdask._errors import InputError
from fabdask._io.labels import printable
from fabdask._io.open_file import InputFile
from fabdask._io.sample_column_types import as_annotation
from fabdask._io.table_layout import Columns
from fabdask._io.text.body import read_table
from fabdask._io.text.table import Table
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
    line, text = next(file.lines, (2, ""))
    words = re.findall(r'[^\s,;"]+', text)
    counts = [int(word) for word in words if word.isdecimal() and len(word) < 19]
    if len(counts) != len(words) or len(counts) not in ((2,) if minor == "2" else (2, 4)) or not counts[1]:
        expected = "genes and samples" if minor == "2" else "genes, samples and the annotations of each"
        raise InputError(f"{file.name}, line {line} must hold the numbers of {expected} in GCT 1.{minor}. Correct it.")
    n_genes, n_samples, n_row_fields, n_column_fields = [*counts, int(minor == "2"), 0][:4]
    check_limits(n_samples, n_genes, file.name)
    tab = "\t" if any("\t" in text for _, text in file.lines.head()[:1]) else None
    table = Table.of_text(file.name, file.lines, file.options.separator or tab)
    leading = list(map(table.split, islice(table.records, 1 + n_column_fields)))
    if len(leading) <= n_column_fields:
        raise InputError(f"{table.name} ends before its table of values. Export or download it again.")
    (header, *fields), lead = leading, 1 + n_row_fields
    if header.extent != lead + n_samples:
        raise InputError(
            f"{table.where(header.line)} names {max(header.extent - lead, 0):,} samples, but the line above it "
            f"declares {n_samples:,}. Correct that number or the header."
        )
    values = list(range(lead, lead + n_samples))
    titles = header.cells[:lead] + [table.label(header.cells[column], header.line, column) for column in values]
    columns = Columns.of_samples(file.name, file.options, titles, values)
    described = {}
    for row in fields:
        cells = [None if row.cell(c) == _NO_ANNOTATION else printable(row.cell(c)) for c in columns.values]
        described[printable(row.cell(0))] = partial(as_annotation, cells)
    source, n_rows = read_table(table, file.options, columns, described)
    if n_genes not in (n_rows, len(source.genes)):
        raise InputError(
            f"{file.name} has {n_rows:,} rows of genes, but line {number + 1} declares {n_genes:,}. "
            "If the file is cut short, download it again; if rows were added or removed, correct the count."
        )
    return source
