"""Parquet tables in either orientation: one file, or a folder of parts as Dask and Spark write."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import IO, Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa

from fabdask._errors import InputError
from fabdask._io import dataframes, matrices
from fabdask._io.files import InputFile, damaged
from fabdask._io.labels import as_texts, listing, tidy
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import check_shape
from fabdask._io.tables import ReadTable
from fabdask._io.text.parsing import to_floats
from fabdask._store.location import Location
from fabdask._store.source import DenseMatrix, Matrix, Source, check_limits

_PART = re.compile(r".*\.(parquet|parq|pq)|part-\d[^.]*", re.IGNORECASE)
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    keys: Mapping[str, str | None] = field(default_factory=dict)
    """The values of the partition columns, from folders such as `tissue=lung/`."""

    @classmethod
    def of_file(cls, file: InputFile) -> Part:
        return cls(file.name, lambda: nullcontext(file.stream))


def find_parts(folder: Location, keys: Mapping[str, str | None] | None = None) -> list[Part]:
    """In the order of their numbers: part.9 comes before part.10. Names that start with `_` or `.` are no data."""
    parts = []
    for name in sorted(folder.children(), key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)):
        key, is_key, value = map(unquote, name.partition("="))
        if name.startswith(("_", ".")):
            continue
        if is_key and (folder / name).is_folder():
            parts += find_parts(folder / name, {**(keys or {}), key: None if value == _MISSING_PARTITION else value})
        elif _PART.fullmatch(name) and not (folder / name).is_folder():
            parts.append(Part(name, (folder / name).open, keys or {}))
    return parts


class Parts:
    """The files of one table, opened one at a time. Columns are addressed by position, since names may repeat."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        import pyarrow.parquet

        self._parts, self._metadata, schemas = parts, [], []
        for part in parts:
            with part.open() as stream:
                file = pyarrow.parquet.ParquetFile(stream)
                self._metadata.append(file.metadata)
                schemas.append(file.schema_arrow)
            if unshared := {*schemas[-1].names, *part.keys} ^ {*schemas[0].names, *parts[0].keys}:
                raise InputError(
                    f"The parts of {name} are not one table: {parts[0].name} and {part.name} differ in the columns "
                    f"{listing(sorted(unshared))}. Give one file, or a folder that holds only its parts."
                )
        is_uniform = all(schema.equals(schemas[0]) for schema in schemas)
        self.schema = schemas[0] if is_uniform else pa.unify_schemas(schemas, promote_options="permissive")
        self._stored: list[str] = self.schema.names
        for key in parts[0].keys:
            if key not in self._stored:
                self.schema = self.schema.append(pa.field(key, pa.dictionary(pa.int32(), pa.string())))
        self.n_rows: int = sum(metadata.num_rows for metadata in self._metadata)

    def row_groups(self) -> Iterator[tuple[int, Callable[[Sequence[int]], list[Any]]]]:
        """Yield each row group's length, and a function that reads its columns until the next group is yielded."""
        import pyarrow.parquet

        for part, metadata in zip(self._parts, self._metadata, strict=True):
            with part.open() as stream:
                file = pyarrow.parquet.ParquetFile(stream, metadata=metadata, pre_buffer=False)
                for group in range(metadata.num_row_groups):
                    yield metadata.row_group(group).num_rows, partial(self._read, file, group)

    def _read(self, file: Any, group: int, places: Sequence[int]) -> list[Any]:
        piece = file.read_row_group(group, list(dict.fromkeys(self._stored[place] for place in places)))
        here, there = self.schema.get_all_field_indices, piece.schema.get_all_field_indices
        return [piece.column(there(name := self._stored[place])[here(name).index(place)]) for place in places]

    def cells(self, place: int) -> list[Any]:
        if place >= len(self._stored):
            key, parts = self.schema.field(place).name, zip(self._parts, self._metadata, strict=True)
            return [part.keys[key] for part, metadata in parts for _ in range(metadata.num_rows)]
        pieces = (read([place])[0] for _, read in self.row_groups())
        texts = (piece.cast(pa.string()) if pa.types.is_temporal(piece.type) else piece for piece in pieces)
        return [cell for piece in texts for cell in piece.to_pylist()]


def recognises(file: InputFile) -> bool:
    # Parquet's signature is followed by binary data. In a text file, PAR1 is a gene.
    return file.start.startswith(b"PAR1") and file.start[4:5] < b" " and not file.start[4:5].isspace()


def read(file: InputFile) -> Source:
    return _read(file.name, [Part.of_file(file)], file.options)


