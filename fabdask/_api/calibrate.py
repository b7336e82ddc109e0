"""Measures the Type I error of a test on the user's own data."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from fabdask._checks import check_whole
from fabdask._engine.calibration_runs import FEWEST_GENES, TESTS, Splits
from fabdask._engine.run import prepared
from fabdask._errors import InputError
from fabdask._messages import flag, for_user
from fabdask._options.inputs import Orientation
from fabdask._options.requests import split_keywords
from fabdask._options.settings import (
    Adjustment,
    CorrelationName,
    MethodName,
    MissingRule,
    NullName,
    TransformName,
)
from fabdask._prepare.plan import Plan, make_plan
from fabdask._progress import Display, Observer
from fabdask._stats import hidden_factors
from fabdask._stats.methods.bootstrap import safe_group_size
from fabdask._stats.shuffled_null_pairs import ratio_and_error

LIMITS = {0.05: 0.0625, 0.01: 0.015, 0.001: 0.002, 0.0001: 0.0003}
FAR_LIMITS = {1e-5: 3e-5, 1e-6: 3e-6}
"""For each level, the largest size that is tolerated: on split nulls, and further out on shuffled ones."""
_FDR, _MOST_FALSE_RUNS = 0.05, 0.1
_LEVELS_NEEDED = 2
_CONFIDENCE = 0.99
_FEWEST_REPEATS, _MOST_GENES = 10, 2048
_DEPTHS = {
    "independent": "the genes do not depend on it",
    "adjusted": "adjusted for",
    "depend": "the genes depend on it",
}


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. Print it.

    Attributes
    ----------
    verdict
        On FAB's p-values: "calibrated", "inflated" or "undecided".
    advice
        The verdict in words, with a remedy.
    table
        A row for each ``test`` and ``level``: the observed ``size``, its standard error ``se`` across repeats, the
        ``limit`` that is tolerated, and that row's ``verdict``.
    repeats, n_genes, n_null_pairs
        The number of splits, the genes in each, and the null pairs in all of them.
    shuffled_runs, shuffled_genes, runs_with_discoveries, false_discoveries
        The runs in which no pair was true, and the genes in each; how many of them gave a FAB discovery at FDR 0.05,
        and how many they gave in all.
    depth
        Whether the genes are "independent" of sequencing depth, "adjusted" for it, or "depend" on it still; "unseen"
        if the data show no depth.
    warnings
        Those of a run with these settings.
    """

    verdict: str
    advice: str
    table: pd.DataFrame
    repeats: int
    n_genes: int
    n_null_pairs: int
    shuffled_runs: int
    shuffled_genes: int
    runs_with_discoveries: int
    false_discoveries: int
    depth: str
    warnings: list[str]

    def __repr__(self) -> str:
        lines = [
            f"Share of {self.n_null_pairs:,} null pairs rejected, in {self.repeats:,} splits of {self.n_genes:,} genes",
            "",
            f"{'level':<8}{'limit':<8}{'UMPU (standard error)':<36}FAB (standard error)",
        ]
        for level, limit in (LIMITS | FAR_LIMITS).items():
            rows = self.table[self.table["level"] == level].set_index("test").loc[list(TESTS)]
            digits = 2 - int(np.floor(np.log10(level)))
            cells = [f"{row.size:.{digits}f} ({row.se:.{digits}f}) {row.verdict}" for row in rows.itertuples()]
            lines.append(f"{level:<8g}{limit:<8g}{cells[0]:<36}{cells[1]}")
        lines += [
            "",
            f"The last two levels are from {self.shuffled_runs:,} runs of {self.shuffled_genes:,} genes, in which no "
            "pair is true.",
            f"Of those runs, {self.runs_with_discoveries:,} gave a discovery at FDR {_FDR}; 1 in 20 may. "
            f"False discoveries in all: {self.false_discoveries:,}.",
            *([f"Sequencing depth: {_DEPTHS[self.depth]}."] if self.depth in _DEPTHS else []),
        ]
        return "\n".join([*lines, "", textwrap.fill(self.advice, 100, break_on_hyphens=False)])


