"""Zarr stores over a Location, which retry transient failures and never mistake a lost chunk for empty cells."""

from __future__ import annotations

import asyncio
import itertools
from collections.abc import AsyncIterator
from functools import cached_property
from typing import Any, Self

import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from fabdask._errors import InputError
from fabdask._store.location import Location
from fabdask._store.retries import pause_or_error

_METADATA_KEYS = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")


class _RetryingStore(WrapperStore):
    """Retries reads after transient failures."""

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
                outcome = pause_or_error(error, self.location, failures)
            if isinstance(outcome, FileNotFoundError):  # Zarr does not recognise every file system's way of saying so.
                return None
            if isinstance(outcome, Exception):
                raise outcome
            await asyncio.sleep(outcome)


class _ForeignStore(_RetryingStore):
    """A store from another program, whose optional keys may be reported as forbidden when they are only absent."""

    @cached_property
    def _hides_missing_files(self) -> bool:
        return self.location.hides_missing_files()

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        try:
            return await super().get(key, prototype, byte_range)
        except PermissionError:
            if not await asyncio.to_thread(lambda: self._hides_missing_files):
                raise
        if key.rpartition("/")[2] in _METADATA_KEYS:
            return None
        # Zarr reads an absent chunk as empty cells, so taking a refused chunk for an absent one would lose data.
        raise InputError(
            f"There is no permission to read the chunk {key} of {self.location}, or it was left out for being empty: "
            "this server answers alike to both. Check your credentials, get permission to list the bucket, or "
            "download the store."
        )

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Yield the names in a folder, or none if the server does not allow listing."""
        for name in await asyncio.to_thread((self.location / prefix if prefix else self.location).visible_children):
            yield name


class _CompleteStore(_RetryingStore):
    """fabdask writes every chunk that it will read, so an absent chunk is an error."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await super().get(key, prototype, byte_range)
        if value is None and key.startswith("c/"):
            raise FileNotFoundError(f"chunk {key} is missing")
        return value


class _WritingStore(_RetryingStore):
    """Writes chunks through Location.write, so that each is atomic and needs its run's lease."""

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread((self.location / key).write, value.to_bytes())


def _base_store(location: Location, read_only: bool) -> Store:
    if location.is_local:
        return LocalStore(location.url, read_only=read_only)
    if location.is_web:
        files, path = location.filesystem(asynchronous=True)
        return FsspecStore(files, read_only=True, path=path)
    if location.is_in_archive:
        archive, path = location.filesystem()
        return FsspecStore(AsyncFileSystemWrapper(archive, asynchronous=True), read_only=read_only, path=path)
    return FsspecStore.from_url(location.url, storage_options=location.fsspec_options, read_only=read_only)


def open_store(location: Location) -> Store:
    """Open a Zarr store that another program wrote, for reading."""
    return _ForeignStore(_base_store(location, read_only=True), location)


def open_array(location: Location, writable: bool) -> Any:
    """Open an array that fabdask created."""
    store = (_WritingStore if writable else _CompleteStore)(_base_store(location, not writable), location)
    if not writable:
        return zarr.open_array(store, mode="r", zarr_format=3)
    return zarr.open_array(store, mode="r+", zarr_format=3).with_config({"write_empty_chunks": True})
