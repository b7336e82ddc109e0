"""`fabdask run`."""

from __future__ import annotations

import contextlib
import json
import time
from dataclasses import fields
from typing import Any

import click

from fabdask._cli.display import Display, show_facts
from fabdask._cli.failures import describe
from fabdask._cli.jobfile import JOB
from fabdask._cli.options import ANALYSIS, CLUSTER, FDR, OVERWRITE, PATH, QUIET, with_options
from fabdask._engine.cluster import ClusterOptions, connect, warm_up
from fabdask._errors import InputError
from fabdask._storage.location import Location


@click.command()
@click.argument("data", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="The result: a Zarr folder or URL.")
@with_options(ANALYSIS, CLUSTER, [FDR, JOB, OVERWRITE, QUIET])
@click.option("--details", is_flag=True, help="Also give each pair's prior_mean, prior_var and group.")
@click.option("--summary", type=PATH, help="Also write the summary, or the error, to this JSON file.")
@click.option("--dry-run", is_flag=True, help="Check the inputs and show what the run would need; write no result.")
def run(summary: str | None, **keywords: Any) -> None:
    """Test every pair of genes in DATA.

    The same command again takes up a run that was stopped.
    """
    report = Location.of(summary) if summary else None
    if report:
        _check_report(report)
    try:
        facts = analyse(**keywords)
    except BaseException as error:
        if report:
            status, message = describe(error)
            with contextlib.suppress(Exception):  # The first error is the one to show.
                _write_report(report, {"status": "failed", "exit_code": status, "error": message})
        raise
    if report:
        _write_report(report, facts)


def _check_report(report: Location) -> None:
    """Only an earlier summary may be replaced."""
    if not report.exists():
        return
    with contextlib.suppress(OSError, ValueError, TypeError), report.open() as file:
        if not (content := file.read(2**24)) or "fabdask_summary" in json.loads(content):
            return
    raise InputError(f"{report} exists and is not a fabdask summary. Choose another name for --summary.")


def _write_report(report: Location, facts: dict[str, Any]) -> None:
    report.write(json.dumps({"fabdask_summary": 1, **facts}, indent=2).encode() + b"\n")


def analyse(
    output: str, fdr: float = 0.05, overwrite: bool = False, quiet: bool = False, dry_run: bool = False, **keywords: Any
) -> dict[str, Any]:
    """Plan and carry out a run, print its summary, and return that."""
    began, location = time.monotonic(), Location.of(output)
    cluster = ClusterOptions(**{field.name: keywords.pop(field.name, None) for field in fields(ClusterOptions)})
    if not dry_run:
        warm_up(cluster)

    from fabdask._cli import summaries
    from fabdask._engine.plan import make_plan
    from fabdask._engine.request import split_keywords
    from fabdask._engine.run import check_output, check_place, run_into_store

    inputs, settings = split_keywords(keywords)
    settings.resolved()
    check_place(location)
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(Display(quiet))
        if cluster.scheduler and not dry_run:
            stack.enter_context(connect(cluster))
        plan = make_plan(inputs, settings, display)
        check_output(plan, location, overwrite)
        facts = summaries.of_plan(plan, location)
        if not dry_run:
            if not cluster.scheduler:
                client = stack.enter_context(connect(cluster, most_workers=facts["estimates"]["tasks"] // 2))
                if cluster.dashboard:
                    display.inform(f"Dashboard: {client.dashboard_link}")
            done = run_into_store(plan, location, overwrite)
            facts = summaries.of_result(done.outcome, location, fdr)
            facts.update(tiles_computed=done.tiles_computed, tiles_reused=done.tiles_reused)
            if done.tiles_reused:
                display.inform(f"Tiles kept from an earlier run: {done.tiles_reused:,}")
    show_facts(summaries.as_facts(facts))
    return {**facts, "seconds": round(time.monotonic() - began, 2)}
