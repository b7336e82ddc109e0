"""Checks that a result can have modules, finds them at the level of detail that is asked for, and describes them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._modules.eigengenes import GeneVectors, labels_of
from fabdask._modules.find_broad_modules import BroadModuleSearch
from fabdask._modules.find_fine_modules import find_fine_modules
from fabdask._modules.modules import Modules
from fabdask._modules.source_run import ModuleOrigin
from fabdask._modules.strongest_links import StrongestLinks
from fabdask._options.modules import ModuleSettings
from fabdask._prepare.reload_cohort import reload_cohort
from fabdask._prepare.run_log import stored_warnings
from fabdask._progress import Observer
from fabdask._result.dataset import outcome_of
from fabdask._result.kinds import kind_of
from fabdask._result.saved_modules import ModuleTables
from fabdask._result.scan import scan_run
from fabdask._store.result import DIMS

_NAMED_HUBS = 5
_FOR_BROAD_MODULES = ("merge", "min_membership", "resolution")


def why_no_modules(result: xr.Dataset) -> str | None:
    """Why this result can have no modules, and what to do instead."""
    if reason := kind_of(result.attrs).why_no_modules(result.attrs):
        return reason
    if any(len(set(np.atleast_1d(result[dim].values))) < result.attrs["n_genes"] for dim in DIMS):
        return (
            "Modules need a whole result, and this is a selection. Give all of it, or run the test with "
            f"{flag('gene_list')}."
        )
    return None


def find_modules(
    result: xr.Dataset,
    data: Any,
    storage_options: Mapping[str, Any] | None,
    fdr: float,
    settings: ModuleSettings,
    observer: Observer,
) -> Modules:
    if reason := why_no_modules(result):
        raise InputError(reason)
    cohort = reload_cohort(result, data, storage_options)
    outcome, vectors = outcome_of(result), GeneVectors(cohort)
    for doubt in stored_warnings(outcome.result.attributes, of_validity=True):
        observer.warn(f"The modules rest on a run with this warning: {doubt}")
    changed = [flag(name) for name in _FOR_BROAD_MODULES if getattr(settings, name) != getattr(ModuleSettings, name)]
    if changed and settings.resolved(result.attrs).detail == "fine":
        observer.warn(
            f"Fine modules do not depend on {' or '.join(changed)}: only the broad modules in which they lie do. For "
            f"those, give {flag('detail', 'broad')}."
        )
    links = StrongestLinks(outcome, fdr, settings.signed)
    scan_run(outcome, outcome.kind.floor(outcome, outcome.kind.main_test, fdr, 0), [links], observer)
    return modules_from_graph(result, vectors, links.graph(), fdr, settings, observer)


def modules_from_graph(
    result: xr.Dataset,
    vectors: GeneVectors,
    graph: sparse.csr_array,
    fdr: float,
    settings: ModuleSettings,
    observer: Observer,
    broad: Modules | None = None,
) -> Modules:
    """The modules of a graph of each gene's strongest discoveries at `fdr`, whose genes are in their stored order.

    Fine modules say which `broad` module they lie in. The broad ones are found first, unless they are given.
    """
    cohort, settings = vectors.cohort, settings.resolved(result.attrs)
    if settings.detail == "fine" and broad is None:
        of_broad = replace(settings, detail="broad", min_size=None)
        broad = modules_from_graph(result, vectors, graph, fdr, of_broad, observer)
    run = result.encoding["fabdask"].result  # Whoever made the graph has checked that the result is unchanged.
    places, symbols = np.argsort(run.labels()[1]), run.gene_record().symbols
    graph, tree = graph[places][:, places], None
    # Genes are met in the order of their names, so that their order in the input changes nothing.
    order = np.argsort(cohort.genes)
    if settings.detail == "fine":
        groups, tree = find_fine_modules(vectors, graph, order, settings.fewest_genes, observer)
    # On the many small products of data that is held in memory, more threads only wait for each other.
    with threadpool_limits(None if isinstance(vectors.values, np.memmap) else 1, "blas"):
        if settings.detail == "broad":
            order = np.random.default_rng(settings.seed).permutation(order)
            groups = BroadModuleSearch(vectors, graph, settings).groups(order)
        rank = np.argsort(order)
        groups.sort(key=lambda genes: (-len(genes), rank[genes].min()))
        tables = _tables(groups, vectors, None if symbols is None else symbols[places].tolist())
    if settings.detail == "fine" and broad is not None:
        # A fine module lies in the broad module that holds most of its genes, or in none (-1) if more are in none.
        tables.genes["broad_module"] = broad_labels = broad.labels.to_numpy()
        counts = [np.bincount(broad_labels[genes] + 1) for genes in groups]
        tables.table["broad_module"] = np.array([each.argmax() - 1 for each in counts], dtype=int)
        tables.table["broad_share"] = np.array([each.max() / each.sum() for each in counts])
    origin = ModuleOrigin(cohort.genes, fdr, settings, graph, tree, observer, result, broad=broad)
    origin.result, origin.cohort, origin.vectors, origin.weights = result, cohort, vectors, np.zeros(vectors.n_genes)
    for genes, (_, scores) in zip(groups, tables.eigengenes.items(), strict=True):
        origin.weights[genes] = vectors.along(genes, scores.to_numpy() / np.sqrt(vectors.n - 1))
    return Modules(tables, origin)


def _tables(groups: list[np.ndarray], vectors: GeneVectors, symbols: list[str] | None) -> ModuleTables:
    cohort = vectors.cohort
    names, numbers = pd.Index(cohort.genes, name="gene"), pd.Index(np.arange(len(groups)), name="module")
    eigengenes = np.array([vectors.eigengene(genes) for genes in groups]).reshape(len(groups), vectors.n)
    membership = vectors.membership(eigengenes)
    membership[~vectors.usable] = np.nan
    own, shown = np.full(len(names), np.nan), symbols or cohort.genes
    for number, genes in enumerate(groups):
        own[genes] = membership[genes, number]

    def hubs(genes: np.ndarray) -> str:
        """Probes of one symbol count once."""
        ranked = dict.fromkeys(shown[gene] for gene in genes[np.argsort(-np.abs(own[genes]), kind="stable")])
        return ", ".join(list(ranked)[:_NAMED_HUBS])

    columns = {
        "genes": np.array([len(genes) for genes in groups], dtype=int),
        "explained": np.array([np.mean(own[genes] ** 2) for genes in groups]),
        "opposed": np.array([np.mean(own[genes] < 0) for genes in groups]),
        "hubs": np.array(list(map(hubs, groups)), dtype=object),
    }
    of_genes = {"module": labels_of(groups, len(names)), "membership": own, **({"label": symbols} if symbols else {})}
    return ModuleTables(
        pd.DataFrame(columns, numbers),
        pd.DataFrame(of_genes, names),
        pd.DataFrame(eigengenes.T * np.sqrt(vectors.n - 1), pd.Index(cohort.samples, name="sample"), numbers),
        pd.DataFrame(membership, names, numbers, copy=False),
    )
