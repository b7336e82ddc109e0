"""What a run kept about all its pairs, in the forms that plots and the report need. No tile is read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fabdask._checks import check_real
from fabdask._errors import InputError
from fabdask._options.inputs import KINDS
from fabdask._report.style import LINES
from fabdask._result.changes import ChangeOutcome
from fabdask._result.dataset import outcome_of
from fabdask._result.outcome import Outcome
from fabdask._spelling import spell
from fabdask._stats.fdr import Histogram
from fabdask._store.result import DIMS

MAX_Z = 4.0
"""The z of duplicated genes is near 19, and would swamp any scale or correlation."""


def whole_run(result: xr.Dataset) -> Outcome:
    """A selection is refused, since what would be shown is not about it."""
    outcome = outcome_of(result)
    sizes = [len(set(np.atleast_1d(result[dim].values))) for dim in DIMS]
    if sizes != [outcome.layout.n_rows, outcome.layout.n_columns]:
        raise InputError(
            f"This describes a whole run, but the result is a selection of {sizes[0]:,} x {sizes[1]:,} genes. Give the "
            "whole result, or show chosen genes with plot.heatmap or plot.network."
        )
    return outcome


def check_level(name: str, value: Any) -> float:
    if (level := check_real(name, value, 0, 1, flag=name == "fdr")) in (0, 1):
        raise InputError(f"{spell(name)} is {value!r}. Give a level above 0 and below 1, such as 0.05.")
    return level


def has_prior_information(attributes: Mapping[str, Any]) -> bool:
    return any(attributes[name] for name in ("external", *KINDS))


class Ranking:
    """One test's p-values in rising order, each rounded up by less than 1 part in 10,000."""

    def __init__(self, histogram: Histogram) -> None:
        self._log10_p = histogram.log10_p[::-1]
        self._ranks = np.append(0, np.cumsum(histogram.counts[::-1], dtype=np.int64))
        self.total = int(self._ranks[-1])

    def log10_p(self, ranks: np.ndarray) -> np.ndarray:
        """The smallest p-value has rank 1."""
        return self._log10_p[np.searchsorted(self._ranks, ranks) - 1]

    def at_most(self, p: np.ndarray | float) -> np.ndarray:
        """How many p-values are at most `p`, which is above 0."""
        return self._ranks[np.searchsorted(self._log10_p, np.log10(p) + 1e-12)]


def rankings(outcome: Outcome) -> dict[str, Ranking]:
    summary = outcome.result.summary()
    return {test: Ranking(getattr(summary, test)) for test in lines(outcome)}


def lines(outcome: Outcome) -> dict[str, dict[str, Any]]:
    """The run's tests, and how each is drawn."""
    return {"fab": {**LINES["fab"], "label": "Test of a change"}} if isinstance(outcome, ChangeOutcome) else LINES


def with_prior(result: xr.Dataset) -> Outcome:
    if isinstance(outcome := whole_run(result), ChangeOutcome):
        raise InputError("This plot is about the prior, and a comparison has none. Try plot.pvalue_histogram.")
    return outcome


def correlation(x: np.ndarray, y: np.ndarray) -> float | None:
    """Over the pairs that have both. None if there are too few, or either is constant."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = (np.clip(values[known].astype(np.float64), -MAX_Z, MAX_Z) for values in (x, y))
    return float(np.corrcoef(x, y)[0, 1]) if len(x) > 2 and min(np.ptp(x), np.ptp(y)) > 1e-9 else None


@dataclass(frozen=True)
class PriorFacts:
    """How the prior did on the sampled pairs."""

    n_sampled: int
    leaning: float
    """The share of pairs whose offset is not 0."""
    median_offset: float
    """The absolute offset of those pairs."""
    capped: float
    external_correlation: float | None
    prior_correlation: float | None

    @classmethod
    def of(cls, outcome: Outcome) -> PriorFacts:
        sample = outcome.result.summary().sample
        leaning = sample[sample["offset"] != 0]
        size, total = np.abs(leaning["offset"]), max(len(sample), 1)
        # A prior fitted to nothing but a mean varies only by what was taken out of it: each pair's own noise.
        informed = has_prior_information(outcome.result.attributes)
        return cls(
            n_sampled=len(sample),
            leaning=len(leaning) / total,
            median_offset=float(np.median(size)) if len(size) else 0.0,
            capped=np.count_nonzero(size >= outcome.rules.max_offset * (1 - 1e-6)) / total,
            external_correlation=correlation(sample["external_z"], sample["z"]),
            prior_correlation=correlation(sample["prior_mean"], sample["z"]) if informed else None,
        )
