"""The plan of a comparison: two groups of samples, on the genes that both have."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fabdask._checks import check_choice
from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._messages import flag
from fabdask._options.requests import Comparison
from fabdask._options.settings import PLAIN_ADJUSTMENTS, Settings
from fabdask._prepare.cohorts import Cohorts, check_categorical
from fabdask._prepare.confounding_checks import genes_to_check, warn_of_unequal_noise
from fabdask._prepare.genes import filter_genes, listed_genes, match_source, requested_genes, symbols_of
from fabdask._prepare.independence import SECOND_GROUP, check_cohorts, shared_genes
from fabdask._prepare.option_checks import UNUSED_ANNOTATIONS
from fabdask._prepare.plan import Plan, checked_layout
from fabdask._prepare.priors import Priors
from fabdask._prepare.read_options import cohort_options, reading_of, tables_of
from fabdask._prepare.run_log import Observer, RunLog, SilentObserver
from fabdask._prepare.sample_annotations import parse_subset
from fabdask._prepare.steps import CohortBuilder, Role
from fabdask._stats.hidden_factors import HiddenFactors

SMALL_GROUP = 20


@dataclass(frozen=True)
class ComparisonPlan(Plan):
    """A comparison has two groups of samples, and no prior information."""

    reading_b: dict[str, Any]
    """How the second group's file was read."""

    kind = "comparison"
    cohort_names = "the first group", "the second group"

    def attributes(self, hidden: Sequence[HiddenFactors | None] = (None, None)) -> dict[str, Any]:
        groups = [
            {"name": group.name, "covariates": group.covariates, **group.description(factors)}
            for group, factors in zip(self.cohorts.all, hidden, strict=True)
        ]
        return {**super().attributes(), "groups": json.dumps(groups), "null": "regrouped", "null_reason": ""}


def plan_comparison(asked: Comparison, observer: Observer) -> ComparisonPlan:
    """Raises InputError for anything that would stop the run later."""
    check_choice("adjust", asked.adjust, PLAIN_ADJUSTMENTS)
    run_log, settings = RunLog(observer), asked.settings()
    a, b = _builders(asked, settings, run_log)
    check_categorical(asked, [a, b])
    if asked.annotations is not None and not (a.role.subset or b.role.subset or asked.covariate_columns or a.subjects):
        run_log.warn(UNUSED_ANNOTATIONS)
    columns, interest = listed_genes(a, asked)
    names = np.array(a.source.genes, dtype=object)
    theirs = columns
    if a.origin is not b.origin:
        theirs = match_source(names[columns].tolist(), a.source, b.source, run_log)
        run_log.drop(a.name, "genes", names[columns[theirs < 0]].tolist(), f"have no match in {b.name}")
        if len(b.source.genes) > len(names) - np.count_nonzero(theirs < 0):
            matched = match_source(names.tolist(), a.source, b.source, run_log)
            extra = np.delete(np.array(b.source.genes, dtype=object), matched[matched >= 0])
            run_log.drop(b.name, "genes", extra.tolist(), f"have no match in {a.name}")
        columns, theirs = columns[theirs >= 0], theirs[theirs >= 0]
    spread, back = settings.top_variable is not None, theirs.argsort().argsort()
    shared_a, shared_b = shared_genes(a.source, a.rows, columns, theirs, len(b.rows))
    checked = genes_to_check(a.source, a.rows, columns, 2**24 * len(a.rows) // max(len(a.rows), len(b.rows)))
    a.scan(columns, [shared_a], columns[checked])
    b.scan(np.sort(theirs), [shared_b], theirs[checked])
    check_cohorts(a.scanned_samples(0), b.scanned_samples(0), run_log, SECOND_GROUP)
    wanted = np.isin(columns, interest)
    keep = filter_genes(b, wanted[theirs.argsort()], replace(settings, top_variable=None))[back]
    if spread:  # So that neither group's variance chooses the genes alone.
        a.variance = np.where(keep, (a.variance + b.variance[back]) / 2, -1)
    keep &= filter_genes(a, wanted, settings)
    if np.count_nonzero(keep) < 2:
        raise InputError(
            f"No pair of genes passes the filters in both groups. Relax {flag('min_observed')} and "
            f"{flag('min_nonzero')}."
        )
    order = np.flatnonzero(keep)[np.argsort(~wanted[keep], kind="stable")]
    genes, n_rows = names[columns[order]].tolist(), int(np.count_nonzero(wanted[keep])) or len(order)
    first, second = a.finish(columns[order]), b.finish(theirs[order])
    warn_of_unequal_noise([first, second], [a.checked_values, b.checked_values], run_log)
    for group in first, second:
        if (n := group.n_independent) < SMALL_GROUP:
            run_log.warn(
                f"{group.name} is a small group: {n} samples{' beyond its covariates' * bool(group.covariates)}. "
                f"With fewer than {SMALL_GROUP}, only very large changes can be found, and p-values are rough."
            )
    symbols = symbols_of(genes, {**b.labels, **a.labels})
    cohorts = Cohorts(first, [], genes, n_rows, symbols, reading_of(asked, asked.a), second_group=second)
    reading_b = cohorts.reading if asked.b is None else reading_of(asked, asked.b)
    return ComparisonPlan(
        settings,
        cohorts,
        Priors(),
        checked_layout(cohorts, settings),
        run_log,
        partial(plan_comparison, asked, SilentObserver()),
        reading_b,
    )


def _builders(asked: Comparison, settings: Settings, run_log: RunLog) -> tuple[CohortBuilder, CohortBuilder]:
    common = parse_subset(asked.subset, flag("subset"))
    subsets = [parse_subset(asked.subset_a, flag("subset_a")), parse_subset(asked.subset_b, flag("subset_b"))]
    if asked.b is None and not all(subsets):
        raise InputError(
            "A comparison needs two groups. Give a second input, or say which samples of this one form each group, "
            f"with {flag('subset_a')} and {flag('subset_b')}."
        )
    if both := sorted(set(common) & {*subsets[0], *subsets[1]}):
        raise InputError(
            f"{flag('subset')} and a group's own subset both choose by {both[0]}. Leave it out of {flag('subset')}."
        )
    sources = [read_expression(asked.a, replace(cohort_options(asked), wanted_genes=requested_genes(asked)))]
    sources.append(
        sources[0]
        if asked.b is None
        else read_expression(asked.b, replace(cohort_options(asked), wanted_genes=requested_genes(asked)))
    )
    if asked.b is not None and sources[0].name == sources[1].name:
        sources = [
            replace(source, name=f"{source.name} {letter}") for source, letter in zip(sources, "ab", strict=True)
        ]
    # Of two inputs, two tables are one for each. Otherwise every table describes both groups.
    tables = tables_of(asked.covariates)
    covariates = tables if len(tables) == 2 and asked.b is not None else [asked.covariates] * 2
    a, b = (
        CohortBuilder(source, Role({**common, **subset}, table), asked, settings, run_log)
        for source, subset, table in zip(sources, subsets, covariates, strict=True)
    )
    return a, b
