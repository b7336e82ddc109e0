"""Parquet tables in either orientation: one file, or a folder of parts as Dask and Spark write."""

from __future__ import annotations

import json
import re
from collections import Counter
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
from fabdask._io import banded_matrices
from fabdask._io.labels import as_texts, listing, tidy
from fabdask._io.open_file import InputFile, damaged, reading
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import lay_out, parse_objects
from fabdask._io.table_layout import check_shape
from fabdask._io.table_to_source import as_source
from fabdask._io.text.body import to_floats
from fabdask._io.typed_table import TypedTable
from fabdask._store.location import Location
from fabdask._store.source import DenseMatrix, Source, check_limits

# Files and folders whose names start with `_` or `.` hold no data.
_PART = re.compile(r"([^_./][^/]*/)*([^_./][^/]*\.(parquet|parq|pq)|part-\d[^./]*)", re.IGNORECASE)
# These show a table in a subfolder, an unfinished Spark job, or a table of Spark Streaming, Hudi or Iceberg.
_NOT_PLAIN = re.compile(r"/_metadata$|/_delta_log/|(^|/)(_temporary|_spark_metadata|\.hoodie)/|\.metadata\.json$")
_DELTA_EXTENSIONS = re.compile(rb'"deletionVector":\s*\{|"delta\.columnMapping\.mode":\s*"(name|id)"')
_MISSING_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_KINDS = dict.fromkeys((pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null), "number")
_KINDS |= dict.fromkeys((pa.types.is_string, pa.types.is_large_string), "text")
RowLimit = Callable[[str, int], None]  # Given a table's name and its number of rows, it refuses too many.


@dataclass(frozen=True)
class Part:
    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    keys: Mapping[str, str | None] = field(default_factory=dict)
    """The values of the partition columns, from folders such as `tissue=lung/`."""
    n_rows: int | None = None
    """The number of rows that the folder's `_metadata` declares for it."""

    @classmethod
    def of_file(cls, file: InputFile) -> Part:
        return cls(file.name, lambda: nullcontext(file.stream))


def find_parts(folder: Location, notes: list[str] | None = None) -> list[Part]:
    """Return the parts in and below a folder: those that its `_metadata` or Delta log lists, or else all of them."""
    # In the order of their numbers, part.9 comes before part.10.
    paths = sorted(folder.visible_files(), key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path))
    found = dict.fromkeys(filter(_PART.fullmatch, paths))
    if found and (sign := next(filter(_NOT_PLAIN.search, paths), None)):
        raise InputError(
            f"{folder} holds {sign}, so its Parquet files may not be one finished table. Give the folder of the table "
            "itself, or export the table to plain Parquet with the program that wrote it."
        )
    with reading(folder, ValueError, KeyError, pa.ArrowException):
        listed = _delta_parts(folder, paths) if "_delta_log" in folder.visible_children() else None
        if listed is None and "_metadata" in paths:
            import pyarrow.parquet as pq

            metadata, sizes = pq.read_metadata(pa.BufferReader((folder / "_metadata").read())), Counter[str]()
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                sizes[group.column(0).file_path] += group.num_rows
            listed = sizes if sizes and all(sizes) else None  # It may hold only the schema.
    if listed is not None and notes is not None and (stale := [path for path in found if path not in listed]):
        notes.append(f"These files in {folder.name} are left out, since its metadata omits them: {listing(stale)}.")
    if absent := sorted({*(listed or ())} - {*paths}):
        raise damaged(str(folder), f"its metadata lists parts that are missing: {listing(absent)}")
    parts = []
    for path, n_rows in (found if listed is None else listed).items():
        pairs = (map(unquote, pair) for pair in re.findall(r"([^/=]+)=([^/]*)/", path))
        keys = {key: None if value == _MISSING_PARTITION else value for key, value in pairs}
        parts.append(Part(path, (folder / path).open, keys, n_rows))
    return parts


def _delta_parts(folder: Location, paths: list[str]) -> Mapping[str, int | None]:
    """Replay the log of a Delta table, and return the parts of its newest version."""
    commits = [path for path in paths if re.fullmatch(r"_delta_log/\d+\.json", path)]
    log = b"\n".join((folder / path).read() for path in commits)
    if commits[-1:] != [f"_delta_log/{len(commits) - 1:020}.json"] or _DELTA_EXTENSIONS.search(log):
        raise InputError(
            f"{folder} is a Delta table with a shortened log, deletion vectors or renamed columns. Export it to "
            "plain Parquet with the program that wrote it."
        )
    parts: dict[str, None] = {}
    for action in map(json.loads, filter(bytes.strip, log.splitlines())):
        if "remove" in action:
            parts.pop(unquote(action["remove"]["path"]), None)
        elif "add" in action:
            parts[unquote(action["add"]["path"])] = None
    return parts


