"""The studies by name. Each is imported only when it is run, so that the command line's help stays quick."""

from __future__ import annotations

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fabdask._validation.trials import Bench, Table

QUICK_EFFORT = 0.04


@dataclass(frozen=True)
class Entry:
    module: str
    function: str
    about: str
    real_data: str = "no"
    """Whether "all" or "some" of its rows need the public data."""

    def run(self, bench: Bench) -> Table:
        return getattr(import_module(f"fabdask._validation.{self.module}"), self.function)(bench)


STUDIES = {
    "shuffles": Entry("real_nulls", "shuffles", "false discoveries in real genes, each shuffled on its own", "all"),
    "splits": Entry("real_nulls", "splits", "the same where half the genes are shuffled together", "all"),
    "untidy": Entry("real_nulls", "untidy", "shuffles with gaps, ranks, covariates and few samples", "all"),
    "auto": Entry("guard", "choice", "how often normal data get the exact null"),
    "gains": Entry("guard", "cost", "what FAB gains and the guard costs on real data", "all"),
    "counts": Entry("error_rates", "transforms", "FDR and power in shallow counts"),
    "halves": Entry("differences", "halves", "false differences between two parts of one real cohort", "all"),
    "changes": Entry("differences", "power", "the power of compare, beside Fisher's test"),
    "external": Entry("paper", "external_table", "the paper's table for the external method"),
    "bootstrap": Entry("paper", "bootstrap_table", "the paper's table for the bootstrap method"),
    "pooled": Entry("paper", "pooled_table", "the same table for the default method"),
    "resamples": Entry("paper", "resamples", "null p-values of the bootstrap, by samples and resamples"),
    "depmap": Entry("paper", "cases", "the paper's two applications", "all"),
    "nominal": Entry("error_rates", "nominal", "the paper's observed against nominal FDR"),
    "nulls": Entry("error_rates", "nulls", "size on dependent null pairs", "some"),
    "conditions": Entry("error_rates", "conditions", "size and power with gaps, ranks and batches"),
    "cohorts": Entry("priors", "cohorts", "good and bad external cohorts"),
    "parts": Entry("priors", "parts", "partial and several external cohorts"),
    "knowledge": Entry("priors", "knowledge", "good and bad prior knowledge"),
    "fdr": Entry("error_rates", "procedures", "observed FDR of each procedure", "some"),
    "discoveries": Entry("paper", "discoveries", "discoveries in DepMap, beside AdaPT's", "all"),
}


CHOICES = {
    "structure": ("paper", "modules", "independent"),
    "signs": ("positive", "mixed"),
    "tails": ("normal", "heavy", "skewed"),
    "external": ("same", "noisy", "unrelated", "opposite"),
}