def calibrate(
    data: Any,
    external: Any = None,
    *,
    covariates: Any = None,
    against: Any = None,
    transform: TransformName = "none",
    top_variable: int | None = None,
    adjust_hidden: bool = False,
    least_r: float = 0.0,
    repeats: int = 100,
    max_genes: int = 200,
    genes: Orientation | None = None,
    columns: str | Sequence[str] | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    covariate_columns: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    subset: Any = None,
    annotations: Any = None,
    subject: str | Sequence[str] | None = None,
    pseudobulk: str | Sequence[str] | None = None,
    adjust_depth: bool | Literal["auto"] = "auto",
    gene_list: Any = None,
    exclude_genes: Any = None,
    gene_labels: Any = None,
    genes_of_interest: Any = None,
    against_columns: str | Sequence[str] | None = None,
    min_observed: int = 0,
    min_nonzero: int = 0,
    correlation: CorrelationName = "pearson",
    missing: MissingRule = "pairwise",
    null: NullName = "auto",
    adjust: Adjustment = "bh",
    external_subset: Any = None,
    external_covariates: Any = None,
    external_against: Any = None,
    external_genes: Orientation | None = None,
    external_columns: str | Sequence[str] | None = None,
    external_layer: str | None = None,
    external_sheet: str | None = None,
    external_transform: TransformName | None = None,
    prior_matrix: Any = None,
    prior_matrix_n: int | None = None,
    prior_pairs: Any = None,
    prior_sets: Any = None,
    prior_modules: Any = None,
    prior_loadings: Any = None,
    method: MethodName = "pooled",
    degree: int | None = None,
    intercept: bool = True,
    ridge: float = 0.0,
    group_size: int | None = None,
    n_bootstrap: int = 2000,
    max_offset: float = 2.0,
    seed: int = 0,
    tile_size: int = 1024,
    details: bool = False,
    progress: bool = True,
) -> Calibration:
    """Measure how often FAB and UMPU reject true null pairs in data like yours, with your settings.

    Each repeat shuffles the samples of a random half of the genes together, and runs the test. Pairs across the
    halves are then null, with real distributions and real dependence. With covariates it is the residuals that are
    shuffled, within groups of samples that have the same covariates. The external cohort and other prior information
    stay as they are.

    Further runs shuffle every gene on its own, to see the far tail and to count false discoveries.

    A shuffle cannot reveal what it destroys: an unrecorded confounder, related samples, or a prior that was derived
    from the tested samples. So the verdict is never "calibrated" where a run would warn that discoveries may be false,
    as it does of sequencing depth.

    Parameters
    ----------
    data
        The tested cohort, in any form that `correlation_test` takes. `seed` also draws the splits.
    repeats
        The number of random splits. Standard errors are taken across them, and there are half as many shuffled runs.
    max_genes
        Each split tests a random sample of at most this many genes, or fewer if memory requires. A shuffled run has
        five times as many.
    external, covariates, against, transform, top_variable, adjust_hidden, least_r, genes, columns, layer, sheet
        These are as in `correlation_test`.
    encoding, separator, decimal, storage_options, covariate_columns, categorical, subset, annotations, subject
        These are as in `correlation_test`.
    pseudobulk, adjust_depth, gene_list, exclude_genes, gene_labels, genes_of_interest, against_columns, min_observed
        These are as in `correlation_test`.
    min_nonzero, correlation, missing, null, adjust, external_subset, external_covariates, external_against
        These are as in `correlation_test`.
    external_genes, external_columns, external_layer, external_sheet, external_transform, prior_matrix, prior_matrix_n
        These are as in `correlation_test`.
    prior_pairs, prior_sets, prior_modules, prior_loadings, method, degree, intercept, ridge, group_size, n_bootstrap
        These are as in `correlation_test`.
    max_offset, seed, tile_size, details, progress
        These are as in `correlation_test`.

    Returns
    -------
    Calibration
        With the ``verdict``, the ``advice`` and the ``table`` of sizes.

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(n_genes=60)
    >>> calibrate(study.data, study.external, repeats=40).verdict
    'calibrated'
    """
    keywords = dict(locals())
    del keywords["repeats"], keywords["max_genes"], keywords["progress"]
    return measure(keywords, repeats, max_genes, Display(progress))


