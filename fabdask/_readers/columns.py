"""The part that each column of an expression table plays, and the Source that the table makes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress

import numpy as np

from fabdask._errors import InputError
from fabdask._readers import conventions, orientation, titles
from fabdask._readers.labels import Annotations, CohortNote, labelled, listing
from fabdask._readers.options import ReadOptions
from fabdask._readers.text.lines import printable
from fabdask._readers.text.numbers import MISSING, as_annotation
from fabdask._readers.vocabulary import SAMPLE_IDS
from fabdask._storage.source import Matrix, Source

_LEADING_SAMPLES = 16
_GENES_TO_TELL = 20


@dataclass
class Columns:
    """Columns are known by their positions."""

    header: list[str] | None
    label: int | None
    """The column that names the rows."""
    values: list[int]
    others: list[int]
    """Annotations of the rows."""
    genes: str | None = None
    """Where the genes are, if the format fixes it."""
    fallback: int | None = None
    default_entry: int | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def assign(
        cls, name: str, header: list[str] | None, label: int | None, numeric: Sequence[bool], unused: Sequence[int] = ()
    ) -> Columns:
        """Of the numeric columns, those hold values whose titles do not say otherwise."""
        columns = cls(header, label, [], [])
        convention = conventions.find_convention(header or [])
        if header and convention:
            columns.genes = convention.genes
            columns.label = conventions.find_column(header, convention.required[0])
            columns.fallback = conventions.find_column(header, convention.fallback)
        columns.default_entry = conventions.default_entry_column(header or [])
        for column, is_numeric in enumerate(numeric):
            is_value = is_numeric and not titles.says_annotation(columns.title(column)) and column != label
            if column != columns.label and column not in unused:
                (columns.values if is_value else columns.others).append(column)
        if not columns.values:
            raise InputError(
                f"{name} has no column of numbers. Check that it is an expression table and, for text, "
                "name the mark between its cells with --separator."
            )
        described = [columns.title(column) for column in (columns.label, *columns.others)]
        if (
            len(columns.values) == 1
            and any(map(titles.says_gene, described))
            and any(map(titles.says_sample, described))
        ):
            raise InputError(
                f"{name} is a long table, with a row for each sample and gene. Pivot it to a row for each sample "
                "and a column for each gene."
            )
        aside = [printable(columns.title(column)) or f"column {column + 1}" for column in columns.others]
        if aside and not convention:
            by_title = any(numeric[column] for column in columns.others)
            columns.notes.append(
                f"These columns of {name} are taken as annotations, not values: {listing(aside, 10)}."
                + (" If one of them is a gene or a sample, give it another title." if by_title else "")
            )
        return columns

    def title(self, column: int | None) -> str:
        return "" if column is None or not self.header else self.header[column]

    @property
    def names(self) -> list[str] | None:
        """The labels of the columns of values."""
        names = [self.title(column) for column in self.values]
        return names if any(names) and not titles.is_positions(names) else None

    def orient(self, name: str, options: ReadOptions, rows: Sequence[str] | None) -> str:
        return self.genes or orientation.orient(name, options, rows, self.names, self.title(self.label))

    def annotations(self, cells: Mapping[int, Sequence[str | None]]) -> Annotations:
        return {printable(self.title(c)): partial(as_annotation, cells[c]) for c in cells if self.title(c)}

    def source(
        self, name: str, options: ReadOptions, matrix: Matrix, genes: str, rows: list[str] | None, others: Annotations
    ) -> Source:
        notes = self.notes + ([] if self.genes else orientation.doubts(name, options, genes, rows, self.names))
        if genes == "rows":
            return labelled(matrix, self.names, rows, name, notes=notes + _strangers(name, matrix, self.names))
        return labelled(matrix, rows, self.names, name, others, notes)


def _strangers(name: str, matrix: Matrix, samples: list[str] | None) -> list[str]:
    """A note on columns that may describe the genes. Taken for a sample, one such column spoils every correlation."""
    if samples is None or len(samples) < 4:
        return []
    odd = [sample for sample in samples if not SAMPLE_IDS.fullmatch(sample)]
    odd = odd if 5 * len(odd) <= len(samples) else []
    values = np.nan_to_num(matrix.read(slice(0, _LEADING_SAMPLES)))
    is_whole = (values == np.rint(values)).all(axis=1)
    if values.shape[1] >= _GENES_TO_TELL and 2 * is_whole.sum() < len(values):
        odd += compress(samples, is_whole & values.any(axis=1))
    if not odd:
        return []
    return [
        CohortNote(
            f"These columns of {name} are taken as samples, but their titles or values are unlike the others': "
            f"{listing(dict.fromkeys(odd))}. If they describe the genes, delete them, or they will distort every "
            "correlation."
        )
    ]


def could_be_names(cells: Sequence[str]) -> bool:
    """Whether text cells differ enough to name rows, unlike those of a group or a tissue."""
    present = [cell for cell in cells if cell not in MISSING]
    return 2 * len(present) > len(cells) and len(set(present)) > 0.75 * len(present)


def left_out(name: str, totals: Sequence[str], not_default: int) -> list[str]:
    """Notes on the rows that are not read."""
    notes = []
    if totals:
        notes.append(f"These rows of {name} are summaries, and are left out: {listing(totals)}.")
    if not_default:
        notes.append(f"Rows of {name} that are not their model's default entry are left out: {not_default:,}.")
    return notes
