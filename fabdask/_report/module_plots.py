"""Plots of modules: all of them, their dendrogram, the hubs of one, and their relation to traits."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from scipy.sparse import csgraph

from fabdask._checks import check_real, check_whole
from fabdask._errors import InputError
from fabdask._messages import counted, flag
from fabdask._modules.find_fine_modules import Dendrogram, average_linkage
from fabdask._modules.modules import Modules, origin_of, ranked_genes, shown_names
from fabdask._options.modules import module_name, module_number
from fabdask._progress import Observer
from fabdask._report.chosen_genes import by_correlation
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
from fabdask._result.summary_lines import q_value

MOST_MODULES = 30
MOST_TRAITS = 30
HUBS_SIZE = (5.2, 4.2)
_SHOWN_GENES = 20
_MOST_HUBS = 50
_NAMED_LEAVES, _LEAF_LENGTH = 100, 0.04
_COLOURS = colormaps["RdBu_r"].with_extremes(bad="0.75")
_STEPS = 200


def check_modules(found: Any) -> Modules:
    if not isinstance(found, Modules):
        raise InputError(f"Expected modules, not {type(found).__name__}. Give what fabdask.modules returned.")
    return found


def modules(found: Modules, *, ax: Axes | None = None) -> Axes:
    """Draw the correlations within and between the 30 largest modules, with their sizes and first hubs.

    Each module is shown by 20 of its genes, evenly spaced from its first hub to its weakest member. Modules with
    similar eigengenes are neighbours.

    Parameters
    ----------
    found
        What `fabdask.modules` returned.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
    >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
    >>> len(fabdask.plot.modules(found).get_xticks())
    2
    """
    ax, table = axes(ax, modules_size(check_modules(found))), found.table.head(MOST_MODULES)
    if table.empty:
        note(ax, "No modules")
        ax.set_axis_off()
        return ax
    table = table.iloc[by_correlation(found.eigengenes[table.index].corr().to_numpy())]
    picks = []
    for label, size in table["genes"].items():
        genes = ranked_genes(found, label)[np.linspace(0, size - 1, _SHOWN_GENES).round().astype(int)]
        picks.append(genes[np.argsort(found.genes["membership"].to_numpy()[genes] < 0, kind="stable")])
    values, count = origin_of(found).vectors.values[np.concatenate(picks)], len(table)
    r = values @ values.T
    image = ax.imshow(r, cmap=_COLOURS, vmin=-1, vmax=1, extent=(0, count, count, 0), interpolation="nearest")
    for draw in (ax.hlines, ax.vlines):
        draw(range(1, count), 0, count, color="white", linewidth=1)
    colour_bar(ax, image, "Correlation r").set_ticks([-1, -0.5, 0, 0.5, 1])
    size, middles = min(9, 0.6 * min(room(ax)) / count), np.arange(count) + 0.5
    names = [
        f"{', '.join(gene_labels(_hub_names(found, label)))}   {module_name(label)} ({genes:,})"
        for label, genes in table["genes"].items()
    ]
    ax.set_yticks(middles, names, fontsize=size, **LITERAL)
    ax.set_xticks(middles, map(module_name, table.index), fontsize=size, rotation=90 * (count > 12))
    ax.set_title("Hubs, module (genes)   ", x=0, ha="right", fontsize="small", color="0.35")
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    return ax


def _hub_names(found: Modules, module: int) -> list[str]:
    """The names of the first three hubs. Probes of one symbol count once."""
    return list(dict.fromkeys(shown_names(found, ranked_genes(found, module)[:_MOST_HUBS])))[:3]


def modules_size(found: Modules) -> tuple[float, float]:
    side = float(np.clip(1.5 + 0.3 * len(found.table), 3, 7))
    return side + 4, side


def dendrogram(found: Modules, module: int | str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the tree of the genes from which fine modules were cut, or the tree of the eigengenes of broad modules.

    Two branches join at the mean correlation between them. Each fine module's branches have its colour, and a band
    below shows each gene's broad module. Up to 100 leaves are named.

    Parameters
    ----------
    found
        What `fabdask.modules` returned.
    module
        A fine module, as 0 or "M0", to draw only its branch. By default the whole tree is drawn.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
    >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
    >>> sorted(label.get_text()[:2] for label in fabdask.plot.dendrogram(found).get_xticklabels())
    ['M0', 'M1']
    """
    tree, of_leaves = origin_of(check_modules(found)).dendrogram, found.labels.to_numpy()
    number, of_genes = None if module is None else module_number(module, len(found.table)), tree is not None
    if tree is None:
        if number is not None:
            raise InputError(f"Broad modules have no tree of genes. Find the modules with {flag('detail', 'fine')}.")
        scores, of_leaves = found.eigengenes.to_numpy().T, np.arange(len(found.table))
        tree = Dendrogram(len(scores), *average_linkage(scores / np.sqrt(scores.shape[1] - 1), Observer()))
    ax = axes(ax, dendrogram_size(found))
    if not len(tree.r):
        note(ax, "A tree needs two or more " + ("genes" if of_genes else "modules"))
        ax.set_axis_off()
        return ax
    roots, of_nodes = _branches_of_modules(tree, of_leaves)
    root = len(of_nodes) - 1 if number is None else roots[number]
    leaves, lines = _branches(tree, root)
    colours = _module_colours(np.array([of_nodes[node] for node in lines]), GREY)
    width = np.clip(150 / len(leaves), 0.3, 1.2)
    ax.add_collection(LineCollection(list(lines.values()), colors=colours, linewidths=width))
    lowest = min(tree.r[root - tree.n_genes], 0) - 0.03
    ax.set(xlim=(-0.5, len(leaves) - 0.5), ylim=(1, lowest), ylabel="Mean r between branches")
    ax.spines[["top", "right", "bottom"]].set_visible(False)
    if of_genes and number is None:
        _label_whole_tree(ax, found, leaves)
    elif len(leaves) <= _NAMED_LEAVES:
        names = (
            shown_names(found, leaves) if of_genes else [f"{module_name(n)} {_hub_names(found, n)[0]}" for n in leaves]
        )
        size = min(9, 0.85 * room(ax)[0] / len(leaves))
        ax.set_xticks(range(len(leaves)), gene_labels(names), rotation=90, fontsize=size, **LITERAL)
    else:
        ax.set_xticks([])
    ax.tick_params(axis="x", length=0)
    if number is not None:
        heading = f"{module_name(number)}: {counted(int(found.table['genes'][number]), 'gene')}"
        ax.set_title(heading, loc="left", fontsize="medium")
    return ax


