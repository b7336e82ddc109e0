"""The Zarr arrays that fabdask writes, as handles that are small to pickle.

Chunks are encoded and decoded here, and tests/engine/test_shortcuts.py checks them against Zarr's. The zarr package
copies each chunk several times, which would add about a sixth to a large run, and its import would add a tenth to a
small one. It is used only for selections that are not rectangles, and for arrays that another program has encoded anew.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import product
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8

from fabdask._errors import InputError, StoreError
from fabdask._store.credentials import redact
from fabdask._store.location import Location, concurrently, out_of_sight
from fabdask._store.retries import retrying

_FILL_VALUES = {"string": "", "bool": False, "int32": 0, "int64": 0, "float32": "NaN", "float64": "NaN"}
"""The fill value of each Zarr data type that fabdask writes."""


class Overlap(NamedTuple):
    """The part of one chunk that lies in a selected rectangle."""

    name: str
    in_chunk: tuple[slice, ...]
    in_selection: tuple[slice, ...]
    is_whole: bool


@dataclass(frozen=True)
class Chunking:
    """The shape, data type and codecs of an array."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    kind: str
    shuffle: bool | None
    """Whether Blosc shuffles the bytes before it compresses them. None if the chunks are not compressed."""

    @classmethod
    def of(cls, document: Any) -> Chunking | None:
        """Read an array's `zarr.json`. Returns None if it is not as `metadata` writes it, as after a rechunking."""
        try:
            blosc = [codec["configuration"] for codec in document["codecs"] if codec["name"] == "blosc"]
            shape, chunks = tuple(document["shape"]), tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
            found = cls(shape, chunks, document["data_type"], blosc[0]["shuffle"] == "shuffle" if blosc else None)
            return found if min(chunks) > 0 and document == document | found.metadata() else None
        except (KeyError, TypeError, ValueError):
            return None

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(object) if self.kind == "string" else np.dtype(self.kind).newbyteorder("<")

    def metadata(self) -> dict[str, Any]:
        """The content of the array's `zarr.json`."""
        size = 1 if self.kind == "string" else self.dtype.itemsize
        codecs: list[dict[str, Any]] = [
            {"name": "bytes", **({"configuration": {"endian": "little"}} if size > 1 else {})}
        ]
        if self.kind == "string":
            codecs = [{"name": "vlen-utf8", "configuration": {}}]
        if self.shuffle is not None:
            shuffle = "shuffle" if self.shuffle else "noshuffle"
            blosc = {"typesize": size, "cname": "lz4", "clevel": 1, "shuffle": shuffle, "blocksize": 0}
            codecs.append({"name": "blosc", "configuration": blosc})
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.kind,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": _FILL_VALUES[self.kind],
            "codecs": [*codecs, {"name": "crc32c"}],
            "storage_transformers": [],
        }

    def locate(self, key: Any) -> tuple[tuple[int, ...], list[Overlap]] | None:
        """The shape of the rectangle that an index selects, and the chunks under it. None for any other selection."""
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) > len(self.shape) or not all(isinstance(part, slice) for part in parts):
            return None
        parts += (slice(None),) * (len(self.shape) - len(parts))
        spans = [range(size)[part] for part, size in zip(parts, self.shape, strict=True)]
        if not all(span and span.step == 1 for span in spans):
            return None
        numbers = (
            range(span[0] // chunk, span[-1] // chunk + 1) for span, chunk in zip(spans, self.chunks, strict=True)
        )
        return tuple(map(len, spans)), [self._overlap(position, spans) for position in product(*numbers)]

    def _overlap(self, position: tuple[int, ...], spans: list[range]) -> Overlap:
        """The part of the chunk at this position in the grid that lies within `spans`, one for each axis."""
        in_chunk, in_selection, is_whole = [], [], True
        for number, span, chunk, size in zip(position, spans, self.chunks, self.shape, strict=True):
            first, end = number * chunk, min((number + 1) * chunk, size)
            start, stop = max(span.start, first), min(span.stop, end)
            in_chunk.append(slice(start - first, stop - first))
            in_selection.append(slice(start - span.start, stop - span.start))
            is_whole &= (start, stop) == (first, end)
        return Overlap("/".join(map(str, ("c", *position))), tuple(in_chunk), tuple(in_selection), is_whole)

    def encode(self, values: np.ndarray) -> list[memoryview]:
        """The bytes of a chunk, followed by its checksum."""
        if values.ndim > 1 and not any(values.strides):
            return _encoded_constant(self, values.shape, values.flat[0].item())
        return self._encode(values)

    def _encode(self, values: np.ndarray) -> list[memoryview]:
        if values.shape == self.chunks:
            packed = np.ascontiguousarray(values, self.dtype)
        else:
            packed = np.full(self.chunks, _FILL_VALUES[self.kind], self.dtype)
            packed[tuple(map(slice, values.shape))] = values
        if self.kind == "string":
            packed = VLenUTF8().encode(packed)
        if self.shuffle is not None:
            packed = Blosc("lz4", 1, Blosc.SHUFFLE if self.shuffle else Blosc.NOSHUFFLE).encode(packed)
        body = np.frombuffer(packed, np.uint8)
        return [body.data, memoryview(google_crc32c.value(body).to_bytes(4, "little"))]

    def decode(self, content: bytes) -> np.ndarray:
        """The values of a chunk, as a read-only array. Raises ValueError if the chunk is damaged."""
        body = np.frombuffer(content, np.uint8)[:-4]
        if len(content) <= 4 or google_crc32c.value(body).to_bytes(4, "little") != content[-4:]:
            raise ValueError("a chunk's checksum is wrong")
        raw = body.data if self.shuffle is None else Blosc().decode(body)
        whole = VLenUTF8().decode(raw) if self.kind == "string" else np.frombuffer(raw, self.dtype)
        return whole.reshape(self.chunks)


@lru_cache(maxsize=8)
def _encoded_constant(chunking: Chunking, shape: tuple[int, ...], value: float) -> list[memoryview]:
    """A chunk in which all values are the same. Most tiles have one n and one prior variance."""
    return chunking._encode(np.full(shape, value, chunking.dtype))


@lru_cache(maxsize=32)
def _open(array: StoredArray, writable: bool) -> Any:
    """Open the array with the zarr package."""
    from fabdask._store.zarr_stores import open_array

    return open_array(array.location, writable)


@lru_cache(maxsize=32)
def _read_chunking(array: StoredArray) -> Chunking | None:
    return Chunking.of(_metadata(array.location))


def _metadata(location: Location) -> Any:
    return json.loads((location / "zarr.json").read())


@dataclass(frozen=True)
class StoredArray:
    """An array that fabdask wrote. Each chunk must be written whole, and by one task only."""

    location: Location
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Distinguishes this array from an earlier one in the same place, so that caches do not confuse them."""
    chunking: Chunking | None = None
    """Known if this run created the array, which saves each worker a request for its metadata."""

    @classmethod
    def create(
        cls,
        location: Location,
        shape: tuple[int, ...],
        chunks: tuple[int, ...],
        dtype: Any,
        dims: Sequence[str] | None = None,
        shuffle: bool | None = True,
        attributes: Mapping[str, Any] | None = None,
    ) -> StoredArray:
        """Write the metadata, leaving any chunks as they are. `shuffle=None` turns compression off."""
        chunks = tuple(max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True))
        chunking = Chunking(shape, chunks, "string" if dtype is str else np.dtype(dtype).name, shuffle)
        document = chunking.metadata() | {"attributes": dict(attributes or {})}
        document |= {"dimension_names": list(dims)} if dims else {}
        (location / "zarr.json").write(json.dumps(document, indent=2).encode())
        return cls(location, chunking=chunking)

    @classmethod
    def write(cls, location: Location, values: np.ndarray | Sequence[str], dim: str) -> None:
        """Store a whole vector of numbers or labels."""
        dtype, step = values.dtype if isinstance(values, np.ndarray) else str, 2**20
        array = cls.create(location, (len(values),), (step,), dtype, [dim], shuffle=False)
        for start in range(0, len(values), step):
            array[start : start + step] = np.asarray(values[start : start + step], object if dtype is str else dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            if (chunking := self.chunking or _read_chunking(self)) and (located := chunking.locate(key)):
                return self._read(chunking, *located)
            return _open(self, False)[key]
        except InputError:
            raise
        except (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError) as error:
            raise damaged(self.location, error) from error

    def _read(self, chunking: Chunking, shape: tuple[int, ...], overlaps: list[Overlap]) -> np.ndarray:
        def part(overlap: Overlap) -> np.ndarray:
            return chunking.decode((self.location / overlap.name).read())[overlap.in_chunk]

        def copy(overlap: Overlap) -> None:
            values[overlap.in_selection] = part(overlap)

        if len(overlaps) == 1 and overlaps[0].is_whole:
            return np.ascontiguousarray(part(overlaps[0]))
        values = np.empty(shape, chunking.dtype)
        concurrently(self.location, [partial(copy, overlap) for overlap in overlaps])
        return values

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        try:
            chunking = self.chunking or _read_chunking(self)
            if chunking and (located := chunking.locate(key)) and all(overlap.is_whole for overlap in located[1]):
                whole = np.broadcast_to(values, located[0])

                def write(overlap: Overlap) -> None:
                    (self.location / overlap.name).write(chunking.encode(whole[overlap.in_selection]))

                concurrently(self.location, [partial(write, overlap) for overlap in located[1]])
            else:
                retrying(lambda: _open(self, True).__setitem__(key, values), self.location)
        except FileNotFoundError as error:
            raise out_of_sight(self.location) from error


def damaged(location: Location, cause: object) -> StoreError:
    """The error for a store that cannot be read."""
    return StoreError(
        f"{location} is damaged or incomplete ({redact(str(cause))[:200]}). Run the command that made it again, "
        "which repairs it, or copy it again from its source."
    )


def write_root(location: Location, attributes: Mapping[str, Any], members: Sequence[str] = ()) -> None:
    """Make a folder a Zarr group. With `members`, it is the root of a store, which then opens in one request."""
    document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    if members:
        found = concurrently(location, [partial(_metadata, location / name) for name in members])
        metadata = dict(zip(members, found, strict=True))
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": metadata}
        # xarray replaces the attributes of the root when it appends a variable.
        (location / "run" / "attributes.json").write(json.dumps({"attributes": document["attributes"]}).encode())
    (location / "zarr.json").write(json.dumps(document, indent=1, allow_nan=False).encode())
