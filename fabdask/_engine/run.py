"""Carries out a plan, in memory or into a store, taking up whatever an earlier run finished."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar, overload

from fabdask._cluster.processes import return_pages
from fabdask._cluster.runner import active_client, on_one_machine, run_graphs, task, without_cluster
from fabdask._engine.costs import check_fits_in_memory, estimate, travels_with_tasks
from fabdask._engine.fab_test import FabTest
from fabdask._engine.panels import SMALL
from fabdask._engine.tile_runner import TiledAnalysis, TileRunner, TileSink
from fabdask._errors import StoreError
from fabdask._messages import flag
from fabdask._prepare.outdated_results import warn_if_outdated
from fabdask._prepare.plan import Plan
from fabdask._prepare.run_log import stored_warnings
from fabdask._result.comparison import outcome_for
from fabdask._result.outcome import Outcome
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.arrays import StoredArray
from fabdask._store.location import Location, check_room
from fabdask._store.locking import Claim, Folder
from fabdask._store.result import FORMAT, HeldResult, StoredResult, TileStore
from fabdask._version import __version__

W = TypeVar("W", bound=TiledAnalysis)


@dataclass(frozen=True)
class Completed:
    outcome: Outcome
    tiles_computed: int
    tiles_reused: int


@overload
def prepared(plan: Plan) -> contextlib.AbstractContextManager[FabTest]: ...
@overload
def prepared(plan: Plan, kind: type[W]) -> contextlib.AbstractContextManager[W]: ...
def prepared(plan: Plan, kind: type[TiledAnalysis] = FabTest) -> contextlib.AbstractContextManager[TiledAnalysis]:
    """A run that has no store, up to its first tile."""
    return _prepared(plan, kind)


@contextlib.contextmanager
def _prepared(plan: Plan, kind: type[TiledAnalysis]) -> Iterator[TiledAnalysis]:
    longest = max(cohort.n for cohort in plan.cohorts.all)
    with contextlib.ExitStack() as stack:
        work = None
        large = max(longest, plan.layout.n_genes * bool(plan.priors.matrix)) * plan.layout.n_genes > SMALL
        if large and (on_one_machine() or not travels_with_tasks(plan)):
            if not on_one_machine():
                plan.run_log.observer.inform(
                    "The cohort is too large to be sent with its tasks, so this machine does the work alone. "
                    "To use the cluster, give a `store` that its workers can see."
                )
                stack.enter_context(without_cluster())
            work = Location.of(stack.enter_context(tempfile.TemporaryDirectory(prefix="fabdask-")))
            check_room(work, estimate(plan).scratch_bytes)
        yield kind(plan, work)


def run_in_memory(plan: Plan, kind: type[TiledAnalysis] = FabTest) -> Completed:
    check_fits_in_memory(plan)
    with prepared(plan, kind) as work:
        runner = TileRunner(work)
        computed = runner.compute(TileSink())
    attributes, summary = runner.conclude()
    held = HeldResult(
        attributes, plan.layout, plan.cohorts.genes, plan.position, runner.tiles, summary, work.provenance
    )
    return Completed(outcome_for(held), computed, 0)


def check_place(location: Location) -> None:
    """The part of `check_output` that needs no plan, and so can come before the inputs are read."""
    Folder(location, FORMAT).check_usable()


def check_idle(location: Location) -> None:
    Folder(location, FORMAT).check_idle()


def check_output(plan: Plan, location: Location, overwrite: bool) -> None:
    """Refuse an output that holds something else, or that its disk cannot hold. Nothing is changed."""
    check_place(location)
    folder = Folder(location, FORMAT)
    if not overwrite and (stored := folder.started()):
        finished = folder.finished()
        _refuse(location, plan.differences(stored) if finished else _obstacles(plan, stored))
        if finished:
            return
    costs = estimate(plan)
    check_room(location, costs.result_bytes + costs.scratch_bytes)


def _obstacles(plan: Plan, stored: dict[str, Any]) -> list[str]:
    """Why this run cannot add its tiles to those of the stored one."""
    found = plan.differences(stored)
    if stored["fabdask_version"] != __version__:
        found.append(f"it was begun by fabdask {stored['fabdask_version']}, and this is {__version__}")
    return found


def _refuse(location: Location, differences: list[str]) -> None:
    if differences:
        raise StoreError(
            f"{location} exists, and holds another run: {'; '.join(differences)}. Choose another output, or add "
            f"{flag('overwrite', True)} to replace it."
        )


def run_into_store(plan: Plan, location: Location, overwrite: bool, kind: type[TiledAnalysis] = FabTest) -> Completed:
    folder = Folder(location, FORMAT)
    check_output(plan, location, overwrite)
    with folder.locked():
        stored, finished = folder.started(), folder.finished()
        check_output(plan, location, overwrite)  # Another run may have come and gone before the lock was ours.
        if finished and not overwrite:
            if whole := _verified(plan, location):
                return whole
            _refuse(location, _obstacles(plan, finished))
        # A job that is pre-empted comes back with the same flags, so --overwrite spares its own unfinished work.
        empty = bool(overwrite and stored and (finished or _obstacles(plan, stored)))
        if empty:
            _check_shared(folder)
        with folder.claimed(plan.attributes(), stored, empty) as claim:
            try:
                return _fill(plan, claim, kind)
            except (StoreError, FileNotFoundError):
                claim.check()
                _check_shared(folder)
                raise


def _check_shared(folder: Folder) -> None:
    """Ask a worker whether it sees a store that this process does."""
    if active_client() and not all(list(run_graphs([task("look", folder.started)]))):
        raise StoreError(
            f"The workers cannot see {folder.location}. Write to a file system that they share with this command, "
            "under the same path, or to an object store."
        )


def _verified(plan: Plan, location: Location) -> Completed | None:
    """A finished result of the same plan, if every part of it can be read."""
    observer, tiles = plan.run_log.observer, plan.layout.tiles()
    try:
        result = StoredResult(location)
        result.labels()
        StoredArray(location / "gene_a")[:]
        result.summary()
        result.recipe()
        result.recipe(second=result.attributes["kind"] == "comparison")
        for done, _ in enumerate(run_graphs(task("verify", _read_tile, result, index) for index in tiles), 1):
            observer.progress("Checking the existing result", done, len(tiles))
    except StoreError:
        _check_shared(Folder(location, FORMAT))
        observer.inform(f"{location} is damaged, and will be repaired")
        return None
    plan.run_log.warn(*stored_warnings(result.attributes))
    warn_if_outdated(result.attributes, plan.settings.null, plan.cohorts.tested, plan.run_log)
    observer.inform(f"{location} exists and holds this very result, so nothing is computed")
    return Completed(outcome_for(result), 0, len(tiles))


def _read_tile(result: StoredResult, index: TileIndex) -> None:
    result.tile(index)


def _fill(plan: Plan, claim: Claim, kind: type[TiledAnalysis]) -> Completed:
    folder = claim.folder
    folder.reopen()
    abandoned = (folder.run / "work").children()
    claim.check()  # None of those is a newer run's.
    for name in abandoned:
        (folder.run / "work" / name).remove()
    work = kind(plan, folder.run / "work" / claim.owner)
    for held in *plan.cohorts.all, plan.priors.matrix:
        if held:
            held.source.release()
    if active_client():
        return_pages()
    store, runner = TileStore(folder.location, plan.layout, plan.run_id, work.arrays), TileRunner(work)
    claim.check()
    store.create()
    runner.take_up(store)
    computed = runner.compute(TileSink(store, claim))
    plan.run_log.observer.progress("Computing q-values", 0, 1)
    attributes, summary = runner.conclude()
    store.finish(claim, attributes, plan.cohorts.genes, plan.position, runner.seals(), summary, work.provenance)
    plan.run_log.observer.progress("Computing q-values", 1, 1)
    result = StoredResult(replace(folder.location, lease=None))
    return Completed(outcome_for(result), computed, len(runner.records) - computed)
