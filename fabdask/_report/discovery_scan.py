"""All that the report needs of the tiles, from one pass that keeps only counts, the best pairs and the backbone."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._cluster.runner import run_calls
from fabdask._modules.strongest_links import Links, LinkThresholds, StrongestLinks, diagonal_first
from fabdask._prepare.run_log import Observer
from fabdask._report.chosen_genes import names_of
from fabdask._result.edge_search import EDGE, VALUES, Query, edge_columns
from fabdask._result.outcome import TESTS, Cells, Outcome
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import StoredResult

CONFIDENCE = 0.95
EXAMPLES = 5
"""Of the pairs that one test finds alone."""


@dataclass(frozen=True)
class Findings:
    counts: dict[str, int]
    """Discoveries of "both", "fab_only" and "umpu_only", and the "positive" ones among FAB's."""
    pairs: dict[str, pd.DataFrame]
    """The best of "fab_only", of "umpu_only", and of "all" pairs, found or not; and each feature's "leading" discovery.

    They are as `discoveries` gives them, with labels, and with their stored places as `a` and `b`.
    """
    degrees: pd.DataFrame
    """Each gene's name, label and discoveries under each test; indexed by stored place, in the order of the input."""


@dataclass(frozen=True)
class _Part:
    """One tile's share. Genes are given by their stored places."""

    index: TileIndex
    counts: dict[str, int]
    edges: dict[str, np.ndarray]
    degrees: dict[str, tuple[np.ndarray, np.ndarray]]
    links: Links | None


def find(
    result: xr.Dataset, outcome: Outcome, fdr: float, top: int, backbone: StrongestLinks | None, observer: Observer
) -> Findings:
    """A `backbone` is filled on the way."""
    layout, position = outcome.layout, outcome.result.labels()[1]
    queries = {
        "all": Query(1, top=top),
        **{which: Query(fdr, which, top=EXAMPLES) for which in ("fab_only", "umpu_only")},
    }
    queries["leading"] = Query(fdr)
    counts = dict.fromkeys(("both", "fab_only", "umpu_only", "positive"), 0)
    best = {kind: np.empty(0, EDGE) for kind in queries}
    degrees = {test: np.zeros(layout.n_genes, dtype=np.int64) for test in TESTS}
    level = min(outcome.step_ups["fab"].level(top), 1) if outcome.discoveries("fab", 0.999) >= top else 1.0
    least = min(outcome.smallest_significant_r("fab", max(fdr, level)), outcome.smallest_significant_r("umpu", fdr))
    tiles = list(diagonal_first(layout))
    calls = (
        partial(_read, outcome, at, fdr, level, top, least, backbone.sieve(at) if backbone else None) for at in tiles
    )
    for done, part in enumerate(run_calls("findings", calls, isinstance(outcome.result, StoredResult)), 1):
        for kind, count in part.counts.items():
            counts[kind] += count
        for kind, edges in part.edges.items():
            edges["a"], edges["b"] = position[edges["a"]], position[edges["b"]]
            best[kind] = queries[kind].best_first(np.append(best[kind], edges))
        best["leading"] = best["leading"][np.sort(np.unique(best["leading"]["a"], return_index=True)[1])]
        for test, sides in part.degrees.items():
            for span, side in zip(layout.cells(part.index), sides, strict=True):
                degrees[test][span] += side
        if backbone and part.links:
            backbone.add(part.links)
        observer.progress("Reading the discoveries", done, len(tiles))
    (names, labels), places = names_of(outcome), np.argsort(position)

    def table(edges: np.ndarray) -> pd.DataFrame:
        ends = {end: places[edges[end]] for end in "ab"}
        named = {f"{key}_{end}": of[at] for key, of in (("gene", names), ("label", labels)) for end, at in ends.items()}
        return pd.DataFrame({**ends, **named, **edge_columns(edges, result, CONFIDENCE)})

    genes = pd.DataFrame({"gene": names, "label": labels, **degrees}).iloc[places]
    return Findings(counts, {kind: table(edges) for kind, edges in best.items()}, genes)


def _read(
    outcome: Outcome, index: TileIndex, fdr: float, level: float, top: int, least: float, sieve: LinkThresholds | None
) -> _Part:
    """No pair with |r| under `least` matters, and the best of all have q <= `level`."""
    cells, spans = outcome.strong(index, least), outcome.layout.cells(index)
    if not len(cells.a):
        return _Part(index, {}, {}, {}, None)
    r, q = cells.tile.r, {test: cells[f"q_{test}"] for test in TESTS}
    log10_p = {test: cells[f"log10_p_{test}"] for test in TESTS}
    found = {test: q[test] <= fdr for test in TESTS}
    alone = {"fab_only": found["fab"] & ~found["umpu"], "umpu_only": found["umpu"] & ~found["fab"]}
    masks = {"both": found["fab"] & found["umpu"], "positive": found["fab"] & (r > 0), **alone}
    picks = {}
    for kind, mask in {"all": q["fab"] <= level, **alone}.items():
        test = "umpu" if kind == "umpu_only" else "fab"
        picks[kind] = _best(np.flatnonzero(mask), q[test], log10_p[test], top if kind == "all" else EXAMPLES)
    places = {test: np.flatnonzero(mask) for test, mask in found.items()}
    if outcome.layout.cross:
        ranked = _best(places["fab"], q["fab"], log10_p["fab"], len(r))
        picks["leading"] = ranked[np.unique(cells.a[ranked], return_index=True)[1]]
    known = {"a": cells.a, "b": cells.b}
    known |= {f"{name}_{test}": values[test] for name, values in (("q", q), ("log10_p", log10_p)) for test in TESTS}
    ends = {test: (cells.a.take(some), cells.b.take(some)) for test, some in places.items()}

    def degrees(genes: np.ndarray, span: slice) -> np.ndarray:
        return np.bincount(genes, minlength=span.stop)[span]

    return _Part(
        index,
        {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()},
        {kind: _edges(cells, known, some) for kind, some in picks.items() if len(some)},
        {test: (degrees(a, spans[0]), degrees(b, spans[1])) for test, (a, b) in ends.items()},
        sieve.links(*ends["fab"], r.take(places["fab"])) if sieve else None,
    )


def _edges(cells: Cells, known: dict[str, np.ndarray], places: np.ndarray) -> np.ndarray:
    few, edges = cells.take(places), np.zeros(len(places), EDGE)
    for name in ("a", "b", *VALUES, *(() if cells.tile.unsupported is None else ["unsupported"])):
        edges[name] = known[name][places] if name in known else few[name]
    return edges


def _best(places: np.ndarray, q: np.ndarray, log10_p: np.ndarray, top: int) -> np.ndarray:
    """The `top` of these places, by q and then by p."""
    if len(places) > top:
        values = q.take(places)
        places = places[values <= np.partition(values, top - 1)[top - 1]]
    return places[np.lexsort((log10_p.take(places), q.take(places)))[:top]]
