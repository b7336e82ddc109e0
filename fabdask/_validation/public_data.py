"""The public data sets on which the studies are run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._io.options import ReadOptions
from fabdask._messages import flag
from fabdask._options.settings import TransformName
from fabdask._stats.counts import Transform, sample_totals

MOST_GENES = 2000


@dataclass(frozen=True)
class RealSet:
    """A public data set, and how the studies use it."""

    file: str
    related: str | None = None
    """The name of the data set that serves as its related cohort."""
    transform: TransformName = "none"
    """The transform with which it is tested."""
    normalised: bool = False
    """Whether its counts become log CPM as they are read."""
    annotations: str | None = None
    """The file that describes its samples."""


SETS = {
    "lung": RealSet("depmap_lung.csv", "breast"),
    "breast": RealSet("depmap_breast.csv", "lung"),
    "RNAi": RealSet("depmap_rnai.csv", "CRISPR"),
    "CRISPR": RealSet("depmap_crispr.csv", "RNAi"),
    "T-cell leukaemia": RealSet("all_t_cell.csv.gz", "B-cell leukaemia"),
    "B-cell leukaemia": RealSet("all_b_cell.csv.gz", "T-cell leukaemia"),
    "liver": RealSet("liver_male.csv.gz"),
    "neurons": RealSet("brain_neurons.csv.gz", "oligodendrocytes"),
    "oligodendrocytes": RealSet("brain_oligodendrocytes.csv.gz", "neurons"),
    "GTEx, log CPM": RealSet("gtex_muscle_counts.csv.gz", normalised=True),
    "GTEx, counts": RealSet("gtex_muscle_counts.csv.gz", transform="logcpm"),
    "10x, log CPM": RealSet("tenx.h5", normalised=True),
    "10x, counts": RealSet("tenx.h5", transform="logcpm"),
}
"""The data sets on which the basic nulls are measured."""
ALL_SETS = SETS | {
    "E. coli": RealSet("ecoli.csv.gz", annotations="ecoli_samples.csv"),
    "breast tumours, Duke": RealSet("breast_duke.csv.gz", "breast tumours, UNC"),
    "breast tumours, UNC": RealSet("breast_unc.csv.gz", "breast tumours, Duke"),
    "colon": RealSet("colon_counts.csv.gz", transform="logcpm", annotations="colon_samples.csv"),
    "flu": RealSet("flu.csv.gz", annotations="flu_samples.csv"),
    "PBMC": RealSet("pbmc_counts.csv.gz", transform="residuals", annotations="pbmc_cells.csv.gz"),
}
"""The same, and the data sets whose biology or design is known."""


def present(folder: Path | None, names: Iterable[str] = SETS) -> list[str]:
    """Those of the named data sets whose files are in this folder."""
    if folder is None:
        return []
    return [
        name
        for name in names
        if all((folder / file).is_file() for file in (ALL_SETS[name].file, ALL_SETS[name].annotations) if file)
    ]


@cache
def read_set(folder: Path, name: str) -> pd.DataFrame:
    """Read a data set as samples x genes, without constant genes. Its name is put before each sample's name."""
    source = read_expression(folder / ALL_SETS[name].file, ReadOptions())
    values = source.matrix.read(slice(0, len(source.samples))).astype(np.float64)
    if ALL_SETS[name].normalised:
        values = Transform("logcpm")(values, sample_totals(values), np.arange(values.shape[1]))
    frame = pd.DataFrame(values, [f"{name} {sample}" for sample in source.samples], source.genes)
    return frame.loc[:, frame.std() > 0]


@cache
def read_annotations(folder: Path, name: str) -> pd.DataFrame:
    """Read the table that describes a data set's samples, as text, with the rows of `read_set`."""
    table = pd.read_csv(folder / str(ALL_SETS[name].annotations), index_col=0, dtype=str)
    return table.rename(index=lambda sample: f"{name} {sample}").loc[read_set(folder, name).index]


def draw_genes(folder: Path, name: str, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """A data set with at most `count` of its genes, drawn at random."""
    frame = read_set(folder, name)
    return frame.iloc[:, np.sort(rng.permutation(frame.shape[1])[:count])]


def related_set(folder: Path, name: str, genes: pd.Index) -> pd.DataFrame | None:
    """A data set's related cohort, with those of `genes` that it has, or None if there is none."""
    related = ALL_SETS[name].related
    if related is None or not present(folder, [related]):
        return None
    frame = read_set(folder, related)
    return frame.loc[:, frame.columns.isin(genes)]


COHORTS = {1: ("rnai", "crispr"), 2: ("lung", "breast")}
PAIRS = "coexpressed_pairs.csv"
FILES = (*(f"depmap_{name}.csv" for names in COHORTS.values() for name in names), PAIRS)


@dataclass(frozen=True)
class Case:
    """One of the paper's two applications to DepMap."""

    data: pd.DataFrame
    external: pd.DataFrame
    listed: pd.DataFrame
    """Pairs reported elsewhere as co-expressed: the paper's stand-in for truth. Some are listed twice."""


def absent_files(folder: Path) -> list[str]:
    """The files of the public data sets that this folder lacks."""
    files = {file for one in ALL_SETS.values() for file in (one.file, one.annotations) if file}
    return sorted(file for file in files if not (folder / file).is_file())


def check_folder(folder: Path, needs_depmap: bool) -> None:
    """Refuse a folder that holds none of the public data, or that lacks DepMap files which are needed."""
    if not needs_depmap and not present(folder, ALL_SETS):
        raise InputError(
            f"{folder} holds none of the public data. docs/explanation/validation.md says where to get the files, and "
            "what to name them."
        )
    if needs_depmap and (absent := [name for name in FILES if not (folder / name).is_file()]):
        raise InputError(
            f"{folder} lacks {', '.join(absent)}. Give {flag('data')} the folder that holds the DepMap files; "
            "docs/explanation/validation.md says where to get them."
        )


@cache
def read_cohorts(folder: Path, number: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """All genes of a case's cohorts, without the samples that have a gap."""
    data, external = (pd.read_csv(folder / f"depmap_{name}.csv", index_col=0).dropna() for name in COHORTS[number])
    return data, external


@cache
def read_case(folder: Path, number: int) -> Case:
    """Read a case, with only the genes that occur in the list of pairs."""
    data, external = read_cohorts(folder, number)
    listed = pd.read_csv(folder / PAIRS, dtype=str, keep_default_na=False).iloc[:, -2:].set_axis(["a", "b"], axis=1)
    listed = listed[listed.isin(set(data.columns)).all(axis=1)]
    genes = data.columns[data.columns.isin(listed.to_numpy().ravel())]
    return Case(data[genes], external[genes], listed[listed["a"] != listed["b"]])
