"""Plots of a whole run's p-values and prior, drawn from the histograms and the sample of pairs that it kept."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from fabdask._checks import check_real, check_switch, check_whole
from fabdask._errors import InputError
from fabdask._messages import counted, flag
from fabdask._report.style import BLUE, GUIDE, LEGEND, LINES, axes, colour_bar, count_ticks, note
from fabdask._result.dataset import ResultOrPath, as_result, outcome_of
from fabdask._result.kinds import Outcome
from fabdask._stats.fdr import Histogram
from fabdask._stats.tile import PValueRules
from fabdask._store.result import DIMS
from fabdask._store.run_attributes import has_prior_information

MAX_Z = 4.0
"""The z of duplicated genes is near 19, and would swamp any scale or correlation."""


def whole_run(result: xr.Dataset) -> Outcome:
    """The run behind a result. A selection of genes is refused, since the run's totals do not describe it."""
    outcome = outcome_of(result)
    sizes = [len(set(np.atleast_1d(result[dim].values))) for dim in DIMS]
    if sizes != [outcome.layout.n_rows, outcome.layout.n_columns]:
        raise InputError(
            f"This describes a whole run, but the result is a selection of {sizes[0]:,} x {sizes[1]:,} genes. Give the "
            "whole result, or show chosen genes with plot.heatmap or plot.network."
        )
    return outcome


def check_level(name: str, value: Any) -> float:
    if (level := check_real(name, value, 0, 1, has_flag=name == "fdr")) in (0, 1):
        raise InputError(f"{flag(name)} is {value!r}. Give a level above 0 and below 1, such as 0.05.")
    return level


class Ranking:
    """One test's p-values in rising order, each rounded up by less than 1 part in 10,000."""

    def __init__(self, histogram: Histogram) -> None:
        self._log10_p = histogram.log10_p[::-1]
        self._ranks = np.append(0, np.cumsum(histogram.counts[::-1], dtype=np.int64))
        self.total = int(self._ranks[-1])

    def log10_p(self, ranks: np.ndarray) -> np.ndarray:
        """The p-values at these ranks, where the smallest has rank 1."""
        return self._log10_p[np.searchsorted(self._ranks, ranks) - 1]

    def at_most(self, p: np.ndarray | float) -> np.ndarray:
        """How many p-values are at most `p`, which is above 0."""
        return self._ranks[np.searchsorted(self._log10_p, np.log10(p) + 1e-12)]


def rankings(outcome: Outcome) -> dict[str, Ranking]:
    return {test: Ranking(outcome.histograms[test]) for test in line_styles(outcome)}


def line_styles(outcome: Outcome) -> dict[str, dict[str, Any]]:
    """The run's tests, and how each is drawn."""
    return {
        test: {"label": title, **line} for (test, title), line in zip(outcome.kind.tests.items(), LINES, strict=False)
    }


def _run_with_prior(result: xr.Dataset) -> Outcome:
    outcome = whole_run(result)
    if "offset" not in outcome.kind.variables:
        raise InputError(
            f"This plot is about the prior, and a {outcome.kind.noun} has none. Try plot.pvalue_histogram."
        )
    return outcome


