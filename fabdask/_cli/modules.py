"""`fabdask modules`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import (
    FDR,
    OVERWRITE,
    PATH,
    QUIET,
    READJUST,
    Grouped,
    flags_of,
    given_inputs,
    grouped_option,
    opened_result,
    with_options,
)
from fabdask._errors import InputError
from fabdask._messages import counted, flag
from fabdask._options.declaration import Group, declared
from fabdask._options.modules import ModuleSettings, module_name
from fabdask._options.settings import Settings
from fabdask._progress import Display
from fabdask._store.location import Location
from fabdask._store.output_files import lies_in

if TYPE_CHECKING:
    from fabdask._modules.modules import Modules
    from fabdask._modules.requested_tests import ModuleTests
    from fabdask._store.module_folder import Writer

_common = partial(grouped_option, group=Group.COMMON)
_names = partial(_common, multiple=True, metavar="NAMES", callback=lambda _, __, values: values or None)
_reading = partial(grouped_option, group=Group.READING)
RELATIONS = [
    _common("--traits", type=PATH, help="A table with a row for each sample, to test the modules against."),
    _names("--trait-columns", help="Test only these columns of the table of traits."),
    _names(
        "--subject",
        help="The column that says which samples come from one subject, or none if all are independent.  "
        "[default: a column with a title such as donor]",
    ),
    _common("--gene-sets", type=PATH, help="A GMT file, to test the modules for enrichment in its gene sets."),
]
SETTINGS = flags_of(ModuleSettings)
_LISTED = 10


@click.command(cls=Grouped)
@click.argument("source", metavar="RESULT", type=PATH)
@_common("-o", "--output", type=PATH, required=True, help="The folder to write.")
@with_options(RELATIONS)
@_common("--other", type=PATH, help="A cohort of other samples, in which to test whether the modules are preserved.")
@_common("--project", type=PATH, help="Any data to score on the modules. An .h5ad is also copied, with the scores.")
@_common("--annotate", type=PATH, help="The .h5ad that was tested. It is copied, with the modules and eigengenes.")
@_reading("--data", type=PATH, help="The data that the run tested, if it has moved.")
@_reading("--result", type=PATH, help="With saved modules: the result in which they were found, if it has moved.")
@_reading("--other-layer", metavar="NAME", help="The layer to read from the AnnData of --other or --project.")
@_reading(
    "--other-transform",
    type=click.Choice(declared(Settings)["transform"][0].kind),
    help="The transform for the data of --other or --project.  [default: the run's]",
)
@with_options(SETTINGS, [FDR, READJUST, OVERWRITE, QUIET])
def modules(source: str, output: str, fdr: float, overwrite: bool, **flags: Any) -> None:
    """Find modules of co-expressed genes, and test them.

    RESULT is the result of a run, or a folder of saved modules, which are then used as they are. Their tables, pictures
    and network are written to a folder.

    \b
      fabdask modules result.zarr -o modules
      fabdask modules result.zarr --detail fine --traits clinical.csv --gene-sets hallmarks.gmt -o fine
      fabdask modules modules --project cells.h5ad -o modules
    """
    from fabdask._checks import check_real
    from fabdask._modules.detection import find_modules
    from fabdask._modules.modules import files_of, open_modules, origin_of
    from fabdask._modules.requested_tests import RequestedTests
    from fabdask._store.module_folder import ADDED_BY, ALWAYS, FILES, ModuleFolder, save

    settings = ModuleSettings(**{name: flags[name] for name in declared(ModuleSettings)}).checked()
    folder, fdr = Location.of(output), check_real("fdr", fdr, 0, 1)
    are_saved = ModuleFolder.at(Location.of(source)).holds_modules
    _check_flags(flags, settings, are_saved)
    adds_to_folder = are_saved and lies_in(folder, Location.of(source)) and lies_in(Location.of(source), folder)
    added = [names for name, names in ADDED_BY.items() if flags[name]]
    replaces = [name for names in added for name in names] if adds_to_folder else FILES
    certain = [names[0] for names in added] + ([] if adds_to_folder else [*ALWAYS])
    ModuleFolder.at(folder).check(certain, replaces, overwrite, given_inputs())
    wanted = RequestedTests.checked(flags["traits"], flags["trait_columns"], flags["gene_sets"], None, flags["subject"])
    with Display(not flags["quiet"], for_command=True) as display:
        if are_saved:
            found = open_modules(source, flags["result"], flags["data"], None, display)
        else:
            found = find_modules(opened_result(source, flags["adjust"]), flags["data"], None, fdr, settings, display)
        tests = wanted.of(found, display)
        of_other_data, facts = _files_of_other_data(found, flags, fdr)
        files = {} if adds_to_folder else files_of(found)
        files |= _pictures_and_tests(tests, fdr, with_modules=not adds_to_folder) | of_other_data
        if files:
            save(folder, files, replaces, overwrite, [*given_inputs(), *origin_of(found).inputs()])
    written = [("Written to", f"{folder}: {', '.join(files)}")] if files else []
    show_facts([*as_facts(tests, fdr), *facts, *written])


def _check_flags(flags: dict[str, Any], settings: ModuleSettings, are_saved: bool) -> None:
    for name in "other", "project", "annotate":
        if flags[name] and not Location.of(flags[name]).exists():
            raise InputError(f"{Location.of(flags[name])} does not exist. Check the path of {flag(name)}.")
    for name in "other_layer", "other_transform":
        if flags[name] and not (flags["other"] or flags["project"]):
            raise InputError(f"{flag(name)} describes other data. Add {flag('other')} or {flag('project')}.")
    if are_saved and (settings != ModuleSettings() or flags["adjust"]):
        raise InputError(
            "Saved modules are used as they are. To find modules with other settings, give the run's result."
        )
    if flags["result"] and not are_saved:
        raise InputError(f"{flag('result')} goes with a folder of saved modules. Give that folder, or leave this out.")


def _pictures_and_tests(tests: ModuleTests, fdr: float, with_modules: bool) -> dict[str, Writer]:
    from fabdask._modules.modules import origin_of
    from fabdask._modules.saving import as_csv
    from fabdask._prepare.reload_cohort import DataNeededError
    from fabdask._report import module_plots as plots
    from fabdask._report.style import png

    def picture(draw: Any, size: tuple[float, float]) -> Writer:
        return lambda file: file.write(png(lambda ax: draw(ax=ax), size))

    found = tests.modules
    files: dict[str, Writer] = {}
    with contextlib.suppress(DataNeededError):  # Saved modules may have outlived their data.
        if with_modules and origin_of(found).vectors:
            files["modules.png"] = picture(partial(plots.modules, found), plots.modules_size(found))
    if with_modules and origin_of(found).dendrogram:
        files["dendrogram.png"] = picture(partial(plots.dendrogram, found), plots.dendrogram_size(found))
    if tests.traits is not None:
        files["traits.csv"] = as_csv(tests.traits)
        files["traits.png"] = picture(partial(plots.traits, tests.traits, fdr=fdr), plots.traits_size(tests.traits))
    if tests.enrichment is not None:
        files["enrichment.csv"] = as_csv(tests.enrichment)
    return files


def _files_of_other_data(
    found: Modules, flags: dict[str, Any], fdr: float
) -> tuple[dict[str, Writer], list[tuple[str, str]]]:
    from fabdask._modules.modules import OtherCohort
    from fabdask._modules.saving import as_csv
    from fabdask._modules.write_to_anndata import annotate, annotated_copy

    files: dict[str, Writer] = {}
    facts, keywords = [], {name: flags[f"other_{name}"] for name in ("layer", "transform") if flags[f"other_{name}"]}
    if flags["other"]:
        other = OtherCohort(found, flags["other"], keywords, must_be_independent=True)
        preserved = other.preservation()
        files["preservation.csv"] = as_csv(preserved)
        files["other_eigengenes.csv"] = as_csv(other.scores().rename(columns=module_name))
        kept = f"{(preserved['q'] <= fdr).sum():,} of {len(preserved):,} modules, at FDR {fdr:g}"
        facts.append(("Preserved", f"{kept}, in {Location.of(flags['other']).name}"))
    if flags["project"]:
        # Every sample or cell gets a score of its own, even if the run combined those of each subject.
        scores, location = found.project(flags["project"], subject=None, **keywords), Location.of(flags["project"])
        files["projected_eigengenes.csv"] = as_csv(scores.rename(columns=module_name))
        if location.name.lower().endswith(".h5ad"):
            fill = partial(annotate, key="module", genes=found.genes, scores=scores, origin=None)
            files["projected.h5ad"] = annotated_copy(location, fill)
    if flags["annotate"]:
        files["annotated.h5ad"] = annotated_copy(Location.of(flags["annotate"]), found.annotate)
    return files, facts


def as_facts(related: ModuleTests, fdr: float, listed: int = _LISTED) -> Iterator[tuple[str, str]]:
    """The lines of the summary: the first `listed` modules, and the clearest trait and gene set of each module."""
    from fabdask._modules.modules import headline
    from fabdask._result.summary_lines import q_value

    table = related.modules.table
    yield "Modules", headline(related.modules)
    for row in table.head(listed).itertuples():
        yield f"  {module_name(row.Index)}", f"{row.genes:,} genes, led by {row.hubs}"
    if listed and len(table) > listed:
        yield "  ...", f"and {len(table) - listed:,} more"
    for heading, tests, noun in ("Traits", related.traits, "trait"), ("Gene sets", related.enrichment, "gene set"):
        if tests is not None and len(table):
            found = tests[tests["q"] <= fdr]
            links = f"{counted(len(found), 'link')} between a module and a {noun}, at FDR {fdr:g}"
            yield heading, links + ". The clearest of each module:" * bool(len(found))
            for row in found.drop_duplicates("module").head(_LISTED).itertuples():
                if noun == "trait":
                    higher = f", higher in {row.higher}" if row.higher else ""
                    text = f"{row.trait} (r = {row.r:.2f}, q = {q_value(row.q)}){higher}"
                else:
                    text = f"{row.set} ({row.overlap:,} genes, q = {q_value(row.q)})"
                yield f"  {module_name(row.module)}", text
