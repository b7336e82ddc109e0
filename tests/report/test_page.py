"""What the report says, read back from its HTML and compared with the queries."""

import base64
import io
import re

import fsspec
import matplotlib
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib import pyplot
from pages import Page, words
from PIL import Image

import fabdask
from fabdask import FabdaskWarning, InputError
from fabdask._cli.main import cli
from fabdask._messages import percent
from fabdask._report import style
from fabdask._report import write_report as page_module
from fabdask._store.result import StoredResult


def check_against_queries(page, result, fdr=0.05, top=25):
    for name, which in {"n-fab": "fab", "n-umpu": "umpu", "n-gained": "fab_only", "n-lost": "umpu_only"}.items():
        assert page[name] == f"{len(fabdask.discoveries(result, fdr, which=which)):,}"
    tables = {
        "top": fabdask.discoveries(result, 1, top=top),
        "gained": fabdask.discoveries(result, fdr, which="fab_only", top=5),
        "lost": fabdask.discoveries(result, fdr, which="umpu_only", top=5),
    }
    for name, table in tables.items():
        for row, pair in zip(page.rows(name), table.itertuples(), strict=True):
            assert row[:2] == [pair.gene_a, pair.gene_b]
            r, low, high, n = map(float, [row[2], *row[3].split(" to "), row[4]])
            assert r == pytest.approx(pair.r, abs=0.00051)
            assert [low, high, n] == pytest.approx([pair.r_low, pair.r_high, pair.n], abs=0.0051)
            shown = [pair.p_fab, pair.q_fab]
            if name != "top":
                assert float(row.pop(5)) == pytest.approx(pair.offset, abs=0.0051)
                shown = [pair.p_fab, pair.p_umpu, pair.q_fab, pair.q_umpu]
            assert [*map(float, row[5:])] == pytest.approx(shown, rel=0.1, abs=0)
    fab, umpu = (fabdask.degree(result, fdr, which=which) for which in ("fab", "umpu"))
    hubs = fab[fab > 0].sort_values(ascending=False, kind="stable").index[:10]
    assert page.rows("hubs") == [[gene, str(fab[gene]), str(umpu[gene])] for gene in hubs]


@pytest.mark.parametrize(
    ("adjust", "cited"),
    [
        ("bh", ["Benjamini, Y. and Hochberg", "Ding", "Hoff"]),
        ("by", ["Benjamini, Y. and Yekutieli", "Ding", "Hoff"]),
        ("storey", ["Benjamini, Y. and Hochberg", "Ding", "Hoff", "Storey"]),
        ("weighted", ["Benjamini, Y. and Hochberg", "Ding", "Genovese", "Hoff", "Storey"]),
    ],
)
def test_numbers_and_references_follow_the_procedure(store, write, adjust, cited):
    result = fabdask.readjust(store, adjust)
    page = write(result, fdr=0.1, top=40)
    check_against_queries(page, result, 0.1, 40)
    assert all(words(item).startswith(start) for item, start in zip(page.find("references"), cited, strict=True))
    assert f"adjust = {adjust}" in page["settings"]
    assert "q ≤ 0.1 " in page["paragraph"]
    assert ("can exceed its level" in page["limits"]) == (adjust in ("storey", "weighted"))


def test_an_in_memory_result_and_its_prior(study, held, write):
    page, pairs = write(held), fabdask.discoveries(held, 1)
    check_against_queries(page, held)
    fab, umpu = pairs[pairs.q_fab <= 0.05], pairs[pairs.q_umpu <= 0.05]
    assert f"{len(fab) / len(umpu) - 1:.0%} more than the classical test" in page["test"]
    assert f"positive for {sum(fab.r > 0)} and negative for {sum(fab.r < 0)}." in page["summary"]
    assert re.match(r"The external DataFrame added about \d+ discoveries", page["verdict"])
    z = [np.arctanh(cohort.corr().to_numpy()[np.triu_indices(60, 1)]) for cohort in (study.data, study.external)]
    facts = [value for _, value in page.rows("prior-facts")]
    assert facts[0] == f"{np.corrcoef(z)[0, 1]:.2f}"
    assert facts[2:] == ["100%", f"{pairs.offset.abs().median():.2f}", f"{np.mean(pairs.offset.abs() == 2):.0%}"]
    assert page["warnings"] == "The run gave no warnings."
    assert page["dropped"].startswith("Nothing")


