"""A run changes nothing of its caller's, or of another run's, and its errors cross between processes."""

import contextlib
import os
import pickle
import threading
import uuid
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import pytest
import threadpoolctl
import zarr
from distributed.core import clean_exception, error_message
from jobs.harness import assert_same, stamps
from jobs.test_stores import At, carry_out

import fabdask
from fabdask import _errors
from fabdask._errors import BusyError, StoreError
from fabdask._store.arrays import StoredArray
from fabdask._store.folder_ownership import Folder
from fabdask._store.location import Location
from fabdask._store.result import FORMAT


def test_no_setting_of_zarr_is_changed_even_for_a_moment(study, out, monkeypatch):
    monkeypatch.setattr(type(zarr.config), "set", lambda *_: pytest.fail("Zarr's settings are for the whole process"))
    assert_same(fabdask.correlation_test(**study.keywords, store=out), study.expected)


def test_chunks_of_fill_values_are_written_from_many_threads(tmp_path):
    arrays = [StoredArray.create(Location.of(tmp_path / str(i)), (4,), (4,), np.int32) for i in range(32)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda array: array.__setitem__(slice(None), np.zeros(4, np.int32)), arrays))
    assert [array[:].tolist() for array in arrays] == [[0] * 4] * 32


def test_runs_in_threads_leave_the_libraries_as_they_found_them(study, tmp_path):
    def settings():
        blas = [each["num_threads"] for each in threadpoolctl.threadpool_info()]
        return repr(zarr.config.config), repr(dask.config.config), blas, np.geterr(), dict(os.environ)

    before = settings()
    with ThreadPoolExecutor(2) as pool:
        stores = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
        results = list(pool.map(lambda store: fabdask.correlation_test(**study.keywords, store=store), stores))
    assert settings() == before
    for result in results:
        assert_same(result, study.expected)


@pytest.mark.parametrize("name", ["run[1].zarr", "run*.zarr", "run?.zarr"])
@pytest.mark.parametrize("where", ["disk", "memory"])
def test_a_path_is_never_a_pattern(study, tmp_path, where, name):
    folder = str(tmp_path) if where == "disk" else f"memory://{uuid.uuid4().hex}"
    keywords = {**study.keywords, "external": None, "tile_size": 80}
    other = fabdask.correlation_test(**keywords, store=f"{folder}/run1.zarr")
    fabdask.correlation_test(**{**keywords, "tile_size": 40}, store=f"{folder}/{name}")
    own = fabdask.correlation_test(**keywords, store=f"{folder}/{name}", overwrite=True)
    assert_same(other, own.compute())
    assert (Location.of(f"{folder}/{name}") / "r" / "c").children() == ["0"]
    assert sorted(Location.of(folder).children()) == sorted([name, "run1.zarr"])
    Location.of(folder).remove()


@pytest.fixture
def two_nodes(monkeypatch):
    """As on NFS or Lustre, where a folder's lock keeps out only the runs of one node."""
    monkeypatch.setattr(Folder, "locked", lambda self: contextlib.nullcontext())


@pytest.mark.parametrize(
    "late", ["plan.json", "r/zarr.json", "/r/c/0/1", "prior_var/c/0/0", "0.0.npz", "gene_b/c/0", "out.zarr/zarr.json"]
)
def test_a_write_of_another_node_cannot_land_however_late(study, out, two_nodes, monkeypatch, late):
    """The older run has checked that it owns the store, and stalls in mid-write until the newer one has finished."""
    stalled, resume, replace = threading.Event(), threading.Event(), os.replace

    def stall(source, target):
        if str(target).endswith(late) and not stalled.is_set():
            stalled.set()
            resume.wait()
        replace(source, target)

    monkeypatch.setattr(os, "replace", stall)
    newer = {"tile_size": 40, "gene_list": [f"G{gene}" for gene in range(10, 80)]}
    with ThreadPoolExecutor(1) as pool:
        older = pool.submit(fabdask.correlation_test, **{**study.keywords, "tile_size": 40}, store=out)
        try:
            while not stalled.wait(0.05):
                assert not older.done(), older.result()
            result = fabdask.correlation_test(**{**study.keywords, **newer}, store=out, overwrite=True)
            before = stamps(out.rglob("*"))
        finally:
            resume.set()
        assert isinstance(older.exception(), BusyError)
    assert stamps(out.rglob("*")) == before
    assert_same(result, fabdask.correlation_test(**{**study.keywords, **newer}))


@pytest.mark.parametrize("late", ["/r/c/0/0", "/prior_var/c/0/0", "/unsupported/c/0/0", "/gene_b/c/0"])
def test_a_late_write_to_an_object_store_is_an_error_and_is_repaired(study, monkeypatch, late):
    """It has no rename, so the write of a run that has been taken over does land."""
    store, write, overtaken = f"memory://{uuid.uuid4().hex}/out.zarr", Location.write, []
    sparse = pd.read_csv(study.data, index_col=0).assign(G0=np.arange(50) == 3, G41=np.arange(50) == 3).astype(float)
    older, newer = {"data": sparse}, {"data": sparse.assign(G0=sparse.G1**2, G2=sparse.G41)}

    def overtake(location, *arguments, **keywords):
        if location.url.endswith(late) and not overtaken:
            overtaken.append(True)
            fabdask.correlation_test(**newer, store=store, overwrite=True)
        write(location, *arguments, **keywords)

    monkeypatch.setattr(Location, "write", overtake)
    with warnings.catch_warnings(action="ignore", category=fabdask.FabdaskWarning):
        with pytest.raises(BusyError):
            fabdask.correlation_test(**older, store=store)
        with pytest.raises(StoreError, match="damaged"):
            fabdask.open_result(store).compute()
        assert_same(fabdask.correlation_test(**newer, store=store), fabdask.correlation_test(**newer))
    Location.of(store).remove()


def test_a_run_that_has_lost_its_store_cannot_remove_from_it(study, out, two_nodes):
    with Folder(Location.of(out), FORMAT).claimed(dict(FORMAT.stamp, fabdask_version="0"), None, False) as older:
        (older.folder.run / "plan.json").remove()
        fabdask.correlation_test(**study.keywords, store=out)
        with pytest.raises(StoreError):
            (older.folder.location / "r").remove()
    assert_same(out, study.expected)


def test_a_store_that_another_node_began_meanwhile_is_not_added_to(study, out, two_nodes):
    carry_out(study, out)
    intruder = At("Checking the existing result", 1, lambda: carry_out(study, out, overwrite=True, tile_size=40))
    with pytest.raises(BusyError, match="Another run has just written"):
        carry_out(study, out, intruder)
    assert_same(out, fabdask.correlation_test(**{**study.keywords, "tile_size": 40}))


OWN_ERRORS = [kind for name, kind in vars(_errors).items() if name.endswith("Error") and not name.startswith("_")]


@pytest.mark.parametrize("kind", OWN_ERRORS)
@pytest.mark.parametrize("link", ["__cause__", "__context__"])
def test_an_error_reaches_the_caller_whatever_caused_it(kind, link):
    error = kind('It\'s "broken".')
    setattr(error, link, ValueError(threading.Lock()))
    message = error_message(error)
    for arrived in (clean_exception(message["exception"].data)[1], pickle.loads(pickle.dumps(error))):
        assert (type(arrived), str(arrived)) == (kind, str(error))
