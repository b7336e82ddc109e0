"""Parquet tables, in either orientation."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from fabdask._readers import collector, spool, typed
from fabdask._readers.files import InputFile, damaged
from fabdask._readers.labels import as_text, as_texts, tidy
from fabdask._readers.text.parsing import to_floats
from fabdask._storage.source import DenseMatrix, Matrix, Source, check_limits


def recognises(file: InputFile) -> bool:
    return file.start.startswith(b"PAR1") and not file.start[4:16].decode("latin-1").replace("\t", "").isprintable()


@contextmanager
def open_table(file: InputFile) -> Iterator[tuple[Any, list[str], typed.TypedTable]]:
    """The Parquet file, the fields that are not pandas' index, and those as a table."""
    import pyarrow.parquet

    try:
        parquet = pyarrow.parquet.ParquetFile(file.stream, pre_buffer=False)
        schema = parquet.schema_arrow
        stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        levels = [level for level in stored if isinstance(level, str) and level in schema.names]
        fields = [field for field in schema if field.name not in levels]
        names = [field.name for field in fields]
        if len(set(names)) < len(names):
            raise pa.ArrowInvalid("several columns have the same name, and Parquet tells them apart by name alone")

        def cells(column: int) -> list[Any]:
            return _cells(parquet, names[column])

        index = _index(parquet, stored, levels)
        yield (
            parquet,
            names,
            typed.TypedTable(file.name, [tidy(n) for n in names], [_kind(f.type) for f in fields], cells, index),
        )
    except pa.ArrowException as error:
        raise damaged(file.name, error) from None


def _cells(parquet: Any, name: str) -> list[Any]:
    column = parquet.read([name], use_threads=False).column(name)
    return (column.cast(pa.string()) if pa.types.is_temporal(column.type) else column).to_pylist()


def _index(parquet: Any, stored: list[Any], levels: list[str]) -> list[str] | None:
    if levels:
        names = [as_text(parts) for parts in zip(*(_cells(parquet, level) for level in levels), strict=True)]
        return names
    if stored and isinstance(stored[0], dict):
        span = range(stored[0]["start"], stored[0]["stop"], stored[0]["step"])
        if len(span) == parquet.metadata.num_rows and (stored[0].get("name") or span != range(len(span))):
            return as_texts(span)
    return None


def _kind(kind: Any) -> str:
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return "number"
    return "text" if pa.types.is_string(kind) or pa.types.is_large_string(kind) else "other"


def read(file: InputFile) -> Source:
    with open_table(file) as (parquet, names, table):
        table.cells = cache(table.cells) if table.kinds.count("text") < 100 else table.cells
        plan = typed.plan(table)
        columns = plan.columns
        genes = columns.orient(file.name, file.options, plan.rows)
        shape = parquet.metadata.num_rows if plan.rows is None else len(plan.rows), len(columns.values)
        n_samples, n_genes = shape[::-1] if genes == "rows" else shape
        check_limits(n_samples, n_genes, file.name)
        matrix = _gather(_tiles(parquet, names, table, plan), shape, genes)
        if genes == "columns":
            for annotation in plan.annotations.values():
                annotation()  # They are kept, since the file is about to be closed.
        return columns.source(file.name, file.options, matrix, genes, plan.rows, plan.annotations)


def _tiles(
    parquet: Any, names: list[str], table: typed.TypedTable, plan: typed.Plan
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Pieces of the table, each with its first row and column. A row group may be the whole file, so it is
    read a few columns at a time."""
    values, read_rows, kept_rows = plan.columns.values, 0, 0
    for group in range(parquet.num_row_groups):
        height = parquet.metadata.row_group(group).num_rows
        kept = slice(None) if plan.kept is None else plan.kept[read_rows : read_rows + height]
        width = max(spool.TILE_VALUES // max(height, 1), 1)
        for start in range(0, len(values), width):
            chosen = values[start : start + width]
            piece = parquet.read_row_group(group, [names[column] for column in chosen])
            tile = np.empty((len(chosen), height))
            for place, column in enumerate(chosen):
                cells = piece.column(names[column])
                if table.kinds[column] == "text" or pa.types.is_decimal(cells.type):
                    tile[place] = typed.parse_objects(cells.to_pylist(), table.name, column, names[column], read_rows)
                else:
                    tile[place] = to_floats(
                        cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False)
                    )
            yield kept_rows, start, tile.T[kept]
        read_rows += height
        kept_rows += height if isinstance(kept, slice) else int(kept.sum())


def _gather(tiles: Iterator[tuple[int, int, np.ndarray]], shape: tuple[int, int], genes: str) -> Matrix:
    if shape[0] * shape[1] <= collector.MEMORY_VALUES:
        values = np.empty(shape, order="F")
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
