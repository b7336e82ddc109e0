"""Zarr arrays that pickle small, retry passing faults, and never mistake a lost chunk for empty cells."""

from __future__ import annotations

import asyncio
import itertools
import json
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from fabdask._errors import InputError, StoreError
from fabdask._storage.chunks import Chunking
from fabdask._storage.faults import judge, redact, retrying
from fabdask._storage.location import Location


class _Patient(WrapperStore):
    """Waits out the faults that may pass, whoever reads through it."""

    def __init__(self, store: Store, location: Location) -> None:
        super().__init__(store)
        self.location = location

    def _with_store(self, store: Store) -> Self:
        return type(self)(store, self.location)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        for failures in itertools.count():
            try:
                return await super().get(key, prototype, byte_range)
            except Exception as error:
                verdict = judge(error, self.location, failures)
            if isinstance(verdict, Exception):
                raise verdict
            await asyncio.sleep(verdict)


class _EveryChunk(_Patient):
    """fabdask writes every chunk that it will read, so an absent one is a fault."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None and key.startswith("c/"):
            raise FileNotFoundError(f"chunk {key} is missing")
        return value


class _Writing(_Patient):
    """Chunks are written as all other files are: whole, and under the lease of their run."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread((self.location / key).write, value.to_bytes())


def _store(location: Location, read_only: bool) -> Store:
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    if location.is_web:
        files, path = location.filesystem(asynchronous=True)
        return FsspecStore(files, read_only=True, path=path)
    options = {"use_listings_cache": False, **location.options}
    return FsspecStore.from_url(location.url, storage_options=options, read_only=read_only)


def open_store(location: Location) -> Store:
    """A Zarr store that another program wrote, to read."""
    return _Patient(_store(location, read_only=True), location)


@lru_cache(maxsize=32)
def _open(array: StoredArray, writable: bool) -> Any:
    store = (_Writing if writable else _EveryChunk)(_store(array.location, not writable), array.location)
    if not writable:
        return zarr.open_array(store, mode="r", zarr_format=3)
    return zarr.open_array(store, mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})


@lru_cache(maxsize=32)
def _chunking(array: StoredArray) -> Chunking | None:
    return Chunking.of(_open(array, False))


@dataclass(frozen=True)
class StoredArray:
    """An array that fabdask wrote. Only one task may write any one chunk, and it writes all of it."""

    location: Location
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Tells this array from an earlier one in the same place, for caches."""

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
        codecs: list[Any] = [Crc32cCodec()]
        if shuffle is not None:
            codecs.insert(0, BloscCodec(cname="lz4", clevel=1, shuffle="shuffle" if shuffle else "noshuffle"))
        draft: dict[str, Any] = {}
        zarr.create_array(
            draft,
            shape=shape,
            chunks=tuple(max(min(chunk, size), 1) for chunk, size in zip(chunks, shape, strict=True)),
            dtype=dtype,
            compressors=codecs,
            fill_value=np.nan if dtype is not str and np.dtype(dtype).kind == "f" else None,
            dimension_names=dims,
            attributes=dict(attributes or {}),
            zarr_format=3,
        )
        (location / "zarr.json").write(draft["zarr.json"].to_bytes())
        return cls(location)

    @classmethod
    def write(cls, location: Location, values: np.ndarray | Sequence[str], dim: str) -> None:
        """Store a whole vector of numbers or labels."""
        dtype = values.dtype if isinstance(values, np.ndarray) else str
        array = cls.create(location, (len(values),), (2**20,), dtype, [dim], shuffle=False)
        array[:] = np.array(values, dtype=object) if dtype is str else np.asarray(values)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            if (chunking := _chunking(self)) and (chunk := chunking.locate(key)):
                return chunking.decode((self.location / chunk[0]).read(), chunk[1])
            return _open(self, False)[key]
        except InputError:
            raise
        except (FileNotFoundError, ValueError, RuntimeError, KeyError, TypeError) as error:
            raise damaged(self.location, error) from error

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        try:
            if (chunking := retrying(lambda: _chunking(self), self.location)) and (chunk := chunking.locate(key)):
                (self.location / chunk[0]).write(chunking.encode(np.broadcast_to(values, chunk[1])))
            else:
                retrying(lambda: _open(self, True).__setitem__(key, values), self.location)
        except FileNotFoundError as error:
            raise StoreError(
                f"{self.location} is gone, or a worker cannot see it. Write to a place that all workers share."
            ) from error


def damaged(location: Location, cause: object) -> StoreError:
    return StoreError(
        f"{location} is damaged or incomplete ({redact(str(cause))[:200]}). Run the command that made it again, "
        "which repairs it, or copy it again from its source."
    )


def write_root(location: Location, attributes: Mapping[str, Any], members: Sequence[str] = ()) -> None:
    """Make a folder a Zarr group, with its members' metadata consolidated so that it opens in one request."""
    document: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": dict(attributes)}
    if members:
        metadata = {name: json.loads((location / name / "zarr.json").read()) for name in members}
        document["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": metadata}
    (location / "zarr.json").write(json.dumps(document, indent=1, allow_nan=False).encode())
