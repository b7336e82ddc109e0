"""The samples behind a pair's correlation, as a scatter plot."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fabdask._checks import as_names
from fabdask._errors import InputError
from fabdask._messages import first_few
from fabdask._prepare.reload import ReloadedCohort, reload_features, reload_groups
from fabdask._report.chosen_genes import names_of, stored
from fabdask._report.style import BLUE, LEGEND, LITERAL, VERMILION, axes, gene_labels, q_value
from fabdask._result.dataset import as_result, outcome_of
from fabdask._result.edge_search import Edges
from fabdask._result.queries import ResultOrPath
from fabdask._stats.standardise import standardise

MOST_DOTS = 2000
_LOOKS: tuple[dict[str, Any], ...] = {"color": BLUE, "marker": "o"}, {"color": VERMILION, "marker": "^"}


@dataclass(frozen=True)
class Cloud:
    """The samples of one group that have both values."""

    name: str
    x: np.ndarray
    y: np.ndarray
    r: float


def pair(
    result: ResultOrPath,
    gene_a: str,
    gene_b: str,
    data: Any = None,
    *,
    against: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One pair's scatter plot, with its least-squares line; of a comparison, in both groups.

    The values are read again from the run's files, or from `data` and `against` if the run was given objects or the
    files have moved. They get the run's transform, and if it had covariates are shown as standardised residuals. Of
    over 2,000 samples, a random 2,000 are drawn. In a result of `against`, `gene_a` is the feature. For a
    comparison, `data` is ``(a, b)``, or the one table that has both groups.
    """
    result = as_result(result)
    outcome, source = outcome_of(result), Edges(result)
    a, b = (stored(source, outcome)[_one(source, name, side)] for side, name in enumerate((gene_a, gene_b)))
    if a == b or min(a, b) >= outcome.layout.n_rows:
        raise InputError(f"The run did not test {gene_a} with {gene_b}. Choose two genes of which one has a row.")
    cells, labels = outcome.cells(np.array([min(a, b)]), np.array([max(a, b)])), names_of(outcome)[1]
    names = group_names(result)
    values = [cells[name].item() for name in (("r_a", "r_b", "q") if len(names) > 1 else ("r", "q_fab"))]
    if np.isnan(values).any():
        raise InputError(f"{gene_a} and {gene_b} could not be tested: one is constant, or they share too few samples.")
    groups = [
        clouds(result, cohort, [(a, b, r)], against, storage_options, name)[0]
        for cohort, r, name in zip(reload_groups(result, data, storage_options), values, names, strict=False)
    ]
    return draw_pair(axes(ax, (4.6, 4.2)), groups, labels[a], labels[b], values[-1], legend=len(groups) > 1)


def group_names(result: xr.Dataset) -> list[str]:
    """A test has one group, without a name."""
    names = [group["name"] for group in json.loads(result.attrs.get("groups", '[{"name": ""}]'))]
    return names if len(set(names)) == len(names) else ["group a", "group b"]


def _one(source: Edges, name: str, side: int) -> int:
    if len(as_names(name)) != 1:
        raise InputError("A pair is two genes. Give one name as gene_a, and one as gene_b.")
    found = [at for at in source.locate(name) if source.is_feature[at] == (source.cross and not side)]
    if not found:
        raise InputError(f"{name} is on the other side. Give the feature as gene_a, and the gene as gene_b.")
    if len(found) > 1:
        raise InputError(
            f"{name} stands for several genes: {first_few([source.genes[at] for at in found])}. Choose one."
        )
    return found[0]


def is_adjusted(cohort: ReloadedCohort) -> bool:
    return cohort.design is not None and cohort.design.shape[1] > 1


def clouds(
    result: xr.Dataset,
    cohort: ReloadedCohort,
    pairs: Sequence[tuple[int, int, float]],
    against: Any,
    storage_options: Mapping[str, Any] | None,
    name: str = "",
) -> list[Cloud]:
    """For pairs of stored places, with the r that the values must give."""
    outcome, places = outcome_of(result), np.unique([(a, b) for a, b, _ in pairs])
    (names, position), first = outcome.result.labels(), outcome.layout.first_column
    genes = position[places[places >= first]] - first
    values = cohort.values(genes)
    standard = cohort.standardised(genes, values.copy()).values
    if features := [names[place] for place in places[places < first]]:
        more = reload_features(result, cohort, features, against, storage_options)
        values = np.hstack([more, values])
        standard = np.hstack([standardise(more.copy(), cohort.design, cohort.spearman).values, standard])
    found = []
    for a, b, r in pairs:
        ends = np.searchsorted(places, [a, b])
        both = np.isfinite(standard[:, ends]).all(axis=1)
        design = np.ones((np.count_nonzero(both), 1)) if cohort.design is None else cohort.design[both]
        tested = standard[np.ix_(both, ends)]
        tested = tested - design @ np.linalg.lstsq(design, tested)[0]  # With gaps, on the samples that the pair shares.
        if features and not abs(tested[:, 0] @ tested[:, 1] / (np.linalg.norm(tested, axis=0).prod() or 1) - r) < 1e-3:
            raise InputError(f"The second table does not give the run's correlations for {names[a]}. Give the run's.")
        x, y = (tested if is_adjusted(cohort) else values[np.ix_(both, ends)]).T
        found.append(Cloud(name, x, y, r))
    return found


def draw_pair(ax: Axes, groups: Sequence[Cloud], x_name: str, y_name: str, q: float, legend: bool = False) -> Axes:
    for cloud, look in zip(groups, _LOOKS, strict=False):
        some = np.sort(np.random.default_rng(0).permutation(len(cloud.x))[:MOST_DOTS])
        label = gene_labels([cloud.name])[0]
        area = float(np.clip(150 / np.sqrt(len(some)), 3, 20))
        ax.scatter(cloud.x[some], cloud.y[some], s=area, alpha=0.6, linewidths=0, label=f" {label}", **look)
        x, ends = cloud.x - cloud.x.mean(), np.array([cloud.x.min(), cloud.x.max()])
        line = cloud.y.mean() + (ends - cloud.x.mean()) * (x @ cloud.y) / (x @ x)
        ax.plot(ends, line, color="0.2" if len(groups) == 1 else look["color"], linewidth=1)
    ax.set_xlabel(gene_labels([x_name])[0], **LITERAL)
    ax.set_ylabel(gene_labels([y_name])[0], **LITERAL)
    ax.locator_params(nbins=3)
    ax.tick_params(labelsize="small")
    ax.tick_params(axis="y", labelrotation=90)  # Their width is then the same for any values.
    for tick in ax.get_yticklabels():
        tick.set_verticalalignment("center")
    ax.ticklabel_format(useOffset=False, style="plain")
    said = q_value(q)
    said = f"q {said[0]} {said[1:]}" if said.startswith("<") else f"q = {said}"
    size = "medium" if legend or len(groups) == 1 else "small"
    ax.set_title(f"r = {' to '.join(f'{cloud.r:.2f}' for cloud in groups)}, {said}", loc="left", fontsize=size)
    if legend:
        for text in ax.legend(loc="best", handletextpad=0, borderpad=0.2, **LEGEND).get_texts():
            text.set(**LITERAL)
    return ax
