"""The test for a change in correlation."""

from __future__ import annotations

import xarray as xr

from fabdask._api.correlation_test import carry_out
from fabdask._engine.comparison import ComparisonTest
from fabdask._options.declaration import takes
from fabdask._options.requests import ComparisonRequest
from fabdask._prepare.comparison import plan_comparison


@takes(ComparisonRequest)
def compare(request: ComparisonRequest) -> xr.Dataset:
    """Test every pair of genes for a change in correlation between two independent groups of samples.

    The score is Fisher's, ``(atanh(r_a) - atanh(r_b)) / sqrt(1 / (n_a - 3) + 1 / (n_b - 3))``, which holds for normal
    genes alone. So its variance is widened as each pair's values require, and its tail is calibrated on random
    regroupings of the samples. Each group is transformed and adjusted on its own. No sample may be in both.

    `discoveries` says how each pair changed from `a` to `b`, and `degree` counts each gene's changes.

    Parameters
    ----------
    a, b
        The groups, each in any form that `correlation_test` takes; genes are matched by name. Or only `a`, with
        `subset_a` and `subset_b`. Two inputs may have a table of `covariates` each.
    {options}

    Returns
    -------
    xarray.Dataset
        On (gene_a, gene_b), symmetric: ``r_a``, ``r_b``, ``n_a`` and ``n_b`` of the two groups, ``difference``
        (``r_a - r_b``), ``p``, ``log10_p`` and ``q``.

    Examples
    --------
    >>> import numpy as np, fabdask
    >>> a, b = np.random.default_rng(0).normal(size=(2, 80, 10))
    >>> b[:, 1] += 2 * b[:, 0]
    >>> fabdask.discoveries(compare(a, b))[["gene_a", "gene_b", "change"]].values.tolist()
    [['0', '1', 'gained']]
    """
    return carry_out(request, lambda observer: plan_comparison(request, observer), ComparisonTest)
