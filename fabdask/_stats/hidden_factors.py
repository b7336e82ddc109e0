"""Damps the broad factors of a cohort, such as batch and cell composition, that make nearly all genes correlate.

Let Z be the samples x genes matrix of the q standardised genes, each of unit length, and let ZZ' have eigenvalues w and
eigenvectors u. Every factor that is stronger than the average one is shrunk, the strongest ones most:

    level = max(least_level, q / min(n - 1, q), the 201st eigenvalue)
    Y = Z - sum over the k with w_k > level of (1 - (level / w_k)^0.75) u_k u_k' Z
    n_effective = min(n, 1 + 1 / (mean of r^2 over the pairs of Y))

This is close to whitening the samples (Wainberg and others, 2021), with the effective sample size of Efron (2009).
With covariates, n is less their rank. No matrix of genes x genes is formed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from fabdask._messages import flag
from fabdask._stats.standardise import Standardised, standardise

FEWEST_GENES = 200
"""With fewer genes, every group of co-expressed genes counts as a factor, and nearly all power is lost."""
MOST_FACTORS = 200
EXACT_SAMPLES = 2048
"""Up to this many samples ZZ' is formed. Beyond it, a randomised SVD finds the leading factors."""
_EXPONENT = 0.75
_EXTRA_VECTORS, _POWER_STEPS = 40, 3
_SAMPLED_GENES, _SAMPLED_VALUES = 1024, 2**25
_FILLING_STEPS, _FILLING_TOLERANCE = 50, 1e-3

Strips = Callable[[], Iterable[np.ndarray]]
"""Each call goes once through all genes, as arrays of samples x standardised genes with NaN or 0 where missing."""


