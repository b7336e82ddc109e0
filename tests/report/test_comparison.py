"""The report and the plots of a comparison."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pages import Page
from planted import planted

import fabdask
from fabdask import InputError, plot
from fabdask._cli.main import cli

A = planted()[0].iloc[:, 30:70]
B = planted(n=60, seed=1, prefix="e")[0].iloc[:, 30:70].assign(G30=lambda table: -table["G31"] + table["G69"])


@pytest.fixture(scope="module")
def changed():
    return fabdask.compare(A, B, tile_size=16)


def test_the_report_says_what_the_queries_do(changed, write):
    page, found = write(changed, data=(A, B), top=40), fabdask.discoveries(changed)
    assert page["n-changed"] == str(len(found)) != "0"
    for kind in ("gained", "lost", "reversed"):
        assert page[f"n-{kind}"] == str(sum(found.change == kind))
    for row, pair in zip(page.rows("top"), fabdask.discoveries(changed, 1, top=40).itertuples(), strict=True):
        assert row[:3] == [pair.gene_a, pair.gene_b, pair.change if pair.q <= 0.05 else "not found"]
        assert list(map(float, row[3:7])) == pytest.approx([pair.r_a, pair.r_b, 80, 60], abs=0.0051)
        assert list(map(float, row[7:])) == pytest.approx([pair.p, pair.q], rel=0.1, abs=0)
    assert page.rows("hubs")[0][:2] == ["G30", str(fabdask.degree(changed)["G30"])]
    assert "G30" in next(page.find("scatters").iter("a")).text
    assert "of 80 and 60 samples" in page["paragraph"]
    assert "FAB" not in page["overview"]


def test_no_change_and_no_data(write):
    """Rotating the centred samples gives new ones with the same correlations."""
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(80, 80)))[0]
    rotated = pd.DataFrame(rotation @ (A - A.mean()).to_numpy(), "e" + A.index, A.columns)
    page = write(fabdask.compare(A, rotated))
    assert page["n-changed"] == "0"
    assert "no scatter plots" in page["lack"]
    assert len(page.rows("top")) == 25


@pytest.mark.slow
def test_the_command_takes_both_groups_if_they_have_moved(tmp_path):
    fabdask.compare(A, B, store=tmp_path / "c.zarr")
    for name, table in {"a": A, "b": B}.items():
        table.to_csv(tmp_path / f"{name}.csv")
    words = ["report", tmp_path / "c.zarr", "-o", tmp_path / "r.html", "--data", tmp_path / "a.csv"]
    assert "lacks the samples" in str(CliRunner().invoke(cli, list(map(str, words))).exception)
    assert CliRunner().invoke(cli, list(map(str, [*words, "--data", tmp_path / "b.csv"]))).exit_code == 0
    assert Page((tmp_path / "r.html").read_text(encoding="utf-8")).find("scatters") is not None


def test_a_pair_is_drawn_in_both_groups_of_one_file(tmp_path, ax):
    both = pd.concat([A, B])
    both.T.to_csv(tmp_path / "both.csv")
    kinds = pd.DataFrame({"kind": ["$x^"] * 80 + ["_y"] * 60}, both.index)
    result = fabdask.compare(
        tmp_path / "both.csv", genes="rows", annotations=kinds, subset_a="kind=$x^", subset_b="kind=_y"
    )
    plot.pair(result, "G31", "G30", ax=ax).figure.draw_without_rendering()
    for dots, table in zip(ax.collections, (A, B), strict=True):
        np.testing.assert_allclose(dots.get_offsets(), table[["G31", "G30"]])
    assert len(ax.get_legend().get_texts()) == 2


def test_the_heat_map_shows_differences(changed, ax):
    plot.heatmap(changed, "G30", ax=ax)
    genes = [label.get_text() for label in ax.get_xticklabels()]
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), A[genes].corr() - B[genes].corr(), atol=1e-5)
    assert len(ax.collections[0].get_offsets()) == (changed.q.loc[genes, genes] <= 0.05).sum()


@pytest.mark.parametrize("draw", [plot.discoveries, plot.pvalue_histogram, plot.ranked_pvalues])
def test_plots_of_the_run_show_its_one_test(changed, ax, draw):
    assert {text.get_text() for text in draw(changed, ax=ax).get_legend().get_texts()} - {"Chance alone"} == {
        "Test of a change"
    }


@pytest.mark.parametrize("call", [plot.link, plot.pvalue_scatter, plot.network, fabdask.modules])
def test_what_makes_no_sense_for_a_comparison_says_so(changed, call):
    with pytest.raises(InputError, match="compar"):
        call(changed)


def test_a_comparison_has_no_modules_to_test_against_traits(changed, write):
    with pytest.raises(InputError, match="compares two groups"):
        write(changed, traits=A[["G30"]])
