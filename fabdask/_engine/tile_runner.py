"""An analysis that works tile by tile, and the runner that computes its tiles in batches."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._cluster.graphs import task, then
from fabdask._cluster.runner import active_client, one_blas_thread, run_graphs, threads_to_fill
from fabdask._engine import standardised_cohorts
from fabdask._engine.costs import TileCost, batches, tile_seconds
from fabdask._engine.diagnostics import log_untestable_genes
from fabdask._engine.standardised_cohorts import Panel, Workspace, prepare_cohort
from fabdask._errors import StoreError
from fabdask._prepare.plan import Plan
from fabdask._result.kinds import Kind, kind_of
from fabdask._result.pvalue_totals import Subtotal, Totals
from fabdask._stats.tile import Arrays, PValueCounts, StrongPairs
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._stats.tile_samples import CohortSamples, TileSamples
from fabdask._store.folder_ownership import Claim
from fabdask._store.location import Location, concurrently
from fabdask._store.result import TileStore
from fabdask._store.run_records import GeneRecord, RunRecords, TileRecord

Counter = Callable[[Arrays], PValueCounts]
"""A function that counts the p-values of a tile, for the q-values."""
Kernel = Callable[[TileSamples], Arrays]


@dataclass(frozen=True)
class FinishedTile:
    """What a task returns for each of its tiles."""

    index: TileIndex
    tally: PValueCounts
    """The counts of the tile's p-values."""
    record: TileRecord
    tile: Arrays | None
    """The tile's arrays, if the run has no store."""


@dataclass(frozen=True)
class TileSink:
    """Where a task puts its finished tiles: into the store that the run has claimed, or else into the task's result."""

    store: TileStore | None = None
    claim: Claim | None = None

    def put(
        self, index: TileIndex, tile: Arrays, record: TileRecord, counter: Counter, strong: StrongPairs | None = None
    ) -> FinishedTile:
        """Count a tile's p-values, and write it to the store if there is one. An upload goes on during the counting."""
        if not (self.store and self.claim):
            return FinishedTile(index, counter(tile), record, tile)
        record = replace(record, seal=self.store.seal(tile))
        write = partial(self.store.write, self.claim, index, tile, record, strong)
        steps: list[Callable[[], Any]] = [partial(counter, tile), write]
        return FinishedTile(index, concurrently(self.store.location, steps)[0], record, None)


class TiledAnalysis:
    """An analysis whose cohorts are prepared. It stays in the process that started the run, and sends out graphs.

    Each tile is one task, which gives the standardised cohorts to the kernel of the plan's kind.
    """

    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        """Prepare the cohorts: in the folder `scratch`, which the workers share, or else in memory."""
        self.plan, self.kind = plan, kind_of({"kind": plan.kind})
        self.kernel: Kernel = self.kind.kernel
        self.arrays = self.kind.arrays
        self.gene_record = GeneRecord(symbols=np.array(plan.cohorts.symbols) if plan.cohorts.symbols else None)
        self.panels = self.prepare(Workspace(scratch, plan.run_log))
        cohorts = []
        for cohort, panel in zip(plan.cohorts.all, self.panels, strict=True):
            log_untestable_genes(plan, cohort, panel.profile)
            cohorts.append(replace(cohort, hidden=panel.hidden, sketch=panel.profile["sketch"]))
        self.plan = replace(plan, cohorts=replace(plan.cohorts, all=cohorts))

    def prepare(self, space: Workspace) -> list[Panel]:
        """The standardised values of each of the plan's cohorts."""
        plan = self.plan
        return [
            prepare_cohort(one, at, plan.settings, plan.layout, space)[0] for at, one in enumerate(plan.cohorts.all)
        ]

    @property
    def tile_cost(self) -> TileCost:
        is_in_memory = isinstance(self.panels[0].values, np.ndarray)
        return TileCost(3 * tile_seconds(self.plan), 1 if is_in_memory else TileCost.most)

    def graphs(self, batch: list[TileIndex], sink: TileSink) -> list[Delayed]:
        """The graphs for a batch of tiles. Each gives a list of results of `sink.put`, and each tile is in one list."""
        compute = partial(_compute_tile, self.kind, self.kernel, self.plan.layout, sink)
        return [task(self.plan.kind, compute, index, self.samples(index)) for index in batch]

    def samples(self, index: TileIndex) -> TileSamples:
        rows, columns = self.plan.layout.cells(index)
        cohorts = [
            CohortSamples(panel.samples(rows, columns), cohort.effective_share)
            for cohort, panel in zip(self.plan.cohorts.all, self.panels, strict=True)
        ]
        return TileSamples(cohorts, rows, columns)

    def counter(self, index: TileIndex) -> Counter:
        """The function that counts this tile's p-values, whether it is new or read from a store. It must pickle."""
        return self.kind.count

    def findings(self, records: list[TileRecord], n_tested: int) -> dict[str, Any]:
        """The attributes of the result that are known only once all its tiles are."""
        return {"n_unsupported": 0, "worth": "[]"}


@one_blas_thread
def _compute_tile(
    kind: Kind, kernel: Kernel, layout: Layout, sink: TileSink, index: TileIndex, samples: TileSamples
) -> list[FinishedTile]:
    computed, tile = kernel(samples), {}
    for array in kind.arrays:
        values: np.ndarray = np.asarray(computed[array.name], array.dtype)
        if values.ndim or not array.is_often_constant:
            values = np.require(np.broadcast_to(values, layout.shape(index)), requirements=["C", "W"])
            if values.dtype.kind == "f":
                layout.blank(index, values)
        tile[array.name] = values
    return [sink.put(index, tile, TileRecord(), kind.count)]


_RECHECKING = TileCost(seconds=0.1)


@dataclass(frozen=True)
class _BatchResult:
    """What a batch of tiles sends back to the runner."""

    size: int
    subtotal: Subtotal
    records: dict[TileIndex, TileRecord]
    tiles: dict[TileIndex, Arrays]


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
        self.tiles: dict[TileIndex, Arrays] = {}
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

    def conclude(self) -> tuple[dict[str, Any], RunRecords]:
        """The attributes and the records of the finished result."""
        analysis, plan = self._analysis, self._analysis.plan
        records = [self.records[index] for index in sorted(self.records)]
        summary = self._totals.summary(np.concatenate([record.sample for record in records]))
        n_tested = analysis.kind.histograms(summary)[analysis.kind.main_test].total
        found = analysis.findings(records, n_tested)  # This may add warnings to the plan's attributes.
        names = " ".join(array.name for array in analysis.arrays)
        cohorts = [cohort.record() for cohort in plan.cohorts.groups]
        return (
            {**plan.attributes(), "n_tested": n_tested, "arrays": names, **found},
            RunRecords(plan.cohorts.genes, plan.position, summary, analysis.gene_record, cohorts),
        )

    def seals(self) -> np.ndarray:
        """The checksum of each tile, in the shape of the grid of tiles."""
        seals = np.zeros(self._analysis.plan.layout.grid, dtype=np.int64)
        for index, record in self.records.items():
            seals[index] = record.seal
        return seals
