"""What all studies share: seeded runs on data sets whose truth is known, and tables of the results."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fabdask
from fabdask._engine.run import run_in_memory
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._result.kinds import Outcome
from fabdask._stats.shuffled_null_pairs import ratio_and_error

LEVEL = 0.05
TESTS = ("umpu", "fab")


@dataclass(frozen=True)
class Estimate:
    """A figure with its standard error across data sets."""

    value: float
    error: float
    template: str = "{:.4f} ({:.4f})"

    @classmethod
    def mean(cls, values: Sequence[float] | np.ndarray, template: str = "{:.3f} ({:.3f})") -> Estimate:
        return cls(*ratio_and_error(np.asarray(values), np.ones(len(values))), template)

    def __str__(self) -> str:
        return "" if math.isnan(self.value) else self.template.format(self.value, self.error)


@dataclass(frozen=True)
class Table:
    """The result of a study, which prints as Markdown. Each row maps the names of columns to values."""

    title: str
    rows: list[dict[str, Any]]

    def __str__(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [columns]
        for row in self.rows:
            values = [row.get(name, "") for name in columns]
            cells.append([f"{value:,}" if isinstance(value, int) else str(value) for value in values])
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [" | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
        return "\n".join([self.title, "", *(f"| {line} |" for line in lines)])


def without_warnings() -> warnings.catch_warnings[Any]:
    """Silence fabdask's warnings within a block. The studies use bad designs and bad settings on purpose."""
    return warnings.catch_warnings(action="ignore", category=fabdask.FabdaskWarning)


@dataclass(frozen=True)
class Trial:
    """One data set, with what is known about its pairs and the keywords with which it is tested."""

    data: pd.DataFrame
    external: Any
    """A related cohort, a list of related cohorts, or None."""
    null: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=bool))
    """A genes x genes mask of the pairs that are known to be null."""
    correlated: np.ndarray | None = None
    """The pairs on which power is measured, if any are known to correlate."""
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def test(self, **settings: Any) -> xr.Dataset:
        with without_warnings():
            return fabdask.correlation_test(self.data, self.external, progress=False, **self.keywords, **settings)

    def count(self, **settings: Any) -> Outcome:
        """Make the same run more cheaply, for a study that needs only the counts of p-values and discoveries."""
        keywords = {"data": self.data, "external": self.external, **self.keywords, **settings}
        plan = make_plan(*split_keywords(keywords), Observer())
        plan.run_log.explains = False
        return run_in_memory(plan).outcome

    def findings(self, q: xr.DataArray, level: float = LEVEL) -> Findings:
        """Count the discoveries among these q-values. Any pair that is not known to be null counts as true."""
        pairs = np.triu(np.ones_like(self.null), 1)
        return Findings.of(q.to_numpy()[pairs] <= level, ~self.null[pairs])


Scenario = Callable[[int], Trial]
"""A function that makes a data set from a seed."""


@dataclass(frozen=True)
class Findings:
    """What one analysis found, counted against the truth. A finding may be a pair, a module or an enriched set."""

    false: int
    true: int = 0
    findable: int = 0
    """The number of true findings that there were to make."""

    @classmethod
    def of(cls, found: Any, is_true: Any) -> Findings:
        """Count from two masks of the same shape."""
        found, is_true = np.asarray(found, dtype=bool), np.asarray(is_true, dtype=bool)
        return cls(int((found & ~is_true).sum()), int((found & is_true).sum()), int(is_true.sum()))

    @classmethod
    def of_pairs(cls, q: xr.DataArray, is_true: pd.DataFrame) -> Findings:
        """Count each pair of a square result once. `is_true` is genes x genes, and may have untested genes."""
        genes = q["gene_a"].to_numpy()
        return cls.of(np.triu(q.to_numpy() <= LEVEL, 1), np.triu(is_true.loc[genes, genes].to_numpy(), 1))

    @property
    def false_share(self) -> float:
        return self.false / max(self.false + self.true, 1)

    @property
    def power(self) -> float:
        return self.true / max(self.findable, 1)


def observed_fdr(runs: Sequence[Findings]) -> Estimate:
    return Estimate.mean([run.false_share for run in runs])


def mean_true(runs: Sequence[Findings]) -> int:
    return round(sum(run.true for run in runs) / len(runs))


@dataclass(frozen=True)
class Bench:
    """The settings under which the studies are run: the seed, the number of runs, and where the data are."""

    seed: int = 0
    effort: float = 1.0
    """A multiplier of every number of data sets."""
    data: Path | None = None
    """The folder of the public data."""
    fewest: int = 4
    """The smallest number of data sets behind a row of a table, however small the effort."""
    warn: Callable[[str], None] = warnings.warn
    """Tells the user what a study had to leave out."""

    @property
    def folder(self) -> Path:
        """The same as `data`, for the studies that `fabdask validate` never starts without the public data."""
        assert self.data
        return self.data

    def count(self, n_runs: int) -> int:
        """The number of runs at this effort, for a row that has `n_runs` at full effort."""
        return max(round(n_runs * self.effort), self.fewest)

    def seeds(self, label: str, n_runs: int) -> Iterator[int]:
        """One seed for each run. They depend on the label, so a row is the same whichever other rows are run."""
        rng = np.random.default_rng([self.seed, zlib.crc32(label.encode())])
        return (int(rng.integers(2**62)) for _ in range(self.count(n_runs)))

    def generators(self, label: str, n_runs: int) -> Iterator[np.random.Generator]:
        return map(np.random.default_rng, self.seeds(label, n_runs))

    def rates(self, label: str, n_runs: int, scenario: Scenario, **settings: Any) -> Rates:
        """Measure the size and the power of both tests, without correcting for multiple testing."""
        rows = []
        for seed in self.seeds(label, n_runs):
            trial = scenario(seed)
            result = trial.test(seed=seed, **settings)
            rows.append([_share_rejected(result, pairs) for pairs in (trial.null, trial.correlated)])
        return Rates(*np.array(rows).transpose(1, 2, 0))


def upper(values: xr.DataArray, pairs: np.ndarray) -> np.ndarray:
    """The values of these pairs, once each, without those that could not be tested."""
    chosen = values.values[np.triu(pairs, 1)]
    return chosen[~np.isnan(chosen)]


def _share_rejected(result: xr.Dataset, pairs: np.ndarray | None) -> list[float]:
    if pairs is None:
        return [np.nan] * len(TESTS)
    return [float(np.mean(upper(result[f"p_{test}"], pairs) <= LEVEL)) for test in TESTS]


@dataclass(frozen=True)
class Rates:
    """The shares of pairs rejected. Each array has a row for UMPU, a row for FAB, and a column for each data set."""

    size: np.ndarray
    power: np.ndarray

    def sizes(self) -> dict[str, Any]:
        umpu, fab = self.size
        return {
            "data sets": len(fab),
            "UMPU size": Estimate.mean(umpu, "{:.4f}"),
            "FAB size": Estimate.mean(fab, "{:.4f} ({:.4f})"),
            "difference": Estimate.mean(fab - umpu, "{:+.4f} ({:.4f})"),
        }

    def powers(self) -> dict[str, Any]:
        """The columns on power. They include the sizes, without which a power means nothing."""
        umpu, fab = self.power
        return {
            **{name: value for name, value in self.sizes().items() if name != "difference"},
            "UMPU power": Estimate.mean(umpu, "{:.3f}"),
            "FAB power": Estimate.mean(fab, "{:.3f}"),
            "gain": Estimate(*ratio_and_error(fab - umpu, umpu), "{:+.1%} ({:.1%})"),
        }
