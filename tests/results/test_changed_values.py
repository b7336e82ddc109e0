"""After a variable is changed, every function either uses the new values or refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cohorts import related
from matplotlib.figure import Figure

import fabdask

DATA, OTHER = related(n_genes=12, strength=1)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("changed") / "r.zarr"
    fabdask.correlation_test(DATA, tile_size=6, store=path)
    return path


@pytest.fixture(params=["memory", "lazy", "loaded"])
def fresh(request, store):
    if request.param == "memory":
        return fabdask.correlation_test(DATA, tile_size=6)
    return fabdask.open_result(store) if request.param == "lazy" else fabdask.open_result(store).load()


def set_item(result):
    result["q_fab"] = result["q_fab"] / 10
    return result


def set_cell(result):
    result["q_fab"].data[1, 9] = 0.0
    return result


CHANGES = {
    "assign": lambda result: result.assign(q_fab=result["q_fab"] / 10),
    "another variable": lambda result: result.assign(q_fab=result["p_fab"]),
    "reversed": lambda result: result.assign(q_fab=(result["q_fab"].dims, result["q_fab"].data[::-1])),
    "a constant": lambda result: result.assign(q_fab=0.01),
    "set item": set_item,
    "set cell": set_cell,
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_queries_use_changed_values_and_the_summary_refuses_them(fresh, change):
    fabdask.summary(fresh)
    changed = change(fresh)
    found = ((changed["q_fab"] <= 0.05) & changed["r"].notnull()).values
    assert len(fabdask.discoveries(changed)) == np.triu(found, 1).sum()
    with pytest.raises(fabdask.InputError, match="values of q_fab in this Dataset were changed"):
        fabdask.summary(changed)


def test_whatever_reads_the_run_refuses(store, tmp_path):
    changed, ax = CHANGES["assign"](fabdask.open_result(store)), Figure().subplots()
    plots = (fabdask.plot.heatmap, fabdask.plot.network, fabdask.plot.discoveries)
    for use in (
        lambda: fabdask.modules(changed, DATA),
        lambda: fabdask.report(changed, tmp_path / "report.html"),
        lambda: fabdask.readjust(changed, "by"),
        lambda: fabdask.summary(changed.sel(gene_a="G3")),
        lambda: fabdask.plot.pair(changed, "G1", "G2", DATA, ax=ax),
        *(lambda plot=plot: plot(changed, ax=ax) for plot in plots),
    ):
        with pytest.raises(fabdask.InputError, match="q_fab in this Dataset were changed"):
            use()
    assert not list(tmp_path.iterdir())


def test_a_changed_p_value_reaches_the_tables(fresh, tmp_path):
    changed = fresh.assign(p_fab=fresh["p_fab"] / 2)
    expected = fabdask.discoveries(fresh)["p_fab"] / 2
    np.testing.assert_allclose(fabdask.discoveries(changed)["p_fab"], expected)
    fabdask.export(changed, tmp_path / "edges.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "edges.csv")["p_fab"], expected)


def test_a_changed_comparison():
    result = fabdask.compare(DATA, OTHER)
    result["difference"].values[:] *= -1
    table = fabdask.discoveries(result, 1)
    np.testing.assert_allclose(table["difference"], table["r_b"] - table["r_a"])
    with pytest.raises(fabdask.InputError, match="values of difference"):
        fabdask.summary(result)


def test_what_changes_no_value_is_accepted(fresh):
    expected = fabdask.summary(fresh)
    with_diagonal = fresh.compute().copy(deep=True)
    np.fill_diagonal(with_diagonal["r"].values, 1)
    np.fill_diagonal(with_diagonal["q_fab"].values, 0)
    pd.testing.assert_frame_equal(fabdask.discoveries(with_diagonal), fabdask.discoveries(fresh))
    for same in (
        with_diagonal,
        fresh.chunk(5),
        fresh.transpose(),
        fresh.drop_vars("z").assign(mine=fresh["r"] ** 2),
        fresh.sel(gene_a=["G7", "G2"]).compute(),
        fresh.sel(gene_a="G7", gene_b="G2"),
        pickle.loads(pickle.dumps(fresh)),
    ):
        assert fabdask.summary(same) == expected


def test_readjusting_keeps_a_selection_and_new_names(fresh):
    whole = fabdask.readjust(fresh, "by").compute()
    for chosen in ({"gene_a": "G7"}, {"gene_a": ["G9", "G1"], "gene_b": ["G4"]}):
        assert fabdask.readjust(fresh.sel(chosen), "by").compute().equals(whole.sel(chosen))
    names = {dim: [f"new {gene}" for gene in DATA] for dim in ("gene_a", "gene_b")}
    assert fabdask.readjust(fresh.assign_coords(names), "by").compute().equals(whole.assign_coords(names))


def test_a_selection_of_a_store_is_known_without_computing_it_and_relabelled_values_are_not(tmp_path, monkeypatch):
    result = fabdask.correlation_test(related()[0], tile_size=5, store=tmp_path / "r.zarr")
    genes, whole = ["G9", "G2", "G4"], fabdask.discoveries(result, 1)
    selections = [
        result.sel(gene_a="G2"),
        result.sel(gene_a=genes),
        result.sel(gene_a=genes, gene_b=genes),
        result.sel(gene_a=genes).sel(gene_b=genes),
        result.sel(gene_a="G2", gene_b=genes),
        result.isel(gene_a=slice(3), gene_b=slice(2, None)),
        result.sel(gene_b=result.gene_b.isin(genes)),
        fabdask.readjust(result.sel(gene_a=genes, gene_b=genes), "by"),
    ]
    with monkeypatch.context() as patch:
        patch.delattr(xr.Dataset, "compute")
        counts = [len(fabdask.discoveries(each, 1)) for each in selections]
    assert counts == [len(fabdask.discoveries(each.compute(), 1)) for each in selections]

    # Only slicing made this Dataset too, but its values are no longer those of the genes that it names.
    turned = result.isel(gene_a=slice(None, None, -1), gene_b=slice(None, None, -1)).assign_coords(result.coords)
    pairs = fabdask.discoveries(turned, 1).set_index(["gene_a", "gene_b"])
    assert pairs.r["G0", "G1"] == whole.set_index(["gene_a", "gene_b"]).r["G12", "G13"]
