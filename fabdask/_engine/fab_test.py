"""The FAB test of one cohort: its prepared cohorts, the graphs of its tiles, and what is concluded from them."""

from __future__ import annotations

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._engine.costs import TileCost, tile_cost_of
from fabdask._engine.diagnostics import (
    choose_null,
    warn_of_influential_samples,
    warn_of_small_overlap,
)
from fabdask._engine.fab_tiles import PValueCounter, TileJob, batch_graphs
from fabdask._engine.standardised_cohorts import Panel, Workspace, prepare_cohort, prepare_matrix
from fabdask._engine.tile_runner import TiledAnalysis, TileSink
from fabdask._messages import flag
from fabdask._prepare.plan import Plan
from fabdask._shared_state import lazy
from fabdask._stats.fdr import WEIGHTED
from fabdask._stats.methods import method_of
from fabdask._stats.nulls import null_named
from fabdask._stats.nulls.guarded import gene_shapes
from fabdask._stats.prior_gain import estimate_gains
from fabdask._stats.tile import PValueRules
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.location import Location
from fabdask._store.run_records import TileRecord


class FabTest(TiledAnalysis):
    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        self.method = method_of(plan.settings)
        super().__init__(plan, scratch)
        plan, self.tested = self.plan, self.panels[0]
        profile = self.tested.profile
        null, reason = choose_null(plan, profile)
        self.plan = replace(plan, decided={"null": null, "null_reason": reason})
        self.rules = PValueRules.of(
            {**plan.settings.as_attributes(), **plan.cohorts.tested.description(), "null": null}
        )
        if plan.run_log.explains:
            warn_of_influential_samples(plan, self._probe, profile, self.rules)
            warn_of_small_overlap(plan, self._probe, profile)
        del self._probe
        if null_named(null).allows_for_skew:
            shapes = gene_shapes(profile, self.rules.n_covariates, self.rules.independent_share)
            self.gene_record = replace(self.gene_record, shapes=shapes)
        space = Workspace(scratch, plan.run_log)
        self.matrix = prepare_matrix(plan.priors.matrix, plan.layout, space) if plan.priors.matrix else None
        self._uses_welch = bool(profile["two_valued"][: plan.layout.first_column].any())
        self.has_sparse_genes = bool(np.count_nonzero(profile["raised"] > 0) > 1)
        optional = {
            "unsupported": self.has_sparse_genes,
            "group": plan.settings.details,
            "max_score": self._uses_welch or self.rules.least_r > 0,
        }
        self.arrays = tuple(array for array in self.kind.arrays if optional.get(array.name, True))

    def prepare(self, space: Workspace) -> list[Panel]:
        plan = self.plan
        prepared = [
            prepare_cohort(cohort, number, plan.settings, plan.layout, space, self.method.regresses)
            for number, cohort in enumerate(plan.cohorts.all)
        ]
        self._probe = prepared[0][1]
        return [panel for panel, _ in prepared]

    @lazy
    def tile_cost(self) -> TileCost:
        return tile_cost_of(self.plan, held=isinstance(self.tested.values, np.ndarray))

    def graphs(self, batch: list[TileIndex], sink: TileSink) -> list[Delayed]:
        return batch_graphs([self._job(index, sink) for index in batch], self.tested, self.tile_cost.shares_reads)

    def counter(self, index: TileIndex) -> PValueCounter:
        shaped = self._shapes
        pair = (shaped[0][index[0]], shaped[1][index[1]]) if shaped else None
        return PValueCounter(self.rules, pair, self.plan.settings.adjust in WEIGHTED)

    @lazy
    def _shapes(self) -> list[list[np.ndarray]]:
        """By row and by column of tiles, so that a batch pickles each once."""
        layout, every = self.plan.layout, self.gene_record.shapes
        sides = zip((layout.rows, layout.columns), layout.grid, strict=True)
        return [] if every is None else [[every[genes(at)] for at in range(count)] for genes, count in sides]

    def _job(self, index: TileIndex, sink: TileSink) -> TileJob:
        plan, cells, matrix = self.plan, self.plan.layout.cells(index), None
        if self.matrix is not None and plan.priors.matrix:
            matrix = self.matrix[cells] if isinstance(self.matrix, np.ndarray) else self.matrix, plan.priors.matrix.n
        return TileJob(
            index,
            plan.layout,
            self.method,
            self.counter(index),
            self.tested.samples(*cells),
            [(external.samples(*cells), external.effective_share) for external in self.panels[1:]],
            matrix,
            [knowledge.part(*cells) for knowledge in plan.priors.knowledge],
            self.has_sparse_genes,
            self._uses_welch,
            sink,
        )

    def findings(self, records: list[TileRecord], n_tested: int) -> dict[str, Any]:
        if flagged := sum(record.n_unsupported for record in records):
            self.plan.run_log.warn(
                f"Pairs of sparse genes that are both raised in only one or two samples ({flagged:,}) are flagged as "
                f"unsupported and given p = 1. {flag('min_nonzero')} leaves such genes out."
            )
        # The gain is what a source's offsets added, if the test has offsets. Only a regression tells sources apart.
        worth = []
        if (names := self.plan.sources) and not self.rules.least_r:
            names = names if self.method.regresses else [" and ".join(names)]
            gains = estimate_gains(np.concatenate([record.trial for record in records]), n_tested)
            worth = [{"source": name, **asdict(gain)} for name, gain in zip(names, gains, strict=True)]
        return {"n_unsupported": flagged, "worth": json.dumps(worth)}
