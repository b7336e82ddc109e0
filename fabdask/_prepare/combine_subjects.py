"""Combines the samples of each subject, such as the cells of a donor, into one, a band of samples at a time."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fabdask._cluster.memory import free_memory
from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import Annotations, missing, texts
from fabdask._prepare.scan import over_bands
from fabdask._store.location import format_bytes
from fabdask._store.source import DenseMatrix, Source

_FEW_CELLS = 10


class Members(NamedTuple):
    """The samples that were combined: their source, their rows in it, and the number of each one's subject."""

    source: Source
    rows: np.ndarray
    codes: np.ndarray


class Subjects:
    """The subjects of some samples: one for each combination of values of the annotations `by`, in sorted order."""

    def __init__(
        self, source: Source, rows: np.ndarray, annotations: Annotations, by: list[str], name: str, run_log: RunLog
    ) -> None:
        self.by, self._name, self._run_log, self.title = by, name, run_log, " and ".join(by)
        columns = {column: texts(annotations[column]) for column in by}
        for column, labels in columns.items():
            unknown = missing(labels[rows])
            run_log.drop(name, "samples", [source.samples[row] for row in rows[unknown]], f"have no {column}")
            rows = rows[~unknown]
        if not len(rows):
            raise InputError(f"No sample of {name} has a {self.title}. Give {flag('subject')} another annotation.")
        keys = list(zip(*(labels[rows] for labels in columns.values()), strict=True))
        self._keys = sorted(set(keys))
        code_of = {key: code for code, key in enumerate(self._keys)}
        self.names, self.rows = [" / ".join(key) for key in self._keys], rows
        self.codes = np.array([code_of[key] for key in keys])
        """For each of `rows`, the number of its subject."""
        sizes = np.bincount(self.codes)
        if np.median(sizes) >= _FEW_CELLS and (thin := np.array(self.names)[sizes < _FEW_CELLS].tolist()):
            run_log.warn(
                f"Samples of {name} that combine fewer than {_FEW_CELLS} cells are far noisier than the rest "
                f"({len(thin):,}): {first_few(thin)}. Consider leaving them out with {flag('subset')}."
            )

    def names_without(self, annotations: Container[str]) -> list[str]:
        """The subjects' names, leaving out these annotations. The T cells and the B cells of a donor then share one."""
        kept = [place for place, name in enumerate(self.by) if name not in annotations] or range(len(self.by))
        return [" / ".join(key[place] for place in kept) for key in self._keys]

    def constant_annotation(self, name: str, column: np.ndarray) -> np.ndarray:
        """Each subject's value of an annotation, which must be the same for all of its samples that have one."""
        labels = texts(column)[self.rows]
        known_first = np.argsort(unknown := missing(labels), kind="stable")
        first = known_first[np.unique(self.codes[known_first], return_index=True)[1]]
        if len(varying := np.flatnonzero((labels != labels[first][self.codes]) & ~unknown)):
            raise InputError(
                f"The covariate {name!r} varies among the samples of {self.title} "
                f"{self.names[self.codes[varying[0]]]}, so their combination has no one value of it. Name other "
                f"columns with {flag('covariate_columns')}, or give a table with a row for each subject."
            )
        return (texts(column) if name in self.by else column)[self.rows][first]

    def warn_of_shared_levels(self, covariates: list[str]) -> None:
        """Sums by donor and cell type still share donors and mix cell types, unless both are adjusted for."""
        counts = [len(set(labels)) for labels in zip(*self._keys, strict=True)]
        shared = [name for name, count in zip(self.by, counts, strict=True) if 1 < count < len(self._keys)]
        if left := [name for name in shared if name not in covariates]:
            self._run_log.warn_of_validity(
                f"The samples of {self._name} are combined by {self.title}, so several of them have the same "
                f"{' or the same '.join(left)}. Any two genes that differ by {' or '.join(left)} will correlate. "
                f"Adjust for that with {flag('covariate_columns', ','.join(shared))}, or take one group at a time "
                f"with {flag('subset')}."
            )


def combine(
    source: Source, rows: np.ndarray, codes: np.ndarray, names: list[str], how: str = "auto"
) -> tuple[Source, str]:
    """A source with one sample for each code, and whether that is the "sum" or the "mean" of these rows.

    By default, counts are summed and other values averaged.
    A sum is missing if any of its values is, and a mean if all are.
    """
    shape = len(names), len(source.genes)
    if (needed := 12 * shape[0] * shape[1]) > free_memory() / 2:
        raise InputError(
            f"{flag('subject')} makes {shape[0]:,} samples, which need {format_bytes(needed)} of memory. Give an "
            "annotation with fewer values, such as the donor."
        )
    code_of = np.zeros(len(source.samples), dtype=np.int32)
    code_of[rows] = codes
    sums, gaps, are_counts = np.zeros(shape), np.zeros(shape, np.int32), True
    for present, band_sums, band_gaps, low, whole in over_bands("subjects", source, rows, partial(_sum_band, code_of)):
        if low < 0 and how == "sum":
            raise InputError(
                f"{source.name} has the negative value {low:g}, so it holds no counts that could be summed. Give raw "
                f"counts, which an AnnData may have in a {flag('layer')}; or leave out {flag('transform')}."
            )
        sums[present] += band_sums
        gaps[present] += band_gaps
        are_counts &= whole and not low < 0
    if how == "sum" or (how == "auto" and are_counts):
        how, sums[gaps > 0] = "sum", np.nan
    else:
        observed = np.bincount(codes, minlength=len(names))[:, None] - gaps
        how, sums = "mean", sums / np.where(observed > 0, observed, np.nan)
    return replace(
        source, matrix=DenseMatrix(sums), samples=names, named_samples=True, annotations={}, location=None
    ), how


def _sum_band(
    code_of: np.ndarray, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | int, float, bool]:
    """The codes in a band, their sums and numbers of missing values, the lowest value, and whether all are whole."""
    codes, gaps = code_of[rows], np.isnan(values)
    present = np.unique(codes)
    n_gaps: np.ndarray | int = 0
    if gaps.any():
        values, n_gaps = np.where(gaps, 0, values), np.stack([gaps[codes == code].sum(axis=0) for code in present])
    sums = np.stack([values[codes == code].sum(axis=0, dtype=np.float64) for code in present])
    return present, sums, n_gaps, float(values.min()), bool((np.rint(values) == values).all())
