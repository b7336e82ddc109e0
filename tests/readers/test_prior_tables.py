"""Gene lists, pairs, sets and modules."""

import gzip

import numpy as np
import pandas as pd
import pytest

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_list, read_gene_sets, read_modules, read_pairs

OPTIONS = ReadOptions()
GENES = ["FOO", "NA", "BAR"]
PAIRS = [("FOO", "BAR", 0.5), ("BAR", "FOO", -1.0), ("NA", "NA", 2.0)]
PAIR_ROWS = "FOO,BAR,0.5\nBAR,FOO,-1\nNA,NA,2\n"
SETS = {"one": ["A", "B"], "two": ["B", "NA"]}
MODULES = {"blue": ["A", "B"], "red": ["E"]}
MODULE_ROWS = "A,blue\nB,blue\nC,grey\nD,NA\nE,red\n"


@pytest.fixture
def given(write):
    """Text becomes a file; objects stay as they are."""
    return lambda data: write(data) if isinstance(data, str | bytes) else data


@pytest.mark.parametrize(
    "data",
    [
        "FOO\nNA\nBAR",
        "FOO \r\n\r\nNA\r\nBAR\r\nFOO\r\n".encode("utf-16"),
        "# chosen in May\nGene Symbol\nFOO\nNA\nBAR\n",
        "gene,logFC\nFOO,1.5\nNA,2\nBAR,3\n",
        "Details,Values\ngene,logFC\nFOO,1.5\nNA,2\nBAR,3\n",
        "rank,symbol\n1,FOO\n2,NA\n3,BAR\n",
        "FOO\tfirst one\nNA\nBAR\tthird\n",
        "FOO 1.5\nNA 2\nBAR 3.5\n",
        '"","x"\n"1","FOO"\n"2","NA"\n"3","BAR"\n',
        '"x"\n"1" "FOO"\n"2" "NA"\n"3" "BAR"\n',
        ",0\n0,FOO\n1,NA\n2,BAR\n",
        "FOO, NA, BAR\n",
        GENES,
        np.array(GENES),
        pd.Index(GENES),
        pd.Series([*GENES, None]),
        pd.DataFrame({"gene": GENES}),
        pd.DataFrame({"logFC": [1.5, 2, 3]}, index=GENES),
    ],
)
def test_gene_lists(given, data):
    assert read_gene_list(given(data), OPTIONS) == GENES


@pytest.mark.parametrize("names", [["TSPAN6 (7105)", "TNMD (64102)"], ["7105", "64102"], ["gene1", "gene2"], ["TP53"]])
def test_names_that_look_like_something_else(write, names):
    assert read_gene_list(write("\n".join(names)), OPTIONS) == names


@pytest.mark.parametrize(
    "data",
    [
        PAIR_ROWS,
        "a,b,w\n" + PAIR_ROWS,
        "Network\n\ngene1,gene2,score\n" + PAIR_ROWS,
        "#node1,node2,score\n" + PAIR_ROWS,
        PAIR_ROWS.replace(",", ";").replace(".", ","),
        gzip.compress(b"protein1 protein2 fusion combined_score\nFOO BAR 0 0.5\nBAR FOO 0 -1\nNA NA 7 2\n", mtime=0),
        ",weight,source,target,note\n0,0.5,FOO,BAR,x\n1,-1,BAR,FOO,y\n2,2,NA,NA,z\n",
        PAIRS,
        {(one, other): score for one, other, score in PAIRS},
        pd.DataFrame(PAIRS, index=[5, 7, 9]),
        pd.DataFrame(PAIRS).set_index([0, 1])[2],
    ],
)
def test_scored_pairs(given, data):
    pairs = read_pairs(given(data), OPTIONS)
    assert list(zip(pairs.first, pairs.second, pairs.score, strict=True)) == PAIRS


@pytest.mark.parametrize(
    ("data", "first"),
    [
        ("Gene1,Gene2\nA,B\nC,D\n", ["A", "C"]),
        ("Values,\nGene1,Gene2\nA,B\nC,D\n", ["A", "C"]),
        ("Gene1,Gene2\ngene1,gene2\ngene3,gene4\n", ["gene1", "gene3"]),
        ("gene1,gene2\ngene3,gene4\n", ["gene1", "gene3"]),
        ("A B\nC D\n", ["A", "C"]),
        ("A pp B\nC pd D\n", ["A", "C"]),
        ("7157\t4193\n4609\t4149\n", ["7157", "4609"]),
        (np.array([[7157, 4193], [4609, 4149]]), ["7157", "4609"]),
    ],
)
def test_pairs_without_scores(given, data, first):
    pairs = read_pairs(given(data), OPTIONS)
    assert (pairs.first, pairs.score) == (first, None)


