"""A local path or an fsspec URL, with the few file operations that fabdask needs."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import shutil
import tarfile
import uuid
import zipfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import quote, unquote

from fabdask._errors import DiskFullError, InputError, StoreError
from fabdask._messages import flag
from fabdask._store.credentials import Withheld, for_pickle, redact
from fabdask._store.retries import RetryingFile, retrying

T = TypeVar("T")

_CONCURRENT_REQUESTS = 16


@dataclass(frozen=True, repr=False)
class Location:
    """The address of a file or a store, never a glob pattern. Only a task takes its credentials along."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)
    lease: str | None = field(default=None, compare=False)
    """A local folder in which writes and removals are staged. Deleting it stops a stale worker from writing."""
    is_disposable: bool = field(default=False, compare=False)
    """Whether files that an object store refuses to delete may stay."""

    def __reduce__(self) -> tuple[Any, ...]:
        options, url = for_pickle(self.options, self.url)
        return Location, (url, options, self.lease, self.is_disposable)

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Location:
        """Parse a user's path or URL. Local paths become absolute, since workers may start in another folder."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a path or a URL, not {type(path).__name__}.")
        text = _from_file_url(os.fspath(path))
        if not text:
            raise InputError("A path is empty. Give the name of a file or a store.")
        if re.search(r"\b(s3a?|gc?s)://[^/:]*:\S*@", text):
            raise InputError(f"The URL of {redact(text)} holds credentials. Give them in the environment instead.")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))
        address, suffix = cls(text)._split()
        if suffix.startswith("::"):
            suffix = f"::{cls.of(suffix[2:]).url}"
        options = options if isinstance(options, Withheld) else dict(options or {})
        return cls((address if address.endswith("://") else address.rstrip("/")) + suffix, options)

    def _split(self) -> tuple[str, str]:
        """Split off what follows the path: the query of a web address, or the archive in `zip://a.csv::two.zip`."""
        if self.is_local:
            return self.url, ""
        address, suffix = re.findall(r"(?s)([^?#]*)([^#]*)" if self.is_web else r"(?s)(.*?://.*?)(::.*|$)", self.url)[0]
        return address, suffix

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def is_in_archive(self) -> bool:
        return self.url.startswith(("zip://", "tar://"))

    @property
    def name(self) -> str:
        """The last part of the path."""
        return re.split(r"[/\\]", redact(self._split()[0]))[-1] or re.split(r"[/\\]", str(self))[-1]

    def with_name(self, name: str) -> Location:
        """Return the location of another file in the same folder. `name` is spelled as `self.name` is."""
        address, suffix = self._split()
        return replace(self, url=re.sub(r"[^/\\]*$", "", address) + name + suffix)

    def __repr__(self) -> str:
        return redact(self.url)

    def __truediv__(self, part: str) -> Location:
        address, suffix = self._split()
        return replace(self, url=f"{address}/{quote(part) if self.is_web else part}{suffix}")

    @property
    def fsspec_options(self) -> dict[str, Any]:
        """The user's storage options over fabdask's defaults. Listings are not cached, since workers write here too."""
        # If s3fs may download an object in several parts, it first spends a request on asking for its size.
        for_s3 = {"max_concurrency": 1} if self.url.startswith(("s3://", "s3a://")) else {}
        return {"use_listings_cache": False, **for_s3, **self.options}

    def filesystem(self, **options: Any) -> tuple[Any, str]:
        """Return the fsspec file system and the path in it."""
        import fsspec

        options = {**self.fsspec_options, **options}
        address, suffix = self._split()
        try:
            if self.is_web:
                from fabdask._store.web import WebFiles

                return WebFiles(query=suffix, **options), address
            if self.is_in_archive and (archive := Location(suffix[2:])).is_web:
                archive = replace(archive, options=self.options.get(archive.url.partition(":")[0], self.options))
                return fsspec.url_to_fs(address, fo=archive.open(), skip_instance_cache=True)
            return fsspec.url_to_fs(self.url, **options)
        except InputError:
            raise
        except (zipfile.BadZipFile, tarfile.TarError) as error:
            raise InputError(f"Cannot open the archive in {self}: {error}. Download it again.") from None
        except (ImportError, ValueError) as error:
            raise InputError(
                f"Cannot reach {self}: {redact(str(error))}. Check the URL; S3 needs the package s3fs."
            ) from None

    def _remote(self, method: str, *args: Any, **kwargs: Any) -> Any:
        system, path = self.filesystem()
        return retrying(lambda: getattr(system, method)(path, *args, **kwargs), self)

    def _kind(self) -> str | None:
        """Return "file", "directory" or None. fsspec's own `exists` and `isdir` return False when a server fails."""
        try:
            return self._remote("info")["type"]
        except (FileNotFoundError, NotADirectoryError):
            return None

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.is_local else self._kind() is not None

    def is_folder(self) -> bool:
        return os.path.isdir(self.url) if self.is_local else self._kind() == "directory"

    def may_be_folder(self) -> bool:
        """Whether to try reading this as a folder. Web servers, and buckets that cannot be listed, do not say."""
        if self.is_web and "." in self.name:
            return self.name.lower().endswith(".zarr")
        try:
            return self._kind() != "file" if self.is_web else self.is_folder()
        except PermissionError:
            return True

    def hides_missing_files(self) -> bool:
        """Whether the server says "forbidden" for files that do not exist, as S3 does to those who may not list."""
        try:
            (self / uuid.uuid4().hex).exists()
        except PermissionError:
            return True
        return False

    def visible_children(self) -> list[str]:
        """Like `children`, but a server that does not allow listing shows nothing."""
        try:
            return self.children()
        except PermissionError:
            if self.is_local:
                raise
            return []

    def visible_files(self) -> list[str]:
        """Return the relative paths of all files below this folder. Links are followed, but each folder only once."""
        if self.is_web:  # A server's pages may link to each other without end, so only one level is read.
            return self.visible_children()
        if not self.is_local:
            root = self.filesystem()[1].strip("/")
            with contextlib.suppress(PermissionError):
                return [path.strip("/").removeprefix(root).lstrip("/") for path in self._remote("find")]
            return []
        paths, visited = list[str](), set()
        for folder, subfolders, names in os.walk(self.url, onerror=_raise, followlinks=True):
            subfolders.sort()
            if (real := os.path.realpath(folder)) in visited:
                subfolders.clear()
            else:
                paths += [Path(folder, name).relative_to(self.url).as_posix() for name in names]
            visited.add(real)
        return paths

    def children(self) -> list[str]:
        """Return the names directly inside this folder, or an empty list if there is no folder."""
        try:
            if self.is_local:
                return retrying(lambda: os.listdir(self.url), self)
            own = self.filesystem()[1].strip("/")
            found = [path.strip("/") for path in self._remote("ls", detail=False)]
            return [path.rsplit("/", 1)[-1] for path in found if path != own]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def open(self) -> IO[bytes]:
        """Open the file for reading. A remote file can seek, and retries after transient failures."""
        if self.is_local:
            return retrying(lambda: open(self.url, "rb"), self)
        system, path = self.filesystem()
        return io.BufferedReader(RetryingFile(retrying(lambda: system.open(path, "rb"), self), system, self))

    def read(self) -> bytes:
        return retrying(Path(self.url).read_bytes, self) if self.is_local else self._remote("cat_file")

    def write(self, content: bytes | list[memoryview], durable: bool = False) -> None:
        """Write a whole file atomically. With `durable`, it is also flushed to disk, to survive a power cut."""
        pieces = content if isinstance(content, list) else [memoryview(content)]
        if self.is_local:
            retrying(lambda: self._replace(pieces, durable), self)
            return
        try:
            self._remote("pipe_file", b"".join(pieces))
        except FileNotFoundError:
            raise InputError(f"Cannot write {self}: its bucket or folder does not exist. Create that first.") from None

    def _replace(self, pieces: list[memoryview], durable: bool) -> None:
        target, name = Path(self.url), f"{uuid.uuid4().hex}.partial"
        partial_file = Path(self.lease, name) if self.lease else Path(f"{target}.{name}")
        try:
            self._check_lease()
            if not target.parent.is_dir():
                target.parent.mkdir(parents=True, exist_ok=True)
            with partial_file.open("wb") as file:
                file.writelines(pieces)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial_file.replace(target)
        except BaseException:
            with contextlib.suppress(OSError):
                partial_file.unlink()
            self._check_lease()
            raise

    def _check_lease(self) -> None:
        """Explain a lost lease. A stale write fails anyway, because its partial file was deleted with the lease."""
        if self.lease and not os.path.isdir(self.lease):
            raise out_of_sight(self)

    def remove(self) -> None:
        """Remove a file, or a folder with all that it holds."""
        if self.is_local:
            retrying(self._remove_local, self)
        elif self.exists():
            try:
                self._remove_remote()
            except PermissionError:
                if not self.is_disposable:
                    raise _cannot_delete(self) from None

    def check_removable(self) -> None:
        """Refuse, before any work, a remote folder from which nothing may be deleted. No file is touched."""
        if not self.is_local:
            try:
                with contextlib.suppress(FileNotFoundError):
                    (self / uuid.uuid4().hex)._remote("rm_file")
            except PermissionError:
                raise _cannot_delete(self) from None

    def _remove_local(self) -> None:
        path = self.url
        if self.lease and os.path.lexists(path):
            try:
                os.rename(self.url, path := os.path.join(self.lease, uuid.uuid4().hex))
            except FileNotFoundError:
                self._check_lease()
        while os.path.lexists(path):  # Another process may be removing its files too.
            with contextlib.suppress(FileNotFoundError):
                shutil.rmtree(path) if os.path.isdir(path) and not os.path.islink(path) else os.unlink(path)

    def _remove_remote(self) -> None:
        """Remove files one by one, since fsspec's `rm` reads [, * and ? in a name as a pattern."""
        system = self.filesystem()[0]
        found = self._remote("find", withdirs=True, detail=True)
        folders = {path for path, details in found.items() if details["type"] == "directory" and not path.endswith("/")}

        def remove(path: str) -> None:
            with contextlib.suppress(FileNotFoundError):
                retrying(lambda: system.rm_file(path), self)

        with ThreadPoolExecutor(_CONCURRENT_REQUESTS if system.async_impl else 1) as pool:
            list(pool.map(remove, found.keys() - folders))
        if not system.async_impl:  # An object store has no folders to remove.
            for path in sorted(folders, reverse=True):
                with contextlib.suppress(OSError):
                    system.rmdir(path)

    def size(self) -> int:
        """Return the number of bytes in this file, or in all files below this folder."""
        if not self.is_local:
            return sum(details["size"] or 0 for details in self._remote("find", detail=True).values())
        path = Path(self.url)
        return sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())

    def free_bytes(self) -> int | None:
        """Return the free space on the disk, or None for remote storage."""
        if not self.is_local:
            return None
        path = Path(self.url)
        return shutil.disk_usage(next(part for part in (path, *path.parents) if part.exists())).free


