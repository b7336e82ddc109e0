"""A local path or an fsspec URL, with the few file operations that fabdask needs."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeVar

from fabdask._errors import DiskFullError, InputError

T = TypeVar("T")

RETRY_PAUSES = (0.2, 1.0, 3.0, 10.0)
_LASTING = (FileNotFoundError, FileExistsError, PermissionError, IsADirectoryError, NotADirectoryError)
_LASTING_CODES = (errno.EROFS, errno.ENAMETOOLONG, errno.EINVAL)
FULL_CODES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class StorageError(OSError):
    """A disk or an object store goes on failing."""


def redact(text: str) -> str:
    """Remove user names, passwords and query strings from every URL in `text`."""
    text = re.sub(r"(?<=://)[^\s/@:]*(:[^\s@]*)?@([^\s/?]*@)?", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*", r"\1", text)


def disk_full(where: object) -> DiskFullError:
    """The error for a write to `where` that found no room."""
    return DiskFullError(
        f"The disk or quota that holds {where} is full. Free some space and run the same command again: "
        "finished work is kept."
    )


def retrying(action: Callable[[], T], where: object) -> T:
    """Run `action`, and again after a pause for as long as it fails in a way that may pass."""
    pauses = list(RETRY_PAUSES)
    while True:
        try:
            return action()
        except (DiskFullError, StorageError):
            raise
        except Exception as error:
            if getattr(error, "errno", None) in FULL_CODES:
                raise disk_full(where) from error
            if isinstance(error, PermissionError) and not error.filename:  # Object stores do not say what for.
                raise PermissionError(errno.EACCES, redact(str(error)), str(where)) from None
            if type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError"):
                raise InputError(
                    f"There are no credentials for {where}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or "
                    "AWS_PROFILE, for this command and for every worker."
                ) from None
            if not _may_pass(error):
                raise
            if not pauses:
                raise StorageError(
                    f"Cannot read or write {where}, even after several tries: {redact(str(error)).rstrip('.')}. "
                    "Run the same command again when the storage is back: finished work is kept."
                ) from None
        time.sleep(pauses.pop(0))


def _may_pass(error: Exception) -> bool:
    if isinstance(error, OSError):
        return not isinstance(error, _LASTING) and error.errno not in _LASTING_CODES
    # The HTTP clients under s3fs and gcsfs report lost connections with classes of their own.
    names = {kind.__name__ for kind in type(error).__mro__}
    return bool(names & {"ConnectionError", "HTTPClientError", "ClientConnectionError", "ClientPayloadError"})


@dataclass(frozen=True, repr=False)
class Location:
    """Where a file or a store is. It pickles to workers, and prints without its credentials."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Location:
        """Local paths become absolute, since workers may start in another folder."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or a URL, not {type(path).__name__}.")
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("A path is empty. Give the name of a file or a store.")
        if re.search(r"\b(s3a?|gc?s)://[^/:]*:\S*@", text):
            raise InputError(f"The URL of {redact(text)} holds credentials. Give them in the environment instead.")
        if "://" in text:
            return cls(text.rstrip("/"), dict(options or {}))
        return cls(os.path.abspath(os.path.expanduser(text)))

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        """The last part of the path."""
        return re.split(r"[/\\]", str(self))[-1]

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, part: str) -> Location:
        path, mark, query = (self.url, "", "") if self.is_local else self.url.partition("?")
        return Location(f"{path}/{part}{mark}{query}", self.options)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system and the path within it. Listings are never cached: others write here too."""
        import fsspec

        try:
            return fsspec.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot reach {self}: {redact(str(error))}. Check the URL; S3 needs the package s3fs."
            ) from None

    def _remote(self, method: str, *args: Any, **kwargs: Any) -> Any:
        system, path = self.filesystem()
        return retrying(lambda: getattr(system, method)(path, *args, **kwargs), self)

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.is_local else self._remote("exists")

    def is_folder(self) -> bool:
        return os.path.isdir(self.url) if self.is_local else self._remote("isdir")

    def children(self) -> list[str]:
        """The names directly inside this folder; none if there is no folder."""
        try:
            if self.is_local:
                return retrying(lambda: os.listdir(self.url), self)
            own = self.filesystem()[1].strip("/")
            found = [path.strip("/") for path in self._remote("ls", detail=False)]
            return [path.rsplit("/", 1)[-1] for path in found if path != own]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def open(self, mode: str = "rb") -> IO[bytes]:
        return retrying(lambda: open(self.url, mode), self) if self.is_local else self._remote("open", mode)

    def read(self) -> bytes:
        return retrying(Path(self.url).read_bytes, self) if self.is_local else self._remote("cat_file")

    def write(self, content: bytes, durable: bool = False) -> None:
        """Write a whole file, so that a reader finds all of it or none; if `durable`, even after a power cut."""
        if self.is_local:
            retrying(lambda: self._replace(content, durable), self)
            return
        try:
            self._remote("pipe_file", content)
        except FileNotFoundError:
            raise InputError(f"Cannot write {self}: its bucket or folder does not exist. Create that first.") from None

    def _replace(self, content: bytes, durable: bool) -> None:
        draft = Path(f"{self.url}.{uuid.uuid4().hex}.partial")
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(self.url)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        """Remove a file, or a folder with all that it holds."""
        if not self.exists():
            return
        if not self.is_local:
            with contextlib.suppress(FileNotFoundError):
                self._remote("rm", recursive=True)
        elif self.is_folder() and not os.path.islink(self.url):
            retrying(lambda: shutil.rmtree(self.url), self)
        else:
            retrying(lambda: Path(self.url).unlink(missing_ok=True), self)

    def size(self) -> int:
        """The bytes in this file, or in all files below this folder."""
        if not self.is_local:
            return self._remote("du")
        path = Path(self.url)
        return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())

    def free_bytes(self) -> int | None:
        """The room left on the disk, where that can be known."""
        if not self.is_local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(part for part in (path, *path.parents) if part.exists())).free


def check_writable(location: Location) -> None:
    """Refuse, without writing, a place where nothing can be created."""
    if location.url.startswith(("http://", "https://")):
        raise InputError(f"Cannot create {location}: a web address can only be read. Choose another output.")
    if not location.is_local:
        return
    path = Path(location.url)
    nearest = next(part for part in (path, *path.parents) if os.path.lexists(part))
    if not nearest.exists():
        raise InputError(f"Cannot create {location}: {nearest} is a link to nothing. Choose another output.")
    if nearest != path and not nearest.is_dir():
        raise InputError(f"Cannot create {location}: {nearest} is a file. Choose another output.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"Cannot create {location}: there is no permission to write {nearest}. Choose another output.")


def check_room(location: Location, needed: int) -> None:
    """Stop before any work if the disk cannot hold a store of this size. What the store holds already is reused."""
    free = location.free_bytes()
    if free is not None and needed > free and needed > (free := free + location.size()):
        raise DiskFullError(
            f"{location} needs about {format_bytes(needed)}, and its disk has {format_bytes(free)} free. "
            "Choose another disk, free some space, or test fewer genes (--top-variable, --gene-list)."
        )


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
