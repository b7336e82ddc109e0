"""One whole chunk of an array that fabdask made, encoded as Zarr would, but with one copy and no event loop.

Tiles are read and written whole, and through Zarr that took a sixth of a run.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc

_SHUFFLES = {"noshuffle": Blosc.NOSHUFFLE, "shuffle": Blosc.SHUFFLE}


@dataclass(frozen=True)
class Chunking:
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    shuffle: str | None
    """None if the chunks are not compressed."""

    @classmethod
    def of(cls, array: Any) -> Chunking | None:
        """None unless a Zarr array is a matrix of numbers, stored as `StoredArray.create` would have it."""
        metadata = array.metadata.to_dict()
        codecs = {codec["name"]: codec.get("configuration", {}) for codec in metadata["codecs"]}
        shuffle = codecs.get("blosc", {}).get("shuffle")
        ours = (
            list(codecs) in (["bytes", "crc32c"], ["bytes", "blosc", "crc32c"])
            and codecs["bytes"].get("endian", "little") == "little"
            and (shuffle is None or shuffle in _SHUFFLES)
            and array.ndim == 2
            and array.metadata.encode_chunk_key((0, 0)) == "c/0/0"
        )
        return cls(array.shape, array.chunks, np.dtype(array.dtype).newbyteorder("<"), shuffle) if ours else None

    def locate(self, key: Any) -> tuple[str, tuple[int, ...]] | None:
        """The name and the shape of the chunk that an index selects, if it selects exactly one."""
        if not (isinstance(key, tuple) and len(key) == 2 and all(isinstance(part, slice) for part in key)):
            return None
        name, shape = "c", []
        for part, size, chunk in zip(key, self.shape, self.chunks, strict=True):
            start, stop, step = part.indices(size)
            if step != 1 or start % chunk or start >= size or stop != min(start + chunk, size):
                return None
            name += f"/{start // chunk}"
            shape.append(stop - start)
        return name, tuple(shape)

    def encode(self, values: np.ndarray) -> bytes:
        if not any(values.strides):
            return _constant(self, values.shape, values.flat[0].item())
        return self._encode(values)

    def _encode(self, values: np.ndarray) -> bytes:
        if values.shape == self.chunks:
            whole = np.ascontiguousarray(values, self.dtype)
        else:
            whole = np.full(self.chunks, np.nan if self.dtype.kind == "f" else 0, self.dtype)
            whole[: values.shape[0], : values.shape[1]] = values
        packed = whole if self.shuffle is None else Blosc("lz4", 1, _SHUFFLES[self.shuffle]).encode(whole)
        body = np.frombuffer(packed, np.uint8)
        return b"".join([body.data, google_crc32c.value(body).to_bytes(4, "little")])

    def decode(self, content: bytes, shape: tuple[int, ...]) -> np.ndarray:
        """The values, which cannot be changed. Raises ValueError if they are damaged."""
        body = np.frombuffer(content, np.uint8)[:-4]
        if len(content) <= 4 or google_crc32c.value(body).to_bytes(4, "little") != content[-4:]:
            raise ValueError("a chunk's checksum is wrong")
        whole = np.frombuffer(body.data if self.shuffle is None else Blosc().decode(body), self.dtype)
        return np.ascontiguousarray(whole.reshape(self.chunks)[: shape[0], : shape[1]])


@lru_cache(maxsize=8)
def _constant(chunking: Chunking, shape: tuple[int, ...], value: float) -> bytes:
    return chunking._encode(np.full(shape, value, chunking.dtype))
