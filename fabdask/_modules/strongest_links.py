"""Each gene's strongest discoveries: a sparse graph, gathered a tile at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from fabdask._cluster.runner import run_calls
from fabdask._prepare.run_log import Observer
from fabdask._result.derived_variables import Cells, Outcome
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store.result import StoredResult

NEIGHBOURS = 20
Links = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Genes, their partners, and r."""
_STEPS = 2**22
"""Correlations are rounded to this many steps, so that a gene, its r and its partner fit in one integer sort key."""


@dataclass(frozen=True)
class LinkThresholds:
    """The strength that a tile's pairs need to be among the strongest links of their row's or their column's gene."""

    rows: slice
    columns: slice
    down: np.ndarray
    across: np.ndarray
    signed: bool

    def wanted(self, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of these pairs are strong enough for their first gene, and which for their second."""
        strength = r if self.signed else np.abs(r)
        return strength >= self.down.take(a - self.rows.start), strength >= self.across.take(b - self.columns.start)

    def links(self, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> Links:
        """Each gene's strongest links among these discoveries."""
        one, other = map(np.flatnonzero, self.wanted(a, b, r))
        return _best(np.append(a[one], b[other]), np.append(b[one], a[other]), np.append(r[one], r[other]))


class StrongestLinks:
    """The strongest links found so far, with the genes in their stored order."""

    def __init__(self, layout: Layout, signed: bool) -> None:
        self._layout, self._signed = layout, signed
        self._partners = np.zeros((layout.n_genes, NEIGHBOURS), dtype=np.int64)
        self._r = np.zeros(self._partners.shape)

    def sieve(self, index: TileIndex) -> LinkThresholds:
        """The thresholds for a tile. They rise as links are added, so later tiles pass on fewer pairs."""
        spans = self._layout.cells(index)
        down, across = (np.maximum(np.abs(self._r[genes, -1]) - 1 / _STEPS, 1e-300) for genes in spans)
        return LinkThresholds(*spans, down, across, self._signed)

    def add(self, new: Links) -> None:
        genes = np.flatnonzero(np.bincount(new[0]))
        old = np.repeat(genes, NEIGHBOURS), self._partners[genes].ravel(), self._r[genes].ravel()
        _, others, values = _best(*map(np.append, old, new), in_runs=True)
        self._partners[genes], self._r[genes] = others.reshape(-1, NEIGHBOURS), values.reshape(-1, NEIGHBOURS)

    def graph(self) -> sparse.csr_array:
        """r for the pairs that are among the strongest discoveries of either gene. It is symmetric."""
        a, rank = np.nonzero(self._r)
        b, size = self._partners[a, rank], len(self._r)
        pairs, first = np.unique(np.minimum(a, b) * size + np.maximum(a, b), return_index=True)
        upper = sparse.csr_array((self._r[a, rank][first], np.divmod(pairs, size)), shape=(size, size))
        return upper + upper.T


def diagonal_first(layout: Layout) -> Iterator[TileIndex]:
    """The tiles, beginning with those on the diagonal, which give every gene a threshold early."""
    return iter(sorted(layout.tiles(), key=lambda index: index[1] - index[0]))


def strongest_links(outcome: Outcome, fdr: float, signed: bool, observer: Observer) -> sparse.csr_array:
    kept, least = StrongestLinks(outcome.layout, signed), outcome.smallest_significant_r("fab", fdr)
    tiles = list(diagonal_first(outcome.layout)) if outcome.discoveries("fab", fdr) else []
    dense = outcome.discoveries("fab", fdr) > outcome.layout.n_pairs / 12
    calls = (partial(_strongest, outcome, index, kept.sieve(index), least, fdr, dense) for index in tiles)
    for done, links in enumerate(run_calls("backbone", calls, isinstance(outcome.result, StoredResult)), 1):
        kept.add(links)
        observer.progress("Reading the discoveries", done, len(tiles))
    return kept.graph()


def _strongest(
    outcome: Outcome, index: TileIndex, sieve: LinkThresholds, least: float, fdr: float, dense: bool
) -> Links:
    """One tile's links. If discoveries are `dense`, the run's list of strong pairs lacks some, so the tile is read."""
    if dense:
        tile = outcome.result.tile(index)
        strength = tile.r if sieve.signed else np.abs(tile.r)
        wanted = (strength >= np.maximum(sieve.down, least)[:, None]) | (strength >= np.maximum(sieve.across, least))
        i, j = np.divmod(np.flatnonzero(wanted), wanted.shape[1])
        cells = Cells(outcome, tile[i, j], i + sieve.rows.start, j + sieve.columns.start)
    else:
        cells = outcome.strong(index, least)
        cells = cells.take(np.flatnonzero(np.logical_or(*sieve.wanted(cells.a, cells.b, cells.tile.r))))
    found = np.flatnonzero(cells["q_fab"] <= fdr) if len(cells.a) else cells.a
    return sieve.links(cells.a[found], cells.b[found], cells.tile.r[found])


def _best(genes: np.ndarray, partners: np.ndarray, r: np.ndarray, *, in_runs: bool = False) -> Links:
    """Each gene's strongest links, in order. Ties go to the earlier partner, whichever tile came first.

    If the links come `in_runs` that are already sorted, a stable sort is faster, as it only has to merge them.
    """
    if not len(genes):
        return genes, partners, r
    weakness = _STEPS - np.ceil(np.minimum(np.abs(r), 1) * _STEPS).astype(np.int64)
    keys = (genes.astype(np.int64) * (_STEPS + 1) + weakness) * (partners.max() + 1) + partners
    order = np.argsort(keys, stable=in_runs)
    counts = np.bincount(genes)
    order = order[np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts) < NEIGHBOURS]
    return genes[order], partners[order], r[order]
