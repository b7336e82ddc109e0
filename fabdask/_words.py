"""Names and lists of names, as users give them and as messages show them."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable, Sequence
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


def split_names(names: Any, known: Container[str]) -> list[str]:
    """The same, with "a,b" as two names unless it is known as one."""
    parts = ([name] if name in known else name.split(",") for name in as_names(names))
    return list(dict.fromkeys(part if len(some) == 1 else part.strip() for some in parts for part in some))


def printable(text: str) -> str:
    """Names come from users' files, and must not drive the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "\ufffd", text)


def in_columns(facts: Sequence[tuple[str, str]]) -> str:
    """Labels and values. Lines are never wrapped, so paths can be copied."""
    width = max(len(label) for label, _ in facts)
    return "\n".join(f"{label:<{width}}  {printable(value)}" for label, value in facts)
