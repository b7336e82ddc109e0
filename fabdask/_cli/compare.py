"""`fabdask compare`."""

from __future__ import annotations

from typing import Any

import click

from fabdask._cli.options import CLUSTER, PATH, Grouped, flags_of, with_options
from fabdask._cli.run import JOB_FLAGS, OUTPUT, Planner, analyse
from fabdask._cli.summary_file import summarised
from fabdask._options.comparison import Comparison


@click.command(cls=Grouped)
@click.argument("a", type=PATH)
@click.argument("b", type=PATH, required=False)
@with_options([OUTPUT], flags_of(Comparison), CLUSTER, JOB_FLAGS)
def compare(summary: str | None, a: str, **keywords: Any) -> None:
    """Find the pairs whose correlation differs between two groups of samples.

    \b
      fabdask compare healthy.csv tumours.csv -o changes.zarr
      fabdask compare cells.h5ad --subset-a cell_type=B --subset-b cell_type=T -o changes.zarr

    `fabdask export` lists the pairs that B gained, lost or reversed, and `fabdask report` draws them.
    """
    with summarised(summary, keywords["output"]) as facts:
        facts.update(analyse(planner=_comparing, data=a, **keywords))


def _comparing(keywords: dict[str, Any]) -> Planner:
    from fabdask._engine.comparing import Comparing
    from fabdask._prepare.comparison import plan_comparison

    asked = Comparison(keywords.pop("data"), **keywords)
    asked.settings()
    return lambda observer: plan_comparison(asked, observer), Comparing
