"""Open and decompress input files, and turn the failures of reading them into clear errors."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from fabdask._errors import DiskFullError, FabdaskWarning, InputError, StorageError
from fabdask._io.labels import listing
from fabdask._io.options import ReadOptions
from fabdask._io.text.table import Lines, decode
from fabdask._store.credentials import redact
from fabdask._store.location import Location

_BUFFER_BYTES = 2**18
_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_MAX_COMPRESSION_LAYERS = 3
ZIP_SIGNATURE = b"PK\x03\x04"
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_NOT_DAMAGE = {
    r"can't open directory|required filter|can't find plugin": "it is compressed with a filter that HDF5 needs a "
    "plugin for. Install the plugins with pip install hdf5plugin.",
    r"unable to lock file|already open for write": "another program has it open for writing, or its disk does not "
    "support locks. Close that program. If there is none, set HDF5_USE_FILE_LOCKING=FALSE in the environment.",
}


@dataclass
class InputFile:
    """An open file. It may be a pipe, so text is read in one pass."""

    location: Location
    options: ReadOptions
    stream: io.BufferedReader
    start: bytes
    """The first bytes after decompression, from which the format is recognised."""
    is_compressed: bool
    notes: list[str] = field(default_factory=list)
    """Warnings that the file may be incomplete."""

    @property
    def name(self) -> str:
        return self.location.name

    @cached_property
    def lines(self) -> Lines:
        notes = [] if self.is_compressed else self.notes  # Decompression would fail if the file were cut short.
        return decode(self.stream, self.start, self.name, self.options.encoding, notes)


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike | Location)


def locate(path: Any, options: ReadOptions) -> Location:
    return path if isinstance(path, Location) else Location.of(path, options.storage_options)


def is_folder(location: Location) -> bool:
    with reading(location):
        return location.may_be_folder()


@contextmanager
def open_input(location: Location, options: ReadOptions) -> Iterator[InputFile]:
    """Open and decompress a file. Failures to read it, here or in the caller's block, become InputError."""
    with reading(location), ExitStack() as stack:
        stream = outermost = _buffered(stack, opened := location.open())
        for _ in range(_MAX_COMPRESSION_LAYERS):
            if (inner := _decompress(stream, location.name)) is None:
                break
            stream = _buffered(stack, inner)
        start = stream.peek(4096)[:4096]
        if not start:
            raise InputError(f"{location.name} is empty. Export or download it again.")
        file = InputFile(location, options, stream, start, is_compressed=stream is not outermost)
        no_length = f"The server gives no length for {file.name}, so it cannot be checked for completeness."
        if not file.is_compressed and getattr(getattr(opened, "raw", None), "lacks_length", False):
            file.notes.append(no_length)
        yield file
    if no_length in file.notes:  # The reader did not pass it on, as those of sample tables and gene sets do not.
        warnings.warn(no_length, FabdaskWarning, stacklevel=2)


def _decompress(stream: io.BufferedReader, name: str) -> Any:
    """Return the decompressed stream, or None if there is no compression. Workbooks are left as zip archives."""
    start = stream.peek(10)
    if not start.startswith(ZIP_SIGNATURE):
        return next((opener(stream) for pattern, opener in _DECOMPRESSORS.items() if re.match(pattern, start)), None)
    if not stream.seekable():
        raise InputError(f"{name} is a zip archive or a workbook, which cannot be read from a pipe. Give its path.")
    archive = zipfile.ZipFile(stream)
    members = [path for path in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.[^/]*$", path)]
    if "[Content_Types].xml" in members:
        stream.seek(0)
        return None
    if len(members) != 1:
        raise InputError(
            f"{name} is a zip archive of {len(members):,} files ({listing(members)}). Unpack it, or name one of them "
            f"as in zip://FILE::{name}. Save a spreadsheet as .xlsx."
        )
    try:
        return archive.open(members[0])
    except RuntimeError:
        raise InputError(f"{name} has a password or an unusual compression. Unpack it first.") from None


def _buffered(stack: ExitStack, stream: Any) -> io.BufferedReader:
    stack.enter_context(stream)
    return stack.enter_context(io.BufferedReader(stream, _BUFFER_BYTES))


@contextmanager
def reading(location: Location | str, *other_errors: type[Exception]) -> Iterator[None]:
    """Turn the errors of reading a file, within this block, into an InputError that names the cause."""
    try:
        yield
    except (InputError, DiskFullError, StorageError):
        raise
    except (FileNotFoundError, NotADirectoryError):
        hint = ", or is a folder that the server does not list" if re.match(r"https?://", str(location)) else ""
        raise InputError(f"{location} does not exist{hint}. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{location} is a folder. Give the path of a file in it.") from None
    except PermissionError as error:
        raise InputError(
            f"There is no permission to read {location} ({error.strerror}). Check its path and your credentials."
        ) from None
    except _READ_ERRORS + other_errors as error:
        raise damaged(str(location), error) from None


def damaged(name: str, error: Exception | str) -> InputError:
    cause = redact(str(error)).strip().rstrip(".") or type(error).__name__
    known = (explanation for pattern, explanation in _NOT_DAMAGE.items() if re.search(pattern, cause))
    explanation = next(known, f"{cause}. If it is damaged or cut short, export or download it again.")
    return InputError(f"Cannot read {name}: {explanation}")
