"""The facts and pictures of a report, as its templates take them."""

from __future__ import annotations

import json
from dataclasses import fields
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from fabdask._errors import InputError
from fabdask._modules.detection import modules_from_graph
from fabdask._modules.eigengenes import GeneVectors
from fabdask._modules.modules import headline
from fabdask._modules.requested_tests import ModuleTests, RequestedTests
from fabdask._modules.strongest_links import StrongestLinks
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._options.settings import Settings
from fabdask._prepare.run_log import Observer
from fabdask._report import diagnostic_plots, gene_plots, methods_paragraph, module_plots, pair_plots
from fabdask._report.chosen_genes import ENOUGH_PAIRS, Chosen, genes_of
from fabdask._report.data_and_modules import Evidence
from fabdask._report.diagnostic_plots import PriorFacts, has_prior_information
from fabdask._report.discovery_scan import CONFIDENCE, Findings, find
from fabdask._report.style import GUIDE, Draw, Picture, picture
from fabdask._result.outcome import Outcome
from fabdask._result.summary import verdict

Content = dict[str, Any]
SCATTERS = 8
SCATTER_SIZE, SCATTER_BOX = (2.5, 2.5), (0.2, 0.19, 0.76, 0.7)
_SMALL, _SMALL_BOX = (5.0, 3.7), (0.17, 0.14, 0.65, 0.78)
_HUBS = 10
_NETWORKS = 4
_ROWS = 30
FEW_TILES = 40
"""The genes of the best pairs are spread over most tiles, so their heat map costs another pass."""


def about_run(outcome: Outcome, fdr: float) -> Content:
    run = {**outcome.result.attributes, "adjust": outcome.adjust}
    lists = ("warnings", "doubts", "dropped", "covariates", "external_covariates", "externals", "versions", "levels")
    return {
        "run": run,
        **{name: json.loads(run[name]) for name in lists},
        "settings": {field.name: run[field.name] for field in fields(Settings)},
        "confidence": CONFIDENCE,
        "fdr": fdr,
    }


def content(
    result: xr.Dataset,
    outcome: Outcome,
    fdr: float,
    top: int,
    chosen: Chosen | None,
    evidence: Evidence,
    wanted: RequestedTests,
    observer: Observer,
) -> Content:
    profiles, layout = None, outcome.layout
    if evidence.cohort and evidence.settings:
        try:
            profiles = GeneVectors(evidence.cohort)
        except InputError as error:
            evidence = evidence.without_data(error)
    backbone = StrongestLinks(layout, evidence.settings.signed) if evidence.settings else None
    findings = find(result, outcome, fdr, max(top, ENOUGH_PAIRS), backbone, observer)
    found = evidence.given
    if evidence.cohort and evidence.settings and profiles and backbone:
        found = modules_from_graph(
            result, evidence.cohort, profiles, backbone.graph(), fdr, evidence.settings, observer
        )
    related = wanted.of(found, observer) if found else None
    try:
        scatters, lack = _scatters(result, findings, evidence, wanted), evidence.lack
    except InputError as error:
        scatters, lack = [], evidence.without_data(error).lack

    given, best = chosen is not None, pd.concat([findings.pairs["leading"].head(12), findings.pairs["all"]])
    if not given and len(best) and (found is None or found.table.empty) and len(layout.tiles()) <= FEW_TILES:
        chosen = Chosen.read(outcome, genes_of(best["a"], best["b"]))
    facts = about_run(outcome, fdr)
    run, paragraph = facts["run"], methods_paragraph.paragraph(facts["run"], fdr, related)
    degrees = findings.degrees.sort_values("fab", ascending=False, kind="stable")
    is_feature = degrees.index < layout.first_column
    hubs, features = degrees[~is_feature & (degrees["fab"] > 0)], degrees[is_feature]
    leading = {row["a"]: row for row in findings.pairs["leading"].to_dict("records")}
    return {
        **facts,
        "knowledge": {methods_paragraph.PRIOR_NAMES[kind]: run[kind] for kind in PRIOR_KINDS if run[kind]},
        "verdicts": {worth["source"]: verdict(worth) for worth in json.loads(run["worth"])},
        "informed": has_prior_information(run),
        "prior": PriorFacts.of(outcome),
        "counts": findings.counts,
        "pairs": {
            kind: (table.head(top) if kind == "all" else table).to_dict("records")
            for kind, table in findings.pairs.items()
        },
        "n_linked": len(hubs),
        "hubs": hubs.head(_HUBS).to_dict("records"),
        "n_features_linked": len(leading),
        "features": [{**row, "best": leading.get(place)} for place, row in features.head(_ROWS).iterrows()],
        "chosen": chosen,
        "genes_given": given,
        "related": related,
        "modules": related and _modules(related, fdr),
        "scatters": scatters,
        "adjusted": bool(evidence.cohort and pair_plots.is_adjusted(evidence.cohort)),
        "lack": lack,
        "pictures": {**diagnostics(result, fdr), **(of_genes(chosen, fdr, given) if chosen else {})},
        "paragraph": paragraph,
        "references": methods_paragraph.references(paragraph),
    }


