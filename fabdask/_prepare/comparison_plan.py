"""The plan of a comparison: two groups of samples, on the genes that both have."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from fabdask._checks import as_names, check_choice
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.requests import Comparison
from fabdask._options.settings import PLAIN_ADJUSTMENTS
from fabdask._prepare.confounding_checks import warn_of_unequal_noise
from fabdask._prepare.independence import SECOND_GROUP
from fabdask._prepare.option_checks import UNUSED_ANNOTATIONS
from fabdask._prepare.plan import Plan, plan_cohorts
from fabdask._prepare.read_options import tables_of
from fabdask._prepare.sample_annotations import parse_subset
from fabdask._prepare.steps import CohortBuilder, CohortRequest
from fabdask._progress import Observer

SMALL_GROUP = 20


def plan_comparison(asked: Comparison, observer: Observer) -> Plan:
    """Raises InputError for anything that would stop the run later."""
    check_choice("adjust", asked.adjust, PLAIN_ADJUSTMENTS)
    settings, common = asked.settings(), parse_subset(asked.subset, flag("subset"))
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
    # Of two inputs, two tables are one for each. Otherwise every table describes both groups.
    tables = tables_of(asked.covariates)
    covariates = tables if len(tables) == 2 and asked.b is not None else [asked.covariates] * 2
    requests = [
        CohortRequest(data, {**common, **subset}, table, noun=SECOND_GROUP)
        for data, subset, table in zip((asked.a, asked.b), subsets, covariates, strict=True)
    ]
    plan = plan_cohorts("comparison", requests, asked, settings, observer, _check_groups)
    if asked.annotations is not None and not (
        common or any(subsets) or as_names(asked.covariate_columns) or settings.subject
    ):
        plan.run_log.warn(UNUSED_ANNOTATIONS)
    return replace(plan, decided={"null": "regrouped", "null_reason": ""})


def _check_groups(builders: list[CohortBuilder]) -> None:
    groups, run_log = [builder.cohort for builder in builders], builders[0].run_log
    warn_of_unequal_noise(groups, [builder.checked_values for builder in builders], run_log)
    for group in groups:
        if (n := group.n_independent) < SMALL_GROUP:
            run_log.warn(
                f"{group.name} is a small group: {n} samples{' beyond its covariates' * bool(group.covariates)}. "
                f"With fewer than {SMALL_GROUP}, only very large changes can be found, and p-values are rough."
            )
