"""Writes the report: one HTML file in which a reader who has neither the data nor fabdask can explore a run."""

from __future__ import annotations

import base64
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any
from urllib.parse import urlencode

import jinja2
import numpy as np
import xarray as xr
from markupsafe import Markup

from fabdask._checks import check_switch, check_whole
from fabdask._errors import InputError
from fabdask._messages import command, counted, either, flag, for_user, listed, percent
from fabdask._modules.requested_tests import ModuleTests, RequestedTests
from fabdask._modules.strongest_links import StrongestLinks
from fabdask._options.modules import ModuleSettings, module_name
from fabdask._progress import Display, Observer
from fabdask._report import embedded_data, style
from fabdask._report.chosen_genes import ENOUGH_PAIRS, choose_genes
from fabdask._report.diagnostic_plots import check_level, whole_run
from fabdask._report.discovery_scan import DiscoveryScan, scan_discoveries
from fabdask._report.first_page import example_pairs, overview, picture_bytes
from fabdask._report.gene_plots import MOST_IN_NETWORK
from fabdask._report.pair_plots import group_names, pair_values
from fabdask._report.report_inputs import DataAndModules, load_data_and_modules, module_levels, tested_levels
from fabdask._report.sample_values import SampleValues, read_sample_values
from fabdask._result.dataset import ResultOrPath, as_result
from fabdask._result.kinds import Outcome
from fabdask._result.saved_modules import inputs_behind
from fabdask._result.summary_lines import q_value
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, check_spares_inputs, new_file

MOST_PAIRS = 5000
_SCRIPTS = ("tables.js", "search.js", "charts.js", "views.js")
"""Each uses only those before it."""


