"""Finds the pairs of a result that a query asks for, a block at a time."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from fabdask._checks import as_names, check_choice, check_real, check_whole, split_names
from fabdask._cluster.runner import run_calls
from fabdask._errors import InputError
from fabdask._io.gene_names import find_genes, match_genes, suggest
from fabdask._messages import first_few, flag
from fabdask._prepare.run_log import Observer, SilentObserver
from fabdask._result.dataset import unchanged_in_store
from fabdask._result.derived_variables import Outcome
from fabdask._result.kinds import SQUARE, Kind, kind_of
from fabdask._store.result import DIMS

WHICH = ("fab", "umpu", "fab_only", "umpu_only")


@dataclass(frozen=True)
class Query:
    """Which pairs are wanted, in which order, and what is kept of each.

    A pair that is found is called an edge. Edges are held in a NumPy array of records, whose type is `dtype`.
    """

    fdr: float = 0.05
    which: str = "fab"
    min_r: float = 0.0
    top: int | None = None
    kind: Kind = SQUARE
    also_kept: tuple[str, ...] = ("unsupported",)
    """The variables to keep besides the kind's `edge_values`."""
    floor: float = 0.0
    """A pair whose statistic is smaller than this cannot pass, so its p-values need not be computed."""

    def __post_init__(self) -> None:
        check_real("fdr", self.fdr, 0, 1)
        check_choice("which", self.which, WHICH)
        check_real("min_r", self.min_r, 0, 1)
        if self.top is not None:
            check_whole("top", self.top, 1, 10**12)
        if len(self.kind.tests) == 1 and self.which != Query.which:
            raise InputError(f"A comparison has only one test. Leave out {flag('which')}.")

    @property
    def test(self) -> str:
        """The test whose discoveries are wanted."""
        return self.kind.main_test if self.which == Query.which else self.which.removesuffix("_only")

    @property
    def is_exclusive(self) -> bool:
        """Whether the pairs that the other test finds too are left out."""
        return self.which.endswith("_only")

    @property
    def variables(self) -> list[str]:
        return [*self.kind.edge_values, *self.also_kept]

    @property
    def dtype(self) -> np.dtype:
        values = [(name, "?" if name == "unsupported" else "f8") for name in self.variables]
        return np.dtype([("a", "i4"), ("b", "i4"), *values])

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return self.kind.variable("q", self.test), self.kind.variable("log10_p", self.test), "a", "b"

    def best_first(self, edges: np.ndarray) -> np.ndarray:
        """The edges in the order of `sort_keys`, and at most `top` of them."""
        if self.top is not None and len(edges) > self.top:
            q = edges[self.sort_keys[0]]
            edges = edges[q <= np.partition(q, self.top - 1)[self.top - 1]]
        return edges.take(self.order(edges))

    def order(self, edges: np.ndarray) -> np.ndarray:
        """The indices of the first `top` edges in the order of `sort_keys`.

        This is `np.lexsort` made many times faster. Each edge becomes one integer, with the leading bits of log p in
        its high bits and its index in the low bits. Only edges that tie in the high bits are sorted by all the keys.
        """
        q, p, a, b = (edges[key] for key in self.sort_keys)
        mask, packed = 2 ** len(edges).bit_length() - 1, (p + 0.0).view(np.int64)
        packed ^= packed >> 63 & 2**63 - 1  # Now the integers sort as the floating-point numbers do.
        packed &= ~mask
        packed |= np.arange(len(edges))
        packed.sort()
        order = packed & mask
        packed &= ~mask
        tied = np.flatnonzero(packed[1:] == packed[:-1])
        places = order[tied := np.union1d(tied, tied + 1)]
        order[tied] = places[np.lexsort([b[places], a[places], p[places]])]
        q = np.ascontiguousarray(q).take(order)
        if (q[1:] < q[:-1]).any():  # Only under a weighted procedure does q not rise with p.
            order = order[np.argsort(q, kind="stable")]
        return order[: self.top]

    def passes(self, pairs: Any) -> np.ndarray:
        """Which of these pairs are wanted. `pairs` gives the values of a variable when it is indexed by its name."""
        keep = pairs[self.kind.variable("q", self.test)] <= self.fdr
        keep &= self.kind.strength(pairs) >= self.min_r
        if self.is_exclusive:
            (other,) = set(self.kind.tests) - {self.test}
            keep &= pairs[self.kind.variable("q", other)] > self.fdr
        return keep


