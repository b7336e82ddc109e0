"""Which gene sets a module has more of than its share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse, stats

from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes
from fabdask._messages import first_few, flag


def enrichment(
    labels: np.ndarray, genes: list[str], symbols: list[str] | None, sets: Mapping[str, Sequence[str]]
) -> pd.DataFrame:
    """Fisher's one-sided test of every module in every set, with these genes as the background."""
    listed = list(dict.fromkeys(gene for members in sets.values() for gene in members))
    choices = [(labels, genes)]
    if symbols:  # A probe with no symbol can be in no set of symbols, and probes that share one count once.
        has = [place for place, symbol in enumerate(symbols) if symbol != genes[place]]
        choices.append((labels[has], [symbols[place] for place in has]))
    matches = [match_genes(listed, list(dict.fromkeys(names))) for _, names in choices]
    best = int(np.argmax([np.count_nonzero(places >= 0) for places in matches]))
    if (matches[best] < 0).all():
        _refuse(listed, symbols or genes)
    (labels, names), place = choices[best], dict(zip(listed, matches[best], strict=True))
    codes, background = pd.factorize(np.array(names, dtype=object))
    in_module = _incidence([codes[labels == label] for label in range(labels.max(initial=-1) + 1)], len(background))
    in_set = _incidence(
        [[place[gene] for gene in genes if place[gene] >= 0] for genes in sets.values()], len(background)
    )
    module_sizes, set_sizes = np.diff(in_module.indptr), np.diff(in_set.indptr)
    overlaps = (in_module @ in_set.T).tocoo()
    (module, which), overlap = overlaps.coords, overlaps.data

    cases, case = np.unique([overlap, module_sizes[module], set_sizes[which]], axis=1, return_inverse=True)
    p = stats.hypergeom.sf(cases[0] - 1, len(background), cases[1], cases[2])[case.ravel()]
    n_tests = np.count_nonzero(module_sizes) * np.count_nonzero(set_sizes)
    expected = module_sizes[module].astype(float) * set_sizes[which] / len(background)
    members = [set(part.tolist()) for part in np.split(in_module.indices, in_module.indptr[1:-1])]
    of_set = [part.tolist() for part in np.split(in_set.indices, in_set.indptr[1:-1])]
    table = pd.DataFrame(
        {
            "module": module.astype(int),
            "set": np.array(list(sets), dtype=object)[which],
            "overlap": overlap,
            "module_size": module_sizes[module],
            "set_size": set_sizes[which],
            "fold": overlap / expected,
            "p": p,
            "q": adjusted(np.append(p, np.ones(n_tests - len(p))))[: len(p)],
            "genes": [
                " ".join(background[gene] for gene in of_set[b] if gene in members[a])
                for a, b in zip(module, which, strict=True)
            ],
        }
    )
    return table.sort_values(["p", "module", "set"], ignore_index=True)


def adjusted(p: np.ndarray) -> np.ndarray:
    """By Benjamini and Hochberg, over the p-values that are not NaN."""
    q, known = np.full(len(p), np.nan), ~np.isnan(p)
    if known.any():
        q[known] = stats.false_discovery_control(np.clip(p[known], 0, 1))
    return q


def _incidence(groups: Sequence[Sequence[int] | np.ndarray], width: int) -> sparse.csr_array:
    distinct = [np.unique(np.asarray(group, dtype=np.int64)) for group in groups]
    starts = np.cumsum([0, *map(len, distinct)])
    columns = np.concatenate([np.empty(0, np.int64), *distinct])
    return sparse.csr_array((np.ones(len(columns), dtype=np.int64), columns, starts), shape=(len(groups), width))


def _refuse(listed: list[str], genes: list[str]) -> None:
    remedy = f"Use sets with the same kind of name, or give the run {flag('gene_labels')}."
    if {gene.upper() for gene in listed} & {gene.upper() for gene in genes}:
        remedy = "They differ in case, as symbols of mouse and human do. Use sets of the same species."
    raise InputError(f"No gene of the gene sets ({first_few(listed, 3)}) was tested ({first_few(genes, 3)}). {remedy}")
