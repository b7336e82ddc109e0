"""The files of a Parquet table, read as one."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any
from urllib.parse import unquote

import pyarrow as pa

from fabdask._errors import InputError
from fabdask._io.files import InputFile
from fabdask._io.labels import listing
from fabdask._store.location import Location

_PART = re.compile(r".*\.(parquet|parq|pq)|part-\d[^.]*", re.IGNORECASE)
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Part:
    name: str
    open: Callable[[], AbstractContextManager[IO[bytes]]]
    keys: Mapping[str, str | None] = field(default_factory=dict)
    """The columns that its folders stand for, as `tissue=lung/` does."""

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
            parts += find_parts(folder / name, {**(keys or {}), key: None if value == _NO_KEY else value})
        elif _PART.fullmatch(name) and not (folder / name).is_folder():
            parts.append(Part(name, (folder / name).open, keys or {}))
    return parts


class Parts:
    """Fields are known by their positions, since their names may repeat. One file is open at a time."""

    def __init__(self, name: str, parts: Sequence[Part]) -> None:
        import pyarrow.parquet

        self._parts, self._metadata, schemas = parts, [], []
        for part in parts:
            with part.open() as stream:
                file = pyarrow.parquet.ParquetFile(stream)
                self._metadata.append(file.metadata)
                schemas.append(file.schema_arrow)
            if odd := {*schemas[-1].names, *part.keys} ^ {*schemas[0].names, *parts[0].keys}:
                raise InputError(
                    f"The parts of {name} are not one table: {parts[0].name} and {part.name} differ in the columns "
                    f"{listing(sorted(odd))}. Give one file, or a folder that holds only its parts."
                )
        is_one = all(schema.equals(schemas[0]) for schema in schemas)
        self.schema = schemas[0] if is_one else pa.unify_schemas(schemas, promote_options="permissive")
        self._stored: list[str] = self.schema.names
        for key in parts[0].keys:
            if key not in self._stored:
                self.schema = self.schema.append(pa.field(key, pa.dictionary(pa.int32(), pa.string())))
        self.n_rows: int = sum(metadata.num_rows for metadata in self._metadata)

    def groups(self) -> Iterator[tuple[int, Callable[[Sequence[int]], list[Any]]]]:
        """Each row group's height, and a function that reads some of its fields until the next is asked for."""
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
        pieces = (read([place])[0] for _, read in self.groups())
        texts = (piece.cast(pa.string()) if pa.types.is_temporal(piece.type) else piece for piece in pieces)
        return [cell for piece in texts for cell in piece.to_pylist()]
