"""Tell whether a table's genes are its rows or its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.known_names import GENE_IDS, SAMPLE_IDS, is_known_symbol
from fabdask._io.labels import CohortNote, listing
from fabdask._io.options import ReadOptions
from fabdask._io.text.lines import printable
from fabdask._store.source import check_limits

Labels = Sequence[str] | None

_LABELS_EXAMINED = 2000


def kind_of(labels: Labels) -> str | None:
    """Return "genes" or "samples" if the labels are recognisably one or the other, and otherwise None."""
    labels = labels or []
    examined = set(labels[:: len(labels) // _LABELS_EXAMINED + 1]) - {""}
    if not examined:
        return None
    if 2 * sum(bool(SAMPLE_IDS.fullmatch(label)) for label in examined) > len(examined):
        return "samples"
    symbols = sum(map(is_known_symbol, examined))
    ids = sum(bool(GENE_IDS.fullmatch(label)) for label in examined)
    return "genes" if 2 * (ids + symbols) > len(examined) or symbols >= max(3, len(examined) / 25) else None


def shown_by_labels(rows: Labels, columns: Labels, corner: str = "", others: Sequence[str] = ()) -> str | None:
    """Return "rows" or "columns" if the labels show where the genes are, and None if they are silent or conflict.

    `corner` is the top left cell. `others`, the titles of the annotation columns, count only if nothing else does.
    """
    votes = [
        {"genes": "rows", "samples": "columns"}.get(kind_of(rows) or ""),
        {"genes": "columns", "samples": "rows"}.get(kind_of(columns) or ""),
    ]
    # A table transposed in a spreadsheet keeps its corner cell, so both sets of labels together overrule it.
    if known_names.says_gene(corner) and votes != ["columns", "columns"]:
        votes.append("rows")
    answers = set(votes) - {None}
    if not answers:
        answers = {"rows" if kind == "genes" else "columns" for kind in map(known_names.describes, others) if kind}
    return answers.pop() if len(answers) == 1 else None


def orient(
    name: str, options: ReadOptions, rows: Labels, columns: Labels, corner: str = "", others: Sequence[str] = ()
) -> str:
    """Return where the genes of a table in a file are. Raise InputError if neither the user nor the labels say."""
    genes = options.genes or shown_by_labels(rows, columns, corner, others)
    if genes is None:
        down, across = (printable(listing(labels[:3])) if labels else "unnamed" for labels in (rows, columns))
        raise InputError(
            f"The labels of {name} do not show whether its genes are the rows ({down}) or the columns ({across}). "
            f"Say which with {options.flag('genes', 'rows')} or {options.flag('genes', 'columns')}."
        )
    return genes


def doubts(name: str, options: ReadOptions, genes: str, rows: Labels, columns: Labels) -> list[str]:
    """Return a warning if the labels contradict the orientation in use."""
    shown = shown_by_labels(rows, columns)
    if shown in (None, genes):
        return []
    doubt = f"{name} is read with genes in {genes}, but its labels suggest that they are in {shown}."
    return [CohortNote(f"{doubt} If so, use {options.flag('genes', shown)}.")]


def orient_object(
    name: str, options: ReadOptions, rows: Labels, columns: Labels, corner: str = "", others: Sequence[str] = ()
) -> tuple[str, list[str]]:
    """Return where the genes of a DataFrame or DataArray are, with a warning if the labels overrule the default."""
    if options.genes or shown_by_labels(rows, columns, corner, others) != "rows":
        return options.genes or "columns", []
    return "rows", [
        f"{name} is read with genes in rows, as its labels show. Give {options.flag('genes', 'rows')} to confirm that, "
        f"or {options.flag('genes', 'columns')} if it is wrong."
    ]


def check_shape(shape: Sequence[int], genes: str, name: str) -> None:
    """Refuse a table of this shape if it has more genes or samples than fabdask supports."""
    n_samples, n_genes = shape[::-1] if genes == "rows" else shape
    check_limits(n_samples, n_genes, name)


def shown_by_dimensions(dimensions: Sequence[object]) -> str | None:
    """Return "rows" or "columns" if the names of an array's dimensions show where the genes are."""
    answers = set()
    for dimension, first, second in zip(dimensions, ("rows", "columns"), ("columns", "rows"), strict=False):
        word = known_names.key(str(dimension))
        if known_names.says_gene(word) or re.fullmatch(r"var(names)?|variables?|features?", word):
            answers.add(first)
        elif known_names.says_sample(word) or word in ("obs", "observation", "observations", "cells"):
            answers.add(second)
    return answers.pop() if len(answers) == 1 else None
