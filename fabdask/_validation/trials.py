"""Runs tests on data sets whose null pairs are known, and compares FAB with UMPU on each."""

from __future__ import annotations

import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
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
from fabdask._prepare.run_log import SilentObserver
from fabdask._result.outcome import Outcome
from fabdask._stats.split_nulls import ratio_and_error


@dataclass(frozen=True)
class Estimate:
    """A figure with its standard error across data sets."""

    value: float
    error: float
    form: str = "{:.4f} ({:.4f})"

    @classmethod
    def mean(cls, values: np.ndarray, form: str = "{:.4f} ({:.4f})") -> Estimate:
        return cls(*ratio_and_error(values, np.ones(len(values))), form)

    def __str__(self) -> str:
        return "" if math.isnan(self.value) else self.form.format(self.value, self.error)


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[dict[str, Any]]

    def __str__(self) -> str:
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        cells = [columns, *([_text(row.get(name, "")) for name in columns] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        lines = [" | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in cells]
        return "\n".join([self.title, "", *(f"| {line} |" for line in lines)])


def _text(value: Any) -> str:
    return f"{value:,}" if isinstance(value, int) else str(value)


LEVEL = 0.05
TESTS = ("umpu", "fab")


@dataclass(frozen=True)
class Trial:
    """One data set."""

    data: pd.DataFrame
    external: Any
    """A cohort, a list of them, or None."""
    null: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=bool))
    """Genes x genes: the pairs that are known to be null."""
    sought: np.ndarray | None = None
    """The pairs on which power is measured, if any are known to correlate."""
    keywords: Mapping[str, Any] = field(default_factory=dict)

    def test(self, **settings: Any) -> xr.Dataset:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fabdask.FabdaskWarning)  # Bad settings are among those studied.
            return fabdask.correlation_test(self.data, self.external, **self.keywords, **settings)

    def count(self, **settings: Any) -> Outcome:
        """The same run, for a study that needs only its counts of p-values and discoveries."""
        keywords = {"data": self.data, "external": self.external, **self.keywords, **settings}
        plan = make_plan(*split_keywords(keywords), SilentObserver())
        plan.run_log.explains = False
        return run_in_memory(plan).outcome


Scenario = Callable[[int], Trial]
"""Makes a data set from a seed."""


@dataclass(frozen=True)
class Bench:
    """What all studies share."""

    seed: int = 0
    effort: float = 1.0
    """A multiplier of every number of data sets."""
    data: Path | None = None
    """The folder of the public data."""
    fewest: int = 4
    """Data sets in a row, however small the effort."""

    def count(self, full: int) -> int:
        return max(round(full * self.effort), self.fewest)

    def seeds(self, label: str, full: int) -> Iterator[int]:
        """They depend on the label, so a row is the same whichever other rows are run."""
        rng = np.random.default_rng([self.seed, zlib.crc32(label.encode())])
        return (int(rng.integers(2**62)) for _ in range(self.count(full)))

    def rates(self, label: str, full: int, scenario: Scenario, level: float = LEVEL, **settings: Any) -> Rates:
        rows = []
        for seed in self.seeds(label, full):
            trial = scenario(seed)
            result = trial.test(seed=seed, **settings)
            rows.append([_rejected(result, pairs, level) for pairs in (trial.null, trial.sought)])
        return Rates(*np.array(rows).transpose(1, 2, 0))


def upper(values: xr.DataArray, pairs: np.ndarray) -> np.ndarray:
    """The values of these pairs, once each, without those that could not be tested."""
    chosen = values.values[np.triu(pairs, 1)]
    return chosen[~np.isnan(chosen)]


def _rejected(result: xr.Dataset, pairs: np.ndarray | None, level: float) -> list[float]:
    if pairs is None:
        return [np.nan] * len(TESTS)
    return [float(np.mean(upper(result[f"p_{test}"], pairs) <= level)) for test in TESTS]


@dataclass(frozen=True)
class Rates:
    """Shares rejected. Each array has a row for UMPU, a row for FAB, and a column for each data set."""

    size: np.ndarray
    power: np.ndarray

    def sizes(self) -> dict[str, Any]:
        umpu, fab = self.size
        return {
            "data sets": len(fab),
            "UMPU size": Estimate.mean(umpu, "{:.4f}"),
            "FAB size": Estimate.mean(fab),
            "difference": Estimate.mean(fab - umpu, "{:+.4f} ({:.4f})"),
        }

    def powers(self) -> dict[str, Any]:
        """Always beside the sizes."""
        umpu, fab = self.power
        return {
            **{name: value for name, value in self.sizes().items() if name != "difference"},
            "UMPU power": Estimate.mean(umpu, "{:.3f}"),
            "FAB power": Estimate.mean(fab, "{:.3f}"),
            "gain": Estimate(*ratio_and_error(fab - umpu, umpu), "{:+.1%} ({:.1%})"),
        }
