"""Tables whose columns have types: DataFrames and Parquet files."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import titles
from fabdask._io.columns import Columns, could_be_names
from fabdask._io.labels import as_text, as_texts, listing
from fabdask._io.options import ReadOptions
from fabdask._io.text.numbers import MISSING, Numbers, is_text, is_whole, mixes_codes


@dataclass
class TypedTable:
    name: str
    header: list[str]
    kinds: list[str]
    """For each column "number", "text" (which may spell numbers) or "other"."""
    cells: Callable[[int], list[Any]]
    """Reads one column, with None where it is missing."""
    index: list[str] | None
    """The names of the rows, if they are kept apart from the columns."""

    def lay_out(self, options: ReadOptions) -> tuple[Columns, list[str] | None]:
        """The parts of the columns, and the names of the rows."""
        numeric = [
            kind == "number" or (kind == "text" and _spells_numbers(self, c)) for c, kind in enumerate(self.kinds)
        ]
        label = None if self.index is not None else _label_column(self, numeric)
        columns = Columns.assign(self.name, options, self.header, label, numeric)
        if wrong := [self.header[column] for column in columns.values if self.kinds[column] == "other"]:
            raise InputError(f"These columns of {self.name} do not hold numbers: {listing(wrong)}. Choose others.")
        return columns, self.index if columns.label is None else as_texts(self.cells(columns.label))


def _spells_numbers(table: TypedTable, column: int) -> bool:
    """Whether a column of objects is mostly numbers, so that any word in it is a fault."""
    cells = [cell for cell in as_texts(table.cells(column)[:1000]) if cell not in MISSING]
    return 2 * sum(map(is_text, cells)) <= len(cells) and not mixes_codes(cells)


def _label_column(table: TypedTable, numeric: Sequence[bool]) -> int | None:
    header = table.header
    named = [c for c, title in enumerate(header) if (c < 12 or not numeric[c]) and titles.says_names(title)]
    # A blank title says as little of a column of decimals as it does of a gene.
    named = [
        c for c in named if not numeric[c] or all(is_whole(cell or "0") for cell in as_texts(table.cells(c)[:1000]))
    ]
    if named:
        return next((column for column in named if not numeric[column]), named[0])
    texts = [c for c, kind in enumerate(table.kinds) if kind != "number" and not numeric[c]]
    return next((column for column in texts if could_be_names(as_texts(table.cells(column)[:1000]))), None)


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
