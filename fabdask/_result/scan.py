"""The one scan over the pairs of a result, and the reducers that count its discoveries and keep the strongest.

The pairs are read a block at a time, where the result is: on the workers if it is stored. There each reducer cuts the
block down to the little that it needs, and only that is sent back.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from fabdask._cluster.runner import run_calls
from fabdask._progress import Observer
from fabdask._result.kinds import Cells, Kind, Outcome
from fabdask._stats.tile import Arrays, pairs_at
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import StoredResult

T = TypeVar("T")
_STEPS = 2**22
"""Effects are rounded to this many steps to one unit, so that a gene, an effect and a partner fit in one sort key."""


class Pairs:
    """Some pairs, whose genes have the numbers `a` and `b`. Each variable is computed once, when it is first used."""

    def __init__(self, a: np.ndarray, b: np.ndarray, cells: Cells | None, known: Arrays) -> None:
        self.a, self.b, self._cells, self._known = a, b, cells, known

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._known and self._cells:
            self._known[name] = self._cells[name]
        return self._known[name]

    def take(self, places: np.ndarray) -> Pairs:
        cells = self._cells and self._cells.take(places)
        return Pairs(self.a.take(places), self.b.take(places), cells, pairs_at(self._known, places))


@dataclass(frozen=True)
class Block:
    rows: np.ndarray
    columns: np.ndarray
    """The numbers of its genes."""
    read: Callable[[], Pairs]
    """Gives the pairs that may be wanted."""


class Reducer(Protocol):
    def task(self, block: Block) -> Callable[[Pairs], Any]:
        """The function that cuts down the pairs of this block. It is sent to a worker, so it must pickle."""

    def add(self, part: Any) -> None:
        """Take in what such a function gave. The blocks come in no order, and the outcome must not depend on it."""


def scan_blocks(
    blocks: Sequence[Block],
    tasks: Callable[[Block], list[Callable[[Pairs], T]]],
    on_workers: bool,
    observer: Observer | None = None,
    stage: str = "Finding the pairs",
) -> Iterator[list[T]]:
    """For each block, what its tasks make of its pairs. They are asked for only when the block's turn has come."""
    calls = (partial(_scan_block, block.read, tasks(block)) for block in blocks)
    for done, parts in enumerate(run_calls("scan", calls, on_workers), 1):
        (observer or Observer()).progress(stage, done, len(blocks))
        yield parts


def _scan_block(read: Callable[[], Pairs], tasks: list[Callable[[Pairs], T]]) -> list[T]:
    pairs = read()
    return [task(pairs) for task in tasks]


def scan_run(outcome: Outcome, floor: float, reducers: Sequence[Reducer], observer: Observer | None = None) -> None:
    """Give the reducers all pairs of a run whose statistic reaches `floor`. Genes have their positions in the store."""
    # The tiles on the diagonal come first, since they give every gene some partners that later ones must beat.
    tiles = sorted(outcome.layout.tiles(), key=lambda index: index[1] - index[0])
    genes, blocks = np.arange(outcome.layout.n_genes), []
    for index in tiles:
        rows, columns = outcome.layout.cells(index)
        blocks.append(Block(genes[rows], genes[columns], partial(_pairs_of_tile, outcome, index, floor)))
    on_workers = isinstance(outcome.result, StoredResult)

    def tasks(block: Block) -> list[Callable[[Pairs], Any]]:
        return [reducer.task(block) for reducer in reducers]

    for parts in scan_blocks(blocks, tasks, on_workers, observer, "Reading the discoveries"):
        for reducer, part in zip(reducers, parts, strict=True):
            reducer.add(part)


def _pairs_of_tile(outcome: Outcome, index: TileIndex, floor: float) -> Pairs:
    cells = outcome.strong(index, floor)
    return Pairs(cells.a, cells.b, cells, {})


class Tally:
    """Counts the pairs of some sets, in all and by gene. `subsets` gives a mask of some pairs for each set."""

    def __init__(self, n_genes: int, subsets: Callable[[Pairs], Arrays], by_gene: Collection[str] = ("total",)) -> None:
        self._task = partial(_count, subsets, by_gene)
        self.counts: Counter[str] = Counter()
        self.degrees = {name: np.zeros(n_genes, dtype=np.int64) for name in by_gene}

    def task(self, block: Block) -> Callable[[Pairs], Any]:
        return self._task

    def add(self, part: tuple[dict[str, int], dict[str, tuple[np.ndarray, np.ndarray]]]) -> None:
        self.counts.update(part[0])
        for name, (genes, degrees) in part[1].items():
            self.degrees[name][genes] += degrees


