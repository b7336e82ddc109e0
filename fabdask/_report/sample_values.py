"""What a report shows of single samples: values for scatter plots, annotations, and the first principal components.

Nothing else in the report depends on single samples, so a report without the samples' values does not call this file.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.linalg import svds

from fabdask._errors import InputError
from fabdask._modules.requested_tests import RequestedTests
from fabdask._options.inputs import CohortInputs
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import aligned_columns
from fabdask._progress import Observer
from fabdask._report.pair_plots import adjustments, group_names, variable_values
from fabdask._result.kinds import Outcome
from fabdask._store.source import annotation_column

MOST_SAMPLES = 2000
"""The picture of the samples shows a random choice of so many, which bounds its time for any number of cells."""
_MOST_COMPONENT_GENES = 2000
_FEWEST_DOTS, _MOST_DOTS = 100, 1000
"""In a scatter plot. Rather than show fewer samples than this, the report leaves out the values of some genes."""
_MOST_ANNOTATIONS = 40
_NAMED_OUTLIERS = 10
_OUTLIER_DEVIATIONS, _OUTLIER_RATIO = 5, 1.5


@dataclass(frozen=True)
class Components:
    """The first two principal components of the standardised genes, before any adjustment."""

    scores: np.ndarray
    """Samples x 2."""
    shares: np.ndarray
    """Of the variance."""
    n_genes: int
    outliers: np.ndarray
    """Places among the samples, the furthest from the average sample first."""


@dataclass(frozen=True)
class SampleValues:
    samples: list[np.ndarray]
    """For each group, the samples that the report knows, in random order. Scatter plots show the first of them."""
    names: list[str]
    """Of those samples, one group after the other. So are the annotations and the components."""
    n_samples: int
    """In the run."""
    genes: np.ndarray
    """The stored places of the genes that have values, in rising order."""
    values: list[np.ndarray]
    """For each group, the samples of the scatter plots x those genes."""
    adjusted_for: list[str]
    annotations: dict[str, np.ndarray]
    """Numbers with NaN, or text with None. Those that go with the components most closely come first."""
    components: Components | None

    @property
    def n_plotted(self) -> int:
        return sum(map(len, self.values))

    @property
    def outlier_names(self) -> dict[int, str]:
        """The names of the furthest outliers, by their places. The report names no other sample."""
        places = self.components.outliers[:_NAMED_OUTLIERS].tolist() if self.components else []
        return {place: self.names[place] for place in places}


def read_sample_values(
    result: xr.Dataset,
    outcome: Outcome,
    groups: Sequence[Cohort],
    tests: RequestedTests,
    traits: Sequence[str],
    genes_by_priority: np.ndarray,
    most_values: int,
    is_checked: bool,
) -> SampleValues:
    """The values of as many samples and genes as `most_values` allows. `traits` names the columns that were tested.

    Unless `is_checked` says that this has been done, all of the data is compared with what the run recorded.
    """
    n_dots = int(np.clip(most_values // len(genes_by_priority), _FEWEST_DOTS, _MOST_DOTS)) // len(groups)
    rng = np.random.default_rng(0)
    samples = [rng.permutation(len(group.samples))[: MOST_SAMPLES // len(groups)] for group in groups]
    plotted = [some[:n_dots] for some in samples]
    genes = np.sort(genes_by_priority[: most_values // sum(map(len, plotted))])

    (names, position), first_gene = outcome.result.labels(), outcome.layout.first_column
    columns, variables = position[genes[genes >= first_gene]] - first_gene, genes[genes < first_gene]
    adjusted_for = adjustments(result, groups)
    values = [
        _scatter_values(group, some, columns, bool(adjusted_for), is_checked)
        for group, some in zip(groups, plotted, strict=True)
    ]
    annotations = _annotations(result, groups, samples, tests, traits)
    if len(variables):
        titles = [names[place] for place in variables]
        raw, tested = variable_values(result, groups[0], titles, tests.traits, tests.storage_options)
        values[0] = np.hstack([(tested if adjusted_for else raw)[plotted[0]], values[0]])
        annotations = dict(zip(titles[:_MOST_ANNOTATIONS], raw[samples[0]].T, strict=False)) | annotations

    n_genes = len(groups[0].genes)
    spread = np.unique(np.linspace(0, n_genes - 1, _MOST_COMPONENT_GENES).round().astype(int))
    components = principal_components(np.vstack([_raw(*each, spread) for each in zip(groups, samples, strict=True)]))
    usable = {name: column for name, column in annotations.items() if _can_colour(column)}
    order = sorted(usable, key=lambda name: -_variance_explained(components, usable[name]) if components else 0)
    return SampleValues(
        samples,
        [group.samples[sample] for group, some in zip(groups, samples, strict=True) for sample in some],
        sum(len(group.samples) for group in groups),
        genes,
        values,
        adjusted_for,
        {name: usable[name] for name in order[:_MOST_ANNOTATIONS]},
        components,
    )


def _raw(cohort: Cohort, samples: np.ndarray, genes: np.ndarray) -> np.ndarray:
    """These samples x these genes, after the run's transform. No other sample is held in memory."""
    return replace(cohort, rows=cohort.rows[samples]).values(genes)


