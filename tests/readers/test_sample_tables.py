import numpy as np
import pandas as pd
import pytest

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.sample_column_types import typed
from fabdask._io.side_tables import read_sample_table

TEXT = "sample,age,site\n01003,61.5,north\n01005,NA,south\n02020,47,\n"
CLEAN = ["01003", "01005", "02020"], {"age": [61.5, None, 47], "site": ["north", "south", None]}
FRAME = pd.DataFrame(CLEAN[1], index=CLEAN[0])


def load(data):
    return read_sample_table(data, ReadOptions(separator="|", sheet="only for the expression file"))


def parts(table):
    return table.samples, {
        key: [None if x != x else x for x in typed(column).tolist()] for key, column in table.columns.items()
    }


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace("sample", ""),
        TEXT.replace("sample", "mouse"),
        TEXT.replace("\n", ",\n") + ",,,\n",
        "Cohort A\n\n" + TEXT,
        "Exported,2024\nBy,me\n\n" + TEXT,
        "#Identifier,Age,Site\n#STRING,NUMBER,STRING\n" + TEXT,
        "#" + TEXT,
        "Details,,\n" + TEXT,
        TEXT + "Total,108.5,\n",
        '"age" "site"\n"01003" 61.5 "north"\n"01005" NA "south"\n"02020" 47 NA\n',
        ",age,sample,site\n0,61.5,01003,north\n1,NA,01005,south\n2,47,02020,\n",
    ],
)
def test_forms_of_a_file(write, text):
    table = load(write(text))
    assert (parts(table), table.notes) == (CLEAN, [])
    assert [column.dtype for column in table.columns.values()] == [np.float64, object]


def test_other_sources(workbook, tmp_path):
    FRAME.to_parquet(tmp_path / "samples.parquet")
    book = workbook(data=[["sample", "age", "site"], ["01003", 61.5, "north"], ["01005", None, "south"], ["02020", 47]])
    for data in (
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.rename_axis("sample").reset_index(),
        book,
        tmp_path / "samples.parquet",
    ):
        assert parts(load(data)) == CLEAN
    assert parts(load(FRAME["age"])) == (CLEAN[0], {"age": CLEAN[1]["age"]})


def test_tables_without_names_go_by_position(write):
    assert parts(load(FRAME.reset_index(drop=True))) == parts(load(CLEAN[1])) == (None, CLEAN[1])
    assert parts(load(np.array([[0.1 + 0.2, 1], [np.nan, 2]]))) == (None, {"0": [0.1 + 0.2, None], "1": [1, 2]})
    assert parts(load(["a", None, "b"])) == (None, {"0": ["a", None, "b"]})
    table = load(write(FRAME.to_csv(index=False)))
    assert parts(table) == (None, CLEAN[1])
    assert "in the order of the samples" in table.notes[0]


def test_types_that_are_categorical():
    frame = pd.DataFrame(
        {"plate": pd.Categorical([1, 2, None]), "treated": [True, False, True], "lane": ["1", "2", "1"]}
    )
    expected = {"plate": ["1", "2", None], "treated": ["True", "False", "True"], "lane": ["1", "2", "1"]}
    assert parts(load(frame)) == (None, expected)


@pytest.mark.parametrize(
    ("cells", "note"),
    [("I II 3", "both words and numbers"), ("01 02 01", "leading zeros"), ("north North north.", "look alike")],
)
def test_doubtful_categories_are_noted(write, cells, note):
    table = load(write("sample,x\n" + "".join(f"s{row},{cell}\n" for row, cell in enumerate(cells.split()))))
    assert table.columns["x"].tolist() == cells.split()
    assert note in table.notes[0]


