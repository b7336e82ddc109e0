"""What the heat map and the network draw, against the data and the queries."""

import io
from itertools import groupby

import matplotlib
import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import fabdask
from fabdask import InputError, plot

GENES = [f"gene{number:02}" for number in range(60, 0, -2)]


def ticks(ax):
    return [[label.get_text() for label in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis)]


def pairs(table):
    return {frozenset(pair) for pair in zip(table.gene_a, table.gene_b, strict=True)}


def among(table, genes):
    return table[table.gene_a.isin(genes) & table.gene_b.isin(genes)]


def marked(ax, kind):
    rows, columns = ticks(ax)
    (marks,) = [artist for artist in ax.collections if artist.get_gid() == kind]
    return {frozenset([rows[int(y)], columns[int(x)]]) for x, y in marks.get_offsets()}


def edges(ax):
    """Each edge's genes, read from the labels at its ends."""
    points = np.array([text.xy for text in ax.texts if hasattr(text, "xy")])
    ends = [segment[[0, -1]] for segment in ax.collections[0].get_segments()]
    return [
        frozenset(ax.texts[np.flatnonzero(np.isclose(points, end).all(axis=1))[0]].get_text() for end in both)
        for both in ends
    ]


def test_heatmap_cells_are_the_correlations_of_their_labels(study, store, ax):
    rows, columns = ticks(plot.heatmap(store, GENES, ax=ax))
    assert rows == columns
    assert sorted(rows) == sorted(GENES)
    expected = study.data[rows].corr().to_numpy() + np.diag([np.nan] * len(rows))
    assert_allclose(ax.images[0].get_array().filled(np.nan), expected, atol=1e-6)
    assert ax.images[0].get_clim() == (-1, 1)


def test_heatmap_keeps_modules_together_whatever_their_signs(ax):
    study = fabdask.simulate(n_samples=400, n_genes=40, structure="modules", signs="mixed", strength=2)
    shuffled = study.data.sample(frac=1, axis=1, random_state=0)
    rows, _ = ticks(plot.heatmap(fabdask.correlation_test(shuffled), shuffled.columns, ax=ax))
    loadings = study.loadings.loc[rows]
    modules, signs = loadings.abs().idxmax(axis=1), np.sign(loadings.sum(axis=1))
    assert len(list(groupby(modules))) == 4
    assert len(list(groupby(zip(modules, signs, strict=True)))) == len(set(zip(modules, signs, strict=True)))


@pytest.mark.parametrize("adjust", ["bh", "weighted"])
def test_heatmap_marks_who_found_each_pair(study, store, ax, adjust):
    result = fabdask.readjust(store, adjust)
    plot.heatmap(result, study.data.columns, fdr=0.1, ax=ax)
    fab, umpu = (pairs(fabdask.discoveries(result, 0.1, which=test)) for test in ("fab", "umpu"))
    expected = {"both": fab & umpu, "fab_only": fab - umpu, "umpu_only": umpu - fab}
    assert all(expected.values())
    assert {kind: marked(ax, kind) for kind in expected} == expected


def test_heatmap_can_colour_only_discoveries(held, ax):
    rows, columns = ticks(plot.heatmap(held, GENES, which="umpu", ax=ax))
    coloured = {frozenset([rows[y], columns[x]]) for y, x in np.argwhere(ax.images[0].get_array().filled(0))}
    assert coloured == pairs(among(fabdask.discoveries(held, which="umpu"), GENES)) != set()


def test_heatmap_of_many_genes_names_none(ax):
    data = fabdask.simulate(n_samples=20, n_genes=100).data
    plot.heatmap(fabdask.correlation_test(data), data.columns, ax=ax)
    assert ticks(ax) == [[], []]
    assert ax.get_xlabel() == ax.get_ylabel() == "100 genes, clustered"
    assert_allclose(ax.images[0].get_array().sum(), data.corr().sum().sum() - 100, rtol=1e-6)


def test_only_genes_of_interest_have_rows(study, of_interest, ax):
    rows, columns = ticks(plot.heatmap(of_interest, GENES, ax=ax))
    assert (rows, sorted(columns)) == (["gene50"], sorted(GENES))
    expected = study.data.corr().loc[rows, columns].replace(1.0, np.nan)
    assert_allclose(ax.images[0].get_array().filled(np.nan), expected, atol=1e-6)