def _scatter_values(
    cohort: Cohort, samples: np.ndarray, genes: np.ndarray, adjusted: bool, is_checked: bool
) -> np.ndarray:
    if adjusted:
        values = np.empty((len(samples), len(genes)), np.float32)
        for span, strip in cohort.strips():
            inside = (genes >= span.start) & (genes < span.stop)
            values[:, inside] = strip.values[np.ix_(samples, genes[inside] - span.start)]
        return values
    for _ in () if is_checked else cohort.strips():
        pass  # Reading the strips refuses data that is not the run's.
    return _raw(cohort, samples, genes)


def principal_components(values: np.ndarray) -> Components | None:
    """Of samples x genes, with each gap filled by its gene's mean. There are none for under three samples or genes.

    A sample is an outlier if its distance from the average sample is at least 1.5 times the median distance, and 5
    robust standard deviations above it.
    """
    observed = np.isfinite(values)
    x = np.where(observed, values, 0.0)
    x /= np.maximum(np.abs(x).max(axis=0), np.finfo(float).tiny)
    counts = np.maximum(observed.sum(axis=0), 1)
    x = np.where(observed, x - x.sum(axis=0) / counts, 0)
    deviation = np.sqrt((x**2).sum(axis=0) / counts)
    varies = deviation > 1e-12
    x, observed = x[:, varies] / deviation[varies], observed[:, varies]
    if min(x.shape) < 3:
        return None
    left, singular, _ = svds(x, k=2, v0=np.random.default_rng(0).normal(size=min(x.shape)), tol=1e-6)
    order = np.argsort(-singular)
    scores = left[:, order] * singular[order]
    scores *= np.where((scores**3).sum(axis=0) < 0, -1, 1)

    squares = (x**2).sum(axis=1)
    distance = np.sqrt(squares / np.maximum(observed.sum(axis=1), 1))
    median = np.median(distance)
    robust_deviation = 1.4826 * np.median(np.abs(distance - median))
    limit = max(median + _OUTLIER_DEVIATIONS * robust_deviation, _OUTLIER_RATIO * median)
    furthest = np.argsort(-distance, kind="stable")
    return Components(scores, singular[order] ** 2 / squares.sum(), x.shape[1], furthest[distance[furthest] > limit])


def _annotations(
    result: xr.Dataset,
    groups: Sequence[Cohort],
    samples: Sequence[np.ndarray],
    tests: RequestedTests,
    traits: Sequence[str],
) -> dict[str, np.ndarray]:
    """The tested traits, the annotations in the data's own file, and in a comparison the group."""
    rows = [group.rows[some] for group, some in zip(groups, samples, strict=True)]
    found: dict[str, np.ndarray] = {}
    if len(groups) > 1:
        found["Group"] = np.repeat(np.array(group_names(result), dtype=object), list(map(len, rows)))
    if traits:
        inputs, silent = CohortInputs(storage_options=tests.storage_options), RunLog(Observer())
        with contextlib.suppress(InputError):  # The modules can also be tested against a second assay.
            table = aligned_columns(tests.traits, None, groups[0].source, inputs, silent)
            found |= {name: table[name][rows[0]] for name in traits if name in table}
    for name in groups[0].source.annotations:
        if name not in found and all(name in group.source.annotations for group in groups):
            parts = [annotation_column(group.source.annotations[name]()) for group in groups]
            if len({part.dtype.kind for part in parts}) == 1:
                found[name] = np.concatenate([part[some] for part, some in zip(parts, rows, strict=True)])
    return found


def _can_colour(column: np.ndarray) -> bool:
    """Whether an annotation varies, and is not text that merely identifies the samples."""
    n_values = pd.Series(column).nunique()
    return 1 < n_values <= (len(column) if column.dtype.kind == "f" else max(len(column) // 2, 2))


def _variance_explained(components: Components, column: Any) -> float:
    """The share of the two components' variance that an annotation explains, less the share expected by chance."""
    known = np.isfinite(column) if column.dtype.kind == "f" else pd.notna(column)
    if not known.any():
        return 0.0
    scores = components.scores[known] - components.scores[known].mean(axis=0)
    if column.dtype.kind == "f":
        design = (column[known] - column[known].mean())[:, None]
        fitted, n_terms = design @ np.linalg.lstsq(design, scores)[0], 1
    else:
        by_level = pd.DataFrame(scores).groupby(column[known])
        fitted, n_terms = by_level.transform("mean").to_numpy(), by_level.ngroups - 1
    by_chance = (scores**2).sum() * n_terms / max(len(scores) - 1, 1)
    return float(((fitted**2).sum() - by_chance) / (components.scores**2).sum())
