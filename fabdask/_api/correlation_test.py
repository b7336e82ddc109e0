"""`fabdask.correlation_test`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal

import xarray as xr

from fabdask._checks import check_switch
from fabdask._engine.run import check_place, run_in_memory, run_into_store
from fabdask._options.inputs import Orientation
from fabdask._options.requests import Request
from fabdask._options.settings import (
    Adjustment,
    CorrelationName,
    MethodName,
    MissingRule,
    NullName,
    TransformName,
)
from fabdask._prepare.plan import Plan, make_plan
from fabdask._progress import Display, Observer
from fabdask._result.dataset import as_dataset
from fabdask._store.location import Location
from fabdask._store.output_files import check_spares_inputs


def correlation_test(
    data: Any,
    external: Any = None,
    *,
    covariates: Any = None,
    against: Any = None,
    transform: TransformName = "none",
    top_variable: int | None = None,
    adjust_hidden: bool = False,
    least_r: float = 0.0,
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
    against_columns: str | Sequence[str] | None = None,
    min_observed: int = 0,
    min_nonzero: int = 0,
    correlation: CorrelationName = "pearson",
    missing: MissingRule = "pairwise",
    null: NullName = "auto",
    adjust: Adjustment = "bh",
    external_subset: Any = None,
    external_covariates: Any = None,
    external_against: Any = None,
    external_genes: Orientation | None = None,
    external_columns: str | Sequence[str] | None = None,
    external_layer: str | None = None,
    external_sheet: str | None = None,
    external_transform: TransformName | None = None,
    prior_matrix: Any = None,
    prior_matrix_n: int | None = None,
    prior_pairs: Any = None,
    prior_sets: Any = None,
    prior_modules: Any = None,
    prior_loadings: Any = None,
    method: MethodName = "pooled",
    degree: int | None = None,
    intercept: bool = True,
    ridge: float = 0.0,
    group_size: int | None = None,
    n_bootstrap: int = 2000,
    max_offset: float = 2.0,
    seed: int = 0,
    tile_size: int = 1024,
    details: bool = False,
    progress: bool = True,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Test every pair of genes for co-expression, with the classical (UMPU) test and with the FAB test.

    The FAB p-value is ``1 - |Phi(Z + b) - Phi(-Z)|``, where Z is the pair's standardised correlation and the offset
    b leans the test towards the sign that prior information expects. If b is independent of Z the p-value is valid,
    however wrong the prior. Samples must be independent of each other and of the external cohort's, and no prior
    information may be derived from them.

    Work runs on whichever Dask scheduler is active.

    Parameters
    ----------
    data
        The tested cohort: a samples x genes DataFrame or array, a DataArray, an AnnData, or a file's path or URL.
    external
        A related cohort of other samples, which serves as prior information. Its genes are matched by name. Give a list
        to use several cohorts. The test learns how far to trust each.
    covariates
        A table of variables to adjust for, such as batch or age, with one row per sample. Text columns are treated as
        categories.
    against
        A second table on the same samples, such as traits. Each of its columns is tested against each gene, and pairs
        of genes are not tested. The columns become the rows (``gene_a``) of the result. Samples are matched by name.
    transform
        How to transform raw counts. Use logcpm, log2(1 + counts per million), for bulk samples, and residuals for
        single cells. log is log2(1 + x).
    top_variable
        Keep only this many of the most variable genes.
    adjust_hidden
        Damp the broad factors, such as batch or cell composition, that make most genes correlate. This finds specific
        co-expression, and also weakens broad biology. It needs at least 200 genes.
    least_r
        Test whether the true correlation is stronger than this in either direction, and not merely whether it differs
        from 0.
    genes
        Whether the genes of a table are its rows or columns, if its labels do not show that.
    columns
        The columns of a table that hold values: names, or a pattern such as '*_FPKM'.
    layer
        The AnnData layer to read, or raw.
    sheet
        The worksheet to read.
    encoding
        The encoding of text files, if it cannot be detected.
    separator
        The separator of text tables, if it cannot be detected.
    decimal
        The decimal mark of text tables, if it is ambiguous.
    storage_options
        Options that fsspec is given for every URL, such as credentials.
    covariate_columns
        Adjust only for these columns of that table, or for these sample annotations.
    categorical
        Covariates whose numbers are labels, such as batch numbers, and not quantities.
    subset
        Use only the samples with this annotation, as in cell_type=B. A mapping such as ``{"cell_type": "B"}`` also
        works.
    annotations
        A table of sample annotations, for data that carries none.
    subject
        One or more annotations, such as the donor, whose samples belong together. The samples of each subject are
        combined into one: counts are summed, and other values are averaged.
    pseudobulk
        Another name for subject.
    adjust_depth
        Whether to adjust for sequencing depth. By default, logcpm and residuals do so if the genes depend on it.
    gene_list
        Test only these genes. Give a file, or names as in TP53,MYC.
    exclude_genes
        Leave out these genes. Give a file, names, or patterns such as 'AFFX*'.
    gene_labels
        A table that gives the symbol to show for each probe or id. By default, a column of symbols in the data is used.
        A mapping also works.
    genes_of_interest
        Test only the pairs that include one of these genes. Give a file, or names as in TP53,MYC. These genes become
        the rows (``gene_a``) of the result.
    against_columns
        Test only these columns of the second table.
    min_observed
        Keep genes with at least this many observed values.
    min_nonzero
        Keep genes with at least this many non-zero values.
    correlation
        The correlation coefficient. The alternatives to pearson are less affected by outliers.
    missing
        pairwise tests each pair on the samples that have both of its genes. complete leaves out every sample that has a
        missing value.
    null
        The null distribution. exact is the t distribution, and guarded widens it for skewed and heavy-tailed genes.
        auto takes exact only if the genes look normal. fisher is the paper's approximation, whose far tail is too thin.
    adjust
        The procedure that controls the false discovery rate. weighted_bh favours the pairs that the prior makes easier
        to find. storey and weighted find more still, but exceed their level if a few strong modules dominate.
    external_subset
        Use only the external samples with this annotation. Without external, they come from the tested file. A mapping
        such as ``{"cell_type": "B"}`` also works.
    external_covariates
        The covariates of the external cohorts: one table for all, or one for each cohort.
    external_against
        The second table of the external cohorts, if the table of against lacks their samples.
    external_genes
        The value of genes for the external cohorts, if it differs from the tested cohort's.
    external_columns
        The columns of the external tables that hold values: names, or a pattern.
    external_layer
        The value of layer for the external cohorts, if it differs from the tested cohort's. X is the main matrix.
    external_sheet
        The value of sheet for the external cohorts, if it differs from the tested cohort's.
    external_transform
        The transform of the external cohorts, if it differs from the tested cohort's.
    prior_matrix
        A published correlation matrix of genes x genes.
    prior_matrix_n
        The number of samples behind that matrix.
    prior_pairs
        Gene pairs that are expected to be co-expressed, with optional signed scores.
    prior_sets
        Gene sets, such as pathways, in a GMT file. A mapping from each set to its genes also works.
    prior_modules
        A table that gives each gene's module, as found in other samples.
    prior_loadings
        A table of genes x factors. Genes with similar loadings are expected to be co-expressed.
    method
        How the prior is fitted. pooled learns from all pairs how far to trust each source. external trusts the external
        cohort outright. bootstrap is Algorithm 1 of Ding and Dunson.
    degree
        The degree of the polynomial that predicts a pair's Fisher z from the external cohort's. The default is 1, or 0
        for bootstrap.
    intercept
        Whether that regression has an intercept.
    ridge
        A ridge penalty on the coefficients of that regression.
    group_size
        The number of pairs that are fitted together. The default is 50 for external and 5 for bootstrap.
    n_bootstrap
        The number of bootstrap resamples.
    max_offset
        The furthest that a prior may shift the test towards one sign, in standard errors. The paper sets no limit
        (inf).
    seed
        The seed for random numbers. The same seed gives the same result.
    tile_size
        Pairs are tested in square blocks, called tiles, with at most this many genes on a side. Priors are fitted
        within tiles.
    details
        Also store each pair's prior_mean, prior_var and group.
    progress
        Whether a long call shows its progress in notebooks and terminals.
    store
        Write the result to this Zarr path or URL, and return it lazily. Repeating the call resumes a run that was
        stopped.
    overwrite
        Replace the output if it holds another result.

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
    request = Request(**locals())
    return carry_out(request, lambda observer: make_plan(*request.split(), observer))


def carry_out(request: Any, plan: Callable[[Observer], Plan]) -> xr.Dataset:
    """Run the analysis in memory, or into the store that the request names."""
    overwrite, observer = check_switch("overwrite", request.overwrite), Display(request.progress)
    if request.store is None:
        return as_dataset(run_in_memory(plan(observer)).outcome)
    location = Location.of(request.store, request.storage_options)
    check_place(location)
    # The fields that declare no option are the data sets.
    files = [each for each in fields(request) if not each.metadata or each.metadata["option"].kind == "path"]
    check_spares_inputs(location, [getattr(request, each.name) for each in files])
    return as_dataset(run_into_store(plan(observer), location, overwrite).outcome)
