"""Stores of every format version still open, whole, and are as docs/reference/store-formats.md says."""

import contextlib
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from cohorts import noted, related, upper
from jobs.harness import stamps
from scipy import optimize, stats

import fabdask
from fabdask._cli.main import cli
from fabdask._options.declaration import declared
from fabdask._options.settings import Settings
from fabdask._store import expression, result
from fabdask._store.location import Location

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
RESULTS = [path for folder in VERSIONS for path in sorted(folder.glob("*.zarr")) if path.stem != "expression"]
EXPRESSIONS = [folder for folder in VERSIONS if (folder / "expression.zarr").exists()]
every_result = pytest.mark.parametrize("store", RESULTS, ids=lambda path: f"{path.parent.name}-{path.stem}")


def test_there_is_a_store_of_every_version():
    for form, stores in ((result.FORMAT, RESULTS), (expression.FORMAT, [v / "expression.zarr" for v in EXPRESSIONS])):
        kept = {json.loads((store / "zarr.json").read_text())["attributes"]["format_version"] for store in stores}
        assert kept == set(range(1, form.version + 1))


@every_result
def test_results_keep_their_values(store):
    expected = pd.read_csv(store.with_suffix(".csv.gz"), index_col=[0, 1])
    found = fabdask.open_result(store).to_dataframe()
    expected = expected.astype(dict.fromkeys(expected.select_dtypes(int), float))  # Whole floats were written bare.
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-6, atol=0, check_index_type=False)


@pytest.mark.slow
@every_result
def test_results_serve_every_command(store, tmp_path):
    edges, page = tmp_path / "e.csv", tmp_path / "r.html"
    adjust = "storey" if store.stem == "comparison" else "weighted"
    for words in (["info"], ["export", "-o", edges, "--adjust", adjust, "--fdr", "1"], ["report", "-o", page]):
        assert CliRunner().invoke(cli, [*map(str, [*words, store])], catch_exceptions=False).exit_code == 0
    assert len(pd.read_csv(edges)) == fabdask.open_result(store).attrs["n_tested"]


def guard(score, n, a, b):
    """The formula of docs/reference/store-formats.md, for one pair."""
    s = max(np.sign(score) * a["skewness"] * b["skewness"] * (n - 2) / (n * np.sqrt(n - 1)), 0)
    k = a["kurtosis"] * b["kurtosis"] * (n - 2) * (n - 3) / (n * (n + 1) * (n - 1))
    c = np.clip((k - s**2) / 24, 0, 0.15)
    root = optimize.brentq(lambda z: z + s / 6 * (z**2 - 1) + c * (z**3 - 3 * z) - abs(score), 0, 100)
    return np.sign(score) * min(root, abs(score), max(a["ceiling"], b["ceiling"]))


