"""Questions put to a result. Each reads a tile at a time, and holds only its answer."""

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
from fabdask._result.edge_search import Edges, edge_columns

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
    """The pairs with q <= `fdr`, one row each, best first. ``fdr=1`` admits every tested pair.

    `which` is "fab", "umpu", or the pairs that one test finds alone: "fab_only" or "umpu_only". `top` keeps the first
    rows, `min_r` the pairs with at least this absolute r, and `genes` the pairs that include one of these genes. The
    q-values are always those of the whole run; the FDR holds for all discoveries, not for a part of them.

    ``r_low`` and ``r_high`` bound Fisher's interval for r at this `confidence`, which makes no allowance for selection.
    Where the run knew the genes' symbols, ``label_a`` and ``label_b`` give them, and `genes` may name them.

    Of a comparison, ``change`` says whether the second group has "gained" or "lost" the correlation, or "reversed" it.
    """
    result = as_result(result)
    source = Edges(result)
    query, confidence = source.query(fdr, which, min_r, top), check_real("confidence", confidence, 0, 1)
    edges = source.gather(query, genes)
    order = query.order(edges)
    columns = {name: np.empty(len(order), part.dtype) for name, part in edge_columns(edges[:0], result, 0.95).items()}
    ends = {end: np.empty(len(order), np.intp) for end in "ab"}

    def fill(start: int) -> None:
        rows = slice(start, start + _ROWS_AT_ONCE)
        part = edges.take(order[rows])
        for name, values in edge_columns(part, result, confidence).items():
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
    """One gene's discoveries, best first, indexed by partner. Only that gene's tiles are read."""
    result = as_result(result)
    if len(names := as_names(gene)) != 1:
        raise InputError("partners takes one gene. For several, use discoveries(result, genes=[...]).")
    table = discoveries(result, fdr, which=which, top=top, min_r=min_r, genes=names)
    source = Edges(result)
    if len(found := list(dict.fromkeys(source.genes[place] for place in source.locate(names)))) > 1:
        raise InputError(
            f"{names[0]} stands for several genes: {first_few(found)}. Choose one, or use discoveries(result, "
            "genes=...)."
        )
    own, other = "ab" if found[0] in np.atleast_1d(result["gene_a"].values) else "ba"
    table = table[table[f"gene_{own}"] == found[0]].drop(columns=[f"gene_{own}", f"label_{own}"], errors="ignore")
    return table.set_index(f"gene_{other}").rename_axis("partner").rename(columns={f"label_{other}": "label"})


def degree(result: ResultOrPath, fdr: float = 0.05, *, which: str = "fab", min_r: float = 0.0) -> pd.Series:
    """How many discoveries each gene is part of, in the result's order of genes, and then of features."""
    source = Edges(as_result(result))
    counts = np.zeros(len(source.genes), dtype=np.int64)
    for edges in source.scan(source.query(fdr, which, min_r)):
        counts += np.bincount(np.append(edges["a"], edges["b"]), minlength=len(counts))
    return pd.Series(counts, index=pd.Index(source.genes, name="gene"), name="degree")


def adjacency(
    result: ResultOrPath,
    fdr: float = 0.05,
    *,
    which: str = "fab",
    min_r: float = 0.0,
    values: str = "r",
    order: Sequence[str] | None = None,
) -> sparse.csr_array:
    """The discoveries as a symmetric sparse matrix of `values`, on the genes of ``result.gene_b``.

    With `order`, rows and columns are those genes instead, and empty for any that were not tested. So
    ``adata.varp["fabdask"] = adjacency(result, order=adata.var_names)`` puts the network into an AnnData.
    For a result of `against`, the rows are the features and only the columns are genes. Of a comparison, the default
    values are the differences.
    """
    result = as_result(result)
    source = Edges(result)
    query, kind = source.query(fdr, which, min_r), source.kind
    values = kind.effect if values == "r" else values
    check_choice("values", values, (*kind.edge_values, *kind.derived_values), has_flag=False)
    n_genes = int(np.count_nonzero(~source.is_feature))
    size, place = n_genes, np.arange(n_genes, dtype=np.int32)
    if order is not None:
        names = as_names(order)
        size, place = len(names), match_genes(source.genes[:n_genes], names).astype(np.int32)
        if (place < 0).all():
            raise InputError(
                f"No gene of order ({first_few(names, 3)}) is in the result ({first_few(source.genes, 3)})."
            )
    n_features = len(source.genes) - n_genes
    place = np.append(place, np.arange(n_features, dtype=np.int32))
    ends, weights = [np.empty((2, 0), np.int32)], [np.empty(0)]
    for edges in source.scan(query):
        pairs = np.stack([place[edges["a"]], place[edges["b"]]])
        known = (pairs >= 0).all(axis=0)
        sides = [pairs[:, known]] if kind.has_features else [pairs[:, known], pairs[::-1, known]]
        ends += sides
        weights += [edge_columns(edges[known], result, 0.95)[values]] * len(sides)
    shape = n_features or size, size
    return sparse.csr_array((np.concatenate(weights), tuple(np.concatenate(ends, axis=1))), shape=shape)
