"""pandas DataFrames."""

from __future__ import annotations

import threading
from functools import partial
from typing import Any

import numpy as np

from fabdask._io import collector, typed
from fabdask._io.labels import as_text, as_texts
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import check_shape, orient_object
from fabdask._io.tables import ReadTable
from fabdask._store.source import DenseMatrix, Matrix, Source


def index_labels(index: Any) -> list[str] | None:
    """None for the index that pandas gives an axis without names."""
    is_default = index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if is_default else as_texts(index.tolist())


def series_cells(series: Any) -> list[Any]:
    """The values as Python objects, with None where they are missing."""
    return [None if absent else value for value, absent in zip(series.tolist(), series.isna().tolist(), strict=True)]


def _column_cells(frame: Any, column: int) -> list[Any]:
    return series_cells(frame.iloc[:, column])


def _kind(dtype: Any) -> str:
    if dtype.kind in "biuf":
        return "number"
    return "text" if dtype.kind in "OSU" and dtype.name != "category" else "other"


def read_frame(frame: Any, options: ReadOptions, name: str = "the DataFrame") -> Source:
    header, kinds = as_texts(frame.columns.tolist()), [_kind(dtype) for dtype in frame.dtypes]
    if any(dtype.kind in "iuf" for dtype in frame.dtypes):  # Beside numbers, True and False describe the samples.
        kinds = ["other" if dtype.kind == "b" else kind for dtype, kind in zip(frame.dtypes, kinds, strict=True)]
    table = typed.TypedTable(name, header, kinds, partial(_column_cells, frame), index_labels(frame.index))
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
            frame.isetitem(column, typed.parse_objects(_column_cells(frame, column), name, column, header[column]))
    matrix: Matrix = _FrameMatrix(frame, np.array(columns.values), genes)
    is_sparse = any(hasattr(dtype, "fill_value") for dtype in frame.dtypes)
    if shape[0] * shape[1] <= collector.MEMORY_VALUES and not is_sparse:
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
                piece = self._frame.iloc[:, _run(self._columns[rows])]
            else:
                piece = self._frame.iloc[rows].iloc[:, _run(self._columns)]
            if all(isinstance(dtype, np.dtype) for dtype in set(piece.dtypes)):
                values = piece.to_numpy(dtype=np.float64)
            else:
                values = piece.to_numpy(dtype=np.float64, na_value=np.nan)
        return values.T if self._transposed else values


def _run(places: np.ndarray) -> slice | np.ndarray:
    """A slice where one will do, since pandas then copies nothing."""
    return slice(places[0], places[-1] + 1) if len(places) and places[-1] - places[0] == len(places) - 1 else places
