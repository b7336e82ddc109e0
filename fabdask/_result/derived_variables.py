"""A finished run under one FDR procedure, and the variables that are computed from its tiles."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from fabdask._checks import check_choice
from fabdask._cluster.runner import run_graphs, task
from fabdask._result.pvalue_totals import Subtotal, Totals
from fabdask._shared_state import Cache, lazy
from fabdask._stats.differential import ChangeTile
from fabdask._stats.fdr import WEIGHT_ROOM, WEIGHTED, Histogram, StepUp
from fabdask._stats.pvalues import fisher_z
from fabdask._stats.tile import PValueRules, Tile, count_pvalues
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import ARRAYS, HeldResult, Result
from fabdask._store.run_records import Weighting

if TYPE_CHECKING:
    from fabdask._result.kinds import Kind

TESTS = ("umpu", "fab")
"""The two tests of a correlation: the classical one and FAB."""
_STEP_UPS = Cache(1)
"""The step-up procedures of the result that was used last. Every task of a query would otherwise build them again."""


class Outcome:
    """The tiles of a finished run, with the FDR procedure that turns their p-values into q-values.

    Whatever depends on the kind of result is left to `kind`. Genes are given by their positions in the store. If the
    result is stored, the pickled object is small, so tasks can carry it to the workers.
    """

    def __init__(
        self, result: Result, kind: Kind, adjust: str | None = None, weighting: Weighting | None = None
    ) -> None:
        self.result, self.kind, self.layout = result, kind, result.layout
        self.adjust: str = adjust or result.attributes["adjust"]
        self.token = f"{self.adjust}-{result.token}"
        self.verified: set[Hashable] = set()
        """Fingerprints of the Dataset variables that are known to hold this run's values."""
        self._weighting = weighting

    def __reduce__(self) -> tuple[Any, ...]:
        return Outcome, (self.result, self.kind, self.adjust, self._weighting)

    def __deepcopy__(self, _: object) -> Outcome:
        return self

    def __repr__(self) -> str:
        return f"<fabdask result, adjust={self.adjust!r}>"

    def readjusted(self, adjust: str) -> Outcome:
        """The same run under another FDR procedure. A weighted one reads every tile, unless the run was weighted."""
        adjust, weighting = check_choice("adjust", adjust, self.kind.adjustments), self._weighting
        kept = weighting or self.result.summary().weighting
        if adjust in WEIGHTED and (not kept or (adjust == "weighted_bh" and kept.counts.large is None)):
            totals = Totals(self.layout)
            graphs = (task("weigh", _weigh, self._reader(index), index, self.rules) for index in self.layout.tiles())
            for subtotal in run_graphs(graphs):
                totals.add(subtotal)
            weighting = totals.weighting()
        return Outcome(self.result, self.kind, adjust, weighting)

    def _reader(self, index: TileIndex) -> Result | Tile:
        return self.result.tile(index) if isinstance(self.result, HeldResult) else self.result

    @property
    def variables(self) -> dict[str, str]:
        """The names of the variables of the result's Dataset, with their descriptions."""
        return self.kind.variables(self.result.attributes)

    @lazy
    def rules(self) -> PValueRules:
        """How the run's correlations become p-values, and its p-values q-values."""
        return PValueRules.of(self.result.attributes)

    @property
    def weighting(self) -> Weighting | None:
        return (self._weighting or self.result.summary().weighting) if self.adjust in WEIGHTED else None

    @property
    def histograms(self) -> dict[str, Histogram]:
        """The histogram of all p-values, for each of `kind.tests`."""
        return self.kind.histograms(self.result.summary())

    @lazy
    def step_ups(self) -> dict[str, StepUp]:
        """The FDR procedure for each of `kind.tests`."""
        return _STEP_UPS.get(self.token, 1, self._step_ups)

    def _step_ups(self) -> dict[str, StepUp]:
        histograms, main = self.histograms, self.kind.main_test
        step_ups = {test: self.rules.step_up(histogram, self.adjust) for test, histogram in histograms.items()}
        if weighting := self.weighting:
            step_ups[main] = self.rules.step_up(histograms[main], self.adjust, weighting.counts)
        return step_ups

    def discoveries(self, test: str, fdr: float) -> int:
        """The number of pairs with q <= fdr. No tile is read."""
        return self.step_ups[test].discoveries(fdr) if fdr < 1 else self.histograms[self.kind.main_test].total

    def largest_significant_p(self, test: str, fdr: float) -> float:
        """No pair with a larger p-value has q <= fdr."""
        p = self.step_ups[test].threshold(fdr) if fdr < 1 else 1.0
        if test == self.kind.main_test and (weighting := self.weighting):
            p *= WEIGHT_ROOM * weighting.counts.max_weight
        return p

    def smallest_significant_r(self, test: str, fdr: float) -> float:
        """In a FAB run, no pair with a smaller |r| has q <= fdr, so a search need not compute its p-value."""
        if fdr >= 1:
            return 0.0
        p = self.largest_significant_p(test, fdr)
        return self.rules.smallest_significant_r(p, self.result.attributes["n_samples"])

    def strong(self, index: TileIndex, floor: float) -> Any:
        """The tested pairs of a tile whose statistic reaches `floor`, as `Cells` or `ChangeCells`."""
        return self.kind.strong_cells(self, index, floor)

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        """Any genes against any genes, as `Cells` or `ChangeCells`. Each tile that they touch is read once."""
        return self.kind.cells(self, self._arrays(rows, columns), rows, columns)

    def _arrays(self, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
        """The stored arrays for these rows and columns. A sample size that all pairs share becomes a scalar."""
        shape, block = (len(rows), len(columns)), self.layout.block
        names = self.result.attributes["arrays"].split()
        out: dict[str, np.ndarray] = {name: np.empty(shape, ARRAYS[name][0]) for name in names}
        parts: dict[TileIndex, list[tuple[np.ndarray, np.ndarray]]] = {}
        for (i, down), (j, across) in product(by_block(rows, block), by_block(columns, block)):
            parts.setdefault((min(i, j), max(i, j)), []).append((down, across))
        for index, places in parts.items():
            tile = self.result.tile(index)
            for down, across in places:
                pick = _picker(rows[down], columns[across], block, self.layout.shape(index)[0])
                for name, array in tile.arrays().items():
                    out[name][_outer(down, across)] = pick(array) if array.ndim else array
        for name in {"n", "n_a", "n_b"} & set(out):
            if out[name].size and out[name].min() == out[name].max():
                out[name] = np.array(out[name].flat[0])
        return out


def _weigh(source: Result | Tile, index: TileIndex, rules: PValueRules) -> Subtotal:
    return Subtotal.of(
        {index: count_pvalues(source if isinstance(source, Tile) else source.tile(index), rules, weighted=True)}
    )


def by_block(places: np.ndarray, block: int) -> list[tuple[int, np.ndarray]]:
    """Each block that holds some of these genes, with the indices of those genes in `places`."""
    blocks = places // block
    return [(int(index), np.flatnonzero(blocks == index)) for index in np.unique(blocks)]


def _outer(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, Any]:
    """An index for these rows by these columns. It uses slices, which are faster, if both are consecutive."""
    if all((np.diff(part) == 1).all() for part in (rows, columns)):
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return rows[:, None], columns[None, :]


def _picker(a: np.ndarray, b: np.ndarray, block: int, height: int) -> Callable[[np.ndarray], np.ndarray]:
    """A function that takes genes `a` by genes `b` out of their tile. Only the upper triangle is stored."""
    side, a, b = np.sign(b[0] // block - a[0] // block), a % block, b % block
    if side > 0:
        return lambda array: array[_outer(a, b)]
    if side < 0:
        return lambda array: array[_outer(b, a)].T
    upper = a[:, None] < b
    return lambda array: np.where(upper, array[_outer(a, b)], array[_outer(np.minimum(b, height - 1), a)].T)


@dataclass(frozen=True)
class Cells:
    """Some pairs of a FAB run, in an array of any shape. Indexing by the name of a variable computes that variable.

    `a` and `b` hold the positions of the pairs' genes in the store, and broadcast to the shape of the array.
    """

    outcome: Outcome
    tile: Tile
    a: np.ndarray
    b: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return VARIABLES[name][1](self)

    def take(self, places: np.ndarray) -> Cells:
        """The pairs at these indices, if the array has one dimension."""
        return Cells(self.outcome, self.tile[places], self.a[places], self.b[places])

    @lazy
    def _log_p(self) -> dict[str, np.ndarray]:
        return dict(zip(TESTS, self.tile.log_pvalues(self.outcome.rules), strict=True))

    def _where_tested(self, values: Any) -> np.ndarray:
        return np.where(np.isnan(self.tile.r), np.nan, np.asarray(values, dtype=np.float64))

    def _with_prior(self, values: Any) -> np.ndarray:
        return self._where_tested(np.where(np.isfinite(self.tile.prior_var), values, np.nan))

    def _tile_of(self) -> tuple[np.ndarray, np.ndarray]:
        i, j = self.a // self.outcome.layout.block, self.b // self.outcome.layout.block
        return np.minimum(i, j), np.maximum(i, j)

    def _q(self, test: str) -> np.ndarray:
        weights = None
        if test == "fab" and (weighting := self.outcome.weighting):
            balance = weighting.balance[self._tile_of()]
            weights = self.tile.weights(self.outcome.rules).at(balance[..., 0], balance[..., 1])
        return self.outcome.step_ups[test].qvalues(self._log_p[test], weights)

    def _group(self) -> np.ndarray:
        """The group in which each pair's prior was fitted, numbered so that no two tiles share a number."""
        assert self.tile.group is not None
        layout, (i, j) = self.outcome.layout, self._tile_of()
        first = (i * layout.grid[1] + j) * float(layout.block) ** 2
        return self._where_tested(np.where(self.tile.group < 0, np.nan, first + self.tile.group))


VARIABLES: dict[str, tuple[str, Callable[[Cells], np.ndarray]]] = {
    "r": ("correlation, partial if there are covariates", lambda c: c.tile.r.copy()),
    "z": ("Fisher's z, atanh(r)", lambda c: fisher_z(c.tile.r)),
    "n": ("samples that the pair shares", lambda c: np.where(c.a == c.b, np.nan, c.tile.n)),
    "offset": ("FAB offset, in standard errors", lambda c: c._where_tested(c.tile.offset(c.outcome.rules))),
    "p_umpu": ("p-value of the classical two-sided test", lambda c: np.exp(c._log_p["umpu"])),
    "p_fab": ("p-value of the FAB test", lambda c: np.exp(c._log_p["fab"])),
    "log10_p_umpu": ("log10 of p_umpu, finite where that underflows", lambda c: c._log_p["umpu"] / np.log(10)),
    "log10_p_fab": ("log10 of p_fab, finite where that underflows", lambda c: c._log_p["fab"] / np.log(10)),
    "q_umpu": ("p_umpu adjusted for the false discovery rate", lambda c: c._q("umpu")),
    "q_fab": ("p_fab adjusted for the false discovery rate", lambda c: c._q("fab")),
    "prior_mean": ("prior mean of z", lambda c: c._with_prior(c.tile.prior_mean)),
    "prior_var": ("prior variance of z", lambda c: c._with_prior(c.tile.prior_var)),
    "group": ("the same for pairs that were fitted together", Cells._group),
    "unsupported": ("the correlation rests on one or two samples, so p is 1", lambda c: np.array(c.tile.unsupported)),
}
"""For each variable of a FAB run, its description and the function that computes it."""


@dataclass(frozen=True)
class ChangeCells:
    """Some pairs of a comparison. It is used in the same way as `Cells`."""

    outcome: Outcome
    tile: ChangeTile
    a: np.ndarray
    b: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return CHANGE_VARIABLES[name][1](self)

    def take(self, places: np.ndarray) -> ChangeCells:
        return ChangeCells(self.outcome, self.tile[places], self.a[places], self.b[places])

    @lazy
    def _log_p(self) -> np.ndarray:
        return self.tile.log_p()


CHANGE_VARIABLES: dict[str, tuple[str, Callable[[ChangeCells], np.ndarray]]] = {
    "r_a": ("correlation in the first group", lambda c: c.tile.r_a.copy()),
    "r_b": ("correlation in the second group", lambda c: c.tile.r_b.copy()),
    "n_a": ("samples that the pair shares in the first group", lambda c: np.where(c.a == c.b, np.nan, c.tile.n_a)),
    "n_b": ("samples that the pair shares in the second group", lambda c: np.where(c.a == c.b, np.nan, c.tile.n_b)),
    "difference": ("r_a - r_b", lambda c: c.tile.r_a - c.tile.r_b),
    "p": ("two-sided p-value of the difference", lambda c: np.exp(c._log_p)),
    "log10_p": ("log10 of p, finite where that underflows", lambda c: c._log_p / np.log(10)),
    "q": ("p adjusted for the false discovery rate", lambda c: c.outcome.step_ups["change"].qvalues(c._log_p)),
}
