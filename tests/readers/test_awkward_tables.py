"""Tables that hold more than expression, or that were not saved for a program to read."""

import numpy as np
import pandas as pd
import pytest

import fabdask
from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_list, read_gene_sets, read_modules, read_pairs

OPTIONS = ReadOptions()


@pytest.mark.parametrize(
    "title",
    ["Coord", "Locus ID", "StartPosition", "baseMean", "log2FoldChange", "padj", "Mean", "SD", "Detection Pval"],
)
def test_numbers_that_describe_genes_are_not_samples(read_text, title):
    source = read_text(f"gene,a,{title},b\nTP53,1.5,17,2\nMYC,3,8,4\n")
    assert source.samples == ["a", "b"]
    assert title in source.notes[0]
    assert "--columns" in source.notes[0]


@pytest.mark.parametrize("gene", ["IDS", "MAX", "ID1", "BID", "SET", "T", "STAT1", "sd"])
def test_genes_whose_names_are_words(read_text, write, gene):
    source = read_text(f",{gene},TP53,MYC\n0,1.5,2,3\n1,3,4,5\n")
    assert (source.genes, source.notes) == ([gene, "TP53", "MYC"], [])
    assert read_gene_list(write(f"{gene}\nMYC\n"), OPTIONS) == [gene, "MYC"]


@pytest.mark.parametrize(("prefix", "extra"), [("GSM", np.arange(30) / 7), ("mouse ", 1000 + np.arange(30))])
def test_a_column_unlike_the_samples_is_noted(read_text, prefix, extra):
    values = np.random.default_rng(0).normal(size=(30, 6))
    frame = pd.DataFrame(values, [f"gene{row}" for row in range(30)], [f"{prefix}{column}" for column in range(6)])
    assert read_text(frame.to_csv()).notes == read_text(frame.abs().round().to_csv()).notes == []
    frame.insert(0, "exons", extra)
    assert ": exons (" in read_text(frame.to_csv()).notes[0]


def test_a_cell_line_named_by_a_number(read_text):
    source = read_text(
        "depmap_id,display_name,lineage_5,TP53\nACH-000001,HELA,,1.5\nACH-000002,697,,2\nACH-000003,K562,,3\n"
    )
    assert source.genes == ["TP53"]
    assert source.annotations["display_name"]() == ["HELA", "697", "K562"]


def test_annotations_are_numbers_where_all_are(read_text):
    source = read_text("sample;age;batch;TP53\na;61,5;01;1,5\nb;;02;2,5\n")
    np.testing.assert_array_equal(source.annotations["age"](), [61.5, np.nan])
    assert source.annotations["batch"]() == ["01", "02"]


def test_counts_with_points_between_thousands(read_text, contents):
    text = "gene\ta\tb\nTP53\t312\t19.972\nMYC\t45\t4.001\n"
    with pytest.raises(InputError, match=r"line 2, column 3 .*thousands"):
        read_text(text)
    assert contents(read_text(text, decimal=","))[2] == [[312, 45], [19972, 4001]]


def test_a_long_table(read_text, read):
    frame = pd.DataFrame({"sample": list("aabb"), "gene": ["TP53", "MYC"] * 2, "tpm": [1.5, 2, 3, 4]})
    for attempt in (lambda: read(frame), lambda: read_text(frame.to_csv(index=False))):
        with pytest.raises(InputError, match="Pivot it"):
            attempt()


@pytest.mark.parametrize("text", ["FOO, BAR,\nBAZ, QUX\n", "['FOO', 'BAR', 'BAZ', 'QUX']", "FOO\tBAR\tBAZ\nQUX\n"])
def test_lists_with_several_genes_on_a_line(write, text):
    assert read_gene_list(write(text), OPTIONS) == ["FOO", "BAR", "BAZ", "QUX"]


