"""Stream the rows of a table of numbers into a matrix."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from itertools import islice

import numpy as np

from fabdask._errors import InputError
from fabdask._io import titles
from fabdask._io.collector import Collector
from fabdask._io.columns import Columns
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import shown_by_labels
from fabdask._io.tables import ReadTable
from fabdask._io.text.blocks import Block, Cutter, parse_cell_by_cell
from fabdask._io.text.numbers import Numbers, as_annotation, find_numbers
from fabdask._io.text.parsing import parse_rows
from fabdask._io.text.table import Table

_THREADS = 2
_CELLS_EXAMINED = 5000


def read_body(table: Table, columns: Columns, options: ReadOptions) -> ReadTable:
    """Read the rest of the table, whose columns are known."""
    cutter = Cutter(table, columns, columns.genes or options.genes or shown_by_labels(None, columns.names))

    def row_labels() -> list[str] | None:
        untitled = titles.key(columns.title(columns.label)) in ("", "unnamed0")
        return None if not any(cutter.labels) or (untitled and titles.is_positions(cutter.labels)) else cutter.labels

    collector = Collector(
        table.name,
        len(columns.values),
        columns.genes or options.genes or (lambda: columns.orient(table.name, options, row_labels())),
    )
    for values in _parse(table, columns, _spelling(table, columns, options), cutter):
        collector.add(values)
    if not cutter.labels:
        raise InputError(f"{table.name} has a header and no rows of values. Export or download it again.")
    matrix = collector.finish()
    others = {column: partial(as_annotation, cells) for column, cells in cutter.others.items()}
    return ReadTable(table.name, options, columns, collector.genes, matrix, row_labels(), others)


def _spelling(table: Table, columns: Columns, options: ReadOptions) -> Numbers:
    rows = map(table.split, table.records.head())
    cells = ((row.line, column, row.cell(column)) for row in rows for column in columns.values)
    telling = islice((cell for cell in cells if len(cell[2]) > 1), _CELLS_EXAMINED)
    return find_numbers(telling, table.separator, options.decimal, table.where, has_flag=True)


def _parse(table: Table, columns: Columns, numbers: Numbers, blocks: Iterable[Block]) -> Iterator[np.ndarray]:
    """The values of each block, in order. Arrow parses a few blocks while the next is being cut."""
    pending: deque[tuple[Block, Future[np.ndarray | None]]] = deque()

    def oldest() -> np.ndarray:
        block, parsed = pending.popleft()
        values = parsed.result()
        return parse_cell_by_cell(table, columns, numbers, block) if values is None else values

    with ThreadPoolExecutor(_THREADS) as pool:
        for block in blocks:
            parsed = pool.submit(parse_rows, block.numbers, len(columns.values), table.separator, numbers.decimal)
            pending.append((block, parsed))
            if len(pending) > 2 * _THREADS:
                yield oldest()
        while pending:
            yield oldest()
