"""What is found against a row or a column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from fabdask._io.labels import listing

_MOST_NAMED = 12


@dataclass(frozen=True)
class Finding:
    reason: str
    is_sure: bool
    """Whether it is enough to leave the row or column out."""
    is_odd: bool = False
    """Whether its values are of another kind, and it is not one of a series."""


def describe(findings: Mapping[int, Finding], names: Sequence[str]) -> str:
    """The names, gathered by reason."""
    reasons: dict[str, dict[str, None]] = {}
    for place, finding in sorted(findings.items()):
        reasons.setdefault(finding.reason, {})[names[place] or f"number {place + 1}"] = None
    return "; ".join(f"{listing(named, _MOST_NAMED)} ({reason})" for reason, named in reasons.items())
