"""Parquet tables, in either orientation."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from fabdask._readers import collector, spool, typed
from fabdask._readers.files import InputFile, damaged
from fabdask._readers.labels import as_texts, tidy
from fabdask._readers.orientation import check_shape
from fabdask._readers.tables import ReadTable
from fabdask._readers.text.parsing import to_floats
from fabdask._storage.source import DenseMatrix, Matrix, Source, check_limits


def recognises(file: InputFile) -> bool:
    # The mark is followed by binary metadata. In text, PAR1 is a gene.
    return file.start.startswith(b"PAR1") and file.start[4:5] < b" " and not file.start[4:5].isspace()


class _Fields:
    """The fields of a Parquet file by their positions, since their names may repeat."""

    def __init__(self, parquet: Any) -> None:
        self.parquet = parquet
        self.schema = parquet.schema_arrow
        self._names: list[str] = self.schema.names

    def read(self, places: Sequence[int], group: int | None = None) -> list[Any]:
        """These fields, in one row group or in all."""
        names = list(dict.fromkeys(self._names[place] for place in places))
        piece = self.parquet.read(names) if group is None else self.parquet.read_row_group(group, names)
        here, there = self.schema.get_all_field_indices, piece.schema.get_all_field_indices
        return [piece.column(there(name := self._names[place])[here(name).index(place)]) for place in places]

    def cells(self, place: int) -> list[Any]:
        (column,) = self.read([place])
        return (column.cast(pa.string()) if pa.types.is_temporal(column.type) else column).to_pylist()


@contextmanager
def open_table(file: InputFile) -> Iterator[tuple[_Fields, list[int], typed.TypedTable]]:
    """The file's fields, the places of those that are not pandas' index, and those as a table."""
    import pyarrow.parquet

    try:
        fields = _Fields(pyarrow.parquet.ParquetFile(file.stream, pre_buffer=False))
        schema = fields.schema
        stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        levels = [place for name in stored if isinstance(name, str) for place in schema.get_all_field_indices(name)]
        places = [place for place in range(len(schema)) if place not in levels]
        header = [tidy(schema.field(place).name) for place in places]
        kinds = [_kind(schema.field(place).type) for place in places]
        index = _index(fields, stored, levels)
        yield fields, places, typed.TypedTable(file.name, header, kinds, lambda c: fields.cells(places[c]), index)
    except pa.ArrowException as error:
        raise damaged(file.name, error) from None


def _index(fields: _Fields, stored: list[Any], levels: list[int]) -> list[str] | None:
    if levels:
        return as_texts(zip(*map(fields.cells, levels), strict=True))
    if stored and isinstance(stored[0], dict):
        span = range(stored[0]["start"], stored[0]["stop"], stored[0]["step"])
        if len(span) == fields.parquet.metadata.num_rows and (stored[0].get("name") or span != range(len(span))):
            return as_texts(span)
    return None


def _kind(kind: Any) -> str:
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return "number"
    return "text" if pa.types.is_string(kind) or pa.types.is_large_string(kind) else "other"


def read(file: InputFile) -> Source:
    with open_table(file) as (fields, places, table):
        n_rows = fields.parquet.metadata.num_rows
        check_limits(n_rows, 0, file.name)  # before so many names are read
        columns, rows = table.lay_out(file.options)
        genes, shape = columns.orient(file.name, file.options, rows), (n_rows, len(columns.values))
        check_shape(shape, genes, file.name)
        is_single = all(fields.schema.field(places[column]).type == pa.float32() for column in columns.values)
        dtype = np.float32 if is_single else np.float64
        matrix = _gather(_tiles(fields, places, table, columns.values, dtype), shape, dtype, genes)
        # They are read now, since the file is about to be closed.
        others = {column: table.cells(column).copy for column in columns.others}
        return ReadTable(file.name, file.options, columns, genes, matrix, rows, others).source()


def _tiles(
    fields: _Fields, places: list[int], table: typed.TypedTable, values: list[int], dtype: type
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Pieces of the table, each with its first row and column. A row group may be the whole file, so it is
    read a few columns at a time."""
    first_row = 0
    for group in range(fields.parquet.num_row_groups):
        height = fields.parquet.metadata.row_group(group).num_rows
        width = max(spool.TILE_VALUES // max(height, 1), 1)
        for start in range(0, len(values), width):
            chosen = values[start : start + width]
            tile: np.ndarray = np.empty((len(chosen), height), dtype)
            piece = fields.read([places[column] for column in chosen], group)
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