@every_result
def test_plain_xarray_and_the_specification_give_the_pvalues(store):
    raw = xr.open_zarr(store).compute()
    if raw.attrs.get("kind") == "comparison":
        np.testing.assert_allclose(upper(fabdask.open_result(store).p), 2 * stats.norm.sf(upper(raw.score)), rtol=1e-5)
        return
    a, b = np.nonzero(raw.r.notnull().values & ~(raw.unsupported.values if "unsupported" in raw else np.False_))
    r, n, mean, variance = (raw[name].values[a, b] for name in ("r", "n", "prior_mean", "prior_var"))
    k, cap = raw.attrs["n_covariates"], 0 if raw.attrs.get("least_r") else float(raw.attrs["max_offset"])
    free = raw.attrs["n_samples"] - k
    m, independent = ((n - k) * raw.attrs.get(name, free) // free for name in ("n_effective", "n_independent"))
    offset = np.clip(2 * mean.astype(float) / (variance * np.sqrt(m - 3)), -cap, cap)
    statistic = np.sign(r) * stats.norm.isf(stats.t.sf(np.abs(r) * np.sqrt((m - 2) / (1 - r**2)), m - 2))
    if raw.attrs["null"] == "fisher":
        statistic = np.arctanh(r) * np.sqrt(m - 3)
    elif raw.attrs["null"] == "guarded":
        with np.load(store / "run" / "genes.npz") as genes:
            guarded = np.array(list(map(guard, statistic, independent, genes["shapes"][a], genes["shapes"][b])))
        assert np.abs(guarded - statistic).max() > 0.01
        statistic = guarded
    if "max_score" in raw:
        statistic = np.sign(statistic) * np.minimum(np.abs(statistic), raw.max_score.values[a, b])
    names = {
        "gene_a": xr.DataArray(raw.gene_a.values[a].tolist()),
        "gene_b": xr.DataArray(raw.gene_b.values[b].tolist()),
    }
    opened = fabdask.open_result(store).compute().sel(names)
    assert (a < b).all()
    np.testing.assert_allclose(opened.p_umpu, 2 * stats.norm.sf(np.abs(statistic)), rtol=1e-5)
    np.testing.assert_allclose(opened.p_fab, fabdask.fab_pvalue(statistic, offset), rtol=1e-5)


def test_a_second_table_is_stored_before_the_genes():
    raw = xr.open_zarr(VERSIONS[1] / "against.zarr").compute()
    features, genes = ["age", "site", "dose", "weight", "height"], [f"G{gene}" for gene in range(9, 20)]
    assert (raw.gene_a.values.tolist(), raw.gene_b.values.tolist()) == (features, features + genes)
    assert (raw.attrs["n_rows"], raw.attrs["n_genes"], raw.attrs["n_pairs"]) == (5, 11, 55)
    assert json.loads(raw.attrs["levels"]) == {"site": ["x", "y"]}
    assert raw.r.sel(gene_b=features).isnull().all()


def test_the_specification_names_all_that_a_result_holds(tmp_path):
    manual = (Path(__file__).parents[2] / "docs" / "reference" / "store-formats.md").read_text()
    noted(*related(), store=(fresh := tmp_path / "new.zarr"), adjust="weighted_bh")
    names = set()
    for store in [fresh, *RESULTS]:
        names |= {*xr.open_zarr(store).attrs, *xr.open_zarr(store).variables} - set(declared(Settings))
        for record in (store / "run").rglob("*.npz"):
            with np.load(record) as archive:
                names |= set(archive)
    families = re.compile(r"_fingerprint$|^prior_")
    assert sorted(name for name in names if f"`{name}`" not in manual and not families.search(name)) == []


RELEASED = [line.split() for line in (VERSIONS[0] / "commands.txt").read_text().splitlines() if line[0] != "#"]


@pytest.mark.parametrize("words", RELEASED, ids=lambda words: words[0])
def test_a_released_command_finds_its_finished_result(words, tmp_path, monkeypatch):
    """Its defaults have changed since, and a scheduled job must not fail for that, nor lose what it has."""
    store, summary = shutil.copytree(VERSIONS[0] / words[0], tmp_path / words[0]), tmp_path / "summary.json"
    monkeypatch.chdir(Path(__file__).parent / "inputs")
    monkeypatch.setattr("fabdask._cli.run.connect", lambda *_: contextlib.nullcontext(), raising=False)
    before = stamps(store.rglob("*"))
    command = ["run", "-o", str(store), "--summary", str(summary), *words[1:]]
    ended = CliRunner().invoke(cli, command, catch_exceptions=False)
    assert (ended.exit_code, json.loads(summary.read_text())["tiles_computed"]) == (0, 0)
    assert ("is not adjusted for sequencing depth" in ended.output) == (words[0] == "counts.zarr")
    with pytest.raises(fabdask.InputError, match=r"null was .* and is now guarded"):
        CliRunner().invoke(cli, [*command, "--null", "guarded"], catch_exceptions=False)
    assert stamps(store.rglob("*")) == before

    assert CliRunner().invoke(cli, [*command, "--overwrite"], catch_exceptions=False).exit_code == 0
    assert xr.open_zarr(store).attrs["format_version"] == result.FORMAT.version


@pytest.mark.parametrize("folder", EXPRESSIONS, ids=lambda path: path.name)
def test_expression_stores_keep_their_values(folder):
    table = pd.read_csv(folder / "expression.csv", index_col=0)
    values = table.drop(columns=["age", "site"])
    source = expression.open_expression(Location.of(folder / "expression.zarr"))
    assert (source.samples, source.genes) == (list(values.index), list(values.columns))
    np.testing.assert_array_equal(source.matrix.read(slice(None)), values)
    np.testing.assert_array_equal(xr.open_zarr(folder / "expression.zarr").expression, values)
    stored, _ = noted(folder / "expression.zarr", covariate_columns=["age", "site"])
    np.testing.assert_allclose(stored.r, noted(values, covariates=table[["age", "site"]])[0].r, atol=1e-12)


@pytest.mark.parametrize(("name", "use"), [("default", fabdask.open_result), ("expression", fabdask.correlation_test)])
def test_a_newer_version_is_refused(name, use, tmp_path):
    store = shutil.copytree(VERSIONS[0] / f"{name}.zarr", tmp_path / "new.zarr")
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] = 99
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(fabdask.InputError, match=r"format version 99.*Upgrade fabdask"):
        use(store)
