"""The options that are single values. A result keeps each as an attribute."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.declaration import Group, declared, option

MIN_SAMPLES = 4
MAX_SEED = 2**63 - 1
TRANSFORMS = ("none", "log", "logcpm", "residuals")
ADJUSTMENTS = ("bh", "by", "weighted_bh", "storey", "weighted")
PLAIN_ADJUSTMENTS = ("bh", "by", "storey")
"""Those that need no prior."""
ADJUST_HELP = (
    "The FDR procedure. weighted_bh favours the pairs that the prior makes easier to find. storey and weighted find "
    "more still, but exceed their level if a few strong modules dominate."
)
GROUP_SIZES = {"external": 50, "bootstrap": 5}


@dataclass(frozen=True, kw_only=True)
class CohortSettings:
    """How a cohort's values are prepared and cut into tiles."""

    transform: str = option(
        "none",
        Group.COMMON,
        "For raw counts: logcpm, log2(1 + counts per million), for bulk samples; residuals for single cells. log is "
        "log2(1 + x).",
        TRANSFORMS,
    )
    top_variable: int | None = option(None, Group.COMMON, "Keep this many genes of the highest variance.", int, low=2)
    min_observed: int = option(0, Group.GENES, "Keep genes with at least this many observed values.", int)
    min_nonzero: int = option(0, Group.GENES, "Keep genes with at least this many non-zero values.", int)
    pseudobulk: str | None = option(
        None, Group.SAMPLES, "Sum the counts of the cells that share this annotation.", str, metavar="COLUMN"
    )
    adjust_depth: bool | str = option(
        "auto",
        Group.SAMPLES,
        "Adjust for sequencing depth always, or never. By default logcpm and residuals do so if genes depend on it.",
        bool,
    )
    correlation: str = option(
        "pearson",
        Group.VALUES,
        "For spearman, each gene is ranked once, among all its values.",
        ("pearson", "spearman"),
    )
    missing: str = option(
        "pairwise", Group.VALUES, "Use each pair's own samples, or only complete samples.", ("pairwise", "complete")
    )
    tile_size: int = option(
        1024, Group.JOB, "The most genes on a side of a tile. Priors are fitted within tiles.", int, low=2, high=8192
    )


@dataclass(frozen=True, kw_only=True)
class Settings(CohortSettings):
    """Everything but the inputs that bears on a result."""

    null: str = option(
        "auto",
        Group.VALUES,
        "exact is the t distribution; guarded allows for skewed and heavy-tailed genes; auto takes exact only if the "
        "genes look normal. fisher is the paper's approximation, whose far tail is too thin.",
        ("auto", "exact", "guarded", "fisher"),
    )
    adjust: str = option("bh", Group.VALUES, ADJUST_HELP, ADJUSTMENTS)
    external_transform: str | None = option(None, Group.EXTERNAL, f"If not as {flag('transform')} says.", TRANSFORMS)
    method: str = option(
        "pooled",
        Group.METHOD,
        "pooled learns from all pairs how far to trust each source. external trusts the external cohort outright. "
        "bootstrap is Algorithm 1 of Ding and Dunson.",
        ("pooled", "external", "bootstrap"),
    )
    degree: int | None = option(
        None, Group.METHOD, "Of the polynomial in the external z: by default 1, or 0 for bootstrap.", int, high=5
    )
    intercept: bool = option(True, Group.METHOD, "Whether the linking model has an intercept.", bool)
    ridge: float = option(0.0, Group.METHOD, "A penalty on the linking model's coefficients.", float, high=1e300)
    group_size: int | None = option(
        None, Group.METHOD, "Pairs in a group: by default 50 for external and 5 for bootstrap.", int, low=1
    )
    n_bootstrap: int = option(2000, Group.METHOD, "Resamples of the bootstrap.", int, low=20, high=20_000)
    max_offset: float = option(
        2.0,
        Group.METHOD,
        "The most that a prior can lean, in standard errors. The paper has inf.",
        float,
        high=math.inf,
    )
    seed: int = option(0, Group.METHOD, "Of everything random.", int, high=MAX_SEED)
    details: bool = option(False, Group.JOB, "Also give each pair's prior_mean, prior_var and group.", bool)

    def resolved(self) -> Settings:
        """Check every field, and fill in the defaults that depend on the method."""
        values = {}
        for name, (declaration, default) in declared(Settings).items():
            value = getattr(self, name)
            if not (value is default or (isinstance(value, str) and value == default)):
                values[name] = declaration.checked(name, value)
        values.setdefault("degree", 1 if self.method == "pooled" or not self.intercept else 0)
        values.setdefault("external_transform", self.transform)
        values.setdefault("group_size", GROUP_SIZES.get(self.method))
        if not self.intercept and values["degree"] == 0:
            raise InputError(
                f"{flag('degree', 0)} with {flag('intercept', False)} leaves no linking model. Leave out one of them."
            )
        return replace(self, **values)

    def transform_of(self, tested: bool) -> str:
        return self.transform if tested else self.external_transform or self.transform

    def as_attributes(self) -> dict[str, Any]:
        """In types that any file format can hold."""
        return {name: _plain(getattr(self, name)) for name in declared(Settings)}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Settings:
        values = {}
        for name, (declaration, default) in declared(cls).items():
            value = attributes[name]
            if value == "none" and default is None and not isinstance(declaration.kind, tuple):
                value = None
            elif declaration.kind in (bool, float) and value != "auto":
                value = declaration.kind(value)
            values[name] = value
        return cls(**values)


def _plain(value: Any) -> Any:
    if value is None or value == math.inf:
        return str(value).lower()
    return int(value) if isinstance(value, bool) else value
