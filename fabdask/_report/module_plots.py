"""Plots of modules: all of them, the hubs of one, and their relation to traits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from scipy.sparse import csgraph

from fabdask._checks import check_real, check_whole
from fabdask._errors import InputError
from fabdask._modules.modules import Modules
from fabdask._options.modules import module_name
from fabdask._report.chosen_genes import by_correlation
from fabdask._report.style import (
    BLUE,
    LEGEND,
    LITERAL,
    VERMILION,
    axes,
    colour_bar,
    counted,
    gene_labels,
    note,
    room,
    short_q,
)

_STEPS = 200


def skeleton(strength: np.ndarray, each: int = 2) -> np.ndarray:
    """Which edges to draw: the strongest few of each node, and those of the strongest tree that joins them all."""
    best = np.zeros(strength.shape, dtype=bool)
    np.put_along_axis(best, np.argsort(-strength, axis=1, kind="stable")[:, :each], True, axis=1)
    kept = (best & (strength > 0)) | (csgraph.minimum_spanning_tree((2 - strength) * (strength > 0)).toarray() > 0)
    return kept | kept.T


def placed(linked: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Points in the unit square, by stress majorisation, and then moved until these widths and heights do not meet."""
    steps = csgraph.shortest_path(linked.astype(float), unweighted=True)
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() / 2 + 1.5
    count, apart = len(steps), ~np.eye(len(steps), dtype=bool)
    centring, turn = np.eye(count) - 1 / count, np.arange(count) * 2.4
    values, vectors = np.linalg.eigh(-centring @ steps**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    points += 0.1 * np.column_stack([np.cos(turn), np.sin(turn)])  # Twins would never part.
    weights = apart / np.maximum(steps, 1) ** 2
    for _ in range(_STEPS):
        gaps = points[:, None] - points
        aims = points + steps[..., None] * gaps / np.maximum(np.linalg.norm(gaps, axis=2, keepdims=True), 1e-9)
        points = (points + (weights[..., None] * aims).sum(axis=1) / weights.sum(axis=1)[:, None]) / 2
    points = boxes / 2 + (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9) * (1 - boxes)
    room = (boxes[:, None] + boxes) / 2
    for _ in range(_STEPS):
        gaps = (points[:, None] - points) / room
        reach = np.maximum(np.abs(gaps).max(axis=2, keepdims=True), 1e-9)
        if not (short := np.maximum(1 - reach, 0) * apart[..., None]).any():
            break
        push = (0.5 * short + 0.01 * (short > 0)) * gaps / reach * room
        points = np.clip(points + push.sum(axis=1), boxes / 2, 1 - boxes / 2)
    return points


MOST_MODULES = 30
MOST_TRAITS = 30
HUBS_SIZE = (5.2, 4.2)
_SHOWN_GENES = 20
_MOST_HUBS = 50
_COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.75")


def check_modules(found: Any) -> Modules:
    if not isinstance(found, Modules):
        raise InputError(f"Expected modules, not {type(found).__name__}. Give what fabdask.modules returned.")
    return found


def modules(found: Modules, *, ax: Axes | None = None) -> Axes:
    """The correlations within and between the 30 largest modules, with their sizes and first hubs.

    Each module is shown by 20 of its genes, evenly spaced from its first hub to its weakest member. Modules with
    similar eigengenes are neighbours.
    """
    ax, table = axes(ax, modules_size(check_modules(found))), found.table.head(MOST_MODULES)
    if table.empty:
        note(ax, "No modules")
        ax.set_axis_off()
        return ax
    table = table.iloc[by_correlation(found.eigengenes[table.index].corr().to_numpy())]
    picks = []
    for label, size in table["genes"].items():
        genes = found._hubs(label, size)[np.linspace(0, size - 1, _SHOWN_GENES).round().astype(int)]
        picks.append(genes[np.argsort(found.genes["membership"].to_numpy()[genes] < 0, kind="stable")])
    values, count = found._profiles.values[np.concatenate(picks)], len(table)
    image = ax.imshow(
        values @ values.T, cmap=_COLOURS, vmin=-1, vmax=1, extent=(0, count, count, 0), interpolation="nearest"
    )
    for draw in (ax.hlines, ax.vlines):
        draw(range(1, count), 0, count, color="white", linewidth=1)
    colour_bar(ax, image, "Correlation r").set_ticks([-1, -0.5, 0, 0.5, 1])
    size, middles = min(9, 0.6 * min(room(ax)) / count), np.arange(count) + 0.5
    names = [
        f"{', '.join(gene_labels(found._hub_names(label)[:3]))}   {module_name(label)} ({genes:,})"
        for label, genes in table["genes"].items()
    ]
    ax.set_yticks(middles, names, fontsize=size, **LITERAL)
    ax.set_xticks(middles, map(module_name, table.index), fontsize=size, rotation=90 * (count > 12))
    ax.set_title("Hubs, module (genes)   ", x=0, ha="right", fontsize="small", color="0.35")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def modules_size(found: Modules) -> tuple[float, float]:
    side = float(np.clip(1.5 + 0.3 * len(found.table), 3, 7))
    return side + 4, side


def hubs(found: Modules, module: int = 0, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """The `top` hubs of one module, up to 50, as a network.

    Nearly all pairs of hubs are discoveries, so only each hub's two strongest links are drawn, and those that keep the
    network in one piece. A link's colour shows the sign of r. A darker gene has a higher membership.
    """
    if check_modules(found).table.empty:
        raise InputError("There are no modules, and so no hubs to draw.")
    module = check_whole("module", module, 0, len(found.table) - 1, has_flag=False)
    genes = found._hubs(module, check_whole("top", top, 3, _MOST_HUBS, has_flag=False))
    ax = axes(ax, (HUBS_SIZE[0] * max(len(genes) / 20, 1) ** 0.5, HUBS_SIZE[1] * max(len(genes) / 20, 1) ** 0.5))
    r, labels = found._graph[genes][:, genes].toarray(), gene_labels(found._names(genes))
    linked, space = skeleton(np.abs(r)), np.array(room(ax))
    letters = np.array([[0.66 * len(label) + 1.6, 2.6] for label in labels])
    size = float(np.clip(np.sqrt(0.4 * space.prod() / letters.prod(axis=1).sum()), 4, 9))
    points = placed(linked, np.minimum(size * letters / space, 0.9))
    a, b = np.nonzero(np.triu(linked))
    lines = LineCollection(
        list(np.stack([points[a], points[b]], axis=1)),
        colors=np.where(r[a, b] > 0, VERMILION, BLUE).tolist(),
        linewidths=0.4 + 1.6 * r[a, b] ** 2,
        alpha=0.6,
    )
    ax.add_collection(lines)
    for rank, (label, point) in enumerate(zip(labels, points, strict=True)):
        box = {"boxstyle": "round,pad=0.3", "facecolor": str(0.8 + 0.2 * rank / len(genes)), "edgecolor": "0.5"}
        look = {"fontsize": size, "fontweight": "normal" if rank else "bold", "ha": "center", "va": "center", **LITERAL}
        ax.text(point[0], point[1], label, bbox={**box, "linewidth": 0.5}, **look)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    heading = f"{module_name(module)}: the {len(genes)} hubs of {counted(int(found.table['genes'][module]), 'gene')}"
    ax.set_title(heading, loc="left", fontsize="medium")
    if (r[a, b] < 0).any():
        handles = [Line2D([], [], color=VERMILION, label="r > 0"), Line2D([], [], color=BLUE, label="r < 0")]
        ax.legend(handles=handles, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, **LEGEND)
    return ax


def traits(table: pd.DataFrame, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """The heat map of modules against traits, from the table that ``modules.traits(...)`` returns, or rows of it.

    A cell gives r, and its q-value if that is at most `fdr`. Of more than 30 modules or traits, those with the smallest
    p-values are shown.
    """
    if not isinstance(table, pd.DataFrame) or not {"module", "trait", "r", "p", "q"} <= set(table.columns):
        raise InputError("Expected a table of modules and traits. Give what fabdask.modules(...).traits(...) returned.")
    fdr, ax = check_real("fdr", fdr, 0, 1), axes(ax, traits_size(table))
    if table.empty:
        note(ax, "No module was tested against a trait")
        ax.set_axis_off()
        return ax
    rows, columns = _shown(table)
    r, q = (
        table.pivot_table(name, "trait", "module", dropna=False).reindex(index=rows, columns=columns).to_numpy()
        for name in "rq"
    )
    reach = max(np.ceil(10 * np.nanmax(np.abs(r))) / 10, 0.6)
    colour_bar(ax, ax.imshow(r, cmap=_COLOURS, vmin=-reach, vmax=reach, aspect="auto"), "Correlation r")
    width, height = room(ax)
    size = float(np.clip(min(width / len(columns) / 5, height / len(rows) / 2.6), 3, 8))
    for y, x in np.argwhere(~np.isnan(r)):
        found, dark = q[y, x] <= fdr, abs(r[y, x]) > 0.6 * reach
        text = f"{r[y, x]:z.2f}" + f"\n({short_q(q[y, x])})" * bool(found)
        colour, weight = "white" if dark else "black" if found else "0.3", "bold" if found else "normal"
        ax.text(
            x, y, text, ha="center", va="center", size=size, linespacing=1, in_layout=False, c=colour, weight=weight
        )
    ax.set_xticks(range(len(columns)), map(module_name, columns), fontsize=size + 1.5)
    ax.set_yticks(range(len(rows)), gene_labels(list(map(str, rows))), fontsize=size + 1.5, **LITERAL)
    ax.tick_params(length=0, labeltop=True, labelbottom=len(rows) > 12)
    ax.spines[:].set_visible(False)
    ax.set_xlabel(f"Bold: found at FDR {fdr:g}, with the q-value", fontsize="small", color="0.35")
    return ax


def _shown(table: pd.DataFrame) -> tuple[list[str], list[int]]:
    """Traits in the order of their file, and modules by number."""
    best = table.sort_values("p", kind="stable")
    names = list(best["trait"].unique()[:MOST_TRAITS])
    in_order = [name for name in dict.fromkeys([*table.attrs.get("traits", ()), *names]) if name in names]
    return in_order, sorted(best["module"].unique()[:MOST_MODULES])


def traits_size(table: pd.DataFrame) -> tuple[float, float]:
    rows, columns = _shown(table)
    return float(np.clip(2.4 + 0.6 * len(columns), 4.5, 15)), max(1 + 0.31 * len(rows), 2.2)
