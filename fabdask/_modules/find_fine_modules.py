"""Fine modules: clusters of genes by average linkage, once the cohort's broad factors are damped.

Where genes are vectors of unit length, the mean r between two clusters is the inner product of their mean vectors. So
the tree is built from one vector for each cluster, and no matrix of all pairs of genes is needed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from fabdask._messages import flag
from fabdask._modules.eigengenes import GeneVectors, blocks
from fabdask._prepare.bounded_memory import scratch_array
from fabdask._progress import Observer
from fabdask._stats.hidden_factors import FEWEST_GENES

BETWEEN, WITHIN = 2.5, 3.75
"""The least mean r between the two branches of a module, and over all of its pairs, in standard errors of r."""
LEAST_DAMPED = 12
"""A factor that explains less than this many genes' variance is not damped, since a pathway can do as much. This
matters where there are fewer than 12 genes for each sample, as with single cells."""


@dataclass(frozen=True)
class Dendrogram:
    """Nodes 0 to `n_genes` - 1 are the genes, and merge k makes node `n_genes` + k. Some genes may be in no merge."""

    n_genes: int
    branches: np.ndarray
    """For each merge, the two nodes that it joins. Both were made earlier."""
    r: np.ndarray
    """For each merge, the mean correlation between the genes of one branch and those of the other."""

    def sizes(self) -> np.ndarray:
        """The number of genes below each node."""
        sizes = [1] * self.n_genes
        for left, right in self.branches.tolist():
            sizes.append(sizes[left] + sizes[right])
        return np.array(sizes)

    def mean_r_within(self) -> np.ndarray:
        """For each merge, the mean correlation over all pairs of the genes below it."""
        sizes, sums = self.sizes(), [0.0] * self.n_genes
        between = self.r * sizes[self.branches].prod(axis=1)
        for (left, right), total in zip(self.branches.tolist(), between.tolist(), strict=True):
            sums.append(sums[left] + sums[right] + total)
        merged = sizes[self.n_genes :]
        return np.array(sums[self.n_genes :]) / (merged * (merged - 1) / 2)

    def clusters(self, accepted: np.ndarray) -> list[np.ndarray]:
        """The genes below each accepted merge that lies below no other accepted merge."""
        top = np.full(self.n_genes + len(self.r), -1)
        for merge in reversed(range(len(self.r))):
            node = self.n_genes + merge
            top[self.branches[merge]] = node if top[node] < 0 and accepted[merge] else top[node]
        of_genes = top[: self.n_genes]
        return [np.flatnonzero(of_genes == node) for node in np.unique(of_genes[of_genes >= 0])]


def find_fine_modules(
    vectors: GeneVectors, graph: sparse.csr_array, order: np.ndarray, min_size: int, observer: Observer
) -> tuple[list[np.ndarray], Dendrogram]:
    """The modules, and the tree of all tested genes. `graph` holds the discoveries, and ties go by this `order`."""
    damped, genes = _damped(vectors, observer), order[vectors.usable[order]]
    branches, r = average_linkage(_working_copy(damped, genes), observer)
    nodes = np.append(genes, damped.n_genes + np.arange(len(r)))
    tree, standard_error = Dendrogram(damped.n_genes, nodes[branches], r), 1 / np.sqrt(damped.dimensions)
    accepted = (tree.r >= BETWEEN * standard_error) & (tree.mean_r_within() >= WITHIN * standard_error)
    may_join = vectors.may_join_modules(graph)
    if vectors.cohort.hidden:
        # With hidden factors damped, single pairs are near the limit of detection, and many genes of a real pathway
        # have no discovery of their own. There it is enough that their module has one, unless they are sparse.
        may_join |= vectors.support == 0
    clusters = [each[may_join[each]] for each in tree.clusters(accepted & (tree.sizes()[tree.n_genes :] >= min_size))]

    def is_module(genes: np.ndarray) -> bool:
        if len(genes) < min_size or (vectors.cohort.hidden and not graph[genes][:, genes].nnz):
            return False
        return damped.hold_together(genes, damped.eigengene(genes))

    return list(filter(is_module, clusters)), tree


def _damped(vectors: GeneVectors, observer: Observer) -> GeneVectors:
    if vectors.cohort.hidden:
        if 0 < vectors.cohort.hidden.level(int(vectors.usable.sum())) < LEAST_DAMPED / 3:
            observer.warn(
                f"With so many samples for each gene, {flag('adjust_hidden')} damps factors as small as a pathway, so "
                f"few fine modules may be left. For more, run the test without it, and give {flag('detail', 'fine')}."
            )
        return vectors
    if vectors.usable.sum() >= FEWEST_GENES:
        return vectors.damped(LEAST_DAMPED)
    observer.warn(
        f"With fewer than {FEWEST_GENES} genes the cohort's broad factors cannot be told from modules, so they are not "
        "damped, and the fine modules may be as large as broad ones. Test more genes."
    )
    return vectors


def _working_copy(vectors: GeneVectors, genes: np.ndarray) -> np.ndarray:
    """A row for each gene, in single precision, such that the inner product of two rows is their genes' r.

    With far more samples than genes, the rows of a Cholesky factor of the correlations serve, and are shorter. The
    identity is added to make that matrix positive definite, which changes no product of two different rows.
    """
    if vectors.n > 2 * len(genes) > 0:
        correlations = np.eye(len(genes))
        for samples in blocks(np.arange(vectors.n), len(genes)):
            part = vectors.values[genes, samples[0] : samples[-1] + 1]
            correlations += part @ part.T
        return linalg.cholesky(correlations, lower=True, overwrite_a=True).astype(np.float32, order="C")
    copy = scratch_array((len(genes), vectors.n), np.float32)
    for rows in blocks(np.arange(len(genes)), vectors.n):
        copy[rows] = vectors.values[genes[rows]]
    return copy


def average_linkage(means: np.ndarray, observer: Observer) -> tuple[np.ndarray, np.ndarray]:
    """The two nodes and the mean inner product of each merge, for these rows, which are overwritten.

    Each round merges all clusters that are each other's nearest neighbours. That is exact for average linkage, since a
    merged cluster is never nearer to a third than both of its parts were. For the same reason, only the clusters whose
    nearest neighbour was merged need to look for a new one.
    """
    n_rows = count = len(means)
    node, size = np.arange(count), np.ones(count)
    nearest, closeness, stale = np.zeros(count, dtype=int), np.zeros(count), np.ones(count, dtype=bool)
    branches, heights = [np.empty((0, 2), dtype=int)], [np.empty(0)]
    while count > 1:
        for rows in blocks(np.flatnonzero(stale), max(count, means.shape[1])):
            products, each = means[rows] @ means[:count].T, np.arange(len(rows))
            products[each, rows] = -np.inf
            nearest[rows] = products.argmax(axis=1)
            closeness[rows] = products[each, nearest[rows]]
        own = np.arange(count)
        first = np.flatnonzero((nearest[nearest] == own) & (own < nearest))
        if not len(first):  # Ties and rounding can leave no mutual pair. The closest pair of all may always merge.
            first = np.array([closeness.argmax()])
        second = nearest[first]
        branches.append(np.column_stack([node[first], node[second]]))
        heights.append(closeness[first])
        for a, b in zip(first, second, strict=True):
            means[a] += (means[b] - means[a]) * (size[b] / (size[a] + size[b]))
        size[first] += size[second]
        node[first] = 2 * n_rows - count + np.arange(len(first))
        stale = np.isin(nearest, np.append(first, second))

        # The last rows move into the rows that fell empty, so that the remaining clusters stay one block.
        count -= len(second)
        empty, moved = second[second < count], np.setdiff1d(own[count:], second)
        for target, source in zip(empty, moved, strict=True):
            means[target] = means[source]
        was, now = own[:count].copy(), np.zeros_like(own)
        was[empty] = moved
        now[was] = own[:count]
        node, size, nearest, closeness, stale = node[was], size[was], now[nearest[was]], closeness[was], stale[was]
        observer.progress("Clustering the genes", n_rows - count, n_rows - 1)
    return np.concatenate(branches), np.concatenate(heights)
