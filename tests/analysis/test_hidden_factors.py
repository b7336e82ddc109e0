"""`adjust_hidden`."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, frame, noted, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._prepare.reload_cohort import reload_cohort
from fabdask._stats import hidden_factors

N_GENES, MODULE = 240, 6
pytestmark = pytest.mark.filterwarnings("ignore:With 240 genes:fabdask.FabdaskWarning")


def cohort(seed, n=80, module_strength=0.0, prefix="s"):
    """Five broad factors, with the same loadings for every seed, and one small module."""
    loadings, rng = 0.6 * np.random.default_rng(0).normal(size=(5, N_GENES)), np.random.default_rng(seed + 1)
    factors = rng.normal(size=(n, 5))
    values = factors @ loadings + rng.normal(size=(n, N_GENES))
    values[:, :MODULE] += module_strength * rng.normal(size=(n, 1))
    return frame(values, prefix), factors


def by_the_formula(values):
    z = stats.zscore(values) / np.sqrt(len(values))
    (n, q), (u, s, _) = z.shape, np.linalg.svd(z, full_matrices=False)
    level = max(q / min(n - 1, q), s[200] ** 2 if len(s) > 200 else 0)
    strong = s**2 > level
    r = np.corrcoef((z - u[:, strong] * (1 - (level / s[strong] ** 2) ** 0.75) @ u[:, strong].T @ z).T)
    return r, int(min(n, 1 + 1 / np.mean(upper(r) ** 2))), s[strong] ** 2 / q


@pytest.mark.parametrize("n", [40, 300])
def test_the_correlations_and_p_values_follow_the_formula(n):
    data = cohort(0, n, 1.5)[0]
    data.iloc[: n // 2] *= 0.05  # Half of the samples carry next to nothing, which lowers the effective sample size.
    result, _ = noted(data, adjust_hidden=True, null="exact", tile_size=100)
    r, n_effective, strengths = by_the_formula(data.to_numpy())
    assert result.attrs["n_effective"] == n_effective < n
    np.testing.assert_allclose(upper(result.r), upper(r), atol=1e-5)
    np.testing.assert_allclose(json.loads(result.attrs["factor_strengths"]), strengths, atol=1e-5)
    r = upper(result.r)
    expected = 2 * stats.t.sf(np.abs(r) * np.sqrt((n_effective - 2) / (1 - r**2)), n_effective - 2)
    np.testing.assert_allclose(upper(result.p_umpu), expected, rtol=1e-5)
    np.testing.assert_allclose(upper(np.tanh(fabdask.fisher_z(data, adjust_hidden=True))), r, atol=1e-5)


def test_the_randomised_svd_of_a_large_cohort_agrees_with_the_exact_one(monkeypatch):
    data = cohort(0, 600, 1.5)[0]
    monkeypatch.setattr(hidden_factors, "EXACT_SAMPLES", 100)
    result = fabdask.correlation_test(data, adjust_hidden=True)
    r, n_effective, _ = by_the_formula(data.to_numpy())
    np.testing.assert_allclose(upper(result.r), upper(r), atol=1e-3)
    assert abs(result.attrs["n_effective"] - n_effective) <= 1


def test_out_of_core_the_result_is_the_same_and_its_values_can_be_read_again(tmp_path, monkeypatch):
    data = with_gaps(cohort(0, module_strength=1.5)[0], 0.05)
    held = fabdask.correlation_test(data, adjust_hidden=True, tile_size=100)
    monkeypatch.setattr("fabdask._engine.standardised_cohorts.SMALL", 100)
    stored = fabdask.correlation_test(data, adjust_hidden=True, tile_size=100, store=tmp_path / "r.zarr")
    assert_same(held, stored.compute())
    again = reload_cohort(stored, data)
    np.testing.assert_allclose(upper(pd.DataFrame(again.standardised(slice(9)).values).corr()), upper(held.r[:9, :9]))
    plain = pd.DataFrame(replace(again, hidden=None).standardised(slice(9)).values).corr()
    np.testing.assert_allclose(upper(plain), upper(data.iloc[:, :9].corr()))


OPTIONS = {
    "plain": lambda data, factors: {},
    "gaps": lambda data, factors: {"data": with_gaps(data, 0.15)},
    "spearman": lambda data, factors: {"correlation": "spearman"},
    "covariates": lambda data, factors: {"covariates": pd.DataFrame(factors[:, :2], data.index).add_prefix("f")},
    "cohort": lambda data, factors: {"external": cohort(99, 80, 1.8, "e")[0], "adjust": "weighted_bh"},
}


@pytest.mark.slow
@pytest.mark.parametrize("option", OPTIONS)
def test_a_module_is_found_under_five_factors_and_little_else(option):
    false_shares, powers = [], []
    for seed in range(8):
        data, factors = cohort(seed, module_strength=1.8)
        found = noted(**{"data": data, **OPTIONS[option](data, factors)}, adjust_hidden=True)[0].q_fab.values <= 0.05
        true = found[:MODULE, :MODULE].sum()
        false_shares.append(1 - true / found.sum() if found.any() else 0)
        powers.append(true / (MODULE * (MODULE - 1)))
    assert np.mean(false_shares) < 0.05 + 3 * stats.sem(false_shares)
    assert np.mean(powers) > 0.3


def test_a_trait_that_follows_a_factor_no_longer_goes_with_every_gene():
    data, factors = cohort(0)
    traits = pd.DataFrame({"trait": factors[:, 0] + 0.3 * np.random.default_rng(9).normal(size=80)}, data.index)
    plain, adjusted = (noted(data, against=traits, adjust_hidden=adjust)[0] for adjust in (False, True))
    assert (plain.q_fab <= 0.05).sum() > 80
    assert (adjusted.q_fab <= 0.05).sum() == 0


@pytest.mark.slow
def test_groups_of_unequal_size_are_damped_alike():
    a, b = cohort(0, 100, 3)[0], cohort(1, 500, 3, "t")[0]
    assert (fabdask.compare(a, b, adjust_hidden=True).q <= 0.05).sum() == 0


def test_few_genes_are_warned_of_and_too_few_are_refused():
    data = cohort(0)[0]
    assert "Test at least 400 genes" in noted(data, adjust_hidden=True)[1]
    with pytest.raises(fabdask.InputError, match=r"at least 200 genes that vary, and the DataFrame has 199"):
        noted(data.iloc[:, :200].assign(G0=1.0), adjust_hidden=True)
