"""Whether a module's genes go together in another cohort as they do in their own."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.enrichment import adjusted

DRAWS = 999
_MOST_SAMPLES = 1000
_FEWEST_GENES = 3


def projected(other: GeneVectors, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Samples x modules: the same weighted sums of genes, with standard deviation 1. NaN if too few genes are there."""
    scores = np.full((other.n, labels.max() + 1), np.nan)
    for label in range(scores.shape[1]):
        if len(genes := np.flatnonzero(other.usable & (labels == label))) >= _FEWEST_GENES:
            total = other.combined(genes, weights)
            scores[:, label] = total / (total.std(ddof=1) or np.nan)
    return scores


def preservation(
    other: GeneVectors, labels: np.ndarray, membership: np.ndarray, tested: np.ndarray, seed: int
) -> pd.DataFrame:
    """Each module's coherence in `other`, against that of random sets of as many of the `tested` genes.

    Coherence is the mean r of a module's pairs, once each gene is turned by the sign of its membership. The random sets
    get the same signs, so that what all genes of a cohort share does not count.
    """
    rng, shared, count = np.random.default_rng(seed), np.flatnonzero(other.usable & tested), labels.max() + 1
    samples = np.sort(rng.permutation(other.n)[:_MOST_SAMPLES])
    values = np.asarray(other.values[np.ix_(shared, samples)], dtype=np.float32)
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-20)
    squares = np.einsum("ij,ij->i", values, values)
    labels, membership = labels[shared], membership[shared]
    inside = np.flatnonzero(labels >= 0)
    inside = inside[np.argsort(labels[inside], kind="stable")]
    sizes = np.bincount(labels[inside], minlength=count)
    starts, signs = np.append(0, np.cumsum(sizes)), np.sign(membership[inside]).astype(np.float32)
    pairs = np.where(sizes >= _FEWEST_GENES, sizes * (sizes - 1.0), np.nan)

    def sums(genes: np.ndarray) -> np.ndarray:
        return sparse.csr_array((signs, genes, starts), shape=(count, len(shared))) @ values

    def coherence(genes: np.ndarray) -> np.ndarray:
        own = np.bincount(labels[inside], squares[genes], count)
        return (np.square(sums(genes), dtype=np.float64).sum(axis=1) - own) / pairs

    observed = coherence(inside)
    random = np.array([coherence(rng.permutation(len(shared))[: len(inside)]) for _ in range(DRAWS)])
    p = np.where(np.isnan(observed), np.nan, (1 + (random >= observed - 1e-6).sum(axis=0)) / (1 + DRAWS))
    spread = random.std(axis=0)
    agreement = np.full(count, np.nan)
    for label, total in enumerate(sums(inside)):
        if sizes[label] >= _FEWEST_GENES:
            part = slice(starts[label], starts[label + 1])
            turned = values[inside[part]] * signs[part, None]
            rest = total - turned
            there = np.einsum("ij,ij->i", turned, rest) / np.maximum(np.linalg.norm(rest, axis=1), 1e-20)
            with np.errstate(all="ignore"):
                agreement[label] = np.corrcoef(np.abs(membership[inside[part]]), there)[0, 1]
    columns = {
        "genes": sizes,
        "coherence": observed,
        "by_chance": random.mean(axis=0),
        "z": (observed - random.mean(axis=0)) / np.where(spread > 1e-6, spread, np.nan),
        "p": p,
        "q": adjusted(p),
        "hub_agreement": agreement,
    }
    return pd.DataFrame(columns).rename_axis("module")
