"""Stores to which xarray has appended a variable, which replaces the attributes of their root."""

import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from jobs.harness import ROOT, assert_same, stamps

import fabdask
from fabdask._errors import StoreError

FORMATS = ROOT / "tests" / "formats"
# Nothing but the attributes holds the effective size of a run with both `adjust_hidden` and `least_r`.
RELEASED = sorted({*FORMATS.glob("*/*.zarr")} - {FORMATS / "v3" / "hidden.zarr"})
NOTED_LATE = {"warnings", "python_warnings", "doubts", "dropped", "checks", "worth", "null_reason"}


def append(store, name="mine"):
    with warnings.catch_warnings(action="ignore"):  # Zarr warns of consolidated metadata, and of the records in run/.
        xr.Dataset({name: ("own", [1.0, 2.0])}, attrs={"format": "mine"}).to_zarr(store, mode="a")


@pytest.fixture
def appended(study, out):
    append(shutil.copytree(study.store, out))
    return out


def test_the_result_opens_whole_and_its_command_finds_it_finished(study, appended):
    before = stamps(appended.rglob("*"))
    for result in (fabdask.open_result(appended), fabdask.correlation_test(**study.keywords, store=appended)):
        assert_same(result, study.expected)
        assert result.attrs == study.expected.attrs
    assert stamps(appended.rglob("*")) == before


def test_a_repair_keeps_the_variable(study, appended):
    (appended / "r" / "c" / "0" / "0").unlink()
    assert_same(fabdask.correlation_test(**study.keywords, store=appended), study.expected)
    assert xr.open_zarr(appended).mine.values.tolist() == [1, 2]


def test_an_unfinished_result_stays_unfinished(study, out):
    shutil.copytree(study.store, out, ignore=shutil.ignore_patterns("attributes.json", "summary.npz"))
    (out / "zarr.json").unlink()
    append(out)
    with pytest.raises(StoreError, match="unfinished"):
        fabdask.open_result(out)
    assert_same(fabdask.correlation_test(**study.keywords, store=out), study.expected)


@pytest.mark.parametrize("kind", ["result", "expression"])
def test_overwriting_says_what_it_keeps_and_removes_no_variable(study, out, kind):
    def write():
        if kind == "result":
            fabdask.correlation_test(**study.keywords, store=out, overwrite=True)
        else:
            fabdask.ingest(study.data, out, genes="columns", overwrite=True)

    write()
    append(out)
    with pytest.warns(fabdask.FabdaskWarning, match="another program added: mine.* Write them again"):
        write()
    assert (out / "mine" / "c" / "0").exists()
    assert "mine" not in xr.open_zarr(out)

    name = {"result": "max_score", "expression": "symbol"}[kind]
    append(out, name)
    before = stamps(out.rglob("*"))
    with pytest.raises(StoreError, match=f"names that fabdask uses: {name}. Move"):
        write()
    assert stamps(out.rglob("*")) == before


def test_a_variable_with_the_name_of_another_analysis_is_refused_only_by_that_analysis(study, out):
    append(shutil.copytree(study.store, out), "score")
    before = stamps((out / "score").rglob("*"))
    with pytest.warns(fabdask.FabdaskWarning, match="another program added: score"):
        fabdask.correlation_test(**study.keywords, store=out, overwrite=True)
    with pytest.raises(StoreError, match=r"names that fabdask uses: score\. Move"):
        fabdask.compare(study.data, study.external, genes="columns", store=out, overwrite=True)
    assert stamps((out / "score").rglob("*")) == before


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
@pytest.mark.parametrize("store", RELEASED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_store_of_an_earlier_release_opens_with_the_same_values(store, out):
    is_result = (store / "gene_a").exists()
    append(shutil.copytree(store, out), "max_score" if is_result and not (store / "max_score").exists() else "mine")
    found, expected = map(fabdask.open_result if is_result else fabdask.correlation_test, (out, store))
    assert_same(found, expected.compute())
    if is_result:
        assert {name for name, value in expected.attrs.items() if found.attrs.get(name) != value} <= NOTED_LATE
        assert "replaced the attributes" in json.loads(found.attrs["warnings"])[-1]


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
@pytest.mark.parametrize(
    ("null", "missing", "least_r"),
    [("exact", 0, 0), ("fisher", 0, 0), ("guarded", 0.002, 0), ("exact", 0.2, 0), ("exact", 0, 0.1)],
)
def test_an_effective_size_that_was_not_kept_is_found_or_else_computed_again(out, null, missing, least_r):
    rng = np.random.default_rng(0)
    data = np.exp(rng.normal(size=(90, 1)) * rng.normal(size=240) / 3 + rng.normal(size=(90, 240)) / 2)
    data[rng.random(data.shape) < missing] = np.nan
    keywords = {"genes": "columns", "adjust_hidden": True, "null": null, "least_r": least_r, "store": out}
    expected = fabdask.correlation_test(data, **keywords).compute()
    (out / "run" / "attributes.json").unlink()  # Earlier releases did not write it.
    append(out)
    if missing > 0.1 or least_r:
        with pytest.raises(StoreError, match="Run the same command again"):
            fabdask.open_result(out)
    else:
        assert fabdask.open_result(out).n_effective == expected.n_effective
    assert_same(fabdask.correlation_test(data, **keywords), expected)