VALUES, EDGE = SQUARE.edge_values, Query().dtype
"""The variables that are kept for an edge of a FAB run, and the type of its record."""


def edge_columns(edges: np.ndarray, result: xr.Dataset, confidence: float) -> dict[str, np.ndarray]:
    """The columns of the edge table, other than the names of the genes."""
    columns = kind_of(result.attrs).edge_columns(edges, result.attrs, confidence)
    return columns | ({"unsupported": edges["unsupported"]} if "unsupported" in result else {})


_BLOCK = 1024
"""The number of rows and of columns that are searched at a time, if the values are read from the Dataset."""

_Candidates = tuple[np.ndarray, np.ndarray, Callable[[np.ndarray], Any]]
"""The rows and columns of the candidate pairs in a block, and a function that gives the variables of some of them."""


def locate(wanted: str | Sequence[str], genes: Sequence[str]) -> np.ndarray:
    """The index in `genes` of each of these names, one to one. An unknown name is an error."""
    names = as_names(wanted)
    places = match_genes(names, genes)
    if unknown := [name for name, place in zip(names, places, strict=True) if place < 0]:
        raise InputError(_no_such_genes(unknown, genes))
    return places


def _no_such_genes(unknown: Sequence[str], known: Sequence[str]) -> str:
    near = suggest(unknown[0], known)
    hint = f"Did you mean {' or '.join(near)}?" if near else f"Its genes have names such as {', '.join(known[:3])}."
    return f"The result has no gene {first_few(unknown)}. {hint}"


