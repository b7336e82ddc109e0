"""The commands that read expression data: `run`, `compare`, `calibrate` and `ingest`."""

from __future__ import annotations

import contextlib
import json
import math
import time
from collections.abc import Callable
from dataclasses import asdict, fields
from functools import partial
from typing import Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.exit_status import NOT_CALIBRATED
from fabdask._cli.job_files import JOB, summarised
from fabdask._cli.options import (
    ANALYSIS,
    CLUSTER,
    FDR,
    OVERWRITE,
    PATH,
    QUIET,
    READING,
    Grouped,
    flags_of,
    given_inputs,
    grouped_option,
    with_options,
)
from fabdask._cluster.connect import ClusterOptions, connect, warm_up, workers_for
from fabdask._errors import InputError
from fabdask._options.declaration import Group
from fabdask._options.requests import CalibrationRequest, Comparison
from fabdask._progress import Display
from fabdask._store.location import Location
from fabdask._store.output_files import check_spares_inputs

OUTPUT = grouped_option(
    "-o",
    "--output",
    group=Group.COMMON,
    type=PATH,
    required=True,
    help="The folder or URL in which to store the result, such as result.zarr.",
)
JOB_FLAGS = [
    FDR,
    JOB,
    OVERWRITE,
    QUIET,
    grouped_option("--summary", type=PATH, help="Also write the summary, or the error, to this JSON file."),
    grouped_option(
        "--dry-run",
        is_flag=True,
        help="Check the inputs and show the memory and disk space that the run would need, without running it.",
    ),
]
Planner = Callable[[Any], Any]
"""A function that makes the plan when it is given an observer."""


@click.command(cls=Grouped)
@click.argument("data", type=PATH)
@with_options([OUTPUT], ANALYSIS, CLUSTER, JOB_FLAGS)
def run(summary: str | None, **keywords: Any) -> None:
    """Test every pair of genes in DATA for co-expression.

    \b
      fabdask run expression.csv -o result.zarr
      fabdask run tumours.csv --external related.csv -o result.zarr
      fabdask run counts.tsv --transform logcpm --covariates samples.csv -o result.zarr
      fabdask run cells.h5ad --transform residuals --subset cell_type=B -o result.zarr

    Where a flag takes a list, write it as a,b or repeat the flag. If a run is stopped, the same command resumes it.
    """
    with summarised(summary, keywords["output"]) as facts:
        facts.update(analyse(**keywords))


def _plan_test(keywords: dict[str, Any]) -> Planner:
    from fabdask._options.requests import split_keywords
    from fabdask._prepare.plan import make_plan

    inputs, settings = split_keywords(keywords)
    settings.resolved()
    return partial(make_plan, inputs, settings)


def analyse(
    output: str,
    fdr: float = 0.05,
    overwrite: bool = False,
    quiet: bool = False,
    dry_run: bool = False,
    planner: Callable[[dict[str, Any]], Planner] = _plan_test,
    **keywords: Any,
) -> dict[str, Any]:
    """Plan and carry out a run, print its summary, and return the summary's JSON."""
    began, location = time.monotonic(), Location.of(output)
    cluster = ClusterOptions(**{field.name: keywords.pop(field.name, None) for field in fields(ClusterOptions)})
    if math.isnan(fdr):
        raise InputError("--fdr is nan. Give a number from 0 to 1.")
    if not dry_run:
        warm_up(cluster, str(keywords["data"]))

    from fabdask._engine.costs import core_seconds, estimate
    from fabdask._engine.run import check_idle, check_output, check_place, run_into_store
    from fabdask._result import summary
    from fabdask._result.kinds import kind_of

    make_plan = planner(keywords)
    check_place(location)
    check_spares_inputs(location, given_inputs())
    if not dry_run:
        check_idle(location)
    with contextlib.ExitStack() as stack:
        display = stack.enter_context(Display(not quiet, for_command=True))
        if cluster.scheduler and not dry_run:
            stack.enter_context(connect(cluster, inform=display.inform))
        plan = make_plan(display)
        check_output(plan, location, overwrite)
        attributes = plan.attributes()
        facts = {"status": "planned", "result": str(location), **kind_of(attributes).describe(attributes)}
        facts["estimates"] = asdict(estimate(plan))
        if not dry_run:
            if not cluster.scheduler:
                costs = facts["estimates"]
                stack.enter_context(
                    workers_for(cluster, core_seconds(plan), costs["tasks"] // 2, costs["worker_bytes"], display.inform)
                )
            done = run_into_store(plan, location, overwrite)
            facts = summary.of_result(done.outcome, fdr)
            facts.update(tiles_computed=done.tiles_computed, tiles_reused=done.tiles_reused)
            if done.tiles_reused:
                display.inform(f"Tiles kept from an earlier run: {done.tiles_reused:,}")
    show_facts(summary.as_facts(facts))
    return {**facts, "seconds": round(time.monotonic() - began, 2)}


@click.command(cls=Grouped)
@click.argument("a", type=PATH)
@click.argument("b", type=PATH, required=False)
@with_options([OUTPUT], flags_of(Comparison), CLUSTER, JOB_FLAGS)
def compare(summary: str | None, a: str, **keywords: Any) -> None:
    """Find the gene pairs whose correlation differs between two groups of samples.

    This is known as differential co-expression. The groups are the files A and B, or two subsets of A.

    \b
      fabdask compare healthy.csv tumours.csv -o changes.zarr
      fabdask compare cells.h5ad --subset-a cell_type=B --subset-b cell_type=T -o changes.zarr

    `fabdask export` lists the pairs that B gained, lost or reversed, and `fabdask report` draws them.
    """
    with summarised(summary, keywords["output"]) as facts:
        facts.update(analyse(planner=_plan_comparison, data=a, **keywords))


def _plan_comparison(keywords: dict[str, Any]) -> Planner:
    from fabdask._prepare.comparison_plan import plan_comparison

    asked = Comparison(keywords.pop("data"), **keywords)
    asked.settings()
    return partial(plan_comparison, asked)


@click.command(cls=Grouped)
@click.argument("data", type=PATH)
@with_options(flags_of(CalibrationRequest))
@grouped_option(
    "--strict",
    group=Group.COMMON,
    is_flag=True,
    help=f"Exit with status {NOT_CALIBRATED} unless the p-values are found to be calibrated.",
)
@QUIET
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON, for other programs to read.")
def calibrate(repeats: int, max_genes: int, quiet: bool, as_json: bool, strict: bool, **keywords: Any) -> None:
    """Check that the p-values can be trusted on DATA.

    It shuffles the samples so that gene pairs have no true correlation, and counts how often each test still rejects.
    Give it the same flags for the data and the method as your `fabdask run`, but not those for output or workers.
    """
    from fabdask._api.calibrate import measure

    with Display(not quiet, for_command=True) as display:
        found = measure(keywords, repeats, max_genes, display)
    click.echo(json.dumps({**vars(found), "table": found.table.to_dict("records")}, indent=2) if as_json else found)
    if strict and found.verdict != "calibrated":
        raise click.exceptions.Exit(NOT_CALIBRATED)


@click.command()
@click.argument("data", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="The folder or URL to write, such as data.zarr.")
@with_options(READING, [OVERWRITE])
def ingest(data: str, output: str, **keywords: Any) -> None:
    """Convert DATA to an expression store, which later runs read faster."""
    import fabdask

    n, n_genes = fabdask.ingest(data, output, **keywords)
    show_facts([("Read", f"{n:,} samples x {n_genes:,} genes"), ("Written to", str(Location.of(output)))])
