"""The report's modules, traits and scatter plots, and where it gets the data for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from cohorts import noted, with_gaps
from pages import Page, words
from planted import planted

import fabdask
from fabdask import InputError, plot
from fabdask._cli.main import cli
from fabdask._store.result import StoredResult

DATA, FACTORS = planted()
TRAITS = pd.DataFrame({"weight": FACTORS[:, 1], "sex": ["F", "M"] * 40, "G3": -FACTORS[:, 0]}, DATA.index)


@pytest.fixture
def files(tmp_path):
    DATA.T.to_csv(tmp_path / "data.csv")
    TRAITS.to_csv(tmp_path / "traits.csv")
    return tmp_path


@pytest.fixture
def stored(files):
    return fabdask.correlation_test(files / "data.csv", genes="rows", tile_size=60, store=files / "result.zarr")


def scatters(page):
    return [] if page.find("scatters") is None else [words(link) for link in page.find("scatters").iter("a")]


def test_it_opens_with_the_modules_and_reads_each_tile_once(stored, write, monkeypatch):
    found = fabdask.modules(stored)
    read, original = [], StoredResult.strong
    monkeypatch.setattr(StoredResult, "strong", lambda self, at, r: read.append(at) or original(self, at, r))
    page = write(stored, traits=TRAITS, gene_sets={"<third>": DATA.columns[85:100]})
    assert len(read) == len(set(read)) == 6
    sections = [section.get("id") for section in page.root.iter("section")]
    assert sections[:7] == ["summary", "modules", "traits", "sets", "pairs", "genes", "samples"]
    rows = page.rows("broad-module-table")
    assert [[row[0], int(row[1]), row[3]] for row in rows] == [
        [f"M{row.Index}", row.genes, row.hubs] for row in found.table.itertuples()
    ]
    assert [[row[4].split(" ")[0], row[5]] for row in rows] == [["G3", ""], ["weight", ""], ["", "<third>"]]
    assert "For sex, F is 0 and M is 1" in page["traits"]
    assert "found no reason to doubt" in page["trust"]
    assert "It was chosen as" in page["null"]
    assert "Louvain" in page["paragraph"]
    genes = [gene for name in scatters(page) for gene in name.split(" and ")]
    assert len(genes) == len(set(genes)) == 16
    assert set(genes[:2]) == set(page.rows("top")[0][:2])


@pytest.mark.parametrize(
    "change", [Path.unlink, lambda path: DATA.T.iloc[:, ::-1].pow(3).to_csv(path)], ids=["gone", "other"]
)
def test_without_its_data_it_says_what_is_missing(stored, files, write, change):
    change(files / "data.csv")
    for modules in (None, False):
        page = write(stored, overwrite=True, modules=modules)
        assert "no modules or scatter plots" in page["lack"]
        assert (page.find("modules"), scatters(page)) == (None, [])
    with pytest.raises(InputError, match="data"):
        write(stored, traits=TRAITS, overwrite=True)
    assert write(stored, data=DATA, overwrite=True)["n-broad-modules"] == "3"


def test_large_data_is_read_only_on_request(stored, write, monkeypatch):
    monkeypatch.setattr("fabdask._report.report_inputs.MOST_VALUES_READ_UNASKED", 100)
    assert "so large" in write(stored)["lack"]
    assert write(stored, modules=True, overwrite=True)["n-broad-modules"] == "3"


@pytest.mark.slow
def test_modules_can_be_given_or_declined(stored, held, write):
    page = write(stored, modules=fabdask.modules(stored, min_size=30))
    assert page["n-broad-modules"] == "2"
    assert "under 30 genes" in page["paragraph"]
    page = write(stored, modules=False, overwrite=True)
    assert (page.find("modules"), len(scatters(page))) == (None, 8)
    with pytest.raises(InputError, match="another run"):
        write(held, modules=fabdask.modules(stored), overwrite=True)
    with pytest.raises(InputError, match="against modules"):
        write(stored, modules=False, traits=TRAITS, overwrite=True)


def test_doubts_come_first(write):
    rng = np.random.default_rng(0)
    counts = pd.DataFrame(rng.poisson(np.outer(rng.lognormal(3, 1, 60), np.ones(40))))
    result, warnings = noted(counts, adjust_depth=False)
    assert "depth" in warnings
    page = write(result)
    assert page["trust"].startswith("Do not rely on these p-values")
    assert "sequencing depth" in page["trust"]


def test_a_result_of_the_first_format_is_taken_with_care(write):
    page = write(Path(__file__).parents[1] / "formats/v1/default.zarr")
    assert "an older fabdask made them" in page["trust"]


def test_against_a_second_table(files, write):
    symbols = {gene: gene.lower() for gene in DATA.columns}
    result = noted(files / "data.csv", genes="rows", against=files / "traits.csv", gene_labels=symbols, tile_size=60)[0]
    page, found = write(result), fabdask.discoveries(result)
    assert page["n-fab"] == f"{len(found):,}"
    rows = {row[0]: row[1:3] for row in page.rows("variable-table")}
    for name, pairs in found.groupby("gene_a"):
        assert rows[name] == [str(len(pairs)), f"{pairs.label_b.iloc[0]} {pairs.gene_b.iloc[0]}"]
    assert [row[0] for row in page.rows("top")] == found.gene_a[:25].tolist()
    assert {name.split(" and ")[0] for name in scatters(page)[:2]} == {"G3", "weight"}
    assert page.find("modules") is None
    assert "one of 150 genes with one of 3 other variables" in page["paragraph"]


@pytest.mark.slow
def test_the_command(stored, files):
    words = [
        "report",
        files / "result.zarr",
        "-o",
        files / "r.html",
        "--traits",
        files / "traits.csv",
        "--min-size",
        30,
    ]
    done = CliRunner().invoke(cli, list(map(str, words)))
    assert done.exit_code == 0, done.exception
    assert "2 modules hold" in done.stdout
    assert "weight (r = 0.9" in done.stdout
    assert Page((files / "r.html").read_text(encoding="utf-8"))["n-broad-modules"] == "2"


def test_a_scatter_plot_shows_the_transformed_values_that_both_genes_have(ax):
    raw = with_gaps(np.exp(DATA))
    plot.pair(noted(raw, transform="log", adjust_depth=False, gene_labels={"G1": "$x^"})[0], "G5", "$x^", raw, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets(), np.log2(1 + raw[["G5", "G1"]].dropna()))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("G5", "$x^")


@pytest.mark.parametrize("correlation", ["pearson", "spearman"])
def test_after_covariates_a_scatter_plot_has_the_partial_correlation(ax, correlation):
    data = with_gaps(DATA, 0.05)
    result = noted(data, against=TRAITS[["G3"]], covariates=TRAITS[["weight"]], correlation=correlation)[0]
    plot.pair(result, "G3", "G3", data, against=TRAITS[::-1], ax=ax)
    r = np.corrcoef(ax.collections[0].get_offsets().T)[0, 1]
    assert r == pytest.approx(result.r.loc["G3", "G3"].item(), abs=1e-6)
    with pytest.raises(InputError, match="does not give the run's correlations"):
        plot.pair(result, "G3", "G3", data, against=-TRAITS[["G3"]], ax=ax)


def test_a_heat_map_and_a_network_of_features_against_genes(ax):
    result = noted(DATA, against=TRAITS)[0]
    plot.heatmap(result, ["G3", "weight", "G60", "G61"], ax=ax)
    rows, columns = ([label.get_text() for label in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis))
    assert (sorted(rows), sorted(columns)) == (["G3", "weight"], ["G3", "G60", "G61"])
    np.testing.assert_allclose(ax.images[0].get_array(), result.r.loc[rows, columns])
    ax.clear()
    plot.network(result, ["G3", "weight", "G60", "G61"], ax=ax)
    assert len(ax.collections[0].get_segments()) == (result.q_fab.loc[rows, columns] <= 0.05).sum() == 3


def test_both_levels_are_shown_unasked_only_for_few_genes(write, monkeypatch, without_pictures):
    data = pd.concat([DATA, planted(seed=1)[0].add_prefix("x")], axis=1)
    result = noted(data)[0]
    page = write(result, data=data, traits=TRAITS)
    for level in page.data["levels"]:
        found = fabdask.modules(result, data, detail=level["detail"])
        assert level["moduleOf"].tolist() == found.labels[page.data["names"]].tolist()
        assert len(level["traits"]["rows"]) == len(found.traits(TRAITS))
    assert [level["detail"] for level in page.data["levels"]] == ["broad", "fine"]
    assert ["Louvain" in page["paragraph"], "average linkage" in page["paragraph"]] == [True, True]
    assert page["paragraph"].count("first principal component") == 1
    assert [name in page["references"] for name in ("Blondel", "WGCNA", "Welch")] == [True] * 3
    monkeypatch.setattr("fabdask._report.report_inputs.MOST_GENES_FOR_BOTH_LEVELS", 299)
    assert 'detail="fine"' in write(result, data=data, overwrite=True)["other-level"]


def test_saved_modules_are_shown_with_or_without_the_data(stored, held, files, write, without_pictures):
    fabdask.modules(stored, min_size=30).save(files / "saved")
    page = write(stored, modules=files / "saved")
    assert (page["n-broad-modules"], len(scatters(page))) == ("2", 8)
    (files / "data.csv").unlink()
    page = write(stored, modules=files / "saved", traits=TRAITS, overwrite=True)
    assert (page["n-broad-modules"], scatters(page)) == ("2", [])
    assert "no scatter plots" in page["lack"]
    assert "weight" in page["broad-module-table"]
    with pytest.raises(InputError, match="another run"):
        write(held, modules=files / "saved", overwrite=True)


def test_the_command_takes_a_folder_of_modules_or_the_bare_flag(stored, files, without_pictures):
    fabdask.modules(stored, min_size=30).save(files / "saved")

    def run(*words):
        return CliRunner().invoke(cli, ["report", "-o", str(files / "r.html"), "--overwrite", *map(str, words)])

    assert "2 modules hold" in run(files / "result.zarr", "--modules", files / "saved").stdout
    assert "3 modules hold" in run("--modules", files / "result.zarr", "--no-sample-values").stdout
    assert Page((files / "r.html").read_text(encoding="utf-8")).data["samples"] is None
    assert "as they are" in run(files / "result.zarr", "--modules", files / "saved", "--min-size", 5).stderr
    assert "Missing argument" in run().stderr


def test_subjects_reach_the_tests_of_traits(stored, write, without_pictures):
    traits = pd.DataFrame({"mouse": np.repeat(np.arange(20), 4), "dose": np.repeat(FACTORS[::4, 0], 4)}, DATA.index)
    rows = write(stored, traits=traits, subject="mouse").data["levels"][0]["traits"]["rows"]
    assert {(row[1], *row[-2:]) for row in rows} == {("dose", "20", "subjects")}


def test_modules_that_an_earlier_release_saved_are_shown(write, without_pictures):
    folder = Path(__file__).parents[1] / "formats/release-0.2.0"
    page = write(folder / "plain.zarr", modules=folder / "modules")
    sizes = pd.read_csv(folder / "modules/modules.csv")["genes"]
    assert [int(row[1]) for row in page.rows("broad-module-table")] == sizes.tolist() != []
    assert "fabdask 0.2, which did not record their settings" in page["paragraph"]
