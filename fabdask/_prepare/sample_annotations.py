"""Match tables of samples to a cohort, and use their columns to choose a subset and to build the covariates."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._checks import as_names, split_names
from fabdask._errors import InputError
from fabdask._io.labels import repeated
from fabdask._io.options import side_options
from fabdask._io.sample_column_types import FEW_LEVELS, NumberCell, missing, texts, typed
from fabdask._io.side_tables import SampleTable, read_sample_table
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs, values_of
from fabdask._prepare.run_log import RunLog
from fabdask._stats.correlations import Correlation
from fabdask._stats.standardise import design_basis
from fabdask._store.source import Source, annotation_column

MAX_COVARIATES = 500


def aligned_columns(
    tables: Any, used: list[str] | None, source: Source, inputs: CohortInputs, run_log: RunLog
) -> dict[str, np.ndarray]:
    """The columns of one or more tables of samples, as `aligned_table` gives them."""
    return aligned_table(tables, used, source, inputs, run_log).columns


def aligned_table(
    tables: Any, used: list[str] | None, source: Source, inputs: CohortInputs, run_log: RunLog
) -> SampleTable:
    """Join tables of samples, with a row for each of the cohort's samples. Cells are missing where a table lacks one.

    If `used` is given, only the columns that it names are checked.
    """
    joined = SampleTable("", source.samples)
    for table in values_of(tables):
        if isinstance(table, str | list | tuple) and table and set(as_names(table)) <= set(source.annotations):
            names = first_few(as_names(table))
            raise InputError(f"To adjust for the annotations {names}, name them in {flag('covariate_columns')}.")
        found = read_sample_table(table, side_options(inputs), source.samples if source.named_samples else None, used)
        if repeats := repeated(found.samples or ()):
            raise InputError(f"{found.name} has several rows for {first_few(repeats)}. Keep one row for each sample.")
        run_log.warn(*found.notes)
        if twice := [name for name in found.columns if name in joined.columns and (used is None or name in used)]:
            raise InputError(
                f"Several tables of samples have a column {first_few(twice)}. Keep it in one, or rename it."
            )
        rows = _rows_of_samples(found, hasattr(table, "loc"), source, run_log)
        for name, column in found.columns.items():
            joined.columns[name] = np.append(column, np.array([np.nan if column.dtype.kind == "f" else None]))[rows]
        joined.name += " and " * bool(joined.name) + found.name
        joined.shared_rows += found.shared_rows
        joined.places = np.append(found.places, -1)[rows]
    return joined


def _rows_of_samples(table: SampleTable, is_pandas: bool, source: Source, run_log: RunLog) -> np.ndarray:
    """For each of the cohort's samples, its row in the table, or -1."""
    length, names = len(next(iter(table.columns.values()))), table.samples
    if is_pandas and (names is None or not source.named_samples):
        # In a file, row numbers are not names. But pandas keeps its default index through sorting and slicing.
        index = names or [str(place) for place in range(length)]
        names = index if set(source.samples) <= set(index) else None
    elif not source.named_samples:
        names = None
    if names is None:
        if length != len(source.samples):
            raise InputError(
                f"{table.name} has {length:,} rows and {source.name} has {len(source.samples):,} samples. One of "
                "them has no sample names, so they can only be matched by position. Name the samples in both."
            )
        if table.samples is not None or source.named_samples:
            run_log.warn(f"{table.name} is matched to {source.name} by position, as one of them has no sample names.")
        return np.arange(length)
    places = {name: place for place, name in enumerate(names)}
    if places.keys().isdisjoint(source.samples):
        raise InputError(
            f"No sample of {source.name} ({first_few(source.samples, 3)}) is in {table.name} ({first_few(names, 3)}). "
            "One of its columns, or its index, must hold the same sample names."
        )
    return np.array([places.get(name, -1) for name in source.samples])


class Annotations:
    """The columns that describe a cohort's samples: those of a table, and those in the cohort's own file."""

    def __init__(self, source: Source, table: Mapping[str, np.ndarray]) -> None:
        self._source, self._table = source, table

    def __contains__(self, name: object) -> bool:
        return name in self._table or name in self._source.annotations

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            known = [*self._table, *self._source.annotations]
            remedy = f"Give a table of them with {flag('annotations')}."
            remedy = f"Choose from: {first_few(known, 20)}." if known else remedy
            raise InputError(f"The samples of {self._source.name} have no annotation {name!r}. {remedy}")
        if name in self._table:
            return self._table[name]
        cells = self._source.annotations[name]()
        is_untyped = any(isinstance(cell, NumberCell) for cell in cells)
        return np.array(cells, dtype=object) if is_untyped else annotation_column(cells)


