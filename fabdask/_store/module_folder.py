"""The files of a folder of modules: which of them are fabdask's, and how they are all replaced at once.

The folder may hold the user's own files too, so it cannot be swapped for another. Instead, a manifest lists fabdask's
files with their checksums. New files are first written as drafts, and then one write of the manifest puts them all in
force. After that the old files are removed and the drafts are renamed. Until that is done the manifest names the
drafts, so a reader finds every file, and the next writer finishes the work.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import IO, Any
from xml.etree.ElementTree import ParseError

from fabdask._errors import InputError, StoreError
from fabdask._messages import command, flag
from fabdask._store.folder_ownership import Folder, Format
from fabdask._store.location import Location, check_writable
from fabdask._store.older_formats import files_of_older_modules
from fabdask._store.output_files import check_spares_inputs, draft_name, drafted_name, new_file, remove_drafts
from fabdask._store.retries import retrying

Writer = Callable[[IO[bytes]], object]
MANIFEST, RECORD = "modules.manifest.json", "modules.json"
ALWAYS = ("modules.csv", "genes.csv", "eigengenes.csv", "membership.csv", "network.graphml")
_READ_BACK = (*ALWAYS, RECORD, "dendrogram.csv")
ADDED_BY = {
    "traits": ("traits.csv", "traits.png"),
    "gene_sets": ("enrichment.csv",),
    "other": ("preservation.csv", "other_eigengenes.csv"),
    "project": ("projected_eigengenes.csv", "projected.h5ad"),
    "annotate": ("annotated.h5ad",),
}
"""The files that each flag of the command adds, and that are replaced together. The first is always written."""
FILES = (*_READ_BACK, "modules.png", "dendrogram.png", *(name for names in ADDED_BY.values() for name in names))
FORMAT = Format("fabdask-modules", 1, "folder of modules", FILES)


@dataclass(frozen=True)
class ModuleFolder:
    """A folder, and what its manifest says."""

    location: Location
    files: Mapping[str, str | None]
    """The checksum of each file. It is None in a folder of a release that wrote no manifest."""
    drafts: Mapping[str, str] = field(default_factory=dict)
    """While a save is unfinished: the names under which its files were written."""
    replaced: Mapping[str, str] = field(default_factory=dict)
    """While a save is unfinished: the checksums of the old files that it is to remove."""
    is_damaged: bool = False

    @classmethod
    def at(cls, location: Location) -> ModuleFolder:
        if not (location / MANIFEST).exists():
            return cls(location, dict.fromkeys(files_of_older_modules(location)))
        content, version = (location / MANIFEST).read(), 0
        with contextlib.suppress(ValueError, KeyError, TypeError):
            manifest = json.loads(content)
            version = int(manifest["format_version"])
            files, drafts, replaced = (dict(manifest[key]) for key in ("files", "drafts", "replaced"))
            # A manifest may come from anyone, and must not point to any other file.
            is_safe = all(name in files and drafted_name(draft) == name for name, draft in drafts.items())
            if version == FORMAT.version and is_safe and {*files, *replaced} <= {*FILES}:
                return cls(location, files, drafts, replaced)
        FORMAT.check_version(version, location)
        return cls(location, dict.fromkeys(files_of_older_modules(location)), is_damaged=True)

    @property
    def holds_modules(self) -> bool:
        return bool(self.files) or self.is_damaged

    @contextlib.contextmanager
    def reading(self, name: str) -> Iterator[IO[bytes]]:
        """One of the files, checked. Whatever goes wrong while it is parsed becomes an error that names it."""
        remedy = f"Give a folder as {command('modules')} wrote it, or find the modules again."
        if self.is_damaged:
            raise InputError(f"{self.location / MANIFEST} was changed or damaged. {remedy}")
        location = self.location / self._waiting().get(name, name)
        if not location.exists():
            raise InputError(f"{location} does not exist. {remedy}")
        try:
            with location.open() as file:
                if self.files.get(name) not in (None, _checksum(file)):
                    raise ValueError("its checksum differs")
                file.seek(0)
                yield file
        except (ValueError, KeyError, TypeError, IndexError, ParseError) as error:
            raise InputError(
                f"{location} was changed or damaged after the modules were saved ({error}). {remedy}"
            ) from None

    def _waiting(self) -> dict[str, str]:
        """The drafts that are not yet renamed."""
        return {name: draft for name, draft in self.drafts.items() if (self.location / draft).exists()}

    def check(
        self, written: Collection[str], replaces: Collection[str], overwrite: bool, inputs: Iterable[Any]
    ) -> dict[str, str]:
        """Refuse a save that would destroy anything unasked. Return the checksums of the files that it must remove.

        The save writes the files `written`, and puts an end to all of `replaces`, which includes them.
        """
        if self.location.exists() and not self.location.is_folder():
            raise InputError(f"{self.location} is a file, and modules are written to a folder. Choose another output.")
        check_writable(self.location / MANIFEST)
        check_spares_inputs(self.location / MANIFEST, inputs)
        arriving = {*written, *self._waiting()}
        leaving = {*replaces, *arriving, *(name for name in self.replaced if name not in self.files)}
        removed = {}
        for name in FILES:
            location = self.location / name
            if name not in leaving or not location.exists():
                continue
            checksum = self._checksum_if_own(name)
            if checksum or name in arriving:
                check_spares_inputs(location, inputs)
            if checksum:
                removed[name] = checksum
            elif name in arriving:
                raise StoreError(
                    f"{location} exists and is not as {command('modules')} wrote it, so it is left alone, even with "
                    f"{flag('overwrite', True)}. Choose another output, or move it away."
                )
        # The command that was stopped in the middle of a save may write its files again.
        if not overwrite and (settled := [name for name in removed if name in self.files and name not in self.drafts]):
            raise StoreError(
                f"{self.location / settled[0]} exists. Choose another output, or add {flag('overwrite', True)} to "
                "replace it."
            )
        return removed

    def _checksum_if_own(self, name: str) -> str | None:
        """A file that the user has changed is theirs, unless the modules cannot be replaced without it."""
        if name not in self.files and name not in self.replaced:
            return None
        try:
            with (self.location / name).open() as file:
                checksum = _checksum(file)
        except (FileNotFoundError, IsADirectoryError):
            return None
        is_unchanged = self.files.get(name, "") in (None, checksum) or self.replaced.get(name) == checksum
        return checksum if is_unchanged or name in _READ_BACK else None

    def _record(self) -> None:
        manifest = {**FORMAT.stamp, "files": self.files, "drafts": self.drafts, "replaced": self.replaced}
        with new_file(self.location / MANIFEST, overwrite=True) as file:
            file.write(json.dumps(manifest, indent=2).encode() + b"\n")


def save(
    location: Location, writers: Mapping[str, Writer], replaces: Collection[str], overwrite: bool, inputs: list[Any]
) -> None:
    """Write these files, and remove those others of `replaces` that fabdask wrote. All of that happens, or none."""
    ModuleFolder.at(location).check((), (), overwrite, inputs)  # Taking the lock creates the folder.
    with Folder(location, FORMAT).locked():
        old = ModuleFolder.at(location)
        removed = old.check(writers, replaces, overwrite, inputs)
        files = {name: known or old._checksum_if_own(name) for name, known in old.files.items() if name not in replaces}
        drafts = {name: draft for name, draft in old._waiting().items() if name in files}
        remove_drafts(location, FILES, keep=old.drafts.values())
        try:
            for name, write in writers.items():
                drafts[name] = draft_name(name)
                with new_file(location / drafts[name], overwrite=True) as file:
                    write(file)
                    files[name] = _checksum(file)
            new = ModuleFolder(location, files, drafts, removed)
            new._record()
        finally:  # An interruption may come just after the manifest is written, so only that knows what is in force.
            remove_drafts(location, FILES, keep=ModuleFolder.at(location).drafts.values())
        # Other programs know nothing of the manifest. They may find a file missing, but never old and new together.
        for name in removed:
            try:
                (location / name).remove()
            except PermissionError:  # A bucket that forbids deletion may still let a file be replaced.
                if name not in drafts:
                    raise
        for name, draft in drafts.items():
            _rename(location / draft, location / name)
        replace(new, drafts={}, replaced={})._record()


def _checksum(file: IO[bytes]) -> str:
    file.seek(0)
    return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


def _rename(draft: Location, target: Location) -> None:
    if draft.is_local:
        retrying(lambda: os.replace(draft.url, target.url), target)
        return
    system, path = draft.filesystem()
    retrying(lambda: system.cp_file(path, target.filesystem()[1]), target)
    with contextlib.suppress(PermissionError):
        draft.remove()
