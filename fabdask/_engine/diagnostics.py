"""Warnings that follow from the standardised genes."""

from __future__ import annotations

import numpy as np

from fabdask._engine.cohorts import Cohort
from fabdask._engine.plan import Plan
from fabdask._stats.settings import MIN_SAMPLES

_TAIL_Z = 4.42
"""Two-sided p = 1e-5."""


def note_genes(plan: Plan, cohort: Cohort, profile: np.ndarray) -> None:
    """Name the genes that cannot be used, and say if the rest are too skewed for the t distribution."""
    journal, tested = plan.journal, cohort is plan.cohorts.tested
    present = cohort.columns >= 0
    scarce = present & (profile["observed"] - cohort.n_covariates < MIN_SAMPLES)
    reasons = {
        "have too few observed values": scarce,
        "are constant": present & ~scarce & profile["constant"],
        "are fully explained by the covariates": ~scarce & profile["explained"],
    }
    for reason, which in reasons.items():
        journal.drop(cohort.name, "genes", [plan.cohorts.genes[gene] for gene in np.flatnonzero(which)], reason)
    alive = ~np.logical_or.reduce(list(reasons.values()))
    if not tested or not alive.any():
        return
    # The fourth cumulant of sqrt(n) r is about the product of the genes' kurtoses over n, and by Edgeworth's
    # expansion it multiplies the tail beyond z by 1 + cumulant z^4 / 24.
    kurtosis = max(float(profile["kurtosis"][alive].mean()), 0)
    if kurtosis**2 / cohort.n * _TAIL_Z**4 / 24 > 1:
        remedies = ["--correlation spearman"] if plan.settings.correlation == "pearson" else []
        if np.count_nonzero(profile["raised"] > 0) > len(profile) / 20 or not remedies:
            remedies.append("--min-nonzero to leave out rarely expressed genes")
        journal.warn(
            f"The genes of {cohort.name} are so skewed or heavy-tailed (mean excess kurtosis {kurtosis:.1f} in "
            f"{cohort.n:,} samples) that p-values near 1e-5 are likely to be too small by a factor of 2 or more, for "
            f"any test of this correlation. Use {', and '.join(remedies)}."
        )
