"""The options that name or describe inputs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from fabdask._messages import flag
from fabdask._options.declaration import Group, RepeatedFlag, option

PRIOR_KINDS = ("prior_matrix", "prior_pairs", "prior_sets", "prior_modules", "prior_loadings")
Orientation = Literal["rows", "columns"]
SUBSET = {"metavar": "COLUMN=VALUE", "python": 'A mapping such as ``{"cell_type": "B"}`` also works.'}
_GENES = "Give a file, or names as in TP53,MYC."


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """How to read a cohort's file."""

    genes: Orientation | None = option(
        None,
        Group.READING,
        "Whether the genes of a table are its rows or columns, if its labels do not show that.",
        Orientation,
    )
    columns: str | Sequence[str] | None = option(
        None, Group.READING, "The columns of a table that hold values: names, or a pattern such as '*_FPKM'.", "names"
    )
    layer: str | None = option(None, Group.READING, "The AnnData layer to read, or raw.", str)
    sheet: str | None = option(None, Group.READING, "The worksheet to read.", str)
    encoding: str | None = option(None, Group.READING, "The encoding of text files, if it cannot be detected.", str)
    separator: str | None = option(None, Group.READING, "The separator of text tables, if it cannot be detected.", str)
    decimal: str | None = option(None, Group.READING, "The decimal mark of text tables, if it is ambiguous.", str)
    storage_options: Mapping[str, Any] | None = option(
        None, Group.READING, "Options that fsspec is given for every URL, such as credentials.", None
    )


@dataclass(frozen=True, kw_only=True)
class CohortInputs(ReadingOptions):
    """The tables and lists that describe a cohort and choose among its samples and genes."""

    covariates: Any = option(
        None,
        Group.COMMON,
        "A table of variables to adjust for, such as batch or age, with one row per sample. Text columns are treated "
        "as categories.",
        "path",
        repeats=True,
    )
    covariate_columns: str | Sequence[str] | None = option(
        None, Group.SAMPLES, "Adjust only for these columns of that table, or for these sample annotations.", "names"
    )
    categorical: str | Sequence[str] | None = option(
        None, Group.SAMPLES, "Covariates whose numbers are labels, such as batch numbers, and not quantities.", "names"
    )
    subset: Any = option(
        None, Group.SAMPLES, "Use only the samples with this annotation, as in cell_type=B.", "names", **SUBSET
    )
    annotations: Any = option(
        None, Group.SAMPLES, "A table of sample annotations, for data that carries none.", "path", repeats=True
    )
    gene_list: Any = option(None, Group.GENES, f"Test only these genes. {_GENES}", "path", repeats=True)
    exclude_genes: Any = option(
        None,
        Group.GENES,
        "Leave out these genes. Give a file, names, or patterns such as 'AFFX*'.",
        "path",
        repeats=True,
    )
    gene_labels: Any = option(
        None,
        Group.GENES,
        "A table that gives the symbol to show for each probe or id. By default, a column of symbols in the data is "
        "used.",
        "path",
        repeats=True,
        python="A mapping also works.",
    )
    genes_of_interest: Any = option(
        None,
        Group.GENES,
        f"Test only the pairs that include one of these genes. {_GENES}",
        "path",
        repeats=True,
        python="These genes become the rows (``gene_a``) of the result.",
    )


@dataclass(frozen=True)
class _Cohorts:
    data: Any
    external: Any = option(
        None,
        Group.COMMON,
        "A related cohort of other samples, which serves as prior information. Its genes are matched by name.",
        "path",
        repeats=True,
        python="Give a list to use several cohorts. The test learns how far to trust each.",
    )


def _for_external(name: str) -> str:
    return f"The value of {flag(name)} for the external cohorts, if it differs from the tested cohort's."


@dataclass(frozen=True, kw_only=True)
class Inputs(CohortInputs, _Cohorts):
    """All that a test is given besides its settings."""

    against: Any = option(
        None,
        Group.COMMON,
        "A second table on the same samples, such as traits. Each of its columns is tested against each gene, and "
        "pairs of genes are not tested.",
        "path",
        repeats=True,
        python="The columns become the rows (``gene_a``) of the result. Samples are matched by name.",
    )
    against_columns: str | Sequence[str] | None = option(
        None, Group.GENES, "Test only these columns of the second table.", "names"
    )
    external_subset: Any = option(
        None,
        Group.EXTERNAL,
        f"Use only the external samples with this annotation. Without {flag('external')}, they come from the tested "
        "file.",
        "names",
        **SUBSET,
    )
    external_covariates: Any = option(
        None,
        Group.EXTERNAL,
        "The covariates of the external cohorts: one table for all, or one for each cohort.",
        "path",
        repeats=True,
    )
    external_against: Any = option(
        None,
        Group.EXTERNAL,
        f"The second table of the external cohorts, if the table of {flag('against')} lacks their samples.",
        "path",
        repeats=True,
    )
    external_genes: Orientation | None = option(None, Group.EXTERNAL, _for_external("genes"), Orientation)
    external_columns: str | Sequence[str] | None = option(
        None, Group.EXTERNAL, "The columns of the external tables that hold values: names, or a pattern.", "names"
    )
    external_layer: str | None = option(None, Group.EXTERNAL, f"{_for_external('layer')} X is the main matrix.", str)
    external_sheet: str | None = option(None, Group.EXTERNAL, _for_external("sheet"), str)
    prior_matrix: Any = option(None, Group.KNOWLEDGE, "A published correlation matrix of genes x genes.", "path")
    prior_matrix_n: int | None = option(None, Group.KNOWLEDGE, "The number of samples behind that matrix.", int)
    prior_pairs: Any = option(
        None,
        Group.KNOWLEDGE,
        "Gene pairs that are expected to be co-expressed, with optional signed scores.",
        "path",
        repeats=True,
    )
    prior_sets: Any = option(
        None,
        Group.KNOWLEDGE,
        "Gene sets, such as pathways, in a GMT file.",
        "path",
        repeats=True,
        python="A mapping from each set to its genes also works.",
    )
    prior_modules: Any = option(
        None, Group.KNOWLEDGE, "A table that gives each gene's module, as found in other samples.", "path", repeats=True
    )
    prior_loadings: Any = option(
        None,
        Group.KNOWLEDGE,
        "A table of genes x factors. Genes with similar loadings are expected to be co-expressed.",
        "path",
        repeats=True,
    )


def values_of(given: Any) -> list[Any]:
    """The values of an option that may have been given several times, or not at all."""
    return [] if given is None else list(given) if isinstance(given, RepeatedFlag) else [given]


def tables_of(given: Any) -> list[Any]:
    """As `values_of`, but a list of files or tables is allowed too. A list of rows is one table."""

    def is_table(item: Any) -> bool:
        is_lazy = hasattr(type(item), "collect_schema")  # as Polars' LazyFrame is, which has no shape
        return isinstance(item, str | os.PathLike) or is_lazy or len(getattr(item, "shape", ())) == 2

    return list(given) if isinstance(given, list | tuple) and all(map(is_table, given)) else values_of(given)
