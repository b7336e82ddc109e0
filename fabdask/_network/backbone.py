"""Each gene's strongest discoveries: a sparse graph, from one pass over the tiles."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from fabdask._cluster.runner import run_calls
from fabdask._plan.journal import Observer
from fabdask._result.outcome import Outcome
from fabdask._storage.result import StoredResult

NEIGHBOURS = 20
_Links = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Genes, their partners, and r."""


def backbone(outcome: Outcome, fdr: float, signed: bool, observer: Observer) -> sparse.csr_array:
    """r for the pairs that are among the strongest discoveries of either gene. Symmetric, by stored places."""
    layout, least = outcome.layout, max(outcome.least_r("fab", fdr), np.finfo(float).tiny)
    partners = np.zeros((layout.n_genes, NEIGHBOURS), dtype=np.int64)
    r = np.zeros(partners.shape)

    def floor(genes: slice) -> np.ndarray:
        """What a pair must reach to matter to these genes. It rises as tiles arrive, and saves deriving q-values."""
        return np.maximum(np.abs(r[genes, -1]), least)

    tiles = sorted(layout.tiles(), key=lambda index: index[1] - index[0]) if outcome.discoveries("fab", fdr) else []
    spans = (layout.cells(index) for index in tiles)
    calls = (partial(_strongest, outcome, a, b, floor(a), floor(b), fdr, signed) for a, b in spans)
    for done, new in enumerate(run_calls("backbone", calls, isinstance(outcome.result, StoredResult)), 1):
        genes = np.unique(new[0])
        old = np.repeat(genes, NEIGHBOURS), partners[genes].ravel(), r[genes].ravel()
        _, others, values = _best(*map(np.append, old, new))
        partners[genes], r[genes] = others.reshape(-1, NEIGHBOURS), values.reshape(-1, NEIGHBOURS)
        observer.progress("Reading the discoveries", done, len(tiles))
    a, rank = np.nonzero(r)
    b, size = partners[a, rank], layout.n_genes
    pairs, first = np.unique(np.minimum(a, b) * size + np.maximum(a, b), return_index=True)
    upper = sparse.csr_array((r[a, rank][first], np.divmod(pairs, size)), shape=(size, size))
    return upper + upper.T


def _strongest(
    outcome: Outcome, rows: slice, columns: slice, down: np.ndarray, across: np.ndarray, fdr: float, signed: bool
) -> _Links:
    cells = outcome.cells(np.arange(rows.start, rows.stop), np.arange(columns.start, columns.stop))
    strength = cells["r"] if signed else np.abs(cells["r"])
    wanted = (strength >= down[:, None]) | (strength >= across)
    i, j = np.nonzero(np.triu(wanted, 1) if rows.start == columns.start else wanted)
    if not len(i):
        return i, j, np.empty(0)
    some = cells.at(i, j)
    found = some["q_fab"] <= fdr
    a, b, r = i[found] + rows.start, j[found] + columns.start, some["r"][found]
    return _best(np.append(a, b), np.append(b, a), np.append(r, r))


def _best(genes: np.ndarray, partners: np.ndarray, r: np.ndarray) -> _Links:
    """By gene, strongest first. Ties go to the earlier partner, so the order in which tiles arrive does not matter."""
    order = np.lexsort([partners, -np.abs(r), genes])
    order = order[np.arange(len(order)) - np.searchsorted(genes[order], genes[order]) < NEIGHBOURS]
    return genes[order], partners[order], r[order]
