"""Stream the rows of a table of numbers into a matrix. Delimited text, workbooks, GCT and GEO files all use this."""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.banded_matrices import RowCollector
from fabdask._io.gene_names import may_hold_symbols
from fabdask._io.labels import Annotations, printable
from fabdask._io.options import ReadOptions
from fabdask._io.table_layout import Columns, shown_by_labels
from fabdask._io.table_to_source import as_source
from fabdask._io.text.header import find_layout
from fabdask._io.text.numbers import MISSING, find_numbers, is_number
from fabdask._io.text.table import Line, Row, Table
from fabdask._io.typed_table import TypedTable
from fabdask._store.source import Source

BLOCK_CHARACTERS = 2**20
_THREADS = 2
_CELLS_EXAMINED = 5000
_NULLS = sorted(MISSING | {f" {word}" for word in MISSING})
Block = list[tuple[Line, str]]
"""Some records, each with the text of its values alone."""


def parse_rows(rows: Sequence[str], width: int, separator: str, decimal: str) -> np.ndarray | None:
    """Parse rows of `width` numbers each. Return None if any cell is not a plain number or a missing value.

    All cells are parsed as one column, since Arrow pays for each column of each block.
    """
    # Arrow takes the first line as the header.
    text = np.frombuffer("\n".join(["value", *rows, ""]).encode("utf-8", "replace"), np.uint8)
    # Each separator becomes a line end. This is several times as fast as bytes.replace, and frees the GIL.
    lines = (text == ord(separator)).view(np.uint8)
    lines *= np.uint8((ord("\n") - ord(separator)) % 256)
    lines += text
    try:
        column = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(lines)),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=2**18),
            pyarrow.csv.ParseOptions(delimiter="\x1f", ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types={"value": pa.float64()}, null_values=_NULLS, decimal_point=decimal),
        ).column(0)
    except pa.ArrowInvalid:
        return None
    if len(column) != len(rows) * width:
        return None
    values = to_floats(column)
    return None if np.isinf(values).any() else values.reshape(len(rows), width)


def to_floats(column: Any) -> np.ndarray:
    """Convert an Arrow column of float64 to NumPy, with NaN for null. Arrow's own conversion would import pandas."""
    values = np.empty(len(column))
    start = 0
    for chunk in column.chunks:
        if len(chunk):
            validity, data = chunk.buffers()
            part = values[start : start + len(chunk)]
            part[:] = np.frombuffer(data, np.float64, len(chunk), 8 * chunk.offset)
            if chunk.null_count:
                valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")
                part[valid[chunk.offset : chunk.offset + len(chunk)] == 0] = np.nan
            start += len(chunk)
    return values


def _split_rows(table: Table, columns: Columns, labels: list[str], others: dict[int, list[str]]) -> Iterator[Block]:
    """Yield blocks of values to parse. Each row's name is added to `labels`, and its annotations to `others`."""
    separator, values, label = table.separator, columns.values, columns.label
    width = 1 + max(values[-1], *columns.others[-1:], label or 0)
    mark = re.escape(separator)
    leading_cells = re.compile(rf'(?:(?:"[^"]*"|[^"{mark}]*){mark}){{{values[0]}}}')
    block, size = Block(), 0
    for record in table.records:
        line, text = record
        is_padded = separator == " " and (text[0] == " " or text[-1] == " " or "  " in text or "\t" in text)
        is_plain = values[0] + len(values) == width and text[0] != "#" and not is_padded
        leading = leading_cells.match(text) if is_plain else None
        if leading and text.count(separator, leading.end()) == len(values) - 1:
            # The fast path: only the labels are split off, and the values are left as one string.
            row, numbers = table.split((line, leading[0])), text[leading.end() :]
        else:
            row = table.split(record)
            if row.is_comment and (len(row.cells) != width or not any(is_number(row.cell(c)) for c in values[:50])):
                continue
            if len(row.cells) < width or row.extent > width:
                raise table.wrong_width(row, width)
            numbers = separator.join(map(row.cells.__getitem__, values))
            if '"' in numbers or numbers.count(separator) >= len(values):
                numbers = "?"  # A cell holds the separator or a quote. Arrow refuses this, so it is parsed by cell.
        labels.append("" if label is None else table.label(row.cell(label), line, label))
        for column, kept in others.items():
            kept.append(printable(row.cell(column)))
        block.append((record, numbers))
        size += len(text) + 50
        if size >= BLOCK_CHARACTERS:
            yield block
            block, size = Block(), 0
    if block:
        yield block


