"""The metadata and the whole chunks of fabdask's arrays, as Zarr would encode them, but with no copy or event loop.

Tiles are read and written whole. Through Zarr that takes a sixth of a large run, and its import a tenth of a small one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, VLenUTF8

_KINDS = {"string": "", "bool": False, "int32": 0, "int64": 0, "float32": "NaN", "float64": "NaN"}
"""Zarr's data types, and their fill values."""


@dataclass(frozen=True)
class Chunking:
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    kind: str
    shuffle: bool | None
    """None if the chunks are not compressed."""

    @classmethod
    def of(cls, document: Any) -> Chunking | None:
        """None unless an array's `zarr.json` is what `metadata` gives."""
        try:
            blosc = [codec["configuration"] for codec in document["codecs"] if codec["name"] == "blosc"]
            shape, chunks = tuple(document["shape"]), tuple(document["chunk_grid"]["configuration"]["chunk_shape"])
            found = cls(shape, chunks, document["data_type"], blosc[0]["shuffle"] == "shuffle" if blosc else None)
            return found if min(chunks) > 0 and document == document | found.metadata() else None
        except (KeyError, TypeError, ValueError):
            return None

    @property
    def _dtype(self) -> np.dtype:
        return np.dtype(object) if self.kind == "string" else np.dtype(self.kind).newbyteorder("<")

    def metadata(self) -> dict[str, Any]:
        size = 1 if self.kind == "string" else self._dtype.itemsize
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
            "fill_value": _KINDS[self.kind],
            "codecs": [*codecs, {"name": "crc32c"}],
            "storage_transformers": [],
        }

    def locate(self, key: Any) -> tuple[str, tuple[int, ...]] | None:
        """The name and the shape of the chunk that an index selects, if it selects exactly one."""
        parts = key if isinstance(key, tuple) else (key,)
        if len(parts) != len(self.shape) or not all(isinstance(part, slice) for part in parts):
            return None
        name, shape = "c", []
        for part, size, chunk in zip(parts, self.shape, self.chunks, strict=True):
            start, stop, step = part.indices(size)
            if step != 1 or start % chunk or start >= size or stop != min(start + chunk, size):
                return None
            name += f"/{start // chunk}"
            shape.append(stop - start)
        return name, tuple(shape)

    def encode(self, values: np.ndarray) -> list[memoryview]:
        """The chunk and its checksum."""
        if values.ndim > 1 and not any(values.strides):
            return _constant(self, values.shape, values.flat[0].item())
        return self._encode(values)

    def _encode(self, values: np.ndarray) -> list[memoryview]:
        if values.shape == self.chunks:
            packed = np.ascontiguousarray(values, self._dtype)
        else:
            packed = np.full(self.chunks, _KINDS[self.kind], self._dtype)
            packed[tuple(map(slice, values.shape))] = values
        if self.kind == "string":
            packed = VLenUTF8().encode(packed)
        if self.shuffle is not None:
            packed = Blosc("lz4", 1, Blosc.SHUFFLE if self.shuffle else Blosc.NOSHUFFLE).encode(packed)
        body = np.frombuffer(packed, np.uint8)
        return [body.data, memoryview(google_crc32c.value(body).to_bytes(4, "little"))]

    def decode(self, content: bytes, shape: tuple[int, ...]) -> np.ndarray:
        """The values, which cannot be changed. Raises ValueError if they are damaged."""
        body = np.frombuffer(content, np.uint8)[:-4]
        if len(content) <= 4 or google_crc32c.value(body).to_bytes(4, "little") != content[-4:]:
            raise ValueError("a chunk's checksum is wrong")
        raw = body.data if self.shuffle is None else Blosc().decode(body)
        whole = VLenUTF8().decode(raw) if self.kind == "string" else np.frombuffer(raw, self._dtype)
        return np.ascontiguousarray(whole.reshape(self.chunks)[tuple(map(slice, shape))])


@lru_cache(maxsize=8)
def _constant(chunking: Chunking, shape: tuple[int, ...], value: float) -> list[memoryview]:
    return chunking._encode(np.full(shape, value, chunking._dtype))
