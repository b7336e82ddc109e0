"""Orientation, and which rows and columns hold names."""

import pytest

from fabdask._errors import InputError

VAGUE = ["alpha", "beta", "gamma"]


def table(rows, columns, corner=""):
    return "\n".join([",".join([corner, *columns]), *(row + ",1.5" * len(columns) for row in rows), ""])


@pytest.mark.parametrize(
    ("genes", "samples"),
    [
        (["ENSG00000000003.14", "ENSG00000000005.5"], VAGUE),
        (["1007_s_at", "1053_at"], ["01003", "01005", "02020"]),
        (["TSPAN6 (7105)", "QQQ1 (64102)"], VAGUE),
        (["Actb", "Gapdh", "Trp53", "Qqq", "Www", "Eee", "Rrr"], VAGUE),
        (["gene1", "gene2"], VAGUE),
        (VAGUE, ["sample_1", "sample_2"]),
        (VAGUE, ["ACH-000010", "ACH-000012"]),
        (VAGUE, ["TCGA-OR-A5J1-01", "TCGA.OR.A5J2.01"]),
        (VAGUE, ["GSM1", "GSM2"]),
        (VAGUE, ["A549_LUNG", "MCF7_BREAST"]),
        (VAGUE, ["AAACATACAACCAC-1", "AAACATTGAGCTAC-1"]),
    ],
)
def test_labels_show_the_orientation(read_text, genes, samples):
    for text in (table(genes, samples, "Sample"), table(samples, genes)):
        source = read_text(text)
        assert (source.genes, source.samples) == (genes, samples)


@pytest.mark.parametrize(
    "text",
    [
        table(VAGUE, ["x", "y"]),
        table(VAGUE, ["x", "y"], "Sample"),
        table(["HELA", "MCF7", "K562"], ["x", "y"]),
        table(["TP53", "MYC"], ["KRAS", "EGFR"]),
        table(VAGUE, ["KRAS", "EGFR"], "gene"),
    ],
)
def test_orientation_is_not_guessed(read_text, text):
    with pytest.raises(InputError, match='external_genes="rows" or external_genes="columns"'):
        read_text(text, external=True)


def test_a_corner_that_says_gene(read_text):
    assert read_text(table(VAGUE, ["x", "y"], "Gene Symbol")).genes == VAGUE
    assert read_text(table(["GSM1", "GSM2"], ["TP53", "MYC"], "gene")).genes == ["TP53", "MYC"]


def test_the_user_wins_and_is_warned(read_text):
    source = read_text(table(["TP53", "MYC"], ["S1", "S2"]), genes="columns")
    assert source.genes == ["S1", "S2"]
    assert "--genes rows" in source.notes[0]


def test_a_square_matrix_of_genes(read_text):
    source = read_text(table(["TP53", "MYC"], ["TP53", "MYC"]), genes="columns")
    assert (source.samples, source.genes, source.notes) == (["TP53", "MYC"], ["TP53", "MYC"], [])


@pytest.mark.parametrize(
    ("text", "samples", "genes"),
    [
        ("TP53,MYC\n1.5,2\n3,4\n", None, ["TP53", "MYC"]),
        (",TP53,MYC\n0,1.5,2\n1,3,4\n", None, ["TP53", "MYC"]),
        ("1.5,2\n3,4\n", None, None),
        ("1.5e+00 2.0e+00\n3.0e+00 4.0e+00\n", None, None),
        (",0,1\n0,1.5,2\n1,3,4\n", None, None),
        ("0,1\n1.5,2\n3,4\n", None, None),
        ("# TP53 MYC\n1.5 2\n3 4\n", None, ["TP53", "MYC"]),
        ("a,1.5,2\nb,3,4\n", ["a", "b"], None),
        ("id,7157,4609\n17,1.5,2\n21,3,4\n", ["17", "21"], ["7157", "4609"]),
        ("mouse,TP53,MYC\n17,1.5,2\n21,3,4\n", ["17", "21"], ["TP53", "MYC"]),
        ('"","sample","TP53","MYC"\n"1","a",1.5,2\n"2","b",3,4\n', ["a", "b"], ["TP53", "MYC"]),
        ('"sample" "TP53" "MYC"\n"1" "a" 1.5 2\n"2" "b" 3 4\n', ["a", "b"], ["TP53", "MYC"]),
        ("tissue,sample,TP53,MYC\nlung,a,1.5,2\nlung,b,3,4\n", ["a", "b"], ["TP53", "MYC"]),
        (",tissue,TP53,MYC\n1,lung,1.5,2\n2,lung,3,4\n", ["1", "2"], ["TP53", "MYC"]),
    ],
)
def test_names_are_found_or_are_positions(read_text, contents, text, samples, genes):
    source = read_text(text, genes="columns")
    assert contents(source) == (samples or ["0", "1"], genes or ["0", "1"], [[1.5, 2], [3, 4]])
    assert (source.named_samples, source.named_genes) == (samples is not None, genes is not None)


def test_a_numbering_in_capitals_is_no_gene(read_text):
    source = read_text("NO,TP53,MYC\n" + "".join(f"{row},1.5,2\n" for row in range(1, 10)))
    assert source.genes == ["TP53", "MYC"]


def test_annotations_among_the_genes(read_text):
    source = read_text("sample,age,TP53,tissue,MYC\na,61,1.5,lung,2\nb,47,3,NA,4\n")
    assert source.genes == ["TP53", "MYC"]
    assert {key: get() for key, get in source.annotations.items()} == {"age": [61, 47], "tissue": ["lung", None]}
    assert "age, tissue" in source.notes[0]


def test_repeated_and_blank_names(read_text):
    source = read_text(table(["A", "A", "", "A#2", "A"], ["S1", "S1"], "gene"))
    assert source.genes == ["A", "A#3", "unnamed#3", "A#2", "A#4"]
    assert source.samples == ["S1", "S1"]
    assert [note.split()[0] for note in source.notes] == ["Sample", "data.csv", "Gene"]


@pytest.mark.parametrize("date", ["1-Mar", "Sep-02", "2021-03-01", "3/1/2021", "44256"])
def test_dates_are_noted_and_kept(read_text, date):
    source = read_text(table(["TP53", date, "MYC"], ["S1", "S2"]))
    assert source.genes[1] == date
    assert "look like dates" in source.notes[0]


def test_real_names_are_not_taken_for_dates(read_text):
    assert read_text(table(["MARCH1", "SEPT2", "DEC1"], ["S1", "S2"])).notes == []
    assert read_text(table(["44256", "7157"], ["S1", "S2"], "gene")).notes == []
