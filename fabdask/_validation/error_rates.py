"""Studies of the Type I error and the false discovery rate under difficult conditions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import fabdask
from fabdask._options.settings import ADJUSTMENTS
from fabdask._validation import paper, scenarios
from fabdask._validation.scenarios import changed, depmap_null, simulated, split, using, with_batches, with_gaps
from fabdask._validation.trials import LEVEL, TESTS, Bench, Findings, Scenario, Table, Trial, mean_true, observed_fdr

_LEVELS = (0.01, 0.05, 0.1, 0.2)


def observe(
    bench: Bench, label: str, n_runs: int, scenario: Scenario, procedures: Sequence[str], levels: Sequence[float]
) -> dict[tuple[str, str, float], list[Findings]]:
    """Return what each run found, for each test, procedure and level."""
    found = defaultdict(list)
    for seed in bench.seeds(label, n_runs):
        trial = scenario(seed)
        result = trial.test(seed=seed)
        for adjust in procedures:
            adjusted = result if adjust == result.attrs["adjust"] else fabdask.readjust(result, adjust)
            for test in TESTS:
                q = adjusted[f"q_{test}"].compute()
                for level in levels:
                    found[test, adjust, level].append(trial.findings(q, level))
    return found


def counted(bench: Bench, label: str, n_runs: int, scenario: Scenario) -> dict[str, Any]:
    """Return the columns of a table: each test's observed FDR under BH, and the true pairs that it finds."""
    found = observe(bench, label, n_runs, scenario, ["bh"], [LEVEL])
    figures: dict[str, Any] = {}
    for test in TESTS:
        runs = found[test, "bh", LEVEL]
        figures |= {f"{test.upper()} FDR": observed_fdr(runs), f"{test.upper()} true": mean_true(runs)}
    return {"data sets": bench.count(n_runs), **figures}


def nominal(bench: Bench) -> Table:
    rows = []
    for number, shape in paper.CASE_SHAPES.items():
        for method, settings in {"the paper's": paper.CASE_SETTINGS[number], "default": {}}.items():
            scenario = changed(simulated(**shape), using(**settings))
            found = observe(bench, f"nominal {number}", 60, scenario, ["bh"], _LEVELS)
            for test in ("fab",) if settings else TESTS:
                row = {"shape of case": number, "settings": method, "test": test.upper(), "data sets": bench.count(60)}
                rows.append({**row, **{f"at {level}": observed_fdr(found[test, "bh", level]) for level in _LEVELS}})
    return Table("Observed against nominal FDR under BH, on the paper's simulation", rows)


def fdr_scenarios(bench: Bench) -> dict[str, tuple[Scenario, int]]:
    """Each scenario with its number of data sets. Those whose false share is mostly 0 or 1 need many more."""
    opposite = simulated(n_genes=70, signs="mixed", external="opposite")
    noise = simulated(n_genes=30, structure="independent")
    chosen = {
        "paper": (simulated(n_genes=70), 150),
        "paper, mixed signs": (simulated(n_genes=70, signs="mixed"), 150),
        "four modules": (simulated(n_genes=70, structure="modules"), 300),
        "two strong modules": (scenarios.TWO_MODULES, 1500),
        "opposite prior": (opposite, 150),
        "opposite prior, external method": (changed(opposite, using(method="external")), 150),
        "noise": (noise, 1500),
        "skewed noise": (simulated(n_genes=30, structure="independent", tails="skewed"), 500),
    }
    if bench.data:
        chosen |= {f"case {number}, split": (depmap_null(bench.data, number, split), 200) for number in (1, 2)}
        chosen |= {"case 2, shuffled": (depmap_null(bench.data, 2, scenarios.shuffle), 500)}
    return chosen


def procedures(bench: Bench) -> Table:
    rows = []
    for name, (scenario, count) in fdr_scenarios(bench).items():
        found = observe(bench, name, count, scenario, ADJUSTMENTS, [LEVEL])
        row: dict[str, Any] = {"data": name, "data sets": bench.count(count)}
        for test, adjust in (("umpu", "bh"), ("umpu", "storey"), *(("fab", each) for each in ADJUSTMENTS)):
            runs = found[test, adjust, LEVEL]
            rate = observed_fdr(runs)
            row[f"{test.upper()} {adjust}"] = f"{rate}; {mean_true(runs):,}" if any(run.true for run in runs) else rate
        rows.append(row)
    return Table("Observed FDR at level 0.05; and the mean number of other discoveries", rows)


def dependent_nulls(bench: Bench) -> dict[str, tuple[Scenario, int, int]]:
    """Each null with a tile size and a number of data sets. The tiles are several, but large enough to fit a prior."""
    nulls = {
        "paper, 50 x 70": (simulated(n_samples=50, n_genes=70), 24, 200),
        "two modules, 60 x 24": (scenarios.TWO_MODULES, 12, 1200),
    }
    if bench.data:
        nulls |= {f"case {number}, split": (depmap_null(bench.data, number, split), 24, 200) for number in (1, 2)}
    return nulls