def correlation(x: np.ndarray, y: np.ndarray) -> float | None:
    """Pearson's r over the pairs that have both values, or None if there are too few or either is constant."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y = (np.clip(values[known].astype(np.float64), -MAX_Z, MAX_Z) for values in (x, y))
    return float(np.corrcoef(x, y)[0, 1]) if len(x) > 2 and min(np.ptp(x), np.ptp(y)) > 1e-9 else None


@dataclass(frozen=True)
class PriorPerformance:
    """How the prior did on the sampled pairs."""

    n_sampled: int
    with_offset: float
    """The share of pairs whose offset is not 0."""
    median_offset: float
    """The median absolute offset of those pairs."""
    capped: float
    external_correlation: float | None
    prior_correlation: float | None

    @classmethod
    def of(cls, outcome: Outcome) -> PriorPerformance:
        sample = outcome.result.summary().sample
        with_offset = sample[sample["offset"] != 0]
        size, total = np.abs(with_offset["offset"]), max(len(sample), 1)
        # Without prior information, the prior means differ only by each pair's own noise, which was taken out of them.
        informed = has_prior_information(outcome.result.attributes)
        return cls(
            n_sampled=len(sample),
            with_offset=len(with_offset) / total,
            median_offset=float(np.median(size)) if len(size) else 0.0,
            capped=np.count_nonzero(size >= PValueRules.of(outcome.result.attributes).max_offset * (1 - 1e-6)) / total,
            external_correlation=correlation(sample["external_z"], sample["z"]),
            prior_correlation=correlation(sample["prior_mean"], sample["z"]) if informed else None,
        )


_MOST_DOTS = 2000
_CURVE_POINTS = 1000
_LINK_STEPS = 25
_LEVELS = 100
_DENSITY = ListedColormap(colormaps["Greys"](np.linspace(0.15, 0.8, 128)))
_CHANCE = "Chance alone"
_NO_PAIRS = "No pair could be tested"


def link(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Plot each pair's Fisher z in the tested cohort against that in the external one, with the fitted link.

    The link is the prior mean of z, averaged over pairs with a similar external z. The closer the pairs lie to it, the
    more FAB can gain. With prior knowledge but no external correlations, z is drawn against the prior mean itself.
    With no prior information at all, the link is a single number, which is marked on a histogram of z.

    A run of over 100,000 pairs is shown by a random sample of about that many. A z beyond 4 is drawn at 4.

    Parameters
    ----------
    result : Dataset or path
        A whole result of `correlation_test`.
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
    >>> ax = fabdask.plot.link(result, ax=Figure().add_subplot())
    >>> ax.get_xlabel()
    'Fisher z, external'
    """
    outcome = _run_with_prior(as_result(result))
    ax, sample = axes(ax), outcome.result.summary().sample
    z, external, prior = np.clip(sample["z"], -MAX_Z, MAX_Z), sample["external_z"], sample["prior_mean"]
    if np.isfinite(external).any():
        _draw_z_against(ax, outcome, external, z, "Fisher z, external")
        _draw_link(ax, external, prior)
    elif has_prior_information(outcome.result.attributes) and np.isfinite(prior).any():
        _draw_z_against(ax, outcome, np.clip(prior, -MAX_Z, MAX_Z), z, "Prior mean of z")
    else:
        ax.stairs(*np.histogram(z, 50), fill=True, color="0.7", label=_number_shown(outcome, len(z)))
        if np.isfinite(prior).any():
            ax.axvline(float(np.nanmean(prior)), color=BLUE, linewidth=2, label="Prior mean")
        ax.set(xlabel=_z_label(z), ylabel="Pairs")
        count_ticks(ax.yaxis)
    ax.legend(loc="best", **LEGEND)
    return ax


def _draw_z_against(ax: Axes, outcome: Outcome, x: np.ndarray, z: np.ndarray, label: str) -> None:
    known = np.isfinite(x)
    x, z = x[known], z[known]
    # The x axis is never much narrower than the y axis, so that a weak prior also looks weak.
    width, height = _axis_limits(np.append(x, [z.min() / 2, z.max() / 2])), _axis_limits(z)
    _draw_pairs(ax, x, z, (*width, *height))
    ax.axline((0, 0), slope=1, label="Equal", **GUIDE)
    ax.set(xlim=width, ylim=height, xlabel=label, ylabel=_z_label(z))
    ax.locator_params(nbins=6, steps=[1, 2, 5, 10])
    fit = "" if (r := correlation(x, z)) is None else f"Correlation {r:.2f}, in "
    ax.set_title(fit + _number_shown(outcome, len(x)), loc="left", fontsize="small")


def _axis_limits(values: np.ndarray) -> tuple[float, float]:
    margin = max(0.04 * float(np.ptp(values)), 0.01)
    return float(values.min()) - margin, float(values.max()) + margin


def _z_label(z: np.ndarray) -> str:
    return "Fisher z, tested" + (f" (capped at ±{MAX_Z:g})" if (np.abs(z) == MAX_Z).any() else "")


