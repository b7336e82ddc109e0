"""`fabdask calibrate`."""

from __future__ import annotations

import json
from typing import Any

import click

from fabdask._cli.display import Display
from fabdask._cli.failures import NOT_CALIBRATED
from fabdask._cli.options import ANALYSIS, PATH, QUIET, Grouped, flag, with_options
from fabdask._options.declaring import Group


@click.command(cls=Grouped)
@click.argument("data", type=PATH)
@flag(
    "--repeats",
    group=Group.COMMON,
    default=100,
    show_default=True,
    help="Splits. Standard errors are taken across them.",
)
@flag("--max-genes", group=Group.COMMON, default=200, show_default=True, help="Genes drawn for each split.")
@flag(
    "--strict",
    group=Group.COMMON,
    is_flag=True,
    help=f"Exit with status {NOT_CALIBRATED} unless the verdict is calibrated.",
)
@with_options(ANALYSIS, [QUIET])
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def calibrate(repeats: int, max_genes: int, quiet: bool, as_json: bool, strict: bool, **keywords: Any) -> None:
    """Check that the p-values can be trusted on DATA.

    Give the flags that chose and prepared the data of your `fabdask run`, and its method; not those of its output
    or workers. Shuffles make pairs null, and it counts how many of them each test rejects.
    """
    from fabdask._api.calibration import measure

    with Display(quiet) as display:
        found = measure(keywords, repeats, max_genes, display)
    click.echo(json.dumps({**vars(found), "table": found.table.to_dict("records")}, indent=2) if as_json else found)
    if strict and found.verdict != "calibrated":
        raise click.exceptions.Exit(NOT_CALIBRATED)