def dendrogram_size(found: Modules) -> tuple[float, float]:
    return (11, 4.5) if origin_of(found).dendrogram else (float(np.clip(2.5 + 0.25 * len(found.table), 4, 11)), 4)


def _branches_of_modules(tree: Dendrogram, labels: np.ndarray) -> tuple[dict[int, int], list[int]]:
    """For each module, the lowest node above all of its leaves; and each node's module, from there down."""
    roots, of_nodes = {}, labels.tolist()
    for node, (left, right) in enumerate(tree.branches.tolist(), tree.n_genes):
        of_nodes.append(max(of_nodes[left], of_nodes[right]))
        if of_nodes[left] == of_nodes[right] >= 0:
            roots[of_nodes[left]] = node
    of_nodes, of_roots = [-1] * len(of_nodes), {node: label for label, node in roots.items()}
    for node in reversed(range(tree.n_genes, len(of_nodes))):
        of_nodes[node] = of_roots.get(node, of_nodes[node])
        for branch in tree.branches[node - tree.n_genes]:
            of_nodes[branch] = of_nodes[node]
    return roots, of_nodes


def _branches(tree: Dendrogram, root: int) -> tuple[np.ndarray, dict[int, list[tuple[float, float]]]]:
    """The leaves below a node from left to right, and for each merge below it the corners of its line."""
    leaves, merges, waiting = [], [], [root]
    while waiting:
        node = waiting.pop()
        if node < tree.n_genes:
            leaves.append(node)
        else:
            merges.append(node)
            waiting += tree.branches[node - tree.n_genes, ::-1].tolist()
    x, y, lines = {leaf: float(place) for place, leaf in enumerate(leaves)}, {}, {}
    for node in reversed(merges):
        left, right = tree.branches[node - tree.n_genes].tolist()
        x[node], y[node] = (x[left] + x[right]) / 2, float(tree.r[node - tree.n_genes])
        tip = y[node] + _LEAF_LENGTH if len(leaves) > _NAMED_LEAVES else 1
        left_end, right_end = (x[left], y.get(left, tip)), (x[right], y.get(right, tip))
        lines[node] = [left_end, (x[left], y[node]), (x[right], y[node]), right_end]
    return np.array(leaves), lines


def _module_colours(labels: np.ndarray, without_module: str) -> np.ndarray:
    palette = np.delete(colormaps["tab10"](range(10)), 7, axis=0)  # Its grey would look like no module.
    return np.where(labels[:, None] < 0, to_rgba(without_module), palette[labels % len(palette)])


