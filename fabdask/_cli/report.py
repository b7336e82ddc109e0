"""The `report` command."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from fabdask._cli.display import Display, show_facts
from fabdask._cli.modules import RELATIONS, SETTINGS, as_facts
from fabdask._cli.options import (
    FDR,
    OVERWRITE,
    PATH,
    QUIET,
    READJUST,
    Grouped,
    grouped_option,
    named_genes,
    with_options,
)
from fabdask._options.declaration import Group
from fabdask._options.modules import ModuleSettings
from fabdask._store.location import format_bytes

_MOST_THREADS = 4
"""Each holds a tile, and the command should fit in 1 GB on any machine."""


@click.command(cls=Grouped)
@click.argument("result", type=PATH)
@grouped_option("-o", "--output", group=Group.COMMON, type=PATH, required=True, help="The .html file to write.")
@with_options(RELATIONS, [FDR, READJUST])
@grouped_option(
    "--data",
    group=Group.COMMON,
    type=PATH,
    multiple=True,
    help="The run's data, if it has moved; twice for two groups.",
)
@grouped_option("--title", group=Group.COMMON, help="The report's heading.")
@grouped_option(
    "--top", group=Group.GENES, type=click.IntRange(min=1), default=25, show_default=True, help="Pairs to list."
)
@grouped_option(
    "--gene", group=Group.GENES, multiple=True, help="A gene for a heat map and a network. May be repeated."
)
@grouped_option("--gene-list", group=Group.GENES, type=PATH, multiple=True, help="A file of such genes.")
@grouped_option(
    "--modules/--no-modules", group=Group.MODULES, default=None, help="[default: if the run's data is at hand]"
)
@with_options(SETTINGS, [OVERWRITE, QUIET])
def report(result: str, output: str, fdr: float, overwrite: bool, modules: Any, **flags: Any) -> None:
    """Describe RESULT in one HTML file: its modules, its strongest pairs, and how far to trust them.

    \b
      fabdask report result.zarr -o report.html
      fabdask report result.zarr --traits clinical.csv -o report.html
    """
    import dask

    import fabdask
    from fabdask._cluster.runner import cores
    from fabdask._modules.requested_tests import RequestedTests
    from fabdask._report.page import check_output, write

    location = check_output(output, overwrite)  # Readjusting can take a pass over the result.
    genes = named_genes(flags["gene"], flags["gene_list"])
    wanted = RequestedTests.checked(flags["traits"], flags["trait_columns"], flags["gene_sets"], None)
    settings = ModuleSettings(**{field.name: flags[field.name] for field in fields(ModuleSettings)}).checked()
    if settings != ModuleSettings() and modules is not False:
        modules = settings
    with dask.config.set(num_workers=min(cores(), _MOST_THREADS)), Display(flags["quiet"]) as display:
        opened = fabdask.readjust(result, flags["adjust"]) if flags["adjust"] else fabdask.open_result(result)
        chosen = flags["top"], genes, flags["title"]
        made = write(opened, location, flags["data"] or None, wanted, modules, fdr, *chosen, overwrite, display)
    facts = list(as_facts(made["related"], fdr, listed=0)) if made["related"] else []
    if made["lack"]:
        remedy = "--data and --traits" if opened.attrs["against"] else "--data"
        facts.append(("Left out", f"what needs the values, as {made['lack']}. Give it with {remedy}."))
    show_facts([*facts, ("Report", str(location)), ("Size", format_bytes(location.size()))])
