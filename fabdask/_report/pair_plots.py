"""The scatter plot of one pair, and the values behind it."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from fabdask._checks import as_names
from fabdask._errors import InputError
from fabdask._messages import first_few, flag, group_letter, listed
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.depth_decision import COVARIATE as DEPTH_COVARIATE
from fabdask._prepare.reload_cohort import reload_features, reload_groups
from fabdask._report.chosen_genes import names_and_labels, stored_places
from fabdask._report.style import BLUE, LEGEND, LITERAL, VERMILION, axes, gene_labels
from fabdask._result.dataset import ResultOrPath, as_result, outcome_of
from fabdask._result.edge_search import Edges
from fabdask._result.kinds import Outcome
from fabdask._result.summary_lines import q_value
from fabdask._stats.standardise import standardise
from fabdask._store.run_attributes import described_cohorts

MOST_DOTS = 2000
_GROUP_STYLES = (BLUE, "o"), (VERMILION, "^"), ("#009E73", "s"), ("#CC79A7", "D"), ("#E69F00", "v")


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
    """Plot the samples of one pair with their least-squares line. For a comparison, it shows both groups.

    The values have the run's transform. If the run adjusted them for covariates or hidden factors, the adjusted and
    standardised values are shown. The plot says which. Of more than 2,000 samples, a random 2,000 are drawn.

    Parameters
    ----------
    result : Dataset or path
        A result of `correlation_test` or `compare`.
    gene_a, gene_b : str
        Names or symbols. For a run with `against`, `gene_a` is the variable of the second table.
    data : optional
        The data that the run tested, if it was no file or has moved. For a comparison, give ``(a, b)``, or the one
        table that has both groups.
    against : optional
        The run's second table, if it was no file or has moved.
    storage_options : mapping, optional
        Passed to fsspec for every URL.
    ax : Axes, optional
        The Matplotlib axes to draw on. The default is a new figure.

    Returns
    -------
    Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import fabdask
    >>> from matplotlib.figure import Figure
    >>> study = fabdask.simulate(n_samples=40, n_genes=12)
    >>> result = fabdask.correlation_test(study.data, study.external)
    >>> ax = fabdask.plot.pair(result, "gene01", "gene02", study.data, ax=Figure().add_subplot())
    >>> len(ax.collections[0].get_offsets())  # The samples.
    40
    """
    result = as_result(result, storage_options)
    outcome, source = outcome_of(result), Edges(result)
    places = stored_places(source, outcome)
    a, b = (places[_one_gene(source, name, is_first=not side)] for side, name in enumerate((gene_a, gene_b)))
    if a == b:
        raise InputError(f"{gene_a} and {gene_b} are the same gene. Choose two different genes.")
    if min(a, b) >= outcome.layout.n_rows:
        raise InputError(
            f"The run did not test {gene_a} with {gene_b}, since it tested only pairs that include one of "
            f"{flag('genes_of_interest')}. Choose such a pair."
        )
    cells, labels = outcome.cells(np.array([min(a, b)]), np.array([max(a, b)])), names_and_labels(outcome)[1]
    *correlations, q = (cells[name].item() for name in (*outcome.kind.correlations, outcome.kind.variable("q")))
    if np.isnan([*correlations, q]).any():
        raise InputError(f"{gene_a} and {gene_b} could not be tested: one is constant, or they share too few samples.")
    cohorts = reload_groups(result, data, storage_options)
    adjusted_for = adjustments(result, cohorts)
    values = [
        pair_values(result, outcome, cohort, [(a, b, correlations[0])], against, storage_options, bool(adjusted_for))[0]
        for cohort in cohorts
    ]
    ax = axes(ax, (4.6, 4.2))
    _draw_samples(ax, values, group_names(result), labels[a], labels[b])
    said = q_value(q)
    said = f"q < {said[1:]}" if said.startswith("<") else f"q = {said}"
    shown = f"Values adjusted for {listed(adjusted_for)}" if adjusted_for else "Raw values, not adjusted"
    if result.attrs["transform"] != "none":
        shown += f" ({result.attrs['transform']})"
    ax.set_title(f"r = {' to '.join(f'{r:.2f}' for r in correlations)}, {said}\n{shown}", loc="left", fontsize="medium")
    return ax


def group_names(result: xr.Dataset) -> list[str]:
    """A name for each of the tested cohorts. They differ from each other."""
    names = [group["name"] for group in described_cohorts(result.attrs)]
    return names if len(set(names)) == len(names) else [f"group {group_letter(at)}" for at in range(len(names))]


def _one_gene(source: Edges, name: str, is_first: bool) -> int:
    if len(as_names(name)) != 1:
        raise InputError("A pair is two genes. Give one name as gene_a, and one as gene_b.")
    found = [at for at in source.locate(name) if source.is_feature[at] == (source.has_features and is_first)]
    if not found:
        raise InputError(
            f"{name} is in the other table. Give the variable of the second table as gene_a, and the gene as gene_b."
        )
    if len(found) > 1:
        raise InputError(
            f"{name} stands for several genes: {first_few([source.genes[at] for at in found])}. Choose one."
        )
    return found[0]


def adjustments(result: xr.Dataset, groups: Sequence[Cohort]) -> list[str]:
    """What the run adjusted the values for. If it is nothing, scatter plots show the raw values."""
    done = []
    if any(group.design is not None and group.design.shape[1] > 1 for group in groups):
        is_depth_alone = len(groups) == 1 and json.loads(result.attrs["covariates"]) == [DEPTH_COVARIATE]
        done.append("sequencing depth" if is_depth_alone else "covariates")
    if any(group.hidden for group in groups):
        done.append("hidden factors")
    return done


def variable_values(
    result: xr.Dataset, cohort: Cohort, names: list[str], table: Any, storage_options: Mapping[str, Any] | None
) -> tuple[np.ndarray, np.ndarray]:
    """Samples x these variables of the run's second table: as they were given, and as they were tested."""
    raw = reload_features(result, cohort, names, table, storage_options)
    tested = standardise(raw.copy(), cohort.design, cohort.correlation)
    return raw, (cohort.hidden.adjust(tested, cohort.design) if cohort.hidden else tested).values


