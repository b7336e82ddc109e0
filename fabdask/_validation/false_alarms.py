"""The study of how often the checks of samples warn of, or refuse, real cohorts."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd
import xarray as xr

import fabdask
from fabdask._options.settings import TransformName
from fabdask._validation.public_data import ALL_SETS, present, read_set, related_set
from fabdask._validation.trials import Bench, Table, without_warnings

_SPLITS = 5
_MOST_SAMPLES, _MOST_GENES, _COMPARED_GENES = 1000, 2000, 100


def _run(data: pd.DataFrame, external: pd.DataFrame | None, transform: TransformName) -> xr.Dataset:
    """Test the pairs of a single gene. That is quick, and the checks still see all genes."""
    gene = data.columns[int(np.argmax((data != 0).sum()))]
    return fabdask.correlation_test(data, external, transform=transform, genes_of_interest=[gene], progress=False)


def _failed_checks(result: xr.Dataset) -> list[str]:
    return [check["name"] for check in json.loads(result.attrs["checks"]) if not check["passed"]]


def _is_refused(data: pd.DataFrame, external: pd.DataFrame, transform: TransformName) -> bool:
    try:
        _run(data, external, transform)
    except fabdask.InputError as error:
        if " repeat" not in str(error):  # Any other refusal is a fault of the study, and no false alarm.
            raise
        return True
    return False


def _random_halves(bench: Bench, name: str, data: pd.DataFrame, transform: TransformName) -> dict[str, str]:
    """Count the splits in which one half is refused as a copy of the other, or is said to be noisier."""
    refused, unequal = [], []
    for rng in bench.generators(f"checks {name}", _SPLITS):
        mixed = data.iloc[rng.permutation(len(data))[:_MOST_SAMPLES], rng.permutation(data.shape[1])[:_MOST_GENES]]
        first, second = mixed.iloc[::2], mixed.iloc[1::2]
        refused.append(_is_refused(first, second, transform))
        genes = list(mixed.columns[:_COMPARED_GENES])
        try:
            compared = fabdask.compare(first, second, transform=transform, gene_list=genes, progress=False)
        except fabdask.InputError:
            if not refused[-1]:  # A comparison refuses halves that share replicates too.
                raise
            continue
        unequal.append("unequal noise" in _failed_checks(compared))
    return {"halves refused": f"{sum(refused)} of {len(refused)}", "unequal noise": f"{sum(unequal)} of {len(unequal)}"}


def false_alarms(bench: Bench) -> Table:
    rows = []
    for name in present(bench.folder, ALL_SETS):
        data, transform = read_set(bench.folder, name), ALL_SETS[name].transform
        with without_warnings():
            result = _run(data, None, transform)
            row = {
                "data": name,
                "samples": len(data),
                "effective": int(result.attrs["n_effective"]),
                "replicate groups": len(json.loads(result.attrs["replicates"])),
                "warnings": ", ".join(_failed_checks(result)),
                **_random_halves(bench, name, data, transform),
            }
            related = related_set(bench.folder, name, data.columns)
            if related is not None:
                row["related cohort"] = "refused" if _is_refused(data, related, transform) else "accepted"
        rows.append(row)
    return Table("The checks of the samples, on real cohorts as they are published", rows)
