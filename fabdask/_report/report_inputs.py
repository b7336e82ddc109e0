"""Reloads the data that a run tested, and opens or finds the modules that the report shows."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr
from scipy import sparse

from fabdask._checks import check_switch
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._modules.detection import modules_from_graph, why_no_modules
from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.modules import Modules, open_modules, origin_of
from fabdask._modules.requested_tests import ModuleTests, RequestedTests
from fabdask._options.modules import ModuleSettings
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.reload_cohort import reload_groups
from fabdask._progress import Observer
from fabdask._result.saved_modules import check_same_run
from fabdask._stats.hidden_factors import FEWEST_GENES
from fabdask._store.run_attributes import described_cohorts

MOST_GENES_FOR_BOTH_LEVELS, MOST_VALUES_FOR_BOTH_LEVELS = 5000, 2**25
"""The time to find fine modules grows with the samples and with the square of the genes."""
MOST_VALUES_READ_UNASKED = 2**28
"""More data than this takes minutes to read again, so it is read only on request."""
_NOT_FOUND = "the data that the run tested could not be read again"
_TOO_LARGE = "the run's data is so large that it is read again only on request"


@dataclass(frozen=True)
class DataAndModules:
    """What a report is made from, besides the result."""

    groups: list[Cohort]
    """The tested cohort, or the two groups of a comparison. It is empty if the data is not available."""
    vectors: GeneVectors | None = None
    """The standardised genes, if modules need them. Making them has shown that all of the data is the run's."""
    modules: Modules | ModuleSettings | None = None
    """The modules that were given, or the settings with which to find them."""
    why_no_data: str | None = None
    data_is_required: bool = False
    """Whether the user asked for something that needs the data, so that a fault in the data is an error."""

    def without_data(self, error: InputError) -> DataAndModules:
        """Go on without data that turned out not to be the run's, unless the user asked for it."""
        if self.data_is_required:
            raise error
        return replace(self, groups=[], why_no_data=_NOT_FOUND)


def load_data_and_modules(
    result: xr.Dataset, data: Any, modules: Any, tests: RequestedTests, observer: Observer
) -> DataAndModules:
    """`modules` is as `report` takes it, or is the settings with which to find them."""
    run, obstacle = result.attrs, why_no_modules(result)
    if obstacle and isinstance(modules, Modules | str | os.PathLike):
        raise InputError(obstacle)
    if isinstance(modules, str | os.PathLike):
        modules = open_modules(modules, result, data, tests.storage_options, observer)
    elif isinstance(modules, Modules):
        origin = origin_of(modules)
        check_same_run(result, origin.genes, origin.graph, origin.run_id)
    if isinstance(modules, Modules):
        return _with_given_modules(result, data, modules, tests)

    has_tests = tests.sets is not None or (tests.traits is not None and not run["against"])
    asked = isinstance(modules, ModuleSettings) or (modules is not None and check_switch("modules", modules))
    if has_tests and modules is not None and not asked:
        raise InputError(
            f"{flag('traits')} and {flag('gene_sets')} are tested against modules, and the modules are turned off. "
            f"Leave out either those options or {flag('modules', False)}."
        )
    if obstacle and (asked or has_tests):
        raise InputError(obstacle)

    required = asked or has_tests or data is not None or tests.traits is not None
    n_samples = sum(group["n_samples"] for group in described_cohorts(run))
    if not required and n_samples * run["n_input_genes"] > MOST_VALUES_READ_UNASKED:
        return DataAndModules([], why_no_data=_TOO_LARGE)
    try:
        groups = reload_groups(result, data, tests.storage_options)
        if obstacle or not (asked or modules is None):
            return DataAndModules(groups, data_is_required=required)
        settings = modules if isinstance(modules, ModuleSettings) else ModuleSettings()
        return DataAndModules(groups, GeneVectors(groups[0]), settings, data_is_required=required)
    except (InputError, OSError):
        if required:
            raise
        return DataAndModules([], why_no_data=_NOT_FOUND)


def _with_given_modules(result: xr.Dataset, data: Any, modules: Modules, tests: RequestedTests) -> DataAndModules:
    """Saved modules can be shown without the data."""
    origin = origin_of(modules)
    try:
        return DataAndModules([origin.cohort], origin.vectors, modules, data_is_required=True)
    except (InputError, OSError):
        if data is None:
            return DataAndModules([], modules=modules, why_no_data=_NOT_FOUND)
    return DataAndModules(reload_groups(result, data, tests.storage_options), modules=modules, data_is_required=True)


def module_levels(
    result: xr.Dataset, inputs: DataAndModules, graph: sparse.csr_array | None, fdr: float, observer: Observer
) -> list[Modules]:
    """The modules that `fabdask.modules` would give, and then those of the other level of detail if they cost little.

    `graph` holds each gene's strongest discoveries, if the modules are still to be found.
    """
    first, genes = inputs.modules, inputs.vectors
    if first is None:
        return []
    if isinstance(first, ModuleSettings):
        assert genes
        assert graph is not None
        settings, find = first, partial(modules_from_graph, result, genes, graph, fdr)
        first = find(settings, observer)
        # Fine modules are found unasked if there are enough genes to damp the broad factors, but not too many.
        is_small = genes.n_genes <= MOST_GENES_FOR_BOTH_LEVELS and genes.values.size <= MOST_VALUES_FOR_BOTH_LEVELS
        suits_fine = is_small and genes.usable.sum() >= FEWEST_GENES
        if settings.detail == "auto" and origin_of(first).detail == "broad" and suits_fine:
            return [first, find(replace(settings, detail="fine", min_size=None), observer, first)]
    return [first] if origin_of(first).broad is None else [first, origin_of(first).broad]


def tested_levels(levels: Sequence[Modules], tests: RequestedTests, observer: Observer) -> list[ModuleTests]:
    """Each level is tested on its own. A warning that holds for both is given once."""
    tested = [tests.of(modules, Observer() if place else observer) for place, modules in enumerate(levels)]
    for warning in (warning for later in tested[1:] for warning in later.warnings):
        if warning not in tested[0].warnings:
            observer.warn(warning)
    return tested
