"""What commands print to stdout: summaries and tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence

import click

from fabdask._messages import in_columns, printable


def show_facts(facts: Iterable[tuple[str, str]]) -> None:
    click.echo(in_columns(list(facts)))


def show_table(columns: Mapping[str, Sequence[str]]) -> None:
    """Print a table with a header. Columns of numbers are aligned to the right, and lines are never wrapped."""
    padded = []
    for title, cells in columns.items():
        texts = [re.sub(r"\s", " ", printable(text)) for text in (title, *cells)]
        pad = str.rjust if all(re.fullmatch(r"[<\d.e+-]+", text) for text in cells) else str.ljust
        width = max(map(len, texts))
        padded.append([pad(text, width) for text in texts])
    click.echo("\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True)))
