"""The paper's simulations and its two applications, beside its published figures.

The reference figures, apart from AdaPT's, are from Ding and Dunson, "Using prior information to boost power in
correlation structure support recovery" (arXiv 2111.11278).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

import fabdask
from fabdask._validation.public_data import COHORTS, read_case, read_cohorts
from fabdask._validation.scenarios import depmap_null, simulated, split
from fabdask._validation.trials import LEVEL, TESTS, Bench, Estimate, Table, Trial, upper

_QUANTILES = (0.001, 0.01, 0.05, 0.25, 0.5)
_RUNS, _BOOTSTRAP_RUNS = {50: 300, 100: 100, 200: 50}, {50: 200, 100: 60, 200: 25}
"""The number of data sets behind a row, by its number of genes."""


def _size_and_power_rows(
    bench: Bench, published: Mapping[tuple[int, int], tuple[float, ...]], runs: Mapping[int, int], **settings: Any
) -> list[dict[str, Any]]:
    rows = []
    for (n, n_genes), (size, power, gain) in published.items():
        rates = bench.rates(f"paper {n} {n_genes}", runs[n_genes], simulated(n_samples=n, n_genes=n_genes), **settings)
        paper = {"paper's size": f"{size:.4f}", "paper's power": f"{power:.3f}", "paper's gain": f"{gain:+.1%}"}
        rows.append({"samples": n, "genes": n_genes, **rates.powers(), **paper})
    return rows


def external_table(bench: Bench) -> Table:
    rows = _size_and_power_rows(bench, EXTERNAL_TABLE, _RUNS, method="external", **SETTINGS)
    return Table("The external method with the paper's settings, at level 0.05", rows)


def bootstrap_table(bench: Bench) -> Table:
    rows = _size_and_power_rows(bench, BOOTSTRAP_TABLE, _BOOTSTRAP_RUNS, method="bootstrap", **SETTINGS)
    return Table("The bootstrap method with the paper's settings, at level 0.05", rows)


def pooled_table(bench: Bench) -> Table:
    rows = _size_and_power_rows(bench, EXTERNAL_TABLE, _RUNS)
    return Table("The default settings beside the paper's external method, at level 0.05", rows)


def resamples(bench: Bench) -> Table:
    rows = []
    for n, n_bootstrap in product((25, 50, 200), (20, 100, 2000)):
        shares = []
        for seed in bench.seeds(f"resamples {n}", 80):
            trial = simulated(n_samples=n, n_genes=50)(seed)
            result = trial.test(method="bootstrap", n_bootstrap=n_bootstrap, seed=seed, **SETTINGS)
            shares.append(np.mean(upper(result["p_fab"], trial.null)[:, None] <= _QUANTILES, axis=0))
        by_quantile = zip(_QUANTILES, np.array(shares).T, strict=True)
        found = {f"p <= {at}": Estimate.mean(share, "{:.4f} ({:.4f})") for at, share in by_quantile}
        rows.append({"samples": n, "resamples": n_bootstrap, "data sets": len(shares), **found})
    return Table("The distribution of the bootstrap method's null p-values, with the paper's settings", rows)


def cases(bench: Bench) -> Table:
    rows = []
    for number in COHORTS:
        case = read_case(bench.folder, number)
        listed = {f"gene_{end}": xr.DataArray(case.listed[end].to_numpy(dtype=object)) for end in "ab"}
        methods: dict[str, tuple[int, dict[str, Any]]] = {
            "the paper's": (40, CASE_SETTINGS[number]),
            "the same, groups of 5": (40, {**CASE_SETTINGS[number], "group_size": 5}),
            "external": (150, {"null": "fisher", "method": "external"}),
            "pooled": (150, {"null": "fisher"}),
        }
        for method, (count, settings) in methods.items():
            result = Trial(case.data, case.external).test(seed=bench.seed, **settings)
            found = {test.upper(): int((result[f"p_{test}"].sel(listed) < LEVEL).sum()) for test in TESTS}
            rates = bench.rates(f"case {number}", count, depmap_null(bench.folder, number, split), **settings)
            row = {"case": number, "listed": len(case.listed), "method": method, **found, **rates.sizes()}
            if settings is CASE_SETTINGS[number]:
                row["paper's UMPU"], row["paper's FAB"] = CASE_COUNTS[number]
            rows.append(row)
    return Table("Listed pairs with p < 0.05 in the DepMap cases, and the size on split nulls", rows)


def discoveries(bench: Bench) -> Table:
    rows = []
    for (number, genes), adapt in ADAPT_DISCOVERIES.items():
        case = read_case(bench.folder, number)
        data, external = (case.data, case.external) if genes == "listed" else read_cohorts(bench.folder, number)
        result = Trial(data, external).test(null="exact")  # Those are the p-values that AdaPT was given.
        row: dict[str, Any] = {"tested / external": " / ".join(COHORTS[number]), "genes": data.shape[1]}
        for test, adjust in (("umpu", "bh"), ("fab", "bh"), ("umpu", "storey"), ("fab", "storey"), ("fab", "weighted")):
            row[f"{test.upper()} {adjust}"] = int((fabdask.readjust(result, adjust)[f"q_{test}"] <= LEVEL).sum()) // 2
        rows.append({**row, "AdaPT": adapt})
    return Table("Discoveries in DepMap at FDR 0.05, with the default method and the exact null", rows)


SETTINGS: dict[str, Any] = {"null": "fisher", "max_offset": math.inf}

# (samples, genes): FAB's size, its power, and its gain in power over UMPU.
EXTERNAL_TABLE = {
    (50, 50): (0.0498, 0.1854, 0.2377),
    (50, 100): (0.0517, 0.1910, 0.2158),
    (50, 200): (0.0512, 0.1940, 0.2380),
    (100, 50): (0.0490, 0.2822, 0.1739),
    (100, 100): (0.0490, 0.2870, 0.2028),
    (100, 200): (0.0501, 0.3032, 0.1890),
    (200, 50): (0.0459, 0.4008, 0.1406),
    (200, 100): (0.0475, 0.4052, 0.1252),
    (200, 200): (0.0514, 0.4213, 0.1319),
}
BOOTSTRAP_TABLE = {
    (50, 50): (0.0614, 0.2011, 0.1864),
    (50, 100): (0.0525, 0.1803, 0.1655),
    (50, 200): (0.0558, 0.1901, 0.1684),
    (100, 50): (0.0549, 0.2682, 0.1161),
    (100, 100): (0.0536, 0.2743, 0.1415),
    (100, 200): (0.0515, 0.2833, 0.1419),
    (200, 50): (0.0588, 0.3933, 0.1088),
    (200, 100): (0.0506, 0.4099, 0.1001),
    (200, 200): (0.0517, 0.4037, 0.1021),
}

CASE_SETTINGS: dict[int, dict[str, Any]] = {
    1: {**SETTINGS, "method": "bootstrap", "group_size": 120, "degree": 1, "intercept": False},
    2: {**SETTINGS, "method": "bootstrap", "group_size": 120, "degree": 1, "ridge": 0.01},
}
CASE_SHAPES = {
    1: {"n_samples": 107, "n_external": 519, "n_genes": 69},
    2: {"n_samples": 206, "n_external": 61, "n_genes": 67},
}
CASE_COUNTS = {1: (31, 38), 2: (88, 96)}
"""The paper's numbers of listed pairs with p < 0.05 in each case, by UMPU and by FAB."""

ADAPT_DISCOVERIES = {(1, "listed"): 92, (2, "listed"): 1148, (1, "all"): 1230, (2, "all"): 21749}
"""The discoveries at FDR 0.05 of R's adaptMT::adapt_glm, by case and genes. It was given UMPU's p-values and a natural
spline of |external z| with 6 degrees of freedom. These are reference figures, which no study here reruns."""
