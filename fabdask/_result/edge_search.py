"""Finds the pairs of a result that a query asks for, a block at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy.special import ndtri

from fabdask._checks import as_names, check_choice, check_real, check_whole
from fabdask._cluster.runner import run_calls
from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes, suggest
from fabdask._messages import first_few, flag
from fabdask._result.comparison import changes_of, is_comparison
from fabdask._result.dataset import find_outcome, stored_places
from fabdask._result.outcome import Outcome
from fabdask._stats.pvalues import sampling_variance
from fabdask._store.result import DIMS

WHICH = ("fab", "umpu", "fab_only", "umpu_only")
VALUES = ("r", "n", "offset", "log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab")
EDGE = np.dtype([("a", "i4"), ("b", "i4"), *((name, "f8") for name in VALUES), ("unsupported", "?")])
_CHANGE_VALUES = ("r_a", "r_b", "n_a", "n_b", "log10_p", "q")


@dataclass(frozen=True)
class Query:
    fdr: float = 0.05
    which: str = "fab"
    min_r: float = 0.0
    top: int | None = None
    floor: float = 0.0
    """Weaker pairs are known not to pass, and need not be looked at."""

    values: ClassVar[tuple[str, ...]] = VALUES
    dtype: ClassVar[np.dtype] = EDGE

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
        return edges.take(self.order(edges))

    def order(self, edges: np.ndarray) -> np.ndarray:
        """The places of the first `top` edges by `sort_keys`.

        Sorting the leading bits of p, with the place in the others, is many times faster than sorting by four keys.
        """
        q, p, a, b = (edges[key] for key in self.sort_keys)
        mask, packed = 2 ** len(edges).bit_length() - 1, (p + 0.0).view(np.int64)
        packed ^= packed >> 63 & 2**63 - 1  # These integers are in the order of the numbers.
        packed &= ~mask
        packed |= np.arange(len(edges))
        packed.sort()
        order = packed & mask
        packed &= ~mask
        tied = np.flatnonzero(packed[1:] == packed[:-1])
        places = order[tied := np.union1d(tied, tied + 1)]
        order[tied] = places[np.lexsort([b[places], a[places], p[places]])]
        q = np.ascontiguousarray(q).take(order)
        if (q[1:] < q[:-1]).any():  # Only weights do that.
            order = order[np.argsort(q, kind="stable")]
        return order[: self.top]

    def narrowed(self, outcome: Any, level: float) -> Query:
        """With the floor that the run's histogram gives for q <= level."""
        return replace(self, floor=max(self.min_r, outcome.smallest_significant_r(self.test, level)))

    def worth_a_look(self, block: xr.Dataset) -> np.ndarray:
        return np.abs(block["r"].values) >= self.min_r

    def passes(self, cells: Any) -> np.ndarray:
        """Whether the q-values are those asked for."""
        keep = cells[f"q_{self.test}"] <= self.fdr
        if self.test != self.which:
            keep &= cells["q_umpu" if self.test == "fab" else "q_fab"] > self.fdr
        return keep


@dataclass(frozen=True)
class ChangeQuery(Query):
    """Of a comparison. `min_r` is asked of the stronger correlation, and `floor` is a score."""

    values: ClassVar[tuple[str, ...]] = _CHANGE_VALUES
    dtype: ClassVar[np.dtype] = np.dtype([("a", "i4"), ("b", "i4"), *((name, "f8") for name in _CHANGE_VALUES)])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.which != Query.which:
            raise InputError(f"A comparison has only one test. Leave out {flag('which')}.")

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return "q", "log10_p", "a", "b"

    def narrowed(self, outcome: Any, level: float) -> Query:
        return replace(self, floor=outcome.smallest_significant_score(level))

    def worth_a_look(self, block: xr.Dataset) -> np.ndarray:
        return block["q"].values <= self.fdr

    def passes(self, cells: Any) -> np.ndarray:
        return (cells["q"] <= self.fdr) & (np.maximum(np.abs(cells["r_a"]), np.abs(cells["r_b"])) >= self.min_r)


