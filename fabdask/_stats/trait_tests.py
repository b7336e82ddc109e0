"""The classical test of traits against scores, such as eigengenes, with all of their values in memory.

It is the test that a run gives the features of a second table, with the guarded null and without a prior. Related
traits repeat each other's noise, so no prior is learnt from them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._stats.nulls.guarded import gene_shapes
from fabdask._stats.sample_bands import Genes, Samples, has_gaps, run_alone, subsample_rows
from fabdask._stats.standardise import design_basis, standardise
from fabdask._stats.tile import PValueRules, Tile
from fabdask._stats.tile_correlations import correlate, unsupported
from fabdask._stats.welch import welch_scores


@dataclass(frozen=True)
class TraitTests:
    """Each array is traits x scores, and `r` and `p` are NaN for a pair that cannot be tested."""

    r: np.ndarray
    n: np.ndarray
    p: np.ndarray
    unsupported: np.ndarray
    standardised: np.ndarray
    """Samples x the traits and then the scores, with the covariates taken out, and with 0 in the gaps."""


class _HeldBlock:
    """Standardised columns, as the `Block` that the kernels read."""

    def __init__(self, name: str, values: np.ndarray, design: np.ndarray) -> None:
        self.key, self.n, self.n_covariates = ("held", name), len(values), design.shape[1] - 1
        done = standardise(values, design)
        self.profile, self.arrays = done.profile, {"values": done.values, "raised": done.raised, "design": design}

    def band(self, rows: slice | np.ndarray) -> Genes:
        shape = self.arrays["values"][rows].shape
        return Genes(lambda name: self.arrays[name][rows], shape, has_gaps(self.profile, self.n))

    def subsample(self) -> Genes:
        return self.band(subsample_rows(self.n))


def correlate_traits(traits: np.ndarray, scores: np.ndarray, covariates: np.ndarray) -> TraitTests:
    """Test each trait against each score. All three arrays have a row for each sample, and traits may have gaps."""
    design = design_basis(covariates)
    a, b = _HeldBlock("traits", traits, design), _HeldBlock("scores", scores, design)
    samples, rules = Samples(a, b), PValueRules("guarded", max_offset=0, n_covariates=a.n_covariates)
    r, n = correlate(samples)
    flagged = run_alone(unsupported(samples)) & ~np.isnan(r)
    welch = welch_scores(samples, effective_share=1, guarded=True)
    tile = Tile(r, n, prior_mean=np.array(0.0), prior_var=np.array(np.inf), unsupported=flagged, max_score=welch)
    shapes = gene_shapes(a.profile, a.n_covariates), gene_shapes(b.profile, b.n_covariates)
    log_p, _ = tile.shaped(shapes).log_pvalues(rules)
    standardised = np.nan_to_num(np.hstack([a.arrays["values"], b.arrays["values"]]))
    return TraitTests(r, np.broadcast_to(n, r.shape), np.exp(log_p), flagged, standardised)