def parse_subset(subset: Any, option_name: str) -> dict[str, list[str]]:
    """Turn a mapping, or strings of the form "column=value", into the values that each column may have."""
    wanted: dict[str, list[str]] = {}
    if isinstance(subset, Mapping):
        for name, values in subset.items():
            many = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
            if not many:
                raise InputError(f"{option_name} allows no value of {name}. Give at least one.")
            wanted[str(name)] = sorted(f"{value:.15g}" if isinstance(value, float) else str(value) for value in many)
        return wanted
    given = [subset] if not isinstance(subset, list | tuple | None) else subset or ()
    if not all(isinstance(text, str) for text in given):
        raise InputError(
            f'{option_name} takes annotations, as in {{"cell_type": "B"}}. For a mask, index the data instead.'
        )
    for text in given:
        name, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{option_name} is {text!r}. Write it as column=value, such as cell_type=B.")
        wanted.setdefault(name.strip(), []).append(value.strip())
    return wanted


def _level(value: str, levels: list[str]) -> str | None:
    """The level that a value means: itself, or else the only one that differs in case (True) or notation (1.0)."""
    if value in levels:
        return value
    spellings = {value.lower(), re.sub(r"\.0+$", "", value)}
    decimals = len(value.partition(".")[2])
    if decimals and any(len(level.partition(".")[2]) == decimals for level in levels):  # 0.50 beside 0.25
        spellings.add(value.rstrip("0"))
    alike = [level for level in levels if level.lower() in spellings]
    return alike[0] if len(alike) == 1 else None


def subset_rows(
    source: Source, annotations: Annotations, wanted: Mapping[str, list[str]], run_log: RunLog
) -> np.ndarray:
    """The samples that have one of the wanted values in every named column."""
    keep = np.ones(len(source.samples), dtype=bool)
    for name, values in wanted.items():
        column = texts(annotations[name])
        levels = sorted(set(column) - {None})
        values = [part for value in values for part in ([value] if _level(value, levels) else split_names(value, ()))]
        chosen = {value: _level(value, levels) for value in values}
        for value, level in chosen.items():
            if level is None:
                raise InputError(
                    f"No sample of {source.name} has {name}={value}. Choose from: {first_few(levels, 20)}."
                )
        if unknown := [source.samples[row] for row in np.flatnonzero(keep & missing(column))]:
            run_log.warn(
                f"Samples of {source.name} with no {name} are in no subset ({len(unknown):,}): {first_few(unknown)}."
            )
        allowed = set(chosen.values())
        keep &= np.array([text in allowed for text in column], dtype=bool)
    return np.flatnonzero(keep)


@dataclass(frozen=True)
class Covariates:
    """The covariates of all of a source's samples, as floats if they are numeric and as text if categorical."""

    columns: dict[str, np.ndarray]

    @classmethod
    def chosen(
        cls, table: Mapping[str, np.ndarray], annotations: Annotations, names: Sequence[str], inputs: CohortInputs
    ) -> Covariates:
        columns = {name: table[name] if name in table else annotations[name] for name in names}
        categorical = split_names(inputs.categorical, columns)
        for name, column in columns.items():
            if column.dtype.kind == "f" and np.isinf(column).any():
                raise InputError(f"The covariate {name!r} has an infinite value. Correct it, or leave the cell empty.")
            remedy = f" If the covariate {name!r} holds labels, add {flag('categorical', name)}."
            columns[name] = texts(column) if name in categorical else typed(column, remedy)
        return cls(columns)

    def known(self) -> dict[str, np.ndarray]:
        """For each covariate, which samples have it."""
        return {name: ~missing(column) for name, column in self.columns.items()}

    def design(self, rows: np.ndarray, correlation: Correlation, run_log: RunLog) -> np.ndarray | None:
        """The basis of the covariates on these samples, or None if they do not vary."""
        parts = []
        for name, column in self.columns.items():
            levels, codes = np.unique(column[rows], return_inverse=True)
            if column.dtype.kind == "f":
                parts.append(correlation.transform(column[rows, None]))
                if 2 < len(levels) <= min(FEW_LEVELS, len(rows) // 4) and (levels == np.rint(levels)).all():
                    run_log.warn(
                        f"The covariate {name!r} has {len(levels)} whole-number values and is taken as a quantity. If "
                        f"they are labels, such as batches, add {flag('categorical', name)}."
                    )
            elif len(levels) > min(MAX_COVARIATES, len(rows) - 3):
                raise InputError(
                    f"The covariate {name!r} has {len(levels):,} categories for {len(rows):,} samples, which is too "
                    f"many (the limit is {MAX_COVARIATES}, or 3 fewer than the samples). If it identifies samples, "
                    f"leave it out by naming the others with {flag('covariate_columns')}."
                )
            else:
                parts.append(codes[:, None] == np.arange(1, len(levels)))
        if sum(part.shape[1] for part in parts) > MAX_COVARIATES:
            raise InputError(f"The covariates make more than {MAX_COVARIATES} columns, the limit. Use fewer of them.")
        basis = design_basis(np.column_stack(parts).astype(np.float64)) if parts else None
        return basis if basis is not None and basis.shape[1] > 1 else None