def report(
    result: ResultOrPath,
    path: str | os.PathLike[str],
    *,
    data: Any = None,
    traits: Any = None,
    trait_columns: str | Sequence[str] | None = None,
    subject: str | Sequence[str] | None = None,
    gene_sets: Any = None,
    modules: Any = None,
    fdr: float = 0.05,
    top: int = 25,
    genes: str | Sequence[str] | None = None,
    title: str | None = None,
    sample_values: bool = True,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> None:
    """Write a report of a whole run as one HTML file, which works offline in any recent browser.

    Its first page says what was found and what was checked, and ends with a methods paragraph. A search box leads to a
    view of each gene, with its module, its strongest partners and scatter plots, and to a view of each module, with
    its genes, traits and gene sets. Its tables sort, filter and download.

    Parameters
    ----------
    result : Dataset or path
        A whole result of `correlation_test` or `compare`.
    path : path
        The file to write, whose name ends in ``.html``.
    data : optional
        The data that the run tested, which modules and scatter plots need. By default, the file that the run read is
        read again, and if that has gone the report leaves them out. For a comparison of two inputs, give ``(a, b)``.
    traits : path or DataFrame, optional
        A table with one row for each sample, against which the modules are tested. For a run with `against`, it is
        the run's second table, if that was no file or has moved.
    trait_columns : str or sequence of str, optional
        The columns of `traits` to test. The default is all but those that look like identifiers.
    subject : str or sequence of str, optional
        Columns of `traits`, or annotations of the data, that say which samples belong together, such as the cells of
        one donor. Traits are then tested on the subjects, as in `Modules.traits`.
    gene_sets : path or mapping, optional
        A GMT file, or a mapping from names to genes. The modules are tested for enrichment in each set.
    modules : Modules, path or bool, optional
        What `fabdask.modules` returned, a folder of saved modules, False for none, or True to insist on them. By
        default they are found if the data is available: both broad and fine ones for up to 5,000 genes.
    fdr : float, default 0.05
        The false discovery rate at which pairs are discoveries.
    top : int, default 25
        How many of the best pairs the first page lists, up to 5,000.
    genes : str or sequence of str, optional
        Up to 150 genes for a heat map and a network, or one gene to show with its best partners.
    title : str, optional
        The report's heading. The default names the data.
    sample_values : bool, default True
        If False, the file holds no value of any sample: no expression, trait, annotation, eigengene or principal
        component. It then has no scatter plots and no picture of the samples. Warnings can still name samples.
    overwrite : bool, default False
        Whether to replace a file that exists. An input is never replaced.
    storage_options : mapping, optional
        Passed to fsspec for every URL.
    progress : bool, default True
        Whether to show progress.

    Returns
    -------
    None

    Examples
    --------
    >>> import fabdask, pathlib, tempfile
    >>> study = fabdask.simulate(n_samples=40, n_genes=12)
    >>> result = fabdask.correlation_test(study.data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     fabdask.report(result, path, data=study.data, title="A simulated study")
    ...     "<title>A simulated study</title>" in path.read_text(encoding="utf-8")
    True
    """
    location = check_output(path, overwrite, [data, traits, gene_sets], storage_options)
    tests = RequestedTests.checked(traits, trait_columns, gene_sets, storage_options, subject)
    options = ReportOptions(data, tests, modules, fdr, top, genes, title, sample_values)
    write_report(as_result(result, storage_options), location, options, overwrite, Display(progress))


@dataclass(frozen=True)
class ReportOptions:
    """The arguments of `report` that decide what it holds. `modules` may also be the settings to find them with."""

    data: Any
    tests: RequestedTests
    modules: Any
    fdr: float
    top: int
    genes: str | Sequence[str] | None
    title: str | None
    sample_values: bool


@dataclass(frozen=True)
class WrittenReport:
    levels: list[ModuleTests]
    """The broad modules, the fine ones, both or none, with their tests."""
    why_no_data: str | None
    has_sample_values: bool


def check_output(
    path: str | os.PathLike[str], overwrite: bool, inputs: list[Any], storage_options: Mapping[str, Any] | None = None
) -> Location:
    location = Location.of(path, storage_options)
    if not location.name.lower().endswith((".html", ".htm")):
        raise InputError(f"The report is HTML, but its name would be {location.name}. End the name in .html.")
    check_new_file(location, check_switch("overwrite", overwrite), inputs)
    return location


def write_report(
    result: xr.Dataset, location: Location, options: ReportOptions, overwrite: bool, observer: Observer
) -> WrittenReport:
    fdr, top = check_level("fdr", options.fdr), check_whole("top", options.top, 1, MOST_PAIRS)
    with_values, outcome = check_switch("sample_values", options.sample_values), whole_run(result)
    chosen = None if options.genes is None else choose_genes(result, options.genes, MOST_IN_NETWORK)
    check_spares_inputs(location, inputs_behind(result, options.modules, options.tests.storage_options))
    with new_file(location, overwrite) as file:
        inputs = load_data_and_modules(result, options.data, options.modules, options.tests, observer)
        # The scan also gathers the graph from which modules are found, so that the result is read only once.
        settings = inputs.modules
        links = StrongestLinks(outcome, fdr, settings.signed) if isinstance(settings, ModuleSettings) else None
        scan = scan_discoveries(outcome, fdr, max(top, ENOUGH_PAIRS), [links] if links else [], observer)
        graph = None if links is None else links.graph()
        levels = tested_levels(module_levels(result, inputs, graph, fdr, observer), options.tests, observer)

        data = embedded_data.genes_and_partners(outcome, scan, group_names(result), fdr)
        data["levels"] = embedded_data.module_levels(outcome, levels, fdr)
        first_page = overview(result, outcome, scan, levels, chosen, fdr, top, has_vectors=bool(inputs.vectors))
        examples, samples = example_pairs(outcome, scan, fdr), None
        if with_values and inputs.groups:
            room = embedded_data.room_for_values(data, picture_bytes(first_page))
            try:
                samples = _sample_values(result, outcome, inputs, options.tests, scan, examples, levels, room)
            except InputError as error:
                inputs = inputs.without_data(error)
        data["samples"] = samples and embedded_data.samples_and_values(samples, levels)

        variables = {
            **first_page,
            "title": options.title,
            "examples": examples,
            "samples": samples,
            "values_were_declined": not with_values,
            "why_no_data": inputs.why_no_data,
            "left_out": list(embedded_data.left_out(scan, data, samples)),
            "data": embedded_data.as_script_text(data),
        }
        file.write(_rendered(outcome.kind.template, variables).encode())
    return WrittenReport(levels, inputs.why_no_data, samples is not None)


def _sample_values(
    result: xr.Dataset,
    outcome: Outcome,
    inputs: DataAndModules,
    tests: RequestedTests,
    scan: DiscoveryScan,
    examples: Sequence[Mapping[str, Any]],
    levels: Sequence[ModuleTests],
    room: int,
) -> SampleValues:
    """At most `room` values: first of the examples' genes, then of those with the most discoveries."""
    if outcome.layout.cross:
        # The run keeps no record of a second table's values, so some of their correlations are checked.
        best = [(pair.a, pair.b, pair.r) for pair in scan.pairs["all"].head(10).itertuples()]
        best += [(pair["a"], pair["b"], pair["r"]) for pair in examples]
        if best:
            pair_values(result, outcome, inputs.groups[0], best, tests.traits, tests.storage_options)
    priority = scan.genes["total"].sort_index().to_numpy().astype(float)
    priority[[pair[end] for pair in examples for end in "ab"]] = np.inf
    traits = [name for each in levels if each.traits is not None for name in each.traits["trait"].unique()]
    by_priority = np.argsort(-priority, kind="stable")
    return read_sample_values(
        result, outcome, inputs.groups, tests, traits, by_priority, room, is_checked=bool(inputs.vectors)
    )


def _rendered(template: str, variables: Mapping[str, Any]) -> str:
    """The page allows only its own script to run, by that script's hash, and allows it to fetch nothing."""
    folder = resources.files(__package__) / "scripts"
    script = "\n".join(['"use strict";', *((folder / name).read_text(encoding="utf-8") for name in _SCRIPTS)])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        # Markup is a subclass of str, and is the templates' own text.
        finalize=lambda value: style.visible(for_user(value)) if type(value) is str else value,
    )
    environment.filters.update(
        number="{:,}".format,
        counted=counted,
        listed=listed,
        percent=percent,
        probability=style.probability,
        q_value=q_value,
        module=module_name,
    )
    environment.globals.update(
        flag=flag, either=either, command=lambda name: for_user(command(name)).strip("`"), address=_address
    )
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(template).render(script=Markup(script), script_hash=digest, **variables)


def _address(**parameters: str) -> str:
    """The link to one of the script's views, which knows names as they are shown."""
    return "#" + urlencode({key: style.visible(name) for key, name in parameters.items()})
