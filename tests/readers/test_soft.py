"""GEO's SOFT files."""

import gzip

import pytest

from fabdask._errors import InputError

DATASET = """\
^DATABASE = Geo
^DATASET = GDS0
!dataset_title = Invented
^SUBSET = GDS0_1
!subset_description = tumor
!subset_sample_id = GSM1,GSM3
!subset_type = disease state
^SUBSET = GDS0_2
!subset_description = normal
!subset_sample_id = GSM2
!subset_type = disease state
^DATASET = GDS0
#ID_REF = Platform reference identifier
#GSM1 = Value for GSM1
!dataset_table_begin
ID_REF\tIDENTIFIER\tGSM1\tGSM2\tGSM3\tGene title\tGene ID\tGI
1_at\tTP53\t1.5\t2\t3\ttumor protein, 5" end\t7157\t1232
2_at\tMYC\t4\tnull\t6\t\t\t
!dataset_table_end
"""


def sample(name, platform, tissue, rows):
    return (
        f"^SAMPLE = {name}\n!Sample_title = of {name}\n!Sample_characteristics_ch1 = tissue: {tissue}\n"
        f"!Sample_platform_id = {platform}\n#VALUE = signal\n"
        f"!sample_table_begin\nID_REF\tABS_CALL\tVALUE\tDETECTION P-VALUE\n{rows}!sample_table_end\n"
    )


FAMILY = (
    "^DATABASE = GeoMiame\n^SERIES = GSE0\n!Series_title = Invented\n^PLATFORM = GPL1\n"
    "!platform_table_begin\nID\tGB_ACC\tGene Symbol\n1_at\tU1\tTP53\n2_at\tU2\tMYC\n3_at\tU3\n!platform_table_end\n"
    + sample("GSM1", "GPL1", "lung", "1_at\tP\t1.5\t0.01\n2_at\tA\t4\t0.5\n")
    + sample("GSM2", "GPL1", "skin", "3_at\tP\t7\t0.01\n2_at\tP\t5\t0.01\n1_at\tA\tnull\t0.9\n")
)
OF_FAMILY = ["GSM1", "GSM2"], ["1_at", "2_at", "3_at"], [[1.5, 4, None], [None, 5, 7]]


@pytest.mark.parametrize("save", [str, lambda text: gzip.compress(text.replace("\n", "\r\n").encode())])
def test_a_dataset(read_text, contents, save):
    source = read_text(save(DATASET))
    assert contents(source) == (["GSM1", "GSM2", "GSM3"], ["1_at", "2_at"], [[1.5, 4], [2, None], [3, 6]])
    assert (source.symbols, source.notes) == (["TP53", "MYC"], [])
    assert source.annotations["disease state"]() == ["tumor", "normal", "tumor"]
    assert read_text(DATASET, columns="GSM2,GSM3").annotations["disease state"]() == ["normal", "tumor"]


def test_a_family_whose_tables_differ_in_probes_and_order(read_text, contents):
    source = read_text(FAMILY)
    assert contents(source) == OF_FAMILY
    assert (source.symbols, source.notes) == (["TP53", "MYC", None], [])
    assert source.annotations["tissue"]() == ["lung", "skin"]
    chosen = read_text(FAMILY, columns="GSM2")
    assert (contents(chosen)[2], chosen.annotations["title"]()) == ([[None, 5, 7]], ["of GSM2"])


def test_several_platforms_need_a_choice(read_text, contents):
    text = FAMILY + sample("GSM3", "GPL2", "lung", "a\tP\t1\t0.1\n")
    with pytest.raises(InputError, match=r"layer: GPL1 \(2 samples\), GPL2"):
        read_text(text)
    source = read_text(text, layer="GPL1")
    assert (contents(source), source.notes) == (OF_FAMILY, [])


def test_a_sample_without_values_is_named(read_text):
    assert "no table of values: GSM3" in read_text(FAMILY + "^SAMPLE = GSM3\n!Sample_title = empty\n").notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATASET.removesuffix("!dataset_table_end\n"), "ends without the line !dataset_table_end"),
        (FAMILY.removesuffix("!sample_table_end\n"), "ends without the line !sample_table_end"),
        (FAMILY.partition("^SAMPLE")[0], "without a table of values"),
        (FAMILY.replace("\t1.5\t", "\thigh\t"), r"line 18, column 3 \('GSM1'\) holds 'high'"),
        (FAMILY.replace("3_at\tP", "2_at\tP"), "a probe twice for GSM2"),
    ],
    ids=["cut dataset", "cut family", "platform", "word", "repeat"],
)
def test_broken_files(read_text, text, message):
    with pytest.raises(InputError, match=message):
        read_text(text)


def test_a_family_that_is_cut_anywhere_is_refused_or_whole(read_text, contents):
    text = FAMILY.replace("^PLATFORM", "!Series_sample_id = GSM1\n!Series_sample_id = GSM2\n^PLATFORM")
    assert contents(read_text(text)) == OF_FAMILY
    with pytest.raises(InputError, match="declares 2 samples, but lacks the values of GSM2"):
        read_text(text.partition("^SAMPLE = GSM2")[0])
    for end in range(text.index("^SAMPLE"), text.rindex("!sample_table_end"), 7):
        with pytest.raises(InputError):
            read_text(text[:end])
