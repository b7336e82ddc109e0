"""The FAB test of one cohort: its prepared cohorts, the graphs of its tiles, and what is concluded from them."""

from __future__ import annotations

import json
from dataclasses import asdict
from typing import Any

import numpy as np
from dask.delayed import Delayed

from fabdask._engine.costs import TileCost, tile_cost_of
from fabdask._engine.diagnostics import (
    choose_null,
    log_untestable_genes,
    warn_of_influential_samples,
    warn_of_small_overlap,
)
from fabdask._engine.fab_tiles import PValueCounter, TileJob, batch_graphs
from fabdask._engine.standardised_cohorts import Panel, Workspace, prepare_cohort, prepare_matrix
from fabdask._engine.tile_runner import TiledAnalysis, TileSink
from fabdask._messages import flag
from fabdask._prepare.plan import Plan, as_attributes, provenance_of
from fabdask._shared_state import lazy
from fabdask._stats.fdr import WEIGHTED
from fabdask._stats.methods import method_of
from fabdask._stats.nulls import null_named
from fabdask._stats.nulls.guarded import gene_shapes
from fabdask._stats.prior_gain import estimate_gains
from fabdask._stats.tile import PValueRules
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.location import Location
from fabdask._store.run_records import Summary, TileRecord


class FabTest(TiledAnalysis):
    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        super().__init__(plan, scratch)
        self.method = method_of(plan.settings)
        space = Workspace(scratch, plan.run_log.observer)
        self.tested, probe = self._prepare(0, space)
        self.externals = [self._prepare(number + 1, space)[0] for number in range(len(plan.cohorts.externals))]
        profile = self.tested.profile
        null, reason = choose_null(plan, profile)
        self._decided = {
            "null": null,
            "null_reason": reason,
            **as_attributes(plan.cohorts.tested.description(self.tested.hidden)),
        }
        self.rules = PValueRules.of({**plan.settings.as_attributes(), **self._decided})
        if plan.run_log.explains:
            warn_of_influential_samples(plan, probe, profile, self.rules)
            warn_of_small_overlap(plan, probe, profile)
        shapes = None
        if null_named(null).allows_for_skew:
            shapes = gene_shapes(profile, self.rules.n_covariates, self.rules.independent_share)
        self.provenance = provenance_of(plan, profile, shapes, self.tested.hidden)
        self._uses_welch = bool(profile["two_valued"][: plan.layout.first_column].any())
        self.matrix = prepare_matrix(plan.priors.matrix, plan.layout, space) if plan.priors.matrix else None
        self.has_sparse_genes = bool(np.count_nonzero(self.tested.profile["raised"] > 0) > 1)

    def _prepare(self, number: int, space: Workspace) -> tuple[Panel, np.ndarray]:
        plan, cohort = self.plan, self.plan.cohorts.all[number]
        panel, probe = prepare_cohort(cohort, number, plan.settings, plan.layout, space, self.method.regresses)
        log_untestable_genes(plan, cohort, panel.profile)
        return panel, probe

    @property
    def arrays(self) -> tuple[str, ...]:
        optional = {
            "unsupported": self.has_sparse_genes,
            "group": self.plan.settings.details,
            "max_score": self._uses_welch or self.rules.least_r > 0,
        }
        return "r", "n", "prior_mean", "prior_var", *(name for name, wanted in optional.items() if wanted)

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
        layout, every = self.plan.layout, self.provenance.genes.shapes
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
            [(external.samples(*cells), external.effective_share) for external in self.externals],
            matrix,
            [knowledge.part(*cells) for knowledge in plan.priors.knowledge],
            self.has_sparse_genes,
            self._uses_welch,
            sink,
        )

    def conclude(self, records: list[TileRecord], summary: Summary) -> dict[str, Any]:
        if flagged := sum(record.n_unsupported for record in records):
            self.plan.run_log.warn(
                f"Pairs of sparse genes that are both raised in only one or two samples ({flagged:,}) are flagged as "
                f"unsupported and given p = 1. {flag('min_nonzero')} leaves such genes out."
            )
        found = {
            "n_tested": summary.fab.total,
            "n_unsupported": flagged,
            "arrays": " ".join(self.arrays),
            **self._decided,
            "worth": json.dumps(self._prior_gains(records, summary.fab.total)),
        }
        return {**self.plan.attributes(), **found}

    def _prior_gains(self, records: list[TileRecord], n_tested: int) -> list[dict[str, Any]]:
        """What each source's offsets added, if the test has offsets. Only a regression tells the sources apart."""
        if not (names := self.plan.sources) or self.rules.least_r:
            return []
        names = names if self.method.regresses else [" and ".join(names)]
        gains = estimate_gains(np.concatenate([record.trial for record in records]), n_tested)
        return [{"source": name, **asdict(gain)} for name, gain in zip(names, gains, strict=True)]
