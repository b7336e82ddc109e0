"""Names that other packages still import. They are to use `kinds` instead."""

from typing import Any

from fabdask._result.kinds import ChangeOutcome, ComparisonKind, kind_of, outcome_for

__all__ = ["ChangeOutcome", "changes_of", "is_comparison", "outcome_for"]

changes_of = ComparisonKind.changes


def is_comparison(attributes: Any) -> bool:
    return kind_of(attributes).compares_groups
