"""Shallow counts, in which a cell's depth makes all genes correlate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fabdask._validation.fdr import counted
from fabdask._validation.scenarios import changed, using
from fabdask._validation.tables import Table
from fabdask._validation.trials import Bench, Scenario, Trial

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
        trial = Trial(data, None, ~true, true)
        names = pd.DataFrame({"donor": [f"donor{each}" for each in donor]}, data.index)
        return using(covariates=names)(trial, rng) if donors else trial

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
