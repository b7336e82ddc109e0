"""Warns when a command finds its result finished by an earlier release, and would now give other p-values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fabdask._messages import flag
from fabdask._prepare.cohort import probed_genes, probed_rows, read_columns
from fabdask._prepare.plan import Plan
from fabdask._stats.correlations import correlation_named
from fabdask._stats.normality import departure_from_normal
from fabdask._stats.standardise import standardise, testable
from fabdask._store.older_formats import is_before_format_3, is_format_1


def warn_if_outdated(stored: Mapping[str, Any], plan: Plan) -> None:
    """Say so if the command that made a stored result would now give other p-values."""
    if not is_before_format_3(stored):
        return
    cohort, now, run_log = plan.cohorts.tested, plan.attributes(), plan.run_log
    faults = {
        "is not adjusted for sequencing depth": cohort.depth == "adjusted" and stored["depth"] != "adjusted",
        "divides counts by their totals, and not by size factors": now["size_factors"] != stored["size_factors"],
        "sums values that are not counts": now["combined"] != stored["combined"],
        "counts replicates as independent samples": any(each.replicates for each in plan.cohorts.all),
        "does not allow for unequal variances between the two levels of a trait": stored["levels"] != "{}",
    }
    lacks = [fault for fault, applies in faults.items() if applies]
    if not lacks and any(stored[name] != now[name] for name in ("genes_fingerprint", "external_fingerprint")):
        lacks.append("matched or chose its genes by earlier rules")
    if is_format_1(stored) and plan.settings.null == "auto":
        rows, columns = cohort.rows[probed_rows(cohort.n)], cohort.columns[probed_genes(cohort)]
        values = read_columns(cohort.source.matrix, rows, columns, cohort.transform)
        design = cohort.design if len(rows) == cohort.n else None
        profile = standardise(values, design, correlation_named(stored["correlation"])).profile
        if len(profile := profile[testable(profile, cohort.n_covariates)]) and departure_from_normal(profile):
            lacks.append("does not allow for genes that are not normal")
    if lacks:
        run_log.warn_of_validity(
            f"The stored result is from fabdask {stored['fabdask_version']}, and {' and '.join(lacks)}, so some of "
            f"its discoveries may be false. It is kept as it is: add {flag('overwrite', True)} to compute it again."
        )
