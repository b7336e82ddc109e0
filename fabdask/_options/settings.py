"""The options that are single values. A result keeps each as an attribute."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from fabdask._checks import as_names
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.declaration import Group, declared, option

MIN_SAMPLES = 4
MAX_SEED = 2**63 - 1
TransformName = Literal["none", "log", "logcpm", "residuals"]
CorrelationName = Literal["pearson", "spearman", "biweight"]
"""Each is the name of a file in `_stats/correlations/`."""
NullName = Literal["auto", "exact", "guarded", "fisher"]
"""Each but "auto" is the name of a file in `_stats/nulls/`."""
MethodName = Literal["pooled", "external", "bootstrap"]
MissingRule = Literal["pairwise", "complete"]
Adjustment = Literal["bh", "by", "weighted_bh", "storey", "weighted"]
PlainAdjustment = Literal["bh", "by", "storey"]
"""The FDR procedures that need no prior."""
ADJUSTMENTS: tuple[str, ...] = get_args(Adjustment)
PLAIN_ADJUSTMENTS: tuple[str, ...] = get_args(PlainAdjustment)
ADJUST_HELP = (
    "The procedure that controls the false discovery rate. weighted_bh favours the pairs that the prior makes easier "
    "to find. storey and weighted find more still, but exceed their level if a few strong modules dominate."
)
GROUP_SIZES = {"external": 50, "bootstrap": 5}


@dataclass(frozen=True, kw_only=True)
class CohortSettings:
    """How a cohort's values are prepared and cut into tiles."""

    transform: TransformName = option(
        "none",
        Group.COMMON,
        "How to transform raw counts. Use logcpm, log2(1 + counts per million), for bulk samples, and residuals for "
        "single cells. log is log2(1 + x).",
        TransformName,
    )
    top_variable: int | None = option(None, Group.COMMON, "Keep only this many of the most variable genes.", int, low=2)
    min_observed: int = option(0, Group.GENES, "Keep genes with at least this many observed values.", int)
    min_nonzero: int = option(0, Group.GENES, "Keep genes with at least this many non-zero values.", int)
    subject: str | Sequence[str] | None = option(
        None,
        Group.SAMPLES,
        "One or more annotations, such as the donor, whose samples belong together. The samples of each subject are "
        "combined into one: counts are summed, and other values are averaged.",
        "names",
        metavar="COLUMNS",
    )
    pseudobulk: str | Sequence[str] | None = option(
        None, Group.SAMPLES, f"Another name for {flag('subject')}.", "names", metavar="COLUMNS"
    )
    adjust_depth: bool | Literal["auto"] = option(
        "auto",
        Group.SAMPLES,
        "Whether to adjust for sequencing depth. By default, logcpm and residuals do so if the genes depend on it.",
        bool,
    )
    adjust_hidden: bool = option(
        False,
        Group.COMMON,
        "Damp the broad factors, such as batch or cell composition, that make most genes correlate. This finds "
        "specific co-expression, and also weakens broad biology. It needs at least 200 genes.",
        bool,
    )
    correlation: CorrelationName = option(
        "pearson",
        Group.VALUES,
        "The correlation coefficient. The alternatives to pearson are less affected by outliers.",
        CorrelationName,
    )
    missing: MissingRule = option(
        "pairwise",
        Group.VALUES,
        "pairwise tests each pair on the samples that have both of its genes. complete leaves out every sample that "
        "has a missing value.",
        MissingRule,
    )
    tile_size: int = option(
        1024,
        Group.JOB,
        "Pairs are tested in square blocks, called tiles, with at most this many genes on a side. Priors are fitted "
        "within tiles.",
        int,
        low=2,
        high=8192,
    )


@dataclass(frozen=True, kw_only=True)
class Settings(CohortSettings):
    """Everything but the inputs that bears on a result."""

    null: NullName = option(
        "auto",
        Group.VALUES,
        "The null distribution. exact is the t distribution, and guarded widens it for skewed and heavy-tailed "
        "genes. auto takes exact only if the genes look normal. fisher is the paper's approximation, whose far tail "
        "is too thin.",
        NullName,
    )
    least_r: float = option(
        0.0,
        Group.COMMON,
        "Test whether the true correlation is stronger than this in either direction, and not merely whether it "
        "differs from 0.",
        float,
        high=0.99,
    )
    adjust: Adjustment = option("bh", Group.VALUES, ADJUST_HELP, Adjustment)
    external_transform: TransformName | None = option(
        None,
        Group.EXTERNAL,
        "The transform of the external cohorts, if it differs from the tested cohort's.",
        TransformName,
    )
    method: MethodName = option(
        "pooled",
        Group.METHOD,
        "How the prior is fitted. pooled learns from all pairs how far to trust each source. external trusts the "
        "external cohort outright. bootstrap is Algorithm 1 of Ding and Dunson.",
        MethodName,
    )
    degree: int | None = option(
        None,
        Group.METHOD,
        "The degree of the polynomial that predicts a pair's Fisher z from the external cohort's. The default is 1, "
        "or 0 for bootstrap.",
        int,
        high=5,
    )
    intercept: bool = option(True, Group.METHOD, "Whether that regression has an intercept.", bool)
    ridge: float = option(
        0.0, Group.METHOD, "A ridge penalty on the coefficients of that regression.", float, high=1e300
    )
    group_size: int | None = option(
        None,
        Group.METHOD,
        "The number of pairs that are fitted together. The default is 50 for external and 5 for bootstrap.",
        int,
        low=1,
    )
    n_bootstrap: int = option(2000, Group.METHOD, "The number of bootstrap resamples.", int, low=20, high=20_000)
    max_offset: float = option(
        2.0,
        Group.METHOD,
        "The furthest that a prior may shift the test towards one sign, in standard errors. The paper sets no limit "
        "(inf).",
        float,
        high=math.inf,
    )
    seed: int = option(
        0, Group.METHOD, "The seed for random numbers. The same seed gives the same result.", int, high=MAX_SEED
    )
    details: bool = option(False, Group.JOB, "Also store each pair's prior_mean, prior_var and group.", bool)

    def resolved(self) -> Settings:
        """Check every field, and fill in the defaults that depend on the method."""
        values: dict[str, Any] = {}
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
        subject = tuple(as_names(self.subject) or as_names(self.pseudobulk))
        if self.pseudobulk is not None and ",".join(as_names(self.pseudobulk)) != ",".join(subject):
            raise InputError(f"{flag('pseudobulk')} is another name for {flag('subject')}. Give only one of them.")
        values.update(subject=subject or None, pseudobulk=",".join(subject) or None)
        return replace(self, **values)

    def transform_of(self, tested: bool) -> str:
        return self.transform if tested else self.external_transform or self.transform

    def as_attributes(self) -> dict[str, Any]:
        """The settings, in types that any file format can hold."""
        plain = {name: _plain(getattr(self, name)) for name in declared(Settings)}
        return {**plain, "subject": json.dumps(as_names(self.subject))}

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> Settings:
        values: dict[str, Any] = {}
        for name, (declaration, default) in declared(cls).items():
            value = attributes[name]
            if value == "none" and default is None and not isinstance(declaration.kind, tuple):
                value = None
            elif declaration.kind in (bool, float) and value != "auto":
                value = declaration.kind(value)
            values[name] = value
        return cls(**{**values, "subject": tuple(json.loads(attributes["subject"])) or None})


def _plain(value: Any) -> Any:
    if value is None or value == math.inf:
        return str(value).lower()
    return int(value) if isinstance(value, bool) else value
