"""Read tables whose columns have declared types: DataFrames and Parquet files."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names, matrices
from fabdask._io.column_roles import Columns, could_be_names
from fabdask._io.labels import as_text, as_texts, listing
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import check_shape, orient_object
from fabdask._io.tables import ReadTable
from fabdask._io.text.numbers import MISSING, Numbers, is_text, is_whole, mixes_codes
from fabdask._store.older_formats import USES_EARLIER_RULES
from fabdask._store.source import DenseMatrix, Matrix, Source


def index_labels(index: Any) -> list[str] | None:
    """The labels of a pandas index, or None if it is the default one of 0, 1, 2 and so on."""
    is_default = index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if is_default else as_texts(index.tolist())


def series_cells(series: Any) -> list[Any]:
    """The values as Python objects, with None where they are missing. Categories are text, even if they are numbers."""
    values = series.tolist()
    if series.dtype.name == "category" and not USES_EARLIER_RULES.get():
        values = [value if isinstance(value, str) else as_text(value) for value in values]
    return [None if absent else value for value, absent in zip(values, series.isna().tolist(), strict=True)]


def _column_cells(frame: Any, column: int) -> list[Any]:
    return series_cells(frame.iloc[:, column])


def column_kind(dtype: Any) -> str:
    if dtype.kind in "biuf":
        return "number"
    return "text" if dtype.kind in "OSU" and dtype.name != "category" else "other"


def read_frame(frame: Any, options: ReadOptions, name: str = "the DataFrame") -> Source:
    header, kinds = as_texts(frame.columns.tolist()), [column_kind(dtype) for dtype in frame.dtypes]
    if any(dtype.kind in "iuf" for dtype in frame.dtypes):  # Beside numbers, True and False describe the samples.
        kinds = ["other" if dtype.kind == "b" else kind for dtype, kind in zip(frame.dtypes, kinds, strict=True)]
    table = TypedTable(name, header, kinds, partial(_column_cells, frame), index_labels(frame.index))
    columns, rows = table.lay_out(options)
    genes = columns.genes
    if genes is None:
        corner = columns.title(columns.label) or as_text(frame.index.name)
        genes, notes = orient_object(name, options, rows, columns.names, corner, columns.described)
        columns.notes += notes
    shape = len(frame), len(columns.values)
    check_shape(shape, genes, name)
    if spelled := [column for column in columns.values if kinds[column] == "text"]:
        frame = frame.copy(deep=False)
        for column in spelled:
            frame.isetitem(column, parse_objects(_column_cells(frame, column), name, column, header[column]))
    matrix: Matrix = _FrameMatrix(frame, np.array(columns.values), genes)
    is_sparse = any(hasattr(dtype, "fill_value") for dtype in frame.dtypes)
    if shape[0] * shape[1] <= matrices.MEMORY_VALUES and not is_sparse:
        matrix = DenseMatrix(matrix.read(slice(None)))
    others = {column: partial(table.cells, column) for column in columns.annotations}
    return ReadTable(name, options, columns, genes, matrix, rows, others).source()


class _FrameMatrix:
    """Some columns of a DataFrame, converted one band at a time."""

    def __init__(self, frame: Any, columns: np.ndarray, genes: str) -> None:
        self._frame, self._columns, self._transposed = frame, columns, genes == "rows"
        self._lock = threading.Lock()

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = len(self._frame), len(self._columns)
        return (columns, rows) if self._transposed else (rows, columns)

    def read(self, rows: slice) -> np.ndarray:
        with self._lock:
            if self._transposed:
                piece = self._frame.iloc[:, _as_slice(self._columns[rows])]
            else:
                piece = self._frame.iloc[rows].iloc[:, _as_slice(self._columns)]
            if all(isinstance(dtype, np.dtype) for dtype in set(piece.dtypes)):
                values = piece.to_numpy(dtype=np.float64)
            else:
                values = piece.to_numpy(dtype=np.float64, na_value=np.nan)
        return values.T if self._transposed else values


def _as_slice(places: np.ndarray) -> slice | np.ndarray:
    """The positions as a slice if they are consecutive, since pandas then copies nothing."""
    return slice(places[0], places[-1] + 1) if len(places) and places[-1] - places[0] == len(places) - 1 else places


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
        """The role of each column, and the names of the rows."""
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
    named = [c for c, title in enumerate(header) if (c < 12 or not numeric[c]) and known_names.says_names(title)]
    # A column of decimals never holds names, whatever its title.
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
