"""Checks of single arguments."""

from __future__ import annotations

import numbers
from collections.abc import Container, Iterable
from typing import Any

from fabdask._errors import InputError
from fabdask._messages import flag


def check_choice(name: str, value: Any, choices: tuple[str, ...], has_flag: bool = True) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag(name) if has_flag else name} is {value!r}. Choose one of: {', '.join(choices)}.")
    return value


def check_whole(name: str, value: Any, low: int, high: int, has_flag: bool = True) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        limits = f"of at least {low}" if high >= 10**9 else f"from {low} to {high:,}"
        raise InputError(f"{flag(name) if has_flag else name} is {value!r}. Give a whole number {limits}.")
    return int(value)


def check_real(name: str, value: Any, low: float, high: float, has_flag: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        limits = f"of at least {low:g}" if high > 1e100 else f"from {low:g} to {high:g}"
        raise InputError(f"{flag(name) if has_flag else name} is {value!r}. Give a number {limits}.")
    return float(value)


def check_switch(name: str, value: Any) -> bool:
    if isinstance(value, str) or value not in (True, False):
        raise InputError(f"{flag(name)} is {value!r}. Give True or False.")
    return bool(value)


def as_names(names: Any) -> list[str]:
    """A list of names, from one name, several or None."""
    if getattr(names, "ndim", 1) > 1:
        raise InputError(f"Expected names, not a {type(names).__name__} with rows and columns. Give one column of it.")
    if isinstance(names, str) or getattr(names, "ndim", 1) == 0 or not isinstance(names, Iterable | None):
        return [str(names.item() if hasattr(names, "item") else names)]
    return [str(name) for name in (() if names is None else getattr(names, "to_numpy", lambda: names)())]


def split_names(names: Any, known: Container[str]) -> list[str]:
    """As `as_names`, but text with commas is split, unless it is a known name."""
    parts = ([name] if name in known else name.split(",") for name in as_names(names))
    return list(dict.fromkeys(part if len(some) == 1 else part.strip() for some in parts for part in some))
