"""Finds the pairs of a result that a query asks for, a block at a time."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import xarray as xr

from fabdask._checks import as_names, split_names
from fabdask._errors import InputError
from fabdask._io.gene_names import find_genes, match_genes, suggest
from fabdask._messages import first_few
from fabdask._progress import Observer
from fabdask._result.cells_of_tiles import as_slice
from fabdask._result.dataset import unchanged_in_store
from fabdask._result.edge_query import Query, kept_variables
from fabdask._result.kinds import Outcome, kind_of
from fabdask._result.scan import Block, Pairs, scan_blocks
from fabdask._store.result import DIMS

_BLOCK = 1024
"""The number of rows and of columns that are searched at a time, if the values are read from the Dataset."""


_Once = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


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
        kept = kept_variables(kind, result.variables)
        if lacking := [name for name in kept if name not in result]:
            raise InputError(
                f"The result lacks {first_few(lacking)}. Select genes from it, but keep all its variables."
            )
        derived = [name for name, variable in kind.variables.items() if variable.from_columns and name in result]
        stored = unchanged_in_store(result, [*kept, *derived])
        self._outcome: Outcome | None = stored[0] if stored else None
        self._stored = stored[1] if stored else []
        """The positions in the store of the Dataset's rows and of its columns."""
        # Where the user may have changed a derived variable, it is read from the Dataset too.
        self._variables = kept if self._outcome else (*kept, *derived)
        self.has_features = bool(result.attrs.get("against"))
        """Whether the rows are the features of a second table, and not genes."""
        self._result = result.expand_dims([dim for dim in DIMS if dim not in result.dims])
        labels = [[str(label) for label in self._result[dim].values] for dim in DIMS]
        # A feature of a second table is not the gene of the same name.
        nodes = [[(self.has_features and not side, gene) for gene in genes] for side, genes in enumerate(labels)]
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
        return Query(self.kind, self._variables, fdr, which, min_r, top)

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
        # A gene that only an external cohort lacks is still tested.
        tested = [attributes.get("data"), attributes.get("against")]
        tested += [group["name"] for group in json.loads(attributes.get("groups", "[]"))]
        dropped = json.loads(attributes.get("dropped", "[]"))
        dropped = [entry for entry in dropped if entry["what"] != "samples" and entry["cohort"] in tested]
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
        floor = self._floor(query, self._outcome, every_gene=genes is None) if self._outcome else 0
        blocks = [block for rows, columns in rectangles for block in self._blocks(rows, columns, query, floor)]
        return (edges for (edges,) in scan_blocks(blocks, lambda _: [query.edges], bool(self._outcome), observer))

    def _floor(self, query: Query, outcome: Outcome, every_gene: bool) -> float:
        """The highest floor of the statistic that, by the run's histogram, excludes no pair that is wanted."""
        level, whole = query.fdr, every_gene and self._is_whole(outcome)
        if whole and query.top is not None and not query.is_exclusive and not query.min_r:
            level = min(level, outcome.step_ups[query.test].level(query.top))
        return self.kind.floor(outcome, query.test, level, query.min_r)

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

    def _groups(self, side: int, places: np.ndarray) -> list[np.ndarray]:
        """Some of the Dataset's rows (side 0) or columns (side 1), in groups that are searched together."""
        if self._outcome:
            block = self._stored[side][places] // self._outcome.layout.block
        else:
            block = np.arange(len(places)) // _BLOCK
        return [places[block == index] for index in np.unique(block)]

    def _blocks(self, rows: np.ndarray, columns: np.ndarray, query: Query, floor: float) -> Iterator[Block]:
        """The blocks of these rows by these columns, except those that only mirror others."""
        has_row, has_column = np.zeros((2, len(self.genes)), dtype=bool)
        has_row[self._ids[0][rows]] = has_column[self._ids[1][columns]] = True
        for down, across in product(self._groups(0, rows), self._groups(1, columns)):
            a, b = self._ids[0][down], self._ids[1][across]
            mirrored = has_column[a], has_row[b]
            if mirrored[0].all() and mirrored[1].all() and a.min() >= b.max():
                continue
            if self._outcome:
                read = partial(_stored_pairs, self._outcome, self._stored[0][down], self._stored[1][across], floor)
            else:
                read = partial(self._dataset_pairs, down, across, query)
            yield Block(a, b, partial(read, partial(_each_pair_once, a, b, mirrored)))

    def _dataset_pairs(self, rows: np.ndarray, columns: np.ndarray, query: Query, once: _Once) -> Pairs:
        picks = [as_slice(part) or part for part in (rows, columns)]
        (block,) = xr.broadcast(self._result[list(query.variables)].isel(dict(zip(DIMS, picks, strict=True))).compute())
        values = {name: block[name].transpose(*DIMS).values for name in query.variables}
        down, across = np.nonzero(query.passes(values))
        a, b, kept = once(down, across)
        return Pairs(a, b, None, {name: each[down[kept], across[kept]] for name, each in values.items()})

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


def _each_pair_once(
    a: np.ndarray, b: np.ndarray, mirrored: tuple[np.ndarray, np.ndarray], down: np.ndarray, across: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of some cells of the block of genes `a` by `b`, the genes and the indices of those that stand for their pair.

    `mirrored` marks the rows whose genes are also columns of the search, and the columns whose genes are also rows.
    A pair of two such genes is met twice, and is kept only where a < b. A gene with itself is no pair.
    """
    a, b = a.take(down), b.take(across)
    kept = np.flatnonzero(~(mirrored[0].take(down) & mirrored[1].take(across) & (a >= b)))
    return a.take(kept), b.take(kept), kept


def _stored_pairs(outcome: Outcome, rows: np.ndarray, columns: np.ndarray, floor: float, once: _Once) -> Pairs:
    """The candidates in one tile. `rows` and `columns` are positions in the store, each from one block of genes."""
    block = outcome.layout.block
    i, j = int(rows[0]) // block, int(columns[0]) // block
    cells = outcome.strong((min(i, j), max(i, j)), floor)
    row_of, column_of = np.full((2, outcome.layout.n_genes), -1)
    row_of[rows], column_of[columns] = np.arange(len(rows)), np.arange(len(columns))
    found = []
    for first, second in [(cells.a, cells.b)] * (i <= j) + [(cells.b, cells.a)] * (i >= j):
        down, across = row_of.take(first), column_of.take(second)
        places = np.flatnonzero((down >= 0) & (across >= 0))
        found.append((down[places], across[places], places))
    down, across, places = map(np.concatenate, zip(*found, strict=True))
    a, b, kept = once(down, across)
    return Pairs(a, b, cells.take(places[kept]), {})
