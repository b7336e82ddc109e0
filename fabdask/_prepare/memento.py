"""Puts together what a result keeps of the cohorts that it tested."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from fabdask._prepare.cohort import Cohort
from fabdask._prepare.plan import Plan
from fabdask._store.memento import GeneFacts, Memento, Recipe


def remember(plan: Plan, profile: np.ndarray, shapes: np.ndarray | None) -> Memento:
    cohort, symbols = plan.cohorts.tested.alone or plan.cohorts.tested, plan.cohorts.symbols
    recipe = recipe_of(cohort, plan.cohorts.reading, profile[plan.layout.first_column :])
    return Memento(GeneFacts(shapes, np.array(symbols) if symbols else None), recipe)


def recipe_of(cohort: Cohort, reading: dict[str, Any], profile: np.ndarray) -> Recipe:
    more: dict[str, np.ndarray] = {}
    if cohort.transform.share is not None and cohort.transform.dispersion is not None:
        more.update(
            share=cohort.transform.share[cohort.columns], dispersion=cohort.transform.dispersion[cohort.columns]
        )
    if cohort.cells:
        names, rows, codes = cohort.cells
        more.update(cells=np.array(names), cell_rows=rows, cell_sums=codes, sums=np.array(cohort.source.samples))
    sketch = profile["sketch"].copy()
    return Recipe(np.array(json.dumps(reading)), np.array(cohort.samples), cohort.rows, sketch, cohort.design, **more)
