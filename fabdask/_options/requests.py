"""All the options of one call of `correlation_test` or `compare`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from fabdask._errors import InputError
from fabdask._options.declaration import Group, narrowed, option
from fabdask._options.inputs import SUBSET, CohortInputs, Inputs
from fabdask._options.settings import MAX_SEED, CohortSettings, PlainAdjustment, Settings


@dataclass(frozen=True, kw_only=True)
class ProgressOptions:
    progress: bool = option(True, Group.JOB, "Whether a long call shows its progress in notebooks and terminals.", None)


@dataclass(frozen=True, kw_only=True)
class StoreOptions(ProgressOptions):
    store: str | os.PathLike[str] | None = option(
        None,
        Group.JOB,
        "Write the result to this Zarr path or URL, and return it lazily. Repeating the call resumes a run that was "
        "stopped.",
        None,
    )
    overwrite: bool = option(False, Group.JOB, "Replace the output if it holds another result.", bool)


@dataclass(frozen=True, kw_only=True)
class Analysis(Settings, Inputs):
    """The inputs and settings that decide the result of a test."""

    def split(self) -> tuple[Inputs, Settings]:
        return narrowed(self, Inputs), narrowed(self, Settings)


@dataclass(frozen=True, kw_only=True)
class Request(StoreOptions, Analysis):
    """The arguments of `correlation_test`."""


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Inputs, Settings]:
    if unknown := sorted(set(keywords) - {field.name for field in fields(Analysis)}):
        raise InputError(f"Unknown setting: {', '.join(unknown)}. See help(fabdask.correlation_test).")
    return Analysis(**keywords).split()


@dataclass(frozen=True, kw_only=True)
class GroupOptions(CohortSettings, CohortInputs):
    """The options of any analysis that tests several cohorts together, without a prior."""

    adjust: PlainAdjustment = option(
        "bh", Group.VALUES, "The procedure that controls the false discovery rate.", PlainAdjustment
    )

    def settings(self) -> Settings:
        names = {each.name for each in fields(Settings)} & {each.name for each in fields(self)}
        return Settings(**{name: getattr(self, name) for name in names}).resolved()


@dataclass(frozen=True)
class _Groups:
    a: Any
    b: Any = None


@dataclass(frozen=True, kw_only=True)
class Comparison(GroupOptions, _Groups):
    """The inputs and settings that decide the result of a comparison."""

    subset_a: Any = option(
        None, Group.COMMON, "The annotation that the samples of the first group have.", "names", **SUBSET
    )
    subset_b: Any = option(
        None, Group.COMMON, "The annotation that the samples of the second group have.", "names", **SUBSET
    )
    seed: int = option(
        0, Group.VALUES, "The seed for the random regroupings that calibrate the test.", int, high=MAX_SEED
    )


@dataclass(frozen=True, kw_only=True)
class ComparisonRequest(StoreOptions, Comparison):
    """The arguments of `compare`."""


@dataclass(frozen=True, kw_only=True)
class CalibrationRequest(ProgressOptions, Analysis):
    """The arguments of `calibrate`."""

    repeats: int = option(
        100,
        Group.COMMON,
        "The number of random splits. Standard errors are taken across them, and there are half as many shuffled runs.",
        int,
    )
    max_genes: int = option(
        200,
        Group.COMMON,
        "Each split tests a random sample of at most this many genes, or fewer if memory requires. A shuffled run "
        "has five times as many.",
        int,
    )


@dataclass(frozen=True)
class _Data:
    data: Any


@dataclass(frozen=True, kw_only=True)
class FisherZRequest(CohortSettings, CohortInputs, _Data):
    """The arguments of `fisher_z`."""
