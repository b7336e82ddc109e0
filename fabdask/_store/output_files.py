"""Writes an output file whole or not at all, and never over an input. Keeps large outputs out of the page cache."""

from __future__ import annotations

import contextlib
import io
import os
import re
import shutil
import sys
import tempfile
import threading
import uuid
from collections import deque
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from fabdask._errors import BusyError, DiskFullError, InputError, StoreError
from fabdask._messages import flag
from fabdask._store.location import Location, check_writable
from fabdask._store.retries import FULL_CODES, disk_full, retrying

_BESIDE_A_MATRIX = re.compile(r"(.*?)\.?(features|genes|barcodes|cells|samples)\.(tsv|txt|csv)(\.gz|\.bz2|\.xz)?")
"""The files of labels that are read together with a Matrix Market file, after the prefix of its name."""


def is_stream(location: Location) -> bool:
    """Whether this is a pipe or a device, which is written to and never replaced."""
    if not location.is_local:
        return False
    special = os.path.exists(location.url) and not (os.path.isfile(location.url) or os.path.isdir(location.url))
    return special or bool(re.fullmatch(r"/dev/std(out|err)|/(dev|proc/self)/fd/\d+", location.url))


def lies_in(inner: Location, outer: Location) -> bool:
    """Whether `inner` is `outer` or lies below it, however the two are spelled or linked."""
    inner, outer = _resolved(inner), _resolved(outer)
    if f"{inner.url}/".startswith(f"{outer.url.rstrip('/')}/"):
        return True
    if not (inner.is_local and outer.is_local and os.path.exists(outer.url)):
        return False
    # Only the file system knows of hard links, of second mounts, and whether it ignores letter case.
    path = Path(inner.url)
    return any(os.path.exists(part) and os.path.samefile(part, outer.url) for part in (path, *path.parents))


def _resolved(location: Location) -> Location:
    """The place that holds the bytes: the target of a link, or the archive or file at the end of a chain of URLs."""
    url = location.url if location.is_local else location.url.rpartition("::")[2]
    for alias, scheme in ("s3a://", "s3://"), ("gcs://", "gs://"), ("local://", "file://"):
        url = url.replace(alias, scheme, 1)
    plain = Location.of(url)
    return Location(os.path.realpath(plain.url)) if plain.is_local else plain


def check_spares_inputs(output: Location, inputs: Iterable[Any]) -> None:
    """Refuse an output, a file or a store, that would replace an input or a part of one.

    `inputs` are arguments as the user gave them. Those that are neither paths nor lists of paths are passed over.
    """
    if is_stream(output):
        return
    for given in inputs:
        if isinstance(given, list | tuple):
            check_spares_inputs(output, given)
        elif isinstance(given, str | os.PathLike | Location) and given != "":
            source = given if isinstance(given, Location) else Location.of(given, output.options)
            clash = _clash(output, source)
            if clash:
                raise InputError(f"{output} {clash}, and an input is never changed. Choose another output.")


def _is_zarr(location: Location) -> bool:
    return any((location / name).exists() for name in ("zarr.json", ".zgroup", ".zarray"))


def _clash(output: Location, source: Location) -> str | None:
    if source.is_local and not source.exists():  # Some options take either files or thousands of genes' names.
        return None
    if lies_in(source, output) and source.exists():
        if lies_in(output, source):
            return "is both the input and the output" + ("" if source == output else f" (it is also {source})")
        return f"holds the input {source}"
    # A folder, even a Zarr store, may take outputs beside what is read from it: its metadata, chunks and members.
    if lies_in(output, source) and _is_zarr(source):
        name, _, below = _resolved(output).url.removeprefix(f"{_resolved(source).url}/").partition("/")
        if re.fullmatch(r"zarr\.json|\.z\w+|run|c|[\d.]*", name) or (below and _is_zarr(source / name)):
            return f"lies in the input {source}"
    labels = _BESIDE_A_MATRIX.fullmatch(output.name)
    folder = Location.of(source.with_name("").url, source.options) if ".mtx" in source.name else source
    if labels and lies_in(output, folder / output.name) and output.exists():
        matrices = [name for name in folder.visible_children() if name.startswith(labels[1]) and ".mtx" in name]
        return f"is a part of the input {source}" if matrices else None
    return None


def check_new_file(location: Location, overwrite: bool, inputs: Iterable[Any] = ()) -> None:
    """Refuse an output that would destroy something or cannot be created. Call this before any work."""
    if location.is_folder():
        raise InputError(f"{location} is a folder. Give the name of a file.")
    if is_stream(location):
        return
    check_spares_inputs(location, inputs)
    if location.exists() and not overwrite:
        raise StoreError(f"{location} exists. Choose another output, or add {flag('overwrite', True)} to replace it.")
    check_writable(location)


def draft_name(name: str) -> str:
    return f"{name}.{uuid.uuid4().hex[:8]}.partial"


def drafted_name(draft: str) -> str | None:
    """The name of the file of which this is a draft, if it is one."""
    found = re.fullmatch(r"(?s)(.+?)(\.[0-9a-f]{8}\.partial)+", draft)
    return found[1] if found else None


def remove_drafts(folder: Location, names: Collection[str], keep: Collection[str] = ()) -> None:
    """Remove the drafts of these files, which a command leaves behind if it is killed."""
    with contextlib.suppress(PermissionError):  # Those who may write cannot always list or delete.
        for child in folder.children():
            if drafted_name(child) in names and child not in keep:
                (folder / child).remove()


@contextlib.contextmanager
def space_of(location: Location | None) -> Iterator[None]:
    """If a disk fills up within this block, name the one that holds `location`, or else the temporary folder."""
    try:
        yield
    except OSError as error:
        if error.errno not in FULL_CODES:
            raise
        if location:
            raise disk_full(location) from error
        raise DiskFullError(
            f"The temporary folder {tempfile.gettempdir()} is full. Free some space there, or set TMPDIR to a folder "
            "on a larger disk."
        ) from error


class _OutputFile(io.FileIO):
    """Names its own disk when that is full, since writers also fill temporary files on another."""

    def __init__(self, path: str, mode: str, location: Location) -> None:
        with space_of(location):
            super().__init__(path, mode)
        self._location = location

    def write(self, content: Any) -> int:
        with space_of(self._location):
            return super().write(content)


@contextlib.contextmanager
def new_file(location: Location, overwrite: bool) -> Iterator[IO[bytes]]:
    """Provide a file to write, which replaces `location` only if the block ends without an error.

    Unless it is a pipe or a device, the file can also seek and be read.
    """
    check_new_file(location, overwrite)
    with space_of(None), _local(location) if location.is_local else _remote(location) as file:
        yield file


@contextlib.contextmanager
def _local(location: Location) -> Iterator[IO[bytes]]:
    if is_stream(location):
        with io.BufferedWriter(_OutputFile(location.url, "a", location)) as stream:
            yield stream
        return
    target = Path(os.path.realpath(location.url))  # A link stays a link.
    draft = target.with_name(draft_name(target.name))
    try:
        with space_of(location):
            target.parent.mkdir(parents=True, exist_ok=True)
        remove_drafts(Location(str(target.parent)), [target.name])
        file = io.BufferedRandom(_OutputFile(str(draft), "w+", location))
    except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
        raise InputError(f"Cannot create {location}: {error.strerror}. Choose another output.") from None
    try:
        with file:
            yield file
        if not draft.exists():
            raise BusyError(f"A later command is writing {location}, so this one stops. Give each its own output.")
        with space_of(location):
            with draft.open("r+b") as written:  # Without this, a power cut could leave an empty file.
                os.fsync(written.fileno())
            os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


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
