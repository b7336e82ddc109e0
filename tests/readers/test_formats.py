"""The files that databases and programs hand out."""

import datetime
import gzip
import subprocess
import sys

import fsspec
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fabdask._errors import InputError

VALUES = [[1.5, 3], [2, None]]
GCT_12 = "#1.2\n2\t2\nName\tDescription\ta\tb\nfoo\t12\t1.5\t2\nbar\tna\t3\t\n"
GCT_13 = (
    "#1.3\n2\t2\t2\t2\nid\tentrez\tweight\ta\tb\ndose\tna\tna\t0.1\t10\ntissue\tna\tna\tlung\t-666\n"
    "foo\t7157\t0.5\t1.5\t2\nbar\t4609\t0.25\t3\tNaN\n"
)
GEO = (
    '!Series_title\t"A 5" study"\n\n!Sample_title\t"one"\t"two"\n'
    '!Sample_characteristics_ch1\t"tissue: lung"\t"age: 47"\n!Sample_characteristics_ch1\t"age: 61"\t""\n'
    '!series_matrix_table_begin\n"ID_REF"\t"a"\t"b"\n"foo"\t1.5\t2\n"bar"\t3\tnull\n!series_matrix_table_end\n'
)
SHEET = [["gene", "a", "b"], ["foo", 1.5, 2], ["bar", 3]]
EXPECTED = ["a", "b"], ["foo", "bar"], VALUES


def annotations(source):
    return {key: list(get()) for key, get in source.annotations.items()}


@pytest.mark.parametrize("text", [GCT_12, GCT_13, GEO], ids=["GCT 1.2", "GCT 1.3", "GEO"])
@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\t\t\r\n").encode("utf-16"),
        lambda text: text.replace("\t", ","),
    ],
    ids=["gzip", "padded by Excel", "commas"],
)
def test_formats_that_fix_the_orientation(read_text, contents, text, save):
    assert contents(read_text(save(text), genes="columns")) == EXPECTED


