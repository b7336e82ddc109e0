"""The `report` command."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.modules import RELATIONS, SETTINGS, as_facts
from fabdask._cli.options import (
    FDR,
    OVERWRITE,
    PATH,
    QUIET,
    READJUST,
    Grouped,
    given_inputs,
    grouped_option,
    named_genes,
    opened_result,
    with_options,
)
from fabdask._messages import counted
from fabdask._options.declaration import Group
from fabdask._options.modules import ModuleSettings
from fabdask._progress import Display
from fabdask._store.location import format_bytes

_MOST_THREADS = 4
"""Each thread holds a tile, and the command should fit in 1 GB on any machine."""


@click.command(cls=Grouped)
@click.argument("result", type=PATH, required=False, metavar="RESULT")
@grouped_option("-o", "--output", group=Group.COMMON, type=PATH, required=True, help="The .html file to write.")
@with_options(RELATIONS, [FDR, READJUST])
@grouped_option(
    "--data",
    group=Group.COMMON,
    type=PATH,
    multiple=True,
    help="The data that the run tested, if it has moved. Give it twice for a comparison of two files.",
)
@grouped_option("--title", group=Group.COMMON, help="The report's heading.")
@grouped_option(
    "--sample-values/--no-sample-values",
    group=Group.COMMON,
    default=True,
    help="Whether the file holds the samples' values, for its scatter plots and its picture of the samples. Leave "
    "them out if the report will go to people who may not see the data.",
)
@grouped_option(
    "--top",
    group=Group.GENES,
    type=click.IntRange(min=1),
    default=25,
    show_default=True,
    help="How many of the best pairs the first page lists.",
)
@grouped_option(
    "--gene", group=Group.GENES, multiple=True, help="A gene to show in a heat map and a network. May be repeated."
)
@grouped_option("--gene-list", group=Group.GENES, type=PATH, multiple=True, help="A file that lists such genes.")
@grouped_option(
    "--modules",
    group=Group.MODULES,
    type=PATH,
    is_flag=False,
    flag_value="",
    metavar="[FOLDER]",
    help="Show the modules that `fabdask modules` saved in FOLDER. Without a folder, insist on finding modules. By "
    "default they are found if the run's data is available.",
)
@grouped_option("--no-modules", group=Group.MODULES, is_flag=True, help="Find no modules.")
@with_options(SETTINGS, [OVERWRITE, QUIET])
def report(result: str | None, output: str, fdr: float, overwrite: bool, **flags: Any) -> None:
    """Write one HTML file in which to explore RESULT.

    It says what was found and what was checked, and has a search box with a view of each gene and each module. It
    works offline, so it can be mailed.

    \b
      fabdask report result.zarr -o report.html
      fabdask report result.zarr --traits clinical.csv -o report.html
    """
    import dask

    from fabdask._cluster.runner import cores
    from fabdask._modules.modules import origin_of
    from fabdask._modules.requested_tests import RequestedTests
    from fabdask._report.write_report import ReportOptions, check_output, write_report

    if result is None:  # In `fabdask report --modules RESULT`, the result was taken for a folder of modules.
        if not flags["modules"]:
            raise click.UsageError("Missing argument 'RESULT'.")
        result, flags["modules"] = flags["modules"], ""
    # This comes first, as readjusting can take a pass over the result.
    location = check_output(output, overwrite, given_inputs())
    tests = RequestedTests.checked(flags["traits"], flags["trait_columns"], flags["gene_sets"], None, flags["subject"])
    modules = _modules_asked_for(flags)
    with (
        dask.config.set(num_workers=min(cores(), _MOST_THREADS)),
        Display(not flags["quiet"], for_command=True) as display,
    ):
        opened = opened_result(result, flags["adjust"])
        data, genes = flags["data"] or None, named_genes(flags["gene"], flags["gene_list"], opened)
        options = ReportOptions(data, tests, modules, fdr, flags["top"], genes, flags["title"], flags["sample_values"])
        written = write_report(opened, location, options, overwrite, display)

    facts = list(as_facts(written.levels[0], fdr, listed=0)) if written.levels else []
    facts += [
        ("Also shown", counted(len(level.modules.table), f"{origin_of(level.modules).detail} module"))
        for level in written.levels[1:]
    ]
    if written.why_no_data:
        remedy = "--data and --traits" if opened.attrs["against"] else "--data"
        facts.append(("Left out", f"whatever needs the data, as {written.why_no_data}. Give it with {remedy}."))
    if written.has_sample_values:
        facts.append(("Holds", "values of single samples, for its plots. To leave them out, add --no-sample-values."))
    show_facts([*facts, ("Report", str(location)), ("Size", format_bytes(location.size()))])


def _modules_asked_for(flags: dict[str, Any]) -> Any:
    """A folder, the settings to find modules with, True to insist on them, False for none, or None for the default."""
    settings = ModuleSettings(**{field.name: flags[field.name] for field in fields(ModuleSettings)}).checked()
    folder, has_settings = flags["modules"], settings != ModuleSettings()
    if folder and (has_settings or flags["no_modules"]):
        raise click.UsageError(
            "Saved modules are shown as they are. Leave out either the folder of --modules or the other flags about "
            "modules."
        )
    if flags["no_modules"]:
        return False
    return folder or (settings if has_settings else None if folder is None else True)