def read_folder(location: Location, options: ReadOptions) -> Source | None:
    return _read(location.name, parts, options) if (parts := find_parts(location)) else None


@contextmanager
def open_table(name: str, files: list[Part]) -> Iterator[tuple[Parts, list[int], dataframes.TypedTable]]:
    """Yield the files, the positions of the columns that are not pandas' index, and those columns as a table."""
    try:
        parts = Parts(name, files)
        schema = parts.schema
        stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        levels = [place for key in stored if isinstance(key, str) for place in schema.get_all_field_indices(key)]
        places = [place for place in range(len(schema)) if place not in levels]
        header = [tidy(schema.field(place).name) for place in places]
        kinds = [_column_kind(schema.field(place).type) for place in places]
        index = _row_names(parts, stored, levels)
        yield parts, places, dataframes.TypedTable(name, header, kinds, lambda c: parts.cells(places[c]), index)
    except pa.ArrowException as error:
        raise damaged(name, error) from None


def _row_names(parts: Parts, stored: list[Any], levels: list[int]) -> list[str] | None:
    if levels:
        cells = list(map(parts.cells, levels))
        # Dask also stores an unnamed index, which only counts rows and may restart in each part.
        is_unnamed = len(levels) == 1 and parts.schema.field(levels[0]).name.startswith("__")
        if is_unnamed and all(this in (0, last + 1) for last, this in pairwise([-1, *cells[0]])):
            return None
        return as_texts(cells[0] if len(cells) == 1 else zip(*cells, strict=True))
    if stored and isinstance(stored[0], dict):
        span = range(stored[0]["start"], stored[0]["stop"], stored[0]["step"])
        if len(span) == parts.n_rows and (stored[0].get("name") or span != range(len(span))):
            return as_texts(span)
    return None


def _column_kind(kind: Any) -> str:
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind) or pa.types.is_null(kind):
        return "number"
    return "text" if pa.types.is_string(kind) or pa.types.is_large_string(kind) else "other"


def _read(name: str, files: list[Part], options: ReadOptions) -> Source:
    with open_table(name, files) as (parts, places, table):
        check_limits(parts.n_rows, 0, name)  # Refuse too many rows before their names are read.
        columns, rows = table.lay_out(options)
        genes, shape = columns.orient(name, options, rows), (parts.n_rows, len(columns.values))
        check_shape(shape, genes, name)
        is_float32 = all(parts.schema.field(places[column]).type == pa.float32() for column in columns.values)
        dtype = np.float32 if is_float32 else np.float64
        matrix = _collect_tiles(_read_tiles(parts, places, table, columns.values, dtype), shape, dtype, genes)
        # The annotations are read now, since the file is about to be closed.
        others = {column: table.cells(column).copy for column in columns.annotations}
        return ReadTable(name, options, columns, genes, matrix, rows, others).source()


def _read_tiles(
    parts: Parts, places: list[int], table: dataframes.TypedTable, values: list[int], dtype: type
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield (first row, first column, values). A row group may be huge, so a few columns are read at a time."""
    first_row = 0
    for height, read_fields in parts.row_groups():
        width = max(matrices.TILE_VALUES // 2 // max(height, 1), 1)
        for start in range(0, len(values), width):
            chosen = values[start : start + width]
            tile: np.ndarray = np.empty((len(chosen), height), dtype)
            piece = read_fields([places[column] for column in chosen])
            for row, column, cells in zip(tile, chosen, piece, strict=True):
                if table.kinds[column] == "text" or pa.types.is_decimal(cells.type):
                    row[:] = dataframes.parse_objects(
                        cells.to_pylist(), table.name, column, table.header[column], first_row
                    )
                else:
                    row[:] = to_floats(cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False))
            yield first_row, start, tile.T
        first_row += height


def _collect_tiles(
    tiles: Iterator[tuple[int, int, np.ndarray]], shape: tuple[int, int], dtype: type, genes: str
) -> Matrix:
    if shape[0] * shape[1] <= matrices.MEMORY_VALUES:
        values: np.ndarray = np.empty(shape, dtype, order="F")
        for row, column, tile in tiles:
            values[row : row + tile.shape[0], column : column + tile.shape[1]] = tile
        return DenseMatrix(values.T if genes == "rows" else values)
    matrix = matrices.SpooledMatrix()
    for row, column, tile in tiles:
        if genes == "rows":
            matrix.add(column, row, tile.T)
        else:
            matrix.add(row, column, tile)
    return matrix
