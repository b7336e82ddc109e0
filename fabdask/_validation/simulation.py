"""Simulated studies, whose true correlations are known.

Nothing here is genes x genes, so the cost grows with genes times samples.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from fabdask._checks import check_choice, check_real, check_whole
from fabdask._cluster.memory import free_memory
from fabdask._errors import InputError
from fabdask._options.settings import MAX_SEED, MIN_SAMPLES
from fabdask._options.simulation import CHOICES
from fabdask._store.location import format_bytes


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """A simulated study whose true correlations are known, as returned by `simulate`.

    Attributes
    ----------
    data : pandas.DataFrame
        The cohort to test, with samples in rows and genes in columns.
    external : pandas.DataFrame
        A related cohort of other samples, with the same genes.
    loadings : pandas.DataFrame
        Genes x factors. The true correlation of two different genes is the inner product of their rows.
    truth : pandas.DataFrame
        The true correlations in the tested cohort, genes x genes. They are exactly 0 for null pairs. This table is
        computed when it is first used.

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(n_samples=50, n_genes=20, n_external=80)
    >>> study
    <Study: 50 tested and 80 external samples x 20 genes>
    >>> study.truth.shape
    (20, 20)
    """

    data: pd.DataFrame
    external: pd.DataFrame
    loadings: pd.DataFrame

    @cached_property
    def truth(self) -> pd.DataFrame:
        """The true correlations in the tested cohort, genes x genes."""
        loadings, genes = self.loadings.to_numpy(), self.loadings.index
        _check_memory(len(genes) ** 2, "The table of true correlations", "Use the inner products of `loadings`.")
        values = loadings @ loadings.T
        np.fill_diagonal(values, 1)
        return pd.DataFrame(values, index=genes, columns=genes.rename(None), copy=False)

    def __repr__(self) -> str:
        n, n_genes = self.data.shape
        return f"<Study: {n:,} tested and {len(self.external):,} external samples x {n_genes:,} genes>"


def simulate(
    *,
    n_samples: int = 100,
    n_genes: int = 100,
    n_external: int | None = None,
    structure: Literal["paper", "modules", "independent"] = "paper",
    signs: Literal["positive", "mixed"] = "positive",
    tails: Literal["normal", "heavy", "skewed"] = "normal",
    external: Literal["same", "noisy", "unrelated", "opposite"] = "same",
    n_modules: int = 4,
    strength: float = 1.0,
    seed: int = 0,
) -> Study:
    """Simulate a cohort to test and a related cohort, with known true correlations.

    The genes follow a factor model with covariance ``L @ L.T + I``, so a pair is null exactly when its genes share no
    factor. The defaults give the simulation of Ding and Dunson.

    Parameters
    ----------
    n_samples
        The number of samples in the tested cohort.
    n_genes
        The number of genes.
    n_external
        The number of samples in the related cohort. By default it is as large as the tested cohort.
    structure
        With "paper", each of 50 factors has uniform loadings on 12% of the genes, which leaves about half the pairs
        null. With "modules", each gene belongs to one of `n_modules` independent modules. With "independent", every
        pair is null.
    signs
        "positive" makes every true correlation positive, which flatters any prior. "mixed" gives each loading a
        random sign.
    tails
        Factors and errors are "normal", "heavy" (t with 5 degrees of freedom) or "skewed" (log-normal).
    external
        How the related cohort's correlations compare with the tested cohort's. They are the "same", or halved by
        noise ("noisy"), or drawn afresh ("unrelated"), or those of the inverse covariance matrix ("opposite").
    n_modules
        The number of modules, if `structure` is "modules".
    strength
        A multiplier of all loadings. At 1, correlations within a module are near 0.3.
    seed
        The seed of the random numbers. For one seed, the tested cohort is the same whatever `external` and
        `n_external` are.

    Returns
    -------
    Study
        The DataFrames ``data`` and ``external`` (samples x genes), ``truth`` (genes x genes) and ``loadings``.

    Examples
    --------
    >>> import fabdask
    >>> study = fabdask.simulate(n_samples=60, n_genes=30, structure="modules", n_modules=2)
    >>> study.data.shape, int((study.truth == 0).sum().sum())
    ((60, 30), 450)
    """
    n_samples = check_whole("n_samples", n_samples, MIN_SAMPLES, 10**9)
    n_genes = check_whole("n_genes", n_genes, 2, 10**9)
    n_external = n_samples if n_external is None else check_whole("n_external", n_external, MIN_SAMPLES, 10**9)
    for name, value in (("structure", structure), ("signs", signs), ("tails", tails), ("external", external)):
        check_choice(name, value, CHOICES[name])
    n_modules = check_whole("n_modules", n_modules, 1, n_genes if structure == "modules" else 10**9)
    strength = check_real("strength", strength, 0, 100)
    seed = check_whole("seed", seed, 0, MAX_SEED)
    n_factors = n_modules if structure == "modules" else PAPER_FACTORS
    cells = (2 * n_genes + n_factors) * (n_samples + n_external) + 4 * n_genes * n_factors
    _check_memory(cells, "This study", "Ask for fewer samples or genes.")

    model, tested, other = np.random.default_rng(seed).spawn(3)
    loadings = draw_loadings(model, n_genes, structure, signs, n_modules, strength)
    means = model.uniform(8, 12, n_genes)
    other_loadings = loadings
    if external == "unrelated":
        other_loadings = draw_loadings(other, n_genes, structure, signs, n_modules, strength)
    draws = {"noisy": draw_noisy_cohort, "opposite": draw_opposite_cohort}
    genes = _names("gene", n_genes)

    def cohort(values: np.ndarray, samples: str) -> pd.DataFrame:
        values += means
        return pd.DataFrame(values, _names(samples, len(values)).rename("sample"), genes, copy=False)

    return Study(
        cohort(draw_cohort(tested, n_samples, loadings, tails), "sample"),
        cohort(draws.get(external, draw_cohort)(other, n_external, other_loadings, tails), "donor"),
        pd.DataFrame(standardised(loadings), genes.rename("gene"), _names("factor", loadings.shape[1])),
    )


def _names(stem: str, count: int) -> pd.Index:
    return pd.Index([f"{stem}{number:0{len(str(count))}}" for number in range(1, count + 1)])


def _check_memory(cells: int, what: str, remedy: str) -> None:
    if 8 * cells > free_memory():
        raise InputError(f"{what} needs about {format_bytes(8 * cells)} of memory, more than is free. {remedy}")


PAPER_FACTORS = 50
_PAPER_ZEROS = 0.002 ** (1 / PAPER_FACTORS)  # The share of a factor's loadings that are 0: half the pairs are null.
_T_DEGREES = 5


def draw_loadings(
    rng: np.random.Generator, n_genes: int, structure: str, signs: str, n_modules: int, strength: float
) -> np.ndarray:
    if structure == "paper":
        loaded = np.arange(n_genes) >= math.floor(n_genes * _PAPER_ZEROS)
        loadings = rng.permuted(np.tile(loaded, (PAPER_FACTORS, 1)), axis=1).T * rng.random((n_genes, PAPER_FACTORS))
    elif structure == "modules":
        loadings = np.zeros((n_genes, n_modules))
        modules = rng.permutation(np.arange(n_genes) % n_modules)
        loadings[np.arange(n_genes), modules] = rng.uniform(0.3, 1, n_genes)
    else:
        loadings = np.zeros((n_genes, 1))
    if signs == "mixed":
        loadings *= rng.choice([-1, 1], loadings.shape)
    return strength * loadings + 0.0  # Adding 0 clears the sign of -0.


def standardised(loadings: np.ndarray) -> np.ndarray:
    """Loadings whose inner products are the correlations between different genes."""
    return loadings / _standard_deviations(loadings)[:, None]


def draw_cohort(rng: np.random.Generator, n: int, loadings: np.ndarray, tails: str) -> np.ndarray:
    """Factors and errors are independent whatever the tails, so genes that share no factor are independent."""
    n_genes, n_factors = loadings.shape
    values = _standard_noise(rng, (n, n_genes), tails)
    values += _standard_noise(rng, (n, n_factors), tails) @ loadings.T
    return values


def draw_noisy_cohort(rng: np.random.Generator, n: int, loadings: np.ndarray, tails: str) -> np.ndarray:
    """Measurement error as large as each gene's own spread, which halves every correlation."""
    values = draw_cohort(rng, n, loadings, tails)
    values += _standard_deviations(loadings) * _standard_noise(rng, values.shape, tails)
    return values


def draw_opposite_cohort(rng: np.random.Generator, n: int, loadings: np.ndarray, tails: str) -> np.ndarray:
    """A cohort with the inverse covariance. Negating every correlation would not leave a correlation matrix."""
    directions, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    values = _standard_noise(rng, (n, len(loadings)), tails)
    values -= (values @ directions * (1 - 1 / np.sqrt(1 + lengths**2))) @ directions.T
    return values


def _standard_deviations(loadings: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + (loadings**2).sum(axis=1))


def _standard_noise(rng: np.random.Generator, shape: tuple[int, ...], tails: str) -> np.ndarray:
    """Independent values of mean 0 and variance 1."""
    if tails == "heavy":
        return rng.standard_t(_T_DEGREES, shape) * math.sqrt(1 - 2 / _T_DEGREES)
    if tails == "skewed":
        return (rng.lognormal(size=shape) - math.sqrt(math.e)) / math.sqrt(math.e * (math.e - 1))
    return rng.standard_normal(shape)
