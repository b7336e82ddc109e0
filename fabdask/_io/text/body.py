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
from fabdask._io.text.numbers import MISSING, Numbers, find_numbers, is_number, is_text
from fabdask._io.text.table import Line, Row, Table
from fabdask._io.typed_table import TypedTable
from fabdask._messages import flag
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


class RowSplitter:
    """Yields blocks of values to parse, and collects the rows' labels and annotations as it goes."""

    def __init__(self, table: Table, columns: Columns, genes: str | None) -> None:
        self.table, self.columns = table, columns
        self.labels: list[str] = []
        # Few annotations of genes are used, and those of featureCounts are long.
        self.others: dict[int, list[str]] = {
            column: []
            for column in columns.annotations
            if genes != "rows" or column == columns.fallback or may_hold_symbols(columns.title(column))
        }
        self.width = 1 + max(columns.values[-1], *columns.others[-1:], columns.label or 0)
        self._n_leading = columns.values[0]
        self._values_come_last = self._n_leading + len(columns.values) == self.width
        mark = re.escape(table.separator)
        self._leading = re.compile(rf'(?:(?:"[^"]*"|[^"{mark}]*){mark}){{{self._n_leading}}}')

    def __iter__(self) -> Iterator[Block]:
        block, size = Block(), 0
        for record in self.table.records:
            row, numbers = self._split_leading_cells(record) or self._split_all_cells(record)
            if numbers is not None:
                self._keep_labels(row)
                block.append((record, numbers))
                size += len(record[1]) + 50
                if size >= BLOCK_CHARACTERS:
                    yield block
                    block, size = Block(), 0
        if block:
            yield block

    def _split_leading_cells(self, record: Line) -> tuple[Row, str] | None:
        """The fast path: split off the labels, and leave the values as one string. Return None if it cannot apply."""
        (line, text), separator = record, self.table.separator
        if not self._values_come_last or text[0] == "#":
            return None
        if separator == " " and (text[0] == " " or text[-1] == " " or "  " in text or "\t" in text):
            return None
        leading = self._leading.match(text)
        if not leading or text.count(separator, leading.end()) != len(self.columns.values) - 1:
            return None
        return self.table.split((line, leading[0])), text[leading.end() :]

    def _split_all_cells(self, record: Line) -> tuple[Row, str | None]:
        row = self.table.split(record)
        some_values = (row.cell(column) for column in self.columns.values[:50])
        if row.is_comment and (len(row.cells) != self.width or not any(map(is_number, some_values))):
            return row, None
        if len(row.cells) < self.width or row.extent > self.width:
            raise self.table.wrong_width(row, self.width)
        # A cell that holds the separator becomes "?", which Arrow refuses, so that it is parsed cell by cell.
        separator = self.table.separator
        cells = (row.cells[column] for column in self.columns.values)
        return row, separator.join("?" if separator in cell or '"' in cell else cell for cell in cells)

    def _keep_labels(self, row: Row) -> None:
        label = self.columns.label
        self.labels.append("" if label is None else self.table.label(row.cell(label), row.line, label))
        for column, cells in self.others.items():
            cells.append(printable(row.cell(column)))


def parse_cell_by_cell(table: Table, columns: Columns, numbers: Numbers, block: Block) -> np.ndarray:
    """Parse a block that Arrow refused: read rarer number formats, or name the cell that is not a number."""
    values = np.empty((len(block), len(columns.values)))
    for place, (record, _) in enumerate(block):
        row = table.split(record)
        if len(row.cells) <= columns.values[-1]:
            raise table.wrong_width(row, columns.values[-1] + 1)
        found = [numbers.value(row.cells[column]) for column in columns.values]
        if None in found:
            column = columns.values[found.index(None)]
            where = table.where(row.line, column, columns.title(column))
            error = numbers.refusal(row.cells[column], where, has_flag=True)
            if is_text(row.cells[column]):
                raise InputError(f"{error} If the column holds no values, choose those that do with {flag('columns')}.")
            raise error
        values[place] = found
    return values


def read_table(table: Table, options: ReadOptions) -> Source:
    """Read a table whose layout must be detected, such as those of R, DepMap, cBioPortal and featureCounts."""
    return read_body(table, find_layout(table, options), options)[0]


def read_body(
    table: Table, columns: Columns, options: ReadOptions, of_columns: Annotations | None = None
) -> tuple[Source, int]:
    """Read the rows below the header, once the roles of the columns are known. Also return the number of rows."""
    splitter = RowSplitter(table, columns, columns.genes or options.genes or shown_by_labels(None, columns.names))

    def row_labels() -> list[str] | None:
        untitled = known_names.key(columns.title(columns.label)) in ("", "unnamed0")
        are_names = any(splitter.labels) and not (untitled and known_names.is_positions(splitter.labels))
        return splitter.labels if are_names else None

    genes = columns.genes or options.genes or (lambda: columns.orient(table.name, options, row_labels()))
    collector = RowCollector(table.name, len(columns.values), genes)
    cells = ((row.line, c, row.cell(c)) for row in map(table.split, table.records.head()) for c in columns.values)
    informative = islice((cell for cell in cells if len(cell[2]) > 1), _CELLS_EXAMINED)
    numbers = find_numbers(informative, table.separator, options.decimal, table.where, True, table.decimal)
    table.decimal = numbers.decimal
    for values in _parse_blocks(table, columns, numbers, splitter, options.is_second_table):
        collector.add(values)
    if not splitter.labels:
        raise InputError(f"{table.name} has a header and no rows of values. Export or download it again.")
    matrix, kinds = collector.finish(), ["number"] * splitter.width
    separator = "," if table.unit == "row" else table.separator  # A sheet writes its numbers as CSV does.
    others = TypedTable(
        table.name, columns.header or [], kinds, splitter.others.__getitem__, row_labels(), "", separator
    )
    return as_source(others, columns, options, collector.genes, matrix, of_columns), len(splitter.labels)


def _parse_blocks(
    table: Table, columns: Columns, numbers: Numbers, blocks: Iterable[Block], finds_codes: bool
) -> Iterator[np.ndarray]:
    """Yield the values of each block, in order. Arrow parses a few blocks while the next is being split."""
    pending: deque[tuple[Block, Future[np.ndarray | None]]] = deque()

    def oldest() -> np.ndarray:
        block, parsed = pending.popleft()
        values = parsed.result()
        return parse_cell_by_cell(table, columns, numbers, block) if values is None else values

    with ThreadPoolExecutor(_THREADS) as pool:
        for block in blocks:
            rows, width = [text for _, text in block], len(columns.values)
            pending.append((block, pool.submit(parse_rows, rows, width, table.separator, numbers.decimal)))
            if finds_codes and not columns.has_labels_as_values:
                columns.has_labels_as_values = _has_codes(rows, table.separator)
            if len(pending) > 2 * _THREADS:
                yield oldest()
        while pending:
            yield oldest()


def _has_codes(rows: Sequence[str], separator: str) -> bool:
    """Whether a cell starts with a zero and another digit. A regular expression would take as long as the parsing."""
    text = np.frombuffer(separator.join(["", *rows]).encode("utf-8", "replace"), np.uint8)
    before, first, second = text[:-2], text[1:-1], text[2:]
    is_start = (before == ord(separator)) | (before == ord(" "))
    return bool((is_start & (first == ord("0")) & (second >= ord("0")) & (second <= ord("9"))).any())
