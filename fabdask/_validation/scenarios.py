"""The data sets of the studies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fabdask
from fabdask._stats.split_nulls import choose_half
from fabdask._validation import public_data
from fabdask._validation.public_data import read_case
from fabdask._validation.trials import Scenario, Trial

Change = Callable[[Trial, np.random.Generator], Trial]


def simulated(**options: Any) -> Scenario:
    """With the options of `fabdask.simulate`."""

    def draw(seed: int) -> Trial:
        study = fabdask.simulate(seed=seed, **options)
        null = study.truth.to_numpy() == 0
        return Trial(study.data, study.external, null, None if options.get("structure") == "independent" else ~null)

    return draw


def two_modules() -> Scenario:
    """Few genes, strongly correlated: the errors of the null pairs move together, and a fit could follow them."""
    return simulated(n_samples=60, n_genes=24, structure="modules", n_modules=2, strength=2)


def split_null(folder: Path, number: int) -> Scenario:
    """A DepMap case with the samples of half its genes shuffled."""
    case = read_case(folder, number)
    return lambda seed: split(Trial(case.data, case.external), np.random.default_rng(seed))


def shuffled(folder: Path, number: int) -> Scenario:
    """A DepMap case with each gene shuffled on its own."""
    case = read_case(folder, number)
    return lambda seed: shuffle(Trial(case.data, case.external), np.random.default_rng(seed))


def real(folder: Path, name: str, n_genes: int = public_data.MOST_GENES) -> Scenario:
    """A public set on some of its genes, with its related cohort if it has one. No pair's truth is known."""

    def draw(seed: int) -> Trial:
        data = public_data.draw_genes(folder, name, n_genes, np.random.default_rng(seed))
        keywords = {"transform": public_data.SETS[name].transform}
        return Trial(data, public_data.related_set(folder, name, data.columns), keywords=keywords)

    return draw


def changed(scenario: Scenario, *changes: Change) -> Scenario:
    def draw(seed: int) -> Trial:
        trial, rng = scenario(seed), np.random.default_rng([seed, 1])
        for change in changes:
            trial = change(trial, rng)
        return trial

    return draw


def using(**keywords: Any) -> Change:
    return lambda trial, _: replace(trial, keywords={**trial.keywords, **keywords})


def split(trial: Trial, rng: np.random.Generator) -> Trial:
    """The samples of half the genes are shuffled together. The truth within each half is unknown."""
    values = trial.data.to_numpy(copy=True)
    moved = choose_half(rng, values.shape[1])
    values[:, moved] = rng.permutation(values[:, moved])
    return replace(trial, data=_like(trial.data, values), null=moved[:, None] != moved, sought=None)


def shuffle(trial: Trial, rng: np.random.Generator) -> Trial:
    """Each gene is shuffled on its own, so that every pair is null."""
    values = rng.permuted(trial.data.to_numpy(), axis=0)
    return replace(trial, data=_like(trial.data, values), null=np.ones((values.shape[1],) * 2, dtype=bool), sought=None)


def without_external(trial: Trial, _: np.random.Generator) -> Trial:
    return replace(trial, external=None)


def with_gaps(trial: Trial, rng: np.random.Generator) -> Trial:
    """A fifth of the tested values go missing at random."""
    return replace(trial, data=trial.data.mask(rng.random(trial.data.shape) < 0.2))


def with_batches(trial: Trial, rng: np.random.Generator) -> Trial:
    """Four batches, each of which shifts every gene by a normal amount as large as the gene's own spread."""
    batch = np.arange(len(trial.data)) % 4
    shifts = rng.normal(size=(4, trial.data.shape[1])) * trial.data.std().to_numpy()
    covariates = pd.DataFrame({"batch": np.array(list("ABCD"))[batch]}, index=trial.data.index)
    return using(covariates=covariates)(replace(trial, data=trial.data + shifts[batch]), rng)


def with_contrary_genes(trial: Trial, _: np.random.Generator) -> Trial:
    """One gene in twenty is negated in the tested cohort alone. Power is measured on the pairs that this reverses."""
    assert trial.sought is not None
    signs = np.where(np.arange(trial.data.shape[1]) % 20, 1, -1)
    return replace(trial, data=trial.data * signs, sought=trial.sought & (signs[:, None] != signs))


def _like(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(values, frame.index, frame.columns)
