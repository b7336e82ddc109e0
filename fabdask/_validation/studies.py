"""The studies of `fabdask validate` by name.

Each study is imported only when it is run, so that the command line's help stays quick.
"""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from fabdask._validation.trials import Bench, Table

QUICK_EFFORT = 0.04
BIOLOGY_GENES = 4000
"""The study of known biology keeps this many of the most variable genes, since it holds all their pairs in memory."""


@dataclass(frozen=True)
class Entry:
    """Where a study's function is, and what the help says about it."""

    module: str
    function: str
    about: str
    real_data: Literal["no", "some", "all"] = "no"
    """How many of its rows need the public data."""
    needs_depmap: bool = False
    """Whether its real data are the paper's two DepMap cases."""

    def run(self, bench: Bench) -> list[Table]:
        """Run the study, and return its tables."""
        found = getattr(import_module(f"fabdask._validation.{self.module}"), self.function)(bench)
        return found if isinstance(found, list) else [found]


STUDIES = {
    "biology": Entry("biology", "biology", "pairs and modules against known biology, beside WGCNA", "all"),
    "hidden": Entry("hidden_factors", "nulls", "false discoveries and power under hidden factors", "all"),
    "related": Entry("hidden_factors", "gain", "FAB's gain before and after adjusting for hidden factors", "all"),
    "fine": Entry("hidden_factors", "fine_modules", "fine modules among shuffled genes", "all"),
    "least-r": Entry("least_correlation", "least_correlation", "the test of a least correlation", "all"),
    "designs": Entry("study_designs", "designs", "false findings from library sizes, replicates and donors", "all"),
    "checks": Entry("false_alarms", "false_alarms", "the warnings and refusals that real cohorts get", "all"),
    "traits": Entry("study_designs", "traits", "false links of modules with traits that have levels", "all"),
    "shuffles": Entry("real_nulls", "shuffles", "false discoveries among real genes, shuffled separately", "all"),
    "splits": Entry("real_nulls", "splits", "false discoveries when half the genes are shuffled together", "all"),
    "untidy": Entry("real_nulls", "untidy", "shuffled genes with gaps, ranks, covariates or few samples", "all"),
    "auto": Entry("guarded_null", "choice_of_null", "how often normal data get the exact null"),
    "gains": Entry("guarded_null", "cost", "what FAB gains and the guarded null costs on real data", "all"),
    "counts": Entry("error_rates", "transforms", "FDR and power in shallow single-cell counts"),
    "halves": Entry("differences", "halves", "false differences between two parts of one real cohort", "all"),
    "changes": Entry("differences", "power", "the power of compare, beside Fisher's test"),
    "external": Entry("paper", "external_table", "the paper's table for the external method"),
    "bootstrap": Entry("paper", "bootstrap_table", "the paper's table for the bootstrap method"),
    "pooled": Entry("paper", "pooled_table", "the paper's simulations with the default method"),
    "resamples": Entry("paper", "resamples", "the null p-values of the bootstrap method"),
    "depmap": Entry("paper", "cases", "the paper's two applications", "all", needs_depmap=True),
    "nominal": Entry("error_rates", "nominal", "observed against nominal FDR in the paper's simulation"),
    "nulls": Entry(
        "error_rates", "nulls", "the Type I error when null pairs depend on each other", "some", needs_depmap=True
    ),
    "conditions": Entry("error_rates", "conditions", "Type I error and power with gaps, ranks and batches"),
    "cohorts": Entry("priors", "cohorts", "the gain from good and bad related cohorts"),
    "parts": Entry("priors", "parts", "the gain from partial and from several related cohorts"),
    "knowledge": Entry("priors", "knowledge", "the gain from good and bad prior knowledge"),
    "fdr": Entry("error_rates", "procedures", "the observed FDR of each procedure", "some", needs_depmap=True),
    "discoveries": Entry("paper", "discoveries", "discoveries in DepMap, beside AdaPT's", "all", needs_depmap=True),
}
