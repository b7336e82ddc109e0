"""Broad modules: communities in the graph of discoveries seed them, and eigengenes settle which genes belong."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from fabdask._modules.eigengenes import LEVEL, GeneVectors, labels_of
from fabdask._options.modules import ModuleSettings

_SEARCHES = 3
"""Small modules hide beside large ones, so the genes that are left over are searched again."""
_STEPS = (1, 2, 4, 8, 8, 8, 1)
"""How often genes are reassigned between the times at which modules may merge or be dropped."""
_SHARED_BY_SIZE = 0.5
"""Membership is tested with a Bonferroni correction across modules. This part of the level is divided among them in
proportion to their sizes, since more genes belong to a large module. The rest is divided equally."""


class BroadModuleSearch:
    """A group is a sorted array of the positions of genes."""

    def __init__(self, vectors: GeneVectors, graph: sparse.csr_array, settings: ModuleSettings) -> None:
        self._vectors, self._graph, self._settings = vectors, graph, settings
        self._may_join = vectors.may_join_modules(graph)
        self._cached_eigengenes: dict[bytes, np.ndarray] = {}

    def groups(self, order: np.ndarray) -> list[np.ndarray]:
        """The genes of each module. The search meets the genes in this order."""
        groups: list[np.ndarray] = []
        for _ in range(_SEARCHES):
            free = order[labels_of(groups, self._vectors.n_genes)[order] < 0]
            weights = abs(self._graph[free][:, free]).sorted_indices()
            seeds = self._seeds(free, _louvain(weights, self._settings)) if weights.nnz else []
            if not seeds and not groups:
                # Where the graph holds a single module, Louvain's method cuts it into pieces that may all be too small.
                seeds = self._seeds(free, csgraph.connected_components(weights, directed=False)[1])
            if not seeds:
                break
            groups = self._settled(groups + seeds)
        return groups

    def _seeds(self, genes: np.ndarray, communities: np.ndarray) -> list[np.ndarray]:
        """Those of the communities of these genes that are large and tight enough to seed a module."""
        large = np.flatnonzero(np.bincount(communities) >= self._settings.fewest_genes)
        return list(filter(self._holds_together, (np.sort(genes[communities == each]) for each in large)))

    def _eigengene(self, genes: np.ndarray) -> np.ndarray:
        key = genes.tobytes()
        if key not in self._cached_eigengenes:
            self._cached_eigengenes[key] = self._vectors.eigengene(genes)
        return self._cached_eigengenes[key]

    def _eigengenes(self, groups: list[np.ndarray]) -> np.ndarray:
        return np.array([self._eigengene(genes) for genes in groups])

    def _strength(self, r: np.ndarray) -> np.ndarray:
        return r if self._settings.signed else np.abs(r)

    def _holds_together(self, genes: np.ndarray) -> bool:
        return self._vectors.hold_together(genes, self._eigengene(genes))

    def _settled(self, groups: list[np.ndarray]) -> list[np.ndarray]:
        """Merge modules and reassign genes until no gene moves."""
        for steps in _STEPS:
            before, groups = groups, self._reassigned(self._merged(groups), steps)
            current = {genes.tobytes() for genes in groups}
            self._cached_eigengenes = {key: each for key, each in self._cached_eigengenes.items() if key in current}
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

    def _reassigned(self, groups: list[np.ndarray], steps: int) -> list[np.ndarray]:
        """Each gene with a discovery goes to its best module, if its membership is large enough and significant.

        Between steps, the eigengenes follow their new genes by one step of the power method.
        """
        if not groups:
            return []
        vectors, settings = self._vectors, self._settings
        freedom, freedom_row = np.unique(vectors.freedom, return_inverse=True)
        sizes = np.array(list(map(len, groups)))
        levels = LEVEL * (_SHARED_BY_SIZE * sizes / sizes.sum() + (1 - _SHARED_BY_SIZE) / len(sizes))
        t = special.stdtrit(freedom[:, None], levels / 2)
        threshold = np.maximum(np.sqrt(t**2 / (t**2 + freedom[:, None])), settings.min_membership)
        eigengenes, labels = self._eigengenes(groups), labels_of(groups, vectors.n_genes)
        genes = np.arange(vectors.n_genes)
        for steps_left in reversed(range(steps)):
            r = vectors.membership(eigengenes)
            best = self._strength(r).argmax(axis=1)
            belongs = self._may_join & (self._strength(r[genes, best]) >= threshold[freedom_row, best])
            before, labels = labels, np.where(belongs, best, -1)
            if not steps_left or np.array_equal(before, labels):
                break
            weights = sparse.csr_array((r[genes, best] * belongs, (best, genes)), shape=r.shape[::-1])
            eigengenes = vectors.directions(weights)
        members = (np.flatnonzero(labels == label) for label in range(len(groups)))
        return [genes for genes in members if len(genes) >= settings.fewest_genes and self._holds_together(genes)]


def _louvain(weights: sparse.csr_array, settings: ModuleSettings) -> np.ndarray:
    """Each node's community by Louvain's method: from scikit-network, or where that is not installed from NetworkX.

    The Leiden method of scikit-network draws from the C library's generator, which cannot be seeded.
    """
    try:
        from sknetwork.clustering import Louvain
    except ImportError:
        import networkx

        graph = networkx.from_scipy_sparse_array(weights)
        found = networkx.community.louvain_communities(
            graph, resolution=settings.resolution, threshold=1e-3, seed=settings.seed
        )
        return labels_of([np.array(list(nodes)) for nodes in found], weights.shape[0])
    method = Louvain(settings.resolution, "newman", return_probs=False, return_aggregate=False)
    return method.fit_predict(sparse.csr_matrix(weights))
