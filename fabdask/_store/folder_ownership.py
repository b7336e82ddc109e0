"""The folder of a store: whether it is finished, which run owns it, and what may be removed from it.

The root `zarr.json` is written last, so no Zarr reader opens an unfinished store. `run/plan.json` is written first, and
names the run that owns the folder. A second run on the same machine is refused by a lock, which ends with its process.
Where the lock does not reach, the newer run takes over.

On a file system, that is safe without any lock. A run writes every file into a folder of its own, its lease, and then
renames the file into place. Each run begins by removing all other leases. A rename from a folder that is gone fails, on
whichever node it is tried and however late. An object store cannot rename, so there a run checks that it is still the
owner before each tile.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import sys
import uuid
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from fabdask._errors import BusyError, FabdaskWarning, InputError, StoreError
from fabdask._messages import command, flag
from fabdask._store.arrays import write_root
from fabdask._store.location import Location, check_writable, format_bytes, out_of_sight
from fabdask._store.older_formats import recovered_attributes
from fabdask._store.retries import retrying

_LEASE = "lease-"
_RECORDS = re.compile(r"tiles|strong|work|(zarr|attributes)\.json.*|(summary|genes|seals|recipe\w*)\.npz.*")
"""What a run writes in its own folder, besides its plan and its lease. Any other file there is the user's."""


@dataclass(frozen=True)
class Format:
    """A kind of store, such as a result or an expression matrix."""

    name: str
    version: int
    noun: str
    """What messages call such a store."""
    members: tuple[str, ...]
    """Every array or group that such a store may hold."""

    @property
    def stamp(self) -> dict[str, Any]:
        """The attributes that mark a store as being of this format."""
        return {"format": self.name, "format_version": self.version}

    def check_version(self, version: object, location: Location) -> None:
        """Refuse a store that a newer release wrote."""
        if not isinstance(version, int) or version > self.version:
            raise StoreError(
                f"{location} has format version {version}, and this fabdask reads up to version {self.version}. "
                "Upgrade fabdask."
            )


