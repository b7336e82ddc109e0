"""Each method's priors and offsets against its plain formula."""

import numpy as np
import pytest
from cohorts import frame, noted, related, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._stats import plain_formulas
from fabdask._stats.methods import bootstrap
from fabdask._stats.methods.bootstrap import resample_counts


def run(*cohorts, **settings):
    return fabdask.correlation_test(*cohorts, details=True, max_offset=np.inf, **settings)


def powers(e, degree, intercept=True):
    return e[:, None] ** np.arange(0 if intercept else 1, degree + 1)


@pytest.mark.parametrize(
    ("degree", "intercept", "ridge"), [(1, True, 0), (0, True, 0), (3, True, 0), (1, False, 0), (2, True, 5.0)]
)
def test_pooled(degree, intercept, ridge):
    data, external = related()
    result = run(data, external, degree=degree, intercept=intercept, ridge=ridge)
    design = powers(plain_formulas.fisher_values(external.values), degree, intercept)
    mean, variance = plain_formulas.pooled(data.values, design, ridge)
    np.testing.assert_allclose(upper(result.prior_mean), mean, atol=2e-6)
    np.testing.assert_allclose(upper(result.prior_var), variance, rtol=1e-5)
    np.testing.assert_allclose(
        upper(result.offset), plain_formulas.offset(mean, variance, 40, np.inf), rtol=1e-5, atol=1e-4
    )


def test_pooled_fits_each_tile_on_its_own():
    data, external = related(n_genes=24)
    result = run(data, external, tile_size=12)
    e, (a, b) = plain_formulas.fisher_values(external.values), np.triu_indices(24, 1)
    for tile in (b < 12, (a < 12) & (b >= 12), a >= 12):
        mean, variance = plain_formulas.pooled(data.values, powers(e[tile], 1), pairs=tile)
        np.testing.assert_allclose(upper(result.prior_mean)[tile], mean, atol=2e-6)
        np.testing.assert_allclose(upper(result.prior_var)[tile], variance, rtol=1e-5)
        assert len(set(upper(result.group)[tile])) == 1
    assert len(set(upper(result.group))) == 3


def test_pooled_without_a_cohort_has_only_an_intercept():
    data, _ = related()
    mean, _ = plain_formulas.pooled(data.values, np.ones((91, 1)))
    np.testing.assert_allclose(upper(run(data).prior_mean), mean, atol=2e-6)


def test_pooled_with_covariates_works_on_residuals():
    data, _ = related()
    covariates = frame(np.random.default_rng(5).normal(size=(40, 2)))
    x = np.column_stack([np.ones(40), covariates])
    residuals = data.values - x @ np.linalg.lstsq(x, data.values)[0]
    mean, variance = plain_formulas.pooled(residuals, np.ones((91, 1)), n_covariates=2)
    offset = upper(run(data, covariates=covariates).offset)
    np.testing.assert_allclose(offset, plain_formulas.offset(mean, variance, 38, np.inf), atol=1e-4)


def test_pooled_with_gaps_uses_each_pairs_own_samples():
    data, external = related()
    result = run(data := with_gaps(data), external)
    mean, variance = plain_formulas.pooled(data.values, powers(plain_formulas.fisher_values(external.values), 1))
    np.testing.assert_allclose(upper(result.prior_mean), mean, atol=2e-6)
    np.testing.assert_allclose(upper(result.prior_var), variance, rtol=1e-5)


def test_pooled_needs_45_pairs():
    assert not upper(run(*related(n_genes=9)).offset).any()
    assert upper(run(*related(n_genes=10)).offset).all()


@pytest.mark.parametrize("size", [2, 7, 50, 1000])
def test_external(size):
    data, external = related(n_genes=20)
    result = run(data, external.iloc[:30], method="external", group_size=size)
    mean, variance = plain_formulas.external(plain_formulas.fisher_values(external.values[:30]), 30, size)
    np.testing.assert_allclose(
        upper(result.offset), plain_formulas.offset(mean, variance, 40, np.inf), rtol=1e-6, atol=1e-7
    )


def test_external_offsets_do_not_depend_on_the_tested_values():
    (data, external), (other, _) = related(), related(seed=1)
    np.testing.assert_array_equal(*(run(x, external, method="external").offset for x in (data, other)))


@pytest.mark.parametrize("null", ["exact", "fisher"])
def test_offsets_are_capped_and_give_the_pvalues(null):
    cohorts = related(n_genes=20)
    free, capped = run(*cohorts, null=null), fabdask.correlation_test(*cohorts, null=null)
    assert np.abs(free.offset).max() > 2
    np.testing.assert_array_equal(capped.offset, free.offset.clip(-2, 2))
    statistic = np.sign(upper(capped.r)) * stats.norm.isf(upper(capped.p_umpu) / 2)
    np.testing.assert_allclose(
        upper(capped.p_fab), plain_formulas.fab_pvalue(statistic, upper(capped.offset)), atol=1e-7
    )
    none = fabdask.correlation_test(*cohorts, null=null, max_offset=0)
    np.testing.assert_allclose(none.p_fab, none.p_umpu, rtol=1e-12)


