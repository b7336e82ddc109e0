"""Heat maps and networks of the pairs among chosen genes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fabdask._checks import check_choice, check_real
from fabdask._errors import InputError
from fabdask._messages import counted
from fabdask._report.chosen_genes import ChosenGenes, choose_genes
from fabdask._report.style import (
    BLUE,
    GREY,
    LEGEND,
    LITERAL,
    VERMILION,
    axes,
    colour_bar,
    gene_labels,
    note,
    room,
)
from fabdask._result.dataset import ResultOrPath, as_result
from fabdask._result.edge_query import WHICH, Query
from fabdask._result.kinds import kind_of

MOST_IN_HEATMAP = 2000
MOST_IN_NETWORK = 150
_MOST_LABELLED = 80
_UNTESTED = "0.75"
_TEST_NAMES = {"fab": "FAB", "umpu": "UMPU", "both": "both tests", "fab_only": "FAB only", "umpu_only": "UMPU only"}
_MARKS = {"both": ("o", 0.25), "fab_only": ("+", 0.55), "umpu_only": ("x", 0.45)}
"""Each marker, and its width in cells."""
FIGURE_SIZE = (7.0, 6.6)
"""In inches."""


def heatmap(
    result: ResultOrPath,
    genes: str | Sequence[str] | None = None,
    *,
    fdr: float = 0.05,
    which: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the correlations among up to 2,000 genes, in the order of an average-linkage clustering.

    Up to 80 genes are named, and their discoveries are marked by the test that made them. If the run had genes of
    interest, only those have rows. For a comparison, it shows ``r_a - r_b`` and marks the pairs that changed.

    Parameters
    ----------
    result : Dataset or path
        A result, or a selection of its genes.
    genes : str or sequence of str, optional
        Names or symbols. A single gene is shown in bold, with its 29 best partners. By default, a selection shows its
        own genes, and a whole result the 30 genes of its best pairs, which takes a pass over the result.
    fdr : float, default 0.05
        The false discovery rate at which pairs are discoveries.
    which : {"fab", "umpu", "fab_only", "umpu_only"}, optional
        Colour only these discoveries, in place of marking them.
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
    >>> ax = fabdask.plot.heatmap(result, list(study.data.columns[:5]), ax=Figure().add_subplot())
    >>> ax.images[0].get_array().shape
    (5, 5)
    """
    result, fdr = as_result(result), check_real("fdr", fdr, 0, 1)
    if which is not None:
        check_choice("which", which, WHICH)
        if len((kind := kind_of(result.attrs)).tests) == 1:
            raise InputError(f"A {kind.noun} has only one test. Leave out which.")
    chosen = choose_genes(result, genes, MOST_IN_HEATMAP)
    return draw_heatmap(axes(ax, heatmap_size(chosen)), chosen, fdr, which)


def heatmap_size(chosen: ChosenGenes) -> tuple[float, float]:
    """The figure's size, which is less tall if there are fewer rows than columns."""
    return FIGURE_SIZE[0], FIGURE_SIZE[1] * (0.45 + 0.55 * min(len(chosen.rows) / len(chosen.columns), 1))


def draw_heatmap(ax: Axes, chosen: ChosenGenes, fdr: float, which: str | None = None) -> Axes:
    square, tested = chosen.rows == chosen.columns, ~np.isnan(chosen.effect)
    values = chosen.effect if which is None else np.where(tested & ~chosen.found(which, fdr), 0, chosen.effect)
    colours = colormaps["RdBu_r"].with_extremes(bad=_UNTESTED)
    reach = max(np.ceil(2 * np.abs(chosen.effect[tested]).max(initial=0)) / 2, 1)
    image = ax.imshow(values, cmap=colours, vmin=-reach, vmax=reach, aspect="equal" if square else "auto")
    colour_bar(ax, image, chosen.kind.effect_title).set_ticks(np.linspace(-reach, reach, 5).tolist())
    width, height = room(ax)
    cell = 0.75 * min(width / len(chosen.columns), height / len(chosen.rows))
    for axis, names, turn in ((ax.xaxis, chosen.columns, 90), (ax.yaxis, chosen.rows, 0)):
        if len(names) <= _MOST_LABELLED:
            labels = gene_labels(names)
            size = _font_size(labels, 0.72 * (width if turn else height) / len(names), 0.3 * width)
            axis.set_ticks(range(len(names)), labels, rotation=turn, fontsize=size, **LITERAL)
            if chosen.focus in names:
                axis.get_ticklabels()[names.index(chosen.focus)].set_fontweight("bold")
        else:
            axis.set_ticks([])
            axis.set_label_text(f"{len(names):,} genes, clustered")
    ax.tick_params(length=0)
    handles: list[Any] = []
    title = which and f"Found by {_TEST_NAMES[which]} at FDR {fdr:g}"
    if which is None and len(chosen.columns) <= _MOST_LABELLED:
        title = f"Discoveries at FDR {fdr:g}"
        handles = [_mark(ax, chosen, kind, fdr, min(cell, 20)) for kind in (_MARKS if len(chosen.q) > 1 else ["both"])]
    if np.count_nonzero(~tested) > np.count_nonzero(chosen.own >= 0):
        handles.append(Patch(color=_UNTESTED, label="Not tested"))
    if title or handles:
        _legend(ax, handles, title, loc="lower center", bbox_to_anchor=(0.5, 1))
    return ax


