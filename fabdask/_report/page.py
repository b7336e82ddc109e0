"""The report: one HTML file about a run, for a reader who has neither the data nor fabdask."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import jinja2
import xarray as xr

from fabdask._checks import check_switch, check_whole
from fabdask._errors import InputError
from fabdask._options.inputs import KINDS
from fabdask._options.settings import Settings
from fabdask._report import methods, text
from fabdask._report.aggregates import CLEAR_P, PriorFacts, check_level, has_prior_information, whole_run
from fabdask._report.chosen import ENOUGH_PAIRS, Chosen, choose, genes_of
from fabdask._report.figures import draw_all
from fabdask._report.findings import CONFIDENCE, find
from fabdask._report.gene_plots import MOST_IN_NETWORK
from fabdask._result.dataset import as_result, open_result
from fabdask._result.describing import verdict
from fabdask._result.outcome import Outcome
from fabdask._result.queries import ResultOrPath
from fabdask._storage.location import Location
from fabdask._storage.output import check_new_file, new_file

MOST_PAIRS = 5000
_EXAMPLES = 5
_HUBS = 10


def report(
    result: ResultOrPath,
    path: str | os.PathLike[str],
    *,
    fdr: float = 0.05,
    top: int = 25,
    genes: str | Sequence[str] | None = None,
    title: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a report of a whole run as one HTML file, which needs no network and holds no script.

    It says what went in and what was left out, how informative the prior was, and what FAB gained and lost at `fdr`.
    It has the run's warnings, the plots, the `top` pairs, and a methods paragraph with references.

    The heat map and the network show up to 150 `genes`; or one gene with its best partners; or by default the genes of
    the best pairs. `storage_options` go to fsspec, for `path` and for a result that is given as a URL.
    """
    fdr, top = check_level("fdr", fdr), check_whole("top", top, 1, MOST_PAIRS)
    location = check_output(path, overwrite, storage_options)
    if isinstance(result, str | os.PathLike):
        result = open_result(result, storage_options=storage_options)
    outcome = whole_run(result := as_result(result))
    chosen = None if genes is None else choose(result, genes, MOST_IN_NETWORK)
    with new_file(location, overwrite) as file:
        file.write(_template().render(title=title, **_content(result, outcome, fdr, top, chosen)).encode())


def check_output(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None = None
) -> Location:
    location = Location.of(path, storage_options)
    if not location.name.lower().endswith((".html", ".htm")):
        raise InputError(f"The report is HTML, but its name would be {location.name}. End the name in .html.")
    check_new_file(location, check_switch("overwrite", overwrite))
    return location


def _content(result: xr.Dataset, outcome: Outcome, fdr: float, top: int, chosen: Chosen | None) -> dict[str, Any]:
    run = {**outcome.result.attributes, "adjust": outcome.adjust}
    findings, given = find(result, outcome, fdr, max(top, ENOUGH_PAIRS)), chosen is not None
    if not given and run["n_tested"]:
        chosen = Chosen.read(result, genes_of(findings.pairs["all"]))
    paragraph = methods.paragraph(run, fdr)
    hubs = findings.degrees[findings.degrees["fab"] > 0].sort_values("fab", ascending=False, kind="stable")
    return {
        "run": run,
        **{name: json.loads(run[name]) for name in ("warnings", "dropped", "covariates", "external_covariates")},
        "versions": json.loads(run["versions"]),
        "settings": {field.name: run[field.name] for field in fields(Settings)},
        "knowledge": {methods.PRIOR_NAMES[kind]: run[kind] for kind in KINDS if run[kind]},
        "verdicts": {worth["source"]: verdict(worth) for worth in json.loads(run["worth"])},
        "informed": has_prior_information(run),
        "prior": PriorFacts.of(outcome),
        "clear_p": CLEAR_P,
        "confidence": CONFIDENCE,
        "fdr": fdr,
        "counts": findings.counts,
        "pairs": {
            kind: table.head(top if kind == "all" else _EXAMPLES).to_dict("records")
            for kind, table in findings.pairs.items()
        },
        "n_linked": len(hubs),
        "hubs": list(hubs.head(_HUBS).itertuples()),
        "chosen": chosen,
        "genes_given": given,
        "pictures": draw_all(result, fdr, chosen),
        "paragraph": paragraph,
        "references": methods.references(paragraph),
    }


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: text.visible(value) if type(value) is str else value,  # Markup is the template's own.
    )
    environment.filters.update(
        number="{:,}".format,
        counted=text.counted,
        listed=text.listed,
        percent=text.percent,
        probability=text.probability,
        q_value=text.q_value,
    )
    return environment.get_template("page.html")
