"""Modules in another cohort: their scores there, and whether their genes are still co-expressed."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from fabdask._modules.eigengenes import GeneVectors, blocks
from fabdask._modules.enrichment import benjamini_hochberg, mean_expression, strata_of

DRAWS = 999
_MOST_SAMPLES = 1000
_FEWEST_GENES = 3
_STRATUM_SIZE = 50


def projected(other: GeneVectors, labels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Samples x modules: the same weighted sums of genes, with standard deviation 1. NaN if too few genes are there."""
    scores = np.full((other.n, labels.max() + 1), np.nan)
    for label in range(scores.shape[1]):
        genes = np.flatnonzero(other.usable & (labels == label))
        if len(genes) >= _FEWEST_GENES:
            total = np.asarray(sum(weights[part] @ other.values[part] for part in blocks(genes, other.n)))
            scores[:, label] = total / (total.std(ddof=1) or np.nan)
    return scores


def preservation(
    other: GeneVectors, labels: np.ndarray, membership: np.ndarray, tested: np.ndarray, seed: int
) -> pd.DataFrame:
    """Each module's coherence in `other`, against that of random sets of the `tested` genes.

    Coherence is the mean r of a module's pairs, once each gene is multiplied by the sign of its membership. In a random
    set each gene is replaced by one of similar mean expression in the other cohort, and keeps its sign. So neither
    what all genes of a cohort share counts, nor that well-expressed genes correlate more.
    """
    rng, shared, n_modules = np.random.default_rng(seed), np.flatnonzero(other.usable & tested), labels.max() + 1
    strata = strata_of(mean_expression(other.cohort)[shared], len(shared) // _STRATUM_SIZE)
    shared, strata = shared[np.argsort(strata, kind="stable")], np.sort(strata)
    samples = np.sort(rng.permutation(other.n)[:_MOST_SAMPLES])
    values = np.asarray(other.values[np.ix_(shared, samples)], dtype=np.float32)
    values -= values.mean(axis=1, keepdims=True)
    values /= np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-20)
    squares = np.einsum("ij,ij->i", values, values)
    labels, membership = labels[shared], membership[shared]
    members = np.flatnonzero(labels >= 0)
    members = members[np.argsort(labels[members], kind="stable")]
    sizes = np.bincount(labels[members], minlength=n_modules)
    starts, signs = np.append(0, np.cumsum(sizes)), np.sign(membership[members]).astype(np.float32)
    n_pairs = np.where(sizes >= _FEWEST_GENES, sizes * (sizes - 1.0), np.nan)

    def sums(genes: np.ndarray) -> np.ndarray:
        return sparse.csr_array((signs, genes, starts), shape=(n_modules, len(shared))) @ values

    def coherence(genes: np.ndarray) -> np.ndarray:
        with_themselves = np.bincount(labels[members], squares[genes], n_modules)
        return (np.square(sums(genes), dtype=np.float64).sum(axis=1) - with_themselves) / n_pairs

    observed = coherence(members)
    # Sorting by the stratum plus a random fraction shuffles the genes within their strata.
    random = np.array([coherence(np.argsort(strata + rng.random(len(strata)))[members]) for _ in range(DRAWS)])
    p = np.where(np.isnan(observed), np.nan, (1 + (random >= observed - 1e-6).sum(axis=0)) / (1 + DRAWS))
    spread, agreement = random.std(axis=0), np.full(n_modules, np.nan)
    for label, total in enumerate(sums(members)):
        if sizes[label] >= _FEWEST_GENES:
            part = slice(starts[label], starts[label + 1])
            signed = values[members[part]] * signs[part, None]
            rest = total - signed
            membership_there = np.einsum("ij,ij->i", signed, rest) / np.maximum(np.linalg.norm(rest, axis=1), 1e-20)
            with np.errstate(all="ignore"):
                agreement[label] = np.corrcoef(np.abs(membership[members[part]]), membership_there)[0, 1]
    columns = {
        "genes": sizes,
        "coherence": observed,
        "by_chance": random.mean(axis=0),
        "z": (observed - random.mean(axis=0)) / np.where(spread > 1e-6, spread, np.nan),
        "p": p,
        "q": benjamini_hochberg(p),
        "hub_agreement": agreement,
    }
    return pd.DataFrame(columns).rename_axis("module")
