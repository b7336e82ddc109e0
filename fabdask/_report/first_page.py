"""The tables and pictures of the report's first page, as the variables of its templates."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from fabdask._messages import for_user, group_letter
from fabdask._modules.modules import headline, origin_of
from fabdask._modules.requested_tests import ModuleTests
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._options.settings import Settings
from fabdask._prepare.run_log import stored_warnings
from fabdask._report import diagnostic_plots, gene_plots, methods_paragraph, module_plots
from fabdask._report.chosen_genes import ENOUGH_PAIRS, ChosenGenes, first_genes
from fabdask._report.diagnostic_plots import PriorPerformance
from fabdask._report.discovery_scan import CONFIDENCE, DiscoveryScan
from fabdask._report.pair_plots import group_names
from fabdask._report.style import GUIDE, Draw, Picture, picture
from fabdask._result.kinds import Kind, Outcome
from fabdask._result.summary_lines import PRIOR_NAMES, correlation_title, samples, verdict
from fabdask._store.older_formats import cautions_for_report
from fabdask._store.run_attributes import described_cohorts, has_prior_information

Variables = dict[str, Any]

_SCATTER_PLOTS = 8
_LISTED_GENES = 10
_LISTED_VARIABLES = 30
_LISTED_ROWS_OF_FIRST_LEVEL, _LISTED_ROWS_OF_SECOND_LEVEL = 15, 8
_SETS_OF_A_MODULE = 3
_DIAGNOSTIC_SIZE, _DIAGNOSTIC_BOX = (5.0, 3.7), (0.17, 0.14, 0.65, 0.78)
_MOST_TILES_READ_AGAIN = 40
"""The genes of the best pairs lie in most of the tiles, so their heat map costs a second pass over the result."""


def overview(
    result: xr.Dataset,
    outcome: Outcome,
    scan: DiscoveryScan,
    levels: Sequence[ModuleTests],
    chosen: ChosenGenes | None,
    fdr: float,
    top: int,
    has_vectors: bool,
) -> Variables:
    """`levels` holds the broad modules, the fine ones, both or none. `chosen` are the genes that the user named.

    The picture of the correlations within modules needs the genes' vectors, which saved modules may be without.
    """
    kind, run = outcome.kind, {**outcome.result.attributes, "adjust": outcome.adjust}
    genes = scan.genes.sort_values("total", ascending=False, kind="stable")
    is_variable = genes.index < outcome.layout.first_column
    connected = genes[~is_variable & (genes["total"] > 0)]
    paragraph = methods_paragraph.paragraph(run, fdr, levels)
    shown = chosen or _genes_of_best_pairs(outcome, scan, levels)
    stored_lists = ("checks", "dropped", "covariates", "external_covariates", "externals", "versions", "levels")
    summary, groups = kind.describe(run), []
    for number, (group, name) in enumerate(zip(described_cohorts(run), group_names(result), strict=True)):
        groups.append({**group, "name": name, "letter": group_letter(number), "facts": list(samples(group, summary))})
    pictures = _diagnostic_pictures(result, fdr, has_prior="offset" in kind.variables)
    if shown:
        pictures["heatmap"] = picture(
            lambda ax: gene_plots.draw_heatmap(ax, shown, fdr), gene_plots.heatmap_size(shown)
        )
    if chosen and kind.effect_is_correlation:
        min_r = gene_plots.sparse_min_r(chosen, fdr)
        pictures["network"] = picture(
            lambda ax: gene_plots.draw_network(ax, chosen, fdr, "fab", min_r), gene_plots.FIGURE_SIZE
        )
    leading = {row["a"]: row for row in scan.pairs["leading"].to_dict("records")}
    return {
        "kind": kind,
        "run": run,
        **{name: json.loads(run[name]) for name in stored_lists},
        **cautions_for_report(run),
        "groups": groups,
        "warnings": list(map(for_user, stored_warnings(run))),
        "doubts": list(map(for_user, stored_warnings(run, of_validity=True))),
        "settings": {field.name: run[field.name] for field in fields(Settings) if field.name in kind.settings},
        "correlation": correlation_title(run),
        "method": kind.method.format(correlation=correlation_title(run)),
        "confidence": CONFIDENCE,
        "fdr": fdr,
        "counts": scan.counts,
        "pairs": {
            name: table.head(top if name == "all" else None).to_dict("records") for name, table in scan.pairs.items()
        },
        "columns": _column_titles(kind, scan.pairs["all"]),
        "n_connected": len(connected),
        "connected": connected.head(_LISTED_GENES).to_dict("records"),
        "chosen": shown,
        "genes_were_named": chosen is not None,
        "pictures": pictures,
        "paragraph": paragraph,
        "references": methods_paragraph.references(paragraph),
        "knowledge": {PRIOR_NAMES[name]: run[name] for name in PRIOR_KINDS if run[name]},
        "verdicts": {gain["source"]: verdict(gain) for gain in json.loads(run["worth"])},
        "has_prior_information": has_prior_information(run),
        "prior": PriorPerformance.of(outcome),
        "broad_factor_advice": kind.advice(run, scan.counts["total"], fdr),
        "n_variables_found": len(leading),
        "variables": [
            {**row, "best": leading.get(place)} for place, row in genes[is_variable].head(_LISTED_VARIABLES).iterrows()
        ],
        "module_levels": [_module_level(tests, levels, fdr, has_vectors) for tests in levels],
    }


def _column_titles(kind: Kind, pairs: pd.DataFrame) -> dict[str, str]:
    """The columns of a table of pairs between the genes and p, each with its title as the macro `table` takes it.

    An effect that is no correlation is left out, since it follows from the correlations beside it.
    """
    left_out = ["p", "log10_p", "q", *([] if kind.effect_is_correlation else [kind.effect])]
    return {
        name: name.capitalize() if variable.dtype is str else f"#{name}"
        for name, variable in kind.variables.items()
        if name in pairs and name not in left_out
    }


def picture_bytes(variables: Variables) -> int:
    """The room that the pictures among these variables take in the file."""
    parts = [variables, *variables.get("module_levels", ())]
    return sum(len(each.source) for part in parts for each in part["pictures"].values())


def example_pairs(outcome: Outcome, scan: DiscoveryScan, fdr: float) -> list[dict[str, Any]]:
    """The discoveries that get a scatter plot on the first page.

    They show no gene twice, unless the run tested only the pairs of a few genes or variables. Two probes of one gene
    are no finding, and are passed over.
    """
    kind, best = outcome.kind, scan.pairs["all"]
    best = best[best[kind.variable("q")] <= fdr]
    if outcome.layout.cross:
        best = pd.concat([scan.pairs["leading"], best]).drop_duplicates(["a", "b"])
    may_repeat = outcome.layout.n_rows < outcome.layout.n_genes
    examples, seen = [], set[str]()
    for pair in best.to_dict("records"):
        labels = {pair["label_a"], pair["label_b"]}
        if may_repeat or (len(labels) == 2 and not labels & seen):
            examples.append(pair)
            seen |= labels
    return examples[:_SCATTER_PLOTS]


def _genes_of_best_pairs(outcome: Outcome, scan: DiscoveryScan, levels: Sequence[ModuleTests]) -> ChosenGenes | None:
    """For a heat map, which a small run without modules gets unasked."""
    if any(len(tests.modules.table) for tests in levels) or len(outcome.layout.tiles()) > _MOST_TILES_READ_AGAIN:
        return None
    best = scan.pairs["all"]
    if outcome.layout.cross:
        best = pd.concat([scan.pairs["leading"].head(12), best])
    elif not outcome.kind.effect_is_correlation:  # A picture of differences that are not found would show only noise.
        best = best.head(min(scan.counts["total"], ENOUGH_PAIRS))
    return ChosenGenes.read(outcome, first_genes(best["a"], best["b"])) if len(best) else None


def _module_level(tests: ModuleTests, levels: Sequence[ModuleTests], fdr: float, has_vectors: bool) -> Variables:
    """The first level has more rows, and the heat maps. The script's views give all modules and all of their tests."""
    found, table, origin, is_first = tests.modules, tests.modules.table, origin_of(tests.modules), tests is levels[0]
    tables = {"traits": tests.traits, "sets": tests.enrichment}
    links = {kind: rows[rows["q"] <= fdr] for kind, rows in tables.items() if rows is not None}
    clearest = {
        kind: rows.drop_duplicates("module").set_index("module").to_dict("index") for kind, rows in links.items()
    }
    n_rows = _LISTED_ROWS_OF_FIRST_LEVEL if is_first else _LISTED_ROWS_OF_SECOND_LEVEL
    is_broad_beside_fine = origin.detail == "broad" and len(levels) > 1
    pictures = {}
    if origin.dendrogram and len(table):
        size = module_plots.dendrogram_size(found)
        pictures["dendrogram"] = picture(lambda ax: module_plots.dendrogram(found, ax=ax), size)
    if is_first and len(table) and has_vectors:
        pictures["modules"] = picture(lambda ax: module_plots.modules(found, ax=ax), module_plots.modules_size(found))
    if is_first and (traits := tests.traits) is not None and len(traits):
        size = module_plots.traits_size(traits)
        pictures["traits"] = picture(lambda ax: module_plots.traits(traits, fdr=fdr, ax=ax), size)
    return {
        "detail": origin.detail,
        "prefix": "" if is_first else f"{origin.detail} ",
        "count": len(table),
        "headline": headline(found).replace(" module", " broad module") if is_broad_beside_fine else headline(found),
        "rows": [
            {**row, "module": label, **{kind: best.get(label) for kind, best in clearest.items()}}
            for label, row in table.head(n_rows).to_dict("index").items()
        ],
        "n_links": {kind: len(rows) for kind, rows in links.items()},
        "links": {
            kind: rows.groupby("module").head(_SETS_OF_A_MODULE).head(n_rows).to_dict("records")
            for kind, rows in links.items()
        },
        "all_are_drawn": len(table) <= module_plots.MOST_MODULES,
        "tests": tests,
        "pictures": pictures,
    }


def _diagnostic_pictures(result: xr.Dataset, fdr: float, has_prior: bool) -> dict[str, Picture]:
    def discoveries(ax: Axes) -> None:
        diagnostic_plots.discoveries(result, max_fdr=min(4 * fdr, (1 + fdr) / 2), ax=ax).axvline(fdr, **GUIDE)

    plots: dict[str, Draw] = {
        "discoveries": discoveries,
        "histogram": lambda ax: diagnostic_plots.pvalue_histogram(result, ax=ax),
    }
    if has_prior:
        plots["link"] = lambda ax: diagnostic_plots.link(result, ax=ax)
        plots["scatter"] = lambda ax: diagnostic_plots.pvalue_scatter(result, ax=ax)
    return {name: picture(draw, _DIAGNOSTIC_SIZE, _DIAGNOSTIC_BOX) for name, draw in plots.items()}