class Parts:
    """The files of one table, opened one at a time. Columns are addressed by position, since names may repeat."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        import pyarrow.parquet as pq

        self._parts, self._metadata, schemas = parts, [], []
        for part in parts:
            with part.open() as stream:
                file = pq.ParquetFile(stream)
                self._metadata.append(file.metadata)
                schemas.append(file.schema_arrow)
            if part.n_rows not in (None, file.metadata.num_rows):
                raise damaged(name, f"{part.name} has another number of rows than _metadata declares for it")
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
        import pyarrow.parquet as pq

        for part, metadata in zip(self._parts, self._metadata, strict=True):
            with part.open() as stream:
                file = pq.ParquetFile(stream, metadata=metadata, pre_buffer=False, page_checksum_verification=True)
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
    if not (parts := find_parts(location, notes := list[str]())):
        return None
    source = _read(location.name, parts, options)
    source.notes += notes
    return source


@contextmanager
def open_table(name: str, files: list[Part], limit: RowLimit | None) -> Iterator[tuple[Parts, list[int], TypedTable]]:
    """Yield the files, the positions of the columns that are not pandas' index, and those columns as a table."""
    with reading(name, pa.ArrowException, json.JSONDecodeError, UnicodeError):
        parts = Parts(name, files)
        if limit:
            limit(name, parts.n_rows)  # This comes before the names of the rows are read.
        schema = parts.schema
        stored = json.loads((schema.metadata or {}).get(b"pandas", "{}")).get("index_columns", [])
        levels = [place for key in stored if isinstance(key, str) for place in schema.get_all_field_indices(key)]
        places = [place for place in range(len(schema)) if place not in levels]
        header = [tidy(schema.field(place).name) for place in places]
        types = (schema.field(place).type for place in places)
        kinds = [next((kind for is_of, kind in _KINDS.items() if is_of(one)), "other") for one in types]
        index = _row_names(parts, stored, levels)
        yield parts, places, TypedTable(name, header, kinds, lambda c: parts.cells(places[c]), index)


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


def _read(name: str, files: list[Part], options: ReadOptions) -> Source:
    with open_table(name, files, lambda _, n_rows: check_limits(n_rows, 0, name)) as (parts, places, table):
        columns = lay_out(table, options)
        genes, shape = columns.orient(name, options, table.index), (parts.n_rows, len(columns.values))
        check_shape(shape, genes, name)
        is_float32 = all(parts.schema.field(places[column]).type == pa.float32() for column in columns.values)
        dtype = np.float32 if is_float32 else np.float64
        is_small = shape[0] * shape[1] <= banded_matrices.MEMORY_VALUES
        values: np.ndarray = np.empty(shape if is_small else (0, 0), dtype, order="F")
        spool, first_row = None if is_small else banded_matrices.SpooledMatrix(), 0
        for height, read_fields in parts.row_groups():
            # A row group may be huge, so a few columns are read at a time.
            width = max(banded_matrices.TILE_VALUES // 2 // max(height, 1), 1)
            for start in range(0, shape[1], width):
                chosen = columns.values[start : start + width]
                tile = values[first_row : first_row + height, start : start + width]
                tile = tile if is_small else np.empty((height, len(chosen)), dtype, order="F")
                for into, column, cells in zip(tile.T, chosen, read_fields([places[c] for c in chosen]), strict=True):
                    if table.kinds[column] == "text" or pa.types.is_decimal(cells.type):
                        into[:] = parse_objects(cells.to_pylist(), name, column, table.header[column], first_row)
                    else:
                        into[:] = to_floats(
                            cells if cells.type == pa.float64() else cells.cast(pa.float64(), safe=False)
                        )
                if spool:
                    spool.add(first_row, start, tile, transposed=genes == "rows")
            first_row += height
        matrix = spool or DenseMatrix(values.T if genes == "rows" else values)
        # The annotations are read now, since the file is about to be closed.
        table.cells = {column: table.cells(column) for column in columns.annotations}.__getitem__
        return as_source(table, columns, options, genes, matrix)
