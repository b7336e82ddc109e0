"""What a run is given besides its statistical settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from fabdask._readers.options import ReadOptions


@dataclass(frozen=True)
class Inputs:
    """`correlation_test` describes each field."""

    data: Any
    external: Any = None
    genes: str | None = None
    external_genes: str | None = None
    layer: str | None = None
    external_layer: str | None = None
    sheet: str | None = None
    external_sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    storage_options: Mapping[str, Any] | None = None
    annotations: Any = None
    subset: Any = None
    external_subset: Any = None
    gene_list: Any = None
    genes_of_interest: Any = None
    covariates: Any = None
    external_covariates: Any = None
    covariate_columns: Sequence[str] | None = None
    categorical: Sequence[str] | None = None
    prior_matrix: Any = None
    prior_matrix_n: int | None = None
    prior_pairs: Any = None
    prior_sets: Any = None
    prior_modules: Any = None
    prior_loadings: Any = None

    def cohort_options(self, external: bool = False) -> ReadOptions:
        return ReadOptions(
            genes=(self.external_genes or self.genes) if external else self.genes,
            layer=(self.external_layer or self.layer) if external else self.layer,
            sheet=(self.external_sheet or self.sheet) if external else self.sheet,
            encoding=self.encoding,
            separator=self.separator,
            decimal=self.decimal,
            storage_options=self.storage_options,
            genes_flag="--external-genes" if external else "--genes",
        )

    def side_options(self) -> ReadOptions:
        return ReadOptions(encoding=self.encoding, storage_options=self.storage_options)
