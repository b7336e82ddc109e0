"""A cohort's genes as vectors of unit length, and their eigengenes and memberships."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import LinearOperator, eigsh

from fabdask._prepare import bounded_memory
from fabdask._prepare.bounded_memory import scratch_array
from fabdask._prepare.cohort import Cohort
from fabdask._stats.hidden_factors import FEWEST_GENES, estimate_hidden_factors
from fabdask._stats.standardise import Standardised, log_choose, standardise, testable

LEVEL = 0.05
"""Of the tests that a module is tighter than chance, and that a gene belongs to a module."""
_BLOCK_VALUES = 2**23


def blocks(rows: np.ndarray, width: int) -> list[np.ndarray]:
    """These rows of an array of this width, in runs that are small enough to hold in memory."""
    return np.array_split(rows, max(-(-len(rows) * width // _BLOCK_VALUES), 1))


class GeneVectors:
    """Genes x samples as the run tested them, with 0 for what is missing or untestable."""

    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        shape = self.n_genes, self.n = len(cohort.genes), cohort.n
        self.values = scratch_array(
            shape, np.float64 if 8 * shape[0] * shape[1] <= bounded_memory.HELD_BYTES else np.float32
        )
        self.usable, self.observed = np.zeros(self.n_genes, dtype=bool), np.zeros(self.n_genes, dtype=int)
        self._gaps: np.ndarray | None = None
        self.support = np.zeros(self.n_genes, dtype=int)
        """The number of samples on which a sparse gene rests, and 0 for other genes."""
        for span, strip in cohort.strips():
            profile = strip.profile
            usable = self.usable[span] = testable(profile, cohort.n_covariates)
            observed = self.observed[span] = profile["observed"]
            self.support[span] = np.where(profile["support"] > 0, profile["support"], np.maximum(profile["raised"], 0))
            self._store(span, strip)
            if (observed[usable] < self.n).any():
                self._gaps = scratch_array(shape, bool) if self._gaps is None else self._gaps
                self._gaps[span] = np.isnan(strip.values).T

    def _store(self, genes: slice | np.ndarray, strip: Standardised) -> None:
        scale = self.usable[genes] / np.sqrt(np.maximum(self.observed[genes], 1))
        self.values[genes] = (np.nan_to_num(strip.values) * scale).T

    @property
    def dimensions(self) -> int:
        """How many independent directions the samples give to a centred gene."""
        return self.cohort.n_effective - 1

    @property
    def freedom(self) -> np.ndarray:
        """The degrees of freedom of each gene's correlation with an eigengene."""
        return np.maximum((self.observed - self.cohort.n_covariates) * self.cohort.effective_share - 2, 1)

    def damped(self, least_level: float) -> GeneVectors:
        """The same genes with the factors damped as by `adjust_hidden`, but none whose eigenvalue is below this."""
        # Genes that rest on the same one or two samples are copies of each other, and would pass for a factor.
        informative = np.flatnonzero(self.usable & ~np.isin(self.support, (1, 2)))
        informative = informative if len(informative) >= FEWEST_GENES else np.flatnonzero(self.usable)
        parts, damped = blocks(informative, self.n), copy.copy(self)

        def strip(genes: np.ndarray) -> np.ndarray:
            return (
                self.values[genes] if self._gaps is None else np.where(self._gaps[genes], np.nan, self.values[genes])
            ).T

        factors = estimate_hidden_factors(
            lambda: map(strip, parts), self.n, len(informative), self.cohort.n_covariates, least_level
        )
        damped.cohort = replace(self.cohort, hidden=factors)
        damped.values = scratch_array((self.n_genes, self.n), np.float32)
        for genes in blocks(np.flatnonzero(self.usable), self.n):
            damped._store(genes, standardise(factors.damp(strip(genes)), self.cohort.design))
        return damped

    def along(self, genes: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Each gene's inner product with a vector of samples."""
        direction = direction.astype(self.values.dtype)
        return np.concatenate([self.values[part] @ direction for part in blocks(genes, self.n)])

    def directions(self, weights: sparse.csr_array) -> np.ndarray:
        """For each row of weights, the weighted sum of all genes, with unit length."""
        sums = np.asarray(weights.astype(self.values.dtype) @ self.values, dtype=np.float64)
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)

    def eigengene(self, genes: np.ndarray) -> np.ndarray:
        """The first principal component, of unit length, and with the sign of most of the genes."""
        parts, dtype = blocks(genes, self.n), self.values.dtype
        held = [self.values[genes]] if len(parts) == 1 else None

        def apply(vector: np.ndarray) -> np.ndarray:
            read = held or (self.values[part] for part in parts)
            return np.asarray(sum((part @ vector.astype(dtype)) @ part for part in read), dtype=np.float64)

        start = apply(np.random.default_rng(0).normal(size=self.n))
        operator = LinearOperator((self.n, self.n), apply, dtype=np.float64)
        vector = eigsh(operator, 1, which="LA", v0=start, ncv=min(self.n, 8), tol=np.finfo(dtype).eps ** 0.7)[1][:, 0]
        loadings = self.along(genes, vector)
        return -vector if (np.sign(loadings).sum() or loadings.sum()) < 0 else vector

    def membership(self, eigengenes: np.ndarray) -> np.ndarray:
        """Genes x eigengenes: Pearson's r over the samples that the gene has, and 0 if it is untestable."""
        columns = np.ascontiguousarray(eigengenes.T, dtype=self.values.dtype)
        r = np.asarray(self.values @ columns, dtype=np.float64)
        if self._gaps is not None:
            for part in blocks(np.flatnonzero(self.usable & (self.observed < self.n)), self.n):
                gaps = self._gaps[part].astype(np.float64)
                left = 1 - gaps @ eigengenes.T**2 - (gaps @ eigengenes.T) ** 2 / self.observed[part, None]
                r[part] /= np.sqrt(np.maximum(left, 1e-12))
        return np.clip(r, -1, 1)

    def may_join_modules(self, discoveries: sparse.csr_array) -> np.ndarray:
        """Which genes have a discovery, and vary in more than one sample."""
        return (np.diff(discoveries.indptr) > 0) & (self.support != 1)

    def hold_together(self, genes: np.ndarray, eigengene: np.ndarray) -> bool:
        """Whether these genes are more alike than chance allows, with and without their most extreme sample.

        Genes that stand out in one and the same sample correlate strongly, but they are no module.
        """
        r, n_usable, support = self.along(genes, eigengene), int(self.usable.sum()), self.support[genes]
        # A gene that rests on k of n samples has only as many arrangements as there are ways to choose them.
        log_arrangements = np.where(support > 0, log_choose(self.observed[genes], support), np.inf)
        if log_chance(r, self.dimensions, n_usable, log_arrangements) >= np.log(LEVEL):
            return False
        sample = self._direction_of_sample(int(np.abs(eigengene).argmax()))
        in_sample, rest = self.along(genes, sample), eigengene - (eigengene @ sample) * sample
        lengths = np.sqrt(np.maximum(1 - in_sample**2, 0)) * np.linalg.norm(rest)
        # Of a gene that rests on this sample alone, only rounding error is left.
        r = np.divide(
            self.along(genes, rest),
            lengths,
            out=np.zeros(len(genes)),
            where=(lengths > 1e-6) & (in_sample**2 < 1 - 1e-4),
        )
        return log_chance(r, self.dimensions - 1, n_usable, log_arrangements) < np.log(LEVEL)

    def _direction_of_sample(self, sample: int) -> np.ndarray:
        """The vector of a gene that differs from its baseline in this sample alone."""
        gene = standardise(np.eye(self.n, 1, -sample), self.cohort.design).values
        if self.cohort.hidden:
            gene = standardise(self.cohort.hidden.damp(gene), self.cohort.design).values
        return gene[:, 0] / np.sqrt(self.n)


