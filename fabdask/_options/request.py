"""All the options of one call."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from fabdask._errors import InputError
from fabdask._options.declaring import Group, narrowed, option
from fabdask._options.inputs import Inputs
from fabdask._options.settings import Settings


@dataclass(frozen=True, kw_only=True)
class Showing:
    progress: bool = option(True, Group.JOB, "Whether a long call shows its progress in notebooks and terminals.", None)


@dataclass(frozen=True, kw_only=True)
class Storing(Showing):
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
class Request(Storing, Analysis):
    """The arguments of `correlation_test`."""


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Inputs, Settings]:
    if unknown := sorted(set(keywords) - {field.name for field in fields(Analysis)}):
        raise InputError(f"Unknown setting: {', '.join(unknown)}. See help(fabdask.correlation_test).")
    return Analysis(**keywords).split()
