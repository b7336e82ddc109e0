"""A random table of samples or of gene sets, written in a random form, reads back as it was.

Set FABDASK_SEEDS to try more than the few seeds that CI does.
"""

import csv
import gzip
import io
import itertools
import os

import numpy as np
import pandas as pd
import pytest

from fabdask._io.options import ReadOptions
from fabdask._io.sample_column_types import texts, typed
from fabdask._io.side_tables import read_gene_sets, read_sample_table

SEEDS = range(int(os.environ.get("FABDASK_SEEDS", 60)))
NAME_STYLES = ["S{}", "GSM10{}", "0{}7", "D{}_CD25+", "T cell {}", "{}", "TCGA-A1-A{:03}-01A", "\u00e9chantillon-{}"]
LEVELS = [["F", "M"], ["None", "aspirin", "a, b"], ["I", "II", "3a", "IV"], ['5" end', "x;y", "\u03b2"]]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def encoded(rng, text):
    content = text.replace("\n", pick(rng, ["\n", "\r\n"])).encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if rng.random() < 0.2 else content


def random_samples(rng):
    n, style = int(rng.integers(8, 30)), pick(rng, NAME_STYLES)
    columns = {}
    for number in range(rng.integers(1, 6)):
        cells = pick(rng, [(rng.normal(0, 50, n).round(2) + 0.0).tolist(), rng.integers(100, 900, n).tolist(), None])
        if cells is None:
            levels = pick(rng, LEVELS)
            cells = [levels[row % len(levels)] for row in range(n)]
        cells[rng.integers(n)] = None
        columns[f"trait {'abcde'[number]}"] = cells
    return [style.format(number) for number in range(1, n + 1)], columns


@pytest.mark.parametrize("seed", SEEDS)
def test_a_table_of_samples_reads_back(write, workbook, tmp_path, seed):
    rng = np.random.default_rng(seed)
    samples, columns = random_samples(rng)
    titles, order = list(columns), rng.permutation(len(samples))
    rows = [titles, *([cells[row] for cells in columns.values()] for row in order)]
    place = rng.integers(len(titles) + 1)
    for row, name in zip(rows, [pick(rng, ["sample", "Mouse", "ID"]), *(samples[row] for row in order)], strict=True):
        row.insert(place, name)
    form, layout = pick(rng, ["text"] * 5 + ["xlsx", "frame", "parquet"]), pick(rng, ["plain", "numbered", "across"])
    if form in ("frame", "parquet"):
        given = pd.DataFrame(rows[1:], columns=rows[0])
        if form == "parquet":
            given.to_parquet(given := tmp_path / "samples.parquet")
    else:
        if layout == "numbered":
            rows = [[number or "", *row] for number, row in enumerate(rows)]
        elif layout == "across" and (place == 0 or not samples[0].isdigit()):
            rows = list(map(list, zip(*rows, strict=True)))
        if form == "xlsx":
            given = workbook(data=rows)
        else:
            separator, gap, text = pick(rng, ",;\t"), pick(rng, ["", "NA", "'--", "#N/A"]), io.StringIO()
            mark = "," if separator == ";" else "."
            rows = [[gap if x is None else str(x).replace(".", mark) for x in row] for row in rows]
            quoting = pick(rng, [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
            csv.writer(text, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
            given = write(encoded(rng, pick(rng, ["", "# exported today\n", "Cohort A\n\n"]) + text.getvalue()))
    table = read_sample_table(given, ReadOptions(), samples)
    assert table.samples == [samples[row] for row in order]
    assert list(table.columns) == list(columns)
    for title, cells in columns.items():
        column = table.columns[title]
        found = texts(column) if any(isinstance(cell, str) for cell in cells) else typed(column)
        assert [None if cell != cell else cell for cell in found] == [cells[row] for row in order]


@pytest.mark.parametrize("seed", SEEDS)
def test_gene_sets_read_back(write, workbook, seed):
    rng = np.random.default_rng(seed)
    style = pick(rng, ["ZNF{}", "Gm{}", "ENSG{:011}", "7{}", "unc-{}", "{}_at"])
    sets = {
        pick(rng, ["HALLMARK_{}", "pathway {} (GO:1)"]).format(number): [
            style.format(gene) for gene in rng.choice(400, rng.integers(2, 30), replace=False)
        ]
        for number in range(rng.integers(1, 12))
    }
    description = pick(rng, ["na", "", "http://example.org/set", "genes of a pathway"])
    rows, extension = [[name, description, *genes] for name, genes in sets.items()], pick(rng, ["gmt", "gmx"])
    if extension == "gmx":
        rows = list(itertools.zip_longest(*rows, fillvalue=""))
    if rng.random() < 0.15 and description:
        given = workbook(data=rows)
    else:
        text = "".join("\t".join(row).rstrip(pick(rng, ["", "\t"])) + "\n" for row in rows)
        given = write(encoded(rng, text), f"sets.{pick(rng, [extension, 'txt']) if description else extension}")
    assert read_gene_sets(given, ReadOptions()) == sets
