"""A table of samples means the same whatever its size, its shape and the library that holds it."""

import os
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import fabdask

pytestmark = pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")

N = 40
SAMPLES = pd.Index([f"m{number}x" for number in range(N)], name="sample")
DESCRIBED = pd.DataFrame(
    {
        "donor": [f"d{number // 4}" for number in range(N)],
        "sex": ["F", "M"] * (N // 2),
        "age": np.arange(N) % 17 + 30,
        "pvalue": np.linspace(0.01, 0.9, N).round(3),
        "Total": np.arange(N) % 7 + 0.5,
        "smoker": np.arange(N) % 3 == 0,
    },
    SAMPLES,
)


def numbers(prefix, count, seed=0):
    values = np.random.default_rng(seed).normal(size=(N, count)).round(3)
    return pd.DataFrame(values, SAMPLES, [f"{prefix}{number}" for number in range(1, count + 1)])


def saved(table, form, folder):
    path = folder / f"{table.shape[1]}.table"
    if form == "frame":
        return table
    if form == "parquet":
        table.to_parquet(path)
    elif form == "semicolons":
        table.to_csv(path, sep=";", decimal=",")
    else:
        (table.T if form == "turned" else table).to_csv(path)
    return path


@pytest.mark.parametrize("form", ["frame", "parquet", "text", "semicolons", "turned"])
@pytest.mark.parametrize("titles", [list(DESCRIBED), ["donor", "age"], ["plate", "stage"], ["stage"]])
def test_many_traits_of_numbers_change_no_other_trait(form, titles, tmp_path):
    described = DESCRIBED.assign(plate=["01", "02", "03", "04"] * (N // 4), stage=["1", "2", "2", "3a"] * (N // 4))
    results = []
    for count in (3, 201):
        table = saved(described[titles].join(numbers("t", 201, 1).iloc[:, :count])[::-1], form, tmp_path)
        results.append(fabdask.correlation_test(numbers("ZNF", 3), against=table).r.to_pandas())
    few, many = results
    assert set(many.index) == {*few.index, *numbers("t", 201)}
    pd.testing.assert_frame_equal(many.loc[few.index], few)
    assert {"sex", "age", "pvalue", "smoker"} & set(titles) <= set(many.index)
    np.testing.assert_allclose(many.loc["t201"], numbers("ZNF", 3).corrwith(numbers("t", 201, 1).t201))


def test_a_wide_table_is_matched_by_its_best_key_and_its_columns_can_be_chosen():
    genes, table = numbers("ZNF", 3), numbers("t", 201, 1).join(DESCRIBED.sex)
    given = table.assign(array=SAMPLES).set_axis([*SAMPLES[5:2:-1], *(f"other{row}" for row in range(3, N))])
    found = fabdask.correlation_test(genes, against=given, against_columns="t7,sex").r
    np.testing.assert_allclose(found, [genes.corrwith(table.t7), genes.corrwith((table.sex == "M") * 1.0)])


def test_a_wide_table_without_names_goes_by_position(tmp_path):
    genes, table = numbers("ZNF", 3), numbers("t", 201, 1).assign(diet=["unassigned", "lean"] * (N // 2))
    table.to_csv(tmp_path / "traits.csv", index=False)
    found = fabdask.correlation_test(genes.to_numpy(), against=tmp_path / "traits.csv").r.sel(gene_a=["diet", "t5"])
    np.testing.assert_allclose(found, [genes.corrwith((table.diet != "lean") * 1.0), genes.corrwith(table.t5)])


def test_a_sample_that_several_rows_of_a_wide_table_fit_gets_none_of_them():
    genes = numbers("ZNF", 3).set_axis([f"TCGA-A1-A0{row:02}" for row in range(N)])
    table = numbers("t", 201, 1).join(DESCRIBED.sex).set_axis(genes.index + "-01A")
    table = pd.concat([table, table[:1].set_axis(["TCGA-A1-A000-11A"])])
    result = fabdask.correlation_test(genes, against=table)
    np.testing.assert_allclose(result.r.sel(gene_a="t1"), genes[1:].corrwith(table.t1[1:N].set_axis(genes.index[1:])))
    assert "sex" in result.gene_a


def test_repeated_titles_do_not_cost_the_columns_of_text():
    table = numbers("t", 2, 1).set_axis(["t", "t"], axis=1).join(DESCRIBED.sex)
    assert set(fabdask.correlation_test(numbers("ZNF", 3), against=table).gene_a.values) == {"t", "t#2", "sex"}


@pytest.mark.slow
def test_the_donor_among_many_traits_keeps_null_traits_null():
    rng = np.random.default_rng(0)
    factor = np.repeat(rng.normal(size=(N // 4, 1)), 4, axis=0)
    genes = numbers("ZNF", 60) + 3 * factor * (np.arange(60) < 30)
    traits = numbers("t", 201, 1) / 10 + np.repeat(rng.normal(size=(N // 4, 201)), 4, axis=0)
    modules = fabdask.modules(fabdask.correlation_test(genes), genes)
    few, many = (modules.traits(traits.iloc[:, :count].join(DESCRIBED.donor), columns="t1,t2") for count in (200, 201))
    assert set(many.tested_on) == {"subjects"}
    few, many = (one.set_index(["module", "trait"]).p for one in (few, many))
    pd.testing.assert_series_equal(many[few.index], few)


@pytest.fixture
def stacked(tmp_path):
    """Genes x the samples of two platforms, one with intensities and one with log ratios, and two other columns."""
    rng = np.random.default_rng(0)
    first = np.exp(rng.normal(6, 1, (60, 1)) + rng.normal(0, 0.3, (60, 14)))
    names = [f"duke_{number}" for number in range(14)] + [f"unc-{letter}" for letter in "abcdefghij"]
    frame = pd.DataFrame(np.hstack([first, rng.normal(size=(60, 10))]), [f"ZNF{row}" for row in range(60)], names)
    frame.assign(padj=rng.random(60), Total=frame.sum(axis=1)).to_csv(tmp_path / "stacked.csv")
    cohort = pd.DataFrame({"cohort": ["duke"] * 14 + ["unc"] * 10}, pd.Index(names, name="sample"))
    cohort.to_csv(tmp_path / "cohort.csv")
    return tmp_path / "stacked.csv", frame, cohort


@pytest.mark.parametrize("option", ["covariates", "annotations", "against"])
def test_a_column_that_a_table_of_samples_names_is_a_sample(stacked, option):
    path, frame, cohort = stacked
    assert fabdask.correlation_test(path).attrs["n_samples"] == 14
    more = {"covariate_columns": "cohort"} if option == "annotations" else {}
    with_total = pd.concat([cohort, pd.DataFrame({"cohort": "unc"}, ["Total"])])
    for table in (path.with_name("cohort.csv"), with_total, cohort.T):
        with pytest.warns(fabdask.FabdaskWarning, match=r"are not samples, and are left out: padj .*; Total"):
            result = fabdask.correlation_test(path, **{option: table}, **more)
        assert result.attrs["n_samples"] == 24
    if option != "against":
        residuals = frame.T - frame.T.groupby(cohort.cohort).transform("mean")
        assert result.r.sel(gene_a="ZNF0", gene_b="ZNF1") == pytest.approx(residuals.ZNF0.corr(residuals.ZNF1))


def test_named_samples_count_in_comparisons_and_in_external_cohorts(stacked):
    path, _, cohort = stacked
    comparison = fabdask.compare(path, annotations=cohort, subset_a="cohort=duke", subset_b="cohort=unc")
    assert [comparison[name].sel(gene_a="ZNF0", gene_b="ZNF1") for name in ("n_a", "n_b")] == [14, 10]
    result = fabdask.correlation_test(numbers("ZNF", 50), path, external_covariates=cohort)
    assert "24 samples" in fabdask.summary(result)


def test_samples_may_have_the_titles_of_annotations_and_tests(stacked):
    _, frame, cohort = stacked
    names = {"duke_0": "start", "duke_1": "FDR", "duke_2": "Control ID"}
    frame, ages = frame.iloc[:, :14].rename(columns=names), cohort[:14].rename(names).assign(cohort=np.arange(14) / 3)
    assert fabdask.correlation_test(frame[:15]).attrs["n_samples"] == 11
    assert fabdask.correlation_test(frame[:15], covariates=ages).attrs["n_samples"] == 14


def test_another_assay_does_not_vouch_for_the_columns_that_are_no_samples_of_its_own(stacked):
    path, frame, _ = stacked
    assay = frame.iloc[::-1, :14].assign(padj=np.linspace(0.01, 0.9, 60))
    assert fabdask.correlation_test(path, against=assay).attrs["n_samples"] == 14


def test_a_pipe_of_covariates_is_not_used_up(stacked):
    path, _, cohort = stacked
    os.mkfifo(pipe := path.with_name("pipe"))
    threading.Thread(
        target=pipe.write_text, args=[cohort.assign(cohort=np.arange(24) / 3).to_csv()], daemon=True
    ).start()
    assert fabdask.correlation_test(path, covariates=pipe).attrs["n_covariates"] == 1


@pytest.mark.parametrize("library", ["Arrow", "Arrow batch", "Polars", "lazy Polars"])
def test_tables_of_polars_and_arrow_are_read_as_those_of_pandas(library):
    def foreign(frame):
        if library.startswith("Arrow"):
            return (pa.Table if library == "Arrow" else pa.RecordBatch).from_pydict(frame.to_dict("list"))
        table = pytest.importorskip("polars").DataFrame(frame.to_dict("list"))
        return table.lazy() if library.startswith("lazy") else table

    genes, rng = numbers("ZNF", 40), np.random.default_rng(2)
    names = pd.DataFrame({"gene": genes.columns})
    tables = {
        "data": genes.mask(genes > 2.5).reset_index(),
        "external": numbers("ZNF", 40, 3).rename(str.upper).reset_index(),
        "covariates": DESCRIBED[["sex", "age", "smoker"]][::-1].reset_index(),
        "gene_list": names[2:],
        "gene_labels": names.assign(symbol=names.gene + "A"),
        "prior_pairs": pd.DataFrame({"from": names.gene, "to": np.roll(names.gene, 1), "score": rng.normal(size=40)}),
        "prior_modules": names.assign(module=["red", "blue"] * 20),
        "prior_loadings": names.assign(factor=rng.normal(size=40)),
    }
    second = {"data": genes.reset_index(), "against": DESCRIBED[["sex", "age"]][::-1].reset_index()}
    for given in (tables, second):
        expected = fabdask.correlation_test(**given)
        converted = {name: foreign(table) for name, table in given.items()}
        if "external" in converted:
            converted["external"] = [converted["external"]]
        xr.testing.assert_equal(fabdask.correlation_test(**converted), expected)
    assert list(expected.gene_a.values) == ["sex", "age"]


def test_named_samples_are_read_again_from_a_result(stacked):
    path, _, cohort = stacked
    assert len(fabdask.modules(fabdask.correlation_test(path, covariates=cohort)).eigengenes) == 24
