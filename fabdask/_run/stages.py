"""The stages of a run: prepare the cohorts, compute the tiles, and sum them up."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from fabdask._cluster.runner import run_graphs, task
from fabdask._plan.memento import remember
from fabdask._plan.plan import Plan
from fabdask._result.totals import Totals
from fabdask._run import blocks
from fabdask._run.blocks import Panel
from fabdask._run.diagnostics import choose_null, note_genes, note_overlap, note_samples
from fabdask._run.graphs import count_batches, tile_graph
from fabdask._run.prepare import Workspace, prepare_cohort, prepare_matrix
from fabdask._run.tiles import Finished, TileJob, recheck
from fabdask._stats.fdr import WEIGHTED
from fabdask._stats.guard import shapes
from fabdask._stats.layout import TileIndex
from fabdask._stats.tile import Rules, Tile
from fabdask._stats.worth import judge
from fabdask._storage.folder import Claim
from fabdask._storage.location import Location
from fabdask._storage.result import TileStore
from fabdask._storage.summary import Summary, TileRecord


class Run:
    """The state of a run, from its prepared cohorts to its summary."""

    def __init__(self, plan: Plan, work: Location | None) -> None:
        self.plan, self.observer = plan, plan.journal.observer
        self.totals = Totals(plan.layout)
        self.records: dict[TileIndex, TileRecord] = {}
        self.tiles: dict[TileIndex, Tile] = {}
        space = Workspace(work, self.observer)
        self.tested, probe = self._prepare(0, space)
        self.externals = [self._prepare(number + 1, space)[0] for number in range(len(plan.cohorts.externals))]
        profile = self.tested.profile
        null, self.null_reason = choose_null(plan, profile)
        self.rules = Rules(null, plan.settings.max_offset, self.tested.n_covariates)
        if plan.journal.explains:
            note_samples(plan, probe, profile, self.rules)
            note_overlap(plan, probe, profile)
        self.memento = remember(plan, profile, shapes(profile, self.rules.n_covariates) if null == "guarded" else None)
        self.matrix = prepare_matrix(plan.priors.matrix, plan.layout, space) if plan.priors.matrix else None
        self.has_sparse_genes = bool(np.count_nonzero(self.tested.profile["raised"] > 0) > 1)

    def _prepare(self, number: int, space: Workspace) -> tuple[Panel, np.ndarray]:
        plan, cohort = self.plan, self.plan.cohorts.all[number]
        panel, probe = prepare_cohort(cohort, number, plan.settings, plan.layout, space)
        note_genes(plan, cohort, panel.profile)
        return panel, probe

    @property
    def arrays(self) -> tuple[str, ...]:
        optional = {"unsupported": self.has_sparse_genes, "group": self.plan.settings.details}
        return "r", "n", "prior_mean", "prior_var", *(name for name, wanted in optional.items() if wanted)

    def job(self, index: TileIndex, sink: tuple[TileStore, Claim] | None) -> TileJob:
        plan, cells, matrix = self.plan, self.plan.layout.cells(index), None
        if self.matrix is not None and plan.priors.matrix:
            matrix = self.matrix[cells] if isinstance(self.matrix, np.ndarray) else self.matrix, plan.priors.matrix.n
        return TileJob(
            index,
            plan.layout,
            plan.settings,
            self.rules,
            self.memento.genes.shapes_of(*cells),
            self.tested.samples(*cells),
            [external.samples(*cells) for external in self.externals],
            matrix,
            [knowledge.part(*cells) for knowledge in plan.priors.knowledge],
            self.has_sparse_genes,
            sink,
        )

    def collect(self, stage: str, results: Iterator[Finished | None], total: int) -> None:
        self.observer.progress(stage, 0, total)
        with contextlib.closing(results):  # type: ignore[type-var]
            for done, finished in enumerate(results, 1):
                if finished:
                    self.totals.add(finished.index, finished.tally)
                    self.records[finished.index] = finished.record
                    if finished.tile:
                        self.tiles[finished.index] = finished.tile
                self.observer.progress(stage, done, total)

    def take_up(self, store: TileStore) -> None:
        """Count the tiles that an earlier run left, and that are whole."""
        if recorded := sorted(store.recorded()):
            weighted = self.plan.settings.adjust in WEIGHTED
            shaped = ((index, self.memento.genes.shapes_of(*self.plan.layout.cells(index))) for index in recorded)
            graphs = (task("recheck", recheck, store, index, self.rules, shape, weighted) for index, shape in shaped)
            self.collect("Checking finished tiles", run_graphs(graphs), len(recorded))
            if lost := len(recorded) - len(self.records):
                self.observer.inform(f"Damaged tiles, to be computed again: {lost:,}")

    def compute(self, sink: tuple[TileStore, Claim] | None) -> int:
        """Compute the tiles that are still lacking, and say how many those were."""
        lacking = [index for index in self.plan.layout.tiles() if index not in self.records]
        if lacking:
            graphs = (tile_graph(self.job(index, sink)) for index in lacking)
            try:
                self.collect("Testing", run_graphs(graphs, count_batches(self.job(lacking[0], sink))), len(lacking))
            finally:
                blocks.CACHE.clear()
        return len(lacking)

    def conclude(self) -> tuple[dict[str, Any], Summary]:
        records = [self.records[index] for index in sorted(self.records)]
        summary = self.totals.summary(np.concatenate([record.sample for record in records]))
        if flagged := sum(record.n_unsupported for record in records):
            self.plan.journal.warn(
                f"Pairs of sparse genes that are both raised in only one or two samples ({flagged:,}) are flagged as "
                "unsupported and given p = 1. --min-nonzero leaves such genes out."
            )
        found = {
            "n_tested": summary.fab.total,
            "n_unsupported": flagged,
            "arrays": " ".join(self.arrays),
            "null": self.rules.null,
            "null_reason": self.null_reason,
            "worth": json.dumps(self._worth(records, summary.fab.total)),
        }
        return {**self.plan.attributes(), **found}, summary

    def _worth(self, records: list[TileRecord], n_tested: int) -> list[dict[str, Any]]:
        """What each source added. Only the pooled method tells them apart."""
        if not (names := self.plan.sources):
            return []
        names = names if self.plan.settings.method == "pooled" else [" and ".join(names)]
        judged = judge(np.concatenate([record.trial for record in records]), n_tested)
        return [{"source": name, **asdict(worth)} for name, worth in zip(names, judged, strict=True)]
