"""Chooses the null distribution from the standardised genes, and warns of untestable genes and outlying samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fabdask._cluster.runner import one_blas_thread
from fabdask._messages import first_few, flag
from fabdask._options.settings import MIN_SAMPLES
from fabdask._prepare.cohort import Cohort, probed_genes, probed_rows
from fabdask._prepare.plan import Plan
from fabdask._stats import fdr
from fabdask._stats.normality import departure_from_normal, tail_inflation
from fabdask._stats.nulls import null_named
from fabdask._stats.nulls.guarded import gene_shapes
from fabdask._stats.sample_structure import influential_samples
from fabdask._stats.standardise import testable
from fabdask._stats.tile import PValueRules, Tile

_FDR = 0.05
_INFLUENCE = "influential samples"


def log_untestable_genes(plan: Plan, cohort: Cohort, profile: np.ndarray) -> None:
    """Name the genes that cannot be used."""
    present = cohort.columns >= 0
    scarce = present & (profile["observed"] - cohort.n_covariates < MIN_SAMPLES)
    reasons = {
        "have too few observed values": scarce,
        "are constant": present & ~scarce & profile["constant"],
        "are fully explained by the covariates": ~scarce & profile["explained"],
    }
    for reason, which in reasons.items():
        names, first = np.array(plan.cohorts.genes, dtype=object), plan.layout.first_column
        if cohort is plan.cohorts.tested:
            plan.run_log.drop(plan.cohorts.against, "columns", names[:first][which[:first]].tolist(), reason)
        plan.run_log.drop(cohort.name, "genes", names[first:][which[first:]].tolist(), reason)


def choose_null(plan: Plan, profile: np.ndarray) -> tuple[str, str]:
    """The null distribution, and why."""
    asked, cohort = plan.settings.null, plan.cohorts.tested
    alive = profile[testable(profile, cohort.n_covariates)]
    if asked != "auto":
        if not null_named(asked).allows_for_skew and len(alive) and tail_inflation(alive) > 2:
            plan.run_log.warn_of_validity(
                f"The genes of {cohort.name} are so skewed or heavy-tailed that, with {cohort.n:,} samples and "
                f"{flag('null', asked)}, p-values near 1e-5 are likely to be too small by a factor of 2 or more. "
                f"Leave out {flag('null')}."
            )
        return asked, "it was asked for"
    reason = cohort.correlation.reason_to_guard
    if not reason and len(alive):
        reason = departure_from_normal(alive)
    return ("guarded", reason) if reason else ("exact", "the genes look normal")


def has_skewed_genes(plan: Plan) -> bool:
    """Whether the guarded null would be chosen, judged on a few genes and without preparing the cohort."""
    cohort = plan.cohorts.tested
    rows = cohort.rows[probed_rows(cohort.n)]
    few = replace(cohort, rows=rows, design=cohort.design if len(rows) == cohort.n else None)
    profile = few.standardised(probed_genes(cohort)).profile
    profile = profile[testable(profile, cohort.n_covariates)]
    return bool(len(profile) and departure_from_normal(profile))


@one_blas_thread
def warn_of_influential_samples(plan: Plan, probe: np.ndarray, profile: np.ndarray, rules: PValueRules) -> None:
    """Name the samples that alone carry many of the discoveries among the probed genes."""
    cohort = plan.cohorts.tested
    if probe.shape[1] < 2:
        return
    probed = probed_genes(cohort)
    profile, x, feature = profile[probed], np.nan_to_num(probe), probed < plan.layout.first_column
    paired = np.triu(feature[:, None] != feature if plan.layout.cross else np.ones((len(probed),) * 2, dtype=bool), 1)
    seen = (~np.isnan(probe)).astype(np.float32)
    n = (seen.T @ seen).astype(np.int32) if cohort.has_gaps else np.full((x.shape[1],) * 2, cohort.n)
    r = np.clip(x.T @ x / np.sqrt(np.maximum(np.outer(profile["observed"], profile["observed"]), 1)), -1, 1)
    a, b = np.nonzero(paired & (np.abs(r) > rules.smallest_significant_r(_FDR, cohort.n)))
    if not len(a):
        plan.run_log.record_check(
            _INFLUENCE, True, "A sample of the genes gave no discoveries that single samples could carry."
        )
        return
    pairs = Tile(r[a, b], n[a, b], np.array(0.0), np.array(np.inf))
    if null_named(rules.null).allows_for_skew:
        shape = gene_shapes(profile, cohort.n_covariates, rules.independent_share)
        pairs = Tile(**pairs.arrays(), shape_a=shape[a], shape_b=shape[b])
    log_p = pairs.log_pvalues(rules)[0]
    rule = fdr.StepUp(fdr.Histogram.of(fdr.to_bins(log_p)), float(paired.sum()))
    found = np.zeros_like(r)
    found[a, b] = np.where(rule.qvalues(log_p) <= _FDR, pairs.r, 0)
    rows, share = influential_samples(x, found)
    finding = (
        f"A few samples carry {share:.0%} of the discoveries."
        if len(rows)
        else "The discoveries do not depend on just a few samples."
    )
    plan.run_log.record_check(_INFLUENCE, not len(rows), finding)
    if len(rows):
        names, one = [cohort.samples[row] for row in rows], len(rows) == 1
        plan.run_log.warn_of_validity(
            f"About {share:.0%} of the discoveries in {cohort.name} rest on the sample{'' if one else 's'} "
            f"{first_few(names, 10)} alone: without {'it' if one else 'them'}, their correlations halve. A failed "
            f"array or another tissue looks like this. Check {'it' if one else 'them'}, and take out what does not "
            "belong."
        )


def warn_of_small_overlap(plan: Plan, probe: np.ndarray, profile: np.ndarray) -> None:
    """Each gene is transformed once, which is far from transforming a pair's shared samples where those are few."""
    cohort = plan.cohorts.tested
    correlation = cohort.correlation
    if correlation.is_linear or not cohort.has_gaps:
        return
    observed = profile["observed"][testable(profile, cohort.n_covariates)]
    thin = len(observed) > 1 and 2 * observed.min() < observed.max()
    if not thin and probe.shape[1] > 1:
        seen = (~np.isnan(probe)).astype(np.float32)
        shared = seen.T @ seen
        thin = ((shared >= MIN_SAMPLES) & (2 * shared < shared.diagonal())).any()
    if thin:
        plan.run_log.warn(
            f"Some genes of {cohort.name} overlap in under half of their samples. Each gene is transformed once, "
            f"using all its values, so the {correlation.title} correlation of such a pair can be far from that of "
            f"pandas and R, which use only the shared samples. Use {flag('min_observed')} or "
            f"{flag('missing', 'complete')} to make them agree."
        )
