"""Tables that are known by the titles of their columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fabdask._io import titles


@dataclass(frozen=True)
class Convention:
    """Titles are given as `titles.key` makes them."""

    titles: tuple[str, ...]
    """The first of these that the table has holds the names of the rows."""
    needed: int
    """How many of them it must have."""
    genes: str
    fallback: str | None = None
    """Names the rows whose own name is blank."""


_DEFAULT_ENTRY = ("isdefaultentryformodel", "isdefaultentry")
CONVENTIONS = (
    Convention(("hugosymbol", "entrezgeneid"), 2, "rows", fallback="entrezgeneid"),  # cBioPortal
    Convention(("geneid", "chr", "start", "end", "strand", "length"), 6, "rows"),  # featureCounts
    Convention(("modelid", "profileid", "sequencingid", *_DEFAULT_ENTRY), 2, "columns"),  # DepMap
)
_LEADING_COLUMNS = 12


def find_column(header: Sequence[str], *keys: str | None) -> int | None:
    """The leading column that has the first of these titles to be found."""
    leading = [titles.key(title) for title in header[:_LEADING_COLUMNS]]
    return next((leading.index(key) for key in keys if key in leading), None)


def find_convention(header: Sequence[str]) -> Convention | None:
    leading = {titles.key(title) for title in header[:_LEADING_COLUMNS]}
    return next((one for one in CONVENTIONS if len(leading.intersection(one.titles)) >= one.needed), None)


def default_entry_column(header: Sequence[str]) -> int | None:
    """The column in which DepMap marks the one row to use for each model."""
    return find_column(header, *_DEFAULT_ENTRY)


def is_default_entry(cell: str) -> bool:
    return cell.lower() in ("yes", "true", "1", "1.0", "t", "y")
