"""Queries on a result. Each reads one tile at a time, and keeps only its answer in memory."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from fabdask._checks import as_names, check_choice, check_real
from fabdask._cluster.runner import cores, run_here
from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes
from fabdask._messages import first_few
from fabdask._result.dataset import ResultOrPath, as_result
from fabdask._result.edge_query import edge_columns
from fabdask._result.edge_search import Edges
from fabdask._result.symbol_indexing import NameLookup, as_tested

_ROWS_AT_ONCE = 2**15


def discoveries(
    result: ResultOrPath,
    fdr: float = 0.05,
    *,
    which: str = "fab",
    top: int | None = None,
    min_r: float = 0.0,
    genes: str | Sequence[str] | None = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """List the gene pairs that are discoveries, with the smallest q-values first.

    The q-values are always those of the whole run. The false discovery rate holds for all discoveries together, and
    not for a part of them that is chosen afterwards.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `correlation_test`, `compare` or `open_result` returned, a selection from it, or a stored result's path.
    fdr : float
        The false discovery rate. Pairs with a q-value of at most this are discoveries, and 1 admits every tested pair.
    which : {"fab", "umpu", "fab_only", "umpu_only"}
        Whose discoveries to take: FAB's, the classical test's, or those that only one of the two makes.
    top : int, optional
        Keep only this many pairs, those with the smallest q-values.
    min_r : float
        Keep only pairs whose observed correlation is at least this far from 0. For a comparison, one of the two
        groups must reach it. This filter is no test: for that, give `least_r` to `correlation_test`.
    genes : str or list of str, optional
        Keep only pairs that include at least one of these genes, given by name or by symbol, in any letter case.
    confidence : float
        The confidence level of the interval for r.

    Returns
    -------
    pandas.DataFrame
        One row for each pair: ``gene_a``, ``gene_b``, ``r``, its interval from ``r_low`` to ``r_high``, ``n``,
        ``offset``, and the p-values and q-values of both tests. If the run knew the genes' symbols, they are in
        ``label_a`` and ``label_b``. The interval is Fisher's, and does not allow for the selection of discoveries.

        For a comparison, ``r_a`` and ``r_b`` are the correlations in the two groups, and ``change`` says whether the
        second group has "gained", "lost" or "reversed" the correlation.

    Examples
    --------
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> fabdask.discoveries(result, top=3).loc[:, :"n"].columns.tolist()
    ['gene_a', 'gene_b', 'r', 'r_low', 'r_high', 'n']
    >>> len(fabdask.discoveries(result, fdr=1, genes="gene01"))
    19
    """
    result = as_result(result)
    source = Edges(result)
    query, confidence = source.query(fdr, which, min_r, top), check_real("confidence", confidence, 0, 1)
    edges = source.gather(query, genes)
    order = query.order(edges)
    columns = {
        name: np.empty(len(order), part.dtype) for name, part in edge_columns(edges[:0], result.attrs, 0.95).items()
    }
    ends = {end: np.empty(len(order), np.intp) for end in "ab"}

    def fill(start: int) -> None:
        rows = slice(start, start + _ROWS_AT_ONCE)
        part = edges.take(order[rows])
        for name, values in edge_columns(part, result.attrs, confidence).items():
            columns[name][rows] = values
        for end, places in ends.items():
            places[rows] = part[end]

    def name(title: str, names: list[str], end: str) -> None:
        columns[f"{title}_{end}"] = pd.Index(names).take(ends[end])

    named = {"gene": source.genes, **({"label": source.labels} if source.labels else {})}
    titles = ["gene_a", "gene_b", *columns, *(["label_a", "label_b"] if source.labels else [])]
    list(run_here((partial(fill, start) for start in range(0, len(order), _ROWS_AT_ONCE)), min(cores(), 4)))
    list(run_here((partial(name, *each, end) for each in named.items() for end in ends), min(cores(), 4)))
    return pd.DataFrame({title: columns[title] for title in titles}, copy=False)


def partners(
    result: ResultOrPath,
    gene: str,
    fdr: float = 0.05,
    *,
    which: str = "fab",
    top: int | None = None,
    min_r: float = 0.0,
) -> pd.DataFrame:
    """List the genes that are co-expressed with one gene, with the smallest q-values first.

    Only the tiles of that gene are read.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `correlation_test`, `compare` or `open_result` returned, a selection from it, or a stored result's path.
    gene : str
        The gene's name or symbol, in any letter case. If a symbol has several probes, the error lists them.
    fdr : float
        The false discovery rate. Pairs with a q-value of at most this are discoveries, and 1 admits every tested pair.
    which : {"fab", "umpu", "fab_only", "umpu_only"}
        Whose discoveries to take: FAB's, the classical test's, or those that only one of the two makes.
    top : int, optional
        Keep only this many pairs, those with the smallest q-values.
    min_r : float
        Keep only pairs whose observed correlation is at least this far from 0. For a comparison, one of the two
        groups must reach it. This filter is no test: for that, give `least_r` to `correlation_test`.

    Returns
    -------
    pandas.DataFrame
        The columns of `discoveries`, indexed by the partner's name. If the run knew symbols, they are in ``label``.

    Examples
    --------
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> table = fabdask.partners(result, "GENE01", fdr=1, top=5)
    >>> table.index.name, len(table)
    ('partner', 5)
    """
    result = as_result(result)
    source = Edges(result)
    if len(names := source.split(gene)) != 1:
        raise InputError("partners takes one gene. For several, use discoveries(result, genes=[...]).")
    if len(found := list(dict.fromkeys(source.genes[place] for place in source.locate(names)))) > 1:
        raise InputError(
            f"{names[0]} stands for several genes: {first_few(found)}. Choose one, or list the pairs of them all with "
            f"discoveries(result, genes={names[0]!r})."
        )
    table = discoveries(result, fdr, which=which, top=top, min_r=min_r, genes=found)
    own, other = "ab" if found[0] in map(str, np.atleast_1d(result["gene_a"].values)) else "ba"
    table = table[table[f"gene_{own}"] == found[0]].drop(columns=[f"gene_{own}", f"label_{own}"], errors="ignore")
    return table.set_index(f"gene_{other}").rename_axis("partner").rename(columns={f"label_{other}": "label"})


def degree(result: ResultOrPath, fdr: float = 0.05, *, which: str = "fab", min_r: float = 0.0) -> pd.Series:
    """Count the discoveries that each gene takes part in: its degree in the co-expression network.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `correlation_test`, `compare` or `open_result` returned, a selection from it, or a stored result's path.
    fdr : float
        The false discovery rate. Pairs with a q-value of at most this are discoveries, and 1 admits every tested pair.
    which : {"fab", "umpu", "fab_only", "umpu_only"}
        Whose discoveries to take: FAB's, the classical test's, or those that only one of the two makes.
    min_r : float
        Keep only pairs whose observed correlation is at least this far from 0. For a comparison, one of the two
        groups must reach it. This filter is no test: for that, give `least_r` to `correlation_test`.

    Returns
    -------
    pandas.Series
        The counts, indexed by the genes' names in the order of ``result.gene_b``. The features of a second table
        come after the genes. A gene can also be looked up by its symbol, as in ``degree(result)["Anxa3"]``.

    Examples
    --------
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> int(fabdask.degree(result).sum()) == 2 * len(fabdask.discoveries(result))
    True
    """
    source = Edges(as_result(result))
    counts = np.zeros(len(source.genes), dtype=np.int64)
    for edges in source.scan(source.query(fdr, which, min_r)):
        counts += np.bincount(np.append(edges["a"], edges["b"]), minlength=len(counts))
    degrees = pd.Series(counts, index=pd.Index(source.genes, name="gene"), name="degree")
    return NameLookup(source.genes, source.labels, 0).added_to(degrees)


def adjacency(
    result: ResultOrPath,
    fdr: float = 0.05,
    *,
    which: str = "fab",
    min_r: float = 0.0,
    values: str = "r",
    order: Sequence[str] | None = None,
) -> sparse.csr_array:
    """Give the co-expression network as a sparse matrix, with a value for each discovery.

    ``adata.varp["fabdask"] = adjacency(result, order=adata.var_names)`` puts the network into an AnnData.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `correlation_test`, `compare` or `open_result` returned, a selection from it, or a stored result's path.
    fdr : float
        The false discovery rate. Pairs with a q-value of at most this are discoveries, and 1 admits every tested pair.
    which : {"fab", "umpu", "fab_only", "umpu_only"}
        Whose discoveries to take: FAB's, the classical test's, or those that only one of the two makes.
    min_r : float
        Keep only pairs whose observed correlation is at least this far from 0. For a comparison, one of the two
        groups must reach it. This filter is no test: for that, give `least_r` to `correlation_test`.
    values : str
        The variable that fills the matrix, such as "r" or "q_fab". For a comparison, "r" stands for "difference".
    order : list of str, optional
        The genes of the rows and columns, by name or by symbol. Genes that were not tested get empty rows, and so do
        symbols that have several probes. The copies of a repeated name are taken in their order. By default, the genes
        are those of ``result.gene_b``.

    Returns
    -------
    scipy.sparse.csr_array
        A symmetric matrix of genes x genes. For a result of `against`, it is features x genes.

    Examples
    --------
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> network = fabdask.adjacency(result)
    >>> network.shape, network.nnz == 2 * len(fabdask.discoveries(result))
    ((20, 20), True)
    """
    result = as_result(result)
    source = Edges(result)
    query, kind = source.query(fdr, which, min_r), source.kind
    values = kind.effect if values == "r" else values
    numbers = [
        name for name, each in kind.variables.items() if each.from_cells and each.in_tables and not each.only_with
    ]
    check_choice("values", values, tuple(numbers), has_flag=False)
    n_genes = int(np.count_nonzero(~source.is_feature))
    size, place = n_genes, np.arange(n_genes, dtype=np.int32)
    if order is not None:
        # Names match first, and then the symbols of genes that have one probe.
        names = as_tested(as_names(order), source.genes)
        size, place = len(names), match_genes(source.genes[:n_genes], names).astype(np.int32)
        left = {names[index]: index for index in np.setdiff1d(np.arange(size), place).tolist()}
        for name, matches in source.matches(list(left)).items():
            genes = [gene for gene in matches if not source.is_feature[gene]]
            if len(genes) == 1 and place[genes[0]] < 0:
                place[genes[0]] = left[name]
        if (place < 0).all():
            raise InputError(
                f"No gene of order ({first_few(names, 3)}) is in the result ({first_few(source.genes, 3)}). "
                "Give the names or the symbols of the genes that were tested."
            )
    n_features = len(source.genes) - n_genes
    place = np.append(place, np.arange(n_features, dtype=np.int32))
    ends, weights = [np.empty((2, 0), np.int32)], [np.empty(0)]
    for edges in source.scan(query):
        pairs = np.stack([place[edges["a"]], place[edges["b"]]])
        known = (pairs >= 0).all(axis=0)
        sides = [pairs[:, known]] if source.has_features else [pairs[:, known], pairs[::-1, known]]
        ends += sides
        weights += [edge_columns(edges[known], result.attrs, 0.95)[values]] * len(sides)
    shape = n_features or size, size
    return sparse.csr_array((np.concatenate(weights), tuple(np.concatenate(ends, axis=1))), shape=shape)
