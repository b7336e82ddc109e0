"""A cohort's genes as vectors of unit length, and their eigengenes and memberships."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from fabdask._prepare import reload
from fabdask._prepare.reload import ReloadedCohort, scratch_array
from fabdask._stats.standardise import testable

_STRIP_VALUES = 2**23


class GeneVectors:
    """Genes x samples as the run tested them, with 0 for what is missing or untestable."""

    def __init__(self, cohort: ReloadedCohort) -> None:
        shape = self.n_genes, self.n = len(cohort.genes), len(cohort.samples)
        n_covariates = 0 if cohort.design is None else cohort.design.shape[1] - 1
        self.dimensions = self.n - 1 - n_covariates
        self.values = scratch_array(shape, np.float64 if 8 * shape[0] * shape[1] <= reload.HELD_BYTES else np.float32)
        self.usable, self.observed = np.zeros(self.n_genes, dtype=bool), np.zeros(self.n_genes, dtype=int)
        self._gaps: np.ndarray | None = None
        for span, done in cohort.strips():
            usable = self.usable[span] = testable(done.profile, n_covariates)
            observed = self.observed[span] = done.profile["observed"]
            self.values[span] = (np.nan_to_num(done.values) * (usable / np.sqrt(np.maximum(observed, 1)))).T
            if (observed[usable] < self.n).any():
                self._gaps = scratch_array(shape, bool) if self._gaps is None else self._gaps
                self._gaps[span] = np.isnan(done.values).T
        self.freedom = np.maximum(self.observed - 2 - n_covariates, 1)
        """Of each gene's correlation with an eigengene."""

    def _parts(self, genes: np.ndarray) -> list[np.ndarray]:
        return np.array_split(genes, -(-len(genes) * self.n // _STRIP_VALUES) or 1)

    def _reader(self, genes: np.ndarray) -> Callable[[], Iterator[np.ndarray]]:
        parts = self._parts(genes)
        held = [self.values[genes]] if len(parts) == 1 else None
        return lambda: iter(held) if held else (self.values[part] for part in parts)

    def along(self, genes: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Each gene's inner product with a vector of samples."""
        return np.concatenate([self.values[part] @ direction.astype(self.values.dtype) for part in self._parts(genes)])

    def combined(self, genes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of these genes. `weights` has a value for every gene."""
        return np.asarray(sum(weights[part] @ self.values[part] for part in self._parts(genes)))

    def directions(self, weights: sparse.csr_array) -> np.ndarray:
        """For each row of weights, the weighted sum of all genes, with unit length."""
        sums = np.asarray(weights.astype(self.values.dtype) @ self.values, dtype=np.float64)
        return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-300)

    def eigengene(self, genes: np.ndarray) -> np.ndarray:
        """The first principal component, of unit length, and with the sign of most of the genes."""
        read, dtype = self._reader(genes), self.values.dtype

        def apply(vector: np.ndarray) -> np.ndarray:
            return np.asarray(sum((part @ vector.astype(dtype)) @ part for part in read()), dtype=np.float64)

        start = apply(np.random.default_rng(0).normal(size=self.n))
        operator = LinearOperator((self.n, self.n), apply, dtype=np.float64)
        vector = eigsh(operator, 1, which="LA", v0=start, ncv=min(self.n, 8), tol=np.finfo(dtype).eps ** 0.7)[1][:, 0]
        loadings = np.concatenate([part @ vector.astype(dtype) for part in read()])
        return -vector if (np.sign(loadings).sum() or loadings.sum()) < 0 else vector

    def membership(self, eigengenes: np.ndarray) -> np.ndarray:
        """Genes x eigengenes: Pearson's r over the samples that the gene has, and 0 if it is untestable."""
        columns = np.ascontiguousarray(eigengenes.T, dtype=self.values.dtype)
        r = np.asarray(self.values @ columns, dtype=np.float64)
        if self._gaps is not None:
            for part in self._parts(np.flatnonzero(self.usable & (self.observed < self.n))):
                gaps = self._gaps[part].astype(np.float64)
                left = 1 - gaps @ eigengenes.T**2 - (gaps @ eigengenes.T) ** 2 / self.observed[part, None]
                r[part] /= np.sqrt(np.maximum(left, 1e-12))
        return np.clip(r, -1, 1)
