"""Runs a plan, in memory or into a store. A run into a store resumes from the tiles that an earlier run finished."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from fabdask._cluster.fork_server import return_pages
from fabdask._cluster.runner import active_client, on_one_machine, run_graphs, task, without_cluster
from fabdask._engine.costs import check_fits_in_memory, estimate, travels_with_tasks
from fabdask._engine.diagnostics import has_skewed_genes
from fabdask._engine.standardised_cohorts import SMALL
from fabdask._engine.tile_runner import TiledAnalysis, TileRunner, TileSink
from fabdask._errors import StoreError
from fabdask._messages import flag
from fabdask._prepare.plan import Plan
from fabdask._prepare.run_log import stored_warnings
from fabdask._result.kinds import Outcome, kind_of, open_outcome, result_folder
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.arrays import StoredArray
from fabdask._store.folder_ownership import Claim, Folder
from fabdask._store.location import Location, check_room
from fabdask._store.older_formats import upgraded, why_outdated
from fabdask._store.result import HeldResult, Result, TileStore
from fabdask._version import __version__


@dataclass(frozen=True)
class Completed:
    """A finished run: its result, and how many of its tiles were computed or taken from an earlier run."""

    outcome: Outcome
    tiles_computed: int
    tiles_reused: int


@contextlib.contextmanager
def prepared(plan: Plan) -> Iterator[Any]:
    """Prepare the cohorts of a run that has no store. Large cohorts go to a temporary folder for the block's length."""
    n_samples = max(cohort.n for cohort in plan.cohorts.all)
    with contextlib.ExitStack() as stack:
        scratch = None
        large = max(n_samples, plan.layout.n_genes * bool(plan.priors.matrix)) * plan.layout.n_genes > SMALL
        if large and (on_one_machine() or not travels_with_tasks(plan)):
            if not on_one_machine():
                plan.run_log.inform(
                    "The cohort is too large to be sent with its tasks, so this machine does the work alone. "
                    "To use the cluster, give a `store` that its workers can see."
                )
                stack.enter_context(without_cluster())
            scratch = Location.of(stack.enter_context(tempfile.TemporaryDirectory(prefix="fabdask-")))
            check_room(scratch, estimate(plan).scratch_bytes)
        yield _start(plan, scratch)


def _start(plan: Plan, scratch: Location | None) -> TiledAnalysis:
    return (kind_of({"kind": plan.kind}).analysis() or TiledAnalysis)(plan, scratch)


def run_in_memory(plan: Plan) -> Completed:
    """Run a plan, and keep its result in memory."""
    check_fits_in_memory(plan)
    with prepared(plan) as analysis:
        runner = TileRunner(analysis)
        computed = runner.compute(TileSink())
    attributes, kept = runner.conclude()
    return Completed(
        Outcome(HeldResult(upgraded(attributes), plan.layout, analysis.arrays, runner.tiles, kept)), computed, 0
    )


def check_place(location: Location) -> None:
    """Refuse an output that is not a result store. This needs no plan, so it can be called before inputs are read."""
    result_folder(location).check_usable()


def check_idle(location: Location) -> None:
    """Refuse an output to which another run on this machine is writing."""
    result_folder(location).check_idle()


def check_output(plan: Plan, location: Location, overwrite: bool) -> None:
    """Refuse an output that holds something else, or that its disk cannot hold. Nothing is changed."""
    check_place(location)
    folder = result_folder(location)
    if not overwrite and (stored := folder.started()):
        finished, kind = folder.finished(), kind_of(stored)
        if kind is not kind_of({"kind": plan.kind}):
            _refuse_if_different(location, [f"it is a {kind.noun}"])
        _refuse_if_different(location, plan.differences(stored) if finished else _reasons_not_to_resume(plan, stored))
        if finished:
            return
    costs = estimate(plan)
    check_room(location, costs.result_bytes + costs.scratch_bytes)


def _reasons_not_to_resume(plan: Plan, stored: dict[str, Any]) -> list[str]:
    """The reasons why this run cannot add its tiles to those of the stored one."""
    found = plan.differences(stored)
    if stored.get("kind") != plan.kind:
        found.append("it is another kind of analysis")
    if stored["fabdask_version"] != __version__:
        found.append(f"it was begun by fabdask {stored['fabdask_version']}, and this is {__version__}")
    return found


