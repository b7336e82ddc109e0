"""The report: one HTML file about a run, for a reader who has neither the data nor fabdask."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import jinja2

from fabdask._api.progress import PythonObserver
from fabdask._checks import check_switch, check_whole
from fabdask._errors import InputError
from fabdask._modules.requested_tests import RequestedTests
from fabdask._options.modules import module_name
from fabdask._prepare.run_log import Observer
from fabdask._report import style
from fabdask._report.chosen_genes import choose
from fabdask._report.comparison import comparison
from fabdask._report.data_and_modules import gather
from fabdask._report.diagnostic_plots import check_level, whole_run
from fabdask._report.gene_plots import MOST_IN_NETWORK
from fabdask._report.overview import Content, content
from fabdask._result.comparison import is_comparison
from fabdask._result.dataset import as_result, open_result
from fabdask._result.queries import ResultOrPath
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, new_file

MOST_PAIRS = 5000


def report(
    result: ResultOrPath,
    path: str | os.PathLike[str],
    *,
    data: Any = None,
    traits: Any = None,
    trait_columns: str | Sequence[str] | None = None,
    gene_sets: Any = None,
    modules: Any = None,
    fdr: float = 0.05,
    top: int = 25,
    genes: str | Sequence[str] | None = None,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> None:
    """Write a report of a whole run as one HTML file, which needs no network and holds no script.

    It opens with what was found at `fdr` and whether it can be trusted: the modules and their hubs, their tests against
    `traits` and `gene_sets`, and the `top` pairs with scatter plots. Diagnostics and a methods paragraph follow.

    Modules and scatter plots need the run's data. That is read from the file that the run read, or else given as
    `data`; without it they are left out. `modules` may be what `fabdask.modules` returned, False for none, or True to
    insist on them. For a result of `against`, `traits` is the run's second table, if that was no file or has moved.
    The report of a comparison has the changed pairs in place of modules, and its `data` is ``(a, b)``.

    A heat map and a network show up to 150 `genes`, or one gene with its best partners. `storage_options` go to fsspec,
    for every URL.
    """
    location = check_output(path, overwrite, storage_options)
    wanted = RequestedTests.checked(traits, trait_columns, gene_sets, storage_options)
    if isinstance(result, str | os.PathLike):
        result = open_result(result, storage_options=storage_options)
    write(
        as_result(result), location, data, wanted, modules, fdr, top, genes, title, overwrite, PythonObserver(progress)
    )


def write(
    result: Any,
    location: Location,
    data: Any,
    wanted: RequestedTests,
    modules: Any,
    fdr: float,
    top: int,
    genes: str | Sequence[str] | None,
    title: str | None,
    overwrite: bool,
    observer: Observer,
) -> Content:
    """Returns what the report was made of."""
    fdr, top, outcome = check_level("fdr", fdr), check_whole("top", top, 1, MOST_PAIRS), whole_run(result)
    chosen = None if genes is None else choose(result, genes, MOST_IN_NETWORK)
    with new_file(location, overwrite) as file:
        evidence = gather(result, data, modules, wanted, wanted.storage_options)
        if is_comparison(result.attrs):
            page, facts = "comparison.html", comparison(result, outcome, fdr, top, chosen, evidence)
        else:
            page, facts = "page.html", content(result, outcome, fdr, top, chosen, evidence, wanted, observer)
        file.write(_template(page).render(title=title, **facts).encode())
    return facts


def check_output(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None = None
) -> Location:
    location = Location.of(path, storage_options)
    if not location.name.lower().endswith((".html", ".htm")):
        raise InputError(f"The report is HTML, but its name would be {location.name}. End the name in .html.")
    check_new_file(location, check_switch("overwrite", overwrite))
    return location


def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: style.visible(value) if type(value) is str else value,  # Markup is the template's own.
    )
    environment.filters.update(
        number="{:,}".format,
        counted=style.counted,
        listed=style.listed,
        percent=style.percent,
        probability=style.probability,
        q_value=style.q_value,
        module=module_name,
    )
    return environment.get_template(name)
