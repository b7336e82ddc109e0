"""Checks that a result can have modules, and finds them."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import sparse
from threadpoolctl import threadpool_limits

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._modules.broad_modules import Detector
from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.modules import Modules
from fabdask._modules.strongest_links import strongest_links
from fabdask._options.modules import ModuleSettings
from fabdask._prepare.reload import ReloadedCohort
from fabdask._prepare.run_log import Observer, stored_warnings
from fabdask._result.comparison import is_comparison
from fabdask._result.dataset import outcome_of
from fabdask._store.result import DIMS


def why_no_modules(result: xr.Dataset) -> str | None:
    """Why this result can have no modules, and what to do instead."""
    if is_comparison(result.attrs):
        return "This result compares two groups. Test one of the groups, and find the modules of that result."
    layout = outcome_of(result).layout
    if layout.n_rows < layout.n_genes:
        option_name = flag("against") if layout.cross else flag("genes_of_interest")
        return (
            f"Modules need all pairs of genes, and a run with {option_name} tests only some. Run the test without it."
        )
    if any(len(set(np.atleast_1d(result[dim].values))) < layout.n_genes for dim in DIMS):
        return (
            "Modules need a whole result, and this is a selection. Give all of it, or run the test with "
            f"{flag('gene_list')}."
        )
    return None


def find_modules(
    result: xr.Dataset, cohort: ReloadedCohort, fdr: float, settings: ModuleSettings, observer: Observer
) -> Modules:
    profiles = GeneVectors(cohort)
    for doubt in stored_warnings(outcome_of(result).result.attributes, of_validity=True):
        observer.warn(f"The modules rest on a run with this warning: {doubt}")
    graph = strongest_links(outcome_of(result), fdr, settings.signed, observer)
    return modules_from_graph(result, cohort, profiles, graph, fdr, settings, observer)


def modules_from_graph(
    result: xr.Dataset,
    cohort: ReloadedCohort,
    profiles: GeneVectors,
    graph: sparse.csr_array,
    fdr: float,
    settings: ModuleSettings,
    observer: Observer,
) -> Modules:
    """`graph` is the backbone at `fdr`, by stored places."""
    outcome = outcome_of(result)
    places = np.argsort(outcome.result.labels()[1])
    graph = graph[places][:, places]
    # On the many small products of data that is held in memory, more threads only wait for each other.
    with threadpool_limits(None if isinstance(profiles.values, np.memmap) else 1, "blas"):
        labels, eigengenes = Detector(profiles, settings).modules(graph, np.argsort(cohort.genes))
    symbols = outcome.result.gene_record().symbols
    names = None if symbols is None else symbols[places].tolist()
    return Modules(result, cohort, profiles, graph, labels, eigengenes, names, fdr, settings, observer)


def check_result(result: xr.Dataset) -> None:
    if reason := why_no_modules(result):
        raise InputError(reason)