@dataclass(frozen=True)
class HiddenFactors:
    vectors: np.ndarray
    """Samples x factors: the eigenvectors u, in single precision."""
    ratios: np.ndarray
    """level / w, for each factor."""
    strengths: np.ndarray
    """Each factor's share of the genes' variance, w / q."""
    n_effective: int

    def level(self, n_genes: int) -> float:
        """The eigenvalue above which factors were damped, among this many genes. 0 if none was."""
        return float((self.ratios * self.strengths).max(initial=0)) * n_genes

    def damp(self, values: np.ndarray) -> np.ndarray:
        """Y, for some samples x genes of Z on any scale. The genes are not scaled again, and NaN stays NaN."""
        vectors, gaps = self.vectors.astype(values.dtype, copy=False), np.isnan(values)
        incomplete = np.flatnonzero(gaps.any(axis=0))
        if len(incomplete):
            values = values.copy()
            values[:, incomplete] = self._filled(values[:, incomplete], vectors)
        damped = values - vectors @ ((1 - self.ratios**_EXPONENT).astype(values.dtype)[:, None] * (vectors.T @ values))
        if len(incomplete):
            damped[gaps] = np.nan
        return damped

    def _filled(self, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The genes with each missing value replaced by its expectation, given the factors and the observed values.

        Zeros in their place would hide a part of each gene's factors, which would then not be damped.
        """
        gaps, filled = np.isnan(values), np.nan_to_num(values)
        predictor, scale = vectors * (1 - self.ratios).astype(values.dtype), np.sqrt(np.mean(filled**2, axis=0))
        moving = np.flatnonzero(scale > 0)
        for _ in range(_FILLING_STEPS):
            before = filled[:, moving]
            after = filled[:, moving] = np.where(gaps[:, moving], predictor @ (vectors.T @ before), before)
            moving = moving[np.abs(after - before).max(axis=0) > _FILLING_TOLERANCE * scale[moving]]
            if not len(moving):
                break
        return filled

    def adjust(self, genes: Standardised, design: np.ndarray | None) -> Standardised:
        """The genes damped and standardised again. Their moments are now Y's, and the rest of their profile stays."""
        adjusted, profile = standardise(self.damp(genes.values), design), genes.profile.copy()
        for moment in "skewness", "kurtosis", "extreme":
            profile[moment] = adjusted.profile[moment]
        return replace(genes, values=adjusted.values, profile=profile)


def estimate_hidden_factors(
    strips: Strips, n: int, n_genes: int, n_covariates: int = 0, least_level: float = 0
) -> HiddenFactors:
    """The factors of the `n_genes` genes that `strips` gives. Genes that are 0 throughout do not count."""
    eigenvalues, vectors, q = _eigenvectors(strips, n)
    n_free = n - n_covariates
    beyond_most = eigenvalues[MOST_FACTORS] if len(eigenvalues) > MOST_FACTORS else 0
    level = max(least_level, q / max(min(n_free - 1, q), 1), beyond_most)
    strong = eigenvalues > level
    factors = HiddenFactors(
        np.ascontiguousarray(vectors[:, strong], np.float32),
        level / eigenvalues[strong],
        eigenvalues[strong] / max(q, 1),
        n_free,
    )
    mean_square = _mean_square_r(strips, factors, n_genes)
    return replace(factors, n_effective=int(min(n_free, 1 + 1 / max(mean_square, 1e-300))))


def too_few_genes(cohort: str, n_genes: int) -> str:
    return (
        f"{flag('adjust_hidden')} needs at least {FEWEST_GENES} genes that vary, and {cohort} has {n_genes:,} among "
        "those tested. With so few, any group of co-expressed genes would count as a hidden factor. Test more genes, "
        f"and name the few with {flag('genes_of_interest')}; or give the factors as {flag('covariates')}."
    )


def _unit_length(strip: np.ndarray) -> np.ndarray:
    """The genes that are not 0 throughout, with unit length and with 0 where they are missing."""
    gaps = np.isnan(strip)
    if gaps.any():
        strip = np.where(gaps, 0, strip)
    lengths = np.sqrt(np.einsum("ij,ij->j", strip, strip))
    return (strip if lengths.all() else strip[:, lengths > 0]) / lengths[lengths > 0]


def _sample_products(strips: Strips, n: int) -> tuple[np.ndarray, int]:
    """ZZ', and the number of genes in Z."""
    products, q = np.zeros((n, n)), 0
    for genes in map(_unit_length, strips()):
        products += genes @ genes.T
        q += genes.shape[1]
    return products, q


def _eigenvectors(strips: Strips, n: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The eigenvalues of ZZ' in falling order, its eigenvectors, and the number of genes."""
    if n <= EXACT_SAMPLES:
        products, q = _sample_products(strips, n)
        eigenvalues, vectors = np.linalg.eigh(products)
        return eigenvalues[::-1], vectors[:, ::-1], q
    # Only the leading factors are found, by subspace iteration (Halko, Martinsson and Tropp, 2011).
    basis = np.random.default_rng(0).standard_normal((n, min(MOST_FACTORS + _EXTRA_VECTORS, n)), np.float32)
    for _ in range(_POWER_STEPS):
        product = np.zeros_like(basis)
        for genes in map(_unit_length, strips()):
            product += genes @ (genes.T @ basis)
        basis = _orthonormal(product)
    scores = np.vstack([genes.T @ basis for genes in map(_unit_length, strips())]).astype(np.float64)
    eigenvalues, rotation = np.linalg.eigh(scores.T @ scores)
    return eigenvalues[::-1], basis @ rotation[:, ::-1].astype(np.float32), len(scores)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of a tall matrix. Two matrix products are much quicker than a QR decomposition."""
    columns = columns.astype(np.float64)
    eigenvalues, rotation = np.linalg.eigh(columns.T @ columns)
    kept = eigenvalues > 1e-12 * eigenvalues[-1]
    return (columns @ (rotation[:, kept] / np.sqrt(eigenvalues[kept]))).astype(np.float32)


def _mean_square_r(strips: Strips, factors: HiddenFactors, n_genes: int) -> float:
    """The mean of r^2 over all pairs, from the norm of YY'; or with many samples, over evenly spaced genes."""
    n = len(factors.vectors)
    if n <= EXACT_SAMPLES:
        products, q = _sample_products(lambda: map(factors.damp, strips()), n)
    else:
        step, seen, kept = -(-n_genes // min(_SAMPLED_GENES, max(_SAMPLED_VALUES // n, 64))), 0, []
        for strip in strips():
            kept.append(_unit_length(factors.damp(np.ascontiguousarray(strip[:, -seen % step :: step]))))
            seen += strip.shape[1]
        genes = np.hstack(kept)
        products, q = (genes.T @ genes).astype(np.float64), genes.shape[1]
    return float((np.sum(products**2) - q) / max(q * (q - 1), 1))
