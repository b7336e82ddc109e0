"""A bounded part of a cohort, spread evenly over its genes and samples, on which it is checked."""

from __future__ import annotations

import numpy as np

from fabdask._prepare.cohort import Cohort

MOST_ROWS = 8192
_MOST_GENES = 512
_RUN = 256
"""Neighbouring samples are read together."""


def probed_genes(cohort: Cohort) -> np.ndarray:
    """Places among the tested genes, and among the features of a second table."""
    present = np.flatnonzero(cohort.columns >= 0)
    features = len(cohort.columns) - len((cohort.alone or cohort).columns)
    sides = [side for side in (present[present < features], present[present >= features]) if len(side)]
    spread = [side[np.unique(np.linspace(0, len(side) - 1, _MOST_GENES).round().astype(int))] for side in sides]
    return np.concatenate(spread)


def probed_rows(n: int) -> np.ndarray:
    if n <= MOST_ROWS:
        return np.arange(n)
    return np.unique(np.linspace(0, n - _RUN, MOST_ROWS // _RUN).astype(int)[:, None] + np.arange(_RUN))
