"""A command that made a result of format 1 still finds its result, although defaults have changed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from fabdask._messages import flag
from fabdask._prepare.cohort import Cohort, probed_genes, probed_rows, read_columns
from fabdask._prepare.run_log import RunLog
from fabdask._stats.correlations import correlation_named
from fabdask._stats.normality import departure_from_normal
from fabdask._stats.standardise import standardise, testable
from fabdask._store.older_formats import is_format_1


def warn_if_outdated(stored: Mapping[str, Any], null: str, cohort: Cohort, run_log: RunLog) -> None:
    """Say so if the same command would now give other p-values."""
    if not is_format_1(stored):
        return
    lacks = ["is not adjusted for sequencing depth"] if cohort.depth == "adjusted" else []
    if null == "auto":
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
