"""What the kernel of an analysis is given for one tile: the standardised samples of its genes, in every cohort."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._stats.pvalues import share_of
from fabdask._stats.sample_bands import Samples
from fabdask._stats.tile_correlations import correlate


@dataclass(frozen=True)
class CohortSamples:
    """One cohort's samples of the genes of a tile's rows and columns."""

    samples: Samples
    effective_share: float
    """The cohort's effective sample size, as a share of its samples less the covariates."""

    def correlations(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each pair's r, its number of shared samples, and its effective sample size.

        r is NaN for a pair that cannot be tested. The sizes have no dimensions if no value is missing. The effective
        one allows for covariates, replicates and hidden factors, so Fisher's z has a variance of 1 / (size - 3).
        """
        r, n = correlate(self.samples)
        return r, n, np.asarray(share_of(n - self.samples.n_covariates, self.effective_share))


@dataclass(frozen=True)
class TileSamples:
    cohorts: list[CohortSamples]
    rows: slice
    columns: slice
    """The places of the tile's genes among all genes of the run."""
