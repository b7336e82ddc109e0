"""Decides whether a cohort is adjusted for sequencing depth, and warns where it should have been."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._options.settings import CohortSettings
from fabdask._prepare.bounded_memory import read_columns
from fabdask._prepare.cohort import Cohort, probed_genes, probed_rows
from fabdask._prepare.run_log import RunLog
from fabdask._stats.correlations import Correlation, correlation_named
from fabdask._stats.counts import Transform, depth_covariates, depth_dependence
from fabdask._stats.standardise import design_basis

COVARIATE = "sequencing depth"
_SEEN = 2.0
"""A correlation of this many standard errors is large enough to be seen."""
_DENSE = 0.9
"""With fewer zeros than this leaves, their number says more of biology than of depth."""


@dataclass(frozen=True)
class Depths:
    """Each sample's library size and number of non-zero genes, and whether the values are raw counts."""

    totals: np.ndarray
    detected: np.ndarray
    raw_counts: bool


def settle_depth(cohort: Cohort, depths: Depths, settings: CohortSettings, tested: bool, run_log: RunLog) -> Cohort:
    """The cohort, with depth among its covariates if it needs that."""
    asked, normalises = settings.adjust_depth, cohort.transform.needs_totals
    correlation = correlation_named(settings.correlation)
    if tested and cohort.transform.share is not None:
        _check_residuals(cohort, cohort.transform.share, correlation, run_log)
    # The totals of normalised values say nothing, so the number of genes that were seen stands in for them.
    by_totals = (normalises or depths.raw_counts) and np.ptp(depths.totals) > 0.01 * depths.totals.mean()
    if not by_totals and not (np.ptp(depths.detected) and (asked is True or cohort.density < _DENSE)):
        if asked is True and tested:
            raise InputError(
                f"{flag('adjust_depth', True)} finds no trace of depth in {cohort.name}, which has neither counts nor "
                f"zeros. Give raw counts, or each sample's log depth in {flag('covariates')}."
            )
        return cohort
    if asked is not True:
        if not (tested or (normalises and asked)):
            return cohort
        strength, depends = _dependence(cohort, depths, by_totals, correlation)
        if not depends:
            return replace(cohort, depth="independent")
        if not (normalises and asked):
            if cohort.transform.kind != "none" or not depths.raw_counts:  # Or it has been said already.
                run_log.warn_of_validity(_warning(cohort, strength, by_totals))
            return replace(cohort, depth="depend")
    measure = np.log1p(np.maximum(depths.totals, 0) if by_totals else depths.detected)
    columns = depth_covariates(measure, correlation)
    design = design_basis(columns if cohort.design is None else np.column_stack([cohort.design[:, 1:], columns]))
    if asked is not True:
        run_log.inform(f"{cohort.name}: genes depend on sequencing depth, and are adjusted for it")
    return replace(cohort, depth="adjusted", design=design, covariates=[*cohort.covariates, COVARIATE])


def _check_residuals(cohort: Cohort, share: np.ndarray, correlation: Correlation, run_log: RunLog) -> None:
    if not correlation.is_linear:
        raise InputError(
            f"The residuals of zero counts differ only by depth, so with {correlation.title} correlation unrelated "
            f"genes would correlate. Leave out {flag('correlation')}, which residuals do not need, or use "
            f"{flag('transform', 'logcpm')}."
        )
    # Shares of one total correlate by about -sqrt(share_a share_b).
    order = cohort.columns[np.argsort(-share[cohort.columns])]
    large = order[cohort.n * share[order[0]] * share[order] > _SEEN**2]
    if len(large) > 1:
        run_log.warn(
            f"A few genes hold {share[large].sum():.0%} of the counts of {cohort.name}: "
            f"{first_few([cohort.source.genes[gene] for gene in large])}. Where one has more of a cell's total the "
            "others must have less, so weak negative correlations among them mean nothing."
        )


def _dependence(cohort: Cohort, depths: Depths, by_totals: bool, correlation: Correlation) -> tuple[float, bool]:
    rows, columns = probed_rows(cohort.n), cohort.columns[probed_genes(cohort)]
    raw = read_columns(cohort.source.matrix, cohort.rows[rows], columns, Transform())
    measure = depths.totals[rows, None] if by_totals else depths.detected[rows, None]
    if not cohort.transform.needs_totals:  # Among few genes, a gene would follow their sum just by being part of it.
        measure = measure - (np.nan_to_num(raw) if by_totals else raw > 0)
    design = cohort.design if cohort.design is None or len(rows) == cohort.n else design_basis(cohort.design[rows, 1:])
    log_depth = np.log1p(np.maximum(measure, 0))
    return depth_dependence(cohort.transform(raw, depths.totals[rows], columns), log_depth, design, correlation)


def _warning(cohort: Cohort, strength: float, by_totals: bool) -> str:
    remedy = f"Add {flag('adjust_depth', True)}; or better, give raw counts with {flag('transform', 'residuals')}."
    if cohort.transform.needs_totals:
        remedy = f"Leave out {flag('adjust_depth', False)}."
    elif by_totals:
        remedy = (
            f"Use {flag('transform', 'logcpm')} for bulk samples, or {flag('transform', 'residuals')} for single cells."
        )
    return (
        f"The genes of {cohort.name} depend on sequencing depth, {strength:,.0f} times as much as by chance. That "
        f"makes unrelated genes correlate, so many discoveries may be false. {remedy}"
    )
