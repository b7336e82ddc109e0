"""Which gene sets a module holds more of than genes of the same level of expression would.

Well-expressed genes are measured with less noise, so they join modules more often, and they are in more gene sets too.
The genes are therefore divided into strata of mean expression. Within each, the overlap of a module with a random set
is hypergeometric, and the null distribution of the whole overlap is the convolution of these.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from fabdask._io.gene_names import find_genes, without_copy_number
from fabdask._prepare.bounded_memory import read_columns, row_runs
from fabdask._prepare.cohort import Cohort
from fabdask._progress import Observer
from fabdask._stats.counts import Transform

MOST_STRATA, _FEWEST_IN_STRATUM = 20, 50
_BLOCK_VALUES = 2**20


def mean_expression(cohort: Cohort) -> np.ndarray:
    """Each gene's mean after the run's transform. Pearson residuals have a mean near 0, so they count as raw."""
    transform = Transform() if cohort.transform.kind == "residuals" else cohort.transform
    sums, counts = np.zeros((2, len(cohort.genes)))
    for rows in row_runs(np.sort(cohort.rows), cohort.source.matrix.shape[1]):
        values = read_columns(cohort.source.matrix, rows, cohort.columns, transform)
        sums += np.nansum(values, axis=0, dtype=np.float64)
        counts += np.count_nonzero(~np.isnan(values), axis=0)
    return sums / np.maximum(counts, 1)


def strata_of(expression: np.ndarray, n_strata: int) -> np.ndarray:
    """Each gene's stratum, from 0. Strata are of about equal size, and genes of equal expression share one."""
    return ((stats.rankdata(expression.round(9)) - 0.5) * max(n_strata, 1) / len(expression)).astype(int)


