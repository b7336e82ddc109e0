"""Tables with a row for each sample, such as covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._readers import titles
from fabdask._readers.files import is_path
from fabdask._readers.labels import folded, listing, repeated
from fabdask._readers.objects import is_instance
from fabdask._readers.options import ReadOptions
from fabdask._readers.side.grid import Grid, of_columns, of_frame, open_grid
from fabdask._readers.side.top import Body, find_body
from fabdask._readers.text.lines import quoted
from fabdask._readers.text.numbers import MISSING, find_numbers, is_code, is_number, is_text, is_whole
from fabdask._readers.text.table import Row
from fabdask._readers.vocabulary import SAMPLE_IDS

# "None" is a level of a treatment or a mutation far more often than it is a gap.
_NO_LEVEL = MISSING - {"None"}


@dataclass
class SampleTable:
    name: str
    samples: list[str] | None
    """None where the rows have no names, and go with the samples by position."""
    columns: dict[str, np.ndarray]
    """float64 with NaN for numbers; objects, str or None, for categories."""
    notes: list[str] = field(default_factory=list)


def read_sample_table(data: Any, options: ReadOptions) -> SampleTable:
    """From a text, Excel or Parquet file, a DataFrame, a Series, a mapping of columns or an array."""
    if is_path(data):
        with open_grid(data, options) as grid:
            return _read(grid)
    if isinstance(data, Mapping):
        import pandas as pd

        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The mapping is not a table ({error}). Give each column one value a sample.") from None
    if is_instance(data, "pandas", "Series"):
        return _read(of_frame(data.to_frame("covariate" if data.name is None else data.name), "the Series"))
    if is_instance(data, "pandas", "Categorical"):
        return _read(of_columns("the Categorical", ["covariate"], [list(data)], [True]))
    if is_instance(data, "pandas", "DataFrame"):
        return _read(of_frame(data, "the DataFrame"))
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"A table of samples cannot have the shape {array.shape}. Give one row a sample.")
    columns = array.reshape(len(array), -1).T.tolist()
    return _read(of_columns("the array", [str(column) for column in range(len(columns))], columns))


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    return any(titles.says_sample(cell) or titles.key(cell) == "id" for cell in row.cells) and not any(
        map(is_number, row.cells)
    )


def _read(grid: Grid) -> SampleTable:
    body = find_body(grid, _is_header, needs_header=True)
    name, rows = grid.table.name, list(body.rows())
    if body.is_file and _lacks_header(body):
        raise InputError(f"{name} starts with the sample {quoted(body.title(0))}. Add a header that names its columns.")
    label = _label_column(grid, body, rows)
    table = SampleTable(name, None if label is None else [body.name(row, label) for row in rows], {})
    if table.samples is None and body.is_file:
        table.notes.append(f"{name} has no column of sample names, so its rows are taken in the order of the samples.")
    if label is not None and table.samples and not any(table.samples):
        raise InputError(
            f"{grid.table.where(rows[0].line, label)} names no sample, nor do the rows below. Fill them in."
        )
    if repeats := repeated([sample for sample in table.samples or [] if sample]):
        table.notes.append(f"Sample names repeat in {name}: {listing(repeats)}.")
    columns = [
        column
        for column in (body.columns() if label is not None or body.is_file else range(body.width))
        if column != label
    ]
    if not columns:
        raise InputError(f"{name} has no column besides the sample names. Give one column for each covariate.")
    if repeats := repeated([body.title(column) for column in columns if body.title(column)]):
        raise InputError(f"{name} has several columns called {listing(repeats)}. Give each its own name.")
    numeric = [column for column in columns if _is_numeric(grid, body, rows, column, table.notes)]
    cells = ((row.line, column, row.cell(column)) for row in rows for column in numeric)
    numbers = find_numbers(cells, grid.table.separator, None, grid.table.where)
    for column in columns:
        title = body.title(column) or f"column {column + 1}"
        if column in numeric:
            values = [numbers.value(row.cell(column)) for row in rows]
            if None in values:
                row = rows[values.index(None)]
                raise numbers.refusal(row.cell(column), grid.table.where(row.line, column, title))
            table.columns[title] = np.array(values, dtype=np.float64)
        else:
            absent = _NO_LEVEL if body.is_file else {""}
            levels = [None if row.cell(column) in absent else body.name(row, column) for row in rows]
            table.columns[title] = np.array(levels, dtype=object)
            table.notes += _look_alikes(name, title, levels)
    return table


def _lacks_header(body: Body) -> bool:
    """Whether the row that was taken for the header looks like the rows below it."""
    first = body.title(0)
    if not first or titles.says_names(first):
        return False
    if SAMPLE_IDS.fullmatch(first) and any(map(SAMPLE_IDS.fullmatch, body.cells(0))):
        return True
    others = [body.title(column) for column in range(1, body.width)]
    if titles.is_counter(others) or titles.is_counter([first, *others]):
        return False
    return any(is_number(title) or (title and title in body.cells(c)) for c, title in enumerate(others, 1))


def _look_alikes(name: str, title: str, levels: Sequence[str | None]) -> list[str]:
    """They are not merged, since the genotypes Aa and aa differ in the same way."""
    distinct = [level for level in dict.fromkeys(levels) if level]
    shared = set(repeated([folded(level) for level in distinct]))
    alike = [quoted(level) for level in distinct if folded(level) in shared]
    if not alike:
        return []
    return [f"Column {quoted(title)} of {name} has levels that look alike but are kept apart: {listing(alike)}."]


def _label_column(grid: Grid, body: Body, rows: Sequence[Row]) -> int | None:
    def cells(column: int) -> list[str]:
        return [row.cell(column) for row in rows]

    def is_distinct(column: int) -> bool:
        return len(set(cells(column))) == len(rows)

    used = [column for column in range(body.width) if body.title(column) or any(cells(column))]
    titled = [c for c in used if titles.says_sample(body.title(c)) or titles.key(body.title(c)) in ("id", "name")]
    named = [column for column in titled if is_distinct(column)]
    named.sort(key=lambda column: not titles.key(body.title(column)).startswith("sample"))
    if not body.is_file:
        return 0 if grid.indexed else next(iter(named), None)
    first = used[0]
    if not body.title(first) and not titles.is_counter(cells(first)) and not (named and first not in body.columns()):
        return first
    if named or first in titled:
        return named[0] if named else first
    words = [column for column in used if is_distinct(column) and all(map(is_text, cells(column)))]
    if words and (words[0] == first or not is_distinct(first) or body.is_numeric(first)):
        return words[0]
    if not body.title(first) and titles.is_positions(cells(first)):
        return None
    return None if body.is_numeric(first) and not all(map(is_whole, cells(first))) else first


def _is_numeric(grid: Grid, body: Body, rows: Sequence[Row], column: int, notes: list[str]) -> bool:
    """A column that is mostly numbers is numeric, so that a stray word in it is refused."""
    cells = [cell for row in rows if (cell := row.cell(column)) not in MISSING]
    words = [cell for cell in cells if is_text(cell)]
    where = f"Column {quoted(body.title(column))} of {grid.table.name}"
    if column in grid.categorical and (not words or 2 * len(words) > len(cells) or len(set(cells)) <= 10):
        if cells and len(words) < len(cells) and (words or not all(map(is_whole, cells))):
            notes.append(f"{where} holds numbers but its type is not numeric, so it is taken as categorical.")
        return not cells
    if 2 * len(words) > len(cells):
        if len(words) < len(cells):
            notes.append(f"{where} holds both words and numbers, and is taken as categorical.")
        return False
    if not words and any(map(is_code, cells)):
        notes.append(f"{where} holds codes with leading zeros, and is taken as categorical.")
        return False
    return True
