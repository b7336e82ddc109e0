"""The part that each column of an expression table plays, as far as that shows before the values are read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from fabdask._errors import InputError
from fabdask._io import conventions, orientation, patterns, titles
from fabdask._io.labels import listing
from fabdask._io.options import ReadOptions
from fabdask._io.text.lines import printable
from fabdask._io.text.numbers import MISSING

_MOST_ANNOTATIONS = 200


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
    notes: list[str] = field(default_factory=list)
    unread: set[int] = field(default_factory=set)
    """Of the others, values that were not chosen, and are too many to be annotations."""

    @classmethod
    def assign(
        cls,
        name: str,
        options: ReadOptions,
        header: list[str] | None,
        label: int | None,
        numeric: Sequence[bool],
        unused: Sequence[int] = (),
    ) -> Columns:
        """Of the numeric columns, those hold values that the user chooses, or else that are not titled as labels."""
        columns = cls(header, label, [], [])
        convention = conventions.find_convention(header or [])
        if header and convention:
            columns.genes = convention.genes
            columns.label = conventions.find_column(header, *convention.titles)
            columns.fallback = conventions.find_column(header, convention.fallback)
        for column, is_numeric in enumerate(numeric):
            is_value = is_numeric and column != label
            is_value = is_value and (bool(options.columns) or not titles.says_annotation(columns.title(column)))
            if column != columns.label and column not in unused:
                (columns.values if is_value else columns.others).append(column)
        columns.choose(name, options)._check(name)
        aside = [printable(columns.title(column)) or f"column {column + 1}" for column in columns.others]
        if aside and not convention and not options.columns:
            remedy = f" If one of them is a gene or a sample, choose the values with {options.flag('columns')}."
            columns.notes.append(
                f"These columns of {name} are taken as annotations, not values: {listing(dict.fromkeys(aside), 10)}."
                + (remedy if any(numeric[column] for column in columns.others) else "")
            )
        return columns

    @classmethod
    def of_samples(cls, name: str, options: ReadOptions, header: list[str], values: Sequence[int]) -> Columns:
        """For a format that says which columns are its samples, and names its genes in the first."""
        others = sorted(set(range(1, len(header))) - set(values))
        return cls(header, 0, list(values), others, genes="rows").choose(name, options)

    def choose(self, name: str, options: ReadOptions) -> Columns:
        """Make annotations of the values that the options do not choose."""
        if options.columns:
            if not self.header:
                raise InputError(f"{name} has no header. Add one, or leave out {options.flag('columns')}.")
            chosen = patterns.choose(name, options, self.header, self.values)
            if len(rest := set(self.values) - set(chosen)) > _MOST_ANNOTATIONS:
                self.unread = {column for column in rest if not titles.says_annotation(self.title(column))}
            self.values, self.others = chosen, sorted({*self.values, *self.others} - set(chosen))
            self.label = None if self.label in chosen else self.label
        return self

    def _check(self, name: str) -> None:
        if not self.values:
            raise InputError(
                f"{name} has no column of numbers. Check that it is an expression table and, for text, "
                "name the mark between its cells with --separator."
            )
        described = [self.title(self.label), *self.described]
        if len(self.values) == 1 and any(map(titles.says_gene, described)) and any(map(titles.says_sample, described)):
            raise InputError(
                f"{name} is a long table, with a row for each sample and gene. Pivot it to a row for each sample "
                "and a column for each gene."
            )

    def title(self, column: int | None) -> str:
        return "" if column is None or not self.header else self.header[column]

    @property
    def names(self) -> list[str] | None:
        """The labels of the columns of values."""
        names = [self.title(column) for column in self.values]
        return names if any(names) and not titles.is_positions(names) else None

    @property
    def annotations(self) -> list[int]:
        return [column for column in self.others if column not in self.unread]

    @property
    def described(self) -> list[str]:
        return [self.title(column) for column in self.annotations]

    def orient(self, name: str, options: ReadOptions, rows: Sequence[str] | None) -> str:
        return self.genes or orientation.orient(name, options, rows, self.names, self.title(self.label), self.described)


def could_be_names(cells: Sequence[str]) -> bool:
    """Whether text cells differ enough to name rows, unlike those of a group or a tissue."""
    present = [cell for cell in cells if cell not in MISSING]
    return 2 * len(present) > len(cells) and len(set(present)) > 0.75 * len(present)