def _label_whole_tree(ax: Axes, found: Modules, leaves: np.ndarray) -> None:
    """Bands in the colours of the fine and broad modules, and the names of the largest fine modules that have room."""
    bands = {"Fine": found.labels, **({"Broad": found.genes["broad_module"]} if "broad_module" in found.genes else {})}
    colours = np.array([_module_colours(labels.to_numpy()[leaves], "white") for labels in bands.values()])
    below = ax.inset_axes((0, -0.13, 1, 0.12))
    below.imshow(colours, aspect="auto", interpolation="nearest")
    below.set_yticks(range(len(bands)), list(bands), fontsize="small")
    named: dict[float, str] = {}
    for number in found.table.index[: 4 * MOST_MODULES]:
        middle = float(np.flatnonzero(found.labels.to_numpy()[leaves] == number).mean())
        if all(abs(middle - other) * room(ax)[0] / len(leaves) > 10 for other in named):
            named[middle] = f"{module_name(number)} {gene_labels(_hub_names(found, number))[0]}"
    below.set_xticks(list(named), list(named.values()), rotation=90, fontsize=7, **LITERAL)
    below.spines[:].set_visible(False)
    ax.set_xticks([])


def hubs(found: Modules, module: int | str = 0, *, top: int = 20, ax: Axes | None = None) -> Axes:
    """Draw the hubs of one module as a network.

    Nearly all pairs of hubs are discoveries, so only each hub's two strongest links are drawn, and those that keep the
    network in one piece. A link's colour shows the sign of r. A darker gene has a higher membership.

    Parameters
    ----------
    found
        What `fabdask.modules` returned.
    module
        The module, as 0 or "M0".
    top
        How many hubs to draw, from 3 to 50.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
    >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
    >>> fabdask.plot.hubs(found, "M1", top=5).get_title("left")
    'M1: the 5 hubs of 30 genes'
    """
    if check_modules(found).table.empty:
        raise InputError("There are no modules, and so no hubs to draw.")
    module = module_number(module, len(found.table))
    genes = ranked_genes(found, module)[: check_whole("top", top, 3, _MOST_HUBS, has_flag=False)]
    scale = max(len(genes) / 20, 1) ** 0.5  # Beyond 20 hubs, the area grows with their number.
    ax = axes(ax, (HUBS_SIZE[0] * scale, HUBS_SIZE[1] * scale))
    r, labels = origin_of(found).graph[genes][:, genes].toarray(), gene_labels(shown_names(found, genes))
    linked, space = _edges_to_draw(np.abs(r)), np.array(room(ax))
    letters = np.array([[0.66 * len(label) + 1.6, 2.6] for label in labels])
    size = float(np.clip(np.sqrt(0.4 * space.prod() / letters.prod(axis=1).sum()), 4, 9))
    points = _layout(linked, np.minimum(size * letters / space, 0.9))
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


def _edges_to_draw(strength: np.ndarray) -> np.ndarray:
    """Which edges to draw: the two strongest of each node, and those of the strongest tree that joins them all."""
    best = np.zeros(strength.shape, dtype=bool)
    np.put_along_axis(best, np.argsort(-strength, axis=1, kind="stable")[:, :2], True, axis=1)
    kept = (best & (strength > 0)) | (csgraph.minimum_spanning_tree((2 - strength) * (strength > 0)).toarray() > 0)
    return kept | kept.T


