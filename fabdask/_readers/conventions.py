"""Tables that are known by the titles of their columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fabdask._readers import titles


@dataclass(frozen=True)
class Convention:
    """Titles are given as `titles.key` makes them."""

    required: tuple[str, ...]
    """The first of these holds the names of the rows."""
    genes: str
    fallback: str | None = None
    """Names the rows whose own name is blank."""


CONVENTIONS = (
    Convention(("hugosymbol", "entrezgeneid"), "rows", fallback="entrezgeneid"),  # cBioPortal
    Convention(("geneid", "chr", "start", "end", "strand", "length"), "rows"),  # featureCounts
    Convention(("modelid", "isdefaultentryformodel"), "columns"),  # DepMap
    Convention(("modelid", "isdefaultentry"), "columns"),
    Convention(("modelid", "profileid"), "columns"),
    Convention(("modelid", "sequencingid"), "columns"),
    Convention(("profileid", "isdefaultentry"), "columns"),
)
_DEFAULT_ENTRY = ("isdefaultentryformodel", "isdefaultentry")
_LEADING_COLUMNS = 12


def find_column(header: Sequence[str], *keys: str | None) -> int | None:
    """The leading column that has the first of these titles to be found."""
    leading = [titles.key(title) for title in header[:_LEADING_COLUMNS]]
    return next((leading.index(key) for key in keys if key in leading), None)


def find_convention(header: Sequence[str]) -> Convention | None:
    return next((one for one in CONVENTIONS if all(find_column(header, key) is not None for key in one.required)), None)


def default_entry_column(header: Sequence[str]) -> int | None:
    """The column in which DepMap marks the one row to use for each model."""
    return find_column(header, *_DEFAULT_ENTRY)


def is_default_entry(cell: str) -> bool:
    return cell.lower() in ("yes", "true", "1", "1.0", "t", "y")
