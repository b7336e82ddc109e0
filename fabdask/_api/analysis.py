"""The test itself."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from fabdask._api.notices import Warner
from fabdask._checks import check_switch
from fabdask._plan.plan import make_plan
from fabdask._plan.request import split_keywords
from fabdask._result.dataset import as_dataset
from fabdask._run.run import check_place, run_in_memory, run_into_store
from fabdask._storage.location import Location


def correlation_test(
    data: Any,
    external: Any = None,
    *,
    method: str = "pooled",
    correlation: str = "pearson",
    null: str = "exact",
    missing: str = "pairwise",
    covariates: Any = None,
    external_covariates: Any = None,
    covariate_columns: Sequence[str] | None = None,
    categorical: Sequence[str] | None = None,
    degree: int | None = None,
    intercept: bool = True,
    ridge: float = 0.0,
    group_size: int | None = None,
    n_bootstrap: int = 2000,
    max_offset: float = 2.0,
    adjust: str = "bh",
    prior_matrix: Any = None,
    prior_matrix_n: int | None = None,
    prior_pairs: Any = None,
    prior_sets: Any = None,
    prior_modules: Any = None,
    prior_loadings: Any = None,
    gene_list: Any = None,
    genes_of_interest: Any = None,
    top_variable: int | None = None,
    min_observed: int = 0,
    min_nonzero: int = 0,
    transform: str = "none",
    external_transform: str | None = None,
    subset: Any = None,
    external_subset: Any = None,
    annotations: Any = None,
    genes: str | None = None,
    external_genes: str | None = None,
    layer: str | None = None,
    external_layer: str | None = None,
    sheet: str | None = None,
    external_sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    tile_size: int = 1024,
    seed: int = 0,
    details: bool = False,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Test every pair of genes for correlation, with the classical (UMPU) test and with the FAB test.

    The FAB p-value is ``1 - |Phi(Z + b) - Phi(-Z)|``, where Z is the pair's standardised correlation and the offset
    b leans the test towards the sign that prior information expects. If b is independent of Z the p-value is valid,
    however wrong the prior. Samples must be independent of each other and of the external cohort's.

    Work runs on whichever Dask scheduler is active.

    Parameters
    ----------
    data, external
        The tested cohort, and a related one to learn from: a samples x genes DataFrame or array, a DataArray, an
        AnnData, or a file's path or URL. They are matched by gene name.
    method
        "pooled" regresses all pairs of a tile on the prior information, and so learns how far to trust it.
        "external" trusts the external cohort outright. "bootstrap" is Algorithm 1 of Ding and Dunson.
    correlation
        "pearson", or "spearman", for which each gene is ranked once among all its observed values. With skewed genes
        Pearson's smallest p-values are too small.
    null
        "exact" is the t distribution. "fisher" is the paper's normal approximation, whose far tail is too thin.
    missing
        "pairwise" gives each pair all the samples it has. "complete" drops samples with any missing value.
    covariates, external_covariates
        Tables, indexed by sample, of what to adjust each cohort for. Text columns are categorical.
    covariate_columns
        Adjust only for these columns of those tables, or of the samples' annotations (such as ``adata.obs``).
    categorical
        Covariates whose numbers are labels.
    degree, intercept, ridge
        The linking model: a polynomial in the external z, with a penalty on its coefficients. The degree is 1 by
        default, but 0 for "bootstrap" with an intercept.
    group_size
        Pairs in a group: by default 50 for "external" and 5 for "bootstrap".
    n_bootstrap, seed
        The resamples of "bootstrap".
    max_offset
        The cap on the offset, and so the most that a wrong prior can cost, in standard errors. The paper has none.
    adjust
        The FDR procedure: "bh", "by", "storey" or "weighted". The last two find more, but exceed their level when a few
        strong modules dominate the data.
    prior_matrix, prior_matrix_n
        A published correlation matrix, and the number of samples behind it.
    prior_pairs
        Gene pairs expected to correlate: two columns, and optionally a signed score.
    prior_sets, prior_modules
        Gene sets (a GMT file, or a mapping from set to genes), or one module label for each gene.
    prior_loadings
        A genes x factors table, whose inner products are expected to resemble the correlations.
        No prior information of any kind may be derived from the tested samples.
    gene_list
        Test only these genes.
    genes_of_interest
        Test only the pairs that include one of these genes. They become the rows (``gene_a``) of the result.
    top_variable, min_observed, min_nonzero
        Keep this many genes of the highest variance, among those with this many observed and non-zero values.
    transform
        "log" is log2(1 + x), and "logcpm" the same of counts per million.
    subset, external_subset
        Take only the samples with these annotations, as in ``{"cell_type": "B"}``. With `external_subset` and no
        `external`, both cohorts come from `data`.
    annotations
        A table of sample annotations, for data that carries none.
    genes
        Whether a table has its genes in "rows" or in "columns", if its labels do not show it.
    layer, sheet, encoding, separator, decimal
        The AnnData layer or the worksheet to read, and the form of a text file where that is ambiguous.
    external_transform, external_genes, external_layer, external_sheet
        For an external cohort that differs in these from the tested one. The layer "X" is an AnnData's main matrix.
    tile_size
        The most genes on a side of a tile. Priors are fitted within tiles, so it bears on the offsets.
    details
        Also give ``prior_mean``, ``prior_var`` and ``group``.
    store, overwrite, storage_options
        Write the result to this Zarr path or URL, and return it lazily. The same call again takes up an interrupted
        run; a store of another run is refused, unless `overwrite`. `storage_options` go to fsspec for every URL.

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
    keywords = {name: value for name, value in locals().items() if name not in ("store", "overwrite")}
    inputs, settings = split_keywords(keywords)
    overwrite = check_switch("overwrite", overwrite)
    if store is None:
        return as_dataset(run_in_memory(make_plan(inputs, settings, Warner())).outcome)
    location = Location.of(store, storage_options)
    check_place(location)
    return as_dataset(run_into_store(make_plan(inputs, settings, Warner()), location, overwrite).outcome)
