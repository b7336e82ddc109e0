"""The external method: each pair's prior is the spread of its neighbours in another cohort."""

from __future__ import annotations

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.methods.interface import Method, Pairs, Prior
from fabdask._stats.methods.pair_groups import form_groups
from fabdask._stats.sample_bands import BandKernel


class External(Method):
    unused = "degree", "intercept", "ridge"
    needs_cohort = True

    def fit(self, pairs: Pairs) -> BandKernel[Prior]:
        yield from ()  # It reads no samples.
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

    size = np.repeat(groups.sizes, groups.sizes)
    others = np.maximum(size - 1, 1)
    centre = group_sum(groups.key) / size
    own = groups.key - centre
    spread = (group_sum(own**2) - own**2) / others - (own / others) ** 2
    floor = external.variance.reshape(-1)[groups.members] if external.variance.ndim else external.variance
    alone = size == 1
    return groups.prior(np.where(alone, 0, centre - own / others), np.where(alone, np.inf, np.maximum(spread, floor)))