def log_chance(r: np.ndarray, dimensions: int, n_genes: int, log_arrangements: np.ndarray) -> float:
    """Roughly the log of how many sets among `n_genes` independent genes would be as tight as the core of this one.

    False discoveries also form clusters, and any set of genes has a first principal component. `r` holds the genes'
    correlations with it, in d dimensions. Each gene's evidence, -(d - 1) log(1 - r^2), is about -2 log p. A sparse gene
    can match any pattern perfectly in one of its arrangements, so its evidence is limited to twice their log. The sum
    over the m strongest genes is about chi-square on m + d - 1 degrees of freedom, as the component was fitted. Its
    tail, by Chernoff's bound, is multiplied by the number of sets of m genes, and the best m of at least 3 is taken.
    """
    evidence = np.minimum(
        -(dimensions - 1) * np.log1p(-np.minimum(r.astype(float) ** 2, 1 - 1e-12)), 2 * log_arrangements
    )
    total = np.cumsum(np.sort(evidence)[::-1])
    m, log_gamma = np.arange(1, len(r) + 1), special.gammaln
    freedom = m + dimensions - 1
    ratio = np.maximum(total / freedom, 1)
    log_tail = freedom / 2 * (1 - ratio + np.log(ratio))
    log_directions = np.log(np.pi) / 2 + log_gamma(freedom / 2) - log_gamma(m / 2) - log_gamma(dimensions / 2)
    return float((log_tail + log_directions + log_choose(np.array(n_genes), m))[2:].min())


def labels_of(groups: list[np.ndarray], n_genes: int) -> np.ndarray:
    """Each gene's place in a list of groups of genes, or -1."""
    labels = np.full(n_genes, -1)
    for label, genes in enumerate(groups):
        labels[genes] = label
    return labels
