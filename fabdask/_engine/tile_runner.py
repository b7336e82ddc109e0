"""The interface of an analysis that works tile by tile, and the runner that computes its tiles in batches."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._cluster.graphs import task, then
from fabdask._cluster.runner import active_client, run_graphs, threads_to_fill
from fabdask._engine import standardised_cohorts
from fabdask._engine.costs import TileCost, batches
from fabdask._errors import StoreError
from fabdask._prepare.plan import Plan
from fabdask._result.pvalue_totals import Subtotal, Totals
from fabdask._stats.tile import PValueCounts, StrongPairs, Tile
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.arrays import concurrently
from fabdask._store.folder_ownership import Claim
from fabdask._store.location import Location
from fabdask._store.result import TileStore
from fabdask._store.run_records import Provenance, Summary, TileRecord

Counter = Callable[[Any], PValueCounts]
"""A function that counts the p-values of a tile, for the q-values."""


@dataclass(frozen=True)
class FinishedTile:
    """What a task returns for each of its tiles."""

    index: TileIndex
    tally: PValueCounts
    """The counts of the tile's p-values."""
    record: TileRecord
    tile: Tile | None
    """The tile's arrays, if the run has no store."""


@dataclass(frozen=True)
class TileSink:
    """Where a task puts its finished tiles: into the store that the run has claimed, or else into the task's result."""

    store: TileStore | None = None
    claim: Claim | None = None

    def put(
        self, index: TileIndex, tile: Any, record: TileRecord, counter: Counter, strong: StrongPairs | None = None
    ) -> FinishedTile:
        """Count a tile's p-values, and write it to the store if there is one. An upload goes on during the counting."""
        if not (self.store and self.claim):
            return FinishedTile(index, counter(tile), record, tile)
        write = partial(self.store.write, self.claim, index, tile, record, strong)
        steps: list[Callable[[], Any]] = [partial(counter, tile), write]
        return FinishedTile(index, concurrently(self.store.location, steps)[0], record, None)


class TiledAnalysis(ABC):
    """An analysis whose cohorts are prepared. It stays in the process that started the run, and sends out graphs."""

    provenance: Provenance

    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        """A subclass prepares its cohorts here: in the folder `scratch`, which the workers share, or else in memory."""
        self.plan = plan

    @property
    @abstractmethod
    def arrays(self) -> tuple[str, ...]:
        """The names of the arrays that are stored for each tile."""

    @property
    @abstractmethod
    def tile_cost(self) -> TileCost: ...

    @abstractmethod
    def graphs(self, batch: list[TileIndex], sink: TileSink) -> list[Delayed]:
        """The graphs for a batch of tiles. Each gives a list of results of `sink.put`, and each tile is in one list."""

    @abstractmethod
    def counter(self, index: TileIndex) -> Counter:
        """The function that counts this tile's p-values, whether it is new or read from a store. It must pickle."""

    @abstractmethod
    def conclude(self, records: list[TileRecord], summary: Summary) -> dict[str, Any]:
        """The attributes of the finished result."""


_RECHECKING = TileCost(seconds=0.1)


@dataclass(frozen=True)
class _BatchResult:
    """What a batch of tiles sends back to the runner."""

    size: int
    subtotal: Subtotal
    records: dict[TileIndex, TileRecord]
    tiles: dict[TileIndex, Tile]


def _batch_result(size: int, *parts: list[FinishedTile]) -> _BatchResult:
    finished = list(chain(*parts))
    return _BatchResult(
        size,
        Subtotal.of({each.index: each.tally for each in finished}),
        {each.index: each.record for each in finished},
        {each.index: each.tile for each in finished if each.tile is not None},
    )


def _recheck(store: TileStore, index: TileIndex, counter: Counter) -> list[FinishedTile]:
    """Read back and count a tile of an earlier run. The list is empty if the tile is damaged."""
    try:
        record = store.read_record(index)
        tile = store.read(index, record.seal)
    except StoreError:
        return []
    return [FinishedTile(index, counter(tile), record, None)]


class TileRunner:
    """Computes the tiles of an analysis, and adds up the counts of their p-values."""

    def __init__(self, analysis: TiledAnalysis) -> None:
        self._analysis, self._observer = analysis, analysis.plan.run_log.observer
        self._totals = Totals(analysis.plan.layout)
        self.records: dict[TileIndex, TileRecord] = {}
        self.tiles: dict[TileIndex, Tile] = {}
        """The tiles themselves, if the run has no store."""

    def resume_from(self, store: TileStore) -> None:
        """Take over the undamaged tiles that an earlier run left in the store."""

        def graphs(batch: list[TileIndex]) -> list[Delayed]:
            return [task("recheck", _recheck, store, index, self._analysis.counter(index)) for index in batch]

        if recorded := sorted(store.recorded()):
            self._run("Checking finished tiles", "recheck", recorded, _RECHECKING, graphs)
            if lost := len(recorded) - len(self.records):
                self._observer.inform(f"Damaged tiles, to be computed again: {lost:,}")

    def compute(self, sink: TileSink) -> int:
        """Compute the tiles that are still missing, and return their number."""
        if missing := [index for index in self._analysis.plan.layout.tiles() if index not in self.records]:
            try:
                self._run(
                    "Testing",
                    "tiles",
                    missing,
                    self._analysis.tile_cost,
                    lambda batch: self._analysis.graphs(batch, sink),
                )
            finally:
                standardised_cohorts.CACHE.clear()
        return len(missing)

    def _run(
        self,
        stage: str,
        name: str,
        tiles: list[TileIndex],
        tile_cost: TileCost,
        graphs: Callable[[list[TileIndex]], list[Delayed]],
    ) -> None:
        tile_batches = batches(
            tiles, tile_cost.largest_batch(bool(active_client())), threads_to_fill, tile_cost.shares_reads
        )
        batch_results: Iterator[_BatchResult] = run_graphs(
            (then(name, _batch_result, len(batch), *graphs(batch)) for batch in tile_batches),
            tile_cost.parallel_tasks,
            tile_cost.queued_batches,
        )
        self._observer.progress(stage, done := 0, len(tiles))
        with contextlib.closing(batch_results):  # type: ignore[type-var]
            for batch_result in batch_results:
                self._totals.add(batch_result.subtotal)
                self.records.update(batch_result.records)
                self.tiles.update(batch_result.tiles)
                self._observer.progress(stage, done := done + batch_result.size, len(tiles))

    def conclude(self) -> tuple[dict[str, Any], Summary]:
        """The attributes and the summary of the finished result."""
        records = [self.records[index] for index in sorted(self.records)]
        summary = self._totals.summary(np.concatenate([record.sample for record in records]))
        return self._analysis.conclude(records, summary), summary

    def seals(self) -> np.ndarray:
        """The checksum of each tile, in the shape of the grid of tiles."""
        seals = np.zeros(self._analysis.plan.layout.grid, dtype=np.int64)
        for index, record in self.records.items():
            seals[index] = record.seal
        return seals
