"""A finished result under one FDR procedure, and the variables that follow from its tiles."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from fabdask._cluster.runner import run_graphs, task
from fabdask._result.pvalue_totals import Subtotal, Totals
from fabdask._stats.fdr import WEIGHT_ROOM, WEIGHTED, StepUp
from fabdask._stats.pvalues import fisher_z
from fabdask._stats.tile import PValueRules, Tile, count_pvalues
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import ARRAYS, HeldResult, Result
from fabdask._store.run_records import Weighting
from fabdask._threads import Cache, lazy

TESTS = ("umpu", "fab")
_STEP_UPS = Cache(1)
"""The last result's, which every task of a query would otherwise build again."""


class Outcome:
    """It pickles small if the result is stored."""

    def __init__(self, result: Result, adjust: str | None = None, weighting: Weighting | None = None) -> None:
        attributes = result.attributes
        self.result, self.layout = result, result.layout
        self.adjust: str = adjust or attributes["adjust"]
        self.rules = PValueRules.of(attributes)
        self.token = f"{self.adjust}-{result.token}"
        self._weighting = weighting

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result, self.adjust, self._weighting)

    def __deepcopy__(self, _: object) -> Outcome:
        return self

    def __repr__(self) -> str:
        return f"<fabdask result, adjust={self.adjust!r}>"

    def readjusted(self, adjust: str) -> Outcome:
        """Under another procedure. Only the weighted ones need a pass over the tiles, and only if the run made none."""
        weighting = self._weighting
        kept = weighting or self.result.summary().weighting
        if adjust in WEIGHTED and (not kept or (adjust == "weighted_bh" and kept.counts.large is None)):
            totals = Totals(self.layout)
            graphs = (task("weigh", _weigh, self._reader(index), index, self.rules) for index in self.layout.tiles())
            for subtotal in run_graphs(graphs):
                totals.add(subtotal)
            weighting = totals.weighting()
        return Outcome(self.result, adjust, weighting)

    @property
    def variables(self) -> dict[str, str]:
        """Those that its Dataset has, with their descriptions."""
        attributes = self.result.attributes
        hidden = [*DETAILS * (not attributes["details"]), *["unsupported"] * (not attributes["n_unsupported"])]
        return {name: about for name, (about, _) in VARIABLES.items() if name not in hidden}

    def _reader(self, index: TileIndex) -> Result | Tile:
        return self.result.tile(index) if isinstance(self.result, HeldResult) else self.result

    @property
    def weighting(self) -> Weighting | None:
        return (self._weighting or self.result.summary().weighting) if self.adjust in WEIGHTED else None

    @lazy
    def step_ups(self) -> dict[str, StepUp]:
        return _STEP_UPS.get(self.token, 1, self._step_ups)

    def _step_ups(self) -> dict[str, StepUp]:
        summary = self.result.summary()
        rules = {test: StepUp.plain(getattr(summary, test), self.adjust) for test in TESTS}
        if weighting := self.weighting:
            rules["fab"] = StepUp.weighted(weighting.counts, summary.fab.total, self.adjust)
        return rules

    def discoveries(self, test: str, fdr: float) -> int:
        """How many pairs have q <= fdr, without reading a tile."""
        return self.step_ups[test].discoveries(fdr) if fdr < 1 else self.result.summary().fab.total

    def smallest_significant_r(self, test: str, fdr: float) -> float:
        """No pair with a smaller |r| has q <= fdr, so a search need not derive its p-value."""
        if fdr >= 1:
            return 0.0
        p = self.step_ups[test].threshold(fdr)
        if test == "fab" and (weighting := self.weighting):
            p *= WEIGHT_ROOM * weighting.counts.max_weight
        return self.rules.smallest_significant_r(p, self.result.attributes["n_samples"])

    def strong(self, index: TileIndex, min_r: float) -> Cells:
        """The tested pairs of a tile with at least this |r|. At a usual FDR, no tile is read."""
        found, (rows, columns) = self.result.strong(index, min_r), self.layout.cells(index)
        down = found.places // (columns.stop - columns.start)
        a, b = down + rows.start, found.places - down * (columns.stop - columns.start) + columns.start
        shapes = self.result.gene_record().shapes
        pairs = found.pairs if shapes is None else replace(found.pairs, shape_a=shapes.take(a), shape_b=shapes.take(b))
        return Cells(self, pairs, a, b)

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> Cells:
        """Any genes against any genes, by their stored places. Each tile that they touch is read once."""
        shapes = self.result.gene_record().shapes_of(rows, columns)
        return Cells(self, Tile(**self._arrays(rows, columns)).shaped(shapes), rows[:, None], columns[None, :])

    def _arrays(self, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
        shape, block = (len(rows), len(columns)), self.layout.block
        names = self.result.attributes["arrays"].split()
        out: dict[str, np.ndarray] = {name: np.empty(shape, ARRAYS[name][0]) for name in names}
        parts: dict[TileIndex, list[tuple[np.ndarray, np.ndarray]]] = {}
        for (i, down), (j, across) in product(_by_block(rows, block), _by_block(columns, block)):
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


def _by_block(places: np.ndarray, block: int) -> list[tuple[int, np.ndarray]]:
    blocks = places // block
    return [(int(index), np.flatnonzero(blocks == index)) for index in np.unique(blocks)]


def _outer(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, Any]:
    """An index for these rows by these columns, as slices where they are runs."""
    if all((np.diff(part) == 1).all() for part in (rows, columns)):
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return rows[:, None], columns[None, :]


def _picker(a: np.ndarray, b: np.ndarray, block: int, height: int) -> Callable[[np.ndarray], np.ndarray]:
    """How to take genes `a` by genes `b`, each from one block, out of the tile that holds their pairs."""
    side, a, b = np.sign(b[0] // block - a[0] // block), a % block, b % block
    if side > 0:
        return lambda array: array[_outer(a, b)]
    if side < 0:
        return lambda array: array[_outer(b, a)].T
    upper = a[:, None] < b
    return lambda array: np.where(upper, array[_outer(a, b)], array[_outer(np.minimum(b, height - 1), a)].T)


@dataclass(frozen=True)
class Cells:
    """Some cells of a result, of any shape. `a` and `b` broadcast to their genes' stored places."""

    outcome: Outcome
    tile: Tile
    a: np.ndarray
    b: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return VARIABLES[name][1](self)

    def take(self, places: np.ndarray) -> Cells:
        """Some of a list of cells."""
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
        """Numbered so that no two tiles share a number."""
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
DETAILS = ("prior_mean", "prior_var", "group")
