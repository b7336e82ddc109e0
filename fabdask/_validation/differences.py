"""Studies of differential co-expression, which set `compare` beside Fisher's test of two correlations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import fabdask
from fabdask._validation import public_data
from fabdask._validation.trials import LEVEL, Bench, Estimate, Findings, Table, observed_fdr, without_warnings

_GENES, _SMALL_GROUP = 200, 20
Groups = Callable[[np.random.Generator], tuple[pd.DataFrame, pd.DataFrame, np.ndarray]]
"""Draws two groups, and says for each pair of their genes whether it truly differs."""


def observe(bench: Bench, label: str, n_runs: int, groups: Groups) -> dict[str, Any]:
    """Measure each test's FDR and, if some pairs truly differ, its power."""
    found: dict[str, list[Findings]] = {"compare": [], "Fisher": []}
    for seed in bench.seeds(label, n_runs):
        a, b, differs = groups(np.random.default_rng(seed))
        with without_warnings():
            result = fabdask.compare(a, b, seed=seed, progress=False)
        pairs = np.triu(result["p"].notnull().values, 1)
        r, n = ([result[f"{name}_{group}"].values[pairs] for group in "ab"] for name in "rn")
        z = np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12))
        fisher = 2 * special.ndtr(-np.abs(z[0] - z[1]) / np.sqrt(1 / (n[0] - 3) + 1 / (n[1] - 3)))
        found["compare"].append(Findings.of(result["q"].values[pairs] <= LEVEL, differs[pairs]))
        found["Fisher"].append(Findings.of(stats.false_discovery_control(fisher) <= LEVEL, differs[pairs]))
    figures: dict[str, Any] = {"runs": bench.count(n_runs)}
    for test, runs in found.items():
        figures[f"{test} FDR"] = observed_fdr(runs)
        if differs.any():
            figures[f"{test} power"] = Estimate.mean([run.power for run in runs], "{:.3f}")
    return figures


def split_of(cohort: pd.DataFrame, first: int, second: int, n_genes: int = _GENES) -> Groups:
    """Draw two groups of these sizes at random from one cohort, so that no pair differs."""

    def draw(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        some = cohort.iloc[rng.permutation(len(cohort)), rng.permutation(cohort.shape[1])[:n_genes]]
        return some[:first], some[first : first + second], np.zeros((some.shape[1],) * 2, dtype=bool)

    return draw


def halves(bench: Bench) -> Table:
    rows = []
    for name in public_data.present(bench.folder):
        if public_data.SETS[name].transform == "none":
            cohort = public_data.read_set(bench.folder, name)
            n = len(cohort)
            for first in sorted({n // 2, min(_SMALL_GROUP, n // 2)}, reverse=True):
                figures = observe(bench, f"halves {name} {first}", 100, split_of(cohort, first, n - first))
                rows.append({"data": name, "groups": f"{first} + {n - first:,}", **figures})
    return Table(f"Random splits of one cohort into two groups, on up to {_GENES} genes, at FDR 0.05", rows)


def planted(first: int, second: int, r_a: float, r_b: float) -> Groups:
    """Normal genes, of which 20 of 100 correlate with each other by `r_a` in one group and `r_b` in the other."""
    member = np.arange(100) < 20

    def draw(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
        a, b = (
            pd.DataFrame(rng.normal(size=(n, 1)) * member * np.sqrt(r / (1 - r)) + rng.normal(size=(n, 100)))
            for n, r in ((first, r_a), (second, r_b))
        )
        return a, b, np.outer(member, member)

    return draw


def power(bench: Bench) -> Table:
    rows = []
    for design in (20, 20, 0.85, 0), (50, 50, 0.6, 0), (30, 120, 0.6, 0), (100, 100, 0.8, 0.5), (300, 300, 0.27, 0):
        figures = observe(bench, f"power {design}", 60, planted(*design))
        rows.append({"groups": "{} + {}".format(*design), "r": "{2} and {3}".format(*design), **figures})
    return Table("Normal data in which 190 of 4,950 pairs differ, at FDR 0.05", rows)