def nulls(bench: Bench) -> Table:
    rows = []
    for name, (scenario, tile_size, most) in dependent_nulls(bench).items():
        methods: dict[str, tuple[int, dict[str, Any]]] = {
            "pooled": (most, {}),
            f"pooled, tiles of {tile_size}": (most, {"tile_size": tile_size}),
            "external": (most, {"method": "external"}),
            "bootstrap, groups of 5": (most // 5, {"method": "bootstrap"}),
            "bootstrap, groups of 120": (most // 10, {"method": "bootstrap", "group_size": 120}),
        }
        for method, (count, settings) in methods.items():
            rows.append({"null": name, "method": method, **bench.rates(name, count, scenario, **settings).sizes()})
    return Table("Size at level 0.05 on dependent null pairs", rows)


_PLAIN, _SKEWED = simulated(n_genes=50), simulated(n_genes=50, tails="skewed")
_SPEARMAN = using(correlation="spearman")
CONDITIONS = {
    "20% missing": changed(_PLAIN, with_gaps),
    "skewed, Spearman": changed(_SKEWED, _SPEARMAN),
    "batches, adjusted": changed(_PLAIN, with_batches),
    "all three": changed(_SKEWED, with_batches, with_gaps, _SPEARMAN),
}
_WRONG_SETTINGS = {
    "heavy tails, Pearson": simulated(n_genes=50, tails="heavy"),
    "skewed, Pearson": _SKEWED,
    "batches, not adjusted": changed(_PLAIN, with_batches, using(covariates=None)),
}


def conditions(bench: Bench) -> Table:
    rows = []
    for name, scenario in (CONDITIONS | _WRONG_SETTINGS).items():
        for method, count in {"pooled": 150, "external": 150, "bootstrap": 50}.items():
            if method == "pooled" or name in CONDITIONS:
                rates = bench.rates(name, count, scenario, method=method)
                rows.append({"data": name, "method": method, **rates.sizes(), **rates.powers()})
    return Table("The paper's simulation at 100 samples x 50 genes, with gaps, skew and batches, at level 0.05", rows)


_MODULES, _MODULE_GENES, _LOADING = 5, 40, 0.5
_DISPERSION = 0.3
_DONORS, _DONOR_SPREAD = 8, 0.3


def shallow(n_cells: int = 2000, n_genes: int = 2500, donors: bool = False) -> Scenario:
    """Gamma-Poisson counts with a few modules. Each donor shifts every gene, and is given as a covariate."""

    def draw(seed: int) -> Trial:
        rng = np.random.default_rng(seed)
        totals, means = rng.lognormal(np.log(2000), 0.6, n_cells), rng.lognormal(0, 1.5, n_genes)
        module = np.full(n_genes, -1)
        module[: _MODULES * _MODULE_GENES] = np.repeat(np.arange(_MODULES), _MODULE_GENES)
        effects = _LOADING * rng.normal(size=(n_cells, _MODULES))[:, module] * (module >= 0)
        donor = rng.integers(_DONORS, size=n_cells)
        if donors:
            effects += rng.normal(0, _DONOR_SPREAD, (_DONORS, n_genes))[donor]
        rates = totals[:, None] * (means / means.sum()) * np.exp(effects)
        counts = rng.poisson(rates * rng.gamma(1 / _DISPERSION, _DISPERSION, rates.shape)).astype(np.float32)
        data = pd.DataFrame(counts, [f"cell{i}" for i in range(n_cells)], [f"gene{j}" for j in range(n_genes)])
        true = (module[:, None] == module) & (module >= 0)
        names = pd.DataFrame({"donor": [f"donor{each}" for each in donor]}, data.index)
        return Trial(data, None, ~true, true, keywords={"covariates": names} if donors else {})

    return draw


def transforms(bench: Bench) -> Table:
    bench, rows = replace(bench, fewest=2), []
    settings: dict[str, tuple[int, dict[str, Any]]] = {
        "residuals": (10, {"transform": "residuals"}),
        "logcpm": (10, {"transform": "logcpm"}),
        "logcpm, Spearman": (4, {"transform": "logcpm", "correlation": "spearman"}),
        "logcpm, depth not adjusted": (2, {"transform": "logcpm", "adjust_depth": False}),
    }
    for donors in (False, True):
        for name, (count, keywords) in settings.items():
            figures = counted(bench, f"counts {donors}", count, changed(shallow(donors=donors), using(**keywords)))
            rows.append({"donors": _DONORS if donors else 1, "transform": name, **figures})
    return Table("Discoveries at FDR 0.05 in shallow counts of 2,000 cells x 2,500 genes", rows)