def query_for(result: xr.Dataset) -> type[Query]:
    return ChangeQuery if is_comparison(result.attrs) else Query


def edge_columns(edges: np.ndarray, result: xr.Dataset, confidence: float) -> dict[str, np.ndarray]:
    """The columns of the edge table, but for the genes' names."""
    if is_comparison(result.attrs):
        return _change_columns(edges, result)
    r, n = np.ascontiguousarray(edges["r"]), edges["n"]
    variance = sampling_variance((n[:1] if (n == n[:1]).all() else n) - result.attrs.get("n_covariates", 0))
    if result.attrs.get("correlation") == "spearman":
        variance = variance * (1 + r**2 / 2)  # Bonett and Wright (2000)
    # tanh(atanh(r) +- margin), by the rule for the tanh of a sum.
    margin = np.tanh(ndtri(0.5 + confidence / 2) * np.sqrt(variance))
    with np.errstate(invalid="ignore"):
        low, high = np.fmax((r - margin) / (1 - r * margin), -1), np.fmin((r + margin) / (1 + r * margin), 1)
    return {
        "r": r,
        "r_low": low,
        "r_high": high,
        "n": edges["n"].astype(np.int64),
        "offset": edges["offset"],
        **{f"p_{test}": np.exp(edges[f"log10_p_{test}"] * np.log(10)) for test in ("umpu", "fab")},
        **{name: edges[name] for name in VALUES[3:]},
        **({"unsupported": edges["unsupported"]} if "unsupported" in result else {}),
    }


def _change_columns(edges: np.ndarray, result: xr.Dataset) -> dict[str, np.ndarray]:
    r_a, r_b = edges["r_a"], edges["r_b"]
    return {
        "change": changes_of(edges, result.attrs),
        "r_a": r_a,
        "r_b": r_b,
        **{name: edges[name].astype(np.int64) for name in ("n_a", "n_b")},
        "difference": r_a - r_b,
        "p": 10 ** edges["log10_p"],
        **{name: edges[name] for name in ("log10_p", "q")},
    }


_BLOCK = 1024

_Found = tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], Any]]
"""Cells of a block, by row and column, and what gives the variables of some of them."""


def locate(wanted: str | Sequence[str], genes: Sequence[str]) -> np.ndarray:
    """The places of these genes. An unknown one is an error that suggests near names."""
    if not (names := as_names(wanted)):
        raise InputError("The list of genes is empty. Name at least one, or leave it out.")
    places = match_genes(names, genes)
    if unknown := [name for name, place in zip(names, places, strict=True) if place < 0]:
        near = suggest(unknown[0], genes)
        hint = f"Did you mean {' or '.join(near[:3])}?" if near else f"Its genes look like {first_few(genes, 3)}."
        raise InputError(f"The result has no gene {first_few(unknown)}. {hint}")
    return places