def _mark(ax: Axes, chosen: ChosenGenes, kind: str, fdr: float, cell: float) -> Line2D:
    """Mark one kind of discovery, and return its entry for the legend."""
    (marker, width), (rows, columns) = _MARKS[kind], np.nonzero(chosen.found(kind, fdr))
    colours = np.where(np.abs(chosen.effect[rows, columns]) > 0.6, "white", "black").tolist() or "black"
    size, stroke = (width * cell) ** 2, 0 if marker == "o" else min(cell / 10, 1)
    ax.scatter(columns, rows, s=size, color=colours, marker=marker, linewidths=stroke, gid=kind)
    name = _TEST_NAMES[kind] if len(chosen.q) > 1 else chosen.kind.finding.removesuffix(" pair")
    label = name[0].upper() + name[1:]
    return Line2D([], [], color="black", marker=marker, markersize=13 * width, linestyle="", label=label)


def _font_size(labels: list[str], height: float, length: float) -> float:
    """The font size, from 3 to 9, at which each label fits a space of this height and length in points."""
    return float(np.clip(min(height, length / _length(labels, 1)), 3, 9))


def _length(labels: list[str], size: float) -> float:
    """The approximate length of the longest label, in points."""
    return 0.62 * size * max(1, *map(len, labels))


def _legend(ax: Axes, handles: list[Any], title: str | None, **place: Any) -> None:
    columns = max(len(handles), 1) if room(ax)[0] > 300 else 2
    ax.legend(handles=handles, title=title, title_fontsize="small", ncols=columns, columnspacing=1, **place, **LEGEND)