def test_by_default_the_genes_are_those_of_the_best_pairs(held, ax):
    rows, _ = ticks(plot.heatmap(held, ax=ax))
    best = fabdask.discoveries(held, top=15)
    assert len(rows) == 30
    assert {*best.gene_a, *best.gene_b} <= set(rows)


def test_a_selection_shows_its_own_genes(study, store, ax):
    genes = list(study.data.columns[5:45])
    rows, _ = ticks(plot.heatmap(fabdask.open_result(store).sel(gene_a=genes, gene_b=genes), ax=ax))
    assert sorted(rows) == genes


def test_one_gene_brings_its_best_partners(store, ax):
    rows, _ = ticks(plot.heatmap(store, "gene33", ax=ax))
    assert set(rows) == {"gene33", *fabdask.partners(store, "gene33", 1, top=29).index}
    assert [label.get_text() for label in ax.get_yticklabels() if label.get_fontweight() == "bold"] == ["gene33"]


@pytest.mark.parametrize("options", [{}, {"which": "umpu", "min_r": 0.5}, {"which": "fab_only", "fdr": 0.1}])
def test_network_edges_are_the_discoveries(store, ax, options):
    drawn = edges(plot.network(store, GENES, ax=ax, **options))
    table = among(fabdask.discoveries(store, **options), GENES).sort_values("r", key=abs)
    assert drawn == [frozenset(pair) for pair in zip(table.gene_a, table.gene_b, strict=True)] != []
    lines, fdr = ax.collections[0], options.get("fdr", 0.05)
    assert [to_hex(colour) for colour in lines.get_colors()] == list(np.where(table.r > 0, "#d55e00", "#0072b2"))
    assert (np.diff(lines.get_linewidths()) > 0).all()
    one_test = (table.q_fab > fdr) | (table.q_umpu > fdr)
    assert [dashes is not None for _, dashes in lines.get_linestyles()] == list(one_test)
    assert ax.get_legend().get_title().get_text().startswith(f"{len(table)} pairs")


def test_network_of_genes_of_interest_draws_each_pair_once(study, of_interest, ax):
    drawn = edges(plot.network(of_interest, study.data.columns, fdr=1, ax=ax))
    assert len(drawn) == len(set(drawn)) == 3 * 57 + 3
    assert set(drawn) == pairs(fabdask.discoveries(of_interest, 1))


def test_network_without_discoveries_says_so(empty, ax):
    assert edges(plot.network(empty, ax=ax)) == []
    assert ax.texts[-1].get_text().startswith("No such discoveries")
    assert len(ax.collections[1].get_offsets()) == 12
    ax.figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("draw", [plot.heatmap, plot.network])
def test_gene_names_stay_text(hostile, ax, draw):
    draw(hostile, ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := io.StringIO(), format="svg")
    for text in [
        "$x^$ \\frac{",
        "$5 and $6",
        "_hidden",
        r"\u57fa\u56e0",
        r"left\u202eright",
        "x" * 13 + "…" + "x" * 12,
    ]:
        assert f">{text}</text>" in file.getvalue()
    assert "<img" not in file.getvalue()


@pytest.mark.parametrize("draw", [plot.heatmap, plot.network])
@pytest.mark.parametrize(
    ("genes", "options", "message"),
    [
        (["gene07", "gen31"], {}, "no gene gen31. Did you mean gene31"),
        ([], {}, "empty"),
        (["gene01", "gene02"], {}, "No pair of the chosen genes was tested"),
        (None, {"which": "all"}, "Choose one of: fab, umpu"),
        (None, {"fdr": 5}, "from 0 to 1"),
    ],
)
def test_bad_choices_are_named(of_interest, ax, draw, genes, options, message):
    with pytest.raises(InputError, match=message):
        draw(of_interest, genes, ax=ax, **options)


def test_a_network_too_large_to_read_is_refused(ax):
    data = fabdask.simulate(n_samples=20, n_genes=151).data
    with pytest.raises(InputError, match="from 1 to 150"):
        plot.network(fabdask.correlation_test(data), data.columns, ax=ax)
