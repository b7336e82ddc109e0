"""Read the second table of `against`: traits with a row for each sample, or another assay."""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fabdask._checks import as_names, split_names
from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._io.gene_names import repeated_genes
from fabdask._io.options import ReadOptions, side_options
from fabdask._io.sample_column_types import texts, typed
from fabdask._io.side_tables.samples import AmbiguousKeyError, SampleNames, describe_matches
from fabdask._io.table_to_source import SecondSource
from fabdask._io.typed_table import as_pandas
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs, values_of
from fabdask._prepare.bounded_memory import read_columns
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import aligned_table
from fabdask._progress import Observer
from fabdask._stats.counts import Transform
from fabdask._store.source import DenseMatrix, Matrix, Source

_MOST_TRAITS = 200
"""The plain numbers of a table with more features than this are read as a matrix, which takes far less memory."""
_MANY_COUNTS = 50


@dataclass(frozen=True)
class Part:
    """Some rows, in any order, and some columns of a matrix. -1 stands for one that it lacks."""

    matrix: Matrix
    rows: np.ndarray
    columns: np.ndarray
    transform: Transform

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def read(self, rows: slice) -> np.ndarray:
        wanted = self.rows[rows]
        values = np.full((len(wanted), len(self.columns)), np.nan)
        distinct, places = np.unique(wanted[wanted >= 0], return_inverse=True)
        if len(distinct):
            values[wanted >= 0] = read_columns(self.matrix, distinct, self.columns, self.transform)[places]
        return values


@dataclass(frozen=True)
class SideBySide:
    left: Matrix
    right: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.left.shape[1] + self.right.shape[1]

    def read(self, rows: slice) -> np.ndarray:
        return np.hstack([self.left.read(rows), self.right.read(rows)])


@dataclass(frozen=True)
class SecondTable:
    source: Source
    """Its `genes` are the features."""
    rows: np.ndarray
    """For each of the cohort's samples, its row here, or -1."""
    levels: dict[str, list[str]] = field(default_factory=dict)
    """For each text column among the features, the level that is coded as 0 and the level that is coded as 1."""
    unusable: list[str] = field(default_factory=list)
    """The text columns that do not have exactly two levels."""
    categories: dict[str, np.ndarray] = field(default_factory=dict)
    """The cells of every text column, with any number of levels."""


