"""A standardised cohort that outlasts the call that made it, for an array that its user computes later."""

from __future__ import annotations

import atexit
import shutil
import tempfile
from functools import cache

import dask

from fabdask._cluster.reach import workers_see
from fabdask._engine import prepare
from fabdask._engine.blocks import Panel
from fabdask._engine.costs import estimate, travels_with_tasks
from fabdask._engine.diagnostics import note_genes
from fabdask._errors import InputError
from fabdask._prepare.plan import Plan
from fabdask._store.arrays import write_root
from fabdask._store.location import Location, check_room

_ON_DISK: dict[tuple[str, str], Panel] = {}
"""Tasks may need these long after their array is dropped, so they stay; and a call that is repeated adds none."""


def lasting_panel(plan: Plan) -> Panel:
    tested = plan.cohorts.tested
    place = _shared_folder(plan) if tested.n * plan.layout.n_genes > prepare.SMALL else None
    if place is None:
        panel = _prepared(plan, None)
    elif (key := (place.url, plan.run_id)) in _ON_DISK:
        panel = _ON_DISK[key]
    else:
        check_room(place, estimate(plan).scratch_bytes)
        panel = _ON_DISK[key] = _prepared(plan, place / plan.run_id)
    note_genes(plan, tested, panel.profile)
    return panel


def _prepared(plan: Plan, scratch: Location | None) -> Panel:
    space = prepare.Workspace(scratch, plan.journal.observer)
    return prepare.prepare_cohort(plan.cohorts.tested, 0, plan.settings, plan.layout, space)[0]


def _shared_folder(plan: Plan) -> Location | None:
    """None if the workers cannot see it, and the genes can be sent to them instead."""
    folder = _folder(dask.config.get("temporary-directory", None))
    if workers_see(folder):
        return folder
    if travels_with_tasks(plan):
        return None
    raise InputError(
        f"{plan.cohorts.tested.name} is too large to be sent with its tasks, and the workers cannot see {folder}. "
        'Name a folder that they share with this process: dask.config.set({"temporary-directory": ...}).'
    )


@cache
def _folder(parent: str | None) -> Location:
    folder = Location.of(tempfile.mkdtemp(prefix="fabdask-", dir=parent))
    atexit.register(shutil.rmtree, folder.url, ignore_errors=True)
    write_root(folder, {})
    return folder