def enrichment(
    labels: np.ndarray,
    genes: list[str],
    symbols: list[str] | None,
    expression: np.ndarray,
    sets: Mapping[str, Sequence[str]],
    observer: Observer,
) -> pd.DataFrame:
    """The one-sided test of every module in every set, with these genes as the background."""
    matches = find_genes((gene for members in sets.values() for gene in members), genes, symbols)
    matches.report("the gene sets", "the run", observer.inform, observer.warn)
    positions = matches.positions
    by_own_name = len(find_genes(positions, genes).links) if symbols else len(positions)
    unit, names = _units(genes, symbols if 2 * by_own_name < len(positions) else None)
    counted = np.flatnonzero(unit >= 0)
    of_units = np.bincount(unit[counted], expression[counted]) / np.bincount(unit[counted])
    strata = strata_of(of_units, min(MOST_STRATA, len(names) // _FEWEST_IN_STRATUM))
    in_module = _incidence([unit[labels == label] for label in range(labels.max(initial=-1) + 1)], len(names))
    in_set = _incidence(
        [unit[[place for gene in members for place in positions.get(gene, ())]] for members in sets.values()],
        len(names),
    )
    in_stratum = np.equal.outer(strata, np.unique(strata)).astype(np.int64)
    of_modules, of_sets, totals = in_module @ in_stratum, in_set @ in_stratum, in_stratum.sum(axis=0)
    overlaps = (in_module @ in_set.T).tocoo()
    (module, gene_set), overlap = overlaps.coords, overlaps.data
    p = stratified_tail(overlap, of_modules[module], of_sets[gene_set], totals)
    n_tests = np.count_nonzero(of_modules.any(axis=1)) * np.count_nonzero(of_sets.any(axis=1))
    module_genes = [set(part.tolist()) for part in np.split(in_module.indices, in_module.indptr[1:-1])]
    set_genes = [set(part.tolist()) for part in np.split(in_set.indices, in_set.indptr[1:-1])]
    columns = {
        "module": module.astype(int),
        "set": np.array(list(sets), dtype=object)[gene_set],
        "overlap": overlap,
        "module_size": of_modules.sum(axis=1)[module],
        "set_size": of_sets.sum(axis=1)[gene_set],
        "fold": overlap / (of_modules[module] * of_sets[gene_set] / totals).sum(axis=1),
        "p": p,
        "q": benjamini_hochberg(np.append(p, np.ones(n_tests - len(p))))[: len(p)],
        "genes": [
            " ".join(names[gene] for gene in sorted(module_genes[a] & set_genes[b]))
            for a, b in zip(module, gene_set, strict=True)
        ],
    }
    return pd.DataFrame(columns).sort_values(["p", "module", "set"], ignore_index=True)


def _units(genes: list[str], symbols: list[str] | None) -> tuple[np.ndarray, list[str]]:
    """Each gene's place among the distinct names, so that the copies or probes of a gene count once; and those names.

    A probe that has no symbol can be in no set of symbols. It gets -1, and is left out of the background.
    """
    names: list[str | None] = list(map(without_copy_number, genes))
    if symbols:
        names = [None if symbol == gene else symbol for gene, symbol in zip(genes, symbols, strict=True)]
    places, distinct = pd.factorize(np.array(names, dtype=object))
    return places, distinct.tolist()


def _incidence(groups: Sequence[np.ndarray], width: int) -> sparse.csr_array:
    distinct = [np.unique(group[group >= 0]) for group in groups]
    starts = np.cumsum([0, *map(len, distinct)])
    columns = np.concatenate([np.empty(0, np.int64), *distinct])
    return sparse.csr_array((np.ones(len(columns), dtype=np.int64), columns, starts), shape=(len(groups), width))


def stratified_tail(overlap: np.ndarray, in_module: np.ndarray, in_set: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """For each test, the chance of at least this overlap. The counts are tests x strata, and `totals` is by stratum.

    Only positive terms are added, so the p-values are accurate however small they are.
    """
    p, log_factorial = np.ones(len(overlap)), special.gammaln(np.arange(totals.max() + 1) + 1)
    largest = np.minimum(in_module, in_set).sum(axis=1)
    size_class = np.ceil(np.log2(largest + 1))  # Tests of a similar size are computed together.
    for size in np.unique(size_class):
        alike = np.flatnonzero(size_class == size)
        for tests in np.array_split(alike, -(-len(alike) * int(2**size) // _BLOCK_VALUES)):
            # The distribution is kept up to the largest of these overlaps, and its last entry holds all from there on.
            distribution, last = np.ones((1, len(tests))), overlap[tests].max()
            for stratum, total in enumerate(totals):
                terms = _hypergeometric(in_module[tests, stratum], in_set[tests, stratum], total, log_factorial)
                longer = np.zeros((len(distribution) + len(terms) - 1, len(tests)))
                for shift, term in enumerate(terms):
                    longer[shift : shift + len(distribution)] += term * distribution
                distribution = np.vstack([longer[:last], longer[last:].sum(axis=0)])
            p[tests] = distribution.sum(axis=0, where=np.arange(len(distribution))[:, None] >= overlap[tests])
    return np.minimum(p, 1)


def _hypergeometric(m: np.ndarray, k: np.ndarray, total: int, log_factorial: np.ndarray) -> np.ndarray:
    """Overlaps x tests: the chance that random sets of m and of k among `total` genes share 0, 1, 2, ... genes."""
    x = np.arange(np.minimum(m, k).max() + 1)[:, None]
    cells = np.stack(np.broadcast_arrays(x, m - x, k - x, total - m - k + x))
    margins = log_factorial[np.stack([m, total - m, k, total - k])].sum(axis=0) - log_factorial[total]
    log_chance = margins - log_factorial[np.clip(cells, 0, total)].sum(axis=0)
    return np.exp(np.where((cells >= 0).all(axis=0), log_chance, -np.inf))


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """The q-values, over those of the p-values that are not NaN."""
    q, known = np.full(len(p), np.nan), ~np.isnan(p)
    if known.any():
        q[known] = stats.false_discovery_control(np.clip(p[known], 0, 1))
    return q
