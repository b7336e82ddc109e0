"""Lists of names, as users give them and as messages show them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from fabdask._errors import InputError


def few(names: Sequence[str], most: int = 5) -> str:
    """The first few names, for a message."""
    shown = ", ".join(names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


def as_names(names: Any) -> list[str]:
    """One name, several or none."""
    if getattr(names, "ndim", 1) > 1:
        raise InputError(f"Expected names, not a {type(names).__name__} with rows and columns. Give one column of it.")
    if isinstance(names, str) or getattr(names, "ndim", 1) == 0 or not isinstance(names, Iterable | None):
        return [str(names.item() if hasattr(names, "item") else names)]
    return [str(name) for name in (() if names is None else getattr(names, "to_numpy", lambda: names)())]