def _refuse_if_different(location: Location, differences: list[str]) -> None:
    if differences:
        raise StoreError(
            f"{location} exists, and holds another run: {'; '.join(differences)}. Choose another output, or add "
            f"{flag('overwrite', True)} to replace it."
        )


def run_into_store(plan: Plan, location: Location, overwrite: bool) -> Completed:
    """Run a plan into a store. A finished store of the same plan is reused, and an unfinished one is resumed."""
    folder = result_folder(location)
    check_output(plan, location, overwrite)
    with folder.locked():
        stored, finished = folder.started(), folder.finished()
        check_output(plan, location, overwrite)  # Another run may have come and gone before the lock was ours.
        if finished and not overwrite:
            if reused := _reuse_if_intact(plan, location):
                return reused
            _refuse_if_different(location, _reasons_not_to_resume(plan, finished))
        # A job that is pre-empted comes back with the same flags, so `overwrite` keeps its own unfinished work.
        start_afresh = bool(overwrite and stored and (finished or _reasons_not_to_resume(plan, stored)))
        if start_afresh:
            _check_workers_see(folder)
        # An array that has the name of another analysis's is the user's own, and must stay.
        folder = result_folder(location, [plan.kind, upgraded(stored)["kind"] if stored else plan.kind])
        with folder.claimed(plan.attributes(), stored, start_afresh) as claim:
            try:
                return _compute_into_store(plan, claim)
            except (StoreError, FileNotFoundError):
                claim.check()
                _check_workers_see(folder)
                raise


def _check_workers_see(folder: Folder) -> None:
    """Raise an error if a worker cannot see the store that this process sees."""
    if active_client() and not all(list(run_graphs([task("look", folder.started)]))):
        raise StoreError(
            f"The workers cannot see {folder.location}. Write to a file system that they share with this command, "
            "under the same path, or to an object store."
        )


def _reuse_if_intact(plan: Plan, location: Location) -> Completed | None:
    """Return the finished result of the same plan, or None if any part of it cannot be read."""
    observer, tiles = plan.run_log.observer, plan.layout.tiles()
    try:
        outcome = open_outcome(location)
        result = outcome.result
        result.labels()
        StoredArray(location / "gene_a")[:]
        result.summary()
        for number in range(len(plan.cohorts.groups)):
            result.cohort_record(number)
        for done, _ in enumerate(run_graphs(task("verify", _read_tile, result, index) for index in tiles), 1):
            observer.progress("Checking the existing result", done, len(tiles))
    except StoreError:
        _check_workers_see(result_folder(location))
        observer.inform(f"{location} is damaged, and will be repaired")
        return None
    plan.run_log.warn(*stored_warnings(result.attributes))
    has_replicates, is_skewed = any(one.replicates for one in plan.cohorts.all), partial(has_skewed_genes, plan)
    if warning := why_outdated(result.attributes, plan.attributes(), has_replicates, is_skewed):
        plan.run_log.warn_of_validity(warning)
    observer.inform(f"{location} exists and holds this very result, so nothing is computed")
    return Completed(outcome, 0, len(tiles))


def _read_tile(result: Result, index: TileIndex) -> None:
    """Reading a tile checks it. Nothing is returned, so that a worker does not send it back."""
    result.tile(index)


def _compute_into_store(plan: Plan, claim: Claim) -> Completed:
    """Prepare the cohorts, compute the tiles that the store lacks, and write the summary."""
    folder = claim.folder
    folder.reopen()
    abandoned = (folder.run / "work").children()
    claim.check()  # This run still owns the store, so none of these working folders belongs to a newer run.
    for name in abandoned:
        (folder.run / "work" / name).remove()
    analysis = _start(plan, folder.run / "work" / claim.owner)
    for prepared_input in *plan.cohorts.all, *(cohort.members for cohort in plan.cohorts.all), plan.priors.matrix:
        if prepared_input:
            prepared_input.source.release()
    if active_client():
        return_pages()
    store, runner = TileStore(folder.location, plan.layout, plan.run_id, analysis.arrays), TileRunner(analysis)
    claim.check()
    store.create()
    runner.resume_from(store)
    computed = runner.compute(TileSink(store, claim))
    plan.run_log.progress("Computing q-values", 0, 1)
    attributes, kept = runner.conclude()
    store.finish(claim, attributes, runner.seals(), kept)
    plan.run_log.progress("Computing q-values", 1, 1)
    return Completed(open_outcome(replace(folder.location, lease=None)), computed, len(runner.records) - computed)
