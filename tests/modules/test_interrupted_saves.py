"""A folder of modules is whole, old or new, wherever a save is stopped, and the same command then finishes it."""

import contextlib
import errno
import itertools
import os
import shutil
import uuid
from pathlib import Path

import anndata
import fsspec
import pandas as pd
import pytest
from click.testing import CliRunner
from fsspec.implementations.memory import MemoryFile, MemoryFileSystem

from fabdask import Modules
from fabdask._cli.main import cli

RELEASE = Path(__file__).parents[1] / "formats" / "release-0.2.0"
OWN = {"notes.txt": b"mine", "enrichment.csv": b"mine too", "genes.csv.partial": b"a download"}
WRITES = [(os, "fsync"), (MemoryFile, "commit"), (MemoryFileSystem, "cp_file")]
OTHERS = [(os, "replace"), (os, "unlink"), (MemoryFileSystem, "rm_file")]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")]


def modules(*words):
    CliRunner().invoke(cli, ["modules", *map(str, words)], catch_exceptions=False)


def files_in(folder):
    system, path = fsspec.url_to_fs(folder)
    return {os.path.basename(name): system.cat_file(name) for name in system.find(path)}


@pytest.fixture(params=["disk", "url"])
def folder_of(request, tmp_path):
    """Makes a new folder that holds some files."""
    root = str(tmp_path) if request.param == "disk" else f"memory://{uuid.uuid4().hex}"

    def folder_of(files):
        folder = f"{root}/{uuid.uuid4().hex}"
        system, path = fsspec.url_to_fs(folder)
        system.makedirs(path)
        for name, content in files.items():
            system.pipe_file(f"{path}/{name}", content)
        return folder

    yield folder_of
    fsspec.url_to_fs(root)[0].rm(root, recursive=True)


@contextlib.contextmanager
def before_each_operation(act, operations):
    def watched(operation):
        def call(*args, **keywords):
            act()
            return operation(*args, **keywords)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for owner, name in operations:
            patch.setattr(owner, name, watched(getattr(owner, name)))
        yield


@pytest.fixture(scope="module")
def annotated(tmp_path_factory):
    """Modules of an earlier release, with the user's files and with two AnnData that this release added."""
    folder = shutil.copytree(RELEASE / "modules", tmp_path_factory.mktemp("saves") / "m")
    for name in "tested", "other":
        anndata.AnnData(pd.read_csv(RELEASE / f"{name}.csv", index_col=0).T).write_h5ad(folder.parent / f"{name}.h5ad")
    added = "--annotate", folder.parent / "tested.h5ad", "--project", folder.parent / "other.h5ad"
    modules(folder, "--result", RELEASE / "plain.zarr", *added, "-o", folder)
    return files_in(str(folder)) | OWN


@pytest.fixture(params=["first save", "overwrite", "overwrite of a release", "addition"])
def case(request, annotated):
    """The files that a folder has at first, the save, and the files that must be gone afterwards."""
    new = Modules.open(RELEASE.parent / "release-0.3.0/modules")
    if request.param == "first save":
        return OWN, new.save, set()
    if request.param == "addition":
        words = "--result", RELEASE / "plain.zarr", "--project", RELEASE / "tested.csv", "--overwrite"
        return annotated, lambda folder: modules(folder, *words, "-o", folder), {"projected.h5ad"}
    start = annotated if request.param == "overwrite" else files_in(str(RELEASE / "modules")) | OWN
    stale = {"traits.csv", "preservation.csv", "other_eigengenes.csv", "projected_eigengenes.csv"}
    return (
        start,
        lambda folder: new.save(folder, overwrite=True),
        {*stale, "annotated.h5ad", "projected.h5ad"} & {*start},
    )


def check_stopped(folder, save, old, new):
    def sizes(files):
        return [int(line.split(b",")[1]) for line in files["modules.csv"].splitlines()[1:]]

    files = files_in(folder)
    visible = {name: content for name, content in files.items() if name in old | new and "manifest" not in name}
    is_old = files.get("modules.manifest.json") == old.get("modules.manifest.json")
    if is_old:
        assert old.items() <= files.items()
    assert visible.items() <= old.items() or visible.items() <= new.items(), "other programs would find a mixture"
    if not is_old or "modules.csv" in old:
        assert Modules.open(folder).table["genes"].tolist() == sizes(old if is_old else new)
    if files != new:
        save(folder)
    assert files_in(folder) == new


def test_a_kill_before_any_operation(case, folder_of):
    """A killed process cleans nothing up, so it leaves what the folder holds at that moment."""
    (old, save, stale), moments = case, []
    folder = folder_of(old)
    with before_each_operation(lambda: moments.append(files_in(folder)), WRITES + OTHERS):
        save(folder)
    new = files_in(folder)
    assert old.keys() - new.keys() == stale
    assert {name: new[name] for name in new if name in OWN or name.endswith(".partial")} == OWN
    assert len(moments) > 5
    for files, _ in itertools.groupby(moments):
        check_stopped(folder_of(files), save, old, new)


def test_a_full_disk_at_any_write(case, folder_of):
    old, save, _ = case
    folder, counter = folder_of(old), itertools.count()
    with before_each_operation(counter.__next__, WRITES):
        save(folder)
    new = files_in(folder)
    for failing in range(next(counter)):

        def fail(failing=failing, calls=itertools.count()):  # noqa: B008
            if next(calls) == failing:
                raise OSError(errno.ENOSPC, "No space left on device")

        folder = folder_of(old)
        with pytest.raises(OSError, match="is full"), before_each_operation(fail, WRITES):
            save(folder)
        if files_in(folder).get("modules.manifest.json") == old.get("modules.manifest.json"):
            assert files_in(folder) == old
        else:
            check_stopped(folder, save, old, new)
