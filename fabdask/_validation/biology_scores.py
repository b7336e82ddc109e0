"""Scores of gene pairs and modules against known biology, such as operons, protein complexes and pathways."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

SMALLEST_SET, LARGEST_SET = 5, 300
_SMALLEST_MODULE = 3
_MATCHING_JACCARD = 1 / 3


@dataclass(frozen=True)
class PairScore:
    """How well a test's best pairs agree with the known pairs."""

    genes: int
    """The number of genes that were scored, which is also the length of the list behind `precision`."""
    chance: float
    """The share of all pairs of those genes that are known."""
    times_chance: float
    """The share of the discoveries that are known, divided by `chance`. It is NaN if there is no discovery."""
    precision: float
    """The share of the best pairs that are known. Unlike `times_chance`, it does not favour a test that finds less."""


@dataclass(frozen=True)
class ModuleScore:
    """How well modules agree with known gene sets, after Saelens and others (2018), without their permuted baseline."""

    sets: int
    """The number of known sets that were scored."""
    matched: int
    """The number of those sets whose Jaccard index with some module is at least 1/3."""
    f: float
    """The harmonic mean of recovery and relevance. Recovery is the mean, over the known sets, of the best Jaccard index
    with a module. Relevance is the mean, over the modules, of the best Jaccard index with a known set."""


def known_pairs(genes: Sequence[str], groups: Iterable[Collection[str]]) -> pd.DataFrame:
    """Mark the pairs of genes that share a group. A group is a known pair or a known set.

    The result is a symmetric table of booleans on those of `genes` that some group mentions, in their order. Groups of
    more than 300 of the genes are ignored, because sharing so large a set says little.
    """
    available = set(genes)
    members = [shared for group in groups if len(shared := available.intersection(group)) <= LARGEST_SET]
    mentioned = set().union(*members)
    place = {gene: index for index, gene in enumerate(gene for gene in genes if gene in mentioned)}
    known = np.zeros((len(place), len(place)), dtype=bool)
    for group in members:
        places = [place[gene] for gene in group]
        known[np.ix_(places, places)] = True
    np.fill_diagonal(known, False)
    return pd.DataFrame(known, list(place), list(place))


def score_pairs(p: np.ndarray, discovered: np.ndarray, known: np.ndarray) -> PairScore:
    """Score one test, given three genes x genes arrays on the genes of `known_pairs`.

    `p` ranks the pairs, smallest first, as p-values, their logarithms and -|r| do. It is NaN for untested pairs.
    """
    n_genes = len(known)
    tested = np.triu(~np.isnan(p), 1)
    p, discovered, known = p[tested], discovered[tested], known[tested]
    chance, length = float(known.mean()), min(n_genes, len(p))
    # Pairs that tie for the last places share them, so that the order of the genes does not matter.
    last = np.partition(p, length - 1)[length - 1]
    hits = known[p < last].sum() + (length - np.count_nonzero(p < last)) * known[p == last].mean()
    times_chance = float(known[discovered].mean()) / chance if discovered.any() and chance else np.nan
    return PairScore(n_genes, chance, times_chance, float(hits / length))


def score_modules(labels: pd.Series, sets: Mapping[str, Collection[str]]) -> ModuleScore:
    """Score modules against known sets. `labels` gives each gene's module, or -1, and is indexed by unique names.

    Only the distinct sets with 5 to 300 of these genes count, and only their genes. A module with fewer than 3 of
    those genes is left out, since nothing is known about it.
    """
    genes = frozenset(labels.index)
    distinct = {genes.intersection(members) for members in sets.values()}
    scored = sorted(sorted(members) for members in distinct if SMALLEST_SET <= len(members) <= LARGEST_SET)
    labels = labels[labels.index.isin(set().union(*scored))]
    sizes = labels[labels >= 0].value_counts().sort_index()
    sizes = sizes[sizes >= _SMALLEST_MODULE]
    if not scored or sizes.empty:
        return ModuleScore(len(scored), 0, 0.0)
    column = dict(zip(labels.index, sizes.index.get_indexer(pd.Index(labels)) + 1, strict=True))  # 0 is no module.
    overlaps = np.array([np.bincount([column[gene] for gene in one], minlength=len(sizes) + 1)[1:] for one in scored])
    jaccard = overlaps / (np.array([len(one) for one in scored])[:, None] + sizes.to_numpy() - overlaps)
    matched = int(np.count_nonzero(jaccard.max(axis=1) >= _MATCHING_JACCARD))
    recovery, relevance = float(jaccard.max(axis=1).mean()), float(jaccard.max(axis=0).mean())
    # Each module that is left has genes in some set, so neither mean is 0.
    return ModuleScore(len(scored), matched, 2 * recovery * relevance / (recovery + relevance))
