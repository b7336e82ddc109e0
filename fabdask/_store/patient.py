"""A remote file, each read of which is tried again from the same place."""

from __future__ import annotations

import gc
import io
import os
from collections.abc import Callable
from typing import Any

from fabdask._shared import SharedChange
from fabdask._store.faults import retrying


def _pause_collection() -> Callable[[], None]:
    was_on = gc.isenabled()
    gc.disable()
    return gc.enable if was_on else lambda: None


_uncollected = SharedChange(_pause_collection)
"""h5py holds its lock while it waits for fsspec's thread. If that thread then freed an object of h5py's, it would
wait for the lock, and both would wait for ever."""


class PatientFile(io.RawIOBase):
    def __init__(self, file: Any, where: object) -> None:
        self._file, self._where = file, where

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    @_uncollected
    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return retrying(lambda: self._file.seek(offset, whence), self._where)

    @_uncollected
    def readinto(self, buffer: Any) -> int:
        start = self._file.tell()

        def read() -> int:
            self._file.seek(start)
            return self._file.readinto(buffer)

        return retrying(read, self._where)

    def close(self) -> None:
        self._file.close()
        super().close()
