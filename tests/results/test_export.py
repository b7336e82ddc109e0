import csv
import gc
import os
import tempfile

import networkx
import numpy as np
import pandas as pd
import pytest
from cohorts import noted, related

import fabdask
from fabdask._result import export

HOSTILE = ["=1+1", "@SUM(A1)", "+x", "-y", '<b a="1">&amp;', "a,b;c", "two words", "β-actin", "NA", "007"]


@pytest.fixture(scope="module")
def hostile():
    return fabdask.correlation_test(related(n_genes=10)[0].set_axis(HOSTILE, axis=1))


def read(path):
    if path.suffix == ".parquet":
        return pd.read_parquet(path)
    return pd.read_csv(path, sep="\t" if ".tsv" in path.name else ",", engine="pyarrow")


@pytest.mark.parametrize("name", ["e.csv", "e.tsv", "e.csv.gz", "e.parquet"])
@pytest.mark.parametrize("query", [{}, {"fdr": 1, "min_r": 0.3, "genes": ["G2", "G33"]}, {"top": 7}], ids=str)
def test_tables_are_those_of_discoveries(result, name, query, tmp_path):
    expected = fabdask.discoveries(result, **query)
    assert fabdask.export(result, tmp_path / name, **query) == len(expected) > 0
    pd.testing.assert_frame_equal(read(tmp_path / name), expected, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("top", [None, 700])
def test_tables_too_long_for_memory_are_sorted_on_disk(result, top, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "RUN_EDGES", 100)
    monkeypatch.setattr(export, "_MARKS_A_RUN", 10)
    fabdask.export(result, tmp_path / "e.parquet", 1, top=top)
    pd.testing.assert_frame_equal(
        read(tmp_path / "e.parquet"), fabdask.discoveries(result, 1, top=top), check_dtype=False
    )


def test_graphml(result, tmp_path):
    fabdask.export(result, tmp_path / "n.graphml")
    graph, table = networkx.read_graphml(tmp_path / "n.graphml"), fabdask.discoveries(result)
    assert graph.number_of_edges() == len(table)
    for row in table.itertuples():
        assert [graph[row.gene_a][row.gene_b][name] for name in ("r", "n", "q_fab")] == [row.r, row.n, row.q_fab]


@pytest.mark.parametrize(("name", "delimiter"), [("e.csv", ","), ("e.tsv", "\t")])
def test_names_are_no_formulas(hostile, name, delimiter, tmp_path):
    fabdask.export(hostile, tmp_path / name, 1)
    with open(tmp_path / name, newline="", encoding="utf-8") as file:
        cells = {cell for row in list(csv.reader(file, delimiter=delimiter))[1:] for cell in row[:2]}
    assert cells == {*(f"'{gene}" for gene in HOSTILE[:4]), *HOSTILE[4:]}


def test_names_are_no_markup(hostile, tmp_path):
    fabdask.export(hostile, tmp_path / "n.graphml", 1)
    assert list(networkx.read_graphml(tmp_path / "n.graphml").nodes(data="name")) == [(name, name) for name in HOSTILE]


def test_a_feature_with_the_name_of_a_gene_is_another_node(tmp_path):
    data, other = related(n_genes=4)
    result = noted(data, against=other[["G0"]].set_axis(data.index))[0]
    fabdask.export(result, tmp_path / "n.graphml", 1)
    assert set(networkx.read_graphml(tmp_path / "n.graphml").edges) == {(gene, "G0#2") for gene in data}


def test_a_compressed_network_comes_with_a_warning_about_cytoscape(result, tmp_path):
    with pytest.warns(fabdask.FabdaskWarning, match="Cytoscape does not open") as caught:
        count = fabdask.export(result, tmp_path / "n.graphml.gz")
    assert networkx.read_graphml(tmp_path / "n.graphml.gz").number_of_edges() == count
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["e.csv", "e.tsv.gz", "e.parquet", "e.xlsx", "e.graphml"])
def test_a_full_disk_is_named_and_nothing_else_is_printed(result, name, tmp_path):
    """A file that is left open would fail again when it is collected, and pytest makes an error of that."""
    (tmp_path / name).symlink_to("/dev/full")
    with pytest.raises(OSError, match=f"that holds .*{name} is full"):
        fabdask.export(result, tmp_path / name, 1)
    gc.collect()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("name", ["sorted.csv", "e.xlsx", "e.graphml", "memory://exports/e.parquet"])
def test_a_full_temporary_folder_is_not_blamed_on_the_output(result, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(export, "RUN_EDGES", 100 if name == "sorted.csv" else export.RUN_EDGES)
    for kind in "TemporaryFile", "SpooledTemporaryFile":
        monkeypatch.setattr(tempfile, kind, lambda *_: open("/dev/full", "r+b"))  # noqa: SIM115
    monkeypatch.setattr("openpyxl.worksheet._writer.create_temporary_file", lambda: "/dev/full")
    with pytest.raises(OSError, match=r"The temporary folder .* is full.*TMPDIR"):
        fabdask.export(result, name, 1)
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_the_draft_of_a_killed_export_goes_with_the_next(result, tmp_path):
    others = ["e.csv.partial", "e.csv.old.partial", "f.csv.0123abcd.partial"]
    for name in "e.csv.0123abcd.partial", *others:
        (tmp_path / name).write_text("gene_a,")
    fabdask.export(result, tmp_path / "e.csv")
    assert {path.name for path in tmp_path.iterdir()} == {"e.csv", *others}


def test_no_discoveries_give_a_header_or_an_empty_graph(result, tmp_path):
    for name in ("e.csv", "e.parquet"):
        assert fabdask.export(result, tmp_path / name, 1e-200) == 0
        assert list(read(tmp_path / name)) == list(fabdask.discoveries(result))
    fabdask.export(result, tmp_path / "n.graphml", 1e-200)
    assert not networkx.read_graphml(tmp_path / "n.graphml")


def test_a_file_is_replaced_only_when_asked_and_only_by_a_whole_one(result, tmp_path):
    path = tmp_path / "e.csv"
    path.write_text("mine")
    with pytest.raises(fabdask.InputError, match="overwrite"):
        fabdask.export(result, path)
    with pytest.raises(fabdask.InputError, match="True or False"):
        fabdask.export(result, path, overwrite="no")
    with pytest.raises(fabdask.InputError, match="no gene"):
        fabdask.export(result, path, genes=["TP53"], overwrite=True)
    with pytest.raises(fabdask.InputError, match="End its name in"):
        fabdask.export(result, tmp_path / "e.xls")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    fabdask.export(result, path, overwrite=True)
    assert np.array_equal(read(path).r, fabdask.discoveries(result).r)
