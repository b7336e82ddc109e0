"""Whether genes depend on sequencing depth, and the covariates that take it out."""

from __future__ import annotations

import numpy as np

from fabdask._stats.standardise import ranks, standardise

_DEGREE = 3
_SAMPLES_A_TERM = 10


def dependence(
    values: np.ndarray, log_depth: np.ndarray, design: np.ndarray | None, spearman: bool
) -> tuple[float, bool]:
    """The mean over genes of n r^2, r being a gene's partial correlation with log depth; and whether that is too much.

    It is near 1 if genes are independent of depth, and up to about 3 if a strong module follows depth by chance.
    `log_depth` has one column, or one for each gene.
    """
    genes = standardise(values, design, spearman)
    depth = standardise(log_depth, design, spearman).values
    n = genes.profile["observed"] - (0 if design is None else design.shape[1] - 1)
    alive = np.nan_to_num(genes.values).any(axis=0)
    if not alive.any():
        return 0.0, False
    r = np.nansum(genes.values * depth, axis=0) / np.maximum(genes.profile["observed"], 1)
    found = float(np.mean((n * r**2)[alive]))
    return found, found > 3 + 3 * np.sqrt(2 / np.count_nonzero(alive))


def covariates(log_depth: np.ndarray, spearman: bool) -> np.ndarray:
    """A cubic in log depth; fewer powers where there are few samples."""
    x = ranks(log_depth[:, None]) if spearman else log_depth[:, None]
    return (x - x.mean()) ** np.arange(1, np.clip(len(x) // _SAMPLES_A_TERM, 1, _DEGREE) + 1)
