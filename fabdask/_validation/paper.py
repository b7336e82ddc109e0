"""The paper's simulations: its two tables of size and power, and the bootstrap's null distribution."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from fabdask._validation import published
from fabdask._validation.scenarios import simulated
from fabdask._validation.tables import Estimate, Table
from fabdask._validation.trials import Bench, upper

_QUANTILES = (0.001, 0.01, 0.05, 0.25, 0.5)


def _grid(
    bench: Bench, theirs: Mapping[tuple[int, int], tuple[float, ...]], counts: Mapping[int, int], **settings: Any
) -> list[dict[str, Any]]:
    rows = []
    for (n, n_genes), (size, power, gain) in theirs.items():
        rates = bench.rates(
            f"paper {n} {n_genes}", counts[n_genes], simulated(n_samples=n, n_genes=n_genes), **settings
        )
        paper = {"paper's size": f"{size:.4f}", "paper's power": f"{power:.3f}", "paper's gain": f"{gain:+.1%}"}
        rows.append({"samples": n, "genes": n_genes, **rates.powers(), **paper})
    return rows


def external_table(bench: Bench) -> Table:
    counts = {50: 300, 100: 100, 200: 50}
    rows = _grid(bench, published.EXTERNAL_TABLE, counts, method="external", **published.SETTINGS)
    return Table("The external method with the paper's settings, at level 0.05", rows)


def bootstrap_table(bench: Bench) -> Table:
    counts = {50: 200, 100: 60, 200: 25}
    rows = _grid(bench, published.BOOTSTRAP_TABLE, counts, method="bootstrap", **published.SETTINGS)
    return Table("The bootstrap method with the paper's settings, at level 0.05", rows)


def pooled_table(bench: Bench) -> Table:
    rows = _grid(bench, published.EXTERNAL_TABLE, {50: 300, 100: 100, 200: 50})
    return Table("The default settings beside the paper's external method, at level 0.05", rows)


def resamples(bench: Bench) -> Table:
    rows = []
    for n, n_bootstrap in product((25, 50, 200), (20, 100, 2000)):
        shares = []
        for seed in bench.seeds(f"resamples {n}", 80):
            trial = simulated(n_samples=n, n_genes=50)(seed)
            result = trial.test(method="bootstrap", n_bootstrap=n_bootstrap, seed=seed, **published.SETTINGS)
            shares.append(np.mean(upper(result["p_fab"], trial.null)[:, None] <= _QUANTILES, axis=0))
        found = {f"p <= {at}": Estimate.mean(share) for at, share in zip(_QUANTILES, np.array(shares).T, strict=True)}
        rows.append({"samples": n, "resamples": n_bootstrap, "data sets": len(shares), **found})
    return Table("The distribution of the bootstrap method's null p-values, with the paper's settings", rows)
