"""P-values against arbitrary precision."""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from fabdask import InputError, fab_pvalue
from fabdask._stats import plain_formulas
from fabdask._stats.pvalues import LogPValues


@pytest.fixture(autouse=True)
def precision():
    with mpmath.workdps(60):
        yield


def exact_fab(z, b):
    side = 1 if z + b / 2 >= 0 else -1
    return mpmath.ncdf(-side * z) + mpmath.ncdf(-side * (z + b))


def exact_umpu(r, n):
    return mpmath.betainc(mpmath.mpf(n - 2) / 2, 0.5, 0, 1 - mpmath.mpf(r) ** 2, regularized=True)


def normal_score(p):
    start = mpmath.sqrt(-2 * mpmath.log(p))
    return mpmath.findroot(lambda z: mpmath.log(2 * mpmath.ncdf(-z)) - mpmath.log(p), start)


@pytest.mark.parametrize("z", [-37.0, -9.0, -1.0, 0.0, 0.3, 8.5, 20.0, 36.0])
@pytest.mark.parametrize("b", [-2.0, 0.0, 0.7, 15.0])
def test_fab_pvalue_far_in_the_tail(z, b):
    assert fab_pvalue(z, b) == pytest.approx(float(exact_fab(mpmath.mpf(z), b)), rel=1e-12, abs=0)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-4, 4), st.floats(-6, 6))
def test_fab_pvalue_is_the_papers_formula(z, b):
    assert fab_pvalue(z, b) == pytest.approx(plain_formulas.fab_pvalue(z, b), abs=1e-14)
    assert fab_pvalue(-z, -b) == pytest.approx(fab_pvalue(z, b), rel=1e-14)


@pytest.mark.parametrize("b", [0.0, 0.5, -2.0, np.inf])
def test_fab_pvalue_is_uniform_under_the_null(b):
    quantiles = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    p = fab_pvalue(quantiles, b)
    for level in (0.001, 0.05, 0.5):
        assert np.mean(p <= level) == pytest.approx(level, abs=2e-5)


def test_fab_pvalue_passes_nan_on_and_refuses_text():
    assert np.isnan(fab_pvalue([np.nan, 1], [0, np.nan])).all()
    with pytest.raises(InputError, match="must be numbers"):
        fab_pvalue("high", 0)


@pytest.mark.parametrize("n", [4, 5, 33, 100, 514, 515, 1000, 20_011])
def test_log_pvalues_at_any_size(n):
    r = np.array([1e-4, 0.02, -0.1, 0.3, -0.6, 0.9, 0.999, -0.999999])
    b = np.array([2.0, -2.0, 1.0, 0.0, 2.0, 2.0, -1.0, -0.3])
    umpu, fab = LogPValues(n, "exact")(r, n, b)
    for j in range(len(r)):
        p = exact_umpu(r[j], n)
        assert umpu[j] == pytest.approx(float(mpmath.log(p)), rel=2e-8, abs=1e-7)
        expected = mpmath.log(exact_fab(np.sign(r[j]) * normal_score(p), b[j]))
        assert fab[j] == pytest.approx(float(expected), rel=2e-8, abs=1e-7)


@pytest.mark.parametrize("b", [-1e6, -300, -45, -12, -3, -0.5, 0.5, 12, 45, 300, 1e6])
def test_log_pvalues_with_any_offset(b):
    z = np.array([0, 1e-3, 0.2, 0.25, 1.5, 6, 22.5, 39, 150])
    _, fab = LogPValues(10_003, "fisher")(np.tanh(z / 100), 10_003, np.full(len(z), float(b)))
    expected = [float(mpmath.log(exact_fab(mpmath.mpf(each), b))) for each in z]
    assert fab == pytest.approx(expected, rel=2e-8, abs=1e-7)


def test_log_pvalues_with_a_size_for_each_pair():
    rng = np.random.default_rng(0)
    n = np.rint(10 ** rng.uniform(0.7, 6, 3000)).astype(int)
    r = np.tanh(rng.normal(0, 3, len(n)) / np.sqrt(n))
    umpu, _ = LogPValues(n, "exact")(r, n, np.zeros(len(n)))
    expected = 2 * stats.t.sf(np.abs(r) * np.sqrt((n - 2) / (1 - r**2)), n - 2)
    np.testing.assert_allclose(np.exp(umpu), expected, rtol=1e-6)


def test_the_fisher_null_is_the_papers():
    r, b = np.array([0.1, -0.4, 0.8]), np.array([1.0, 1.0, -2.0])
    umpu, fab = LogPValues(30, "fisher")(r, 30, b)
    z = np.arctanh(r) * np.sqrt(27)
    np.testing.assert_allclose(np.exp(umpu), 2 * stats.norm.sf(abs(z)), rtol=1e-7)
    np.testing.assert_allclose(np.exp(fab), plain_formulas.fab_pvalue(z, b), rtol=1e-7)
