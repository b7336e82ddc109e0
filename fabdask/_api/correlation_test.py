"""The test itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import xarray as xr

from fabdask._api.progress import PythonObserver
from fabdask._checks import check_switch
from fabdask._engine.fab_test import FabTest
from fabdask._engine.run import check_place, run_in_memory, run_into_store
from fabdask._engine.tile_runner import TiledAnalysis
from fabdask._options.declaration import takes
from fabdask._options.requests import Request
from fabdask._prepare.plan import Plan, make_plan
from fabdask._prepare.run_log import Observer
from fabdask._result.dataset import as_dataset
from fabdask._store.location import Location


@takes(Request)
def correlation_test(request: Request) -> xr.Dataset:
    """Test every pair of genes for correlation, with the classical (UMPU) test and with the FAB test.

    The FAB p-value is ``1 - |Phi(Z + b) - Phi(-Z)|``, where Z is the pair's standardised correlation and the offset
    b leans the test towards the sign that prior information expects. If b is independent of Z the p-value is valid,
    however wrong the prior. Samples must be independent of each other and of the external cohort's, and no prior
    information may be derived from them.

    Work runs on whichever Dask scheduler is active.

    Parameters
    ----------
    data
        The tested cohort: a samples x genes DataFrame or array, a DataArray, an AnnData, or a file's path or URL.
    {options}

    Returns
    -------
    xarray.Dataset
        On (gene_a, gene_b), symmetric, with NaN on the diagonal and for untestable pairs: ``r``, ``z``, ``n``,
        ``offset``, and ``p_``, ``log10_p_`` and ``q_`` of ``umpu`` and ``fab``.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> tested, related = (rng.normal(size=(60, 1)) + 2 * rng.normal(size=(60, 30)) for _ in range(2))
    >>> result = correlation_test(tested, related)
    >>> bool((result.q_fab < 0.05).sum() > (result.q_umpu < 0.05).sum())
    True
    """
    return carry_out(request, lambda observer: make_plan(*request.split(), observer), FabTest)


def carry_out(request: Any, plan: Callable[[Observer], Plan], kind: type[TiledAnalysis]) -> xr.Dataset:
    """In memory, or into the store that the request names."""
    overwrite, observer = check_switch("overwrite", request.overwrite), PythonObserver(request.progress)
    if request.store is None:
        return as_dataset(run_in_memory(plan(observer), kind).outcome)
    location = Location.of(request.store, request.storage_options)
    check_place(location)
    return as_dataset(run_into_store(plan(observer), location, overwrite, kind).outcome)
