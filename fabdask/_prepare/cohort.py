"""A cohort: the part of a source that takes part in a run, and how its values are prepared.

A result keeps a record of each cohort that it tested. Given the same data, the record restores the cohort, so that
modules and plots see the very values that were tested.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import first_few
from fabdask._prepare.bounded_memory import read_columns, row_runs, scratch_array
from fabdask._prepare.combine_subjects import Members, combine
from fabdask._stats.correlations import Correlation
from fabdask._stats.counts import Transform
from fabdask._stats.hidden_factors import HiddenFactors
from fabdask._stats.pvalues import share_of
from fabdask._stats.standardise import Standardised, standardise
from fabdask._store.source import Source

Role = Literal["tested", "external"]
"""The pairs of a tested cohort get p-values. An external one only informs their priors."""

AGREEMENT = 1e-4
"""Values that are read again may differ by this much from the run's, as they do if a file was saved with rounding."""
_STRIP_VALUES = 2**21


@dataclass(frozen=True)
class Cohort:
    source: Source
    name: str
    genes: list[str]
    """The run's genes. They are in the order of the tiles during the run, and in that of the input once restored."""
    rows: np.ndarray
    columns: np.ndarray
    """For each of `genes`, its column in the source, or -1."""
    transform: Transform
    correlation: Correlation
    role: Role = "tested"
    reading: dict[str, Any] = field(default_factory=dict)
    """Where the source's file is, and the options with which it was read."""
    members: Members | None = None
    """The samples behind each subject, if any were combined."""
    combined: str = "none"
    """Whether each sample is the "sum" or the "mean" of a subject's samples."""
    covariates: list[str] = field(default_factory=list)
    design: np.ndarray | None = None
    """With covariates: a column of ones, then orthogonal columns that span them."""
    depth: str = "unseen"
    """Whether genes are "independent" of depth, are "adjusted" for it, or "depend" on it still."""
    replicates: tuple[np.ndarray, ...] = ()
    """The groups of samples that were found to be replicates and are allowed for, by their places among `rows`."""
    independent_share: float = 1.0
    """The effective number of samples that the replicates leave, as a share of their number."""
    without_features: Cohort | None = None
    """Where the features of a second table come first: the cohort without them."""

    # These are found by the scan that plans a run. A restored cohort has no need of them.
    has_gaps: bool = True
    density: float = 1.0
    """The share of the observed values that are not 0."""
    single: bool = False
    """Whether the values are in single precision."""
    fingerprint: str = ""
    covariates_fingerprint: str = ""

    # These are known once the genes have been standardised.
    hidden: HiddenFactors | None = None
    """The factors that are damped."""
    sketch: np.ndarray | None = None
    """Each gene's checksum. Genes that are standardised again are checked against it."""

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

    @property
    def n_effective(self) -> int:
        """The sample size of the tests. The one that is measured on damped values allows for replicates already."""
        return self.hidden.n_effective if self.hidden else self.n_independent

    @property
    def effective_share(self) -> float:
        """The effective sample size, as a share of the samples less the covariates."""
        return self.n_effective / (self.n - self.n_covariates)

    @property
    def samples(self) -> list[str]:
        return [self.source.samples[row] for row in self.rows]

    def values(self, genes: np.ndarray | slice) -> np.ndarray:
        """Samples x these genes, transformed but not adjusted, with NaN where a value is missing."""
        order = np.argsort(self.rows)
        values = read_columns(self.source.matrix, self.rows[order], self.columns[genes], self.transform)
        return values if (np.diff(order) > 0).all() else values[np.argsort(order)]

    def standardised(self, genes: np.ndarray | slice, values: np.ndarray | None = None) -> Standardised:
        """These genes as the run tested them. Give their `values` if those are at hand."""
        with np.errstate(all="ignore"):  # Other data may hold anything.
            done = standardise(self.values(genes) if values is None else values, self.design, self.correlation)
        if self.sketch is not None:
            agrees = np.abs(done.profile["sketch"] - self.sketch[genes]) <= AGREEMENT
            if differing := [self.genes[gene] for gene in np.arange(len(self.genes))[genes][~agrees]]:
                raise not_the_data(self.source, f"the values of {first_few(differing)} differ")
        return self.hidden.adjust(done, self.design) if self.hidden else done

    def strips(self) -> Iterator[tuple[slice, Standardised]]:
        """All genes, in bounded memory. The source is read once, through a temporary file if it is large."""
        n_genes = len(self.genes)
        turned, order, done = scratch_array((n_genes, self.n), np.float64), np.argsort(self.rows), 0
        for run in row_runs(self.rows[order], self.source.matrix.shape[1]):
            with np.errstate(all="ignore"):
                band = read_columns(self.source.matrix, run, self.columns, self.transform)
            turned[:, done : done + len(run)] = band.T
            done += len(run)
        width, back = max(_STRIP_VALUES // self.n, 1), np.argsort(order)
        for start in range(0, n_genes, width):
            span = slice(start, min(start + width, n_genes))
            yield span, self.standardised(span, turned[span].take(back, axis=1).T)

    def description(self) -> dict[str, Any]:
        """What a result says of the cohort's samples, among its attributes."""
        return {
            "n_samples": self.n,
            "n_covariates": self.n_covariates,
            "n_independent": self.n_independent,
            "n_effective": self.n_effective,
            "size_factors": self.transform.size_factors,
            "combined": self.combined,
            "factor_strengths": self.hidden.strengths.round(6).tolist() if self.hidden else [],
            "replicates": [[self.source.samples[row] for row in self.rows[group]] for group in self.replicates[:100]],
        }

    def record(self) -> dict[str, np.ndarray]:
        """The arrays from which `restored` makes the cohort again. docs/reference/store-formats.md describes them."""
        assert self.sketch is not None
        if own := self.without_features:
            return replace(own, hidden=self.hidden, sketch=self.sketch[-len(own.genes) :]).record()
        arrays = {
            "reading": json.dumps(self.reading),
            "samples": self.samples,
            "rows": self.rows,
            "sketch": self.sketch,
        }
        transform, hidden = self.transform, self.hidden
        if self.design is not None:
            arrays.update(design=self.design)
        if transform.share is not None and transform.dispersion is not None:
            arrays.update(share=transform.share[self.columns], dispersion=transform.dispersion[self.columns])
        if transform.library_sizes is not None:
            arrays.update(library_sizes=transform.library_sizes[self.rows])
        if self.members:
            origin, rows, codes = self.members
            names = [origin.samples[row] for row in rows]
            arrays.update(cells=names, cell_rows=rows, cell_sums=codes, sums=self.source.samples)
        if hidden:
            arrays.update(factor_vectors=hidden.vectors, factor_ratios=hidden.ratios, factor_strengths=hidden.strengths)
        return {name: np.array(values) for name, values in arrays.items()}

    def restored(self, record: Mapping[str, np.ndarray], places: np.ndarray, described: Mapping[str, Any]) -> Cohort:
        """This cohort, which has all samples of its source, prepared as the one whose record and description are given.

        `places` holds each gene's place in the record.
        """
        source, transform, members, hidden = self.source, self.transform, None, None
        if "cells" in record:
            rows = rows_of(source, record["cells"], record["cell_rows"])
            members = Members(source, np.sort(rows), record["cell_sums"][np.argsort(rows)])
            source, _ = combine(*members, record["sums"].tolist(), described["combined"])
        rows = rows_of(source, record["samples"], record["rows"])
        if "share" in record:
            share, dispersion = np.zeros((2, len(source.genes)))
            share[self.columns], dispersion[self.columns] = record["share"][places], record["dispersion"][places]
            transform = replace(transform, share=share, dispersion=dispersion)
        if "library_sizes" in record:
            library_sizes = np.zeros(len(source.samples))
            library_sizes[rows] = record["library_sizes"]
            transform = replace(transform, library_sizes=library_sizes)
        if "factor_vectors" in record:
            vectors, ratios, strengths = (record[f"factor_{name}"] for name in ("vectors", "ratios", "strengths"))
            hidden = HiddenFactors(vectors, ratios, strengths, described["n_effective"])
        return replace(
            self,
            source=source,
            rows=rows,
            transform=transform,
            members=members,
            design=record.get("design"),
            independent_share=(described["n_independent"] + described["n_covariates"]) / len(rows),
            hidden=hidden,
            sketch=record["sketch"][places],
        )


def not_the_data(source: Source, why: str) -> InputError:
    return InputError(f"{source.name} is not the data of this run: {why}. Give the data that the run was given.")


def rows_of(source: Source, names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Where these samples were, if they still are there, since names may repeat; and otherwise by name."""
    if rows.max() < len(source.samples) and [source.samples[row] for row in rows] == names.tolist():
        return rows
    place = {name: row for row, name in enumerate(source.samples)}
    if lacking := [name for name in names.tolist() if name not in place]:
        raise not_the_data(source, f"it lacks the samples {first_few(lacking)}")
    return np.array([place[name] for name in names.tolist()])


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