@pytest.mark.parametrize(
    "data",
    [
        'one\ta 5" set\tA\tB\tA\t\t\r\n\r\ntwo\t\tB\tNA\nempty\tna\n',
        '"one"\t"x, y"\t"A"\t"B"\n"two"\t""\t"B"\t"NA"\n'.encode("utf-16"),
        b"one\t5 \xb5g\tA\tB\ntwo\tna\tB\tNA",
        {"one": ("A", "B"), "two": pd.Index(["B", "NA"]), "empty": []},
    ],
)
def test_gene_sets(given, data):
    assert read_gene_sets(given(data), OPTIONS) == SETS


@pytest.mark.parametrize(
    "data",
    [
        MODULE_ROWS,
        "gene,module\n" + MODULE_ROWS,
        '"","x"\n' + MODULE_ROWS,
        '"x"\n' + MODULE_ROWS.replace(",", " "),
        MODULE_ROWS.replace("B,blue", "B,Blue.").replace("grey", "GREY"),
        "blue\tA\nblue\tB\ngrey\tC\nred\tE\n",
        "gene,kME,moduleColor\nA,0.5,blue\nB,0.6,blue\nE,0.7,red\n",
        {"A": "blue", "B": "blue", "C": "grey", "D": None, "E": "red"},
        pd.Series(["blue", "blue", np.nan, "red"], list("ABDE"), dtype="category"),
        pd.DataFrame({"module": ["blue", "blue", "red"]}, list("ABE")),
    ],
)
def test_modules(given, data):
    assert read_modules(given(data), OPTIONS) == MODULES


def test_numbered_modules(write):
    expected = {"1": ["A", "C"], "0": ["B"]}
    assert read_modules(write("A,1\nB,0\nC,1.0\n"), OPTIONS) == expected
    assert read_modules(pd.Series([1, 0, 1, np.nan], list("ABCD")), OPTIONS) == expected


@pytest.mark.parametrize(
    ("read", "data", "message"),
    [
        (read_gene_list, "gene\n", "no rows"),
        (read_gene_list, "1.5\n2.5\n", "line 1, column 1 holds a number"),
        (read_gene_list, b"A\nB\xe9\n", "line 2, column 1 .*encoding"),
        (read_gene_list, [], "empty"),
        (read_gene_list, [True, False], "not a mask"),
        (read_gene_list, 5, "flat list"),
        (read_pairs, PAIR_ROWS.replace("-1", "inf"), "line 2, column 3 holds 'inf'"),
        (read_pairs, PAIR_ROWS.replace("-1", ""), "line 2, column 3 .* not a finite number"),
        (read_pairs, PAIR_ROWS.replace("0.5", "high"), "line 1, column 3 holds 'high'"),
        (read_pairs, PAIR_ROWS + "A,B\n", "line 4, column 3"),
        (read_pairs, "A,B\nC,\nE,F\n", "line 2, column 2 names no gene"),
        (read_pairs, "A,B,+\nC,D,-\n", "line 1, column 3"),
        (read_pairs, "A,0.5\nB,0.7\n", "two columns of genes"),
        (read_pairs, "a,b,x,y\nA,B,1,2\n", "Title the one to use 'score'"),
        (read_pairs, [("A", "B", np.nan)], "row 1, column 3"),
        (read_pairs, [("A", "B"), "CD"], "Item 2"),
        (read_pairs, [], "no rows"),
        (read_gene_sets, "one,na,A,B\n", "line 1 has no tab"),
        (read_gene_sets, "one\tna\tA\none\tna\tB\n", "line 2, column 1 .* second, different set"),
        (read_gene_sets, {"one": "TP53"}, "flat list"),
        (read_modules, "A\nB\n", "one column"),
        (read_modules, "A,grey\nB,grey\n", "No gene has a module"),
        (read_modules, "gene,x,y\nA,1,2\n", "which column"),
        (read_modules, {"blue": ["A", "B"]}, "gene sets instead"),
    ],
)
def test_faults(given, read, data, message):
    with pytest.raises(InputError, match=message):
        read(given(data), OPTIONS)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("sets.gmt", "DNA repair\tna\tTP53\tATM\nCell cycle\tna\tTP53\tMYC\n"),
        ("SETS.GMT", "REPAIR\tna\tTP53\tATM\tMYC\n"),
        ("sets.gmx", "DNA repair\tCell cycle\nna\tna\nTP53\tTP53\nATM\tMYC\n"),
    ],
)
def test_a_file_of_gene_sets_as_a_gene_list_gives_the_genes_of_all_sets(write, name, text):
    assert read_gene_list(write(text, name), ReadOptions()) == ["TP53", "ATM", "MYC"]
