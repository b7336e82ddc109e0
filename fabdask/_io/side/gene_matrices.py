"""Tables of numbers about genes: loadings and correlations. They are read as expression tables are."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fabdask._io.expression import read_expression
from fabdask._io.files import is_path
from fabdask._io.labels import CohortNote, number_repeats
from fabdask._io.objects import is_instance
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import shown_by_labels
from fabdask._store.source import DenseMatrix, Source


def read_loadings(data: Any, options: ReadOptions) -> Source:
    """Factors x genes, from a table with a row for each gene, or with a column for each if its labels show that."""
    if is_instance(data, "pandas", "Series"):
        data = data.to_frame("factor")
    elif isinstance(data, np.ndarray) and data.ndim == 1:
        data = data[:, None]
    source = _read(data, replace(options, genes="rows"), "loadings")
    if shown_by_labels(source.genes, source.samples) == "columns":
        return _read(data, replace(options, genes="columns"), "loadings")
    return source


def read_correlations(data: Any, options: ReadOptions) -> Source:
    """The matrix's rows are the Source's samples. If just one triangle is given, the other mirrors it."""
    source = _read(data, replace(options, genes="columns"), "correlations")
    source.samples = number_repeats(source.samples)
    n_rows, n_columns = source.matrix.shape
    is_aligned = n_rows == n_columns and (source.samples == source.genes or not source.named_samples)
    if is_aligned and isinstance(source.matrix, DenseMatrix) and np.isnan(values := source.matrix.values).any():
        is_given = ~np.isnan(values)
        if not np.triu(is_given, 1).any() or not np.tril(is_given, -1).any():
            source.matrix = DenseMatrix(np.where(is_given, values, values.T))
    return source


def _read(data: Any, options: ReadOptions, what: str) -> Source:
    source = read_expression(data, replace(options, is_expression=False))
    source.notes = [note for note in source.notes if not isinstance(note, CohortNote)]
    if not is_path(data):
        source.name += f" of {what}"
    return source
