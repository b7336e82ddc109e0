"""The options that name or describe inputs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fabdask._messages import flag
from fabdask._options.declaration import Group, option

PRIOR_KINDS = ("prior_matrix", "prior_pairs", "prior_sets", "prior_modules", "prior_loadings")
"""Of prior knowledge."""
_ORIENTATIONS = ("rows", "columns")
_GENES = "A file, or names as in TP53,MYC."
_AS_MAPPING = 'Or a mapping, as in ``{"cell_type": "B"}``.'


@dataclass(frozen=True, kw_only=True)
class ReadingOptions:
    """How to read a cohort's file."""

    genes: str | None = option(
        None, Group.READING, "Where a table has its genes, if its labels do not show it.", _ORIENTATIONS
    )
    columns: str | Sequence[str] | None = option(
        None, Group.READING, "Which columns of a table are values: names, or a pattern such as '*_FPKM'.", "names"
    )
    layer: str | None = option(None, Group.READING, "The AnnData layer to read, or raw.", str)
    sheet: str | None = option(None, Group.READING, "The worksheet to read.", str)
    encoding: str | None = option(None, Group.READING, "The encoding of text files, if it cannot be detected.", str)
    separator: str | None = option(None, Group.READING, "The separator of text tables, if it cannot be detected.", str)
    decimal: str | None = option(None, Group.READING, "The decimal mark of text tables, if it is ambiguous.", str)
    storage_options: Mapping[str, Any] | None = option(None, Group.READING, "For fsspec, for every URL.", None)


@dataclass(frozen=True, kw_only=True)
class CohortInputs(ReadingOptions):
    """What narrows down and describes a cohort."""

    covariates: Any = option(
        None, Group.COMMON, "A table, by sample, of what to adjust for. Text is categorical.", "path", repeats=True
    )
    covariate_columns: Sequence[str] | None = option(
        None, Group.SAMPLES, "Adjust only for these columns of that table, or for these annotations.", "names"
    )
    categorical: Sequence[str] | None = option(None, Group.SAMPLES, "Covariates whose numbers are labels.", "names")
    subset: Any = option(
        None,
        Group.SAMPLES,
        "Take only the samples with this annotation, as in cell_type=B.",
        "names",
        metavar="COLUMN=VALUE",
        python=_AS_MAPPING,
    )
    annotations: Any = option(
        None, Group.SAMPLES, "A table of sample annotations, for data that carries none.", "path", repeats=True
    )
    gene_list: Any = option(None, Group.GENES, f"Test only these genes. {_GENES}", "path", repeats=True)
    exclude_genes: Any = option(
        None, Group.GENES, "Leave out these genes. A file, or names and patterns such as 'AFFX*'.", "path", repeats=True
    )
    gene_labels: Any = option(
        None,
        Group.GENES,
        "A table from probe or id to symbol, for display. A column of symbols in the data is used unasked.",
        "path",
        repeats=True,
        python="Or a mapping.",
    )
    genes_of_interest: Any = option(
        None,
        Group.GENES,
        f"Test only the pairs that include one of these genes. {_GENES}",
        "path",
        repeats=True,
        python="They become the rows (``gene_a``) of the result.",
    )


@dataclass(frozen=True)
class _Cohorts:
    data: Any
    external: Any = option(
        None,
        Group.COMMON,
        "A related cohort of other samples, to learn from. It is matched by gene name.",
        "path",
        repeats=True,
        python="Or a list of cohorts, each of which earns its own trust.",
    )


@dataclass(frozen=True, kw_only=True)
class Inputs(CohortInputs, _Cohorts):
    """All that a test is given besides its settings."""

    against: Any = option(
        None,
        Group.COMMON,
        "A second table on the same samples, such as traits. Only its columns against the genes are tested.",
        "path",
        repeats=True,
        python="They become the rows (``gene_a``) of the result. Samples are matched by name.",
    )
    against_columns: Sequence[str] | None = option(None, Group.GENES, "Test only these columns of that table.", "names")
    external_subset: Any = option(
        None,
        Group.EXTERNAL,
        f"The external samples, by annotation. Without {flag('external')}, they come from the tested file.",
        "names",
        metavar="COLUMN=VALUE",
        python=_AS_MAPPING,
    )
    external_covariates: Any = option(
        None, Group.EXTERNAL, "What to adjust them for: one table, or one for each cohort.", "path", repeats=True
    )
    external_against: Any = option(
        None,
        Group.EXTERNAL,
        f"Their second table, if that of {flag('against')} lacks their samples.",
        "path",
        repeats=True,
    )
    external_genes: str | None = option(None, Group.EXTERNAL, f"If not as {flag('genes')} says.", _ORIENTATIONS)
    external_columns: str | Sequence[str] | None = option(
        None, Group.EXTERNAL, f"As {flag('columns')}, for them.", "names"
    )
    external_layer: str | None = option(
        None, Group.EXTERNAL, f"If not as {flag('layer')} says. X is the main matrix.", str
    )
    external_sheet: str | None = option(None, Group.EXTERNAL, f"If not as {flag('sheet')} says.", str)
    prior_matrix: Any = option(None, Group.KNOWLEDGE, "A published correlation matrix.", "path")
    prior_matrix_n: int | None = option(None, Group.KNOWLEDGE, "The number of samples behind that matrix.", int)
    prior_pairs: Any = option(
        None, Group.KNOWLEDGE, "Gene pairs expected to correlate, with optional signed scores.", "path", repeats=True
    )
    prior_sets: Any = option(
        None, Group.KNOWLEDGE, "Gene sets, as GMT.", "path", repeats=True, python="Or a mapping from set to genes."
    )
    prior_modules: Any = option(
        None, Group.KNOWLEDGE, "A module label for each gene, found in other samples.", "path", repeats=True
    )
    prior_loadings: Any = option(
        None,
        Group.KNOWLEDGE,
        "Genes x factors, whose inner products are expected to resemble the correlations.",
        "path",
        repeats=True,
    )