def pair_values(
    result: xr.Dataset,
    outcome: Outcome,
    cohort: Cohort,
    pairs: Sequence[tuple[int, int, float]],
    against: Any,
    storage_options: Mapping[str, Any] | None,
    adjusted: bool = False,
) -> list[np.ndarray]:
    """For each pair, the samples that have both values x 2. A pair is two stored places, and the run's r for them.

    A second table that does not give those correlations is refused.
    """
    places = np.unique([(a, b) for a, b, _ in pairs])
    (names, position), first_gene = outcome.result.labels(), outcome.layout.first_column
    genes = position[places[places >= first_gene]] - first_gene
    raw = cohort.values(genes)
    standardised = cohort.standardised(genes, raw.copy()).values
    if variables := [names[place] for place in places[places < first_gene]]:
        more = variable_values(result, cohort, variables, against, storage_options)
        raw, standardised = np.hstack([more[0], raw]), np.hstack([more[1], standardised])
    found = []
    for a, b, r in pairs:
        ends = np.searchsorted(places, [a, b])
        both = np.isfinite(standardised[:, ends]).all(axis=1)
        design = np.ones((np.count_nonzero(both), 1)) if cohort.design is None else cohort.design[both]
        tested = standardised[np.ix_(both, ends)]
        tested = tested - design @ np.linalg.lstsq(design, tested)[0]  # Fitted on the samples that the pair shares.
        if variables and not abs(tested[:, 0] @ tested[:, 1] / (np.linalg.norm(tested, axis=0).prod() or 1) - r) < 1e-3:
            raise InputError(
                f"The second table does not give the run's correlations for {names[a]}. Give the table that the run "
                "was given."
            )
        found.append(tested if adjusted else raw[np.ix_(both, ends)])
    return found


def _draw_samples(ax: Axes, groups: Sequence[np.ndarray], names: Sequence[str], x_name: str, y_name: str) -> None:
    for values, name, (colour, marker) in zip(groups, gene_labels(names), cycle(_GROUP_STYLES)):
        x, y = values.T
        some = np.sort(np.random.default_rng(0).permutation(len(x))[:MOST_DOTS])
        area = float(np.clip(150 / np.sqrt(len(some)), 3, 20))
        # The space keeps a name that begins with an underscore in the legend.
        ax.scatter(x[some], y[some], s=area, alpha=0.6, linewidths=0, label=f" {name}", color=colour, marker=marker)
        centred, ends = x - x.mean(), np.array([x.min(), x.max()])
        line = y.mean() + (ends - x.mean()) * (centred @ y) / (centred @ centred)
        ax.plot(ends, line, color="0.2" if len(groups) == 1 else colour, linewidth=1)
    ax.set_xlabel(gene_labels([x_name])[0], **LITERAL)
    ax.set_ylabel(gene_labels([y_name])[0], **LITERAL)
    ax.locator_params(nbins=5)
    ax.ticklabel_format(useOffset=False, style="plain")
    if len(groups) > 1:
        for text in ax.legend(loc="best", handletextpad=0, borderpad=0.2, **LEGEND).get_texts():
            text.set(**LITERAL)