def _draw_link(ax: Axes, external: np.ndarray, prior: np.ndarray) -> None:
    known = np.isfinite(external) & np.isfinite(prior)
    if not known.any():
        return
    external, prior = external[known], prior[known]
    # Even steps, except that the outermost pairs, which are too sparse for a steady mean, share one on each side.
    outer = max(0.001, min(5 / len(external), 0.1))
    steps = int(np.clip(np.sqrt(len(external)) / 2, 2, _LINK_STEPS))
    low, high = np.quantile(external, [outer, 1 - outer])
    step = np.digitize(external, np.linspace(low, high, steps))
    counts = np.bincount(step)
    x, y = (np.bincount(step, values)[counts > 0] / counts[counts > 0] for values in (external, prior))
    ax.plot(x, y, color=BLUE, linewidth=2, label="Fitted link")


def _number_shown(outcome: Outcome, count: int) -> str:
    summary = outcome.result.summary()
    return counted(count, "pair" if len(summary.sample) >= summary.histograms["fab"].total else "sampled pair")


def _draw_pairs(ax: Axes, x: np.ndarray, y: np.ndarray, extent: tuple[float, float, float, float]) -> None:
    """Draw pairs as dots if they are few enough to tell apart, and otherwise draw their density."""
    if len(x) <= _MOST_DOTS:
        ax.scatter(x, y, s=10, color="0.35", alpha=0.5, linewidths=0)
        return
    cells = ax.hexbin(x, y, gridsize=60, extent=extent, mincnt=1, cmap=_DENSITY, norm=LogNorm(vmin=1), linewidths=0.2)
    cells.set_clim(1, max(cells.get_clim()[1], 10))
    bar = colour_bar(ax, cells)
    bar.ax.set_title("Pairs", loc="left", fontsize="small")
    bar.ax.yaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())


def ranked_pvalues(result: ResultOrPath, *, max_p: float = 1.0, log: bool = False, ax: Axes | None = None) -> Axes:
    """Plot each test's p-values against their rank. The curve further to the right has more small p-values.

    Parameters
    ----------
    result : Dataset or path
        A whole result of `correlation_test` or `compare`.
    max_p : float, default 1.0
        The largest p-value to show.
    log : bool, default False
        Draw -log10 p against the rank on a log scale, which shows the far tail down to 1e-346.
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
    >>> ax = fabdask.plot.ranked_pvalues(result, max_p=0.1, ax=Figure().add_subplot())
    >>> ax.get_xlabel()
    'Rank'
    """
    outcome, log = whole_run(as_result(result)), check_switch("log", log)
    if not (max_p := check_real("max_p", max_p, 0, 1, has_flag=False)):
        raise InputError("max_p is 0, which leaves nothing to draw. Give a p-value above 0, such as 0.1.")
    ax, tests = axes(ax), rankings(outcome)
    counts = {test: int(ranking.at_most(max_p)) for test, ranking in tests.items()}
    for test, ranking in tests.items():
        ranks = _spread_ranks(counts[test], log)
        log10_p = ranking.log10_p(ranks)
        ax.plot(
            ranks, -log10_p if log else 10**log10_p, marker="." if len(ranks) < 30 else "", **line_styles(outcome)[test]
        )
    total = max(tests[outcome.kind.main_test].total, 1)
    chance = np.array([1 if log else 0, max(total * max_p, 1)]) / total
    ax.plot(chance * total, -np.log10(chance) if log else chance, label=_CHANCE, **GUIDE)
    if log:
        ax.set(xscale="log", xlabel="Rank", ylabel="\N{MINUS SIGN}log10 p")
    else:
        ax.set(xlim=(0, None), ylim=(0, max_p), xlabel="Rank", ylabel="p-value")
        count_ticks(ax.xaxis)
    ax.legend(loc="upper right" if log else "best", **LEGEND)
    if not any(counts.values()):
        note(ax, f"No p-value is as small as {max_p:g}" if tests[outcome.kind.main_test].total else _NO_PAIRS)
    return ax


def _spread_ranks(count: int, log: bool) -> np.ndarray:
    if count <= _CURVE_POINTS:
        return np.arange(1, count + 1)
    return np.unique(np.rint((np.geomspace if log else np.linspace)(1, count, _CURVE_POINTS)).astype(np.int64))


