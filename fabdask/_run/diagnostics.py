"""Warnings that follow from the standardised genes."""

from __future__ import annotations

import numpy as np

from fabdask._options import MIN_SAMPLES
from fabdask._plan.cohorts import Cohort
from fabdask._plan.plan import Plan
from fabdask._stats.skew import tail_inflation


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
    if tail_inflation(profile[alive]) > 2:
        remedies = ["--correlation spearman"] if plan.settings.correlation == "pearson" else []
        if np.count_nonzero(profile["raised"] > 0) > len(profile) / 20 or not remedies:
            remedies.append("--min-nonzero to leave out rarely expressed genes")
        journal.warn(
            f"The genes of {cohort.name} are so skewed or heavy-tailed that, with {cohort.n:,} samples, p-values near "
            "1e-5 are likely to be too small by a factor of 2 or more, for any test of this correlation. "
            f"Use {', and '.join(remedies)}."
        )
