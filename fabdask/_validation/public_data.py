"""The public data sets on which the studies are run."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._io.options import ReadOptions
from fabdask._messages import flag
from fabdask._stats.counts import Transform, sample_totals

MOST_GENES = 2000


@dataclass(frozen=True)
class RealSet:
    file: str
    related: str | None = None
    """The set that serves as its external cohort."""
    transform: str = "none"
    """What a run is asked to do to it."""
    normalised: bool = False
    """Whether its counts become log CPM as they are read."""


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


def present(folder: Path | None) -> list[str]:
    """The sets whose files are in this folder."""
    return [name for name, one in SETS.items() if folder and (folder / one.file).is_file()]


@cache
def read_set(folder: Path, name: str) -> pd.DataFrame:
    """Samples x genes, without the genes that are constant. No two sets share a sample's name."""
    source = read_expression(folder / SETS[name].file, ReadOptions())
    values = source.matrix.read(slice(0, len(source.samples))).astype(np.float64)
    if SETS[name].normalised:
        values = Transform("logcpm")(values, sample_totals(values), np.arange(values.shape[1]))
    frame = pd.DataFrame(values, [f"{name} {sample}" for sample in source.samples], source.genes)
    return frame.loc[:, frame.std() > 0]


def draw_genes(folder: Path, name: str, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """A set on at most this many of its genes, drawn at random."""
    frame = read_set(folder, name)
    return frame.iloc[:, np.sort(rng.permutation(frame.shape[1])[:count])]


def related_set(folder: Path, name: str, genes: pd.Index) -> pd.DataFrame | None:
    """Its external cohort, on those of these genes that it has."""
    related = SETS[name].related
    if related not in present(folder):
        return None
    frame = read_set(folder, related)
    return frame.loc[:, frame.columns.isin(genes)]


COHORTS = {1: ("rnai", "crispr"), 2: ("lung", "breast")}
PAIRS = "coexpressed_pairs.csv"
FILES = (*(f"depmap_{name}.csv" for names in COHORTS.values() for name in names), PAIRS)


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    external: pd.DataFrame
    listed: pd.DataFrame
    """Pairs reported elsewhere as co-expressed: the paper's stand-in for truth. Some are listed twice."""


def check_folder(folder: Path) -> None:
    if absent := [name for name in FILES if not (folder / name).is_file()]:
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
    """The genes that occur in the list of pairs."""
    data, external = read_cohorts(folder, number)
    listed = pd.read_csv(folder / PAIRS, dtype=str, keep_default_na=False).iloc[:, -2:].set_axis(["a", "b"], axis=1)
    listed = listed[listed.isin(set(data.columns)).all(axis=1)]
    genes = data.columns[data.columns.isin(listed.to_numpy().ravel())]
    return Case(data[genes], external[genes], listed[listed["a"] != listed["b"]])
