"""Sample tables, gene names and gene sets, as a run uses them."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_list, read_gene_sets, read_sample_table
from fabdask._options.inputs import CohortInputs
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import Annotations, Covariates, aligned_columns, subset_rows
from fabdask._prepare.second_table import read_second_table
from fabdask._progress import Observer
from fabdask._store.older_formats import following, rules_of
from fabdask._store.source import DenseMatrix, Source

N = 12
NAMES, NUMBERS = [f"S{number}" for number in range(1, N + 1)], [str(number) for number in range(1, N + 1)]
ORDER = [7, 3, 11, 0, 5, 9, 1, 10, 4, 8, 2, 6]
WEIGHT = 20.25 + np.arange(N)


def cohort(samples=NAMES):
    return Source(DenseMatrix(np.zeros((len(samples), 2))), list(samples), ["A", "B"], "expr.csv")


def traits(table, samples=NAMES, **keywords):
    """The numeric traits in the order of the samples, and the warnings."""
    second = read_second_table(table, cohort(samples), np.arange(len(samples)), CohortInputs(), **keywords)
    values = np.where(second.rows[:, None] < 0, np.nan, second.source.matrix.read(slice(None))[second.rows])
    return pd.DataFrame(values, columns=second.source.genes), " ".join(second.source.notes)


def expression(genes, n=N, seed=0):
    values = np.random.default_rng(seed).normal(7, 1, (n, len(genes))).round(3)
    return pd.DataFrame(values, [f"S{seed}_{number}" for number in range(n)], genes)


def plan(**keywords):
    return make_plan(*split_keywords({"genes": "columns", **keywords}), Observer())


def covariates(source, names, table=None, categorical=None):
    inputs = CohortInputs(categorical=categorical)
    columns = aligned_columns(table, names, source, inputs, RunLog(Observer()))
    return Covariates.chosen(columns, Annotations(source, columns), names, inputs).columns


def subset(source, table=None, **wanted):
    log = RunLog(Observer())
    annotations = Annotations(source, aligned_columns(table, list(wanted), source, CohortInputs(), log))
    return subset_rows(source, annotations, {name: [value] for name, value in wanted.items()}, log).tolist()


def csv(**columns):
    return pd.DataFrame({"sample": NAMES, **columns}).to_csv(index=False)


@pytest.mark.parametrize("row_numbers", [range(1, N + 1), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 15], range(N)])
@pytest.mark.parametrize("title", ["", "X"])
@pytest.mark.parametrize("kept", [N, N - 2])
def test_row_numbers_never_win_over_a_real_key(write, row_numbers, title, kept):
    mice = np.where(np.arange(N) < kept, np.arange(1, N + 1), np.arange(N) + 100)
    frame = pd.DataFrame({"weight": WEIGHT[ORDER], "Mouse": mice[ORDER]}, row_numbers)
    for table in (write(frame.to_csv(index_label=title)), frame):
        found, notes = traits(table, NUMBERS)
        np.testing.assert_array_equal(found.weight, np.where(np.arange(N) < kept, WEIGHT, np.nan))
        assert "the column 'Mouse'" in notes


def test_row_numbers_in_a_table_of_many_traits(write):
    frame = pd.DataFrame(np.outer(WEIGHT[ORDER], np.arange(1, 251)) + 0.1, range(1, N + 1)).add_prefix("trait ")
    frame.insert(0, "Mouse", np.array(ORDER) + 1)
    np.testing.assert_allclose(traits(write(frame.to_csv()), NUMBERS)[0]["trait 0"], WEIGHT + 0.1)


def test_row_numbers_alone_are_used_with_a_warning_but_not_beside_sample_names(write):
    frame = pd.DataFrame({"weight": WEIGHT}, range(1, N + 1))
    assert "mere row numbers" in traits(write(frame.to_csv()), NUMBERS)[1]
    with pytest.raises(InputError, match="No sample of"):
        covariates(cohort(NUMBERS), ["weight"], write(frame.assign(sample=NAMES).to_csv()))


def test_the_best_key_wins_wherever_it_stands(write):
    frame = pd.DataFrame({"sample": ["S1", "S2", "S3", *"abcdefghi"], "weight": WEIGHT[ORDER]})
    frame["array"] = np.array(NAMES)[ORDER]
    for table in (frame.to_csv(index=False), frame.T.to_csv(header=False)):
        np.testing.assert_array_equal(traits(write(table))[0].weight, WEIGHT)


@pytest.mark.parametrize("samples", [NAMES, NUMBERS])
def test_a_tie_is_refused(write, samples):
    frame = pd.DataFrame({"tumour": samples, "weight": WEIGHT, "normal": np.array(samples)[ORDER]})
    with pytest.raises(InputError, match=r"both the column 'tumour' .* and the column 'normal'"):
        traits(write(frame.to_csv(index=False)), samples)
    np.testing.assert_array_equal(
        traits(write(frame.assign(normal=samples).to_csv(index=False)), samples)[0].weight, WEIGHT
    )


def test_a_title_or_a_named_index_settles_a_tie_between_numbers(write):
    frame = pd.DataFrame({"order": np.array(ORDER) + 1, "sample": range(1, N + 1), "weight": WEIGHT})
    for table in (write(frame.to_csv(index=False)), frame.set_index("sample").rename_axis("Mouse")):
        np.testing.assert_array_equal(traits(table, NUMBERS)[0].weight, WEIGHT)
    with pytest.raises(InputError, match="both"):
        traits(write(frame.sort_values("order").set_index("sample").to_csv(index_label="")), NUMBERS)


@pytest.mark.parametrize(
    ("ours", "theirs"), ["+-", "-+", "+.", ".-", "<>", ("+_a", "-_a"), ("-_a", "._a"), ("+CD8", "-CD8")]
)
def test_signs_tell_names_apart(write, ours, theirs):
    table = pd.DataFrame({"yield": WEIGHT}, [f"{name}_CD25{theirs}" for name in NAMES])
    with pytest.raises(InputError, match="No sample of"):
        traits(write(table.to_csv()), [f"{name}_CD25{ours}" for name in NAMES])


def test_tcga_samples_are_matched_to_their_patients(write):
    patients = [f"TCGA-A1-A0{number:02}" for number in range(N)]
    samples = [f"{patients[0]}-11A-11R-A144-07".replace("-", "."), *(f"{one}-01A-11R-A144-07" for one in patients)]
    table = write(pd.DataFrame({"bcr_patient_barcode": patients, "weight": WEIGHT}).iloc[ORDER].to_csv(index=False))
    assert covariates(cohort(samples), ["weight"], table)["weight"].tolist() == [WEIGHT[0], *WEIGHT]
    found, notes = traits(table, samples)
    np.testing.assert_array_equal(found.weight, [np.nan, *WEIGHT])
    assert "13 samples are matched" in notes
    assert f"not to: {samples[0]}" in notes
    by_sample = pd.DataFrame({"weight": WEIGHT}, [f"{one}-01" for one in patients])
    np.testing.assert_array_equal(traits(by_sample, samples)[0].weight, [np.nan, *WEIGHT])
    with pytest.raises(InputError, match="several rows for TCGA-A1-A000"):
        covariates(cohort(patients), ["weight"], pd.DataFrame({"weight": [1.5, *WEIGHT]}, samples))


def series_matrix(*lines):
    described = "".join("\t".join([f"!Sample_characteristics_{line[0]}", *line[1:]]) + "\n" for line in lines)
    rows = "".join(f"{gene}\t1.5\t2.5\t3\t{number}\n" for number, gene in enumerate("AB"))
    return f"!Series_title\tInvented\n{described}ID_REF\tGSM1\tGSM2\tGSM3\tGSM4\n{rows}"


def test_labels_that_are_equal_as_numbers_stay_apart(write, read_text):
    table = write(csv(cluster=["1.1", "1.10", "2.1"] * 4, lone=["1.10", "1.2"] * 6, dose=["0.50", "0.25"] * 6))
    assert subset(cohort(), table, cluster="1.1") == [0, 3, 6, 9]
    assert subset(cohort(), table, cluster="1.10") == [1, 4, 7, 10]
    assert len(set(covariates(cohort(), ["cluster"], table, "cluster")["cluster"])) == 3
    assert covariates(cohort(), ["cluster"], table)["cluster"][:3].tolist() == [1.1, 1.1, 2.1]
    assert (
        subset(cohort(), table, dose="0.5")
        == subset(cohort(), table, dose="0.50")
        == subset(cohort(), table, lone="1.10")
    )
    with pytest.raises(InputError, match=r"has lone=1\.1\. Choose from: 1\.10, 1\.2"):
        subset(cohort(), table, lone="1.1")
    geo = read_text(series_matrix(["ch1", *(f"cluster: {label}" for label in ["1.1", "1.10"] * 2)]))
    assert subset(geo, cluster="1.10") == [1, 3]


def test_a_stray_word_is_a_level_if_the_column_is_categorical(write):
    table = write(csv(stage=["1", "2", "3a"] * 4))
    assert covariates(cohort(), ["stage"], table, "stage")["stage"].tolist() == ["1", "2", "3a"] * 4
    assert subset(cohort(), table, stage="3a") == [2, 5, 8, 11]
    with pytest.raises(InputError, match=r"line 4, column 2 \('stage'\) holds '3a'.*categorical=\"stage\""):
        covariates(cohort(), ["stage"], table)
    assert covariates(cohort(["S1", "S2"]), ["stage"], table)["stage"].tolist() == [1, 2]


def test_a_bad_cell_costs_only_its_column(write):
    path = write(csv(weight=WEIGHT, sex=["F", "M"] * 6, age=[*range(60, 71), "90+"]))
    for table in (path, pd.read_csv(path)):
        found, notes = traits(table)
        assert list(found) == ["weight", "sex"]
        assert "('age') holds '90+'" in notes
        assert traits(table, used="weight,sex")[1] == ""
        with pytest.raises(InputError, match=r"holds '90\+'"):
            traits(table, used=["age"])


def test_the_missing_value_of_the_gdc(write):
    found, notes = traits(write(csv(days=["'--", *range(11)], treated=["'--", "No", *["Yes"] * 10])))
    np.testing.assert_array_equal(found, np.array([[np.nan, *range(11)], [np.nan, 0, *[1] * 10]]).T)
    assert notes == ""


def test_traits_with_several_levels(write):
    table = write(csv(subtype=list("abc") * 4, batch=[1, 2, 3] * 4))
    second = read_second_table(table, cohort(), np.arange(N), CohortInputs(categorical="batch"), any_levels=True)
    assert {name: cells[:3].tolist() for name, cells in second.categories.items()} == {
        "subtype": list("abc"),
        "batch": list("123"),
    }
    assert second.source.genes == []


def test_a_declared_categorical_stays_one(read, tmp_path):
    frame = expression(["A", "B"])
    data = anndata.AnnData(frame, obs=pd.DataFrame({"batch": pd.Categorical([1, 2, 3] * 4)}, frame.index))
    data.write_h5ad(tmp_path / "data.h5ad")
    for given in (data, tmp_path / "data.h5ad", frame.join(data.obs)):
        assert covariates(read(given), ["batch"])["batch"].tolist() == list("123") * 4


def test_the_characteristics_of_geo(read_text):
    source = read_text(
        series_matrix(
            ["ch1", "drug: None", "drug: aspirin", "drug: None", "age: 50"],
            ["ch1", "drug: saline", "age: 61", "age: 47", "drug: NA"],
            ["ch1", "dose: None", "dose: 5", "dose: 10", "dose: 5"],
            ["ch2", "drug: reference", "drug: reference", "pool", ""],
            ["ch2", "site: a", "site: b", "site: a", "site: b"],
        )
    )
    found = {name: [None if cell != cell else cell for cell in read()] for name, read in source.annotations.items()}
    assert found == {
        "drug": ["None", "aspirin", "None", None],
        "drug#2": ["saline", None, None, None],
        "dose": ["None", "5", "10", "5"],
        "age": [None, 61, 47, 50],
        "drug_ch2": ["reference", "reference", None, None],
        "characteristics_ch2": ["drug: reference", "drug: reference", "pool", None],
        "site": ["a", "b", "a", "b"],
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("4 2 1\n# ALL AML\n0 1 1 0\n", {"class": ["ALL", "AML", "AML", "ALL"]}),
        ("4\t2\t1\r\n#ALL\tAML\r\nAML\tALL\tALL\tAML\r\n", {"class": ["AML", "ALL", "ALL", "AML"]}),
        ("4 2 1\n# ALL AML\nx y y x\n", {"class": ["ALL", "AML", "AML", "ALL"]}),
        ("#numeric\n#dose\n0 0.5 1 2\n#hour\n1 2 3 4\n", {"dose": [0, 0.5, 1, 2], "hour": [1, 2, 3, 4]}),
        ("4 2 1\n# ALL AML\n1 1 0 0\n", "read differently"),
        ("5 2 1\n# ALL AML\n0 1 1 0\n", "declares 5 samples"),
        ("#numeric\n#dose\n0 0.5 1 2\n#hour\n", "for each phenotype"),
    ],
)
def test_cls(write, text, expected):
    path = write(text, "phenotypes.cls")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_sample_table(path, ReadOptions(), NAMES[:4])
    else:
        found = covariates(cohort(NAMES[:4]), list(expected), path)
        assert {name: column.tolist() for name, column in found.items()} == expected


@pytest.mark.parametrize("name", ["sets.gmx", "sets.txt"])
def test_gmx(write, name):
    path = write("A\tB\nna\thttp://example.org\nTP53\tFOS\nMYC\tJUN\n\tEGR1\nKRAS\n", name)
    assert read_gene_sets(path, ReadOptions()) == {"A": ["TP53", "MYC", "KRAS"], "B": ["FOS", "JUN", "EGR1"]}


GENES = [f"ZNF{number}" for number in range(1, 9)]


def test_lists_and_priors_reach_every_copy_and_every_symbol():
    data = expression([*GENES, "ZNF1", "X /// ZNF2", "9_at"])
    made = plan(data=data, gene_list="ZNF1,ZNF2,ZNF9", gene_labels={"9_at": "ZNF9"})
    assert made.cohorts.genes == ["ZNF1", "ZNF2", "ZNF1#2", "X /// ZNF2", "9_at"]
    assert plan(data=data, exclude_genes="ZNF1").cohorts.genes[-3:] == ["ZNF8", "X /// ZNF2", "9_at"]
    priors = plan(data=data, prior_sets={"set": ["Znf1", "Znf2"]}, prior_pairs=[("ZNF1", "ZNF2")]).priors
    assert priors.descriptions["prior_sets"] == "1 sets that hold 4 tested genes"
    assert priors.descriptions["prior_pairs"].startswith("4 pairs")


def test_a_related_cohort_is_matched_across_case_and_never_by_order():
    data = expression([*GENES, "ZNF1"])
    made = plan(data=data, external=expression([gene.title() for gene in data], seed=1))
    assert made.cohorts.externals[0].columns.tolist() == [-1, *range(1, 8), -1]
    assert any("without regard to letter case" in warning for warning in made.run_log.warnings)
    assert any("not matched between them" in warning for warning in made.run_log.warnings)
    by_subset = plan(data=data.assign(arm=["a", "b"] * 6), subset="arm=a", external_subset="arm=b")
    assert by_subset.cohorts.externals[0].columns.tolist() == list(range(9))


def test_cohorts_of_two_platforms_are_matched_by_their_symbols():
    one, other = (expression([f"{seed}{n}_at" for n in range(8)], seed=seed).T for seed in (1, 2))
    made = plan(data=one.assign(symbol=GENES), external=other.assign(symbol=GENES[::-1]), genes="rows")
    assert made.cohorts.externals[0].columns.tolist() == list(range(8))[::-1]


@pytest.mark.parametrize("counts", [False, True])
def test_genes_named_like_annotations_are_told_by_their_values(read_text, read, counts):
    names = ["AGE", "SD", "stat", "Fdr", "fdrA", *GENES]
    frame, rng = expression(names).T, np.random.default_rng(1)
    frame = (2 ** (frame + 2)).round().astype(int) if counts else frame
    longer = frame.copy()
    longer.loc["age"], longer.loc["batch"], longer.loc["pvalue"] = rng.integers(5, 10, N), [1, 2] * 6, rng.random(N)
    source = read_text(longer.to_csv(), genes="rows")
    assert source.genes == names
    assert "left out: age, batch, pvalue" in source.notes[0]
    assert "AGE, SD, stat, Fdr (" in source.notes[1]
    for given, where in ((longer, "rows"), (longer.T, "columns")):
        assert {"AGE", "age"} <= set(read(given, genes=where, wanted_genes=frozenset(["AGE", "age"])).genes)
    with following(rules_of({"format_version": 2})):
        assert read(frame, genes="rows").genes == GENES


def test_antibodies_in_an_anndata_are_left_out(read, tmp_path):
    frame = expression([*GENES[:4], "CD3_ab", "CD4_ab", *GENES[4:]])
    types = ["Antibody Capture" if "_ab" in gene else "Gene Expression" for gene in frame]
    data = anndata.AnnData(frame, var=pd.DataFrame({"feature_types": types}, frame.columns))
    data.write_h5ad(tmp_path / "data.h5ad")
    for source in (read(data), read(tmp_path / "data.h5ad")):
        np.testing.assert_array_equal(source.matrix.read(slice(None)), frame[GENES])
        assert source.genes == GENES
        assert "Antibody Capture (2)" in source.notes[0]
    assert plan(data=data, exclude_genes="*_ab").cohorts.genes == GENES
    assert read(data[:, ["CD3_ab", "CD4_ab"]].copy()).genes == ["CD3_ab", "CD4_ab"]
    data.var["feature_types"] = ["protein_coding", "lncRNA"] * 5
    assert len(read(data).genes) == 10


def test_the_limits_of_size(write, monkeypatch):
    for name in ("samples.MAX_SAMPLES", "samples.MAX_GENES", "gene_lists.MAX_GENES"):
        monkeypatch.setattr(f"fabdask._io.side_tables.{name}", 7)
    for table in (csv(weight=WEIGHT), expression(GENES, 3).to_csv()):
        with pytest.raises(InputError, match="past the limits"):
            read_sample_table(write(table), ReadOptions())
    for reader, given in (
        (read_gene_list, write("\n".join(GENES))),
        (read_gene_sets, write("\t".join(["A", "na", *GENES]))),
        (read_gene_sets, {"A": GENES}),
    ):
        with pytest.raises(InputError, match="more than 7 genes"):
            reader(given, ReadOptions())


def test_too_many_samples_are_refused_before_any_row_is_parsed(write, tmp_path, monkeypatch):
    monkeypatch.setattr("fabdask._io.side_tables.samples.MAX_SAMPLES", 7)
    frame = pd.DataFrame({"sample": [f"S{number}" for number in range(8)], "weight": np.arange(8) / 4})
    at_the_limit = "# a comment\n" + frame[:7].to_csv(index=False, lineterminator="\r\n") + "\n\n\n"
    for encoding in ("utf-8", "utf-16"):
        assert len(read_sample_table(write(at_the_limit.encode(encoding)), ReadOptions()).samples) == 7
    monkeypatch.delattr("fabdask._io.side_tables.samples.find_body")
    frame.to_parquet(tmp_path / "samples.parquet")
    for name in ("samples.csv", "samples.csv.gz"):
        frame.to_csv(tmp_path / name)
    for given in (frame, *tmp_path.glob("samples.*")):
        with pytest.raises(InputError, match="past the limits"):
            read_sample_table(given, ReadOptions())


def test_a_labelled_array_of_traits_is_matched_by_name():
    frame = pd.DataFrame({"weight": WEIGHT, "age": WEIGHT / 7}, NAMES).iloc[ORDER]
    np.testing.assert_array_equal(traits(xr.DataArray(frame, dims=("sample", "feature")))[0].weight, WEIGHT)


def test_a_sheet_whose_first_row_ends_in_a_gap_is_not_shifted(workbook):
    book = workbook(data=[["weight", *WEIGHT[:-1].tolist()], ["Mouse", *NAMES], ["age", *range(N)]])
    np.testing.assert_array_equal(covariates(cohort(), ["weight"], book)["weight"], [*WEIGHT[:-1], np.nan])


def test_typed_numbers_leave_no_doubt_about_the_decimal_mark(workbook):
    frame = pd.DataFrame({"sample": NAMES[:3], "ratio": [1.234, 2.345, 3.456], "days": [120, 340, 56]})
    for table in (frame, workbook(data=[list(frame), *frame.values.tolist()])):
        assert covariates(cohort(NAMES[:3]), ["ratio", "days"], table)["ratio"].tolist() == [1.234, 2.345, 3.456]


def test_a_gct_with_an_absurd_count_is_refused(read_text):
    with pytest.raises(InputError, match="must hold the numbers of genes and samples"):
        read_text(f"#1.2\n1\t{'9' * 5000}\nName\tDescription\ta\nTP53\tna\t1\n")


def test_a_sample_is_not_taken_for_a_row_of_totals(write):
    types = ["B", "Unassigned", "ambiguous"] * 4
    table = write(pd.DataFrame({"type": types, "sample": NAMES, "n": 5}).to_csv(index=False) + "Total,,60\n")
    assert covariates(cohort(), ["type"], table)["type"].tolist() == types


def test_row_numbers_do_not_stand_in_for_a_faulty_key(write):
    frame = pd.DataFrame({"Mouse": [*range(1, 9), 1, 2, 3, 4], "weight": WEIGHT}, range(1, N + 1))
    with pytest.raises(InputError, match=r"both the column without a title .* and the column 'Mouse'"):
        traits(write(frame.to_csv()), NUMBERS)
    with pytest.raises(InputError, match="several rows for 1, 2"):
        traits(write(frame.rename(columns={"Mouse": "sample"}).to_csv()), NUMBERS)