def measure(keywords: Mapping[str, Any], repeats: int, max_genes: int, observer: Observer) -> Calibration:
    repeats = check_whole("repeats", repeats, _FEWEST_REPEATS, 10**9)
    max_genes = check_whole("max_genes", max_genes, FEWEST_GENES, _MOST_GENES)
    plan = make_plan(*split_keywords(keywords), observer)
    with prepared(plan) as run:
        splits = Splits(plan, run.rules.null)
    if plan.settings.adjust_hidden:  # Some of the genes that are drawn may be untestable.
        max_genes = max(max_genes, 2 * hidden_factors.FEWEST_GENES)
    n_genes = min(max_genes, len(splits.pool))
    totals, counts = [], []
    observer.progress("Split nulls", 0, repeats)
    for done, pvalues in enumerate(splits.null_pvalues(repeats, n_genes), 1):
        totals.append(len(pvalues["fab"]))
        counts.append([[np.count_nonzero(pvalues[test] <= level) for level in LIMITS] for test in TESTS])
        observer.progress("Split nulls", done, repeats)
    if not any(totals):
        raise InputError(
            f"No split of {plan.cohorts.tested.name} left a pair that can be tested. Leave out the genes that are "
            f"mostly missing or constant, with {flag('min_observed')} and {flag('min_nonzero')}."
        )
    runs = max(repeats // 2, _FEWEST_REPEATS)
    wide = n_genes if plan.settings.method == "bootstrap" else min(5 * max_genes, _MOST_GENES, len(splits.pool))
    far_totals, far_counts, false = _shuffled(splits, runs, wide, observer)
    table = pd.DataFrame(
        {"test": test, "level": level, **_size_and_verdict(np.array(seen)[:, i, j], np.array(among), level, limit)}
        for i, test in enumerate(TESTS)
        for limits, seen, among in ((LIMITS, counts, totals), (FAR_LIMITS, far_counts, far_totals))
        for j, (level, limit) in enumerate(limits.items())
    )
    verdict, advice = _conclude(table, false, plan)
    shuffled = runs, wide, int(np.count_nonzero(false)), sum(false)
    told = plan.cohorts.tested.depth, list(map(for_user, plan.run_log.warnings))
    return Calibration(verdict, for_user(advice), table, repeats, n_genes, sum(totals), *shuffled, *told)


def _shuffled(splits: Splits, runs: int, n_genes: int, observer: Observer) -> tuple[list[int], list[Any], list[int]]:
    """For each run: its pairs, each test's p-values below each far level, and FAB's discoveries."""
    totals, counts, false = [], [], []
    observer.progress("Shuffled nulls", 0, runs)
    for done, outcome in enumerate(splits.shuffled(runs, n_genes), 1):
        summary = outcome.result.summary()
        totals.append(summary.histograms["fab"].total)
        counts.append([[summary.histograms[test].at_most(level) for level in FAR_LIMITS] for test in TESTS])
        false.append(outcome.discoveries("fab", _FDR))
        observer.progress("Shuffled nulls", done, runs)
    return totals, counts, false


def _size_and_verdict(counts: np.ndarray, totals: np.ndarray, level: float, limit: float) -> dict[str, Any]:
    size, error = ratio_and_error(counts, totals)
    # A few rare rejections show too little spread, so the error is never taken below that of independent pairs.
    error = max(error, float(np.sqrt(max(size, level) * (1 - level) / max(totals.sum(), 1))))
    margin = special.stdtrit(len(totals) - 1, _CONFIDENCE) * error
    verdict = "inflated" if size - margin > limit else "calibrated" if size + margin <= limit else "undecided"
    return {"size": size, "se": error, "limit": limit, "verdict": verdict}


def _conclude(table: pd.DataFrame, false: list[int], plan: Plan) -> tuple[str, str]:
    fab, umpu = (table[table["test"] == test].set_index("level") for test in ("fab", "umpu"))
    inflated, doubts = fab[fab["verdict"] == "inflated"], plan.run_log.doubts
    if plan.cohorts.tested.depth == "depend":
        return "inflated", " ".join(
            ["Do not trust these p-values, whatever shuffles show: they destroy depth.", *doubts]
        )
    if len(inflated):
        level = (inflated["size"] / inflated.index).idxmax()
        finding = (
            f"Do not trust these p-values: at level {level:g}, FAB rejects {fab['size'][level] / level:.1f} times as "
            "many null pairs as it should."
        )
        return "inflated", " ".join([finding, *_remedies(inflated, umpu.loc[inflated.index], plan)])
    if special.bdtrc((bad := np.count_nonzero(false)) - 1, len(false), _MOST_FALSE_RUNS) < 1 - _CONFIDENCE:
        finding = f"Do not trust these discoveries: {bad} of {len(false)} runs gave some where no pair is true."
        far = fab.index[-len(FAR_LIMITS) :]
        return "inflated", " ".join([finding, *_remedies(fab.loc[far], umpu.loc[far], plan)])
    if doubts:
        finding = "The shuffles show no clear inflation, but they cannot clear these p-values, because a run warns:"
        return "undecided", " ".join([finding, *doubts])
    held = fab.index[(fab["verdict"] == "calibrated").cummin()]
    if len(held) < _LEVELS_NEEDED:
        return "undecided", (
            "These splits do not settle whether the p-values can be trusted: FAB's size is within chance of its "
            f"limit. Raise {flag('repeats')}; four times as many halve the standard errors."
        )
    reach = "Smaller p-values were not checked"
    if len(held) < len(fab):
        reach = f"Smaller levels are undecided, and need more {flag('repeats')}"
    return "calibrated", (
        f"The p-values can be trusted down to {held[-1]:g}: FAB's size is within its limit at each level that far. "
        f"{reach}. Split nulls cannot reveal unrecorded confounders, related samples, or a prior made from the "
        "tested samples."
    )


def _remedies(fab: pd.DataFrame, umpu: pd.DataFrame, plan: Plan) -> list[str]:
    """Advice for the levels at which FAB is inflated.

    A fit that follows the noise shows at the largest level already. Skew shows further out, and more in FAB than in
    UMPU if the prior leans towards the thicker tail.
    """
    settings, tested, remedies = plan.settings, plan.cohorts.tested, []
    by_data = umpu["size"] > umpu["limit"]
    by_fit = ~by_data | (fab["size"] / umpu["size"] > fab["limit"] / fab.index)
    safe = safe_group_size(tested.n - tested.n_covariates)
    if settings.method == "bootstrap" and by_fit.any():
        smaller = f", or {flag('group_size', safe)}" if (settings.group_size or 0) > safe else ""
        remedies.append(f"The bootstrap adds to the error: use {flag('method', 'pooled')}{smaller}.")
    elif settings.method == "pooled" and by_fit.get(max(LIMITS), False):
        remedies.append(
            f"The fitted prior adds to the error: use {flag('method', 'external')}, whose prior ignores the tested "
            "values, or the UMPU p-values."
        )
    if by_data.any() or not remedies:
        options = [] if settings.null == "guarded" else [flag("null", "guarded")]
        if settings.correlation == "pearson":
            options.append(f"{flag('correlation', 'spearman')}, for skew and outliers")
        if tested.density < 0.9:
            options.append(f"{flag('min_nonzero')}, to leave out rarely expressed genes")
        if tested.design is not None:
            options.append("scaling each gene within each batch, if batches differ in spread")
        cause = (
            "UMPU rejects too many as well, so the data do not follow the null distribution."
            if by_data.any()
            else "UMPU is within its limit, but skewed genes thicken one tail, and the prior may lean towards it."
        )
        options = options or [f"{flag('min_observed')}, to leave out genes with few values"]
        remedies.append(f"{cause} Try {'; or '.join(options)}.")
    return remedies
