"""Decide how an expression table is laid out: where its genes are, and the role of each of its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress
from os.path import commonprefix

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.known_names import GENE_IDS, SAMPLE_IDS, is_known_symbol
from fabdask._io.labels import CohortNote, grouped, listing, printable, tidy
from fabdask._io.options import ReadOptions
from fabdask._io.text.numbers import MISSING
from fabdask._messages import flag
from fabdask._store.older_formats import rules
from fabdask._store.source import check_limits

_MOST_ANNOTATIONS = 200


@dataclass
class Columns:
    """The role of each column of a table. Columns are given by their positions."""

    header: list[str] | None
    label: int | None
    """The column that names the rows."""
    values: list[int]
    others: list[int]
    """The columns that annotate the rows."""
    genes: str | None = None
    """Where the genes are, if the format fixes it."""
    fallback: int | None = None
    """The column that names a row whose own name is blank."""
    notes: list[str] = field(default_factory=list)
    note_on_others: str = ""
    unread: set[int] = field(default_factory=set)
    """Columns of values that the user did not choose, if they are too many to keep as annotations."""
    rows_of_words: list[list[str]] = field(default_factory=list)
    """The skipped rows beside the header that have a title, and then a cell for each column of values."""
    has_labels_as_values: bool = False
    """Whether some values may be labels, since they are typed as text or, in a second table, have leading zeros."""

    @classmethod
    def assign(
        cls,
        name: str,
        options: ReadOptions,
        header: list[str] | None,
        label: int | None,
        numeric: Sequence[bool],
        rows: Labels,
        unused: Sequence[int] = (),
    ) -> Columns:
        """The values are the numeric columns that the user chooses, or else all that are not titled as annotations.

        `rows` holds the first names of the rows.
        """
        columns = cls(header, label, [], [])
        leading = {known_names.key(title) for title in (header or [])[:_LEADING_COLUMNS]}
        convention = next((one for one in CONVENTIONS if len(leading.intersection(one.titles)) >= one.needed), None)
        if header and convention:
            columns.genes = convention.genes
            columns.label = find_column(header, *convention.titles)
            columns.fallback = find_column(header, convention.fallback)
        titles = [columns.title(column) for column in range(len(numeric))]
        wanted = options.wanted_genes if rules().tells_genes_by_values else frozenset()
        titled = {title for title in compress(titles, numeric) if known_names.says_annotation(title)} - wanted
        # A sample may be called "start" or "treatment".
        is_in_doubt = titled - {columns.title(label)} and not convention and not options.columns
        if is_in_doubt and (options.genes or shown_by_labels(rows, titles, columns.title(label))) == "rows":
            titled -= set(options.wanted_samples(titles))
        for column, title in enumerate(titles):
            is_value = numeric[column] and column != label and (options.columns or title not in titled)
            if column != columns.label and column not in unused:
                (columns.values if is_value else columns.others).append(column)
        if not columns.choose(name, options).values:
            raise InputError(
                f"{name} has no column of numbers. Check that it is an expression table and, for text, name the mark "
                f"between its cells with {flag('separator')}."
            )
        described = [columns.title(columns.label), *columns.described]
        has_both = any(map(known_names.says_gene, described)) and any(map(known_names.says_sample, described))
        if len(columns.values) == 1 and has_both:
            raise InputError(
                f"{name} is a long table, with a row for each sample and gene. Pivot it to a row for each sample "
                "and a column for each gene."
            )
        aside = [printable(columns.title(column)) or f"column {column + 1}" for column in columns.others]
        if aside and not convention and not options.columns:
            remedy = f" If one of them is a gene or a sample, choose the values with {options.flag('columns')}."
            columns.note_on_others = (
                f"These columns of {name} are taken as annotations, not values: {listing(dict.fromkeys(aside), 10)}."
                + (remedy if any(numeric[column] for column in columns.others) else "")
            )
        return columns

    @classmethod
    def of_samples(cls, name: str, options: ReadOptions, header: list[str], values: Sequence[int]) -> Columns:
        """The roles in a format that says which columns are samples, and names the genes in its first column."""
        others = sorted(set(range(1, len(header))) - set(values))
        return cls(header, 0, list(values), others, genes="rows").choose(name, options)

    def choose(self, name: str, options: ReadOptions) -> Columns:
        """Keep as values only the columns that the options choose. A pattern finds only columns of numbers."""
        if not options.columns:
            return self
        if not self.header:
            raise InputError(f"{name} has no header. Add one, or leave out {options.flag('columns')}.")
        places = grouped(range(len(self.header)), self.header.__getitem__)
        chosen, numeric = set[int](), set(self.values)
        for given in map(tidy, options.columns):
            for item in [given] if given in places else filter(None, map(str.strip, given.split(","))):
                found = places.get(item) or numeric.intersection(matching(item, self.header))
                if not found:
                    raise InputError(
                        f"{options.flag('columns', item)} fits no column of numbers in {name}. Choose among: "
                        f"{listing(map(printable, map(self.title, self.values)), 12) or 'there is none'}."
                    )
                chosen.update(found)
        if not chosen:
            raise InputError(f"{options.flag('columns')} names no column. Give names, or a pattern such as '*_FPKM'.")
        if len(numeric - chosen) > _MOST_ANNOTATIONS:
            self.unread = {column for column in numeric - chosen if not known_names.says_annotation(self.title(column))}
        self.values, self.others = sorted(chosen), sorted({*numeric, *self.others} - chosen)
        self.label = None if self.label in chosen else self.label
        return self

    def title(self, column: int | None) -> str:
        return "" if column is None or not self.header else self.header[column]

    @property
    def names(self) -> list[str] | None:
        """The labels of the columns of values."""
        names = [self.title(column) for column in self.values]
        return names if any(names) and not known_names.is_positions(names) else None

    @property
    def annotations(self) -> list[int]:
        return [column for column in self.others if column not in self.unread]

    @property
    def described(self) -> list[str]:
        return [self.title(column) for column in self.annotations]

    def orient(self, name: str, options: ReadOptions, rows: Sequence[str] | None) -> str:
        return self.genes or orient(name, options, rows, self.names, self.title(self.label), self.described)


def could_be_names(cells: Sequence[str]) -> bool:
    """Whether text cells differ enough to name rows, unlike those of a group or a tissue."""
    present = [cell for cell in cells if cell not in MISSING]
    return 2 * len(present) > len(cells) and len(set(present)) > 0.75 * len(present)


@dataclass(frozen=True)
class Convention:
    """The layout of a well-known program's tables. Titles are spelled as `known_names.key` returns them."""

    titles: tuple[str, ...]
    """The first of these that the table has holds the names of the rows."""
    needed: int
    """How many of the titles a table must have to follow this convention."""
    genes: str
    fallback: str | None = None
    """The title of the column that names a row whose own name is blank."""