def test_none_is_a_level(write):
    assert load(write("sample,drug\na,None\nb,aspirin\n")).columns["drug"].tolist() == ["None", "aspirin"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("NA", "unknown"), r"line 3, column 2 \('age'\) holds 'unknown'"),
        (TEXT.replace("NA", ">89"), "line 3, column 2 .* '>89'"),
        (TEXT.replace("NA", "inf"), "not a finite number"),
        (TEXT.replace("south", "south,east"), "line 3, column 4"),
        (TEXT.replace("site", "age"), "several columns called age"),
        ("sample,age\n", "no rows"),
        ("sample\na\nb\n", "no column besides"),
        ("sample,site\n,north\n,south\n", "names no sample"),
        ("GSM1,61\nGSM2,47\n", "Add a header"),
        ("ann,61.5\nbob,47\ncy,50\n", "Add a header"),
    ],
)
def test_faults(write, text, message):
    with pytest.raises(InputError, match=message):
        parts(load(write(text)))


def test_a_stray_word_in_a_frame():
    with pytest.raises(InputError, match=r"row 2, .*\('age'\) holds 'old'"):
        parts(load(pd.DataFrame({"age": [61, "old", 47]})))


def load_for(data, samples=CLEAN[0], used=None):
    return read_sample_table(data, ReadOptions(), samples, used)


def test_the_cohort_shows_which_column_names_it(write):
    text = "Run,BioSample,accession,age\nSRR1,SAMN1,GSM1,61\nSRR2,SAMN2,GSM2,47\nSRR3,SAMN3,GSM3,50\n"
    for prefix in ("SRR", "SAMN", "GSM"):
        samples = [f"{prefix}{number}" for number in (1, 2, 3)]
        assert load_for(write(text), samples).samples == samples
        assert load_for(pd.read_csv(write(text)), samples).samples == samples


def test_a_covariate_is_not_taken_for_numbered_samples():
    assert load_for(pd.DataFrame({"visit": [3, 1, 2]}), ["1", "2", "3"]).samples is None


def test_a_table_with_a_column_for_each_sample(write):
    for data in (write(FRAME.T.to_csv(sep="\t", index_label="ID")), FRAME.T):
        assert parts(load_for(data)) == CLEAN


@pytest.mark.parametrize(
    ("written", "samples"),
    [
        (["1003", "1005", "2020"], CLEAN[0]),
        (CLEAN[0], ["X01003", "X01005", "X02020"]),
        (["TCGA-A1-1", "TCGA-A1-2", "T cell"], ["TCGA.A1.1", "TCGA.A1.2", "T.cell"]),
    ],
)
def test_names_that_r_or_a_spreadsheet_changed(write, written, samples):
    table = load_for(write(FRAME.set_axis(written).to_csv()), samples)
    assert parts(table) == (samples, CLEAN[1])
    assert f"{written[0]} to {samples[0]}" in table.notes[0]


def test_names_are_not_changed_where_two_would_fit():
    assert load_for(FRAME.set_axis(["a-1", "b-1", "b+1"]), ["a.1", "a 1", "b.1"]).samples == ["a-1", "b-1", "b+1"]


@pytest.mark.parametrize("text", ["ann,61\nbob,47\ncy,50\n", "di,lung\nbob,skin\ncy,lung\n"])
def test_a_first_row_of_data_is_not_lost(write, text):
    with pytest.raises(InputError, match="Add a header"):
        load_for(write(text), ["ann", "bob", "cy"])


def test_columns_that_are_not_used_may_be_untidy(write):
    path = write("sample,age,seen,site\n01003,61,31.01.2024,north\n01005,>89,1.2.2024,south\n02020,47,,north\n")
    table = load_for(path, used=["site"])
    assert (list(table.columns), table.notes) == (["age", "seen", "site"], [])
    with pytest.raises(InputError, match="'>89'"):
        parts(load_for(path, used=["age"]))


def test_repeats_matter_only_where_they_disagree_on_a_sample_of_the_cohort(write):
    table = load_for(write(TEXT + "01003,61.5,north\n,1,east\n,2,east\nother,3,west\nother,4,west\n"))
    assert table.samples == [*CLEAN[0], "other"]
    assert load_for(write(TEXT + "01003,62,north\n")).samples == [*CLEAN[0], "01003"]


def test_ages_are_not_taken_for_names(write):
    assert parts(load(write("age,sex\n51,M\n62,F\n55,M\n"))) == (None, {"age": [51, 62, 55], "sex": ["M", "F", "M"]})