def read_second_table(
    given: Any,
    cohort: Source,
    rows: np.ndarray,
    inputs: CohortInputs,
    levels: dict[str, list[str]] | None = None,
    used: Any = None,
    any_levels: bool = False,
    option: str = "against",
) -> SecondTable:
    """Read the table for these `rows` of the cohort.

    Text is coded as 0 and 1 by `levels`, or else by the two values that it has in these rows. A column with a bad cell
    is refused if `used` names it, and otherwise left out. With `any_levels`, a table of categories alone will do.
    Messages name the table by the `option` with which the user gave it.
    """
    given, options = as_pandas(given), side_options(inputs)
    used = as_names(getattr(inputs, "against_columns", None) if used is None else used)
    named, run_log = [*used, *split_names(used, ())], RunLog(Observer())
    options = replace(options, wanted_samples=SampleNames(cohort.samples).match)
    assay = read_as_matrix(given, cohort.samples, cohort.named_samples, options) if len(values_of(given)) == 1 else None
    if not assay and hasattr(given, "obs_names"):
        raise InputError(
            f"No sample of {cohort.name} ({first_few(cohort.samples, 3)}) is in the AnnData of {flag(option)} "
            f"({first_few(list(given.obs_names), 3)}), or its names repeat. Give both the same sample names, once "
            "each."
        )
    if not assay or _needs_table_reader(assay.source, named):
        try:
            table, assay = aligned_table(given, named or None, cohort, inputs, run_log), None
        except InputError as error:
            # The matrix serves if the table is in a format of expression data, or repeats the name of a feature.
            if not assay or isinstance(error, AmbiguousKeyError):
                raise
            if _may_be_row_numbers(assay.source) and not repeated_genes(assay.source.genes):
                raise
    if assay:
        if not isinstance(assay.source, SecondSource) or not assay.source.others.header:
            return assay
        # Its rows keep the samples that they were matched to, unless one of these columns names more of them.
        matched = dict(zip(assay.rows.tolist(), cohort.samples, strict=True))
        index = [matched.get(row, f"row {row + 1}") for row in range(len(assay.source.samples))]
        others = replace(assay.source.others, index=index, index_title="sample")
        table = aligned_table(others, named or None, replace(cohort, named_samples=True), inputs, run_log)
    plain = assay.source.genes if assay else []
    # A patient's traits are one observation, so they go to one sample only.
    tested = {cohort.samples[row] for row in rows}
    if later := [name for samples in table.shared_rows for name in sorted(tested.intersection(samples))[1:]]:
        run_log.warn(
            f"Some rows of {table.name} fit several samples, which are not independent. Each goes to the sample with "
            f"the first barcode (a primary tumour, if there is one), and not to: {first_few(later)}."
        )
    described = ~np.isin(cohort.samples, later)
    chosen = split_names(used, {*table.columns, *plain})
    labelled = split_names(inputs.categorical, table.columns) * any_levels
    values, coded, categories = {}, {}, {}
    for title, cells in ((title, cells) for title, cells in table.columns.items() if title in chosen or not chosen):
        cells[~described] = None  # In a column of floats this is NaN.
        try:
            column = texts(cells) if title in labelled else typed(cells)
        except InputError as error:
            if chosen:
                raise
            run_log.warn(f"{error.message} Until then, the column {title!r} is left out.")
            continue
        if column.dtype.kind == "f":
            values[title] = column
            continue
        categories[title] = column
        if len(two := sorted(set(column[rows]) - {None}) if levels is None else levels.get(title, [])) == 2:
            values[title] = np.where(column == two[1], 1.0, np.where(column == two[0], 0.0, np.nan))
            coded[title] = two
    if not set(chosen) <= {*values, *plain, *(categories if any_levels else ())}:
        # The caller lists what there is to choose.
        return read_second_table(given, cohort, rows, inputs, levels, (), any_levels, option)
    if not values and not plain and not (any_levels and categories):
        raise InputError(
            f"{table.name} has no column of numbers, nor one of text with two values: it has "
            f"{first_few(list(table.columns))}. For a trait with more categories, add a column of 0 and 1 for each."
            + "".join(f" {warning}" for warning in run_log.warnings[-1:])
        )
    matrix: Matrix = DenseMatrix(np.array(list(values.values())).reshape(len(values), len(cohort.samples)).T.copy())
    if assay:
        run_log.warn(*assay.source.notes)
        places = np.where(described, table.places, -1)
        matrix = SideBySide(matrix, Part(assay.source.matrix, places, np.arange(len(plain)), Transform()))
    source = Source(matrix, cohort.samples, [*values, *plain], table.name, notes=run_log.warnings)
    unusable = [title for title in categories if title not in values]
    return SecondTable(source, np.arange(len(cohort.samples)), coded, unusable, categories)


def looks_like_counts(are_whole: bool, low: np.ndarray, high: np.ndarray) -> bool:
    """Whether a second table seems to hold raw counts, given the least and the largest value of each feature."""
    return bool(are_whole and low.min() >= 0 and np.count_nonzero(high > 100) > _MANY_COUNTS)


def _needs_table_reader(assay: Source, named: list[str]) -> bool:
    """Only the reader of sample tables can tell labels from numbers, and R's row numbers from sample names."""
    if not isinstance(assay, SecondSource):  # It is no table, but an array or an AnnData.
        return False
    is_in_doubt = assay.has_labels_as_values or _may_be_row_numbers(assay)
    return len(assay.genes) <= _MOST_TRAITS or is_in_doubt or bool(assay.annotations.keys() & named)


def _may_be_row_numbers(table: Source) -> bool:
    return table.named_samples and all(x.isdecimal() and float(x) < 10 * len(table.samples) for x in table.samples)


def read_as_matrix(given: Any, samples: Sequence[str], are_named: bool, options: ReadOptions) -> SecondTable | None:
    """Read a second table as expression data, in the orientation in which it has some of these samples."""
    for genes in (None, "columns", "rows"):
        with contextlib.suppress(InputError):
            source = read_expression(given, replace(options, genes=genes, is_second_table=True))
            if source.named_samples != are_named or (not are_named and len(source.samples) != len(samples)):
                continue
            found = SampleNames(samples).match(source.samples)
            # One measurement must not stand for several samples, nor several for one.
            uses = Counter(sample for some in found.values() for sample in some)
            found = {name: [min(some)] for name, some in found.items() if uses[min(some)] == 1}
            places = {found[name][0]: row for row, name in enumerate(source.samples) if name in found}
            if places and len(set(source.samples)) == len(source.samples):
                source.notes += describe_matches(found, source.name)
                return SecondTable(source, np.array([places.get(name, -1) for name in samples]))
    return None
