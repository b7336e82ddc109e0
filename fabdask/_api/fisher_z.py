"""Fisher's z of every pair, as a lazy array."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fabdask._api.progress import PythonObserver
from fabdask._engine.fisher_array import cached_panel, fisher_array
from fabdask._options.declaration import narrowed, takes
from fabdask._options.inputs import CohortInputs, Inputs
from fabdask._options.settings import CohortSettings, Settings
from fabdask._prepare.plan import make_plan
from fabdask._store.result import DIMS


@dataclass(frozen=True)
class _Data:
    data: Any


@dataclass(frozen=True, kw_only=True)
class _Request(CohortSettings, CohortInputs, _Data):
    pass


@takes(_Request)
def fisher_z(request: _Request) -> xr.DataArray:
    """Fisher's z, ``atanh(r)``, of every pair of genes, as a Dask array in which a chunk is a tile.

    The genes are read and standardised at once, as `correlation_test` would; no pair is computed until it is asked for.
    With k covariates, the z of a pair with n samples has a variance of about ``1 / (n - k - 3)``.

    A cohort of more than 33 million values is kept in Dask's ``temporary-directory`` until Python exits.

    Parameters
    ----------
    data
        A samples x genes DataFrame or array, a DataArray, an AnnData, or a file's path or URL.
    {options}

    Returns
    -------
    xarray.DataArray
        On (gene_a, gene_b), symmetric, with NaN on the diagonal and for untestable pairs. Genes of interest come first.

    Examples
    --------
    >>> import numpy as np
    >>> data = np.random.default_rng(0).normal(size=(40, 30))
    >>> z = fisher_z(data, tile_size=10)
    >>> z.data.numblocks
    (3, 3)
    >>> bool(np.isclose(np.tanh(z[0, 25]), np.corrcoef(data.T)[0, 25]))
    True
    """
    inputs = Inputs(request.data, **vars(narrowed(request, CohortInputs)))
    plan = make_plan(inputs, Settings(**vars(narrowed(request, CohortSettings))), PythonObserver())
    layout, tested = plan.layout, plan.cohorts.tested
    z = fisher_array(cached_panel(plan), layout, range(layout.grid[0]), range(layout.grid[1]), np.float64).z
    genes, rows = np.array(plan.cohorts.genes, dtype=object), slice(layout.n_rows)
    coordinates: dict[str, Any] = {"gene_a": genes[rows], "gene_b": genes}
    if plan.cohorts.symbols:
        symbols = np.array(plan.cohorts.symbols, dtype=object)
        coordinates |= {"label_a": ("gene_a", symbols[rows]), "label_b": ("gene_b", symbols)}
    attributes = {"long_name": "Fisher's z, atanh(r)", "n_samples": tested.n, "n_covariates": tested.n_covariates}
    return xr.DataArray(z, coordinates, DIMS, name="z", attrs=attributes)
