"""Awkward data that is still valid: each case has tripped up another tool."""

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, frame, noted, related, upper
from scipy import stats

import fabdask

METHODS = [{"method": "pooled"}, {"method": "external"}, {"method": "bootstrap", "n_bootstrap": 100}]
every_method = pytest.mark.parametrize("method", METHODS, ids=str)


def test_each_pair_counts_once():
    result = fabdask.correlation_test(np.random.default_rng(0).normal(size=(30, 20)))
    assert result.attrs["n_tested"] == 190
    np.testing.assert_allclose(upper(result.q_umpu), stats.false_discovery_control(upper(result.p_umpu)), rtol=1e-4)


@every_method
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_constant_genes_are_named_and_not_counted(method, correlation):
    data, external = related(20)
    result, warnings = noted(data.assign(C1=0.42, C2=0.1), external, correlation=correlation, **method)
    assert "are constant are left out (2): C1, C2" in warnings
    for name in ("r", "p_umpu", "p_fab", "q_fab"):
        assert result[name].sel(gene_a=["C1", "C2"]).isnull().all()
    assert result.attrs["n_tested"] == 91
    assert_same(
        result.isel(gene_a=slice(14), gene_b=slice(14)), noted(data, external, correlation=correlation, **method)[0]
    )


def test_a_gene_that_is_constant_on_a_pairs_shared_samples():
    data, _ = related()
    data.iloc[:30, 0], data.iloc[30:, 1] = 0.1, np.nan
    result, _ = noted(data)
    assert np.isnan(result.r.sel(gene_a="G0", gene_b="G1"))
    assert result.attrs["n_tested"] == 90


@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_a_huge_shift_changes_nothing(gap):
    data, _ = related()
    data.iloc[0, 1] = gap
    shifted = fabdask.correlation_test(data.assign(G0=data.G0 + 1e9))
    np.testing.assert_allclose(upper(shifted.r), upper(data.corr()), atol=1e-6)


@every_method
@pytest.mark.parametrize("where", ["tested", "external", "both"])
@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_copies_of_a_gene(gap, where, method):
    cohorts = related(n_genes=16)
    for cohort, name in zip(cohorts, ("tested", "external"), strict=True):
        cohort.iloc[0, 5] = gap
        if where in (name, "both"):
            cohort["G14"], cohort["G15"] = cohort.G0, -cohort.G0
    result = fabdask.correlation_test(*cohorts, **method)
    assert all(np.isfinite(upper(variable)).all() for variable in result.values())
    np.testing.assert_allclose(upper(result.r), upper(cohorts[0].corr()), atol=1e-13)
    assert np.abs(result.offset).max() > 0.5
    if where != "external":
        copies = result.sel(gene_a="G0", gene_b=["G14", "G15"])
        assert copies.r.values.tolist() == [1, -1]
        assert (copies.p_fab < 1e-200).all()


@every_method
def test_a_pair_with_three_shared_samples(method):
    data, external = related()
    data.iloc[:20, 0] = data.iloc[23:, 1] = np.nan
    result = fabdask.correlation_test(data, external, **method)
    pair = result.sel(gene_a="G0", gene_b="G1")
    assert pair.n == 3
    assert np.isnan([pair.r, pair.p_umpu, pair.p_fab, pair.q_fab]).all()
    assert result.attrs["n_tested"] == 90


@every_method
def test_an_empty_sample_changes_nothing(method):
    data, external = (cohort.round(0) + 0.5 for cohort in related())
    padded, warnings = noted(data.reindex([*data.index, "void"]), external, correlation="spearman", **method)
    assert "have no values are left out (1): void" in warnings
    assert_same(padded, fabdask.correlation_test(data, external, correlation="spearman", **method))


def test_an_empty_gene_costs_the_others_nothing():
    data, _ = related()
    result, warnings = noted(data.assign(void=np.nan))
    assert "too few observed values are left out (1): void" in warnings
    assert result.n.sel(gene_a="G0", gene_b="void") == 0
    assert_same(result.drop_sel(gene_a="void", gene_b="void"), fabdask.correlation_test(data))


def test_pvalues_that_underflow_still_order_the_output():
    rng = np.random.default_rng(0)
    base = rng.normal(size=(1000, 1))
    table = fabdask.discoveries(fabdask.correlation_test(base + rng.normal(size=(1000, 5)) * [0, 0.4, 0.1, 0.3, 0.2]))
    assert (table.p_umpu == 0).all()
    assert np.isfinite(table.log10_p_fab).all()
    assert table.r.is_monotonic_decreasing


@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_a_gene_equal_to_a_covariate(gap):
    data, _ = related()
    data.iloc[0, 5] = gap
    result, warnings = noted(data, covariates=pd.DataFrame({"dose": 2 * data.G0 + 1}))
    assert "fully explained by the covariates are left out (1): G0" in warnings
    assert result.p_fab.sel(gene_a="G0").isnull().all()
    pair = result.sel(gene_a="G1", gene_b="G2")
    assert pair.p_umpu == pytest.approx(2 * stats.t.sf(abs(pair.r) * np.sqrt(37 / (1 - pair.r**2)), 37))


@every_method
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_genes_raised_in_one_shared_cell_are_no_discovery(correlation, method, tmp_path):
    data, external = related()
    data["G0"], data["G1"] = 3.5 * (np.arange(40) == 7), 1.5 * (np.arange(40) == 7)
    result, warnings = noted(data, external, correlation=correlation, store=tmp_path / "r.zarr", **method)
    pair = result.sel(gene_a="G1", gene_b="G0").compute()
    assert pair.r == pytest.approx(1)
    assert pair.unsupported
    assert pair.p_fab == pair.p_umpu == pair.q_fab == 1
    assert result.unsupported.sum() == 2
    assert "unsupported" in warnings


def test_sparse_genes_that_share_many_cells_are_tested():
    data, _ = related(200)
    data["G0"], data["G1"] = 3.5 * (np.arange(200) < 20), 1.5 * (np.arange(200) < 15)
    assert noted(data)[0].q_fab.sel(gene_a="G0", gene_b="G1") < 1e-10


@pytest.mark.parametrize("method", METHODS[:2], ids=str)
def test_pure_noise_holds_the_fdr(method):
    rng = np.random.default_rng(0)
    cohorts = ([frame(rng.normal(size=(30, 20)), prefix) for prefix in "se"] for _ in range(200))
    wrong = [bool((fabdask.correlation_test(*pair, **method).q_fab <= 0.05).any()) for pair in cohorts]
    assert stats.binomtest(sum(wrong), len(wrong), 0.05, alternative="greater").pvalue > 0.005


def test_an_external_cohort_that_repeats_tested_samples_is_refused():
    data, external = related()
    overlapping = pd.concat([external, data.iloc[:20].astype("f4").rename(lambda name: f"x{name}")]).iloc[:, ::-1]
    with pytest.raises(fabdask.InputError, match=r"repeats 20 tested samples with the same values \(s0, s1"):
        fabdask.correlation_test(data, overlapping)


def test_shared_sample_names_get_a_warning():
    data, external = related()
    assert "share 40 sample names" in noted(data, external.set_axis(data.index))[1]


def test_two_genes():
    data, _ = related()
    result = fabdask.correlation_test(data[["G0", "G1"]])
    assert result.p_fab.values[0, 1] == pytest.approx(stats.pearsonr(data.G0, data.G1).pvalue)
