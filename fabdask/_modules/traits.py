"""Eigengenes against traits, by the engine that tests genes against a second table."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._engine.run import run_in_memory
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.modules import module_name
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._prepare.reload import ReloadedCohort
from fabdask._prepare.run_log import SilentObserver
from fabdask._result.dataset import as_dataset

_COLUMNS = {"module": int, "trait": object, "r": float, "n": int, "p": float, "q": float}


class _Relay(SilentObserver):
    """Passes on warnings, in the names that the user knows."""

    def __init__(self, warn: Callable[[str], None], name: str) -> None:
        self._warn, self._name = warn, name

    def reworded(self, message: str) -> str:
        message = message.replace(flag("against_columns"), flag("trait_columns")).replace(
            flag("against"), flag("traits")
        )
        return message.replace("the DataArray", self._name)

    def warn(self, message: str) -> None:
        self._warn(self.reworded(message))


def against_traits(
    eigengenes: pd.DataFrame,
    cohort: ReloadedCohort,
    table: Any,
    columns: Any,
    storage_options: Any,
    warn: Callable[[str], None],
) -> pd.DataFrame:
    """Related traits repeat each other's noise, so no prior is learnt from them: the test is the classical one."""
    if eigengenes.empty:
        return pd.DataFrame({name: np.empty(0, kind) for name, kind in _COLUMNS.items()})
    samples = {"sample": cohort.samples} if cohort.source.named_samples else {}
    names = {"gene": list(map(module_name, eigengenes.columns)), **samples}
    data = xr.DataArray(eigengenes.to_numpy(), names, ("sample", "gene"))
    design = None
    if cohort.design is not None and cohort.design.shape[1] > 1:
        design = pd.DataFrame(cohort.design[:, 1:], samples.get("sample")).add_prefix("covariate ")
    keywords = {"data": data, "against": table, "against_columns": columns, "covariates": design, "null": "guarded"}
    relay = _Relay(warn, cohort.source.name)
    try:
        plan = make_plan(*split_keywords({**keywords, "storage_options": storage_options}), relay)
    except InputError as error:
        raise InputError(relay.reworded(error.message)) from None
    tests = as_table(as_dataset(run_in_memory(plan).outcome), "umpu")
    tests["module"] = tests["module"].map(dict(zip(names["gene"], eigengenes.columns, strict=True)))
    ordered = tests.dropna().astype(_COLUMNS).sort_values(["p", "module"], kind="stable", ignore_index=True)
    ordered.attrs = {"traits": tests["trait"].unique().tolist(), "levels": plan.cohorts.levels}
    return ordered


def as_table(result: xr.Dataset, test: str) -> pd.DataFrame:
    """A result of `against` with a row for each pair, in its own order."""
    names = {"gene_b": "module", "gene_a": "trait", "r": "r", "n": "n", f"p_{test}": "p", f"q_{test}": "q"}
    return result[list(names)[2:]].to_dataframe().reset_index()[list(names)].rename(columns=names)
