"""Cohorts drawn from factor models, whose covariance is L L' + I for genes x factors loadings L.

Nothing here is genes x genes, so the cost grows with genes times samples.
"""

from __future__ import annotations

import math

import numpy as np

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
    return loadings / _deviations(loadings)[:, None]


def draw_cohort(rng: np.random.Generator, n: int, loadings: np.ndarray, tails: str) -> np.ndarray:
    """Factors and errors are independent whatever the tails, so genes that share no factor are independent."""
    n_genes, n_factors = loadings.shape
    values = _innovations(rng, (n, n_genes), tails)
    values += _innovations(rng, (n, n_factors), tails) @ loadings.T
    return values


def draw_noisy_cohort(rng: np.random.Generator, n: int, loadings: np.ndarray, tails: str) -> np.ndarray:
    """Measurement error as large as each gene's own spread, which halves every correlation."""
    values = draw_cohort(rng, n, loadings, tails)
    values += _deviations(loadings) * _innovations(rng, values.shape, tails)
    return values


def draw_opposite_cohort(rng: np.random.Generator, n: int, loadings: np.ndarray, tails: str) -> np.ndarray:
    """A cohort with the inverse covariance. Negating every correlation would not leave a correlation matrix."""
    directions, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    values = _innovations(rng, (n, len(loadings)), tails)
    values -= (values @ directions * (1 - 1 / np.sqrt(1 + lengths**2))) @ directions.T
    return values


def _deviations(loadings: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + (loadings**2).sum(axis=1))


def _innovations(rng: np.random.Generator, shape: tuple[int, ...], tails: str) -> np.ndarray:
    """Independent values of mean 0 and variance 1."""
    if tails == "heavy":
        return rng.standard_t(_T_DEGREES, shape) * math.sqrt(1 - 2 / _T_DEGREES)
    if tails == "skewed":
        return (rng.lognormal(size=shape) - math.sqrt(math.e)) / math.sqrt(math.e * (math.e - 1))
    return rng.standard_normal(shape)
