"""Type I error where it is hard to hold: dependent null pairs, gaps, ranks and covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fabdask._validation import scenarios
from fabdask._validation.scenarios import changed, simulated, using, with_batches, with_gaps
from fabdask._validation.tables import Table
from fabdask._validation.trials import Bench, Scenario, Trial


def hard_nulls(bench: Bench) -> dict[str, tuple[Scenario, int, int]]:
    """Each with a tile size that gives several tiles large enough to be fitted, and its number of data sets."""
    nulls = {
        "paper, 50 x 70": (simulated(n_samples=50, n_genes=70), 24, 200),
        "two modules, 60 x 24": (scenarios.two_modules(), 12, 1200),
    }
    if bench.data:
        nulls |= {f"case {number}, split": (scenarios.split_null(bench.data, number), 24, 200) for number in (1, 2)}
    return nulls


def nulls(bench: Bench) -> Table:
    rows = []
    for name, (scenario, tile_size, most) in hard_nulls(bench).items():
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


def _unadjusted(trial: Trial, _: np.random.Generator) -> Trial:
    return replace(trial, keywords={})


_PLAIN, _SKEWED = simulated(n_genes=50), simulated(n_genes=50, tails="skewed")
_SPEARMAN = using(correlation="spearman")
CONDITIONS = {
    "20% missing": changed(_PLAIN, with_gaps),
    "skewed, Spearman": changed(_SKEWED, _SPEARMAN),
    "batches, adjusted": changed(_PLAIN, with_batches),
    "all three": changed(_SKEWED, with_batches, with_gaps, _SPEARMAN),
}
_NEGLECTED = {
    "heavy tails, Pearson": simulated(n_genes=50, tails="heavy"),
    "skewed, Pearson": _SKEWED,
    "batches, not adjusted": changed(_PLAIN, with_batches, _unadjusted),
}


def conditions(bench: Bench) -> Table:
    rows = []
    for name, scenario in (CONDITIONS | _NEGLECTED).items():
        for method, count in {"pooled": 150, "external": 150, "bootstrap": 50}.items():
            if method == "pooled" or name in CONDITIONS:
                rates = bench.rates(name, count, scenario, method=method)
                rows.append({"data": name, "method": method, **rates.sizes(), **rates.powers()})
    return Table("The paper's simulation at 100 samples x 50 genes, made less tidy, at level 0.05", rows)
