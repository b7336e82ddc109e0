"""Reloads the data that a run tested, and decides which modules the report will show."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import xarray as xr

from fabdask._checks import check_switch
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._modules.detection import why_no_modules
from fabdask._modules.modules import Modules, origin_of
from fabdask._modules.requested_tests import RequestedTests
from fabdask._options.modules import ModuleSettings
from fabdask._prepare.reload import ReloadedCohort, reload_groups

MOST_VALUES_READ_UNASKED = 2**28
"""More data than this takes minutes to read again, so it is read only on request."""
_NOT_FOUND = "the data that the run tested could not be read again"
_TOO_LARGE = "the run's data is so large that it is read again only on request"


@dataclass(frozen=True)
class DataAndModules:
    """What a report is made from, besides the result."""

    groups: list[ReloadedCohort]
    """The tested cohort, or the two groups of a comparison. It is empty if the data is not available."""
    given_modules: Modules | None = None
    modules_to_find: list[ModuleSettings] = field(default_factory=list)
    why_no_data: str | None = None
    data_is_required: bool = False
    """Whether the user asked for something that needs the data, so that a fault in the data is an error."""

    def without_data(self, error: InputError) -> DataAndModules:
        """Go on without data that turned out not to be the run's, unless the user asked for it."""
        if self.data_is_required:
            raise error
        return DataAndModules([], why_no_data=_NOT_FOUND)


def load_data_and_modules(result: xr.Dataset, data: Any, modules: Any, tests: RequestedTests) -> DataAndModules:
    """`modules` is True, False, their settings, the modules themselves, or None to find them if that is possible."""
    run = result.attrs
    if isinstance(modules, Modules):
        if origin_of(modules).run_id != run["run_id"]:
            raise InputError("These modules are of another run. Give those of this result, or leave them out.")
        return DataAndModules([origin_of(modules).cohort], modules, data_is_required=True)

    has_tests = tests.sets is not None or (tests.traits is not None and not run["against"])
    asked = isinstance(modules, ModuleSettings) or (modules is not None and check_switch("modules", modules))
    if has_tests and modules is not None and not asked:
        raise InputError(
            f"{flag('traits')} and {flag('gene_sets')} are tested against modules, and the modules are turned off. "
            f"Leave out either those options or {flag('modules', False)}."
        )
    if (obstacle := why_no_modules(result)) and (asked or has_tests):
        raise InputError(obstacle)

    required = asked or has_tests or data is not None or tests.traits is not None
    n_samples = run["n_samples"] + run["n_external_samples"] * ("groups" in run)
    if not required and n_samples * run["n_input_genes"] > MOST_VALUES_READ_UNASKED:
        return DataAndModules([], why_no_data=_TOO_LARGE)
    try:
        groups = reload_groups(result, data, tests.storage_options)
    except (InputError, OSError):
        if required:
            raise
        return DataAndModules([], why_no_data=_NOT_FOUND)
    if obstacle or not (asked or modules is None):
        return DataAndModules(groups, data_is_required=required)
    settings = modules if isinstance(modules, ModuleSettings) else ModuleSettings()
    return DataAndModules(groups, modules_to_find=[settings], data_is_required=required)