DEFAULT_ENTRY_TITLES = ("isdefaultentryformodel", "isdefaultentry")
"""The column in which DepMap marks the one row to use for each model."""
CONVENTIONS = (
    Convention(("hugosymbol", "entrezgeneid"), 2, "rows", fallback="entrezgeneid"),  # cBioPortal
    Convention(("geneid", "chr", "start", "end", "strand", "length"), 6, "rows"),  # featureCounts
    Convention(("modelid", "profileid", "sequencingid", *DEFAULT_ENTRY_TITLES), 2, "columns"),  # DepMap
)
_LEADING_COLUMNS = 12


def find_column(header: Sequence[str], *keys: str | None) -> int | None:
    """The position of the first of these titles that is among the table's leading columns."""
    leading = [known_names.key(title) for title in header[:_LEADING_COLUMNS]]
    return next((leading.index(key) for key in keys if key in leading), None)


_MOST_SUGGESTED = 4
_NUMBERS = (r"\d+", "*"), (r"\d", "?")


def matching(pattern: str, titles: Sequence[str]) -> list[int]:
    """The titles that fit a pattern, in which `*` is any text and `?` is one character. Brackets are literal."""
    regex = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."))
    return [place for place, title in enumerate(titles) if regex.fullmatch(title)]


def suggest(wanted: Sequence[str], titles: Sequence[str]) -> str | None:
    """A short pattern for the option `columns` that chooses exactly the wanted titles, if there is one."""
    start, end = commonprefix(list(wanted)), commonprefix([title[::-1] for title in wanted])[::-1]  # noqa: RUF071
    series = [list(dict.fromkeys(re.sub(digits, mark, title) for title in wanted)) for digits, mark in _NUMBERS]
    for patterns in ([f"*{end}"], [f"{start}*"], [f"{start}*{end}"], *series):
        if len(patterns) <= _MOST_SUGGESTED and not any("," in pattern or "'" in pattern for pattern in patterns):
            found = {titles[place] for pattern in patterns for place in matching(pattern, titles)}
            if found == set(wanted):
                return ",".join(patterns)
    return None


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
