"""The data in a report: each gene's partners, the samples' values, and what is left out."""

import anndata
import numpy as np
import pandas as pd
import pytest
from cohorts import frame, noted, with_gaps
from planted import planted

import fabdask
from fabdask._report import discovery_scan, embedded_data, sample_values
from fabdask._result.summary_lines import q_value

DATA, FACTORS = planted()
TRAITS = pd.DataFrame({"weight": FACTORS[:, 0], "sex": ["F", "M"] * 40}, DATA.index)


pytestmark = pytest.mark.usefixtures("without_pictures")


def plotted(data):
    """The values from which scatter plots are drawn, as samples x genes."""
    values = data["samples"]["values"][0]
    codes = values["codes"].reshape(-1, values["n"]).T
    names = np.array(data["names"])[data["samples"]["genes"]]
    return pd.DataFrame(np.where(codes == 255, np.nan, values["low"] + values["step"] * codes), columns=names)


@pytest.mark.parametrize("options", [{}, {"genes_of_interest": ["G70", "G2"]}], ids=["all pairs", "of interest"])
def test_each_gene_has_its_strongest_discoveries(write, monkeypatch, options):
    monkeypatch.setattr(discovery_scan, "_PARTNERS_IN_ALL", 160)
    result = noted(with_gaps(DATA), tile_size=40, **options)[0]
    page, pairs = write(result), fabdask.discoveries(result)
    data, both_ways = page.data, pd.concat([pairs, pairs.rename(columns={"gene_a": "gene_b", "gene_b": "gene_a"})])
    partners, names = data["partners"], np.array(data["names"])
    for gene, name in enumerate(names):
        own = both_ways[both_ways.gene_a == name].sort_values("r", key=abs, ascending=False)
        assert data["nPartners"][gene] == len(own)
        own = own.head(20 if name in options.get("genes_of_interest", ()) else 10)
        span = slice(*partners["starts"][gene : gene + 2])
        assert names[partners["gene"][span]].tolist() == own.gene_b.tolist()
        np.testing.assert_allclose(partners["r"][span] / 1000, own.r, atol=0.000501)
        assert [partners["qTexts"][code] for code in partners["q"][span]] == list(map(q_value, own.q_fab))
    assert f"lists only its {20 if options else 10} strongest partners" in page["file-contents"]


def test_q_values_read_as_they_do_everywhere_else():
    q = np.append(10 ** -np.random.default_rng(0).exponential(30, 3000), [0, 1e-300, 0.001, 0.00099999, 0.05, 1])
    texts, codes = embedded_data._distinct_q_values(q)
    assert [texts[code] for code in codes] == list(map(q_value, q))


def test_raw_values_have_the_transform_and_the_gaps_in_a_random_order(write):
    raw = with_gaps(np.exp(DATA))
    page = write(noted(raw, transform="log", adjust_depth=False, tile_size=60)[0], data=raw, modules=False)
    shown, expected = plotted(page.data)[raw.columns], np.log2(1 + raw)
    order = [int((expected - row).abs().mean(axis=1).argmin()) for _, row in shown.iterrows()]
    assert sorted(order) == list(range(80)) != order
    np.testing.assert_allclose(shown, expected.iloc[order], atol=np.ptp(expected.fillna(0).to_numpy()) / 500)
    assert "The values are raw: they have the run's transform (log)" in page["values-note"]
    named = {name for name in raw.index if f'"{name}"' in page.find("report-data").text}
    assert named == set(page.data["samples"]["components"]["outliers"].values())


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"covariates": TRAITS[["weight"]]}, "covariates"),
        ({"adjust_hidden": True, "against": TRAITS[["weight"]]}, "hidden factors"),
    ],
)
def test_adjusted_values_give_the_runs_correlations(write, ax, options, said):
    data = pd.concat([DATA, planted(seed=1)[0].add_prefix("x")], axis=1)
    result, first = noted(data, **options)[0], "weight" if "against" in options else "G1"
    page = write(result, data=data, modules=False, traits=options.get("against"))
    shown = plotted(page.data)
    others = data.columns[2:]
    np.testing.assert_allclose(shown[others].corrwith(shown[first]), result.r.loc[first, others], atol=0.004)
    assert f"adjusted for {said}" in page["values-note"]
    fabdask.plot.pair(result, first, "G2", data, against=options.get("against"), ax=ax)
    assert f"adjusted for {said}" in ax.get_title("left")


