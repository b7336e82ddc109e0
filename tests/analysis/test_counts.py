"""Depth, residuals and pseudobulk."""

import anndata
import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, frame, noted, upper
from scipy import sparse

import fabdask
from fabdask._validation import error_rates, scenarios
from fabdask._validation.trials import Bench


@pytest.fixture(scope="module")
def cells():
    """Shallow counts of 400 cells, with about 150 in each."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(np.log(150), 0.6, (400, 1)) * rng.dirichlet(np.full(120, 3.0))
    return frame(rng.poisson(means * rng.gamma(3, 1 / 3, means.shape)).astype(float))


def log_cpm(table):
    return np.log2(1 + 1e6 * table.div(table.sum(axis=1), axis=0))


def test_residuals_are_those_of_the_negative_binomial(cells):
    x = cells.to_numpy()
    mu = np.outer(x.sum(axis=1), x.sum(axis=0) / x.sum())
    w = (mu / (mu + mu**2 / 3)) ** 2
    phi = np.maximum((w * ((x - mu) ** 2 - mu)).sum(axis=0) / (w * mu**2).sum(axis=0), 0)
    result = fabdask.correlation_test(cells, transform="residuals")
    np.testing.assert_allclose(upper(result.r), upper(np.corrcoef(((x - mu) / np.sqrt(mu + phi * mu**2)).T)), atol=1e-9)


def test_logcpm_takes_out_a_cubic_in_log_depth_and_says_so(cells):
    result = fabdask.correlation_test(cells, transform="logcpm")
    design, y = np.vander(np.log1p(cells.sum(axis=1)), 4), log_cpm(cells).to_numpy()
    np.testing.assert_allclose(
        upper(result.r), upper(np.corrcoef((y - design @ np.linalg.lstsq(design, y)[0]).T)), atol=1e-8
    )
    assert "adjusted for sequencing depth" in fabdask.summary(result)
    assert fabdask.discoveries(result).empty


def test_deep_counts_are_left_as_they_are():
    rng = np.random.default_rng(1)
    deep = frame(rng.poisson(rng.lognormal(0, 0.4, (60, 1)) * rng.lognormal(7, 0.3, (60, 200))).astype(float))
    result = fabdask.correlation_test(deep, transform="logcpm")
    assert (result.attrs["depth"], result.attrs["n_covariates"]) == ("independent", 0)
    factors = np.exp((np.log(deep) - np.log(deep).mean()).median(axis=1))
    expected = np.log2(1 + 1e6 * deep.div(factors * np.exp(np.log(deep.sum(axis=1)).mean()), axis=0))
    np.testing.assert_allclose(upper(result.r), upper(expected.corr()), atol=1e-9)


@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_normalised_values_that_depend_on_depth_get_a_warning_whose_remedy_works(cells, correlation):
    _, said = noted(log_cpm(cells), correlation=correlation)
    assert "depth" in said
    assert "residuals" in said
    assert noted(log_cpm(cells), correlation=correlation, adjust_depth=True)[1] == ""
    with pytest.warns(fabdask.FabdaskWarning, match="depth"):
        assert fabdask.calibrate(log_cpm(cells), repeats=10, max_genes=20).verdict == "inflated"


def test_residuals_are_not_ranked(cells):
    with pytest.raises(fabdask.InputError, match="logcpm"):
        fabdask.correlation_test(cells, transform="residuals", correlation="spearman")


def test_genes_seen_in_one_and_the_same_cell_are_no_discovery(cells):
    lone = (np.arange(len(cells)) == 7).astype(float)
    result, _ = noted(cells.assign(A=lone, B=lone), transform="residuals")
    assert result.r.sel(gene_a="A", gene_b="B") == pytest.approx(1)
    assert fabdask.discoveries(result).empty


def test_genes_that_hold_much_of_the_total_are_named(cells):
    _, said = noted(cells.assign(G3=cells.G3 * 40, G9=cells.G9 * 40), transform="residuals")
    assert "G3" in said
    assert "negative correlations" in said


@pytest.mark.parametrize("transform", ["logcpm", "residuals"])
def test_pseudobulk_of_a_sparse_file_is_the_test_of_the_donors_sums(cells, transform, tmp_path):
    obs = pd.DataFrame({"donor": [f"d{i % 25:02}" for i in range(len(cells))]}, cells.index)
    obs["age"] = obs.donor.str[1:].astype(float) ** 0.5
    data = anndata.AnnData(sparse.csr_matrix(cells.to_numpy(np.float32)), obs, pd.DataFrame(index=cells.columns))
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(tmp_path / "cells.h5ad")
    summed, _ = noted(tmp_path / "cells.h5ad", pseudobulk="donor", covariate_columns=["age"], transform=transform)
    ages = obs.groupby("donor").first()
    assert_same(summed, noted(cells.groupby(obs.donor).sum(), covariates=ages, transform=transform)[0])
    assert summed.attrs["n_samples"] == 25


@pytest.mark.slow
@pytest.mark.parametrize("donors", [False, True])
def test_both_transforms_hold_the_fdr_and_residuals_find_more(donors):
    found = {
        transform: error_rates.counted(
            Bench(fewest=3),
            "counts",
            3,
            scenarios.changed(error_rates.shallow(1500, 1000, donors), scenarios.using(transform=transform)),
        )
        for transform in ("logcpm", "residuals")
    }
    assert all(row["FAB FDR"].value < 0.1 for row in found.values())
    assert found["residuals"]["FAB true"] > 1.5 * found["logcpm"]["FAB true"] > 0
