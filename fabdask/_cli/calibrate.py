"""`fabdask calibrate`."""

from __future__ import annotations

import json
from typing import Any

import click

from fabdask._cli.display import Display
from fabdask._cli.options import ANALYSIS, PATH, QUIET, with_options


@click.command()
@click.argument("data", type=PATH)
@click.option("--repeats", default=100, show_default=True, help="Splits. Standard errors are taken across them.")
@click.option("--max-genes", default=200, show_default=True, help="Genes drawn for each split.")
@with_options(ANALYSIS, [QUIET])
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def calibrate(repeats: int, max_genes: int, quiet: bool, as_json: bool, **keywords: Any) -> None:
    """Check that the p-values can be trusted on DATA.

    Give the flags of your `fabdask run`. Each repeat shuffles the samples of half the genes, which makes the pairs
    across the halves null, and counts how many of them each test rejects.
    """
    from fabdask._api.calibration import measure

    with Display(quiet) as display:
        found = measure(keywords, repeats, max_genes, display)
    click.echo(json.dumps({**vars(found), "table": found.table.to_dict("records")}, indent=2) if as_json else found)
