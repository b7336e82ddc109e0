"""Parquet tables in either orientation: one file, or a folder of parts as Dask and Spark write."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from fabdask._io import collector, spool, typed
from fabdask._io.files import InputFile, damaged
from fabdask._io.formats.parquet_parts import Part, Parts, find_parts
from fabdask._io.labels import as_texts, tidy
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import check_shape
from fabdask._io.tables import ReadTable
from fabdask._io.text.parsing import to_floats
from fabdask._store.location import Location
from fabdask._store.source import DenseMatrix, Matrix, Source, check_limits


def recognises(file: InputFile) -> bool:
    # The mark is followed by binary metadata. In text, PAR1 is a gene.
    return file.start.startswith(b"PAR1") and file.start[4:5] < b" " and not file.start[4:5].isspace()


def read(file: InputFile) -> Source:
    return _read(file.name, [Part.of_file(file)], file.options)


def read_folder(location: Location, options: ReadOptions) -> Source | None:
    return _read(location.name, parts, options) if (parts := find_parts(location)) else None


@contextmanager
def open_table(name: str, files: list[Part]) -> Iterator[tuple[Parts, list[int], typed.TypedTable]]:
    """The parts, the places of the fields that are not pandas' index, and those as a table."""
    try:
        parts = Parts(name, files)
        schema = parts.schema
        stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        levels = [place for key in stored if isinstance(key, str) for place in schema.get_all_field_indices(key)]
        places = [place for place in range(len(schema)) if place not in levels]
        header = [tidy(schema.field(place).name) for place in places]
        kinds = [_kind(schema.field(place).type) for place in places]
        index = _index(parts, stored, levels)
        yield parts, places, typed.TypedTable(name, header, kinds, lambda c: parts.cells(places[c]), index)
    except pa.ArrowException as error:
        raise damaged(name, error) from None


def _index(parts: Parts, stored: list[Any], levels: list[int]) -> list[str] | None:
    if levels:
        cells = list(map(parts.cells, levels))
        # Dask stores an index that has no name too. It counts rows, and may start again in each part.
        is_unnamed = len(levels) == 1 and parts.schema.field(levels[0]).name.startswith("__")
        if is_unnamed and all(this in (0, last + 1) for last, this in pairwise([-1, *cells[0]])):
            return None
        return as_texts(cells[0] if len(cells) == 1 else zip(*cells, strict=True))
    if stored and isinstance(stored[0], dict):
        span = range(stored[0]["start"], stored[0]["stop"], stored[0]["step"])
        if len(span) == parts.n_rows and (stored[0].get("name") or span != range(len(span))):
            return as_texts(span)
    return None


def _kind(kind: Any) -> str:
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return "number"
    return "text" if pa.types.is_string(kind) or pa.types.is_large_string(kind) else "other"


def _read(name: str, files: list[Part], options: ReadOptions) -> Source:
    with open_table(name, files) as (parts, places, table):
        check_limits(parts.n_rows, 0, name)  # before so many names are read
        columns, rows = table.lay_out(options)
        genes, shape = columns.orient(name, options, rows), (parts.n_rows, len(columns.values))
        check_shape(shape, genes, name)
        is_single = all(parts.schema.field(places[column]).type == pa.float32() for column in columns.values)
        dtype = np.float32 if is_single else np.float64
        matrix = _gather(_tiles(parts, places, table, columns.values, dtype), shape, dtype, genes)
        # They are read now, since the file is about to be closed.
        others = {column: table.cells(column).copy for column in columns.annotations}
        return ReadTable(name, options, columns, genes, matrix, rows, others).source()


def _tiles(
    parts: Parts, places: list[int], table: typed.TypedTable, values: list[int], dtype: type
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Pieces of the table, each with its first row and column. A row group may be the whole file, so it is
    read a few columns at a time."""
    first_row = 0
    for height, read_fields in parts.groups():
        width = max(spool.TILE_VALUES // 2 // max(height, 1), 1)
        for start in range(0, len(values), width):
            chosen = values[start : start + width]
            tile: np.ndarray = np.empty((len(chosen), height), dtype)
            piece = read_fields([places[column] for column in chosen])
            for row, column, cells in zip(tile, chosen, piece, strict=True):
                if table.kinds[column] == "text" or pa.types.is_decimal(cells.type):
                    row[:] = typed.parse_objects(cells.to_pylist(), table.name, column, table.header[column], first_row)
                else:
                    row[:] = to_floats(cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False))
            yield first_row, start, tile.T
        first_row += height


def _gather(tiles: Iterator[tuple[int, int, np.ndarray]], shape: tuple[int, int], dtype: type, genes: str) -> Matrix:
    if shape[0] * shape[1] <= collector.MEMORY_VALUES:
        values: np.ndarray = np.empty(shape, dtype, order="F")
        for row, column, tile in tiles:
            values[row : row + tile.shape[0], column : column + tile.shape[1]] = tile
        return DenseMatrix(values.T if genes == "rows" else values)
    matrix = spool.SpooledMatrix()
    for row, column, tile in tiles:
        if genes == "rows":
            matrix.add(column, row, tile.T)
        else:
            matrix.add(row, column, tile)
    return matrix
