"""Sums the counts of each donor's cells, a band of cells at a time."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import psutil

from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import Annotations, missing, texts
from fabdask._prepare.scan import over_bands
from fabdask._store.location import format_bytes
from fabdask._store.source import DenseMatrix, Source

_FEW_CELLS = 10


class Sums:
    """`source` has a sample for each value of the annotation, in sorted order."""

    def __init__(self, cells: Source, rows: np.ndarray, annotations: Annotations, by: str, name: str, run_log: RunLog):
        labels = texts(annotations[by])
        unknown = missing(labels[rows])
        run_log.drop(name, "samples", [cells.samples[row] for row in rows[unknown]], f"have no {by}")
        self._rows, self._by = rows[~unknown], by
        if not len(self._rows):
            raise InputError(f"No cell of {name} has a {by}. Give {flag('pseudobulk')} another annotation.")
        donors, self._first, self._codes = np.unique(labels[self._rows], return_index=True, return_inverse=True)
        self.source = summed(cells, self._rows, self._codes, donors.tolist())
        self.cells = [cells.samples[row] for row in self._rows], self._rows, self._codes
        sizes = np.bincount(self._codes)
        if np.median(sizes) >= _FEW_CELLS and (thin := donors[sizes < _FEW_CELLS].tolist()):
            run_log.warn(
                f"Samples of {name} that sum fewer than {_FEW_CELLS} cells are far noisier than the rest "
                f"({len(thin):,}): {first_few(thin)}. Consider leaving them out with {flag('subset')}."
            )

    def of_donors(self, name: str, column: np.ndarray) -> np.ndarray:
        """An annotation of the cells, which must be the same for all of a donor's."""
        labels = texts(column)[self._rows]
        if len(varying := np.flatnonzero(labels != labels[self._first][self._codes])):
            raise InputError(
                f"The covariate {name!r} varies among the cells of {self._by} "
                f"{self.source.samples[self._codes[varying[0]]]}, so their sum has no one value of it. Name other "
                f"columns with {flag('covariate_columns')}, or give a table with a row for each sum."
            )
        return column[self._rows][self._first]


def summed(cells: Source, rows: np.ndarray, codes: np.ndarray, names: list[str]) -> Source:
    """The sums of these rows by their codes. A sum is missing if any of its values is."""
    shape = len(names), len(cells.genes)
    if (needed := 8 * shape[0] * shape[1]) > psutil.virtual_memory().available / 2:
        raise InputError(
            f"{flag('pseudobulk')} makes {shape[0]:,} samples, which need {format_bytes(needed)} of memory. Give an "
            "annotation with fewer values, such as the donor."
        )
    code_of = np.zeros(len(cells.samples), dtype=np.int32)
    code_of[rows] = codes
    sums = np.zeros(shape)
    for present, part in over_bands("pseudobulk", cells, rows, partial(_sum_band, code_of, cells.name)):
        sums[present] += part
    return replace(cells, matrix=DenseMatrix(sums), samples=names, named_samples=True, annotations={}, location=None)


def _sum_band(code_of: np.ndarray, name: str, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if (low := np.fmin.reduce(values, None)) < 0:
        raise InputError(
            f"{name} has the negative value {low:g}, and {flag('pseudobulk')} sums counts. Give raw counts; an "
            f"AnnData may have them in a {flag('layer')}."
        )
    codes = code_of[rows]
    present = np.unique(codes)
    return present, np.stack([values[codes == code].sum(axis=0, dtype=np.float64) for code in present])