def read_table(
    table: Table, options: ReadOptions, columns: Columns | None = None, of_columns: Annotations | None = None
) -> tuple[Source, int]:
    """Read a table, and count its rows. Unless its format gives the roles of its `columns`, they are detected."""
    roles = columns or find_layout(table, options)
    genes, width = roles.genes or options.genes, len(roles.values)
    # Few annotations of genes are used, and those of featureCounts are long.
    describe_genes = (genes or shown_by_labels(None, roles.names)) == "rows"
    needed = (
        c for c in roles.annotations if not describe_genes or c == roles.fallback or may_hold_symbols(roles.title(c))
    )
    labels, others = list[str](), {column: list[str]() for column in needed}

    def row_labels() -> list[str] | None:
        untitled = known_names.key(roles.title(roles.label)) in ("", "unnamed0")
        return labels if any(labels) and not (untitled and known_names.is_positions(labels)) else None

    collector = RowCollector(table.name, width, genes or (lambda: roles.orient(table.name, options, row_labels())))
    _parse_blocks(table, options, roles, _split_rows(table, roles, labels, others), collector)
    if not labels:
        raise InputError(f"{table.name} has a header and no rows of values. Export or download it again.")
    matrix, kinds = collector.finish(), ["number"] * (max(others, default=0) + 1)
    typed = TypedTable(table.name, roles.header or [], kinds, others.__getitem__, row_labels())
    typed.separator = "," if table.unit == "row" else table.separator  # A sheet writes its numbers as CSV does.
    return as_source(typed, roles, options, collector.genes, matrix, of_columns), len(labels)


def _parse_blocks(
    table: Table, options: ReadOptions, roles: Columns, blocks: Iterable[Block], collector: RowCollector
) -> None:
    """Detect the number format, and give the collector the values of each block, in order."""
    cells = ((row.line, c, row.cell(c)) for row in map(table.split, table.records.head()) for c in roles.values)
    informative = islice((cell for cell in cells if len(cell[2]) > 1), _CELLS_EXAMINED)
    numbers = find_numbers(informative, table.separator, options.decimal, table.where, True, table.decimal)
    table.decimal = numbers.decimal
    pending: deque[tuple[Block, Future[np.ndarray | None]]] = deque()

    def parse_cells(row: Row) -> np.ndarray:
        def where(place: int) -> str:
            return table.where(row.line, roles.values[place], roles.title(roles.values[place]))

        if len(row.cells) <= roles.values[-1]:
            raise table.wrong_width(row, roles.values[-1] + 1)
        return numbers.values([row.cells[column] for column in roles.values], where, in_text_table=True)

    def collect_oldest() -> None:
        block, parsed = pending.popleft()
        values = parsed.result()
        # If Arrow refused the block, it has rarer number formats, or a cell that is not a number.
        collector.add(np.array([parse_cells(table.split(record)) for record, _ in block]) if values is None else values)

    with ThreadPoolExecutor(_THREADS) as pool:  # Arrow parses a few blocks while the next is being split.
        for block in blocks:
            rows = [text for _, text in block]
            pending.append((block, pool.submit(parse_rows, rows, len(roles.values), table.separator, numbers.decimal)))
            if options.is_second_table and not roles.has_labels_as_values:
                roles.has_labels_as_values = _has_codes(rows, table.separator)
            if len(pending) > 2 * _THREADS:
                collect_oldest()
        while pending:
            collect_oldest()


def _has_codes(rows: Sequence[str], separator: str) -> bool:
    """Whether a cell starts with a zero and another digit. A regular expression would take as long as the parsing."""
    text = np.frombuffer(separator.join(["", *rows]).encode("utf-8", "replace"), np.uint8)
    before, first, second = text[:-2], text[1:-1], text[2:]
    is_start = (before == ord(separator)) | (before == ord(" "))
    return bool((is_start & (first == ord("0")) & (second >= ord("0")) & (second <= ord("9"))).any())
