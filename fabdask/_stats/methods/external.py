"""The external method: a pair's prior has the mean and variance of the pairs that rank next to it in another cohort.

This is the tuned version of `external` in plain_formulas.py.
"""

from __future__ import annotations

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.methods.interface import Method, Pairs, Prior
from fabdask._stats.methods.pair_groups import form_groups


class External(Method):
    unused = "degree", "intercept", "ridge", "n_bootstrap"
    needs_cohort = True

    def fit(self, pairs: Pairs) -> Prior:
        return _fit(pairs, self.settings)


def _fit(pairs: Pairs, settings: Settings) -> Prior:
    """The prior of each pair in a tile. Nothing of the tested values enters it."""
    external = pairs.external()
    assert external is not None
    assert external.variance is not None
    assert settings.group_size is not None
    groups = form_groups(pairs, ~np.isnan(pairs.r) & ~np.isnan(external.values), settings.group_size)
    if not len(groups.members):
        return Prior.flat(groups.shape)

    def group_sum(values: np.ndarray) -> np.ndarray:
        return np.repeat(np.add.reduceat(values, np.cumsum(groups.sizes) - groups.sizes), groups.sizes)

    # The mean and variance of the other pairs of a group follow from the group's sums, less the pair's own term.
    size = np.repeat(groups.sizes, groups.sizes)
    n_others = np.maximum(size - 1, 1)
    centre = group_sum(groups.key) / size
    deviation = groups.key - centre
    variance = (group_sum(deviation**2) - deviation**2) / n_others - (deviation / n_others) ** 2
    floor = external.variance.reshape(-1)[groups.members] if external.variance.ndim else external.variance
    alone = size == 1
    mean = centre - deviation / n_others
    return groups.prior(np.where(alone, 0, mean), np.where(alone, np.inf, np.maximum(variance, floor)))
