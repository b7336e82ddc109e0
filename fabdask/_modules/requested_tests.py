"""Modules with their tests against traits and gene sets, as the command and the report give and describe them."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fabdask._errors import InputError
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_sets
from fabdask._messages import flag, for_user
from fabdask._modules.enrichment import MOST_STRATA
from fabdask._modules.find_fine_modules import BETWEEN, WITHIN
from fabdask._modules.modules import Modules, enrichment_of, origin_of, traits_of
from fabdask._modules.strongest_links import NEIGHBOURS
from fabdask._modules.traits import TraitRequest
from fabdask._prepare.run_log import RunLog
from fabdask._progress import Observer
from fabdask._stats.hidden_factors import FEWEST_GENES
from fabdask._store.location import Location


@dataclass(frozen=True)
class ModuleTests:
    modules: Modules
    traits: pd.DataFrame | None
    enrichment: pd.DataFrame | None
    warnings: list[str]
    """About the traits and the gene sets."""


@dataclass(frozen=True)
class RequestedTests(TraitRequest):
    sets: Mapping[str, Any] | None

    @classmethod
    def checked(
        cls, traits: Any, columns: Any, sets: Any, storage_options: Mapping[str, Any] | None, subject: Any = None
    ) -> RequestedTests:
        """Mistakes in these options are reported at once, before any time is spent on finding modules."""
        for name, value in ("trait_columns", columns), ("subject", subject):
            if traits is None and value is not None:
                raise InputError(f"{flag(name)} names columns of a table of traits. Add {flag('traits')}.")
        if isinstance(traits, str | os.PathLike) and not Location.of(traits, storage_options).exists():
            raise InputError(f"{Location.of(traits)} does not exist. Check the path of {flag('traits')}.")
        read = None if sets is None else read_gene_sets(sets, ReadOptions(storage_options=storage_options))
        return cls(traits, columns, subject, storage_options, read)

    def of(self, found: Modules, observer: Observer) -> ModuleTests:
        recorder = RunLog(observer)
        traits = None if self.traits is None else traits_of(found, self, recorder)
        enrichment = None if self.sets is None else enrichment_of(found, self.sets, recorder)
        return ModuleTests(found, traits, enrichment, list(map(for_user, recorder.warnings)))


def methods_sentences(tests: ModuleTests) -> list[str]:
    """How the modules were found and tested, for the methods section of a paper."""
    return [*_how_found(tests.modules), *_how_tested(tests)]


def _how_found(found: Modules) -> Iterator[str]:
    origin = origin_of(found)
    if (settings := origin.settings) is None:
        yield "Modules were found with fabdask 0.2, which did not record their settings."
    elif settings.detail == "fine":
        damped = ", after the cohort's broad factors were damped" * bool(found.membership.count().max() >= FEWEST_GENES)
        yield (
            f"For fine modules, the genes were clustered by average linkage on their signed correlations{damped}. "
            f"A module was a largest cluster of at least {settings.min_size:,} "
            f"genes whose mean correlation was at least {WITHIN:g} standard errors over all pairs and {BETWEEN:g} "
            "between its two branches, with the standard error taken from the effective sample size."
        )
        yield (
            f"Each module had to contain a discovery at FDR {origin.fdr:g}, and each sparse gene had to have one."
            if origin.attributes["adjust_hidden"]
            else f"Only genes with a discovery at FDR {origin.fdr:g} joined a module."
        )
    else:
        yield (
            f"Broad modules were seeded by Louvain's method (resolution {settings.resolution:g}, seed {settings.seed}) "
            f"on the graph of each gene's {NEIGHBOURS} strongest {'positive ' * settings.signed}discoveries at FDR "
            f"{origin.fdr:g}. Modules whose eigengenes correlated above {settings.merge:g} were merged, each gene with "
            f"a discovery joined the module with whose eigengene it had the largest "
            f"{'' if settings.signed else 'absolute '}correlation, if that was significant and at least "
            f"{settings.min_membership:g}, and modules of under {settings.min_size:,} genes were dropped."
        )
    if settings:
        yield (
            "A module was kept only if its genes were more alike than independent genes could be by chance, also "
            "without its most extreme sample."
        )
    yield "A module's eigengene was the first principal component of its standardised genes, as they were tested."


def _how_tested(tests: ModuleTests) -> Iterator[str]:
    if (traits := tests.traits) is not None and len(traits):
        yield (
            "Eigengenes were tested for Pearson correlation with each trait, two-sided and with a null distribution "
            "guarded against skewness; a trait with two values took the larger of that p-value and Welch's."
        )
        if any(len(levels) > 2 for levels in traits.attrs["levels"].values()):
            yield "For a trait with more levels, each level was tested against the rest, with a Bonferroni correction."
        if (traits["tested_on"] == "subjects").any():
            yield "Traits that differed mainly between subjects were tested on the subjects' means."
        if (traits["tested_on"] == "within subjects").any():
            yield "Traits that varied mainly within subjects were tested instead by a t test of the subjects' slopes."
        yield "These p-values were adjusted over all modules and traits by the Benjamini-Hochberg procedure."
    if tests.enrichment is not None:
        yield (
            "Modules were tested for enrichment in gene sets by Fisher's one-sided test within up to "
            f"{MOST_STRATA} strata of mean expression, with the tested genes as the background, and adjusted over all "
            "modules and sets by the Benjamini-Hochberg procedure."
        )
