from collections.abc import Sequence

import numpy as np


def independent_samples(n: int, groups: Sequence[np.ndarray]) -> float:
    """The effective number n^2 / sum m^2 of n samples that fall into groups of m replicates. The rest are alone."""
    return n**2 / (n + sum(len(group) * (len(group) - 1) for group in groups))
