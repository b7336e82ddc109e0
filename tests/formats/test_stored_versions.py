"""Stores of every format version still open, whole, and are as docs/format.md says."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from cohorts import noted
from scipy import stats

import fabdask
from fabdask._cli.main import cli
from fabdask._storage import expression, result
from fabdask._storage.location import Location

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
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-6, atol=0, check_index_type=False)


@every_result
def test_results_serve_every_command(store, tmp_path):
    edges, page = tmp_path / "e.csv", tmp_path / "r.html"
    for words in (["info"], ["export", "-o", edges, "--adjust", "weighted", "--fdr", "1"], ["report", "-o", page]):
        assert CliRunner().invoke(cli, [*map(str, [*words, store])], catch_exceptions=False).exit_code == 0
    assert len(pd.read_csv(edges)) == fabdask.open_result(store).attrs["n_tested"]


@every_result
def test_plain_xarray_and_the_specification_give_the_pvalues(store):
    raw = xr.open_zarr(store).compute()
    a, b = np.nonzero(raw.r.notnull().values & ~raw.unsupported.values)
    r, n, mean, variance = (raw[name].values[a, b] for name in ("r", "n", "prior_mean", "prior_var"))
    m, cap = n - raw.attrs["n_covariates"], float(raw.attrs["max_offset"])
    offset = np.clip(2 * mean.astype(float) / (variance * np.sqrt(m - 3)), -cap, cap)
    statistic = stats.norm.ppf(stats.t.cdf(r * np.sqrt((m - 2) / (1 - r**2)), m - 2))
    opened = fabdask.open_result(store).p_fab.sel(gene_a=raw.gene_a.values.tolist(), gene_b=raw.gene_b.values.tolist())
    assert (a < b).all()
    np.testing.assert_allclose(opened.values[a, b], fabdask.fab_pvalue(statistic, offset), rtol=1e-5)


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