class Edges:
    """Searches the pairs of a result, or of any selection from one. Each unordered pair counts once.

    An edge's `a` and `b` are indices into `genes`. The values are always those of the Dataset. As long as it is an
    unchanged view of a store, they are computed straight from the tiles, which is much faster.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self.kind = kind = kind_of(result.attrs)
        if lacking := [name for name in kind.edge_values if name not in result]:
            raise InputError(
                f"The result lacks {first_few(lacking)}. Select genes from it, but keep all its variables."
            )
        flags = ["unsupported"] if "unsupported" in result else []
        derived = [name for name in kind.derived_values if name in result]
        stored = unchanged_in_store(result, [*kind.edge_values, *flags, *derived])
        self._outcome: Outcome | None = stored[0] if stored else None
        self._stored = stored[1] if stored else []
        """The positions in the store of the Dataset's rows and of its columns."""
        # Where the user may have changed a derived variable, it is read from the Dataset too.
        self._also_kept = tuple(flags if self._outcome else flags + derived)
        self._result = result.expand_dims([dim for dim in DIMS if dim not in result.dims])
        labels = [[str(label) for label in self._result[dim].values] for dim in DIMS]
        # A feature of a second table is not the gene of the same name.
        nodes = [[(kind.has_features and not side, gene) for gene in genes] for side, genes in enumerate(labels)]
        place = {node: index for index, node in enumerate(dict.fromkeys([*nodes[1], *nodes[0]]))}
        self.genes = [gene for _, gene in place]
        self.is_feature = np.array([feature for feature, _ in place], dtype=bool)
        self._ids = [np.array([place[node] for node in side], dtype=np.int32) for side in nodes]
        """The indices in `genes` of the Dataset's rows and of its columns."""
        self._included = np.ones(len(self.genes), dtype=bool)
        self.labels: list[str] | None = None
        """Each gene's symbol, or its name if it has none. None if the run knew no symbols."""
        if "label_a" in result.coords and "label_b" in result.coords:
            symbols = np.array(self.genes, dtype=object)
            for ids, name in zip(self._ids, ("label_a", "label_b"), strict=True):
                symbols[ids] = result[name].values
            self.labels = symbols.tolist()

    def query(self, fdr: float = 0.05, which: str = "fab", min_r: float = 0.0, top: int | None = None) -> Query:
        """A query that suits this result."""
        return Query(fdr, which, min_r, top, self.kind, self._also_kept)

    def within(self, included: np.ndarray) -> Edges:
        """The same search, but only among the genes for which `included` is True."""
        narrower = copy.copy(self)
        narrower._included = self._included & included
        return narrower

    def matches(self, names: Sequence[str]) -> dict[str, list[int]]:
        """For each name or symbol, in any letter case, the indices of all its probes. Unknown names are left out."""
        return find_genes(names, self.genes, self.labels, any_case=True).positions

    def split(self, wanted: str | Sequence[str]) -> list[str]:
        """The names that are meant: "a,b" is two genes, unless a gene has that very name."""
        return [name for name in split_names(wanted, {*self.genes, *(self.labels or ())}) if name]

    def locate(self, wanted: str | Sequence[str]) -> np.ndarray:
        """The indices of the genes that a user asks for. A name gives one gene, and a symbol all its probes."""
        if not (names := self.split(wanted)):
            raise InputError("The list of genes is empty. Name at least one, or leave it out.")
        matches, found = self.matches(names), set()
        if unknown := [name for name in names if name not in matches]:
            raise InputError(self._explain_unknown(unknown))
        for name, places in matches.items():
            found.update([place for place in places if self.genes[place] == name] or places)
        return np.array(sorted(found), dtype=np.intp)

    def _explain_unknown(self, unknown: Sequence[str]) -> str:
        """A message that says why the run left a name out, or else suggests near names and recalls the filters."""
        attributes = self._result.attrs
        dropped = [
            entry
            for entry in json.loads(attributes.get("dropped", "[]"))
            if entry["what"] != "samples"
            and (self.kind.compares_groups or entry["cohort"] in (attributes["data"], attributes["against"]))
        ]
        for entry in dropped:  # A result keeps the first few names of each entry.
            if unknown[0].casefold() in map(str.casefold, entry["names"]):
                return (
                    f"The result has no pairs of {unknown[0]}: the run left out the {entry['what']} of "
                    f"{entry['cohort']} that {entry['reason']}."
                )
        message = _no_such_genes(unknown, list(dict.fromkeys([*(self.labels or ()), *self.genes])))
        if features := [self.genes[place] for place in np.flatnonzero(self.is_feature)]:
            message += f" From the second table, it has {first_few(features)}."
        for entry in dropped:
            if entry["count"] > len(entry["names"]):
                what = f"{entry['count']:,} {entry['what']} of {entry['cohort']}"
                message += f" {unknown[0]} may be one of the {what} that {entry['reason']}, which the run left out."
        return message

    def scan(
        self, query: Query, genes: str | Sequence[str] | None = None, observer: Observer | None = None
    ) -> Iterator[np.ndarray]:
        """Batches of edges, in no order.

        With `genes`, only the pairs that include one of them are searched, and that gene is `a` if it has a row.
        """
        once = (np.sort(np.unique(ids, return_index=True)[1]) for ids in self._ids)
        down, across = (side[self._included[ids[side]]] for side, ids in zip(once, self._ids, strict=True))
        rectangles = [(down, across)]
        if genes is not None:
            wanted = self.locate(genes)
            own = np.isin(self._ids[0][down], wanted)
            rowless = np.isin(self._ids[1][across], np.setdiff1d(wanted, self._ids[0]))
            rectangles = [(down[own], across), (down[~own], across[rowless])]
        if self._outcome:
            query = self._with_floor(query, self._outcome, every_gene=genes is None)
        calls = [call for rows, columns in rectangles for call in self._calls(rows, columns, query)]
        batches = run_calls("edges", calls, portable=self._outcome is not None)
        return _with_progress(batches, len(calls), observer or SilentObserver())

    def _with_floor(self, query: Query, outcome: Outcome, every_gene: bool) -> Query:
        """The same query with the highest `floor` that, by the run's histogram, excludes no pair that is wanted."""
        level, whole = query.fdr, every_gene and self._is_whole(outcome)
        if whole and query.top is not None and not query.is_exclusive and not query.min_r:
            level = min(level, outcome.step_ups[query.test].level(query.top))
        return replace(query, floor=self.kind.floor(outcome, query.test, level, query.min_r))

    def _is_whole(self, outcome: Outcome) -> bool:
        sizes = [len(np.unique(side)) for side in self._stored]
        return bool(self._included.all()) and sizes == [outcome.layout.n_rows, outcome.layout.n_columns]

    def count_in_advance(self, query: Query, genes: str | Sequence[str] | None = None) -> int | None:
        """The number of edges, if the run's histogram gives it without a search."""
        outcome = self._outcome
        if outcome is None or genes is not None or query.is_exclusive or query.min_r or not self._is_whole(outcome):
            return None
        count = outcome.discoveries(query.test, query.fdr)
        return min(count, query.top or count)

    def _blocks(self, side: int, places: np.ndarray) -> list[np.ndarray]:
        """Some of the Dataset's rows (side 0) or columns (side 1), in groups that are searched together."""
        if self._outcome:
            block = self._stored[side][places] // self._outcome.layout.block
        else:
            block = np.arange(len(places)) // _BLOCK
        return [places[block == index] for index in np.unique(block)]

    def _calls(self, rows: np.ndarray, columns: np.ndarray, query: Query) -> Iterator[Callable[[], np.ndarray]]:
        """A call for each block of these rows by these columns, except blocks that only mirror others."""
        has_row, has_column = np.zeros((2, len(self.genes)), dtype=bool)
        has_row[self._ids[0][rows]] = has_column[self._ids[1][columns]] = True
        for down, across in product(self._blocks(0, rows), self._blocks(1, columns)):
            a, b = self._ids[0][down], self._ids[1][across]
            mirrored = has_column[a], has_row[b]
            if mirrored[0].all() and mirrored[1].all() and a.min() >= b.max():
                continue
            find: Callable[[Query], _Candidates]
            if self._outcome:
                find = partial(_stored_candidates, self._outcome, self._stored[0][down], self._stored[1][across])
            else:
                find = partial(self._dataset_candidates, down, across)
            yield partial(_block_edges, find, a, b, mirrored, query, self._present(query))

    def _dataset_candidates(self, rows: np.ndarray, columns: np.ndarray, query: Query) -> _Candidates:
        picks = [slice(part[0], part[-1] + 1) if (np.diff(part) == 1).all() else part for part in (rows, columns)]
        names = self._present(query)
        (block,) = xr.broadcast(self._result[names].isel(dict(zip(DIMS, picks, strict=True))).compute())
        values = {name: block[name].transpose(*DIMS).values for name in names}
        down, across = np.nonzero(query.passes(values))
        return down, across, lambda kept: {name: values[name][down[kept], across[kept]] for name in names}

    def _present(self, query: Query) -> list[str]:
        return [name for name in query.variables if name in self._result]

    def gather(self, query: Query, genes: str | Sequence[str] | None = None) -> np.ndarray:
        """The edges, in no order. If the query has a `top`, there may be some more than that."""
        edges, count = np.empty(self.count_in_advance(query, genes) or 0, query.dtype), 0
        for batch in self.scan(query, genes):
            if count + len(batch) > len(edges):  # Resizing in place usually avoids a copy.
                edges.resize(count + count // 16 + len(batch), refcheck=False)
            edges[count : count + len(batch)].view(np.uint8)[:] = batch.view(np.uint8)
            count += len(batch)
            if query.top is not None and count > 8 * query.top:
                edges, count = query.best_first(edges[:count]), query.top
        return edges[:count]

    def collect(self, query: Query, genes: str | Sequence[str] | None = None) -> np.ndarray:
        """All the edges, best first."""
        return query.best_first(self.gather(query, genes))


def _with_progress(batches: Iterator[np.ndarray], total: int, observer: Observer) -> Iterator[np.ndarray]:
    for done, batch in enumerate(batches, 1):
        observer.progress("Finding the pairs", done, total)
        yield batch


def _stored_candidates(outcome: Outcome, rows: np.ndarray, columns: np.ndarray, query: Query) -> _Candidates:
    """The candidates in one tile. `rows` and `columns` are positions in the store, each from one block of genes."""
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
    """The variables of some pairs, each computed when it is first used."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self._source[name])


def _block_edges(
    find: Callable[[Query], _Candidates],
    a: np.ndarray,
    b: np.ndarray,
    mirrored: tuple[np.ndarray, np.ndarray],
    query: Query,
    names: list[str],
) -> np.ndarray:
    """The edges of one block, whose rows and columns are the genes `a` and `b`.

    `mirrored` marks the rows whose genes are also columns of the search, and the columns whose genes are also rows.
    A pair of two such genes is met twice, and is kept only where a < b. A gene with itself is no pair.
    """
    rows, columns, variables = find(query)
    a, b = a.take(rows), b.take(columns)
    once = np.flatnonzero(~(mirrored[0].take(rows) & mirrored[1].take(columns) & (a >= b)))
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