def test_the_page_holds_all_that_it_needs(store, write):
    page = write(store, pixels=True)
    for element in page.root.iter():
        for address in filter(None, map(element.get, ["src", "href"])):
            assert re.match(r"data:|#\w+=", address) or page.find(address.removeprefix("#")) is not None
    assert not re.search(r"url\(|@import", page.root.find("head/style").text)
    assert str(store.parent) not in words(page.root)
    sources = [image.get("src") for image in page.root.iter("img") if image.get("alt")]
    assert len(set(sources)) == 5
    for source in sources:
        pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(source.split(",")[1]))).convert("L"))
        assert 0.01 < np.mean(pixels < 250) < 0.9


def test_each_tile_is_read_at_most_twice(store, write, monkeypatch):
    """Once for the counts and the best pairs, and once for the chosen genes."""
    read, original = [], StoredResult.tile
    monkeypatch.setattr(StoredResult, "tile", lambda self, index: read.append(index) or original(self, index))
    write(store)
    assert len(set(read)) == 6
    assert max(map(read.count, read)) <= 2


def test_no_discoveries(empty, write):
    page = write(empty)
    check_against_queries(page, empty)
    assert "No pair of genes is found to be correlated" in page["summary"]
    assert "None of them is a discovery" in page["pairs"]


def test_no_testable_pair(study, write):
    data = study.data.iloc[:10, :2].copy()
    data.iloc[:5, 0] = data.iloc[5:, 1] = np.nan
    page = write(fabdask.correlation_test(data), pixels=True)
    assert page["n-tested"] == "0"
    assert "No pair could be tested" in page["pairs"]
    assert page.rows("dropped")[0][0] == "1"
    assert page.find("genes") is None


def test_genes_of_interest(of_interest, write):
    page = write(of_interest, genes="gene31")
    check_against_queries(page, of_interest)
    assert "174 pairs among 60 genes, each with at least one of 3 genes of interest" in page["paragraph"]
    assert "Correlations among gene31 and its best partners" in page["genes"]


def test_no_external_cohort(study, write):
    result = fabdask.correlation_test(study.data.iloc[:, :20], method="bootstrap", n_bootstrap=200, seed=7)
    page = write(result)
    check_against_queries(page, result)
    assert "no external cohort and no prior knowledge" in page["verdict"]
    assert "No outside information was used" in page["paragraph"]
    assert "5 pairs formed in the order of the genes" in page["paragraph"]
    assert "200 bootstrap resamples (seed 7)" in page["paragraph"]
    assert "run somewhat small" in page["limits"]


def test_knowledge_alone(study, write):
    page = write(fabdask.correlation_test(study.data, prior_loadings=study.loadings, ridge=0.5))
    assert "Gene loadings: 3 factors for 60 tested genes" in page["inputs"]
    assert "on an intercept and scores from the prior knowledge, with a ridge penalty of 0.5." in page["paragraph"]
    assert "external" not in page["paragraph"] + page["prior"]
    assert page["verdict"].startswith("The DataFrame of loadings added about")


def test_a_misleading_prior_is_called_so(write):
    study = fabdask.simulate(n_samples=200, n_genes=30, structure="modules", n_modules=10, external="opposite")
    result = fabdask.correlation_test(study.data, study.external, method="external", group_size=5, max_offset=np.inf)
    page = write(result)
    check_against_queries(page, result)
    assert page["verdict"].startswith("The external DataFrame misled the test")
    assert "Offsets were not capped" in page["paragraph"]
    assert "groups of about 5," in page["paragraph"]


def test_a_prior_without_effect_is_called_so(study, write):
    page = write(fabdask.correlation_test(study.data, study.external, max_offset=0))
    assert page["verdict"].startswith("The prior played no part")
    assert "as many as the classical test" in page["test"]


def test_what_was_dropped_and_how_the_data_was_prepared(study, write):
    data = study.data.assign(flat=0.0)
    data.iloc[3:5, 5] = np.nan, 100  # A gap, in a gene that is among the most variable.
    covariates = pd.DataFrame({"age": np.linspace(20, 70, 50), "site": ["a", "b"] * 25}, index=data.index)
    options = {"missing": "complete", "correlation": "spearman", "transform": "log", "min_nonzero": 3, "degree": 2}
    options |= {"external_transform": "none", "top_variable": 35}
    with pytest.warns(FabdaskWarning) as warned:
        result = fabdask.correlation_test(data, study.external, covariates=covariates, **options)
    page = write(result)
    check_against_queries(page, result)
    assert {words(item) for item in page.find("warnings").iter("li")} == {str(each.message) for each in warned}
    flat, steady, gapped = page.rows("dropped")
    assert (flat[0], flat[2], gapped[0], gapped[2]) == ("1", "flat", "1", "sample04")
    assert flat[1].endswith("that have fewer than 3 non-zero values")
    assert steady[0] == "25"
    assert steady[2].endswith(" and 17 more")
    assert "49 samples \N{MULTIPLICATION SIGN} 35 genes, of 61 in the input" in page["inputs"]
    assert "External values" not in page["paragraph"]
    said = ["Spearman", "log2(1 + x)", "3 non-zero values", "35 most variable", "age and site", "powers up to 2"]
    assert [phrase for phrase in said if phrase not in page["paragraph"]] == []


