"""`fabdask modules`."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import IO, TYPE_CHECKING, Any

import click

from fabdask._cli.display import Display, show_facts
from fabdask._cli.options import FDR, OVERWRITE, PATH, QUIET, READJUST, Grouped, flags_of, grouped_option, with_options
from fabdask._errors import InputError
from fabdask._options.declaration import Group
from fabdask._options.modules import ModuleSettings, module_name
from fabdask._store.location import Location

if TYPE_CHECKING:
    from fabdask._modules.requested_tests import ModuleTests
    from fabdask._modules.saving import Writer

_common = partial(grouped_option, group=Group.COMMON)
RELATIONS = [
    _common("--traits", type=PATH, help="A table with a row for each sample, to test the modules against."),
    _common(
        "--trait-columns",
        multiple=True,
        metavar="NAMES",
        callback=lambda _, __, values: values or None,
        help="Only these of its columns.",
    ),
    _common("--gene-sets", type=PATH, help="A GMT file, to test the modules for enrichment in its sets."),
]
SETTINGS = flags_of(ModuleSettings)
_LISTED = 10


@click.command(cls=Grouped)
@click.argument("result", type=PATH)
@_common("-o", "--output", type=PATH, required=True, help="The folder to write.")
@with_options(RELATIONS)
@_common("--data", type=PATH, help="The data that the run tested, if it has moved.")
@_common("--other", type=PATH, help="A cohort of other samples, in which to see if the modules are preserved.")
@with_options(SETTINGS, [FDR, READJUST, OVERWRITE, QUIET])
def modules(
    result: str,
    output: str,
    data: str | None,
    traits: str | None,
    trait_columns: tuple[str, ...] | None,
    gene_sets: str | None,
    other: str | None,
    fdr: float,
    adjust: str | None,
    overwrite: bool,
    quiet: bool,
    **keywords: Any,
) -> None:
    """Find the modules of RESULT, and write their tables, pictures and network.

    \b
      fabdask modules result.zarr -o modules
      fabdask modules result.zarr --traits clinical.csv --gene-sets hallmarks.gmt -o modules
    """
    import fabdask
    from fabdask._checks import check_real
    from fabdask._modules.detection import check_result, find_modules
    from fabdask._modules.modules import files_of
    from fabdask._modules.requested_tests import RequestedTests
    from fabdask._modules.saving import as_csv, check_folder, save
    from fabdask._prepare.reload import reload_cohort

    settings, folder, fdr = ModuleSettings(**keywords).checked(), Location.of(output), check_real("fdr", fdr, 0, 1)
    check_folder(folder, overwrite)
    wanted = RequestedTests.checked(traits, trait_columns, gene_sets, None)
    if other and not Location.of(other).exists():
        raise InputError(f"{other} does not exist. Check the path of --other.")
    opened = fabdask.readjust(result, adjust) if adjust else fabdask.open_result(result)
    check_result(opened)
    with Display(quiet) as display:
        found = find_modules(opened, reload_cohort(opened, data), fdr, settings, display)
        related, facts = wanted.of(found, display), []
        files = _files(related, fdr)
        if other:
            samples, profiles = found._other(other, True, {})
            preserved = found._preserved(profiles)
            files["preservation.csv"] = as_csv(preserved)
            files["other_eigengenes.csv"] = as_csv(found._projected(samples, profiles).add_prefix("M"))
            kept = f"{(preserved['q'] <= fdr).sum():,} of {len(preserved):,} modules, at FDR {fdr:g}"
            facts.append(("Preserved", f"{kept}, in {Location.of(other).name}"))
    names = save({**files_of(found), **files}, folder, overwrite)
    show_facts([*as_facts(related, fdr), *facts, ("Written to", f"{folder}: {', '.join(names)}")])


def _files(related: ModuleTests, fdr: float) -> dict[str, Writer]:
    from fabdask._modules.saving import as_csv
    from fabdask._report import module_plots as plots
    from fabdask._report.style import png

    def picture(draw: Any, size: tuple[float, float], file: IO[bytes]) -> None:
        file.write(png(lambda ax: draw(ax=ax), size))

    found = related.modules
    files: dict[str, Writer] = {
        "modules.png": partial(picture, partial(plots.modules, found), plots.modules_size(found))
    }
    if (table := related.traits) is not None:
        files["traits.csv"] = as_csv(table)
        files["traits.png"] = partial(picture, partial(plots.traits, table, fdr=fdr), plots.traits_size(table))
    if related.enrichment is not None:
        files["enrichment.csv"] = as_csv(related.enrichment)
    return files


def as_facts(related: ModuleTests, fdr: float, listed: int = _LISTED) -> Iterator[tuple[str, str]]:
    from fabdask._modules.modules import headline
    from fabdask._report.style import counted, short_q

    table = related.modules.table
    yield "Modules", headline(related.modules)
    for row in table.head(listed).itertuples():
        yield f"  {module_name(row.Index)}", f"{row.genes:,} genes, led by {row.hubs}"
    if listed and len(table) > listed:
        yield "  ...", f"and {len(table) - listed:,} more"
    for heading, tests, noun, text in (
        ("Traits", related.traits, "trait", "{0.trait} (r = {0.r:.2f}, q = {1})"),
        ("Gene sets", related.enrichment, "gene set", "{0.set} ({0.overlap:,} genes, q = {1})"),
    ):
        if tests is not None and len(table):
            found = tests[tests["q"] <= fdr]
            links = f"{counted(len(found), 'link')} between a module and a {noun}, at FDR {fdr:g}"
            yield heading, links + ". The clearest of each module:" * bool(len(found))
            for row in found.drop_duplicates("module").head(_LISTED).itertuples():
                yield f"  {module_name(row.module)}", text.format(row, short_q(row.q))
