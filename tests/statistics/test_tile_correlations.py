"""The tuned correlations against the plain formula, and the plain formula against pandas."""

from itertools import combinations

import numpy as np
import pytest
from cohorts import frame, noted, related, upper, with_gaps

from fabdask._stats import plain_formulas, tile_correlations


def test_the_plain_formula_is_the_pairwise_correlation_of_pandas():
    data = with_gaps(related()[0])
    np.testing.assert_allclose(np.tanh(plain_formulas.fisher_values(data.values)), upper(data.corr()), atol=1e-14)


@pytest.mark.parametrize("n", [60, 2100], ids=["one band", "two bands"])
@pytest.mark.parametrize("gaps", [0, 0.03, 0.3], ids=["no gaps", "sparse gaps", "dense gaps"])
@pytest.mark.parametrize("n_covariates", [0, 3])
def test_a_tile_holds_each_pairs_partial_correlation(n, gaps, n_covariates, monkeypatch):
    monkeypatch.setattr(tile_correlations, "_MAX_MOMENT_VALUES", 500)  # A tile is computed a few rows at a time.
    rng = np.random.default_rng(n)
    covariates = rng.normal(size=(n, n_covariates))
    data = with_gaps(related(n, n_genes=12)[0] + covariates @ rng.normal(size=(n_covariates, 12)), gaps)
    result, _ = noted(data, covariates=frame(covariates) if n_covariates else None, tile_size=7)
    expected = [plain_formulas.partial_correlation(a, b, covariates) for a, b in combinations(data.values.T, 2)]
    np.testing.assert_allclose(upper(result.r), expected, atol=1e-12)
