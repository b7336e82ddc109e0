"""Finds the pairs of a result that a query asks for, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from fabdask._checks import check_choice, check_real, check_whole
from fabdask._cluster.runner import run_calls
from fabdask._errors import InputError
from fabdask._readers.names import match_genes, suggest
from fabdask._result.dataset import find_outcome, stored_places
from fabdask._result.outcome import Cells, Outcome
from fabdask._stats.pvalues import fisher_z, sampling_variance
from fabdask._storage.result import DIMS
from fabdask._words import as_names, few

WHICH = ("fab", "umpu", "fab_only", "umpu_only")
VALUES = ("r", "n", "offset", "log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab")
EDGE = np.dtype([("a", "i4"), ("b", "i4"), *((name, "f8") for name in VALUES), ("unsupported", "?")])
_BLOCK = 1024


@dataclass(frozen=True)
class Query:
    fdr: float = 0.05
    which: str = "fab"
    min_r: float = 0.0
    top: int | None = None

    def __post_init__(self) -> None:
        check_real("fdr", self.fdr, 0, 1)
        check_choice("which", self.which, WHICH)
        check_real("min_r", self.min_r, 0, 1)
        if self.top is not None:
            check_whole("top", self.top, 1, 10**12)

    @property
    def test(self) -> str:
        return self.which.removesuffix("_only")

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return f"q_{self.test}", f"log10_p_{self.test}", "a", "b"

    def best_first(self, edges: np.ndarray) -> np.ndarray:
        """Sorted, and cut to `top`."""
        if self.top is not None and len(edges) > self.top:
            q = edges[self.sort_keys[0]]
            edges = edges[q <= np.partition(q, self.top - 1)[self.top - 1]]
        return edges[np.lexsort([edges[key] for key in reversed(self.sort_keys)])[: self.top]]

    def passes(self, cells: Any) -> np.ndarray:
        """Whether the q-values are those asked for."""
        keep = cells[f"q_{self.test}"] <= self.fdr
        if self.test != self.which:
            keep &= cells["q_umpu" if self.test == "fab" else "q_fab"] > self.fdr
        return keep


def locate(wanted: str | Sequence[str], genes: Sequence[str]) -> np.ndarray:
    """The places of these genes. An unknown one is an error that suggests near names."""
    if not (names := as_names(wanted)):
        raise InputError("The list of genes is empty. Name at least one, or leave it out.")
    places = match_genes(names, genes)
    if unknown := [name for name, place in zip(names, places, strict=True) if place < 0]:
        near = suggest(unknown[0], genes)
        hint = f"Did you mean {' or '.join(near[:3])}?" if near else f"Its genes look like {few(genes, 3)}."
        raise InputError(f"The result has no gene {few(unknown)}. {hint}")
    return places


class Edges:
    """The pairs of a result, or of any selection from one. Each unordered pair counts once.

    An edge's `a` and `b` are places in `genes`.
    """

    def __init__(self, result: xr.Dataset) -> None:
        if lacking := [name for name in VALUES if name not in result]:
            raise InputError(f"The result lacks {few(lacking)}. Select genes from it, but keep all its variables.")
        self.flags = "unsupported" in result
        self._names = [*VALUES, *(["unsupported"] if self.flags else [])]
        self._result = result.expand_dims([dim for dim in DIMS if dim not in result.dims])
        labels = [[str(label) for label in self._result[dim].values] for dim in DIMS]
        self.cross = bool(result.attrs.get("against"))
        # A feature of a second table is not the gene of the same name.
        nodes = [[(self.cross and not side, gene) for gene in genes] for side, genes in enumerate(labels)]
        place = {node: index for index, node in enumerate(dict.fromkeys([*nodes[1], *nodes[0]]))}
        self.genes = [gene for _, gene in place]
        self.is_feature = np.array([feature for feature, _ in place], dtype=bool)
        self._ids = [np.array([place[node] for node in side], dtype=np.int32) for side in nodes]
        self.labels: list[str] | None = None
        """Each gene's symbol, where the run knew any."""
        if "label_a" in result.coords and "label_b" in result.coords:
            symbols = np.array(self.genes, dtype=object)
            for ids, name in zip(self._ids, ("label_a", "label_b"), strict=True):
                symbols[ids] = result[name].values
            self.labels = symbols.tolist()
        # Variables that were at most selected from are derived together, straight from the tiles.
        self._stored = stored_places(result, self._names) or []
        self._outcome = find_outcome(result) if self._stored else None

    def locate(self, wanted: str | Sequence[str]) -> np.ndarray:
        """The places of all that go by these names or symbols."""
        names, genes = as_names(wanted), np.array(self.genes, dtype=object)
        symbols = set(self.labels or ()) - set(self.genes)
        others = [name for name in names if name not in symbols]
        found = np.isin(genes, genes[locate(others, self.genes)] if others or not names else [])
        return np.flatnonzero(found | np.isin(np.array(self.labels or genes, dtype=object), [*symbols & {*names}]))

    def scan(self, query: Query, genes: str | Sequence[str] | None = None) -> Iterator[np.ndarray]:
        """Batches of edges in no order. With `genes`, only their pairs, and with them as `a` where they have rows."""
        down, across = (np.sort(np.unique(ids, return_index=True)[1]) for ids in self._ids)
        rectangles = [(down, across)]
        if genes is not None:
            wanted = self.locate(genes)
            own = np.isin(self._ids[0][down], wanted)
            rowless = np.isin(self._ids[1][across], np.setdiff1d(wanted, self._ids[0]))
            rectangles = [(down[own], across), (down[~own], across[rowless])]
        if self._outcome:
            query = self._narrowed(query, self._outcome, every_gene=genes is None)
        calls = (call for rows, columns in rectangles for call in self._calls(rows, columns, query))
        return run_calls("edges", calls, portable=self._outcome is not None)

    def _narrowed(self, query: Query, outcome: Outcome, every_gene: bool) -> Query:
        """The same query, with a `min_r` that the run's histogram shows to exclude nothing that is asked for."""
        level, layout = query.fdr, outcome.layout
        whole = every_gene and [len(np.unique(side)) for side in self._stored] == [layout.n_rows, layout.n_columns]
        if whole and query.top is not None and query.which == query.test and not query.min_r:
            level = min(level, outcome.step_ups[query.test].level(query.top))
        return replace(query, min_r=max(query.min_r, outcome.least_r(query.test, level)))

    def _blocks(self, side: int, places: np.ndarray) -> list[np.ndarray]:
        if self._outcome:
            block = self._stored[side][places] // self._outcome.layout.block
        else:
            block = np.arange(len(places)) // _BLOCK
        return [places[block == index] for index in np.unique(block)]

    def _calls(self, rows: np.ndarray, columns: np.ndarray, query: Query) -> Iterator[Callable[[], np.ndarray]]:
        has_row, has_column = np.zeros((2, len(self.genes)), dtype=bool)
        has_row[self._ids[0][rows]] = has_column[self._ids[1][columns]] = True
        for down, across in product(self._blocks(0, rows), self._blocks(1, columns)):
            a, b = self._ids[0][down], self._ids[1][across]
            mirrored = has_column[a], has_row[b]
            if mirrored[0].all() and mirrored[1].all() and a.min() >= b.max():
                continue
            load: Callable[[], Any]
            if self._outcome:
                load = partial(self._outcome.cells, self._stored[0][down], self._stored[1][across])
            else:
                load = partial(self._load, down, across)
            yield partial(_block_edges, load, a, b, mirrored, query, self._names)

    def _load(self, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
        picks = [slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part for part in (rows, columns)]
        block = self._result[self._names].isel(dict(zip(DIMS, picks, strict=True))).transpose(*DIMS).compute()
        return {name: block[name].values for name in self._names}

    def collect(self, query: Query, genes: str | Sequence[str] | None = None) -> np.ndarray:
        """All the edges, best first."""
        parts = [np.empty(0, EDGE)]
        for batch in self.scan(query, genes):
            parts.append(batch)
            if query.top is not None and len(parts) > 8:
                parts = [query.best_first(np.concatenate(parts))]
        return query.best_first(np.concatenate(parts))


def _block_edges(
    load: Callable[[], Any],
    a: np.ndarray,
    b: np.ndarray,
    mirrored: tuple[np.ndarray, np.ndarray],
    query: Query,
    names: list[str],
) -> np.ndarray:
    block = load()
    rows, columns = np.nonzero((np.abs(block["r"]) >= query.min_r) & ~(np.outer(*mirrored) & (a[:, None] > b)))
    if not len(rows):
        return np.empty(0, EDGE)
    cells = (
        block.at(rows, columns) if isinstance(block, Cells) else {name: block[name][rows, columns] for name in names}
    )
    kept = np.flatnonzero(query.passes(cells))
    if query.top is not None and len(kept) > query.top:
        q = cells[query.sort_keys[0]][kept]
        kept = kept[q <= np.partition(q, query.top - 1)[query.top - 1]]
    edges = np.zeros(len(kept), EDGE)
    edges["a"], edges["b"] = a[rows[kept]], b[columns[kept]]
    for name in names if len(kept) else ():
        edges[name] = cells[name][kept]
    return edges if query.top is None else query.best_first(edges)


def edge_columns(edges: np.ndarray, result: xr.Dataset, confidence: float) -> dict[str, np.ndarray]:
    """The numeric columns of the edge table."""
    r = edges["r"]
    variance = sampling_variance(edges["n"] - result.attrs.get("n_covariates", 0))
    if result.attrs.get("correlation") == "spearman":
        variance = variance * (1 + r**2 / 2)  # Bonett and Wright (2000)
    margin = ndtri(0.5 + confidence / 2) * np.sqrt(variance)
    return {
        "r": r,
        "r_low": np.tanh(fisher_z(r) - margin),
        "r_high": np.tanh(fisher_z(r) + margin),
        "n": edges["n"].astype(np.int64),
        "offset": edges["offset"],
        **{f"p_{test}": 10 ** edges[f"log10_p_{test}"] for test in ("umpu", "fab")},
        **{name: edges[name] for name in VALUES[3:]},
        **({"unsupported": edges["unsupported"]} if "unsupported" in result else {}),
    }
