"""A few genes of a result: which they are, their pairs, and an order that puts like beside like."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from fabdask._errors import InputError
from fabdask._result.dataset import outcome_of
from fabdask._result.edges import locate
from fabdask._result.queries import discoveries
from fabdask._storage.result import DIMS

USUAL_GENES = 30
ENOUGH_PAIRS = USUAL_GENES * (USUAL_GENES - 1) // 2
"""So many pairs cannot have fewer genes than that."""
_MOST_OPTIMALLY_ORDERED = 500


def genes_of(pairs: pd.DataFrame) -> list[str]:
    """The first genes to appear in a table of pairs."""
    return list(dict.fromkeys(pairs[list(DIMS)].to_numpy().ravel()))[:USUAL_GENES]


def choose(result: xr.Dataset, genes: str | Sequence[str] | None, most: int) -> Chosen:
    """The genes named, of which a single one brings its best partners.

    With no `genes`: all those of a small result or of a selection, and otherwise those of the best pairs.
    """
    known = list(dict.fromkeys(str(gene) for dim in reversed(DIMS) for gene in np.atleast_1d(result[dim].values)))
    if genes is None:
        is_selection = len(known) < outcome_of(result).layout.n_genes
        fits = len(known) <= (most if is_selection else USUAL_GENES)
        return Chosen.read(result, known if fits else genes_of(discoveries(result, 1, top=ENOUGH_PAIRS)))
    names = list(dict.fromkeys(known[place] for place in locate(genes, known)))
    if len(names) > most:
        raise InputError(f"{len(names):,} genes are chosen for a plot. Choose from 1 to {most:,}.")
    if len(names) == 1:
        return Chosen.read(result, genes_of(discoveries(result, 1, top=USUAL_GENES, genes=names)), focus=names[0])
    return Chosen.read(result, names)


@dataclass(frozen=True)
class Chosen:
    """The pairs among some genes, in clustered order. Only genes of interest have rows, if the run had such."""

    rows: list[str]
    columns: list[str]
    r: np.ndarray
    q_fab: np.ndarray
    q_umpu: np.ndarray
    focus: str | None
    """The gene whose partners the others are."""

    @classmethod
    def read(cls, result: xr.Dataset, genes: Sequence[str], focus: str | None = None) -> Chosen:
        """Each tile that holds one of the pairs is read once."""
        outcome = outcome_of(result)
        stored = outcome.result.labels()[0]
        columns = np.sort(locate(genes, stored))
        rows = columns[columns < outcome.layout.n_rows]
        if len(columns) < 2 or not len(rows):
            raise InputError(
                "No pair of the chosen genes was tested. Choose genes that vary and, if the run had genes of "
                "interest, at least one of those."
            )
        cells = outcome.cells(rows, columns)
        profiles = np.where(rows[:, None] == columns, 1, np.nan_to_num(cells["r"]))
        if len(rows) == len(columns):
            # A negative r counts half: opposed genes end up near each other, but in blocks of their own.
            down = across = leaves(squareform(1 - np.maximum(profiles, -profiles / 2), checks=False), len(rows))
        else:  # The correlations among the columns are unknown, so genes are compared by those that they have.
            down, across = leaves(profiles, len(rows)), leaves(profiles.T, len(columns))
        r, q_fab, q_umpu = (cells[name][np.ix_(down, across)] for name in ("r", "q_fab", "q_umpu"))
        return cls([stored[at] for at in rows[down]], [stored[at] for at in columns[across]], r, q_fab, q_umpu, focus)

    def found(self, which: str, fdr: float) -> np.ndarray:
        """Which cells are discoveries. `which` is as in a query, or "both"."""
        fab, umpu = self.q_fab <= fdr, self.q_umpu <= fdr
        return {"fab": fab, "umpu": umpu, "both": fab & umpu, "fab_only": fab & ~umpu, "umpu_only": umpu & ~fab}[which]


def leaves(points_or_distances: np.ndarray, count: int) -> np.ndarray:
    if count < 3:
        return np.arange(count)
    tree = hierarchy.linkage(points_or_distances, "average", optimal_ordering=count <= _MOST_OPTIMALLY_ORDERED)
    return hierarchy.leaves_list(tree)