@dataclass(frozen=True)
class Folder:
    """The place where a store of some format is, or is to be."""

    location: Location
    format: Format

    @property
    def run(self) -> Location:
        return replace(self.location / "run", is_disposable=True)

    def _attributes_in(self, document: dict[str, Any]) -> dict[str, Any] | None:
        """The attributes in the content of a JSON file, if they describe a store of this format."""
        found = document.get("attributes")
        if not isinstance(found, dict) or found.get("format") != self.format.name or "format_version" not in found:
            return None
        self.format.check_version(found["format_version"], self.location)
        return found

    def finished(self) -> dict[str, Any] | None:
        """The attributes of the store, or None unless it is finished."""
        root = _read_json(self.location / "zarr.json")
        attributes = self._attributes_in(root)
        if attributes or root.get("node_type") != "group":
            return attributes
        # Another program may have replaced the attributes of the root, as xarray does when it appends a variable.
        planned = self._attributes_in(_read_json(self.run / "plan.json"))
        attributes = planned and self._attributes_in(_read_json(self.run / "attributes.json"))
        if planned and not attributes and (self.run / "zarr.json").exists():  # That is among the last files of a run.
            with contextlib.suppress(StoreError):
                return recovered_attributes(self.location, planned, self._members()[0])
        return attributes

    def started(self) -> dict[str, Any] | None:
        """The attributes of the store, finished or not. None if there is no store."""
        return self.finished() or self._attributes_in(_read_json(self.run / "plan.json"))

    def _members(self) -> tuple[list[str], list[str]]:
        """The arrays and groups in the store that fabdask wrote, and those that another program has added."""
        own, added = list[str](), list[str]()
        for name in sorted({*self.format.members, *self.location.visible_children()} - {"run"}):
            try:
                node = _read_json(self.location / name / "zarr.json")
            except PermissionError:  # Such as the folder lost+found.
                continue
            if node:
                # An added variable may have the name of an optional array, but by default it has no checksums.
                is_own = name in self.format.members and "crc32c" in str(node.get("codecs", "crc32c"))
                (own if is_own else added).append(name)
        return own, added

    def attributes(self) -> dict[str, Any]:
        """The attributes of a store that is to be read. Raises an error unless it is finished."""
        if attributes := self.finished():
            return attributes
        if self.started():
            raise StoreError(
                f"{self.location} is unfinished: its run was stopped or is still going. "
                "Run the same command again to finish it."
            )
        if not self.location.exists():
            raise InputError(f"{self.location} does not exist. Check the path.")
        writer = command("run" if self.format.noun == "result" else "ingest")
        raise StoreError(f"{self.location} is not a fabdask {self.format.noun}. Give the folder that {writer} wrote.")

    def check_usable(self) -> None:
        """Refuse a place that holds anything but a store of this format."""
        location = self.location
        if location.is_web or not location.exists():
            check_writable(location)
            return
        if self.started():
            return
        if location.is_local and not os.path.exists(location.url):
            check_writable(location)
        children = location.children()
        only_just_created = children == ["run"] and all(
            n.startswith(("plan.json", _LEASE)) for n in self.run.children()
        )
        # Some object stores go on listing the folders of a store whose objects have all been deleted.
        deleted = not location.is_local and set(children) <= {"run", *self.format.members} and not location.size()
        if not location.is_folder() or (children and not only_just_created and not deleted):
            raise StoreError(
                f"{location} exists and is not a fabdask {self.format.noun}, so it is left alone, even with "
                f"{flag('overwrite', True)}. Choose another output, or move it away."
            )

    def check_idle(self) -> None:
        """Raise BusyError if another run on this machine is writing here."""
        if self.location.is_local and self.location.is_folder():
            with self.locked():
                pass

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs on this machine out for the length of the block, if the file system has locks."""
        if self.location.is_local:
            try:
                retrying(lambda: os.makedirs(self.location.url, exist_ok=True), self.location)
            except (PermissionError, NotADirectoryError, FileExistsError) as error:
                raise InputError(f"Cannot create {self.location}: {error.strerror}. Choose another output.") from None
        if sys.platform == "win32" or not self.location.is_local:
            yield
            return
        import fcntl

        descriptor = os.open(self.location.url, os.O_RDONLY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise BusyError(
                    f"Another run is writing to {self.location}. Wait for it or stop it, or choose another output."
                ) from None
            except OSError:
                pass  # Some network file systems cannot lock a folder; the lease still decides.
            yield
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def claimed(self, attributes: Mapping[str, Any], found: Mapping[str, Any] | None, empty: bool) -> Iterator[Claim]:
        """Own the store for the length of the block, and record the new run's `attributes` in it.

        `found` is what `started` gave when the run checked the store. With `empty`, the store's contents are removed
        first.
        """
        owner = uuid.uuid4().hex
        with self._leased(owner) as folder:
            claim = Claim(folder, owner)
            if self.started() != found:
                raise BusyError(f"Another run has just written to {self.location}. Run the same command again.")
            added = self._members()[1] if found else []
            if added and empty:
                self._report_added(added)
            try:
                if empty and found:
                    claim.record(found)
                    folder.reopen()
                    for name in self.format.members:
                        (folder.location / name).remove()
                    for name in folder.run.children():
                        if _RECORDS.fullmatch(name):
                            (folder.run / name).remove()
                claim.record(attributes)
                yield claim
            except (StoreError, FileNotFoundError):
                claim.check()  # A run that took over has also removed this one's lease and working arrays.
                raise
            if added and not empty:  # A repaired store lists the user's variables again.
                write_root(folder.location, folder.attributes(), [*self._members()[0], *added])
        work = self.run / "work"
        if not work.is_local and work.size():
            warnings.warn(
                f"There is no permission to delete the working files in {work} ({format_bytes(work.size())}), so they "
                "are left behind. The result does not need them, and anyone who has that permission can remove them.",
                FabdaskWarning,
                stacklevel=1,
            )

    def _report_added(self, added: list[str]) -> None:
        """Before the store is replaced, say what becomes of the variables that another program has added to it."""
        in_the_way = [name for name in added if name in self.format.members]
        if in_the_way:
            raise StoreError(
                f"{self.location} holds variables that another program wrote, under names that fabdask uses: "
                f"{', '.join(in_the_way)}. Move or delete their folders, or choose another output."
            )
        warnings.warn(
            f"{self.location} holds variables that another program added: {', '.join(added)}. Their folders are kept, "
            f"but they describe the {self.format.noun} that is now replaced. Write them again, or delete them.",
            FabdaskWarning,
            stacklevel=1,
        )

    @contextlib.contextmanager
    def _leased(self, owner: str) -> Iterator[Folder]:
        """Make this run's lease, and then remove the others. So of two runs that start at once, one sees the other."""
        if not self.location.is_local:
            yield self
            return
        lease = self.run / f"{_LEASE}{owner}"
        retrying(lambda: os.makedirs(lease.url), self.location)
        folder = Folder(replace(self.location, lease=lease.url), self.format)
        try:
            try:
                for name in self.run.children():
                    if name.startswith(_LEASE) and name != lease.name:
                        (folder.run / name).remove()
            except StoreError:
                raise _taken_over(self.location) from None
            yield folder
        finally:
            with contextlib.suppress(OSError):  # The next run would remove it.
                lease.remove()

    def reopen(self) -> None:
        """Mark the store as unfinished."""
        (self.location / "zarr.json").remove()


@dataclass(frozen=True)
class Claim:
    """A run's ownership of a store."""

    folder: Folder
    """The store. Its location carries the lease, so every write must go through it."""
    owner: str

    def record(self, attributes: Mapping[str, Any]) -> None:
        """Write `run/plan.json` durably. Without this file, nothing would show that the folder is a store."""
        document = json.dumps({"owner": self.owner, "attributes": attributes})
        (self.folder.run / "plan.json").write(document.encode(), durable=True)

    def check(self) -> None:
        """Raise an error unless this run still owns the store. Call this before a write."""
        location = self.folder.location
        try:
            owner = json.loads((self.folder.run / "plan.json").read())["owner"]
        except FileNotFoundError:
            raise out_of_sight(location) from None
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise StoreError(f"{location}/run/plan.json is damaged. Remove {location} and run again.") from None
        if owner != self.owner or (location.lease and not os.path.isdir(location.lease)):
            raise _taken_over(location)


def _read_json(location: Location) -> dict[str, Any]:
    """The object in a JSON file, or an empty one if the file is absent or holds anything else."""
    try:
        content = location.read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return {}
    with contextlib.suppress(ValueError, TypeError):
        return {**json.loads(content)}
    return {}


def _taken_over(location: Location) -> BusyError:
    return BusyError(f"A newer run has taken over {location}, so this one stops. Let that run finish.")
