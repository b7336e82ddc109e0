"""Runs a plan again and again on nulls made from its tested cohort, a sample of its genes at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fabdask._engine.run import run_in_memory
from fabdask._options.settings import Adjustment
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.cohorts import Cohorts
from fabdask._prepare.plan import Plan
from fabdask._prepare.priors import Priors
from fabdask._prepare.run_log import RunLog
from fabdask._progress import Observer
from fabdask._result.kinds import Outcome
from fabdask._stats import shuffled_null_pairs
from fabdask._stats.correlations import correlation_named
from fabdask._stats.counts import Transform
from fabdask._store.source import DenseMatrix, Source

HELD_VALUES = 2**23
"""The most values of each cohort that are held. This bounds the pool of genes, which is read once."""
FEWEST_GENES = 10
TESTS = ("umpu", "fab")
_WHOLE = slice(None)
_ALREADY_DONE: dict[str, Any] = {"correlation": "pearson", "transform": "none", "external_transform": "none"}


class Splits:
    """Filters, transforms and ranks are applied, and the null is chosen, once: no shuffle would change them."""

    def __init__(self, plan: Plan, null: Any) -> None:
        self._plan, self._null, self._rng = plan, null, np.random.default_rng(plan.settings.seed)
        room = max(HELD_VALUES // max(cohort.n for cohort in plan.cohorts.all), FEWEST_GENES)
        self.pool = self._draw(np.arange(plan.layout.n_genes), room)
        correlation, design = plan.cohorts.tested.correlation, plan.cohorts.tested.design
        self._tested, *self._externals = (
            correlation.transform(cohort.values(self.pool).astype(np.float64, copy=False))
            for cohort in plan.cohorts.all
        )
        self._strata = shuffled_null_pairs.find_strata(len(self._tested), design)
        self._loose = shuffled_null_pairs.exchangeable(self._tested, design, self._strata)

    def _draw(self, genes: np.ndarray, count: int) -> np.ndarray:
        """Some of these genes, in order. Genes of interest come first, and get at least half the places."""
        first, rest = np.split(genes, [np.searchsorted(genes, self._plan.layout.n_rows)])
        wanted = min(len(first), max(count // 2, count - len(rest)))
        drawn = [*self._rng.permutation(first)[:wanted], *self._rng.permutation(rest)[: count - wanted]]
        return np.sort(drawn)

    def null_pvalues(self, repeats: int, n_genes: int) -> Iterator[dict[str, np.ndarray]]:
        """For each split, each test's p-values of the testable pairs across the halves."""
        for _ in range(repeats):
            genes = self._draw(self.pool, n_genes)
            moved, places = shuffled_null_pairs.choose_half(self._rng, len(genes)), np.searchsorted(self.pool, genes)
            values = self._tested[:, places]
            values[:, moved] = self._loose[
                np.ix_(shuffled_null_pairs.shuffle_within(self._rng, self._strata), places[moved])
            ]
            outcome = self._test(genes, values, "bh")
            rows, columns = np.arange(outcome.layout.n_rows), np.arange(outcome.layout.first_column, len(genes))
            cells = outcome.cells(rows, columns)
            across = (moved[rows, None] != moved[columns]) & (rows[:, None] < columns) & ~np.isnan(cells["r"])
            yield {test: cells[f"p_{test}"][across] for test in TESTS}

    def shuffled(self, repeats: int, n_genes: int) -> Iterator[Outcome]:
        """Runs in which every gene is shuffled on its own, so that no pair is true."""
        for _ in range(repeats):
            genes = self._draw(self.pool, n_genes)
            values = self._loose[:, np.searchsorted(self.pool, genes)]
            for rows in self._strata:
                values[rows] = self._rng.permuted(values[rows], axis=0)
            yield self._test(genes, values, self._plan.settings.adjust)

    def _test(self, genes: np.ndarray, values: np.ndarray, adjust: Adjustment) -> Outcome:
        plan, places = self._plan, np.searchsorted(self.pool, genes)
        names, n_rows = [plan.cohorts.genes[gene] for gene in genes], int(np.searchsorted(genes, plan.layout.n_rows))
        held = zip(plan.cohorts.all, [values, *(external[:, places] for external in self._externals)], strict=True)
        cohorts = [_holding(cohort, part, genes, names) for cohort, part in held]
        seed = int(self._rng.integers(2**63 - 1))
        changed = replace(
            plan,
            settings=replace(plan.settings, **_ALREADY_DONE, null=self._null, adjust=adjust, seed=seed),
            cohorts=Cohorts(cohorts, n_rows, against=plan.cohorts.against),
            priors=_priors_of(plan.priors, genes),
            layout=replace(plan.layout, n_rows=n_rows, n_genes=len(genes)),
            run_log=RunLog(Observer(), explains=False),
        )
        return run_in_memory(changed).outcome


def _holding(cohort: Cohort, values: np.ndarray, genes: np.ndarray, names: list[str]) -> Cohort:
    """The same cohort, with these values of these genes. Shuffling has parted any replicates."""
    source = Source(DenseMatrix(values), cohort.samples, names, cohort.source.name)
    columns, rows = np.where(cohort.columns[genes] < 0, -1, np.arange(len(genes))), np.arange(len(values))
    return replace(
        cohort,
        source=source,
        genes=names,
        rows=rows,
        columns=columns,
        transform=Transform(),
        correlation=correlation_named("pearson"),
        single=False,
        members=None,
        replicates=(),
        independent_share=1.0,
        without_features=None,
    )


def _priors_of(priors: Priors, genes: np.ndarray) -> Priors:
    matrix = priors.matrix and replace(
        priors.matrix, rows=priors.matrix.rows[genes], columns=priors.matrix.columns[genes]
    )
    names = priors.names
    if matrix and not (matrix.rows >= 0).any():
        matrix, names = None, names[1:]
    knowledge = [each.part(genes, _WHOLE).part(_WHOLE, genes) for each in priors.knowledge]  # type: ignore[arg-type]
    return replace(priors, matrix=matrix, knowledge=knowledge, names=names)
