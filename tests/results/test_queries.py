"""Queries against the same questions put to the whole square arrays."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cohorts import noted, related, with_gaps
from scipy import stats

import fabdask
from fabdask._store.result import TileStore

COLUMNS = ["r", "n", "offset", "p_umpu", "p_fab", "log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab"]


def names(table):
    return [frozenset(pair) for pair in zip(table.gene_a, table.gene_b, strict=True)]


def assert_rows(table, expected):
    assert len(expected)
    assert names(table) == names(expected)
    np.testing.assert_allclose(table[COLUMNS], expected[COLUMNS], rtol=1e-9)


@pytest.mark.parametrize("fdr", [0.05, 0.3, 1])
def test_discoveries(result, pairs, fdr):
    assert_rows(fabdask.discoveries(result, fdr), pairs[pairs.q_fab <= fdr])


def test_the_top_is_the_head_of_the_full_table(result):
    pd.testing.assert_frame_equal(fabdask.discoveries(result, top=5), fabdask.discoveries(result).head(5))


def test_what_only_one_test_finds(result, pairs):
    fab, umpu = pairs.q_fab <= 0.2, pairs.q_umpu <= 0.2
    for which, keep in {"umpu": umpu, "fab_only": fab & ~umpu, "umpu_only": umpu & ~fab}.items():
        expected = pairs[keep] if which == "fab_only" else pairs[keep].sort_values("log10_p_umpu")
        assert_rows(fabdask.discoveries(result, 0.2, which=which), expected)


def test_filters_by_r_and_genes(result, pairs):
    chosen = ["G7", "G40", "G57"]
    keep = (pairs.r.abs() >= 0.2) & (pairs.gene_a.isin(chosen) | pairs.gene_b.isin(chosen))
    assert_rows(fabdask.discoveries(result, 1, min_r=0.2, genes=chosen), pairs[keep])


def test_selections_keep_the_runs_qvalues(result, pairs):
    rows, columns = ["G50", "G3", "G20"], [f"G{j}" for j in range(0, 58, 2)]
    keep = (pairs.gene_a.isin(rows) & pairs.gene_b.isin(columns)) | (
        pairs.gene_b.isin(rows) & pairs.gene_a.isin(columns)
    )
    assert_rows(fabdask.discoveries(result.sel(gene_a=rows, gene_b=columns), 1), pairs[keep])
    own = pairs[(pairs.gene_a == "G3") | (pairs.gene_b == "G3")]
    assert_rows(fabdask.discoveries(result.sel(gene_a="G3"), 1), own)


def test_renamed_genes(result, pairs):
    renamed = result.assign_coords({dim: [f"{gene}x" for gene in result[dim].values] for dim in ("gene_a", "gene_b")})
    expected = pairs.assign(gene_a=pairs.gene_a + "x", gene_b=pairs.gene_b + "x")
    assert_rows(fabdask.discoveries(renamed, 1), expected)
    own = expected[(expected.gene_a == "G3x") | (expected.gene_b == "G3x")]
    assert_rows(fabdask.discoveries(renamed.sel(gene_a=["G3x"]), 1), own)


def test_masks_are_respected(result, pairs):
    assert_rows(fabdask.discoveries(result.where(result.r < 0), 0.5), pairs[(pairs.q_fab <= 0.5) & (pairs.r < 0)])


def test_the_interval_is_scipys():
    data, _ = related()
    table = fabdask.discoveries(fabdask.correlation_test(data), 1, confidence=0.9)
    expected = [stats.pearsonr(data[a], data[b]).confidence_interval(0.9) for a, b in table.iloc[:, :2].values]
    np.testing.assert_allclose(table[["r_low", "r_high"]], expected, atol=1e-12)


def test_partners(result):
    row = result.sel(gene_a="G30").to_dataframe().dropna().sort_values(["q_fab", "log10_p_fab"])
    found = fabdask.partners(result, "G30", 1)
    assert found.index.tolist() == row.index.tolist()
    np.testing.assert_allclose(found[COLUMNS], row[COLUMNS], rtol=1e-9)


def test_partners_of_a_gene_that_is_not_of_interest():
    result = fabdask.correlation_test(related()[0], genes_of_interest=["G5", "G9"])
    assert sorted(fabdask.partners(result, "G1", 1).index) == ["G5", "G9"]
    assert len(fabdask.partners(result, "G9", 1)) == 13


def test_degree_and_adjacency(result):
    found = (result.q_fab <= 0.05).values
    assert fabdask.degree(result).to_dict() == dict(zip(result.gene_a.values, found.sum(axis=1), strict=True))
    np.testing.assert_array_equal(fabdask.adjacency(result).toarray(), np.where(found, result.r, 0))


def test_into_anndata(result, tmp_path):
    genes = ["other", *result.gene_a.values[:0:-1]]
    adata = anndata.AnnData(np.zeros((2, 58)), var=pd.DataFrame(index=genes))
    adata.varp["fabdask"] = fabdask.adjacency(result, order=adata.var_names)
    adata.write_h5ad(tmp_path / "a.h5ad")
    expected = result.r.where(result.q_fab <= 0.05).reindex(gene_a=genes, gene_b=genes).fillna(0)
    np.testing.assert_array_equal(anndata.read_h5ad(tmp_path / "a.h5ad").varp["fabdask"].toarray(), expected)


def test_no_discoveries(result):
    empty = fabdask.discoveries(result, 1e-200)
    assert empty.empty
    assert list(empty) == list(fabdask.discoveries(result))
    assert fabdask.partners(result, "G1", 1e-200).empty
    assert not fabdask.degree(result, 1e-200).any()
    assert fabdask.adjacency(result, 1e-200).nnz == 0


def test_bad_questions(result):
    with pytest.raises(fabdask.InputError, match=r"no gene g57x\. Did you mean G57"):
        fabdask.partners(result, "g57x")
    for genes, message in ((5, "no gene 5"), ([], "is empty"), (pd.DataFrame({"G1": [1]}), "one column")):
        with pytest.raises(fabdask.InputError, match=message):
            fabdask.discoveries(result, genes=genes)
    with pytest.raises(fabdask.InputError, match="from 0 to 1"):
        fabdask.discoveries(result, 5)
    with pytest.raises(fabdask.InputError, match="Expected a result"):
        fabdask.discoveries(result.r)
    with pytest.raises(fabdask.InputError, match="keep all its variables"):
        fabdask.discoveries(result[["r"]])


def test_a_stored_result_is_lazy(tmp_path, monkeypatch):
    data, external = related(n_genes=60)
    fabdask.correlation_test(data, external, tile_size=12, store=tmp_path / "r.zarr")
    read, original = [], TileStore.read
    monkeypatch.setattr(TileStore, "read", lambda self, index, seal: read.append(index) or original(self, index, seal))
    result = fabdask.open_result(tmp_path / "r.zarr")
    assert not read
    own = [(0, 2), (1, 2), (2, 2), (2, 3), (2, 4)]
    result.sel(gene_a="G30").compute()
    assert sorted(read) == own
    read.clear()
    fabdask.partners(result, "G31")
    assert sorted(read) == own
    read.clear()
    few = ["G50", "G2", "G30"]
    assert len(fabdask.discoveries(result.sel(gene_a=few).sel(gene_b=few), 1)) == 3
    assert sorted(read) == [(0, 2), (0, 4), (2, 4)]
    read.clear()
    fabdask.degree(result)
    assert len(read) == len(set(read)) == 15


def test_a_result_can_be_saved_by_xarray(result, tmp_path):
    result.to_zarr(tmp_path / "square.zarr", consolidated=False)
    saved = xr.open_zarr(tmp_path / "square.zarr", consolidated=False)
    pd.testing.assert_frame_equal(fabdask.discoveries(saved), fabdask.discoveries(result))


@pytest.mark.parametrize("null", ["exact", "fisher"])
@pytest.mark.parametrize("n", [6, 40, 3000])
def test_skipping_weak_pairs_loses_none(n, null, tmp_path):
    """A stored result is searched only where r is large enough; a computed copy of it is searched everywhere."""
    data, external = related(n, n_genes=40, strength=3 / n**0.3)
    settings = {"null": null, "max_offset": np.inf, "tile_size": 20, "store": tmp_path / "r.zarr"}
    stored, _ = noted(with_gaps(data, 0.02), external, **settings)
    for adjust in ("bh", "by", "storey", "weighted"):
        lazy = fabdask.readjust(stored, adjust)
        whole = lazy.compute()
        for query in ({}, {"fdr": 0.6}, {"which": "umpu"}, {"fdr": 1, "top": 3}, {"fdr": 1, "top": 500}, {"top": 9**9}):
            pd.testing.assert_frame_equal(fabdask.discoveries(lazy, **query), fabdask.discoveries(whole, **query))