@pytest.mark.parametrize(
    "text",
    [
        "gene1,gene2,pvalue\nA,B,0.001\nA,C,0.04\n",
        "gene1,gene2,pmid\nA,B,12345\nA,C,678\n",
        "A\tB\tRepression\t22909821\nA\tC\tUnknown\t17157788\n",
    ],
)
def test_numbers_that_are_no_score(write, text):
    pairs = read_pairs(write(text), OPTIONS)
    assert (pairs.second, pairs.score) == (["B", "C"], None)


def test_weights_in_gene_sets(write):
    assert read_gene_sets(write("one\t\tA,1.0\tB,0.25\t\n"), OPTIONS) == {"one": ["A", "B"]}


@pytest.mark.parametrize(
    "text",
    [
        "A,1\nB,\uff11\nC,-1\nD,-1\n",
        "genes,modules\nA,1\nB,1\nC,Not.Correlated\n",
        "gene_name,module,color,kME\nA,1,blue,0.5\nB,1,blue,0.3\nC,grey,grey,0.1\n",
    ],
)
def test_genes_outside_every_module(write, text):
    assert read_modules(write(text), OPTIONS) == {"1": ["A", "B"]}


def test_a_text_is_a_file_or_else_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "chosen").write_text("KRAS\n")
    assert read_gene_list("chosen", OPTIONS) == ["KRAS"]
    assert read_gene_list("TP53, ENSG00000136997.21", OPTIONS) == ["TP53", "ENSG00000136997.21"]
    with pytest.raises(InputError, match="does not exist"):
        read_gene_list("chosen.txt", OPTIONS)


def test_a_column_of_spoiled_numbers_is_not_set_aside(read_text):
    with pytest.raises(InputError, match=r"line 2, column 3 .*'0.6-'"):
        read_text("gene,a,b\nTP53,1.5,0.6-\nMYC,2,0.2-\nKRAS,3,0.4\n")


@pytest.mark.parametrize(
    "genes", [["TP53", "FOO", "BAR1"], ["Foo", "Bar", "Baz1"], ["7157", "4609", "99"], list("abc")]
)
def test_gene_sets_without_descriptions(write, genes):
    sets = {"one": genes, "two": genes[::-1][:2]}
    assert read_gene_sets(write("".join("\t".join([k, *v]) + "\n" for k, v in sets.items())), OPTIONS) == sets


@pytest.mark.parametrize("description", ["", "NA", "na", "MYC", "http://example.org/x", "Targets of MYC", "GO:0001"])
def test_descriptions_are_no_genes(write, description):
    assert read_gene_sets(write(f"MYC\t{description}\tTP53\tFOO\n"), OPTIONS) == {"MYC": ["TP53", "FOO"]}


@pytest.mark.parametrize("score", ["-", "0.9"])
def test_biogrid(write, score):
    sides = [f"{title} Interactor {side}" for title in ("Entrez Gene", "Official Symbol") for side in "AB"]
    header = "\t".join(["#BioGRID Interaction ID", *sides, "Pubmed ID", "Score"])
    pairs = read_pairs(write(f"{header}\n1\t10\t20\tA\tB\t100\t-\n2\t10\t30\tA\tC\t100\t{score}\n"), OPTIONS)
    assert (pairs.first, pairs.second, pairs.score) == (["A", "A"], ["B", "C"], None)
    assert ("Only 1 of the 2 pairs" in "".join(pairs.notes)) == (score != "-")


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
def test_rows_without_names_are_not_matched_between_cohorts():
    rng, names = np.random.default_rng(0), ["TP53", "", "MYC", "", "KRAS"]
    tested, external = (pd.DataFrame(rng.normal(size=(12, 5)), columns=names) for _ in range(2))
    attributes = fabdask.correlation_test(tested, external).attrs
    assert (attributes["n_genes"], attributes["n_genes_matched"]) == (5, 3)


def test_ids_name_the_genes_where_descriptions_come_first(read_text):
    assert read_text("What,Which,a,b\ntumor protein,1_at,1.5,2\nmyc protein,2_at,3,4\n").genes == ["1_at", "2_at"]
