"""Writes an output file so that it appears whole or not at all, and keeps large outputs out of the page cache."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import sys
import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Iterator
from typing import IO

from fabdask._errors import InputError, StoreError
from fabdask._messages import flag
from fabdask._store.location import Location, check_writable
from fabdask._store.retries import FULL_CODES, disk_full, retrying


def is_stream(location: Location) -> bool:
    """Whether this is a pipe or a device, which is written to and never replaced."""
    if not location.is_local:
        return False
    special = os.path.exists(location.url) and not (os.path.isfile(location.url) or os.path.isdir(location.url))
    return special or bool(re.fullmatch(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+", location.url))


def check_new_file(location: Location, overwrite: bool) -> None:
    """Refuse an output that would destroy something or cannot be created. Call this before any work."""
    if location.is_folder():
        raise InputError(f"{location} is a folder. Give the name of a file.")
    if is_stream(location):
        return
    if location.exists() and not overwrite:
        raise StoreError(f"{location} exists. Choose another output, or add {flag('overwrite', True)} to replace it.")
    check_writable(location)


@contextlib.contextmanager
def new_file(location: Location, overwrite: bool) -> Iterator[IO[bytes]]:
    """Provide a file to write, which replaces `location` only if the block ends without an error."""
    check_new_file(location, overwrite)
    try:
        with _local(location) if location.is_local else _remote(location) as file:
            yield file
    except OSError as error:
        if error.errno in FULL_CODES:
            raise disk_full(location) from error
        raise


@contextlib.contextmanager
def _local(location: Location) -> Iterator[IO[bytes]]:
    if is_stream(location):
        with open(location.url, "ab") as file:
            yield file
        return
    target = os.path.realpath(location.url)  # A link stays a link.
    draft = f"{target}.{uuid.uuid4().hex[:8]}.partial"
    try:
        os.makedirs(os.path.dirname(draft), exist_ok=True)
        file = open(draft, "wb")  # noqa: SIM115
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(f"Cannot create {location}: {error.strerror}. Choose another output.") from None
    try:
        with file:
            yield file
        with open(draft, "r+b") as written:  # Without this, a power cut could leave an empty file.
            os.fsync(written.fileno())
        os.replace(draft, target)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(draft)


@contextlib.contextmanager
def _remote(location: Location) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryFile() as draft:
        yield draft

        def upload() -> None:
            draft.seek(0)
            # Outside a transaction, closing the file after an error would commit a part of it. A transaction belongs
            # to a file system object, so this upload gets an object of its own.
            system, path = location.filesystem(skip_instance_cache=True)
            with system.transaction, system.open(path, "wb") as file:
                shutil.copyfileobj(draft, file, 2**23)

        try:
            retrying(upload, location)
        except FileNotFoundError:
            raise InputError(f"Cannot write {location}: its bucket does not exist. Create that first.") from None


_FILES_IN_FLIGHT = 6
_recent: deque[str] = deque()
_lock = threading.Lock()


def release(path: str) -> None:
    """Start writing a new file to its disk, and drop from the page cache an earlier one that has been written by now.

    A large result would otherwise push other files out of the cache, and count against a job's memory. A virtual
    machine can also take several times longer to find fresh pages than to fill them, so reusing a few pages is faster.
    """
    if sys.platform != "linux" or not hasattr(os, "posix_fadvise"):
        return
    with _lock:
        _recent.append(path)
        paths = [path, _recent.popleft()] if len(_recent) > _FILES_IN_FLIGHT else [path]
    for each in paths:
        with contextlib.suppress(OSError), open(each, "rb", buffering=0) as file:  # It is only advice.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
