"""A store's folder: whether it is finished, which run owns it, and what may be removed from it.

The root `zarr.json` is written last, so no Zarr reader opens an unfinished store. `run/plan.json` is written first,
and names the run that owns the folder. On a local disk a lock, which dies with its process, turns a second run
away. Where there are no locks the newer run takes over, and the older one stops before its next write.
"""

from __future__ import annotations

import contextlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fabdask._errors import BusyError, InputError, StoreError
from fabdask._storage.location import Location, check_writable, retrying


@dataclass(frozen=True)
class Format:
    name: str
    version: int
    noun: str
    members: tuple[str, ...]
    """Every array or group that such a store may hold."""

    @property
    def stamp(self) -> dict[str, Any]:
        return {"format": self.name, "format_version": self.version}


@dataclass(frozen=True)
class Folder:
    location: Location
    format: Format

    @property
    def run(self) -> Location:
        return self.location / "run"

    def _document(self, location: Location) -> dict[str, Any] | None:
        """A JSON file, if it is there and describes a store of this format."""
        try:
            document = json.loads(location.read())
            found = document["attributes"]["format"], document["attributes"]["format_version"]
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError, KeyError, TypeError):
            return None
        if found[0] != self.format.name:
            return None
        if not isinstance(found[1], int) or found[1] > self.format.version:
            raise StoreError(
                f"{self.location} has format version {found[1]}, and this fabdask reads up to version "
                f"{self.format.version}. Upgrade fabdask."
            )
        return document

    def finished(self) -> dict[str, Any] | None:
        """The attributes of the store, if it is whole."""
        document = self._document(self.location / "zarr.json")
        return document and document["attributes"]

    def started(self) -> dict[str, Any] | None:
        """The attributes of the store, whole or not."""
        document = self._document(self.location / "zarr.json") or self._document(self.run / "plan.json")
        return document and document["attributes"]

    def attributes(self) -> dict[str, Any]:
        """The attributes of a store that is to be read."""
        if attributes := self.finished():
            return attributes
        if self.started():
            raise StoreError(
                f"{self.location} is unfinished: its run was stopped or is still going. "
                "Run the same command again to finish it."
            )
        if not self.location.exists():
            raise InputError(f"{self.location} does not exist. Check the path.")
        raise StoreError(f"{self.location} is not a fabdask {self.format.noun}. Check the path.")

    def check_usable(self) -> None:
        """Refuse a place that holds anything but a store of this format."""
        location = self.location
        if location.url.startswith(("http://", "https://")) or not location.exists():
            check_writable(location)
            return
        if self.started():
            return
        if location.is_local and not os.path.exists(location.url):
            check_writable(location)
        children = location.children()
        barely_begun = children == ["run"] and all(name.startswith("plan.json") for name in self.run.children())
        if not location.is_folder() or (children and not barely_begun):
            raise StoreError(
                f"{location} exists and is not a fabdask {self.format.noun}, so it is left alone, even with "
                "--overwrite. Choose another output, or move it away."
            )

    def check_idle(self) -> None:
        """Turn a second run away before it reads its inputs."""
        if self.location.is_local and self.location.is_folder():
            with self.locked():
                pass

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs on this file system out, where it has locks."""
        if not self.location.is_local or os.name != "posix":
            yield
            return
        import fcntl

        try:
            retrying(lambda: os.makedirs(self.location.url, exist_ok=True), self.location)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise InputError(f"Cannot create {self.location}: {error.strerror}. Choose another output.") from None
        descriptor = os.open(self.location.url, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(
                    f"Another run is writing to {self.location}. Wait for it or stop it, or choose another output."
                ) from None
            except OSError:
                pass  # Some network file systems cannot lock a folder; the owner in the plan still decides.
            yield
        finally:
            os.close(descriptor)

    def claim(self, attributes: Mapping[str, Any], empty: bool) -> Claim:
        """Become the owner. With `empty`, first remove the store's contents, and nothing else in its folder."""
        claim = Claim(self, uuid.uuid4().hex)
        if empty and (previous := self.started()):
            claim.record(previous)
            self.reopen()
            for name in self.format.members:
                (self.location / name).remove()
            for name in self.run.children():
                if name != "plan.json":
                    (self.run / name).remove()
        claim.record(attributes)
        return claim

    def reopen(self) -> None:
        """Mark the store as unfinished."""
        (self.location / "zarr.json").remove()

    def sweep(self) -> None:
        """Remove the drafts of files that killed workers were writing."""
        if self.location.is_local:
            for name in (*self.format.members, "run"):
                for draft in Path((self.location / name).url).rglob("*.partial"):
                    draft.unlink(missing_ok=True)


@dataclass(frozen=True)
class Claim:
    folder: Folder
    owner: str

    def record(self, attributes: Mapping[str, Any]) -> None:
        """All else in a store can be computed again, but without this file nothing shows that it is one."""
        document = json.dumps({"owner": self.owner, "attributes": attributes})
        (self.folder.run / "plan.json").write(document.encode(), durable=True)

    def check(self) -> None:
        """Call this before a write."""
        location = self.folder.location
        try:
            owner = json.loads((self.folder.run / "plan.json").read())["owner"]
        except FileNotFoundError:
            raise StoreError(
                f"{location} is gone, or a worker cannot see it. Write to a shared file system or an object store."
            ) from None
        except (ValueError, KeyError, TypeError):
            raise StoreError(f"{location}/run/plan.json is damaged. Remove {location} and run again.") from None
        if owner != self.owner:
            raise BusyError(f"A newer run has taken over {location}, so this one stops. Let that run finish.")
