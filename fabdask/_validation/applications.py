"""The paper's two applications to DepMap."""

from __future__ import annotations

from typing import Any

import xarray as xr

import fabdask
from fabdask._validation import published
from fabdask._validation.depmap import COHORTS, read_case, read_cohorts
from fabdask._validation.scenarios import split_null
from fabdask._validation.tables import Table
from fabdask._validation.trials import LEVEL, TESTS, Bench, Trial


def cases(bench: Bench) -> Table:
    assert bench.data
    rows = []
    for number in COHORTS:
        case = read_case(bench.data, number)
        listed = {f"gene_{end}": xr.DataArray(case.listed[end].to_numpy(dtype=object)) for end in "ab"}
        methods: dict[str, tuple[int, dict[str, Any]]] = {
            "the paper's": (40, published.CASE_SETTINGS[number]),
            "the same, groups of 5": (40, {**published.CASE_SETTINGS[number], "group_size": 5}),
            "external": (150, {"null": "fisher", "method": "external"}),
            "pooled": (150, {"null": "fisher"}),
        }
        for method, (count, settings) in methods.items():
            result = Trial(case.data, case.external).test(seed=bench.seed, **settings)
            found = {test.upper(): int((result[f"p_{test}"].sel(listed) < LEVEL).sum()) for test in TESTS}
            rates = bench.rates(f"case {number}", count, split_null(bench.data, number), **settings)
            row = {"case": number, "listed": len(case.listed), "method": method, **found, **rates.sizes()}
            if settings is published.CASE_SETTINGS[number]:
                row["paper's UMPU"], row["paper's FAB"] = published.CASE_COUNTS[number]
            rows.append(row)
    return Table("Listed pairs with p < 0.05 in the DepMap cases, and the size on split nulls", rows)


def discoveries(bench: Bench) -> Table:
    assert bench.data
    rows = []
    for (number, genes), adapt in published.ADAPT_DISCOVERIES.items():
        case = read_case(bench.data, number)
        data, external = (case.data, case.external) if genes == "listed" else read_cohorts(bench.data, number)
        result = Trial(data, external).test(null="exact")  # Those are the p-values that AdaPT was given.
        row: dict[str, Any] = {"tested / external": " / ".join(COHORTS[number]), "genes": data.shape[1]}
        for test, adjust in (("umpu", "bh"), ("fab", "bh"), ("umpu", "storey"), ("fab", "storey"), ("fab", "weighted")):
            row[f"{test.upper()} {adjust}"] = int((fabdask.readjust(result, adjust)[f"q_{test}"] <= LEVEL).sum()) // 2
        rows.append({**row, "AdaPT": adapt})
    return Table("Discoveries in DepMap at FDR 0.05, with the default method and the exact null", rows)
