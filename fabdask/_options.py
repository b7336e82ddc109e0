"""The statistical settings of a run, checked once."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from fabdask._checks import check_choice, check_real, check_switch, check_whole
from fabdask._errors import InputError

CHOICES = {
    "method": ("pooled", "external", "bootstrap"),
    "correlation": ("pearson", "spearman"),
    "null": ("exact", "fisher"),
    "missing": ("pairwise", "complete"),
    "adjust": ("bh", "by", "storey", "weighted"),
    "transform": ("none", "log", "logcpm"),
    "external_transform": ("none", "log", "logcpm"),
}
RANGES = {
    "degree": (0, 5),
    "group_size": (1, 10**9),
    "n_bootstrap": (20, 20_000),
    "tile_size": (2, 8192),
    "seed": (0, 2**63 - 1),
    "min_observed": (0, 10**9),
    "min_nonzero": (0, 10**9),
    "top_variable": (2, 10**9),
}
GROUP_SIZES = {"external": 50, "bootstrap": 5}
MIN_SAMPLES = 4
_OPTIONAL = ("degree", "group_size", "top_variable", "external_transform")


@dataclass(frozen=True)
class Settings:
    """Everything but the inputs that bears on a result. `correlation_test` describes each field."""

    method: str = "pooled"
    correlation: str = "pearson"
    null: str = "exact"
    missing: str = "pairwise"
    degree: int | None = None
    intercept: bool = True
    ridge: float = 0.0
    group_size: int | None = None
    n_bootstrap: int = 2000
    max_offset: float = 2.0
    adjust: str = "bh"
    tile_size: int = 1024
    seed: int = 0
    transform: str = "none"
    external_transform: str | None = None
    min_observed: int = 0
    min_nonzero: int = 0
    top_variable: int | None = None
    details: bool = False

    def resolved(self) -> Settings:
        """Check every field, and fill in the defaults that depend on the method."""
        values = {name: value for name, value in vars(self).items() if value is not None or name not in _OPTIONAL}
        values.update({name: check_choice(name, values[name], CHOICES[name]) for name in CHOICES if name in values})
        values.update({name: check_whole(name, values[name], *RANGES[name]) for name in RANGES if name in values})
        values["ridge"] = check_real("ridge", self.ridge, 0, 1e300)
        values["max_offset"] = check_real("max_offset", self.max_offset, 0, math.inf)
        values["intercept"] = check_switch("intercept", self.intercept)
        values["details"] = check_switch("details", self.details)
        values.setdefault("degree", 1 if self.method == "pooled" or not self.intercept else 0)
        values.setdefault("external_transform", self.transform)
        values.setdefault("group_size", GROUP_SIZES.get(self.method))
        if not self.intercept and values["degree"] == 0:
            raise InputError("degree 0 without an intercept leaves no linking model. Raise degree, or keep intercept.")
        return replace(self, **values)

    def transform_of(self, tested: bool) -> str:
        return self.transform if tested else self.external_transform or self.transform
