"""The observed false discovery rate: the mean, over data sets, of the share of discoveries that are null."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

import fabdask
from fabdask._options.settings import ADJUSTMENTS
from fabdask._validation import published, scenarios
from fabdask._validation.scenarios import changed, simulated, using
from fabdask._validation.tables import Estimate, Table
from fabdask._validation.trials import LEVEL, TESTS, Bench, Scenario, upper

_LEVELS = (0.01, 0.05, 0.1, 0.2)


def observe(
    bench: Bench, label: str, full: int, scenario: Scenario, procedures: Sequence[str], levels: Sequence[float]
) -> dict[tuple[str, str, float], tuple[Estimate, float]]:
    """By test, procedure and level: the observed FDR, and the mean number of discoveries that are not null."""
    counts: dict[tuple[str, str, float], list[tuple[int, int]]] = {}
    for seed in bench.seeds(label, full):
        trial = scenario(seed)
        result = trial.test(seed=seed)
        for adjust in procedures:
            adjusted = result if adjust == result.attrs["adjust"] else fabdask.readjust(result, adjust)
            for test in TESTS:
                q = adjusted[f"q_{test}"].compute()
                null, others = (upper(q, pairs) for pairs in (trial.null, ~trial.null))
                for level in levels:
                    counts.setdefault((test, adjust, level), []).append(
                        ((null <= level).sum(), (others <= level).sum())
                    )
    found = {}
    for key, rows in counts.items():
        false, true = np.array(rows).T
        found[key] = Estimate.mean(false / np.maximum(false + true, 1), "{:.3f} ({:.3f})"), float(true.mean())
    return found


def counted(bench: Bench, label: str, full: int, scenario: Scenario) -> dict[str, Any]:
    """Columns of a table: each test's observed FDR under BH, and the true pairs that it finds."""
    found = observe(bench, label, full, scenario, ["bh"], [LEVEL])
    figures: dict[str, Any] = {}
    for test in TESTS:
        rate, true = found[test, "bh", LEVEL]
        figures |= {f"{test.upper()} FDR": rate, f"{test.upper()} true": round(true)}
    return {"data sets": bench.count(full), **figures}


def nominal(bench: Bench) -> Table:
    rows = []
    for number, shape in published.CASE_SHAPES.items():
        for method, settings in {"the paper's": published.CASE_SETTINGS[number], "default": {}}.items():
            scenario = changed(simulated(**shape), using(**settings))
            found = observe(bench, f"nominal {number}", 60, scenario, ["bh"], _LEVELS)
            for test in TESTS[bool(settings) :]:
                row = {"shape of case": number, "settings": method, "test": test.upper(), "data sets": bench.count(60)}
                rows.append({**row, **{f"at {level}": found[test, "bh", level][0] for level in _LEVELS}})
    return Table("Observed against nominal FDR under BH, on the paper's simulation", rows)


def fdr_scenarios(bench: Bench) -> dict[str, tuple[Scenario, int]]:
    """Where most discoveries are all or nothing, many more data sets are needed."""
    opposite = simulated(n_genes=70, signs="mixed", external="opposite")
    noise = simulated(n_genes=30, structure="independent")
    chosen = {
        "paper": (simulated(n_genes=70), 150),
        "paper, mixed signs": (simulated(n_genes=70, signs="mixed"), 150),
        "four modules": (simulated(n_genes=70, structure="modules"), 300),
        "two strong modules": (scenarios.two_modules(), 1500),
        "opposite prior": (opposite, 150),
        "opposite prior, external method": (changed(opposite, using(method="external")), 150),
        "noise": (noise, 1500),
        "skewed noise": (simulated(n_genes=30, structure="independent", tails="skewed"), 500),
    }
    if bench.data:
        chosen |= {f"case {number}, split": (scenarios.split_null(bench.data, number), 200) for number in (1, 2)}
        chosen |= {"case 2, shuffled": (scenarios.shuffled(bench.data, 2), 500)}
    return chosen


def procedures(bench: Bench) -> Table:
    rows = []
    for name, (scenario, count) in fdr_scenarios(bench).items():
        found = observe(bench, name, count, scenario, ADJUSTMENTS, [LEVEL])
        row: dict[str, Any] = {"data": name, "data sets": bench.count(count)}
        for test, adjust in (("umpu", "bh"), ("umpu", "storey"), *(("fab", each) for each in ADJUSTMENTS)):
            rate, others = found[test, adjust, LEVEL]
            row[f"{test.upper()} {adjust}"] = f"{rate}; {others:,.0f}" if others else rate
        rows.append(row)
    return Table("Observed FDR at level 0.05; and the mean number of other discoveries", rows)