def test_what_does_not_fit_is_left_out_and_said(write, monkeypatch):
    data = planted(n=130)[0]
    monkeypatch.setattr(embedded_data, "MOST_BYTES", 0)
    monkeypatch.setattr(embedded_data, "_FEWEST_VALUES", 4000)
    monkeypatch.setattr(embedded_data, "MOST_TRAIT_TESTS", 2)
    result = noted(data)[0]
    found = fabdask.modules(result, data)
    page = write(result, modules=found, traits=data[["G0"]])
    shown = plotted(page.data)
    assert shown.shape == (100, 40)
    assert set(page.rows("top")[0][:2]) <= set(shown.columns)
    said = ["a random 100 of the 130 samples", "Only the 40 genes", "the 1 with the largest q-values"]
    assert [phrase for phrase in said if phrase not in page["file-contents"]] == []


def test_values_fill_the_room_that_the_rest_leaves():
    """At 20,000 genes, with 1,000 modules and 3 MB of pictures."""
    data = {"names": [f"ENSG{gene:011}" for gene in range(20_000)], "levels": [{"names": ["M0"] * 1000}]}
    n_samples = embedded_data.room_for_values(data, 3_000_000) // 20_000
    data["values"] = embedded_data._one_byte_each(np.zeros((n_samples, 21_000), np.float32))
    assert 13.5e6 < 3e6 + len(embedded_data.as_script_text(data)) <= 14e6


def test_a_report_without_values_depends_on_no_samples_values(write):
    """Two cohorts with the same correlations, and no value in common, give the same text and the same data."""
    pages = []
    for data, traits in [(DATA, TRAITS[["weight"]]), (1000 - 2 * DATA, 5 - 2 * TRAITS[["weight"]])]:
        pages.append(write(noted(data)[0], data=data, traits=traits, sample_values=False, overwrite=True))
    first, second = (page.data for page in pages)
    assert first["samples"] is None
    np.testing.assert_equal(first, second)
    assert pages[0]["overview"] == pages[1]["overview"]
    assert (pages[0].find("samples"), pages[0].find("scatters")) == (None, None)
    assert [image.get("alt") for image in pages[0].root.iter("img")] == [
        "Correlations within and between broad modules",
        "Eigengenes of the broad modules against traits",
        "Discoveries at each FDR level",
        "All p-values",
        "The data against the prior",
        "What the prior did to each p-value",
    ], "Each of these shows statistics of pairs. A new picture must not show samples either."
    assert "holds no value of any sample" in pages[0]["file-contents"]


def test_the_components_are_those_of_the_standardised_genes():
    found = sample_values.principal_components(DATA.assign(flat=0.1).to_numpy())
    left, singular, _ = np.linalg.svd((DATA - DATA.mean()) / DATA.std(ddof=0), full_matrices=False)
    np.testing.assert_allclose(np.abs(found.scores), np.abs(left * singular)[:, :2], atol=1e-4)
    np.testing.assert_allclose(found.shares, singular[:2] ** 2 / DATA.size)
    assert (found.n_genes, len(found.outliers)) == (150, 0)
    assert sample_values.principal_components(np.ones((10, 10))) is None


def test_the_picture_names_outliers_and_opens_with_the_annotation_that_explains_most(write):
    rng = np.random.default_rng(0)
    batch = np.arange(60) % 3
    data = frame(rng.normal(size=(60, 40)) + rng.normal(size=(3, 40))[batch])
    data.iloc[7] += rng.normal(0, 5, 40)
    notes = pd.DataFrame({"age": rng.normal(size=60), "barcode": data.index, "batch": np.array([*"abc"])[batch]})
    cells = anndata.AnnData(data, obs=notes.set_index(data.index))
    page = write(noted(cells)[0], data=cells, modules=False)
    samples = page.data["samples"]
    assert [each["name"] for each in samples["annotations"]] == ["batch", "age"]
    assert list(samples["components"]["outliers"].values()) == [data.index[7]]
    assert page["outliers"].startswith(f"1 sample lies far from the others: {data.index[7]}.")
    scores = pd.DataFrame(np.column_stack(samples["components"]["scores"]))
    scores = scores.assign(batch=samples["annotations"][0]["values"]).drop(map(int, samples["components"]["outliers"]))
    assert scores.groupby("batch").var().mean().sum() < 0.2 * scores[[0, 1]].var().sum()


def test_many_samples_are_shown_by_a_bounded_number(write, monkeypatch):
    monkeypatch.setattr(sample_values, "MOST_SAMPLES", 30)
    page = write(noted(DATA)[0], data=DATA, modules=False)
    assert len(page.data["samples"]["components"]["scores"][0]) == len(plotted(page.data)) == 30
    assert "a random 30 among the 80" in page["samples"]
