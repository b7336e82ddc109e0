"""The plan of a comparison: two groups of samples, on the genes that both have."""

from __future__ import annotations

from dataclasses import replace

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.requests import Comparison
from fabdask._prepare.confounding_checks import warn_of_unequal_noise
from fabdask._prepare.independence import SECOND_GROUP
from fabdask._prepare.plan import Plan, plan_groups
from fabdask._prepare.sample_annotations import parse_subset
from fabdask._prepare.steps import CohortBuilder, CohortRequest
from fabdask._progress import Observer

SMALL_GROUP = 20


def plan_comparison(asked: Comparison, observer: Observer) -> Plan:
    """Raises InputError for anything that would stop the run later."""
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
    groups = [
        CohortRequest(data, {**common, **subset}, noun=SECOND_GROUP)
        for data, subset in zip((asked.a, asked.b), subsets, strict=True)
    ]
    plan = plan_groups("comparison", groups, asked, observer, _check_groups)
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
