"""Reads the second table of `against`: traits with a row for each sample, or another assay."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs
from fabdask._prepare.read_options import side_options, values_of
from fabdask._prepare.run_log import RunLog, SilentObserver
from fabdask._prepare.sample_annotations import aligned_table
from fabdask._store.source import DenseMatrix, Source

_ASSAY = 200
"""A table of more features is no list of traits, and is read as expression data is."""


@dataclass(frozen=True)
class SecondTable:
    source: Source
    """Its `genes` are the features."""
    rows: np.ndarray
    """For each of the cohort's samples, its row here, or -1."""
    levels: dict[str, list[str]] = field(default_factory=dict)
    """Of each text column that is kept: what stands for 0, and what for 1."""
    unusable: list[str] = field(default_factory=list)


def read_second_table(
    given: Any, cohort: Source, rows: np.ndarray, inputs: CohortInputs, levels: dict[str, list[str]] | None = None
) -> SecondTable:
    """Text is coded by `levels`, or else by the two values that it has in these rows of the cohort."""
    assay = _as_assay(given, cohort, inputs) if len(values_of(given)) == 1 else None
    if assay and len(assay.source.genes) > _ASSAY:
        return assay
    try:
        return _as_traits(given, cohort, rows, inputs, levels)
    except InputError:
        if assay:
            return assay
        raise


def _as_assay(given: Any, cohort: Source, inputs: CohortInputs) -> SecondTable | None:
    """The cohort's sample names show which way round it is."""
    for genes in (None, "columns", "rows"):
        with contextlib.suppress(InputError):
            source = read_expression(given, replace(side_options(inputs), genes=genes))
            if source.named_samples != cohort.named_samples:
                continue
            if not source.named_samples and len(source.samples) != len(cohort.samples):
                continue
            places = {name: row for row, name in enumerate(source.samples)}
            rows = np.array([places.get(name, -1) for name in cohort.samples])
            if (rows >= 0).any() and len(places) == len(source.samples):
                return SecondTable(source, rows)
    return None


def _as_traits(
    given: Any, cohort: Source, rows: np.ndarray, inputs: CohortInputs, known: dict[str, list[str]] | None
) -> SecondTable:
    if len(getattr(given, "shape", ())) == 2 and hasattr(given, "obs_names"):
        raise InputError(
            f"No sample of {cohort.name} ({first_few(cohort.samples, 3)}) is in the AnnData of {flag('against')} "
            f"({first_few(list(given.obs_names), 3)}), or its names repeat. Give both the same sample names, once "
            "each."
        )
    notes = RunLog(SilentObserver())
    name, columns = aligned_table(given, None, cohort, inputs, notes)
    values, levels = {}, {}
    for title, column in columns.items():
        if column.dtype.kind == "f":
            values[title] = column
        elif len(two := sorted(set(column[rows]) - {None}) if known is None else known.get(title, [])) == 2:
            values[title] = np.where(column == two[1], 1.0, np.where(column == two[0], 0.0, np.nan))
            levels[title] = two
    if not values:
        raise InputError(
            f"{name} has no column of numbers, nor one of text with two values: it has {first_few(list(columns))}. "
            "For a trait with more categories, add a column of 0 and 1 for each."
        )
    matrix = DenseMatrix(np.column_stack(list(values.values())))
    source = Source(matrix, cohort.samples, list(values), name, notes=notes.warnings)
    return SecondTable(source, np.arange(len(cohort.samples)), levels, [t for t in columns if t not in values])
