"""Every use of another library's private names. tests/engine/test_compat.py fails if a library changes one of them."""

from __future__ import annotations

import contextlib
import io
import sys
import threading
from collections.abc import Iterator
from typing import Any


def adaptive_maximum(client: Any) -> float:
    """The most workers to which a client's cluster may grow, or 0 if the cluster is not adaptive."""
    return getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0)


def skip_forkserver_preload() -> None:
    """Tell distributed that the fork server is running, so that it does not import pandas to prepare one."""
    import distributed.utils

    distributed.utils._forkserver_preload_set = True


@contextlib.contextmanager
def waiting_for_tasks() -> Iterator[None]:
    """If this is a task on a Dask worker, give its place to other tasks for the length of the block.

    Tasks that wait for tasks would otherwise hold every thread, and wait for ever. Dask's collections do the same.
    """
    thread = None
    if "distributed" in sys.modules:
        from distributed import rejoin, secede

        # Dask has no way to ask, but fails in these ways outside a worker, outside its pool, and on a second call.
        with contextlib.suppress(ValueError, AttributeError, KeyError):
            secede()
            thread = threading.current_thread()
    try:
        yield
    finally:
        if thread is threading.current_thread():  # The garbage collector may close a generator from another thread.
            rejoin()


def chunk_prototype(dask_array: Any) -> Any:
    """An empty array of the same type as the chunks of a Dask array."""
    return dask_array._meta


def is_loaded(variable: Any) -> bool:
    """Whether the values of an xarray Variable are in memory, and not still in its file."""
    return bool(variable._in_memory)


def set_read_size(text: io.TextIOWrapper, n_bytes: int) -> None:
    """Set how many bytes a text stream reads at a time."""
    text._CHUNK_SIZE = n_bytes  # type: ignore[attr-defined]


class AsyncFileHooks:
    """For a subclass of fsspec's HTTP file system: passes the methods that fsspec calls on to plainly named ones."""

    async def _info(self: Any, url: str, **_: Any) -> dict[str, Any]:
        return await self.describe_file(url)

    async def _exists(self: Any, path: str, **_: Any) -> bool:
        return await self.has_file(path)

    async def _cat_file(self: Any, url: str, start: int | None = None, end: int | None = None, **_: Any) -> bytes:
        return await self.read_range(url, start, end)

    def _open(self: Any, path: str, mode: str = "rb", **_: Any) -> Any:
        return self.open_for_reading(path)
