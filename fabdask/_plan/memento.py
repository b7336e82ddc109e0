"""Puts together what a result keeps of its tested cohort."""

from __future__ import annotations

import json

import numpy as np

from fabdask._plan.plan import Plan
from fabdask._storage.memento import GeneFacts, Memento, Recipe


def remember(plan: Plan, profile: np.ndarray, shapes: np.ndarray | None) -> Memento:
    cohort, symbols = plan.cohorts.tested.alone or plan.cohorts.tested, plan.cohorts.symbols
    more: dict[str, np.ndarray] = {}
    if cohort.transform.share is not None and cohort.transform.dispersion is not None:
        more.update(
            share=cohort.transform.share[cohort.columns], dispersion=cohort.transform.dispersion[cohort.columns]
        )
    if cohort.cells:
        names, rows, codes = cohort.cells
        more.update(cells=np.array(names), cell_rows=rows, cell_sums=codes, sums=np.array(cohort.source.samples))
    reading = np.array(json.dumps(plan.cohorts.reading))
    sketch = profile["sketch"][plan.layout.first_column :].copy()
    recipe = Recipe(reading, np.array(cohort.samples), cohort.rows, sketch, cohort.design, **more)
    return Memento(GeneFacts(shapes, np.array(symbols) if symbols else None), recipe)