def plain_bootstrap(data, e, size, degree=0, intercept=True, ridge=0.0, n_bootstrap=200, seed=0):
    z = plain_formulas.fisher_values(data)
    replicated = plain_formulas.replicates(data, resample_counts(len(data), n_bootstrap, seed, 0))
    offsets = np.empty(len(z))
    for group in plain_formulas.rank_groups(e, size):
        design = powers(e[group], degree, intercept)
        prior = plain_formulas.algorithm_1(z[group], replicated[:, group], design, len(data), ridge)
        offsets[group] = plain_formulas.offset(*prior, len(data), np.inf)
    return offsets


def check_bootstrap(data, external, size, **model):
    model = {"n_bootstrap": 200, **model}
    result, _ = noted(data, external, method="bootstrap", group_size=size, max_offset=np.inf, **model)
    e = np.zeros(len(upper(result.r))) if external is None else plain_formulas.fisher_values(external.values)
    expected = plain_bootstrap(data.values, e, size, **model)
    np.testing.assert_allclose(upper(result.offset), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        {"size": 5},
        {"size": 5, "ridge": 3.0, "seed": 7},
        {"size": 5, "degree": 1, "intercept": False},
        {"size": 9, "degree": 1},
        {"size": 14, "degree": 2},
        {"size": 9, "degree": 3, "ridge": 0.1},
        {"size": 28, "degree": 1},
    ],
    ids=str,
)
def test_bootstrap_is_algorithm_1(model):
    check_bootstrap(*related(n_genes=8), **model)


@pytest.mark.parametrize("model", [{}, {"degree": 1, "intercept": False}, {"degree": 2, "ridge": 0.5}], ids=str)
def test_bootstrap_with_a_singular_omega(model):
    check_bootstrap(*related(n_genes=8), size=28, n_bootstrap=20, **model)


def test_bootstrap_without_a_cohort_groups_by_position():
    check_bootstrap(related(n_genes=8)[0], None, size=5)


def test_bootstrap_drops_replicates_with_a_constant_gene():
    data, external = related(n_genes=6)
    data["G2"] = np.where(np.arange(40) < 2, [1.0, 2.5] * 20, 0)
    assert np.isnan(plain_formulas.replicates(data.values, resample_counts(40, 200, 0, 0))).any()
    check_bootstrap(data, external, size=5)


def test_bootstrap_with_gaps_resamples_each_pairs_own_samples():
    data = with_gaps(related(n_genes=4)[0])
    result, _ = noted(data, method="bootstrap", group_size=6, n_bootstrap=150, details=True)
    resamples = (data.iloc[np.repeat(np.arange(40), count)] for count in resample_counts(40, 150, 0, 0))
    replicated = np.arctanh([upper(resample.corr()) for resample in resamples])
    deviation = 1 / np.sqrt(upper(result.n) - 3)
    mean, _ = plain_formulas.algorithm_1(np.arctanh(upper(data.corr())), replicated, np.ones((6, 1)), 40, 0, deviation)
    np.testing.assert_allclose(upper(result.prior_mean), mean, atol=1e-6)


def test_bootstrap_groups_of_one_give_the_classical_test():
    result = run(*related(), method="bootstrap", group_size=1, n_bootstrap=50)
    assert not upper(result.offset).any()
    np.testing.assert_allclose(result.p_fab, result.p_umpu, rtol=1e-12)


def test_bootstrap_in_single_precision_and_many_batches(monkeypatch):
    cohorts = related(n_genes=20)
    double = run(*cohorts, method="bootstrap", n_bootstrap=300)
    monkeypatch.setattr(bootstrap, "_BATCH_VALUES", 5000)
    np.testing.assert_allclose(run(*cohorts, method="bootstrap", n_bootstrap=300).offset, double.offset, rtol=1e-6)
    monkeypatch.setattr(bootstrap, "_SINGLE_FROM", 0)
    single = run(*cohorts, method="bootstrap", n_bootstrap=300)
    np.testing.assert_allclose(single.prior_mean, double.prior_mean, atol=1e-4)


def test_resamples_draw_n_of_n_over_all_bands():
    counts = np.concatenate([resample_counts(5000, 100, 3, band) for band in range(3)], axis=1)
    assert counts.shape == (100, 5000)
    assert (counts.sum(axis=1) == 5000).all()
    shares = (counts == 0).mean(axis=1)
    assert abs(shares.mean() - np.exp(-1)) < 4 * stats.sem(shares)


@pytest.mark.parametrize(
    ("n", "size", "warned"), [(29, 5, True), (30, 5, False), (40, 6, True), (200, 10, False), (200, 11, True)]
)
def test_bootstrap_warns_where_it_does_not_hold_its_size(n, size, warned):
    _, warnings = noted(*related(n), method="bootstrap", group_size=size, n_bootstrap=300)
    assert ("not hold the Type I error" in warnings) == warned


def test_bootstrap_on_several_bands():
    data, _ = related(4500, n_genes=10, strength=0.2)
    few = data.iloc[:, :4]
    counts = np.concatenate([resample_counts(4500, 150, 0, band) for band in range(3)], axis=1)
    z, replicated = plain_formulas.fisher_values(few.values), plain_formulas.replicates(few.values, counts)
    mean, _ = plain_formulas.algorithm_1(z, replicated, np.ones((6, 1)), 4500)
    np.testing.assert_allclose(upper(run(few, method="bootstrap", n_bootstrap=150).prior_mean), mean, atol=1e-7)
