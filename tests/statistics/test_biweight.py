"""The biweight midcorrelation."""

import numpy as np
from cohorts import frame, noted, related, upper, with_gaps
from scipy import stats


def weighted(x):
    """The definition, for one gene."""
    u = (x - np.nanmedian(x)) / (9 * stats.median_abs_deviation(x, nan_policy="omit"))
    return np.where(np.abs(u) >= 1, 0, (x - np.nanmedian(x)) * (1 - u**2) ** 2)


def test_it_is_pearsons_correlation_of_the_weighted_values():
    data = with_gaps(np.exp(related()[0]), 0.05)
    expected = data.apply(weighted).corr()
    np.testing.assert_allclose(upper(noted(data, correlation="biweight")[0].r), upper(expected), atol=1e-12)


def test_a_gene_with_no_median_deviation_keeps_its_values():
    data = related()[0].assign(G0=np.r_[np.arange(1.0, 16), np.zeros(25)])
    r = noted(data, correlation="biweight")[0].r.sel(gene_a="G0", gene_b="G1")
    np.testing.assert_allclose(r, np.corrcoef(data.G0, weighted(data.G1))[0, 1])


def test_one_outlying_sample_makes_no_correlation():
    data = frame(np.random.default_rng(0).normal(size=(60, 8)))
    data.iloc[0] = 50
    assert upper(noted(data)[0].r).min() > 0.9
    assert np.abs(upper(noted(data, correlation="biweight")[0].r)).max() < 0.45


def test_independent_skewed_genes_are_rejected_at_the_nominal_rate():
    """Without centring, the size is 0.09 here."""
    runs = (frame(np.random.default_rng(seed).lognormal(0, 0.8, (500, 60))) for seed in range(8))
    sizes = [np.mean(upper(noted(data, correlation="biweight")[0].p_fab) < 0.05) for data in runs]
    assert np.mean(sizes) < 0.05 + 3 * stats.sem(sizes)
