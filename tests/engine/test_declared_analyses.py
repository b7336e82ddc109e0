"""An analysis is one declaration, for any number of cohorts, and everything else follows from it."""

import json
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._api.correlation_test import carry_out
from fabdask._options.requests import GroupOptions, StoreOptions
from fabdask._prepare.plan import plan_groups
from fabdask._result import kinds
from fabdask._store.result import TileArray, TileStore


class Weakest(kinds.Kind):
    """The shortest complete declaration. It tests the smallest absolute correlation that a pair has in any cohort."""

    arrays = (TileArray("r", np.float64, "the weakest correlation"), TileArray("z", np.float64, "its score", True))
    variables: ClassVar = {"r": kinds.stored("r", "the weakest correlation"), **kinds.pvalue_variables("p-value")}
    noun = "test of the weakest correlation"
    method = "the weakest {correlation} correlation"

    def kernel(self, tile):
        found = [cohort.correlations() for cohort in tile.cohorts]
        sizes = np.minimum(np.abs([r for r, _, _ in found]), 0.9999)
        scores = [np.arctanh(size) * np.sqrt(n - 3) for size, (_, _, n) in zip(sizes, found, strict=True)]
        return {"r": sizes.min(axis=0), "z": np.min(scores, axis=0)}

    def log_p(self, pairs):
        return stats.norm.logsf(pairs["z"]) + np.log(2)


@dataclass(frozen=True, kw_only=True)
class Request(StoreOptions, GroupOptions):
    cohorts: Any


def weakest(cohorts, **options):
    request = Request(cohorts=cohorts, tile_size=5, **options)
    return carry_out(request, lambda observer: plan_groups("weakest", cohorts, request, observer))


@pytest.fixture
def declared(monkeypatch):
    monkeypatch.setitem(kinds._KINDS, "weakest", Weakest())


@pytest.fixture
def cohorts():
    rng = np.random.default_rng(0)
    tables = [rng.normal(size=(n, 12)) + 2 * rng.normal(size=(n, 1)) * (np.arange(12) < 4) for n in (40, 50, 60)]
    first, second, third = map(frame, tables, "abc")
    return [first, with_gaps(second, 0.05), third.iloc[:, ::-1]]


@pytest.mark.usefixtures("declared")
def test_a_declaration_of_three_cohorts_is_computed_queried_and_described(cohorts, tmp_path):
    result = weakest(cohorts, store=tmp_path / "r.zarr")
    sizes = np.abs([each[cohorts[0].columns].corr() for each in cohorts])
    np.testing.assert_allclose(upper(result.r), upper(sizes.min(axis=0)), atol=1e-12)
    np.testing.assert_allclose(upper(result.q), stats.false_discovery_control(upper(result.p)), rtol=2e-4)
    pairs = fabdask.discoveries(result)
    assert sorted(pairs.gene_a + pairs.gene_b) == ["G0G1", "G0G2", "G0G3", "G1G2", "G1G3", "G2G3"]
    assert fabdask.export(result, tmp_path / "pairs.csv") == 6
    assert list(pd.read_csv(tmp_path / "pairs.csv")) == ["gene_a", "gene_b", "r", "p", "log10_p", "q"]
    assert "6 correlated pairs" in fabdask.summary(result)
    assert "the DataFrame c: 60 samples" in fabdask.summary(result)
    fabdask.report(result, tmp_path / "r.html", data=cohorts)
    assert "in the groups a, b and c, of 40, 50 and 60 samples" in (tmp_path / "r.html").read_text()
    with pytest.raises(fabdask.InputError, match=r"repeats 50 tested samples .* of the DataFrame b"):
        weakest([*cohorts, cohorts[1]])


@pytest.mark.usefixtures("declared")
def test_it_resumes_and_repairs_its_store(cohorts, tmp_path, monkeypatch):
    store, written, write = tmp_path / "r.zarr", [], TileStore.write
    expected = weakest(cohorts, store=store).compute()
    (store / "zarr.json").unlink()
    (store / "run" / "tiles" / "0.1.npz").unlink()
    (store / "z" / "c" / "1" / "2").write_bytes((store / "z" / "c" / "0" / "2").read_bytes())
    monkeypatch.setattr(TileStore, "write", lambda *given: written.append(given[2]) or write(*given))
    assert weakest(cohorts, store=store).equals(expected)
    assert sorted(written) == [(0, 1), (1, 2)]


def test_an_unknown_kind_is_refused_as_a_newer_releases(cohorts, tmp_path):
    fabdask.correlation_test(cohorts[0], store=(store := tmp_path / "r.zarr"))
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["kind"] = "later"
    (store / "zarr.json").write_text(json.dumps(root))
    for use in fabdask.open_result, lambda path: fabdask.correlation_test(cohorts[0], store=path):
        with pytest.raises(fabdask.InputError, match=r"\(later\), so a newer release made it. Upgrade fabdask"):
            use(store)


@pytest.mark.usefixtures("declared")
def test_a_users_array_may_have_the_name_of_another_kinds(cohorts, tmp_path):
    result = fabdask.correlation_test(cohorts[0], store=(store := tmp_path / "r.zarr"))
    with warnings.catch_warnings(action="ignore"):  # Zarr warns of the files that are not its own.
        result[["z"]].compute().drop_vars(["gene_a", "gene_b"]).drop_encoding().to_zarr(store, mode="a")
    with pytest.warns(fabdask.FabdaskWarning, match="another program added: z"):
        fabdask.correlation_test(cohorts[0], store=store, overwrite=True)
    assert (store / "z").exists()


def test_a_variable_is_declared_in_one_place(cohorts, tmp_path, monkeypatch):
    saved = fabdask.correlation_test(cohorts[0], store=tmp_path / "r.zarr").compute()
    squared = kinds.Variable("r squared", lambda cells: cells["r"] ** 2)
    monkeypatch.setitem(kinds.kind_of(saved.attrs).variables, "r_squared", squared)
    result = fabdask.open_result(tmp_path / "r.zarr")
    np.testing.assert_array_equal(result.r_squared, result.r**2)
    pairs = fabdask.discoveries(result)
    np.testing.assert_array_equal(pairs.r_squared, pairs.r**2)
    pd.testing.assert_frame_equal(fabdask.discoveries(saved), pairs.drop(columns="r_squared"))


@pytest.mark.parametrize("name", [name for name in kinds._file_names() if kinds._kind_named(name)])
def test_every_declaration_is_complete(name):
    kind = kinds.kind_of({"kind": name})
    assert sum(array.is_statistic for array in kind.arrays) == 1
    of_tests = [kind.variable(quantity, test) for test in kind.tests for quantity in ("p", "log10_p", "q")]
    assert {kind.effect, *kind.correlations, *kind.main_columns, *of_tests} <= set(kind.variables)
    assert kind.noun
    assert kind.method
