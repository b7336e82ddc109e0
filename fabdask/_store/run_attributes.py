"""Reads what the attributes of a result say of its cohorts and of its prior."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from fabdask._options.inputs import PRIOR_KINDS
from fabdask._stats.pvalues import share_of


def described_cohorts(attributes: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The name, the covariates and the description of each cohort that a run tested, from the run's attributes."""
    if "groups" in attributes:
        return json.loads(attributes["groups"])
    lists = {name: json.loads(attributes[name]) for name in ("covariates", "factor_strengths", "replicates")}
    return [{**attributes, **lists, "name": attributes["data"]}]


def effective_n(n: np.ndarray, described: Mapping[str, Any]) -> np.ndarray:
    """The effective sample size of pairs that share n samples of a cohort with this description.

    A Dataset that a user saved with xarray may have no "n_effective". All its samples then count.
    """
    n_covariates = described.get("n_covariates", 0)
    share = described["n_effective"] / (described["n_samples"] - n_covariates) if "n_effective" in described else 1
    return share_of(np.nan_to_num(n) - n_covariates, share)


def has_prior_information(attributes: Mapping[str, Any]) -> bool:
    """Whether a plan or a result with these attributes has any source of it."""
    return any(attributes[name] for name in ("external", *PRIOR_KINDS))
