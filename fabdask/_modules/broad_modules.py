"""From a graph of discoveries to modules: communities seed them, and eigengenes settle who belongs."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from fabdask._modules.eigengenes import GeneVectors
from fabdask._options.modules import ModuleSettings

_ROUNDS = 3
"""Small modules hide beside large ones, so the genes that are left over are searched again."""
_STEPS = (1, 2, 4, 8, 8, 8, 1)
"""Of reassignment, between the times at which modules may merge or go."""
_LEVEL = 0.05
_BY_SIZE = 0.5
"""The part of that level that modules share by their size, as more genes belong to a large one. The rest is even."""


class Detector:
    def __init__(self, profiles: GeneVectors, settings: ModuleSettings) -> None:
        self._profiles, self._settings = profiles, settings
        self._known: dict[bytes, np.ndarray] = {}

    def modules(self, graph: sparse.csr_array, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each gene's label, and the eigengenes as rows. The search meets the genes in a shuffle of this `order`."""
        order = np.random.default_rng(self._settings.seed).permutation(order)
        groups: list[np.ndarray] = []
        for _ in range(_ROUNDS):
            free = order[self._labels(groups)[order] < 0]
            seeds = [np.sort(free[part]) for part in _communities(graph[free][:, free], self._settings)]
            if not (seeds := [genes for genes in seeds if self._is_real(genes)]):
                break
            groups = self._settled(groups + seeds)
        rank = np.argsort(order)
        groups.sort(key=lambda genes: (-len(genes), rank[genes].min()))
        return self._labels(groups), self._eigengenes(groups)

    def _labels(self, groups: list[np.ndarray]) -> np.ndarray:
        labels = np.full(self._profiles.n_genes, -1)
        for label, genes in enumerate(groups):
            labels[genes] = label
        return labels

    def _eigengene(self, genes: np.ndarray) -> np.ndarray:
        if (key := genes.tobytes()) not in self._known:
            self._known[key] = self._profiles.eigengene(genes)
        return self._known[key]

    def _eigengenes(self, groups: list[np.ndarray]) -> np.ndarray:
        return np.array([self._eigengene(genes) for genes in groups]).reshape(len(groups), self._profiles.n)

    def _strength(self, r: np.ndarray) -> np.ndarray:
        return r if self._settings.signed else np.abs(r)

    def _is_real(self, genes: np.ndarray) -> bool:
        r = self._profiles.along(genes, self._eigengene(genes))
        return log_chance(r, self._profiles.dimensions, int(self._profiles.usable.sum())) < np.log(_LEVEL)

    def _settled(self, groups: list[np.ndarray]) -> list[np.ndarray]:
        """Merge and reassign until no gene moves."""
        for steps in _STEPS:
            before, groups = groups, self._assigned(self._merged(groups), steps)
            self._known = {key: self._known[key] for genes in groups if (key := genes.tobytes()) in self._known}
            if len(before) == len(groups) and all(map(np.array_equal, before, groups)):
                break
        return self._merged(groups)

    def _merged(self, groups: list[np.ndarray]) -> list[np.ndarray]:
        groups = list(groups)
        while len(groups) > 1:
            eigengenes = self._eigengenes(groups)
            closeness = np.triu(self._strength(eigengenes @ eigengenes.T), 1)
            if min(closeness.max(), 1) <= self._settings.merge:
                break
            a, b = np.unravel_index(closeness.argmax(), closeness.shape)
            groups[a] = np.union1d(groups[a], groups.pop(b))
        return groups

    def _assigned(self, groups: list[np.ndarray], steps: int) -> list[np.ndarray]:
        """Each gene goes to its best module, if its membership is large enough, and significant over all modules.

        Between steps, the eigengenes follow their new genes by one step of the power method.
        """
        if not groups:
            return []
        profiles, settings = self._profiles, self._settings
        freedom, which = np.unique(profiles.freedom, return_inverse=True)
        sizes = np.array(list(map(len, groups)))
        t = special.stdtrit(
            freedom[:, None], _LEVEL / 2 * (_BY_SIZE * sizes / sizes.sum() + (1 - _BY_SIZE) / len(sizes))
        )
        least = np.maximum(np.sqrt(t**2 / (t**2 + freedom[:, None])), settings.min_membership)
        eigengenes, labels, genes = self._eigengenes(groups), self._labels(groups), np.arange(profiles.n_genes)
        for left in reversed(range(steps)):
            r = profiles.membership(eigengenes)
            best = self._strength(r).argmax(axis=1)
            before, labels = labels, np.where(self._strength(r[genes, best]) >= least[which, best], best, -1)
            if not left or np.array_equal(before, labels):
                break
            weights = sparse.csr_array((r[genes, best] * (labels >= 0), (best, genes)), shape=r.shape[::-1])
            eigengenes = profiles.directions(weights)
        members = (np.flatnonzero(labels == label) for label in range(len(groups)))
        return [genes for genes in members if len(genes) >= settings.min_size and self._is_real(genes)]


def _communities(graph: sparse.csr_array, settings: ModuleSettings) -> list[np.ndarray]:
    """By Louvain's method. The Leiden of the same library draws from C's generator, which no seed reaches."""
    if not graph.nnz:
        return []
    from sknetwork.clustering import Louvain

    method = Louvain(settings.resolution, "newman", return_probs=False, return_aggregate=False)
    labels = method.fit_predict(sparse.csr_matrix(abs(graph)).sorted_indices())
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) >= settings.min_size)]


def log_chance(r: np.ndarray, dimensions: int, n_genes: int) -> float:
    """Roughly the log of how many sets among independent genes would be as tight as the core of this one.

    False discoveries also form communities, and any set of genes has a first component. `r` holds the correlations with
    it. For the m largest, x = -(d - 1) sum log(1 - r^2) is about chi-square on m + d - 1 degrees of freedom, as the
    component was fitted in d dimensions. Its tail, by Chernoff's bound, is multiplied by the number of sets of m genes.
    """
    x = np.cumsum(np.sort(-(dimensions - 1) * np.log1p(-np.minimum(r**2, 1 - 1e-12)))[::-1])
    m, gamma = np.arange(1, len(r) + 1), special.gammaln
    freedom = m + dimensions - 1
    ratio = np.maximum(x / freedom, 1)
    tail = freedom / 2 * (1 - ratio + np.log(ratio))
    directions = np.log(np.pi) / 2 + gamma(freedom / 2) - gamma(m / 2) - gamma(dimensions / 2)
    sets = gamma(n_genes + 1) - gamma(m + 1) - gamma(n_genes - m + 1)
    return float((tail + directions + sets)[2:].min())
