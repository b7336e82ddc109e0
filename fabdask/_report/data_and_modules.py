"""What a report is made from besides the result: the run's data, and its modules."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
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

MOST_VALUES = 2**28
"""More data than this takes minutes to read again, and is read only on request."""
_GONE = "the run's data was not at hand"
_LARGE = "the run's data is too large to be read again unasked"


@dataclass(frozen=True)
class Evidence:
    cohort: ReloadedCohort | None
    given: Modules | None = None
    settings: ModuleSettings | None = None
    """Of the modules that are still to be found."""
    lack: str | None = None
    """Why there is no cohort."""
    needed: bool = False
    """Whether the user asked for what only the data gives, so that a fault in it is an error."""
    second: ReloadedCohort | None = None
    """The second group of a comparison."""

    def without_data(self, error: InputError) -> Evidence:
        if self.needed:
            raise error
        return Evidence(None, lack=_GONE)


def gather(
    result: xr.Dataset, data: Any, modules: Any, wanted: RequestedTests, storage_options: Mapping[str, Any] | None
) -> Evidence:
    """`modules` is None for "if they can be had"; True; False; their settings; or the modules themselves."""
    run, related = result.attrs, wanted.sets is not None or (wanted.traits is not None and not result.attrs["against"])
    if isinstance(modules, Modules):
        if origin_of(modules).run_id != run["run_id"]:
            raise InputError("These modules are of another run. Give those of this result, or leave them out.")
        return Evidence(origin_of(modules).cohort, modules, needed=True)
    settings = modules if isinstance(modules, ModuleSettings) else ModuleSettings()
    asked = isinstance(modules, ModuleSettings) or (modules is not None and check_switch("modules", modules))
    if related and modules is not None and not asked:
        raise InputError(
            f"{flag('traits')} and {flag('gene_sets')} are tested against modules. Leave them out, or allow the "
            "modules."
        )
    if (reason := why_no_modules(result)) and (asked or related):
        raise InputError(reason)
    needed = asked or related or data is not None or wanted.traits is not None
    n_samples = run["n_samples"] + run["n_external_samples"] * ("groups" in run)
    if not needed and n_samples * run["n_input_genes"] > MOST_VALUES:
        return Evidence(None, lack=_LARGE)
    try:
        cohort, *others = reload_groups(result, data, storage_options)
    except (InputError, OSError):
        if needed:
            raise
        return Evidence(None, lack=_GONE)
    find = not reason and (asked or modules is None)
    return Evidence(cohort, settings=settings if find else None, needed=needed, second=others[0] if others else None)
