"""Sorts the keywords of a run, which the functions, the flags and the job file share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from fabdask._errors import InputError
from fabdask._options import Settings
from fabdask._plan.inputs import Inputs


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Inputs, Settings]:
    inputs, settings = ({field.name for field in fields(kind)} for kind in (Inputs, Settings))
    if unknown := sorted(set(keywords) - inputs - settings):
        raise InputError(f"Unknown setting: {', '.join(unknown)}. See help(fabdask.correlation_test).")
    return (
        Inputs(**{name: keywords[name] for name in inputs & set(keywords)}),
        Settings(**{name: keywords[name] for name in settings & set(keywords)}),
    )