def test_sample_annotations(read_text):
    assert annotations(read_text(GCT_13)) == {"dose": [0.1, 10], "tissue": ["lung", None]}
    assert annotations(read_text(GEO)) == {"title": ["one", "two"], "tissue": ["lung", None], "age": [61, 47]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GCT_12.replace("2\t2\n", "3\t2\n", 1), "2 rows of genes, but line 2 declares 3"),
        (GCT_12.replace("2\t2\n", "2\t3\n", 1), "line 3 names 2 samples"),
        (GCT_12.replace("2\t2\n", "", 1), "line 2 must hold the numbers"),
        (GCT_12.replace("2\t2\n", "900000\t2\n", 1), "900,000 genes, and the limit"),
        (GCT_13[:13], "ends before its table"),
        (GEO.replace('"foo"\t1.5\t2\n"bar"\t3\tnull\n', ""), "supplementary files"),
        (GEO.replace("!series_matrix_table_end\n", ""), "ends without the line"),
        (GEO.replace("1.5", "high"), "line 8, column 2 .* 'high'"),
    ],
    ids=lambda value: value[:30],
)
def test_broken_gct_and_geo(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_cbioportal(read_text, contents):
    source = read_text(
        "Hugo_Symbol\tEntrez_Gene_Id\ta\tb\nfoo\t1\t1.5\t2\n\t57\t3\tNA\nfoo\tNA\t5\t6\n", genes="columns"
    )
    assert contents(source) == (["a", "b"], ["foo", "57", "foo#2"], [[1.5, 3, 5], [2, None, 6]])


def test_featurecounts(read_text, contents):
    text = (
        '# Program:featureCounts v2.0.1; Command:"featureCounts" "-a" "genes.gtf"\n'
        "Geneid\tChr\tStart\tEnd\tStrand\tLength\ta.bam\tb.bam\n"
        "foo\t1;1\t11869;12613\t12227;12721\t+;+\t1735\t0\t12\nbar\t2\t14404\t14501\t-\t98\t30\t4\n"
    )
    source = read_text(text)
    assert contents(source) == (["a.bam", "b.bam"], ["foo", "bar"], [[0, 30], [12, 4]])
    assert source.notes == []


@pytest.mark.parametrize(
    ("flag", "yes", "no"), [("IsDefaultEntryForModel", "Yes", "No"), ("is_default_entry", True, False)]
)
@pytest.mark.parametrize("kind", ["csv", "parquet", "frame"])
def test_depmap_keeps_the_default_entries(read, contents, tmp_path, kind, flag, yes, no):
    frame = pd.DataFrame(
        {
            "SequencingID": ["CDS-1", "CDS-2", "CDS-3"],
            "ModelID": ["ACH-000001", "ACH-000001", "ACH-000002"],
            flag: [no, yes, yes],
            "TSPAN6 (7105)": [9, 1.5, 2],
            "TNMD (64102)": [9, 3, None],
        }
    )
    if kind != "frame":
        getattr(frame, f"to_{kind}")(tmp_path / "data")
    source = read(frame if kind == "frame" else tmp_path / "data")
    assert contents(source) == (["ACH-000001", "ACH-000002"], ["TSPAN6 (7105)", "TNMD (64102)"], VALUES)
    assert annotations(source)["SequencingID"] == ["CDS-2", "CDS-3"]
    assert "default entry" in source.notes[0]


@pytest.mark.parametrize(
    "sheets",
    [
        {"data": SHEET},
        {"notes": [["Read me"], ["Made in May"]], "data": SHEET, "empty": []},
        {"data": [["Title"], [], *([None, *row] for row in SHEET)]},
        {"data": [SHEET[0], ["foo", "1.5", " 2"], [], ["bar", 3, "#N/A"]]},
    ],
)
def test_workbooks(read, contents, workbook, sheets):
    assert contents(read(workbook(**sheets))) == EXPECTED


def test_several_sheets_need_a_choice(read, contents, workbook):
    path = workbook(raw=[["gene", "x"], ["foo", 1]], clean=SHEET)
    with pytest.raises(InputError, match="sheet: raw, clean"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'other'"):
        read(path, sheet="other")
    assert contents(read(path, sheet="clean")) == EXPECTED


@pytest.mark.parametrize(
    ("cell", "message"), [("=1+1", "never calculated"), (datetime.date(2021, 1, 5), "not a number")]
)
def test_cells_of_a_sheet_that_hold_no_number(read, workbook, cell, message):
    with pytest.raises(InputError, match=f"row 4, column 3 .*{message}"):
        read(workbook(data=[*SHEET, ["baz", 1, cell]]))


def test_a_gene_that_became_a_date(read, workbook):
    source = read(workbook(data=[*SHEET, [datetime.date(2021, 3, 1), 1, 2]]))
    assert source.genes[2] == "2021-03-01"
    assert "look like dates" in source.notes[0]


def test_parquet(read, contents, tmp_path):
    path = tmp_path / "data.parquet"
    pd.DataFrame(VALUES, index=["a", "b"], columns=["foo", "bar"]).to_parquet(path)
    assert contents(read(path, genes="columns")) == EXPECTED
    with pytest.raises(InputError, match="genes"):
        read(path)
    pq.write_table(pa.table({"gene": ["foo", "bar"], "a": pa.array([1.5, 3], pa.float32()), "b": [2, None]}), path)
    assert contents(read(path)) == EXPECTED
    pq.write_table(pa.table({"gene": ["foo", "bar"], "a": ["1.5", "low"]}), path)
    with pytest.raises(InputError, match=r"row 2, column 2 \('a'\) holds 'low'"):
        read(path)


def test_parquet_with_repeated_and_dotted_names(read, contents, tmp_path):
    columns = [pa.array([1.5, 2]), pa.array([3, None]), pa.array([5, 6])]
    pq.write_table(pa.Table.from_arrays(columns, ["A", "A", "A.1"]), tmp_path / "data.parquet")
    source = read(tmp_path / "data.parquet", genes="columns")
    assert contents(source) == (["0", "1"], ["A", "A#2", "A.1"], [[1.5, 3, 5], [2, None, 6]])


def test_a_gene_named_like_the_mark_of_parquet(read_text):
    assert read_text("PAR1,B\n1.5,2\n3,4\n", genes="columns").genes == ["PAR1", "B"]


def test_urls(read, contents, workbook, tmp_path):
    pd.DataFrame(VALUES, index=["a", "b"], columns=["foo", "bar"]).T.to_parquet(tmp_path / "data.parquet")
    files = [
        gzip.compress(GCT_12.encode()),
        workbook(data=SHEET).read_bytes(),
        (tmp_path / "data.parquet").read_bytes(),
    ]
    system = fsspec.filesystem("memory")
    for content in files:
        system.pipe_file("/readers/data", content)
        assert contents(read("memory://readers/data", genes="rows")) == EXPECTED
    system.rm("/readers", recursive=True)
    with pytest.raises(InputError, match="does not exist"):
        read("memory://readers/data")


def test_plain_files_need_no_heavy_library(write, tmp_path):
    script = """
import sys
from fabdask._io import expression
from fabdask._io import gene_names
from fabdask._io import options
from fabdask._io import side_tables
none = options.ReadOptions()
expression.read_expression(sys.argv[1], none).matrix.read(slice(None))
for read in ("read_sample_table", "read_pairs", "read_gene_list"):
    getattr(side_tables, read)(sys.argv[2], none), getattr(side_tables, read)(sys.argv[3], none)
gene_names.match_genes(["A"], ["B"]), gene_names.suggest("A", ["B"])
print(sorted({"pandas", "xarray", "anndata", "openpyxl", "h5py"} & set(sys.modules)))
"""
    pq.write_table(pa.table({"a": ["x", "y"], "b": ["u", "v"]}), tmp_path / "side.parquet")
    paths = (
        write(gzip.compress(b"gene,a,b\nfoo,1.5,NA\nbar,3,4\n")),
        write("a,b\nx,u\ny,v\n"),
        tmp_path / "side.parquet",
    )
    assert subprocess.run([sys.executable, "-c", script, *paths], capture_output=True, text=True).stdout == "[]\n"
