"""The paper's two applications, prepared from the public files as it prepares them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pandas as pd

from fabdask._errors import InputError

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
            f"{folder} lacks {', '.join(absent)}. Give --data the folder that holds the DepMap files; "
            "docs/validation.md says where to get them."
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
