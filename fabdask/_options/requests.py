"""All the options of one call of `correlation_test` or `compare`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from fabdask._errors import InputError
from fabdask._options.declaration import Group, narrowed, option
from fabdask._options.inputs import CohortInputs, Inputs
from fabdask._options.settings import MAX_SEED, PLAIN_ADJUSTMENTS, CohortSettings, Settings


@dataclass(frozen=True, kw_only=True)
class ProgressOptions:
    progress: bool = option(True, Group.JOB, "Whether a long call shows its progress in notebooks and terminals.", None)


@dataclass(frozen=True, kw_only=True)
class StoreOptions(ProgressOptions):
    store: str | os.PathLike[str] | None = option(
        None,
        Group.JOB,
        "Write the result to this Zarr path or URL, and return it lazily. The same call again takes up a stopped run.",
        None,
    )
    overwrite: bool = option(False, Group.JOB, "Replace the output if it holds something else.", bool)


@dataclass(frozen=True, kw_only=True)
class Analysis(Settings, Inputs):
    """What decides a result."""

    def split(self) -> tuple[Inputs, Settings]:
        return narrowed(self, Inputs), narrowed(self, Settings)


@dataclass(frozen=True, kw_only=True)
class Request(StoreOptions, Analysis):
    """The arguments of `correlation_test`."""


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Inputs, Settings]:
    if unknown := sorted(set(keywords) - {field.name for field in fields(Analysis)}):
        raise InputError(f"Unknown setting: {', '.join(unknown)}. See help(fabdask.correlation_test).")
    return Analysis(**keywords).split()


_SUBSET = {"metavar": "COLUMN=VALUE", "python": 'Or a mapping, as in ``{"cell_type": "B"}``.'}


@dataclass(frozen=True)
class _Groups:
    a: Any
    b: Any = None


@dataclass(frozen=True, kw_only=True)
class Comparison(CohortSettings, CohortInputs, _Groups):
    """What decides a comparison."""

    subset_a: Any = option(None, Group.COMMON, "The samples of the first group, by annotation.", "names", **_SUBSET)
    subset_b: Any = option(None, Group.COMMON, "Those of the second group.", "names", **_SUBSET)
    adjust: str = option("bh", Group.VALUES, "The FDR procedure.", PLAIN_ADJUSTMENTS)
    seed: int = option(0, Group.VALUES, "Of the random regroupings that calibrate the test.", int, high=MAX_SEED)

    def settings(self) -> Settings:
        names = {each.name for each in fields(Settings)} & {each.name for each in fields(self)}
        return Settings(**{name: getattr(self, name) for name in names}).resolved()


@dataclass(frozen=True, kw_only=True)
class ComparisonRequest(StoreOptions, Comparison):
    """The arguments of `compare`."""
