"""`fabdask.compare`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import xarray as xr

from fabdask._api.correlation_test import carry_out
from fabdask._options.inputs import Orientation
from fabdask._options.requests import ComparisonRequest
from fabdask._options.settings import (
    CorrelationName,
    MissingRule,
    PlainAdjustment,
    TransformName,
)
from fabdask._prepare.comparison_plan import plan_comparison


def compare(
    a: Any,
    b: Any = None,
    *,
    covariates: Any = None,
    transform: TransformName = "none",
    top_variable: int | None = None,
    adjust_hidden: bool = False,
    subset_a: Any = None,
    subset_b: Any = None,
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
    adjust: PlainAdjustment = "bh",
    seed: int = 0,
    tile_size: int = 1024,
    progress: bool = True,
    store: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Test every pair of genes for differential co-expression between two independent groups of samples.

    The score is Fisher's, ``(atanh(r_a) - atanh(r_b)) / sqrt(1 / (n_a - 3) + 1 / (n_b - 3))``, which holds for normal
    genes alone. So its variance is widened as each pair's values require, and its tail is calibrated on random
    regroupings of the samples. Each group is transformed and adjusted on its own. No sample may be in both.

    `discoveries` says how each pair changed from `a` to `b`, and `degree` counts each gene's changes.

    Parameters
    ----------
    a, b
        The groups, each in any form that `correlation_test` takes; genes are matched by name. Or only `a`, with
        `subset_a` and `subset_b`. Two inputs may have a table of `covariates` each.
    covariates
        A table of variables to adjust for, such as batch or age, with one row per sample. Text columns are treated as
        categories.
    transform
        How to transform raw counts. Use logcpm, log2(1 + counts per million), for bulk samples, and residuals for
        single cells. log is log2(1 + x).
    top_variable
        Keep only this many of the most variable genes.
    adjust_hidden
        Damp the broad factors, such as batch or cell composition, that make most genes correlate. This finds specific
        co-expression, and also weakens broad biology. It needs at least 200 genes.
    subset_a
        The annotation that the samples of the first group have. A mapping such as ``{"cell_type": "B"}`` also works.
    subset_b
        The annotation that the samples of the second group have. A mapping such as ``{"cell_type": "B"}`` also works.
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
    min_observed
        Keep genes with at least this many observed values.
    min_nonzero
        Keep genes with at least this many non-zero values.
    correlation
        The correlation coefficient. The alternatives to pearson are less affected by outliers.
    missing
        pairwise tests each pair on the samples that have both of its genes. complete leaves out every sample that has a
        missing value.
    adjust
        The procedure that controls the false discovery rate.
    seed
        The seed for the random regroupings that calibrate the test.
    tile_size
        Pairs are tested in square blocks, called tiles, with at most this many genes on a side. Priors are fitted
        within tiles.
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
        On (gene_a, gene_b), symmetric: ``r_a``, ``r_b``, ``n_a`` and ``n_b`` of the two groups, ``difference``
        (``r_a - r_b``), ``p``, ``log10_p`` and ``q``.

    Examples
    --------
    >>> import numpy as np, fabdask
    >>> a, b = np.random.default_rng(0).normal(size=(2, 80, 10))
    >>> b[:, 1] += 2 * b[:, 0]
    >>> fabdask.discoveries(compare(a, b))[["gene_a", "gene_b", "change"]].values.tolist()
    [['0', '1', 'gained']]
    """
    request = ComparisonRequest(**locals())
    return carry_out(request, lambda observer: plan_comparison(request, observer))
