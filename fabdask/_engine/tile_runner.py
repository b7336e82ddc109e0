"""What every analysis provides for its tiles, and the runner that computes them in batches."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._cluster.graphs import task, then
from fabdask._cluster.runner import active_client, run_graphs, threads_to_fill
from fabdask._engine import panels
from fabdask._engine.costs import TileCost, batches
from fabdask._errors import StoreError
from fabdask._prepare.plan import Plan
from fabdask._result.pvalue_totals import Subtotal, Totals
from fabdask._stats.tile import PValueCounts, StrongPairs, Tile
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.location import Location
from fabdask._store.locking import Claim
from fabdask._store.result import TileStore
from fabdask._store.run_records import Provenance, Summary, TileRecord

Counter = Callable[[Any], PValueCounts]


@dataclass(frozen=True)
class FinishedTile:
    index: TileIndex
    tally: PValueCounts
    record: TileRecord
    tile: Tile | None
    """Sent back only if there is no store."""


@dataclass(frozen=True)
class TileSink:
    """Where a task puts its finished tiles: into a store that the run has claimed, or else into its own result."""

    store: TileStore | None = None
    claim: Claim | None = None

    def put(
        self, index: TileIndex, tile: Any, record: TileRecord, counter: Counter, strong: StrongPairs | None = None
    ) -> FinishedTile:
        if self.store and self.claim:
            self.store.write(self.claim, index, tile, record, strong)
        return FinishedTile(index, counter(tile), record, None if self.store else tile)


class TiledAnalysis(ABC):
    """A plan whose cohorts are prepared. It stays in the process that started the run, and its graphs travel."""

    provenance: Provenance

    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        """A subclass prepares its cohorts here: below `scratch`, which the workers share, or else in memory."""
        self.plan = plan

    @property
    @abstractmethod
    def arrays(self) -> tuple[str, ...]:
        """The names of a tile's arrays that are stored."""

    @property
    @abstractmethod
    def tile_cost(self) -> TileCost: ...

    @abstractmethod
    def graphs(self, batch: list[TileIndex], sink: TileSink) -> list[Delayed]:
        """For some neighbouring tiles. Each gives a list of what `sink.put` returned, and all give every tile once."""

    @abstractmethod
    def counter(self, index: TileIndex) -> Counter:
        """What counts this tile's p-values, when it is computed or is read back from a store. It must pickle."""

    @abstractmethod
    def conclude(self, records: list[TileRecord], summary: Summary) -> dict[str, Any]:
        """The attributes of the finished result."""


_RECHECKING = TileCost(seconds=0.1)


@dataclass(frozen=True)
class _Report:
    """What a batch sends back."""

    size: int
    subtotal: Subtotal
    records: dict[TileIndex, TileRecord]
    tiles: dict[TileIndex, Tile]


def _report(size: int, *parts: list[FinishedTile]) -> _Report:
    finished = list(chain(*parts))
    return _Report(
        size,
        Subtotal.of({each.index: each.tally for each in finished}),
        {each.index: each.record for each in finished},
        {each.index: each.tile for each in finished if each.tile is not None},
    )


def _recheck(store: TileStore, index: TileIndex, counter: Counter) -> list[FinishedTile]:
    """Read back a tile of an earlier run. Nothing if it is damaged."""
    try:
        record = store.read_record(index)
        tile = store.read(index, record.seal)
    except StoreError:
        return []
    return [FinishedTile(index, counter(tile), record, None)]


class TileRunner:
    def __init__(self, work: TiledAnalysis) -> None:
        self._work, self._observer = work, work.plan.run_log.observer
        self._totals = Totals(work.plan.layout)
        self.records: dict[TileIndex, TileRecord] = {}
        self.tiles: dict[TileIndex, Tile] = {}
        """Only of a run that has no store."""

    def resume_from(self, store: TileStore) -> None:
        """Count the tiles that an earlier run left, and that are whole."""

        def graphs(batch: list[TileIndex]) -> list[Delayed]:
            return [task("recheck", _recheck, store, index, self._work.counter(index)) for index in batch]

        if recorded := sorted(store.recorded()):
            self._run("Checking finished tiles", "recheck", recorded, _RECHECKING, graphs)
            if lost := len(recorded) - len(self.records):
                self._observer.inform(f"Damaged tiles, to be computed again: {lost:,}")

    def compute(self, sink: TileSink) -> int:
        """Compute the tiles that are still lacking, and say how many those were."""
        if lacking := [index for index in self._work.plan.layout.tiles() if index not in self.records]:
            try:
                self._run(
                    "Testing", "tiles", lacking, self._work.tile_cost, lambda batch: self._work.graphs(batch, sink)
                )
            finally:
                panels.CACHE.clear()
        return len(lacking)

    def _run(
        self,
        stage: str,
        name: str,
        tiles: list[TileIndex],
        tile_cost: TileCost,
        graphs: Callable[[list[TileIndex]], list[Delayed]],
    ) -> None:
        cut = batches(tiles, tile_cost.largest_batch(bool(active_client())), threads_to_fill, tile_cost.shares_reads)
        reports: Iterator[_Report] = run_graphs(
            (then(name, _report, len(batch), *graphs(batch)) for batch in cut),
            tile_cost.parallel_tasks,
            tile_cost.queued_batches,
        )
        self._observer.progress(stage, done := 0, len(tiles))
        with contextlib.closing(reports):  # type: ignore[type-var]
            for report in reports:
                self._totals.add(report.subtotal)
                self.records.update(report.records)
                self.tiles.update(report.tiles)
                self._observer.progress(stage, done := done + report.size, len(tiles))

    def conclude(self) -> tuple[dict[str, Any], Summary]:
        """The attributes and the summary of the finished result."""
        records = [self.records[index] for index in sorted(self.records)]
        summary = self._totals.summary(np.concatenate([record.sample for record in records]))
        return self._work.conclude(records, summary), summary

    def seals(self) -> np.ndarray:
        seals = np.zeros(self._work.plan.layout.grid, dtype=np.int64)
        for index, record in self.records.items():
            seals[index] = record.seal
        return seals
