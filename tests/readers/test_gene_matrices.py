"""Loadings and correlation matrices."""

import numpy as np
import pandas as pd
import pytest

from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_correlations, read_loadings

OPTIONS = ReadOptions()
GENES = ["TP53", "MYC", "EGFR"]
LOADINGS = pd.DataFrame([[0.5, -0.25], [0.1, 0.2], [0, 1]], GENES, ["PC1", "PC2"])
CORRELATIONS = pd.DataFrame([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]], GENES, GENES)


@pytest.mark.parametrize("table", [LOADINGS, LOADINGS.T], ids=["genes in rows", "genes in columns"])
def test_loadings(write, contents, table):
    for data in (table, write(table.to_csv())):
        source = read_loadings(data, OPTIONS)
        assert (contents(source), source.notes) == ((["PC1", "PC2"], GENES, LOADINGS.T.to_numpy().tolist()), [])


def test_one_factor(contents):
    assert contents(read_loadings(LOADINGS["PC1"], OPTIONS))[1:] == (GENES, [[0.5, 0.1, 0]])
    assert contents(read_loadings(LOADINGS["PC1"].to_numpy(), OPTIONS))[2] == [[0.5, 0.1, 0]]


@pytest.mark.parametrize("given", [np.ones((3, 3), bool), np.tri(3, dtype=bool), np.tri(3, dtype=bool).T])
def test_one_triangle_is_enough(write, contents, given):
    table = CORRELATIONS.where(given)
    for data in (table, write(table.to_csv())):
        assert contents(read_correlations(data, OPTIONS)) == (GENES, GENES, CORRELATIONS.to_numpy().tolist())
    assert table.isna().to_numpy().sum() == (~given).sum()


def test_a_lone_gap_is_not_filled(contents):
    table = CORRELATIONS.copy()
    table.iloc[0, 1] = np.nan
    assert contents(read_correlations(table, OPTIONS))[2][0][1] is None


def test_repeated_genes_are_numbered_on_both_sides():
    names = ["TP53", "MYC", "TP53"]
    source = read_correlations(pd.DataFrame(CORRELATIONS.to_numpy(), names, names), OPTIONS)
    assert source.samples == source.genes == ["TP53", "MYC", "TP53#2"]
    assert [note.split()[0] for note in source.notes] == ["Gene"]
