"""Tables whose columns have types: DataFrames and Parquet files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress
from typing import Any

import numpy as np

from fabdask._readers import conventions, titles
from fabdask._readers.columns import Columns, could_be_names, left_out
from fabdask._readers.labels import Annotations, as_text, as_texts
from fabdask._readers.text.numbers import MISSING, Numbers, is_text


@dataclass
class TypedTable:
    name: str
    header: list[str]
    kinds: list[str]
    """For each column "number", "text" (which may spell numbers) or "other"."""
    cells: Callable[[int], Sequence[Any]]
    """Reads one column, with None where it is missing."""
    index: list[str] | None
    """The names of the rows, if they are kept apart from the columns."""


@dataclass
class Plan:
    columns: Columns
    rows: list[str] | None
    kept: np.ndarray | None
    """Which rows to read, if not all."""
    annotations: Annotations


def plan(table: TypedTable) -> Plan:
    """Choose the names, the values and the rows of a table."""
    numeric = [kind == "number" or (kind == "text" and _spells_numbers(table, c)) for c, kind in enumerate(table.kinds)]
    label = None if table.index is not None else _label_column(table, numeric)
    columns = Columns.assign(table.name, table.header, label, numeric)
    rows = table.index if columns.label is None else as_texts(table.cells(columns.label))
    if rows is not None and columns.fallback is not None:
        rows = [own or other for own, other in zip(rows, as_texts(table.cells(columns.fallback)), strict=True)]
    kept = _kept_rows(table, columns, rows)
    if rows is not None and kept is not None:
        rows = list(compress(rows, kept))

    @cache
    def annotation(column: int) -> Sequence[object]:
        cells = table.cells(column)
        return cells if kept is None else list(compress(cells, kept))

    return Plan(columns, rows, kept, {table.header[column]: partial(annotation, column) for column in columns.others})


def _spells_numbers(table: TypedTable, column: int) -> bool:
    """Whether a column of objects is mostly numbers, so that any word in it is a fault."""
    cells = [cell for cell in as_texts(table.cells(column)[:1000]) if cell not in MISSING]
    return 2 * sum(map(is_text, cells)) <= len(cells)


def _label_column(table: TypedTable, numeric: Sequence[bool]) -> int | None:
    header = table.header
    named = [c for c, title in enumerate(header) if (c < 12 or not numeric[c]) and titles.says_names(title)]
    if named:
        return next((column for column in named if not numeric[column]), named[0])
    texts = [c for c, kind in enumerate(table.kinds) if kind != "number" and not numeric[c]]
    return next((column for column in texts if could_be_names(as_texts(table.cells(column)[:1000]))), None)


def _kept_rows(table: TypedTable, columns: Columns, rows: Sequence[str] | None) -> np.ndarray | None:
    if rows is None:
        return None
    default = np.ones(len(rows), bool)
    if columns.default_entry is not None:
        default[:] = [conventions.is_default_entry(cell) for cell in as_texts(table.cells(columns.default_entry))]
    total = np.array([titles.says_total(row) for row in rows], bool)
    columns.notes += left_out(table.name, list(compress(rows, total)), int((~default).sum()))
    kept = default & ~total
    return None if kept.all() else kept


def parse_objects(cells: Sequence[Any], name: str, column: int, title: str, first_row: int = 0) -> np.ndarray:
    """The numbers of a column of text or of mixed objects."""
    numbers, values = Numbers(), np.empty(len(cells))
    for place, cell in enumerate(cells):
        value = float(cell) if isinstance(cell, int | float | np.floating) else numbers.value(as_text(cell))
        if value is None:
            where = f"{name}, row {first_row + place + 1}, column {column + 1} ('{title}')"
            raise numbers.refusal(as_text(cell), where)
        values[place] = value
    return values
