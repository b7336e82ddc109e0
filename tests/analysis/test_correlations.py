"""r, n and the classical p-value against SciPy, pandas and regression."""

import numpy as np
import pandas as pd
import pytest
from cohorts import assert_same, frame, noted, related, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._stats import plain_formulas

METHODS = [{"method": "pooled"}, {"method": "external"}, {"method": "bootstrap", "n_bootstrap": 100}]
PAIRS = list(zip(*np.triu_indices(14, 1), strict=True))


def covariates(n=40):
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"age": rng.normal(50, 10, n), "batch": rng.choice(["x", "y", "z"], n)})
    return table.set_axis([f"s{i}" for i in range(n)])


@pytest.mark.parametrize("tile_size", [1024, 5])
@pytest.mark.parametrize("n", [4, 40, 2500])
def test_pearson_is_scipys(n, tile_size):
    data, _ = related(n, strength=0.3)
    result = fabdask.correlation_test(data, tile_size=tile_size)
    expected = np.array([stats.pearsonr(data.iloc[:, a], data.iloc[:, b]) for a, b in PAIRS])
    np.testing.assert_allclose(upper(result.r), expected[:, 0], atol=1e-13)
    np.testing.assert_allclose(upper(result.z), np.arctanh(expected[:, 0]), atol=1e-11)
    np.testing.assert_allclose(upper(result.p_umpu), expected[:, 1], rtol=1e-7)
    assert (upper(result.n) == n).all()


def test_the_result_is_labelled_and_symmetric():
    data = related()[0].iloc[:, ::-1]
    result = fabdask.correlation_test(data, tile_size=6)
    assert result.gene_a.values.tolist() == result.gene_b.values.tolist() == list(data.columns)
    assert " ".join(result) == "r z n offset p_umpu p_fab log10_p_umpu log10_p_fab q_umpu q_fab"
    for variable in result.values():
        assert variable.dims == ("gene_a", "gene_b")
        np.testing.assert_array_equal(variable, variable.values.T)
        np.testing.assert_array_equal(np.isnan(variable), np.eye(14, dtype=bool))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_gaps_are_pairwise_as_in_pandas(method):
    data, external = (with_gaps(cohort) for cohort in related())
    result = fabdask.correlation_test(data, external, tile_size=11, **method)
    seen = data.notna().astype(int)
    np.testing.assert_allclose(upper(result.r), upper(data.corr()), atol=1e-13)
    np.testing.assert_array_equal(upper(result.n), upper(seen.T @ seen))
    expected = [stats.pearsonr(*data.iloc[:, [a, b]].dropna().values.T).pvalue for a, b in PAIRS]
    np.testing.assert_allclose(upper(result.p_umpu), expected, rtol=1e-7)
    assert np.isfinite(upper(result.p_fab)).all()


def test_the_gaps_of_depmap(data_dir):
    result, _ = noted(data_dir / "depmap_rnai.csv", data_dir / "depmap_crispr.csv")
    data = pd.read_csv(data_dir / "depmap_rnai.csv", index_col=0)
    seen = data.notna().astype(int)
    assert data.isna().sum().sum() == 4812
    np.testing.assert_allclose(upper(result.r), upper(data.corr()), atol=1e-12)
    np.testing.assert_array_equal(upper(result.n), upper(seen.T @ seen))


def test_complete_drops_samples_with_any_gap():
    data, external = (with_gaps(cohort, 0.02) for cohort in related())
    result, warnings = noted(data, external, missing="complete")
    assert_same(result, fabdask.correlation_test(data.dropna(), external.dropna()))
    assert "have a missing value are left out" in warnings


def test_spearman_with_ties_is_scipys():
    data = related()[0].round(0) + 0.5
    result = fabdask.correlation_test(data, correlation="spearman", null="exact")
    expected = stats.spearmanr(data)
    np.testing.assert_allclose(upper(result.r), upper(expected.statistic), atol=1e-13)
    np.testing.assert_allclose(upper(result.p_umpu), upper(expected.pvalue), rtol=1e-7)


def test_spearman_ranks_each_gene_once_among_its_observed_values():
    data, external = (with_gaps(cohort.round(1)) for cohort in related())
    result = fabdask.correlation_test(data, external, correlation="spearman")
    assert_same(result, fabdask.correlation_test(data.rank() - 0.25, external.rank() - 0.25))


