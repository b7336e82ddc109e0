"""Checks of single arguments."""

from __future__ import annotations

import numbers
from typing import Any

from fabdask._errors import InputError
from fabdask._spelling import spell


def check_choice(name: str, value: Any, choices: tuple[str, ...], flag: bool = True) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{spell(name, flag)} is {value!r}. Choose one of: {', '.join(choices)}.")
    return value


def check_whole(name: str, value: Any, low: int, high: int, flag: bool = True) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high >= 10**9 else f"from {low} to {high:,}"
        raise InputError(f"{spell(name, flag)} is {value!r}. Give a whole number {limits}.")
    return int(value)


def check_real(name: str, value: Any, low: float, high: float, flag: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        limits = f"of at least {low:g}" if high > 1e100 else f"from {low:g} to {high:g}"
        raise InputError(f"{spell(name, flag)} is {value!r}. Give a number {limits}.")
    return float(value)


def check_switch(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{spell(name)} is {value!r}. Give True or False.")
    return bool(value)