def _count(subsets: Callable[[Pairs], Arrays], by_gene: Collection[str], pairs: Pairs) -> Any:
    masks, degrees = subsets(pairs), {}
    for name in by_gene:
        counts = np.bincount(np.append(pairs.a[masks[name]], pairs.b[masks[name]]))
        degrees[name] = np.flatnonzero(counts), counts[counts > 0]
    return {name: int(np.count_nonzero(mask)) for name, mask in masks.items()}, degrees


class StrongestPartners:
    """Keeps each gene's discoveries with the largest effects, up to its number in `limits`, with these variables.

    If `signed`, only positive effects count.
    """

    def __init__(
        self, kind: Kind, fdr: float, limits: np.ndarray, variables: Sequence[str], signed: bool = False
    ) -> None:
        self._limits, self._task = limits, partial(_partners_in_block, kind, fdr, variables, signed)
        self._thresholds = np.full(len(limits), 1e-300)
        """A weaker pair can no longer enter a gene's list. They rise, so later blocks send back fewer pairs."""
        self._parts: dict[str, list[np.ndarray]] = defaultdict(list)
        self._n_waiting = 0

    def task(self, block: Block) -> Callable[[Pairs], Any]:
        genes = np.append(block.rows, block.columns)
        return partial(self._task, genes, self._thresholds[genes], self._limits[genes].max())

    def add(self, part: Arrays) -> None:
        for name, values in part.items():
            self._parts[name].append(values)
        self._n_waiting += len(part["gene"])
        if self._n_waiting >= self._limits.sum() // 2:
            self.columns()

    def columns(self) -> Arrays:
        """The `gene`, the `partner` and the variables of each pair so far, by gene and with the strongest first."""
        every = {name: np.concatenate(parts) for name, parts in self._parts.items()}
        genes = every["gene"]
        kept = pairs_at(every, _strongest(genes, every["partner"], every["strength"], self._limits.take(genes)))
        self._parts, self._n_waiting = {name: [values] for name, values in kept.items()}, 0
        counts = np.bincount(kept["gene"], minlength=len(self._limits))
        full = counts == self._limits
        self._thresholds[full] = np.maximum(kept["strength"][np.cumsum(counts)[full] - 1] - 1 / _STEPS, 1e-300)
        return kept


def _partners_in_block(
    kind: Kind,
    fdr: float,
    variables: Sequence[str],
    signed: bool,
    genes: np.ndarray,
    thresholds: np.ndarray,
    limit: int,
    pairs: Pairs,
) -> Arrays:
    of_gene = np.zeros(genes.max() + 1)
    of_gene[genes] = thresholds
    strength = pairs[kind.effect] if signed else np.abs(pairs[kind.effect])
    for_a, for_b = strength >= of_gene.take(pairs.a), strength >= of_gene.take(pairs.b)
    # Only these need a q-value, which is the costly part.
    strong = np.flatnonzero(for_a | for_b)
    pairs, strength = pairs.take(strong), strength.take(strong)
    found = pairs[kind.variable("q")] <= fdr
    of_a, of_b = np.flatnonzero(found & for_a.take(strong)), np.flatnonzero(found & for_b.take(strong))
    places = np.append(of_a, of_b)
    own, other = np.append(pairs.a[of_a], pairs.b[of_b]), np.append(pairs.b[of_a], pairs.a[of_b])
    kept = _strongest(own, other, strength[places], limit)
    pairs = pairs.take(places[kept])
    ends = {"gene": own[kept], "partner": other[kept], "strength": strength[places[kept]]}
    return ends | {name: pairs[name] for name in variables}


def _strongest(genes: np.ndarray, partners: np.ndarray, strength: np.ndarray, limits: np.ndarray | int) -> np.ndarray:
    """The places of each gene's strongest pairs. A tie goes to the earlier partner, whichever block came first."""
    most = 2 * _STEPS  # A difference of two correlations can be as large as 2.
    weakness = most - np.minimum(np.ceil(strength * _STEPS), most).astype(np.int64)
    order = np.argsort((genes.astype(np.int64) * (most + 1) + weakness) * (partners.max(initial=0) + 1) + partners)
    counts = np.bincount(genes)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return order[rank < np.broadcast_to(limits, len(order))[order]]