@pytest.mark.parametrize("gaps", [0, 0.15])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_adjusted_p_is_the_regression_t_test(method, gaps):
    (data, external), table = related(), covariates()
    data = with_gaps(data.add(3 * (table.batch == "x") + table.age / 10, axis=0), gaps)
    shuffled = table.sample(frac=1, random_state=0)
    result = fabdask.correlation_test(data, external, covariates=shuffled, **method)
    design = pd.get_dummies(table, dtype=float).values
    expected = np.array(
        [plain_formulas.regression_test(data.values[:, a], data.values[:, b], design) for a, b in PAIRS]
    )
    assert result.attrs["n_covariates"] == 3
    np.testing.assert_allclose(upper(result.r), expected[:, 0], atol=1e-10)
    np.testing.assert_allclose(upper(result.p_umpu), expected[:, 1], rtol=1e-7)


def test_a_pair_that_lacks_a_whole_batch_is_tested_conservatively():
    (data, _), table = related(), covariates()
    data.loc[table.batch == "z", "G0"] = np.nan
    pair = fabdask.correlation_test(data, covariates=table).sel(gene_a="G0", gene_b="G1")
    r, p = plain_formulas.regression_test(data.G0.values, data.G1.values, pd.get_dummies(table, dtype=float).values)
    assert pair.r == pytest.approx(r, abs=1e-10)
    assert p < pair.p_umpu == pytest.approx(2 * stats.t.sf(abs(r) * np.sqrt((pair.n - 5) / (1 - r**2)), pair.n - 5))


def test_repeated_and_constant_covariates_cost_nothing():
    (data, _), table = related(), covariates()
    padded = table.assign(months=12 * table.age, site="here", dose=1.5)
    assert_same(*(fabdask.correlation_test(data, covariates=given) for given in (table, padded)))


def test_external_covariates_adjust_the_external_cohort():
    data, external = related()
    table = covariates().set_axis(external.index)
    shifted = external.add(5.0 * (table.batch == "y"), axis=0)
    assert_same(*(fabdask.correlation_test(data, given, external_covariates=table) for given in (external, shifted)))


def test_spearman_ranks_numeric_covariates():
    (data, _), table = related(), covariates()
    result = fabdask.correlation_test(data, covariates=table, correlation="spearman")
    assert_same(result, fabdask.correlation_test(data.rank() - 0.25, covariates=table.assign(age=table.age.rank())))


def test_numbers_can_be_batches():
    (data, _), table = related(), covariates()
    numbered = table.assign(batch=table.batch.map({"x": 1, "y": 2, "z": 3}))
    assert 'categorical="batch"' in noted(data, covariates=numbered)[1]
    result = fabdask.correlation_test(data, covariates=numbered, categorical=["batch"])
    assert_same(result, fabdask.correlation_test(data, covariates=table))


def test_samples_without_covariates_are_named_and_left_out():
    (data, _), table = related(), covariates()
    table.loc["s3", "age"] = np.nan
    result, warnings = noted(data, covariates=table.drop("s7"))
    assert "lack a covariate (age, batch) are left out (2): s3, s7" in warnings
    assert_same(result, fabdask.correlation_test(data.drop(["s3", "s7"]), covariates=table))


@pytest.mark.parametrize("n", [6, 20, 200])
def test_normal_data_is_not_called_skewed(n):
    rng = np.random.default_rng(n)
    assert not any(noted(frame(rng.normal(size=(n, 12))))[1] for _ in range(20))


def test_skewed_data_is_guarded_and_warned_of_only_without_the_guard(data_dir):
    assert "Leave out null" in noted(data_dir / "depmap_lung.csv", null="exact")[1]
    result, warnings = noted(data_dir / "depmap_lung.csv")
    assert (result.attrs["null"], warnings) == ("guarded", "")


def test_only_the_named_covariates_are_read_and_used():
    (data, external), table = related(), covariates()
    messy = table.assign(weight=[">89", *range(39)])
    result, warnings = noted(
        data,
        external,
        covariates=messy,
        external_covariates=table[["batch"]].set_axis(external.index),
        covariate_columns=["age"],
    )
    assert "the external DataFrame is not adjusted for age" in warnings
    assert_same(result, fabdask.correlation_test(data, external, covariates=table[["age"]]))


def test_a_default_index_is_followed_through_sorting_and_slicing():
    data, table = related()[0].reset_index(drop=True), covariates().reset_index(drop=True)
    assert_same(*(fabdask.correlation_test(data, covariates=given) for given in (table, table.sort_values("age"))))
    assert_same(*(fabdask.correlation_test(data[5:], covariates=given) for given in (table, table[5:])))