class Edges:
    """The pairs of a result, or of any selection from one. Each unordered pair counts once.

    An edge's `a` and `b` are places in `genes`.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._kind = query_for(result)
        if lacking := [name for name in self._kind.values if name not in result]:
            raise InputError(
                f"The result lacks {first_few(lacking)}. Select genes from it, but keep all its variables."
            )
        self.flags = "unsupported" in result
        self._names = [*self._kind.values, *(["unsupported"] if self.flags else [])]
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

    def query(self, *args: Any, **keywords: Any) -> Query:
        """Of the kind that suits the result."""
        return self._kind(*args, **keywords)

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
        """The same query, with a `floor` that the run's histogram shows to exclude nothing that is asked for."""
        level, whole = query.fdr, every_gene and self._is_whole(outcome)
        if whole and query.top is not None and query.which == query.test and not query.min_r:
            level = min(level, outcome.step_ups[query.test].level(query.top))
        return query.narrowed(outcome, level)

    def _is_whole(self, outcome: Outcome) -> bool:
        return [len(np.unique(side)) for side in self._stored] == [outcome.layout.n_rows, outcome.layout.n_columns]

    def _expected(self, query: Query) -> int:
        """How many edges there will be, if the run's histogram tells; else 0."""
        plain = query.top is None and query.which == query.test and not query.min_r and query.fdr < 1
        outcome = self._outcome
        return outcome.discoveries(query.test, query.fdr) if outcome and plain and self._is_whole(outcome) else 0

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
            find: Callable[[Query], _Found]
            if self._outcome:
                find = partial(_stored_cells, self._outcome, self._stored[0][down], self._stored[1][across])
            else:
                find = partial(self._load, down, across)
            yield partial(_block_edges, find, a, b, mirrored, query, self._names)

    def _load(self, rows: np.ndarray, columns: np.ndarray, query: Query) -> _Found:
        picks = [slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part for part in (rows, columns)]
        block = self._result[self._names].isel(dict(zip(DIMS, picks, strict=True))).transpose(*DIMS).compute()
        down, across = np.nonzero(query.worth_a_look(block))
        return down, across, lambda kept: {name: block[name].values[down[kept], across[kept]] for name in self._names}

    def gather(self, query: Query, genes: str | Sequence[str] | None = None) -> np.ndarray:
        """The edges in no order: all, or if the query has a `top`, those and perhaps some more."""
        edges, count = np.empty(self._expected(query) if genes is None else 0, query.dtype), 0
        for batch in self.scan(query, genes):
            if count + len(batch) > len(edges):  # Where it can, this moves the pages and copies nothing.
                edges.resize(count + count // 16 + len(batch), refcheck=False)
            edges[count : count + len(batch)].view(np.uint8)[:] = batch.view(np.uint8)
            count += len(batch)
            if query.top is not None and count > 8 * query.top:
                edges, count = query.best_first(edges[:count]), query.top
        return edges[:count]

    def collect(self, query: Query, genes: str | Sequence[str] | None = None) -> np.ndarray:
        """All the edges, best first."""
        return query.best_first(self.gather(query, genes))


def _stored_cells(outcome: Outcome, rows: np.ndarray, columns: np.ndarray, query: Query) -> _Found:
    """For genes of one block against those of one block, by their stored places."""
    block = outcome.layout.block
    i, j = int(rows[0]) // block, int(columns[0]) // block
    cells = outcome.strong((min(i, j), max(i, j)), query.floor)
    row_of, column_of = np.full((2, outcome.layout.n_genes), -1)
    row_of[rows], column_of[columns] = np.arange(len(rows)), np.arange(len(columns))
    found = []
    for first, second in [(cells.a, cells.b)] * (i <= j) + [(cells.b, cells.a)] * (i >= j):
        down, across = row_of.take(first), column_of.take(second)
        places = np.flatnonzero((down >= 0) & (across >= 0))
        found.append((down[places], across[places], places))
    down, across, places = map(np.concatenate, zip(*found, strict=True))
    return down, across, lambda kept: cells.take(places[kept])


class _Variables(dict[str, np.ndarray]):
    """Derives each variable once."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self._source[name])


def _block_edges(
    find: Callable[[Query], _Found],
    a: np.ndarray,
    b: np.ndarray,
    mirrored: tuple[np.ndarray, np.ndarray],
    query: Query,
    names: list[str],
) -> np.ndarray:
    rows, columns, variables = find(query)
    a, b = a.take(rows), b.take(columns)
    once = np.flatnonzero(~(mirrored[0].take(rows) & mirrored[1].take(columns) & (a > b)))
    if not len(once):
        return np.empty(0, query.dtype)
    cells = _Variables(variables(once))
    kept = np.flatnonzero(query.passes(cells))
    if query.top is not None and len(kept) > query.top:
        q = cells[query.sort_keys[0]][kept]
        kept = kept[q <= np.partition(q, query.top - 1)[query.top - 1]]
    edges = np.zeros(len(kept), query.dtype)
    edges["a"], edges["b"] = a[once[kept]], b[once[kept]]
    for name in names if len(kept) else ():
        edges[name] = cells[name][kept]
    return edges if query.top is None else query.best_first(edges)