def test_unsupported_pairs_are_counted(write):
    values = np.random.default_rng(0).normal(size=(40, 12))
    values[:, :2], values[0, :2] = 0, 5
    with pytest.warns(FabdaskWarning):
        result = fabdask.correlation_test(values)
    page = write(result, top=100)
    check_against_queries(page, result, top=100)
    assert page.rows("dropped")[-1][0] == "1"
    assert "1 correlation that rested on one or two samples" in page["paragraph"]


def test_users_text_stays_text(hostile, hostile_names, write):
    page = write(hostile, title="</title><script>1</script>\udc80", top=100, genes=hostile_names[1])
    shown = {name for row in page.rows("top") for name in row[:2]}
    assert shown == {"copy", *(name.replace("\u202e", r"\u202e") for name in hostile_names)}
    assert words(page.root.find(".//h1")) == r"</title><script>1</script>\udc80"
    assert "<b>constant</b>" in page["warnings"]
    assert "<b>constant</b>" in page["dropped"]
    assert [script.get("type") for script in page.root.iter("script")] == ["application/json", None]
    assert all(image.get("src").startswith("data:") for image in page.root.iter("img"))
    assert page.rows("top")[0][6] == "<1e-300"


def test_the_same_bytes_whatever_the_users_matplotlib_settings(empty, tmp_path):
    fabdask.report(empty, tmp_path / "plain.html")
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black", "savefig.dpi": 900}):
        fabdask.report(empty, "memory://reports/styled.html")
        assert matplotlib.rcParams["text.usetex"]
    assert fsspec.filesystem("memory").cat("reports/styled.html") == (tmp_path / "plain.html").read_bytes()
    assert not pyplot.get_fignums()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("old.html", {}, "exists"),
        ("old.html", {"overwrite": "no"}, "True or False"),
        ("new.pdf", {}, r"End the name in \.html"),
        ("old.html", {"overwrite": True, "genes": ["gene01", "gen02"]}, "Did you mean gene02"),
        ("new.html", {"fdr": 1}, "below 1"),
        ("new.html", {"top": 0}, "from 1 to 5,000"),
        ("old.html/new.html", {}, "Cannot create"),
    ],
)
def test_bad_input_is_refused_before_a_tile_is_read(store, tmp_path, monkeypatch, name, options, message):
    monkeypatch.delattr(StoredResult, "tile")
    (tmp_path / "old.html").write_text("mine")
    with pytest.raises(InputError, match=message):
        fabdask.report(store, tmp_path / name, **options)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.html": "mine"}


def test_a_selection_is_refused(held, write):
    with pytest.raises(InputError, match="selection"):
        write(held.isel(gene_a=slice(5)))


def test_a_failure_leaves_the_old_report(held, tmp_path, monkeypatch):
    monkeypatch.setattr(page_module, "overview", lambda *_, **__: 1 / 0)
    (tmp_path / "old.html").write_text("mine")
    with pytest.raises(ZeroDivisionError):
        fabdask.report(held, tmp_path / "old.html", overwrite=True)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.html": "mine"}


def test_the_command(store, tmp_path):
    (tmp_path / "genes.txt").write_text("gene05\ngene06\ngene07\n")
    output = tmp_path / "report.html"
    options = ["--fdr", "0.2", "--adjust", "by", "--top", "3", "--title", "Liver", "--gene", "gene01"]
    done = CliRunner().invoke(
        cli, ["report", str(store), "-o", str(output), *options, "--gene-list", str(tmp_path / "genes.txt")]
    )
    assert done.exit_code == 0, done.exception
    assert str(output) in done.stdout
    page = Page(output.read_text(encoding="utf-8"))
    check_against_queries(page, fabdask.readjust(store, "by"), 0.2, 3)
    assert words(page.root.find(".//h1")) == "Liver"
    assert "the 4 chosen genes" in page["genes"]


def test_numbers_never_round_into_another_meaning():
    assert [style.probability(value) for value in (-1234.5, np.log10(9.99e-6), 0)] == ["3.2e-1235", "1.0e-5", "1.00"]
    assert [percent(share) for share in (0, 1e-5, 0.996, 0.99999, 1)] == [
        "0%",
        "under 0.1%",
        "99.6%",
        "over 99.9%",
        "100%",
    ]
