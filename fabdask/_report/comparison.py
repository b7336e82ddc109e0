"""The facts and pictures of a comparison's report."""

from __future__ import annotations

import json
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._errors import InputError
from fabdask._options.declaration import declared
from fabdask._options.requests import Comparison
from fabdask._report import methods_paragraph, pair_plots
from fabdask._report.chosen_genes import ENOUGH_PAIRS, Chosen, genes_of, names_of, stored
from fabdask._report.data_and_modules import Evidence
from fabdask._report.discovery_scan import CONFIDENCE
from fabdask._report.overview import (
    FEW_TILES,
    SCATTER_BOX,
    SCATTER_SIZE,
    Content,
    about_run,
    diagnostics,
    distinct,
    of_genes,
)
from fabdask._report.style import Picture, picture
from fabdask._result.comparison import changes_of
from fabdask._result.edge_search import Edges, edge_columns
from fabdask._result.outcome import Outcome
from fabdask._stats.differential import CHANGES

_GENES = 15


def comparison(
    result: xr.Dataset, outcome: Outcome, fdr: float, top: int, chosen: Chosen | None, evidence: Evidence
) -> Content:
    pairs, counts = _changes(result, outcome, fdr, max(top, ENOUGH_PAIRS))
    found, given = pairs[pairs["q"] <= fdr], chosen is not None
    changed = counts[counts["total"] > 0].sort_values("total", ascending=False, kind="stable")
    if not given and len(found) and len(outcome.layout.tiles()) <= FEW_TILES:
        chosen = Chosen.read(outcome, genes_of(found["a"], found["b"]))
    try:
        scatters, lack = _scatters(result, found, evidence), evidence.lack
    except InputError as error:
        scatters, lack = [], evidence.without_data(error).lack
    facts, names = about_run(outcome, fdr), pair_plots.group_names(result)
    paragraph = methods_paragraph.of_comparison(facts["run"], fdr)
    return {
        **facts,
        "settings": {name: value for name, value in facts["settings"].items() if name in declared(Comparison)},
        "groups": [{**one, "name": name} for one, name in zip(json.loads(facts["run"]["groups"]), names, strict=True)],
        "counts": {kind: int(counts[kind].sum()) // 2 for kind in (*CHANGES, "total")},
        "pairs": pairs.head(top).to_dict("records"),
        "n_linked": len(changed),
        "hubs": changed.head(_GENES).to_dict("records"),
        "chosen": chosen,
        "genes_given": given,
        "scatters": scatters,
        "adjusted": any(pair_plots.is_adjusted(group) for group in (evidence.cohort, evidence.second) if group),
        "lack": lack,
        "related": None,
        "pictures": {**diagnostics(result, fdr, prior=False), **(of_genes(chosen, fdr, False) if chosen else {})},
        "paragraph": paragraph,
        "references": methods_paragraph.references(paragraph),
    }


def _changes(result: xr.Dataset, outcome: Outcome, fdr: float, top: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The best pairs, found or not, and each gene's discoveries of each kind."""
    source = Edges(result)
    query, size = source.query(1, top=top), len(source.genes)
    best, counts = np.empty(0, query.dtype), {kind: np.zeros(size, dtype=np.int64) for kind in CHANGES}
    for edges in source.scan(source.query(fdr)) if outcome.discoveries("fab", fdr) else ():
        best, kinds = query.best_first(np.append(best, edges)), changes_of(edges, result.attrs)
        for kind, count in counts.items():
            count += np.bincount(np.append(edges["a"][kinds == kind], edges["b"][kinds == kind]), minlength=size)
    if len(best) < top:
        best = source.collect(query)
    (names, labels), places = names_of(outcome), stored(source, outcome)
    ends = {end: places[best[end]] for end in "ab"}
    named = {f"{key}_{end}": of[at] for key, of in (("gene", names), ("label", labels)) for end, at in ends.items()}
    genes = {"gene": names[places], "label": labels[places], **counts, "total": sum(counts.values())}
    return pd.DataFrame({**ends, **named, **edge_columns(best, result, CONFIDENCE)}), pd.DataFrame(genes)


def _scatters(result: xr.Dataset, found: pd.DataFrame, evidence: Evidence) -> list[tuple[str, Picture]]:
    rows = distinct(found, may_repeat=result.attrs["n_rows"] < result.attrs["n_genes"])
    if not (rows and evidence.cohort and evidence.second):
        return []
    groups = [
        pair_plots.clouds(result, cohort, [(row.a, row.b, getattr(row, name)) for row in rows], None, None)
        for cohort, name in ((evidence.cohort, "r_a"), (evidence.second, "r_b"))
    ]
    pictures = []
    for row, *both in zip(rows, *groups, strict=True):
        draw = partial(pair_plots.draw_pair, groups=both, x_name=row.label_a, y_name=row.label_b, q=row.q)
        pictures.append((f"{row.label_b} against {row.label_a}", picture(draw, SCATTER_SIZE, SCATTER_BOX)))
    return pictures
