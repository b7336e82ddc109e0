"""A finished comparison, and the variables that follow from its tiles."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
from scipy import special

from fabdask._checks import check_choice
from fabdask._cluster.runner import run_calls
from fabdask._options.settings import PLAIN_ADJUSTMENTS
from fabdask._result.outcome import Outcome
from fabdask._stats.differential import CHANGES, ChangeTile, how_changed
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import Result, StoredResult
from fabdask._threads import lazy


def outcome_for(result: Result) -> Outcome:
    return ChangeOutcome(result) if is_comparison(result.attributes) else Outcome(result)


def is_comparison(attributes: Any) -> bool:
    return bool(attributes.get("kind") == "comparison")


def changes_of(pairs: Any, attributes: Any) -> np.ndarray:
    """One of CHANGES for each of some pairs, whose variables go by name."""
    a, b = (group["n_covariates"] for group in json.loads(attributes["groups"]))
    return how_changed(pairs["r_a"], pairs["r_b"], pairs["n_a"] - a, pairs["n_b"] - b)


class ChangeOutcome(Outcome):
    """Its one test is counted as both "umpu" and "fab"."""

    def readjusted(self, adjust: str) -> Outcome:
        return ChangeOutcome(self.result, check_choice("adjust", adjust, PLAIN_ADJUSTMENTS))

    @property
    def variables(self) -> dict[str, str]:
        return {name: about for name, (about, _) in VARIABLES.items()}

    def smallest_significant_score(self, fdr: float) -> float:
        """No pair with a smaller score has q <= fdr."""
        p = self.step_ups["fab"].threshold(fdr) if fdr < 1 else 1
        return 0.999 * -float(special.ndtri(np.clip(p, 1e-300, 1) / 2))

    def strong(self, index: TileIndex, floor: float) -> Any:
        """The tested pairs of a tile with at least this score."""
        tile, (rows, columns) = cast(ChangeTile, self.result.tile(index)), self.layout.cells(index)
        down, across = np.nonzero(tile.score >= floor)
        return ChangeCells(self, tile[down, across], down + rows.start, across + columns.start)

    def overview(self, fdr: float) -> dict[str, Any]:
        """How many discoveries are of each kind, and the genes that are part of the most."""
        changes, counts = dict.fromkeys(CHANGES, 0), np.zeros(self.layout.n_genes, dtype=np.int64)
        calls = (partial(self._changed, index, fdr) for index in self.layout.tiles() if self.discoveries("fab", fdr))
        for kinds, places, more in run_calls("changes", calls, portable=isinstance(self.result, StoredResult)):
            changes = {kind: count + kinds[kind] for kind, count in changes.items()}
            counts[places] += more
        genes, symbols = self.result.labels()[0], self.result.gene_record().symbols
        names = genes if symbols is None else symbols.tolist()
        most = [[names[gene], int(counts[gene])] for gene in np.argsort(-counts, kind="stable")[:5] if counts[gene]]
        return {"changes": changes, "most_changed": most}

    def _changed(self, index: TileIndex, fdr: float) -> tuple[dict[str, int], np.ndarray, np.ndarray]:
        cells = self.strong(index, self.smallest_significant_score(fdr))
        cells = cells.take(np.flatnonzero(cells["q"] <= fdr))
        kinds = changes_of(cells, self.result.attributes)
        places, counts = np.unique(np.append(cells.a, cells.b), return_counts=True)
        return {kind: int(np.count_nonzero(kinds == kind)) for kind in CHANGES}, places, counts

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        return ChangeCells(self, ChangeTile(**self._arrays(rows, columns)), rows[:, None], columns[None, :])


@dataclass(frozen=True)
class ChangeCells:
    """As `Cells`, for a comparison."""

    outcome: Outcome
    tile: ChangeTile
    a: np.ndarray
    b: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return VARIABLES[name][1](self)

    def take(self, places: np.ndarray) -> ChangeCells:
        return ChangeCells(self.outcome, self.tile[places], self.a[places], self.b[places])

    @lazy
    def log_p(self) -> np.ndarray:
        return self.tile.log_p()


VARIABLES: dict[str, tuple[str, Callable[[ChangeCells], np.ndarray]]] = {
    "r_a": ("correlation in the first group", lambda c: c.tile.r_a.copy()),
    "r_b": ("correlation in the second group", lambda c: c.tile.r_b.copy()),
    "n_a": ("samples that the pair shares in the first group", lambda c: np.where(c.a == c.b, np.nan, c.tile.n_a)),
    "n_b": ("samples that the pair shares in the second group", lambda c: np.where(c.a == c.b, np.nan, c.tile.n_b)),
    "difference": ("r_a - r_b", lambda c: c.tile.r_a - c.tile.r_b),
    "p": ("two-sided p-value of the difference", lambda c: np.exp(c.log_p)),
    "log10_p": ("log10 of p, finite where that underflows", lambda c: c.log_p / np.log(10)),
    "q": ("p adjusted for the false discovery rate", lambda c: c.outcome.step_ups["fab"].qvalues(c.log_p)),
}
