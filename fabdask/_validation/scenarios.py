"""The data sets of the studies, and the changes that turn them into nulls or add a difficulty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fabdask
from fabdask._stats.shuffled_null_pairs import choose_half
from fabdask._validation import public_data
from fabdask._validation.trials import Scenario, Trial

N_MODULES = 5
"""The number of modules that most experiments plant."""

Change = Callable[[Trial, np.random.Generator], Trial]
"""A function that derives one data set from another."""


def simulated(**options: Any) -> Scenario:
    """Data sets drawn by `fabdask.simulate` with these options."""

    def draw(seed: int) -> Trial:
        study = fabdask.simulate(seed=seed, **options)
        null = study.truth.to_numpy() == 0
        return Trial(study.data, study.external, null, None if options.get("structure") == "independent" else ~null)

    return draw


TWO_MODULES = simulated(n_samples=60, n_genes=24, structure="modules", n_modules=2, strength=2)
"""Few genes, strongly correlated: the errors of the null pairs move together, and a fit could follow them."""


def depmap_null(folder: Path, number: int, change: Change) -> Scenario:
    """One of the paper's DepMap cases, which `change` turns into a null."""
    case = public_data.read_case(folder, number)
    return lambda seed: change(Trial(case.data, case.external), np.random.default_rng(seed))


def real(folder: Path, name: str, n_genes: int = public_data.MOST_GENES) -> Scenario:
    """A public set on some of its genes, with its related cohort if it has one. No pair's truth is known."""

    def draw(seed: int) -> Trial:
        data = public_data.draw_genes(folder, name, n_genes, np.random.default_rng(seed))
        keywords = {"transform": public_data.ALL_SETS[name].transform}
        return Trial(data, public_data.related_set(folder, name, data.columns), keywords=keywords)

    return draw


def changed(scenario: Scenario, *changes: Change) -> Scenario:
    """The same scenario with these changes made to each data set, in order."""

    def draw(seed: int) -> Trial:
        trial, rng = scenario(seed), np.random.default_rng([seed, 1])
        for change in changes:
            trial = change(trial, rng)
        return trial

    return draw


def using(**keywords: Any) -> Change:
    """A change that adds these keywords to the test."""
    return lambda trial, _: replace(trial, keywords={**trial.keywords, **keywords})


def split(trial: Trial, rng: np.random.Generator) -> Trial:
    """The samples of half the genes are shuffled together. The truth within each half is unknown."""
    values = trial.data.to_numpy(copy=True)
    moved = choose_half(rng, values.shape[1])
    values[:, moved] = rng.permutation(values[:, moved])
    return replace(trial, data=with_values(trial.data, values), null=moved[:, None] != moved, correlated=None)


def shuffle(trial: Trial, rng: np.random.Generator) -> Trial:
    """Each gene is shuffled on its own, so that every pair is null."""
    null = np.ones((trial.data.shape[1],) * 2, dtype=bool)
    return replace(trial, data=shuffle_genes(trial.data, rng), null=null, correlated=None)


def without_external(trial: Trial, _: np.random.Generator) -> Trial:
    return replace(trial, external=None)


def with_gaps(trial: Trial, rng: np.random.Generator, share: float = 0.2) -> Trial:
    """This share of the tested values goes missing at random."""
    return replace(trial, data=trial.data.mask(rng.random(trial.data.shape) < share))


def with_batches(trial: Trial, rng: np.random.Generator) -> Trial:
    """Four batches, each of which shifts every gene by a normal amount as large as the gene's own spread."""
    batch = np.arange(len(trial.data)) % 4
    shifts = rng.normal(size=(4, trial.data.shape[1])) * trial.data.std().to_numpy()
    covariates = pd.DataFrame({"batch": np.array(list("ABCD"))[batch]}, index=trial.data.index)
    return using(covariates=covariates)(replace(trial, data=trial.data + shifts[batch]), rng)


def with_negated_genes(trial: Trial, _: np.random.Generator) -> Trial:
    """One gene in twenty is negated in the tested cohort alone. Power is measured on the pairs that this reverses."""
    assert trial.correlated is not None
    signs = np.where(np.arange(trial.data.shape[1]) % 20, 1, -1)
    return replace(trial, data=trial.data * signs, correlated=trial.correlated & (signs[:, None] != signs))


def with_values(frame: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
    """A frame with the same samples and genes, and other values."""
    return pd.DataFrame(values, frame.index, frame.columns)


def shuffle_genes(frame: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Permute each gene's samples separately. The genes keep their distributions, and no pair correlates."""
    return with_values(frame, rng.permuted(frame.to_numpy(), axis=0))


def choose_modules(genes: pd.Index, rng: np.random.Generator, count: int, size: int = 10) -> pd.Series:
    """Assign genes at random to `count` modules of this size, and give the other genes the label -1."""
    labels = np.full(len(genes), -1)
    labels[: count * size] = np.repeat(np.arange(count), size)
    return pd.Series(rng.permutation(labels), genes)


def plant_modules(frame: pd.DataFrame, labels: pd.Series, scores: np.ndarray, r: float = 0.5) -> pd.DataFrame:
    """Add each module's column of `scores` to its genes, so that independent genes come to correlate by `r`."""
    inside = labels.to_numpy() >= 0
    signal = np.zeros(frame.shape)
    signal[:, inside] = scores[:, labels.to_numpy()[inside]]
    return frame + signal * frame.std().to_numpy() * np.sqrt(r / (1 - r))


def with_modules(
    frame: pd.DataFrame,
    rng: np.random.Generator,
    planted: bool,
    count: int = N_MODULES,
    size: int = 10,
    r: float = 0.5,
    subjects: np.ndarray | None = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Plant random modules if asked to, with one score for all the samples of a subject. Also return the labels."""
    subjects = np.arange(len(frame)) if subjects is None else subjects
    labels = choose_modules(frame.columns, rng, count * planted, size)
    return plant_modules(frame, labels, rng.normal(size=(subjects.max() + 1, count))[subjects], r), labels


def same_module(labels: pd.Series) -> pd.DataFrame:
    """A genes x genes mask of the pairs that lie in one module."""
    values = labels.to_numpy()
    return pd.DataFrame((values[:, None] == values) & (values >= 0), labels.index, labels.index)