def network(
    result: ResultOrPath,
    genes: str | Sequence[str] | None = None,
    *,
    fdr: float = 0.05,
    which: str = "fab",
    min_r: float = 0.0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the discoveries among up to 150 genes, which stand on a circle in the order of `heatmap`.

    An edge's colour shows the sign of r, and its width the size. It is dashed if only one test finds it. Export a
    larger network as GraphML.

    Parameters
    ----------
    result : Dataset or path
        A result, or a selection of its genes.
    genes : str or sequence of str, optional
        Names or symbols. A single gene is shown in bold, with its 29 best partners. By default, a selection shows its
        own genes, and a whole result the 30 genes of its best pairs, which takes a pass over the result.
    fdr : float, default 0.05
        The false discovery rate at which pairs are discoveries.
    which : {"fab", "umpu", "fab_only", "umpu_only"}, default "fab"
        The test whose discoveries are drawn, as in `fabdask.discoveries`.
    min_r : float, default 0.0
        Draw only the discoveries whose absolute correlation is at least this.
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
    >>> ax = fabdask.plot.network(result, min_r=0.3, ax=Figure().add_subplot())
    >>> len(ax.collections[1].get_offsets())  # The genes.
    12
    """
    result = as_result(result)
    kind = kind_of(result.attrs)
    if not kind.effect_is_correlation:
        raise InputError(
            f"A {kind.noun} has several correlations for each pair, so it cannot be drawn as a network. Use "
            "plot.heatmap, or export it as GraphML."
        )
    Query(kind, (), fdr, which, min_r)  # This checks the arguments.
    chosen = choose_genes(result, genes, MOST_IN_NETWORK)
    return draw_network(axes(ax, FIGURE_SIZE), chosen, fdr, which, min_r)


def sparse_min_r(chosen: ChosenGenes, fdr: float) -> float:
    """A `min_r` that leaves about three edges for each gene, since a complete graph shows nothing."""
    once = ~(
        np.isin(np.arange(len(chosen.columns)), chosen.own) & (np.arange(len(chosen.columns)) < chosen.own[:, None])
    )
    sizes, most = np.sort(np.abs(chosen.effect[chosen.found("fab", fdr) & once]))[::-1], 3 * len(chosen.columns)
    return float(np.floor(1000 * sizes[most]) / 1000) if len(sizes) > most else 0.0


def draw_network(ax: Axes, chosen: ChosenGenes, fdr: float, which: str, min_r: float) -> Axes:
    chosen = chosen.with_all_columns()
    count, own = len(chosen.columns), chosen.own
    angles = np.pi / 2 - 2 * np.pi * (np.arange(count) + 0.5) / count
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    mirrored = np.isin(np.arange(count), own) & (np.arange(count) < own[:, None])
    rows, b = np.nonzero(chosen.found(which, fdr) & (np.abs(chosen.effect) >= min_r) & ~mirrored)
    order = np.argsort(np.abs(chosen.effect[rows, b]), kind="stable")  # The strongest are drawn last.
    rows, b = rows[order], b[order]
    a, r, alone = own[rows], chosen.effect[rows, b], ~chosen.found("both", fdr)[rows, b]
    thickest = float(np.clip(40 / np.sqrt(len(r) + 1), 0.8, 3.5))
    edges = LineCollection(
        list(_arcs(points[a], points[b])),
        colors=np.where(r > 0, VERMILION, BLUE).tolist(),
        linewidths=thickest * (0.15 + 0.85 * r**2),
        linestyles=["--" if dashed else "-" for dashed in alone] or "-",
        alpha=0.65,
    )
    ax.add_collection(edges)

    _draw_nodes(ax, chosen, angles, linked=np.isin(np.arange(count), np.append(a, b)))

    handles = [
        Line2D([], [], color=VERMILION, label="r > 0"),
        Line2D([], [], color=BLUE, label="r < 0"),
    ]
    by_test = f" by {_TEST_NAMES[which]}" * (len(chosen.q) > 1)
    if by_test:
        handles.append(
            Line2D([], [], color=GREY, linestyle="--", label=_TEST_NAMES[f"{which.removesuffix('_only')}_only"])
        )
    strength = f", with |r| of at least {min_r:g}" if min_r else ""
    title = f"{counted(len(r), 'pair')} found{by_test} at FDR {fdr:g}{strength}"
    _legend(ax, handles, title, loc="upper center", bbox_to_anchor=(0.5, 0))
    if not len(r):
        note(ax, "No such discoveries\namong these genes")
    return ax


def _draw_nodes(ax: Axes, chosen: ChosenGenes, angles: np.ndarray, linked: np.ndarray) -> None:
    """Draw the genes on the unit circle, with labels that point outwards, and leave the margin that those need."""
    labels, half = gene_labels(chosen.columns), 0.55 * min(room(ax))
    size = _font_size(labels, 3.6 * half / len(labels), 0.5 * half)
    x, y = np.cos(angles), np.sin(angles)
    ax.scatter(x, y, s=(0.7 * size) ** 2, color=np.where(linked, "0.2", "white"), edgecolors="0.2", zorder=3)
    for gene, label, angle, point in zip(
        chosen.columns, labels, np.degrees(angles), np.column_stack([x, y]), strict=True
    ):
        turn, side = (angle, "left") if point[0] >= 0 else (angle + 180, "right")
        look = {"rotation": turn, "rotation_mode": "anchor", "ha": side, "va": "center", "fontsize": size}
        look["fontweight"] = "bold" if gene == chosen.focus else "normal"
        ax.annotate(label, tuple(point), tuple(0.8 * size * point), textcoords="offset points", **look, **LITERAL)
    reach = 1 / max(1 - (_length(labels, size) + size) / half, 0.45)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()


def _arcs(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Quadratic Bezier curves between points of the unit circle, which bend further in the longer they are."""
    middle = (start + end) / 2
    control = 0.8 * middle * np.linalg.norm(middle, axis=1, keepdims=True) ** 3
    t = np.linspace(0, 1, 25)[:, None]
    return (1 - t) ** 2 * start[:, None] + 2 * t * (1 - t) * control[:, None] + t**2 * end[:, None]
