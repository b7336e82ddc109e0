"""The moments in a gene's profile, against SciPy."""

import numpy as np
import pytest
from scipy import stats

from fabdask._stats.standardise import standardise


@pytest.mark.parametrize("n", [50, 5000], ids=["one band", "three bands"])
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_moments_are_those_of_the_observed_values(n, gaps):
    rng = np.random.default_rng(n)
    values = np.where(rng.random((n, 6)) < gaps, np.nan, rng.lognormal(size=(n, 6)))
    profile = standardise(values, None).profile
    np.testing.assert_allclose(profile["skewness"], stats.skew(values, nan_policy="omit"), rtol=1e-10)
    np.testing.assert_allclose(profile["kurtosis"], stats.kurtosis(values, nan_policy="omit"), rtol=1e-10)
    np.testing.assert_allclose(profile["extreme"], np.nanmax(abs(stats.zscore(values, nan_policy="omit")), axis=0))
