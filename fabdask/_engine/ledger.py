"""Sends the tiles of any `Work` out in batches, and keeps account of those that are finished."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._cluster.graphs import task, then
from fabdask._cluster.runner import active_client, run_graphs, threads_to_fill
from fabdask._engine import blocks
from fabdask._engine.batches import Pace, batches
from fabdask._engine.work import Counter, Finished, Sink, Work
from fabdask._errors import StoreError
from fabdask._result.totals import Subtotal, Totals
from fabdask._stats.layout import TileIndex
from fabdask._stats.tile import Tile
from fabdask._store.result import TileStore
from fabdask._store.summary import Summary, TileRecord

_RECHECKING = Pace(seconds=0.1)


@dataclass(frozen=True)
class _Report:
    """What a batch sends back."""

    size: int
    subtotal: Subtotal
    records: dict[TileIndex, TileRecord]
    tiles: dict[TileIndex, Tile]


def _report(size: int, *parts: list[Finished]) -> _Report:
    finished = list(chain(*parts))
    return _Report(
        size,
        Subtotal.of({each.index: each.tally for each in finished}),
        {each.index: each.record for each in finished},
        {each.index: each.tile for each in finished if each.tile is not None},
    )


def _recheck(store: TileStore, index: TileIndex, counter: Counter) -> list[Finished]:
    """Read back a tile of an earlier run. Nothing if it is damaged."""
    try:
        record = store.read_record(index)
        tile = store.read(index, record.seal)
    except StoreError:
        return []
    return [Finished(index, counter(tile), record, None)]


class Ledger:
    def __init__(self, work: Work) -> None:
        self._work, self._observer = work, work.plan.journal.observer
        self._totals = Totals(work.plan.layout)
        self.records: dict[TileIndex, TileRecord] = {}
        self.tiles: dict[TileIndex, Tile] = {}
        """Only of a run that has no store."""

    def take_up(self, store: TileStore) -> None:
        """Count the tiles that an earlier run left, and that are whole."""

        def graphs(batch: list[TileIndex]) -> list[Delayed]:
            return [task("recheck", _recheck, store, index, self._work.counter(index)) for index in batch]

        if recorded := sorted(store.recorded()):
            self._run("Checking finished tiles", "recheck", recorded, _RECHECKING, graphs)
            if lost := len(recorded) - len(self.records):
                self._observer.inform(f"Damaged tiles, to be computed again: {lost:,}")

    def compute(self, sink: Sink) -> int:
        """Compute the tiles that are still lacking, and say how many those were."""
        if lacking := [index for index in self._work.plan.layout.tiles() if index not in self.records]:
            try:
                self._run("Testing", "tiles", lacking, self._work.pace, lambda batch: self._work.graphs(batch, sink))
            finally:
                blocks.CACHE.clear()
        return len(lacking)

    def _run(
        self,
        stage: str,
        name: str,
        tiles: list[TileIndex],
        pace: Pace,
        graphs: Callable[[list[TileIndex]], list[Delayed]],
    ) -> None:
        cut = batches(tiles, pace.largest(bool(active_client())), threads_to_fill, pace.shares_reads)
        reports: Iterator[_Report] = run_graphs(
            (then(name, _report, len(batch), *graphs(batch)) for batch in cut), pace.width, pace.ahead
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
