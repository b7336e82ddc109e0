"""Choosing genes and samples, and transforming counts, equal doing so beforehand."""

import json

import anndata
import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, noted, related, upper, with_gaps
from scipy import sparse, stats

import fabdask

METHODS = [{"method": "pooled"}, {"method": "external"}, {"method": "bootstrap", "n_bootstrap": 100}]


def counts(n=60):
    rng = np.random.default_rng(0)
    return [x.apply(lambda gene: rng.poisson(40 * np.exp(gene / 4))) for x in related(n, n_genes=20)]


def log_cpm(table):
    return np.log2(1 + table.div(table.sum(axis=1), axis=0) * 1e6)


def test_a_gene_list():
    data, external = related(n_genes=20)
    chosen = [f"G{j}" for j in range(3, 16)]
    result, warnings = noted(data, external, gene_list=[*chosen[::-1], "TP53"])
    assert "TP53" in warnings
    assert_same(result, fabdask.correlation_test(data[chosen], external))
    assert json.loads(result.attrs["dropped"])[0]["count"] == 7


def test_the_most_variable_genes_after_the_transform():
    data, external = counts()
    scaled = log_cpm(data)
    top = scaled.loc[:, scaled.var().rank(ascending=False) <= 12]
    result = fabdask.correlation_test(data, external, transform="logcpm", top_variable=12)
    assert_same(result, fabdask.correlation_test(top, log_cpm(external)))


def test_log():
    data, external = counts()
    result = fabdask.correlation_test(data, external, transform="log")
    assert_same(result, fabdask.correlation_test(np.log2(1 + data), np.log2(1 + external)))


def test_raw_counts_get_a_warning():
    assert "looks like raw counts" in noted(counts()[0])[1]


def test_minimum_observed_and_nonzero():
    data, _ = related()
    data.iloc[:11, 0], data.iloc[:10, 1], data.iloc[:16, 2], data.iloc[:15, 3] = np.nan, np.nan, 0, 0
    result, _ = noted(data, min_observed=30, min_nonzero=25)
    assert_same(result, noted(data.drop(columns=["G0", "G2"]))[0])


def test_complete_samples_are_judged_on_the_genes_that_are_kept():
    data, _ = related()
    data.iloc[:30, 0] = np.nan
    result = fabdask.correlation_test(data, missing="complete", min_observed=20)
    assert_same(result, fabdask.correlation_test(data.drop(columns="G0")))


@pytest.mark.parametrize("form", ["memory", "h5ad", "table"])
def test_both_cohorts_from_one_source(form, tmp_path):
    t_cells, b_cells = counts()
    both = pd.concat([t_cells, b_cells]).sample(frac=1, random_state=0)
    obs = pd.DataFrame({"type": both.index.str[0].map({"s": "T", "e": "B"}), "age": np.arange(120) % 17}, both.index)
    data = anndata.AnnData(sparse.csr_matrix(both.values), obs=obs, var=pd.DataFrame(index=both.columns))
    if form == "h5ad":
        data.write_h5ad(tmp_path / "cells.h5ad")
    given = {"memory": {"data": data}, "h5ad": {"data": tmp_path / "cells.h5ad"}}.get(form)
    result = fabdask.correlation_test(
        **given or {"data": both, "annotations": obs},
        subset={"type": "T"},
        external_subset={"type": "B"},
        covariate_columns=["age"],
        transform="logcpm",
    )
    age = obs[["age"]]
    assert_same(
        result, fabdask.correlation_test(*map(log_cpm, (t_cells, b_cells)), covariates=age, external_covariates=age)
    )


def test_overlapping_subsets_are_refused():
    data, _ = related()
    obs = pd.DataFrame({"type": ["T", "B"] * 20}, data.index)
    with pytest.raises(fabdask.InputError, match=r"repeats 20 tested samples.*Give a subset"):
        fabdask.correlation_test(data, annotations=obs, external_subset={"type": "B"})
    with pytest.raises(fabdask.InputError, match=r"type=NK\. Choose from: B, T"):
        fabdask.correlation_test(data, annotations=obs, subset={"type": "NK"})


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("tile_size", [1024, 25, 2])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_genes_of_interest_against_all_others(method, tile_size, stored, tmp_path):
    data, external = related(n_genes=50)
    data, chosen = with_gaps(data, 0.05), ["G3", "G20", "G49"]
    store = tmp_path / "r.zarr" if stored else None
    result = fabdask.correlation_test(
        data, external, genes_of_interest=chosen, tile_size=tile_size, store=store, **method
    )
    assert result.gene_a.values.tolist() == chosen
    assert result.gene_b.values.tolist() == list(data.columns)
    np.testing.assert_allclose(result.r, data.corr().mask(np.eye(50) > 0).loc[chosen], atol=1e-13)
    table = fabdask.discoveries(result, fdr=1)
    assert len(table) == result.attrs["n_tested"] == 3 * 47 + 3
    np.testing.assert_allclose(table.q_fab, stats.false_discovery_control(table.p_fab), rtol=1e-4)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_an_external_cohort_with_only_some_genes(method):
    data, external = related(n_genes=20)
    result = fabdask.correlation_test(data, external.iloc[:, :14].assign(other=1.5), **method)
    assert result.attrs["n_genes_matched"] == 14
    assert np.isfinite(upper(result.p_fab)).all()
    uncovered = result.offset.isel(gene_a=slice(14, None))
    if method.get("method") != "external":  # They keep a prior, and it owes nothing to the cohort.
        contrary = external.iloc[:, :14] * np.resize([1, -1], 14)
        other = fabdask.correlation_test(data, contrary, **method).offset.isel(gene_a=slice(14, None))
        assert (uncovered.fillna(0) != 0).any()
        assert (np.sign(other) == np.sign(uncovered)).sum() > 0.9 * uncovered.count()
        return
    assert (uncovered.fillna(0) == 0).all()
    shared = fabdask.correlation_test(data.iloc[:, :14], external, **method)
    assert_same(result.isel(gene_a=slice(14), gene_b=slice(14)), shared, names=["offset"])


def test_an_external_cohort_in_another_form():
    data, external = counts()
    layered = anndata.AnnData(np.sqrt(data), layers={"counts": data.values})
    logged = anndata.AnnData(log_cpm(external))
    settings = {"layer": "counts", "external_layer": "X", "transform": "logcpm"}
    assert 'external_transform="none"' in noted(layered, logged, **settings)[1]
    result = fabdask.correlation_test(layered, logged, external_transform="none", **settings)
    assert_same(result, fabdask.correlation_test(log_cpm(data), log_cpm(external)))


def test_subsets_in_any_notation():
    data, _ = related()
    obs = pd.DataFrame({"batch": np.arange(40) % 3, "good": ["TRUE"] * 37 + ["FALSE", None, None]}, data.index)
    expected = fabdask.correlation_test(data[(obs.batch < 2) & (obs.good == "TRUE")])
    for subset in ({"batch": range(2), "good": True}, ["batch=0", "batch=1.0", "good=true"]):
        result, warnings = noted(data, annotations=obs, subset=subset)
        assert "with no good are in no subset (1): s39" in warnings
        assert_same(result, expected)
