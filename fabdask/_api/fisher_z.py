"""Fisher's z of every pair, as a lazy array."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from fabdask._engine.fisher_array import cached_panel, fisher_array
from fabdask._options.declaration import narrowed
from fabdask._options.inputs import CohortInputs, Inputs, Orientation
from fabdask._options.requests import FisherZRequest
from fabdask._options.settings import (
    CohortSettings,
    CorrelationName,
    MissingRule,
    Settings,
    TransformName,
)
from fabdask._prepare.plan import make_plan
from fabdask._progress import Display
from fabdask._store.result import DIMS


def fisher_z(
    data: Any,
    *,
    covariates: Any = None,
    transform: TransformName = "none",
    top_variable: int | None = None,
    adjust_hidden: bool = False,
    genes: Orientation | None = None,
    columns: str | Sequence[str] | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    covariate_columns: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    subset: Any = None,
    annotations: Any = None,
    subject: str | Sequence[str] | None = None,
    pseudobulk: str | Sequence[str] | None = None,
    adjust_depth: bool | Literal["auto"] = "auto",
    gene_list: Any = None,
    exclude_genes: Any = None,
    gene_labels: Any = None,
    genes_of_interest: Any = None,
    min_observed: int = 0,
    min_nonzero: int = 0,
    correlation: CorrelationName = "pearson",
    missing: MissingRule = "pairwise",
    tile_size: int = 1024,
) -> xr.DataArray:
    """Fisher's z, ``atanh(r)``, of every pair of genes, as a Dask array in which a chunk is a tile.

    The genes are read and standardised at once, as `correlation_test` would; no pair is computed until it is asked for.
    With k covariates, the z of a pair with n samples has a variance of about ``1 / (n - k - 3)``.

    A cohort of more than 33 million values is kept in Dask's ``temporary-directory`` until Python exits.

    Parameters
    ----------
    data
        A samples x genes DataFrame or array, a DataArray, an AnnData, or a file's path or URL.
    covariates, transform, top_variable, adjust_hidden, genes, columns, layer, sheet, encoding, separator, decimal
        These are as in `correlation_test`.
    storage_options, covariate_columns, categorical, subset, annotations, subject, pseudobulk, adjust_depth, gene_list
        These are as in `correlation_test`.
    exclude_genes, gene_labels, genes_of_interest, min_observed, min_nonzero, correlation, missing, tile_size
        These are as in `correlation_test`.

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
    request = FisherZRequest(**locals())
    inputs = Inputs(request.data, **vars(narrowed(request, CohortInputs)))
    plan = make_plan(inputs, Settings(**vars(narrowed(request, CohortSettings))), Display())
    layout, tested = plan.layout, plan.cohorts.tested
    z = fisher_array(cached_panel(plan), layout, range(layout.grid[0]), range(layout.grid[1]), np.float64).z
    names, rows = np.array(plan.cohorts.genes, dtype=object), slice(layout.n_rows)
    coordinates: dict[str, Any] = {"gene_a": names[rows], "gene_b": names}
    if plan.cohorts.symbols:
        symbols = np.array(plan.cohorts.symbols, dtype=object)
        coordinates |= {"label_a": ("gene_a", symbols[rows]), "label_b": ("gene_b", symbols)}
    attributes = {"long_name": "Fisher's z, atanh(r)", "n_samples": tested.n, "n_covariates": tested.n_covariates}
    return xr.DataArray(z, coordinates, DIMS, name="z", attrs=attributes)