def distinct(pairs: pd.DataFrame, may_repeat: bool = False) -> list[Any]:
    """The first pairs that show no gene twice, unless it `may_repeat`. Two probes of one gene are no finding."""
    kept, seen = [], set[str]()
    for row in pairs.itertuples():
        if may_repeat or (row.label_a != row.label_b and not {row.label_a, row.label_b} & seen):
            kept.append(row)
            seen |= {row.label_a, row.label_b}
    return kept[:SCATTERS]


def _scatters(
    result: xr.Dataset, findings: Findings, evidence: Evidence, wanted: RequestedTests
) -> list[tuple[str, Picture]]:
    best = findings.pairs["all"].head(findings.counts["both"] + findings.counts["fab_only"])
    if result.attrs["n_rows"] < result.attrs["n_genes"] or result.attrs["against"]:
        rows = distinct(pd.concat([findings.pairs["leading"], best]).drop_duplicates(["a", "b"]), may_repeat=True)
    else:
        rows = distinct(best)
    if not rows or not evidence.cohort:
        return []
    pairs = [(row.a, row.b, row.r) for row in rows]
    pictures = []
    for row, cloud in zip(
        rows, pair_plots.clouds(result, evidence.cohort, pairs, wanted.traits, wanted.storage_options), strict=True
    ):
        draw = partial(pair_plots.draw_pair, groups=[cloud], x_name=row.label_a, y_name=row.label_b, q=row.q_fab)
        pictures.append((f"{row.label_b} against {row.label_a}", picture(draw, SCATTER_SIZE, SCATTER_BOX)))
    return pictures


def _modules(related: ModuleTests, fdr: float) -> Content:
    found, table = related.modules, related.modules.table
    tests = {"traits": related.traits, "sets": related.enrichment}
    links = {kind: rows[rows["q"] <= fdr] for kind, rows in tests.items() if rows is not None}
    leading = {
        kind: rows.drop_duplicates("module").set_index("module").to_dict("index") for kind, rows in links.items()
    }
    drawn = list(dict.fromkeys([*leading.get("traits", ()), *table.index]))[:_NETWORKS]
    pictures = {}
    if len(table):
        pictures["overview"] = picture(lambda ax: module_plots.modules(found, ax=ax), module_plots.modules_size(found))
    if (traits := related.traits) is not None and len(traits):
        pictures["traits"] = picture(
            lambda ax: module_plots.traits(traits, fdr=fdr, ax=ax), module_plots.traits_size(traits)
        )

    def hubs(label: int, ax: Axes) -> None:
        module_plots.hubs(found, label, ax=ax)

    return {
        "count": len(table),
        "headline": headline(found),
        "rows": [
            {**row, "module": label, **{kind: best.get(label) for kind, best in leading.items()}}
            for label, row in table.head(_ROWS).to_dict("index").items()
        ],
        "n_links": {kind: len(rows) for kind, rows in links.items()},
        "links": {
            kind: rows.groupby("module").head(3).head(_ROWS if kind == "sets" else _HUBS).to_dict("records")
            for kind, rows in links.items()
        },
        "pictures": pictures,
        "networks": {
            label: picture(partial(hubs, label), module_plots.HUBS_SIZE, (0.01, 0.01, 0.98, 0.9)) for label in drawn
        },
    }


def diagnostics(result: xr.Dataset, fdr: float, prior: bool = True) -> dict[str, Picture]:
    def discoveries(ax: Axes) -> None:
        diagnostic_plots.discoveries(result, max_fdr=min(4 * fdr, (1 + fdr) / 2), ax=ax).axvline(fdr, **GUIDE)

    plots: dict[str, Draw] = {
        "discoveries": discoveries,
        "histogram": lambda ax: diagnostic_plots.pvalue_histogram(result, ax=ax),
    }
    if prior:
        plots["link"] = lambda ax: diagnostic_plots.link(result, ax=ax)
        plots["scatter"] = lambda ax: diagnostic_plots.pvalue_scatter(result, ax=ax)
    return {name: picture(draw, _SMALL, _SMALL_BOX) for name, draw in plots.items()}


def of_genes(chosen: Chosen, fdr: float, network: bool) -> dict[str, Picture]:
    pictures = {
        "heatmap": picture(lambda ax: gene_plots.draw_heatmap(ax, chosen, fdr), gene_plots.heatmap_size(chosen))
    }
    if network:
        query = gene_plots.sparse_query(chosen, fdr)
        pictures["network"] = picture(lambda ax: gene_plots.draw_network(ax, chosen, query), gene_plots.SIZE)
    return pictures
