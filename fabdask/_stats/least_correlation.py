"""The test of whether a correlation is stronger than a given one: of the null hypothesis |rho| <= least_r.

With z = atanh(r) and d = atanh(least_r),

    s^2 = max(1, kappa, omega) / (n - 3)        p = Phi((d - |z|) / s) + Phi(-(d + |z|) / s)

where kappa and omega measure how much more z varies than it would for normal genes (see differential.py).
"""

from __future__ import annotations

import numpy as np
from scipy import special

from fabdask._stats.correlations import Correlation
from fabdask._stats.differential import spread_of
from fabdask._stats.pvalues import fisher_z, sampling_variance
from fabdask._stats.sample_bands import Samples


def score_beyond(
    least_r: float, r: np.ndarray, n: np.ndarray, samples: Samples, correlation: Correlation
) -> np.ndarray:
    """The size of the normal score whose two-sided p-value is that p, for a tile with effective sample sizes n."""
    spread = spread_of(samples)
    factor = np.fmax(np.fmax(spread.kappa, spread.omega), correlation.variance_factor(np.array(least_r)))
    s, z, d = np.sqrt(factor * sampling_variance(n)), np.abs(fisher_z(r)), np.arctanh(least_r)
    with np.errstate(invalid="ignore"):  # Untestable pairs are NaN.
        log_p = np.logaddexp(special.log_ndtr((d - z) / s), special.log_ndtr(-(d + z) / s))
    return np.maximum(-special.ndtri_exp(log_p - np.log(2)), 0).astype(np.float32)