def concurrently(location: Location, calls: Sequence[Callable[[], T]]) -> list[T]:
    """The results of some calls that use `location`. If it is remote they overlap, since they mostly wait.

    If any call fails, its error is raised once no other call is running.
    """
    if location.is_local or len(calls) < 2:
        return [call() for call in calls]
    with ThreadPoolExecutor(min(len(calls), _CONCURRENT_REQUESTS) - 1) as pool:
        others = [pool.submit(call) for call in calls[1:]]
        try:
            return [calls[0](), *(other.result() for other in others)]
        finally:
            pool.shutdown(cancel_futures=True)


def out_of_sight(location: Location) -> StoreError:
    return StoreError(f"{location} is gone, or a worker cannot see it. Write to a place that all workers share.")


def _cannot_delete(location: Location) -> PermissionError:
    reason = "replacing or repairing needs permission to delete (s3:DeleteObject on S3). Get it, or write elsewhere"
    return PermissionError(errno.EACCES, reason, str(location))


def _raise(error: OSError) -> None:
    raise error


def _from_file_url(text: str) -> str:
    """Return the path that a `file:` URL stands for, and any other text as it is."""
    if not (found := re.fullmatch(r"(?s)file:(?://localhost(?=/)|//|(?=/))(.*)", text)):
        return text
    decoded = unquote(found[1])
    if os.name == "nt":
        decoded = re.sub(r"^/(?=[A-Za-z]:)", "", decoded)
    # Programs often build such a URL without escaping the path, which may then hold a literal %.
    return found[1] if os.path.lexists(found[1]) and not os.path.lexists(decoded) else decoded


def existing(candidates: Sequence[Location]) -> list[Location]:
    """Return those of some optional files, all in one place, that exist. This needs no permission to list."""
    if candidates[0].is_in_archive:  # Opening an archive is slow, so it is opened only once.
        archive = candidates[0].filesystem()[0]
        return [location for location in candidates if archive.exists(location._split()[0])]

    def probe(location: Location) -> bool | PermissionError:
        try:
            return location.exists()
        except PermissionError as error:
            return error

    probes = [partial(probe, location) for location in candidates]
    answers = list(zip(candidates, concurrently(candidates[0], probes), strict=True))
    refused = [(location, answer) for location, answer in answers if isinstance(answer, PermissionError)]
    if refused and not refused[0][0].hides_missing_files():
        raise refused[0][1]
    return [location for location, answer in answers if answer is True]


def check_writable(location: Location) -> None:
    """Refuse an output location that cannot be created, without writing to it."""
    if location.is_web:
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
            f"{location} needs about {format_bytes(needed)}, and its disk has {format_bytes(free)} free. Choose "
            f"another disk, free some space, or test fewer genes ({flag('top_variable')}, {flag('gene_list')})."
        )


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5 or unit == "TB":
            break
        count /= 1000
    return f"{count:.3g} {unit}"
