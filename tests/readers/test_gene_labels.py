import pandas as pd
import pytest

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_labels

LABELS = {"1000_at": "MAPK3", "1001_at": "TIE1"}
SERIES = pd.Series(LABELS | {"1002_at": None})


@pytest.mark.parametrize(
    "given",
    [
        LABELS | {"1002_at": None},
        SERIES,
        SERIES.to_frame("anything"),
        SERIES.reset_index(),
        SERIES.reset_index().iloc[[1, 0]],
        SERIES.to_frame("Gene Symbol").assign(chromosome=[1, 2, 3]),
    ],
)
def test_objects(given):
    assert read_gene_labels(given, ReadOptions()) == LABELS


@pytest.mark.parametrize(
    "text",
    [
        "1000_at,MAPK3\n1001_at,TIE1\n1002_at,\n",
        "probe\tlabel\n1000_at\tMAPK3\n1001_at\tTIE1\n1002_at\t---\n",
        "symbol,probe_id\nMAPK3,1000_at\nTIE1,1001_at\n",
        '"","PROBEID","SYMBOL"\n"1","1000_at","MAPK3"\n"2","1001_at","TIE1"\n"3","1002_at",NA\n',
        "#ID = probe\nID\tGB_ACC\tGene Title\tGene Symbol\n1000_at\tX1\ta kinase\tMAPK3\n1001_at\tX2\tb c\tTIE1\n",
        "1000_at\tMAPK3\tGene Expression\n1001_at\tTIE1\tGene Expression\n",
    ],
)
def test_files(text, tmp_path):
    (tmp_path / "labels.txt").write_text(text)
    assert read_gene_labels(tmp_path / "labels.txt", ReadOptions()) == LABELS


def test_numbers_are_ids_and_an_id_keeps_all_its_labels():
    table = pd.DataFrame({"entrez": [7157, 4609, 4609, 7157], "name": ["TP53", "MYC", "MYCC", "TP53"]})
    assert read_gene_labels(table, ReadOptions()) == {"7157": "TP53", "4609": "MYC /// MYCC"}
    assert read_gene_labels(pd.Series({0: "A", 1: "B"}), ReadOptions()) == {"0": "A", "1": "B"}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["MAPK3"], "a table of ids and labels"),
        (pd.DataFrame({"id": ["a"]}), "one column"),
        (pd.DataFrame({"id": ["a"], "x": ["b"], "y": ["c"]}), "not clear which column"),
    ],
)
def test_refusals(given, message):
    with pytest.raises(InputError, match=message):
        read_gene_labels(given, ReadOptions())


def test_symbols_before_probes(write):
    assert read_gene_labels(write("symbol,probe\nTP53,1_at\nMYC,2_at\n"), ReadOptions()) == {
        "1_at": "TP53",
        "2_at": "MYC",
    }