def pvalue_scatter(result: ResultOrPath, *, ax: Axes | None = None) -> Axes:
    """Plot each pair's FAB p-value against its classical (UMPU) one. Pairs below the diagonal gain from the prior.

    A p-value can at best be halved, and it grows where the prior expects the wrong sign. A run of over 100,000 pairs
    is shown by a random sample of about that many.

    Parameters
    ----------
    result : Dataset or path
        A whole result of `correlation_test`.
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
    >>> ax = fabdask.plot.pvalue_scatter(result, ax=Figure().add_subplot())
    >>> ax.get_ylabel()
    'FAB p-value'
    """
    outcome = _run_with_prior(as_result(result))
    ax, sample = axes(ax), outcome.result.summary().sample
    umpu, fab = (10 ** sample[f"log10_p_{test}"].astype(np.float64) for test in ("umpu", "fab"))
    _draw_pairs(ax, umpu, fab, (0, 1, 0, 1))
    ax.plot([0, 1], [0, 1], label="Equal", **GUIDE)
    ax.plot([0, 1], [0, 0.5], label="Halved", color=BLUE, linewidth=1)
    ax.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="UMPU p-value", ylabel="FAB p-value")
    ax.set_title(_number_shown(outcome, len(sample)), loc="left", fontsize="small")
    ax.legend(loc="lower right", **LEGEND)
    return ax


def pvalue_histogram(result: ResultOrPath, *, bins: int = 20, ax: Axes | None = None) -> Axes:
    """Plot a histogram of all p-values of each test. Uncorrelated pairs spread evenly, and the others pile up at 0.

    Parameters
    ----------
    result : Dataset or path
        A whole result of `correlation_test` or `compare`.
    bins : int, default 20
        The number of bars, from 2 to 1,000.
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
    >>> ax = fabdask.plot.pvalue_histogram(result, bins=10, ax=Figure().add_subplot())
    >>> ax.get_ylabel()
    'Pairs'
    """
    outcome, edges = (
        whole_run(as_result(result)),
        np.linspace(0, 1, check_whole("bins", bins, 2, 1000, has_flag=False) + 1),
    )
    ax, tests = axes(ax), rankings(outcome)
    for test, ranking in tests.items():
        ax.stairs(np.diff(ranking.at_most(edges[1:]), prepend=0), edges, **line_styles(outcome)[test])
    ax.axhline(tests[outcome.kind.main_test].total / bins, label=_CHANCE, **GUIDE)
    ax.set(xlim=(-0.01, 1.01), ylim=(0, 1.25 * ax.get_ylim()[1]), xlabel="p-value", ylabel="Pairs")
    count_ticks(ax.yaxis)
    ax.legend(loc="upper right", **LEGEND)
    return ax


def discoveries(result: ResultOrPath, *, max_fdr: float = 0.2, ax: Axes | None = None) -> Axes:
    """Plot the number of pairs that each test finds at each FDR level, under the result's FDR procedure.

    Parameters
    ----------
    result : Dataset or path
        A whole result of `correlation_test` or `compare`.
    max_fdr : float, default 0.2
        The highest level to show.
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
    >>> ax = fabdask.plot.discoveries(result, max_fdr=0.1, ax=Figure().add_subplot())
    >>> ax.get_ylabel()
    'Discoveries'
    """
    outcome, max_fdr = whole_run(as_result(result)), check_level("max_fdr", max_fdr)
    ax, levels = axes(ax), max_fdr * np.arange(1, _LEVELS + 1) / _LEVELS
    counts = {test: [outcome.discoveries(test, level) for level in levels] for test in line_styles(outcome)}
    for test, line in line_styles(outcome).items():
        ax.plot(levels, counts[test], **line)
    most = max(found[-1] for found in counts.values())
    ax.set(xlim=(0, max_fdr), ylim=(0, 1.08 * max(most, 1)))
    ax.set(xlabel=f"FDR level ({outcome.adjust})", ylabel="Discoveries")
    ax.locator_params(axis="x", nbins=5, steps=[1, 2, 5, 10])
    count_ticks(ax.yaxis)
    ax.legend(loc="best", **LEGEND)
    if not most:
        note(ax, f"No discoveries at any level up to {max_fdr:g}")
    return ax