def _layout(linked: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Places in the unit square by stress majorisation, moved apart until boxes of these sizes do not overlap."""
    steps = csgraph.shortest_path(linked.astype(float), unweighted=True)
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() / 2 + 1.5
    count, apart = len(steps), ~np.eye(len(steps), dtype=bool)
    centring, turn = np.eye(count) - 1 / count, np.arange(count) * 2.4
    values, vectors = np.linalg.eigh(-centring @ steps**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    points += 0.1 * np.column_stack([np.cos(turn), np.sin(turn)])  # Nodes that start at one point would stay there.
    weights = apart / np.maximum(steps, 1) ** 2
    for _ in range(_STEPS):
        gaps = points[:, None] - points
        aims = points + steps[..., None] * gaps / np.maximum(np.linalg.norm(gaps, axis=2, keepdims=True), 1e-9)
        points = (points + (weights[..., None] * aims).sum(axis=1) / weights.sum(axis=1)[:, None]) / 2
    points = boxes / 2 + (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9) * (1 - boxes)
    needed = (boxes[:, None] + boxes) / 2
    for _ in range(_STEPS):
        gaps = (points[:, None] - points) / needed
        reach = np.maximum(np.abs(gaps).max(axis=2, keepdims=True), 1e-9)
        short = np.maximum(1 - reach, 0) * apart[..., None]
        if not short.any():
            break
        push = (0.5 * short + 0.01 * (short > 0)) * gaps / reach * needed
        points = np.clip(points + push.sum(axis=1), boxes / 2, 1 - boxes / 2)
    return points


def traits(table: pd.DataFrame, *, fdr: float = 0.05, ax: Axes | None = None) -> Axes:
    """Draw the heat map of modules against traits.

    A cell gives r, and its q-value if that is at most `fdr`. For a trait with more than two levels, such a cell names
    the level in which the module is highest. Of more than 30 modules or traits, those with the smallest p-values are
    shown.

    Parameters
    ----------
    table
        What `Modules.traits` returned, or some of its rows.
    fdr
        The false discovery rate at which a cell is printed in bold.
    ax
        The axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(structure="modules", n_modules=2, n_genes=60, strength=2)
    >>> found = fabdask.modules(fabdask.correlation_test(study.data), study.data)
    >>> tests = found.traits(found.eigengenes[["M0"]].set_axis(["weight"], axis=1))
    >>> [label.get_text() for label in fabdask.plot.traits(tests).get_yticklabels()]
    ['weight']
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
    levels = table.attrs.get("levels", {})
    highest = {
        (row.trait, row.module): gene_labels([_highest_level(row.higher, levels[row.trait])[:8]])[0]
        for row in table[table["trait"].isin(rows) & table["module"].isin(columns)].itertuples()
        if "higher" in table and len(levels.get(row.trait, ())) > 2
    }
    reach = max(np.ceil(10 * np.nanmax(np.abs(r))) / 10, 0.6)
    colour_bar(ax, ax.imshow(r, cmap=_COLOURS, vmin=-reach, vmax=reach, aspect="auto"), "Correlation r")
    width, height = room(ax)
    size = float(np.clip(min(width / len(columns) / 6, height / len(rows) / 2.6), 3, 8))
    look = {"ha": "center", "va": "center", "size": size, "linespacing": 1, "in_layout": False, **LITERAL}
    for y, x in np.argwhere(~np.isnan(r)):
        found, dark = q[y, x] <= fdr, abs(r[y, x]) > 0.6 * reach
        value = highest.get((rows[y], columns[x])) if found else None
        text = (value or f"{r[y, x]:z.2f}") + f"\n({q_value(q[y, x])})" * bool(found)
        colour, weight = "white" if dark else "black" if found else "0.3", "bold" if found else "normal"
        ax.text(x, y, text, c=colour, weight=weight, **look)
    ax.set_xticks(range(len(columns)), map(module_name, columns), fontsize=size + 1.5)
    labels = [_trait_label(str(row), levels.get(row, [])) for row in rows]
    ax.set_yticks(range(len(rows)), labels, fontsize=size + 1.5, **LITERAL)
    ax.tick_params(length=0, labeltop=True, labelbottom=len(rows) > 12)
    ax.spines[:].set_visible(False)
    ax.set_xlabel(f"Bold: found at FDR {fdr:g}, with the q-value", fontsize="small", color="0.35")
    return ax


def _highest_level(higher: str, levels: list[str]) -> str:
    """The first of the listed levels, whose names may themselves hold commas."""
    return max((level for level in levels if f"{higher}, ".startswith(f"{level}, ")), key=len, default="")


def _trait_label(trait: str, levels: list[str]) -> str:
    """With two levels, a positive r means that the module is higher in the second."""
    name, *shown = gene_labels([trait, *levels[:2]])
    return f"{name}: {shown[1]} vs {shown[0]}" if len(levels) == 2 else name


def _shown(table: pd.DataFrame) -> tuple[list[str], list[int]]:
    """Traits in the order of their file, and modules by number."""
    best = table.sort_values("p", kind="stable")
    names = list(best["trait"].unique()[:MOST_TRAITS])
    in_order = [name for name in dict.fromkeys([*table.attrs.get("traits", ()), *names]) if name in names]
    return in_order, sorted(best["module"].unique()[:MOST_MODULES])


def traits_size(table: pd.DataFrame) -> tuple[float, float]:
    rows, columns = _shown(table)
    return float(np.clip(2.4 + 0.7 * len(columns), 4.5, 18)), max(1 + 0.31 * len(rows), 2.2)
