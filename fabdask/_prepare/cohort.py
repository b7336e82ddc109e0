"""The part of a source that takes part in a run, and how its values are read."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fabdask._stats.counts import Transform
from fabdask._stats.hidden_factors import HiddenFactors
from fabdask._stats.pvalues import share_of
from fabdask._store.source import Matrix, Source, band_height


@dataclass(frozen=True)
class Cohort:
    source: Source
    name: str
    rows: np.ndarray
    columns: np.ndarray
    """For each tested gene, its column in the source, or -1."""
    transform: Transform
    has_gaps: bool
    density: float
    """The share of the observed values that are not 0."""
    single: bool
    """Whether the values are in single precision."""
    fingerprint: str
    covariates: list[str] = field(default_factory=list)
    design: np.ndarray | None = None
    """With covariates: a column of ones, then orthogonal columns that span them."""
    covariates_fingerprint: str = ""
    depth: str = "unseen"
    """Whether genes are "independent" of depth, are "adjusted" for it, or "depend" on it still."""
    cells: tuple[list[str], np.ndarray, np.ndarray] | None = None
    """With subjects: the names and the rows of the samples that were combined, and each one's subject."""
    combined: str = "none"
    """Whether each sample is the "sum" or the "mean" of a subject's samples."""
    replicates: tuple[np.ndarray, ...] = ()
    """The groups of samples that were found to be replicates and are allowed for, by their places among `rows`."""
    independent_share: float = 1.0
    """The effective number of samples that the replicates leave, as a share of their number."""
    without_features: Cohort | None = None
    """Where the features of a second table come first: the cohort without them."""

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def n_covariates(self) -> int:
        return 0 if self.design is None else self.design.shape[1] - 1

    @property
    def n_independent(self) -> int:
        """The number of independent samples, less the covariates."""
        return int(share_of(self.n, self.independent_share)) - self.n_covariates

    def description(self, hidden: HiddenFactors | None = None) -> dict[str, Any]:
        """What a result records of the cohort's samples. The size that `hidden` gives allows for replicates already."""
        return {
            "n_samples": self.n,
            "n_covariates": self.n_covariates,
            "n_independent": self.n_independent,
            "n_effective": hidden.n_effective if hidden else self.n_independent,
            "size_factors": self.transform.size_factors,
            "combined": self.combined,
            "factor_strengths": hidden.strengths.round(6).tolist() if hidden else [],
            "replicates": [[self.source.samples[row] for row in self.rows[group]] for group in self.replicates[:100]],
        }

    @property
    def samples(self) -> list[str]:
        return [self.source.samples[row] for row in self.rows]

    def read(self, genes: np.ndarray | slice) -> np.ndarray:
        """The transformed values of some of the tested genes."""
        return read_columns(self.source.matrix, self.rows, self.columns[genes], self.transform)


def read_rows(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """These rows, which are in rising order, without ever reading more than a band at once."""
    parts = []
    for run in row_runs(rows, matrix.shape[1]):
        values = matrix.read(slice(int(run[0]), int(run[-1]) + 1))
        parts.append(values if len(values) == len(run) else values[run - run[0]])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def row_runs(rows: np.ndarray, n_columns: int) -> list[np.ndarray]:
    """The rows, split by the band in which they lie."""
    return np.split(rows, np.flatnonzero(np.diff(rows // band_height(n_columns))) + 1)


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These columns, with NaN for each -1."""
    if len(columns) == values.shape[1] and (columns == np.arange(len(columns))).all():
        return values
    taken = values[:, columns] if values.flags.f_contiguous else values.take(columns, axis=1)
    taken[:, columns < 0] = np.nan
    return taken


def read_columns(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, transform: Transform) -> np.ndarray:
    """These samples and genes, transformed. A sample's total is over every gene, chosen or not."""
    parts = []
    for run in row_runs(rows, matrix.shape[1]):
        band = read_rows(matrix, run)
        parts.append(transform(take_columns(band, columns), transform.sizes_of(run, band), columns))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


MOST_ROWS = 8192
_MOST_GENES = 512
_RUN = 256
"""Neighbouring samples are read together."""


def probed_genes(cohort: Cohort) -> np.ndarray:
    """Places among the tested genes, and among the features of a second table."""
    present = np.flatnonzero(cohort.columns >= 0)
    features = len(cohort.columns) - len((cohort.without_features or cohort).columns)
    sides = [side for side in (present[present < features], present[present >= features]) if len(side)]
    spread = [side[np.unique(np.linspace(0, len(side) - 1, _MOST_GENES).round().astype(int))] for side in sides]
    return np.concatenate(spread)


def probed_rows(n: int) -> np.ndarray:
    if n <= MOST_ROWS:
        return np.arange(n)
    return np.unique(np.linspace(0, n - _RUN, MOST_ROWS // _RUN).astype(int)[:, None] + np.arange(_RUN))
