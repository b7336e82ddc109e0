"""Runs a plan again and again on split nulls of its tested cohort, a sample of its genes at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fabdask._options import Settings
from fabdask._plan.cohorts import Cohort, Cohorts
from fabdask._plan.journal import Journal, Silent
from fabdask._plan.plan import Plan
from fabdask._plan.priors import Priors
from fabdask._plan.survey import read_columns
from fabdask._result.outcome import TESTS
from fabdask._run.run import run_in_memory
from fabdask._stats import splitting
from fabdask._stats.layout import Layout
from fabdask._stats.standardise import ranks
from fabdask._storage.source import DenseMatrix, Source

HELD_VALUES = 2**23
"""Of each cohort. They bound the pool of genes, which is read once."""
FEWEST_GENES = 10
_WHOLE = slice(None)
_ALREADY_DONE: dict[str, Any] = {"correlation": "pearson", "transform": "none", "external_transform": "none"}


class Splits:
    """Filters, transforms and ranks are applied once, to the real data: no shuffle would change them."""

    def __init__(self, plan: Plan, max_genes: int) -> None:
        self._plan, self._rng = plan, np.random.default_rng(plan.settings.seed)
        tested, external = plan.cohorts.tested, plan.cohorts.external
        room = max(HELD_VALUES // max(tested.n, external.n if external else 0), FEWEST_GENES)
        self._pool = self._draw(np.arange(plan.layout.n_genes), room)
        self.n_genes = min(max_genes, len(self._pool))
        self._tested = _read(tested, True, self._pool, plan.settings)
        self._external = _read(external, False, self._pool, plan.settings) if external else None
        self._strata = splitting.find_strata(tested.n, tested.design)
        self._loose = splitting.exchangeable(self._tested, tested.design, self._strata)

    def _draw(self, genes: np.ndarray, count: int) -> np.ndarray:
        """Some of these genes, in order. Genes of interest come first, and get at least half the places."""
        first, rest = np.split(genes, [np.searchsorted(genes, self._plan.layout.n_rows)])
        wanted = min(len(first), max(count // 2, count - len(rest)))
        drawn = [*self._rng.permutation(first)[:wanted], *self._rng.permutation(rest)[: count - wanted]]
        return np.sort(drawn)

    def null_pvalues(self, repeats: int) -> Iterator[dict[str, np.ndarray]]:
        """For each split, each test's p-values of the testable pairs across the halves."""
        for _ in range(repeats):
            genes = self._draw(self._pool, self.n_genes)
            moved = splitting.choose_half(self._rng, len(genes))
            plan = self._split_plan(genes, moved)
            rows, columns = np.arange(plan.layout.n_rows), np.arange(len(genes))
            cells = run_in_memory(plan).outcome.cells(rows, columns)
            across = (moved[rows, None] != moved) & (rows[:, None] < columns) & ~np.isnan(cells["r"])
            yield {test: cells[f"p_{test}"][across] for test in TESTS}

    def _split_plan(self, genes: np.ndarray, moved: np.ndarray) -> Plan:
        plan, places = self._plan, np.searchsorted(self._pool, genes)
        values = self._tested[:, places]
        values[:, moved] = self._loose[np.ix_(splitting.shuffle_within(self._rng, self._strata), places[moved])]
        names, n_rows = [plan.cohorts.genes[gene] for gene in genes], int(np.searchsorted(genes, plan.layout.n_rows))
        external = None
        if plan.cohorts.external and self._external is not None:
            external = _holding(plan.cohorts.external, self._external[:, places], genes, names)
        seed = int(self._rng.integers(2**63 - 1))
        return replace(
            plan,
            settings=replace(plan.settings, **_ALREADY_DONE, adjust="bh", seed=seed),
            cohorts=Cohorts(_holding(plan.cohorts.tested, values, genes, names), external, names, n_rows),
            priors=_priors_of(plan.priors, genes),
            layout=Layout(n_rows, len(genes), plan.settings.tile_size),
            journal=Journal(Silent()),
        )


def _read(cohort: Cohort, tested: bool, genes: np.ndarray, settings: Settings) -> np.ndarray:
    """These genes, in the form whose Pearson correlation is the one asked for."""
    values = read_columns(cohort.source.matrix, cohort.rows, cohort.columns[genes], settings.transform_of(tested))
    values = values.astype(np.float64, copy=False)
    return ranks(values) if settings.correlation == "spearman" else values


def _holding(cohort: Cohort, values: np.ndarray, genes: np.ndarray, names: list[str]) -> Cohort:
    """The same cohort, with these values of these genes."""
    source = Source(DenseMatrix(values), [], names, cohort.source.name)
    columns = np.where(cohort.columns[genes] < 0, -1, np.arange(len(genes)))
    return replace(cohort, source=source, rows=np.arange(len(values)), columns=columns, single=False)


def _priors_of(priors: Priors, genes: np.ndarray) -> Priors:
    matrix = priors.matrix and replace(
        priors.matrix, rows=priors.matrix.rows[genes], columns=priors.matrix.columns[genes]
    )
    if matrix and not (matrix.rows >= 0).any():
        matrix = None
    knowledge = [each.part(genes, _WHOLE).part(_WHOLE, genes) for each in priors.knowledge]  # type: ignore[arg-type]
    return replace(priors, matrix=matrix, knowledge=knowledge)
