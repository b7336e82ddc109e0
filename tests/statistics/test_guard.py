"""The guarded null, and the choice of it."""

import numpy as np
import pytest
from cohorts import frame, noted, related, upper, with_gaps
from scipy import special, stats

import fabdask
from fabdask._validation import guarded_null, real_nulls, scenarios
from fabdask._validation.trials import Bench, Trial


def skewed(n=60, n_genes=30, seed=0):
    return np.exp(0.6 * related(n, n_genes, seed)[0])


@pytest.mark.parametrize("gaps", [False, True])
def test_the_pvalues_are_those_of_the_formula(gaps):
    data = with_gaps(skewed()) if gaps else skewed()
    result = fabdask.correlation_test(data, tile_size=16)
    assert (result.attrs["null"], result.attrs["null_asked"]) == ("guarded", "auto")
    np.testing.assert_allclose(upper(result.p_umpu), guarded_null.formula_pvalues(data), rtol=1e-5)


def test_the_formula_has_the_moments_of_permutations():
    rng = np.random.default_rng(0)
    a, b = (stats.zscore(rng.lognormal(0, 0.8, 40)) for _ in range(2))
    r = rng.permuted(np.tile(b, (400_000, 1)), axis=1) @ a / 40
    s = stats.skew(a, bias=False) * stats.skew(b, bias=False) * 38 / (40 * np.sqrt(39))
    assert stats.skew(r) == pytest.approx(s, abs=0.03)


@pytest.mark.parametrize("method", ["pooled", "external", "bootstrap"])
@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_it_changes_the_score_alone_and_only_downwards(method, correlation):
    data, external = skewed(n_genes=12).round(), related(n_genes=12)[1]
    guarded, exact = (
        noted(data, external, method=method, correlation=correlation, null=null)[0] for null in ("auto", "exact")
    )
    assert (upper(guarded.p_umpu) >= upper(exact.p_umpu) * (1 - 1e-9)).all()
    np.testing.assert_array_equal(guarded.offset, exact.offset)
    score = np.sign(upper(guarded.r)) * -special.ndtri(upper(guarded.p_umpu) / 2)
    np.testing.assert_allclose(upper(guarded.p_fab), fabdask.fab_pvalue(score, upper(guarded.offset)), rtol=1e-5)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_genes_that_rest_on_the_same_few_samples_get_no_less_than_the_chance_of_that(k):
    rng = np.random.default_rng(k)
    values = rng.normal(size=(50, 6))
    values[:, :2] = 1e-3 * rng.normal(size=(50, 1)) + (np.arange(50) < k)[:, None]  # No baseline shows.
    result, _ = noted(frame(values))
    assert result.r.values[0, 1] == pytest.approx(1)
    assert result.p_umpu.values[0, 1] == pytest.approx(2 / special.comb(50, k), rel=1e-4)


def test_normal_data_keep_the_exact_null_and_the_summary_says_why():
    data, external = related(n=80)
    result = fabdask.correlation_test(data, external)
    assert result.p_fab.equals(fabdask.correlation_test(data, external, null="exact").p_fab)
    assert "exact (the t distribution), as the genes look normal" in fabdask.summary(result)
    assert "as the genes are skewed" in fabdask.summary(fabdask.correlation_test(skewed()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["12 x 100", "100 x 100", "60 x 24, two strong modules"])
def test_nine_normal_data_sets_in_ten_get_the_exact_null(name):
    share = guarded_null.exact_share(Bench(), name, 100)
    assert share.value + 2 * share.error >= 0.9
    assert share.error < 0.035


def assert_holds(runs):
    for test in ("umpu", "fab"):
        rate, tail = runs.fdr(test), runs.worst_tail(test)
        assert rate.value - 2 * rate.error <= 0.1
        assert tail.value - 2 * tail.error <= 1.5


@pytest.mark.slow
@pytest.mark.parametrize("condition", real_nulls.UNTIDY)
def test_skewed_noise_gives_no_discoveries(condition):
    def draw(seed):
        rng = np.random.default_rng(seed)
        data = frame(rng.lognormal(size=(50, 150)) * (rng.random((50, 150)) < rng.random(150)))
        return Trial(data, frame(rng.normal(size=(30, 150)), "e"))

    scenario = scenarios.changed(draw, scenarios.shuffle, real_nulls.UNTIDY[condition])
    assert_holds(real_nulls.null_runs(Bench(), condition, 30, scenario))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["breast", "GTEx, log CPM"])
def test_shuffled_real_genes_give_discoveries_only_under_the_exact_null(name, data_dir):
    scenario = scenarios.changed(scenarios.real(data_dir, name, 300), scenarios.shuffle)
    assert_holds(real_nulls.null_runs(Bench(), name, 30, scenario))
    assert real_nulls.null_runs(Bench(), name, 10, scenario, null="exact").fdr("fab").value > 0.3
