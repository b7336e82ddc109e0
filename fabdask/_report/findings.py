"""All that the report needs of the tiles, from one pass that keeps only counts and the best pairs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._cluster.runner import run_calls
from fabdask._result.edges import EDGE, VALUES, Query, edge_columns
from fabdask._result.outcome import TESTS, Cells, Outcome
from fabdask._stats.layout import TileIndex
from fabdask._storage.result import StoredResult

CONFIDENCE = 0.95


@dataclass(frozen=True)
class Findings:
    counts: dict[str, int]
    """Discoveries of "both", "fab_only" and "umpu_only", and the "positive" ones among FAB's."""
    pairs: dict[str, pd.DataFrame]
    """As `discoveries` gives them: the best of "fab_only", of "umpu_only", and of "all" pairs, found or not."""
    degrees: pd.DataFrame
    """Each gene's discoveries under each test."""


@dataclass(frozen=True)
class _Part:
    """One tile's share. Genes are given by their stored places."""

    index: TileIndex
    counts: dict[str, int]
    edges: dict[str, np.ndarray]
    degrees: dict[str, tuple[np.ndarray, np.ndarray]]


def find(result: xr.Dataset, outcome: Outcome, fdr: float, top: int) -> Findings:
    layout, (genes, position) = outcome.layout, outcome.result.labels()
    queries = {"all": Query(1, top=top), **{which: Query(fdr, which, top=top) for which in ("fab_only", "umpu_only")}}
    counts = dict.fromkeys(("both", "fab_only", "umpu_only", "positive"), 0)
    best = {kind: np.empty(0, EDGE) for kind in queries}
    degrees = {test: np.zeros(layout.n_genes, dtype=np.int64) for test in TESTS}
    calls = (partial(_read, outcome, index, fdr, top) for index in layout.tiles())
    for part in run_calls("findings", calls, portable=isinstance(outcome.result, StoredResult)):
        for kind, count in part.counts.items():
            counts[kind] += count
        for kind, edges in part.edges.items():
            edges["a"], edges["b"] = position[edges["a"]], position[edges["b"]]
            best[kind] = queries[kind].best_first(np.append(best[kind], edges))
        for test, sides in part.degrees.items():
            for places, side in zip(layout.cells(part.index), sides, strict=True):
                degrees[test][position[places]] += side
    names = np.array(genes, dtype=object)[np.argsort(position)]
    pairs = {
        kind: pd.DataFrame(
            {"gene_a": names[edges["a"]], "gene_b": names[edges["b"]], **edge_columns(edges, result, CONFIDENCE)}
        )
        for kind, edges in best.items()
    }
    return Findings(counts, pairs, pd.DataFrame(degrees, index=names))


def _read(outcome: Outcome, index: TileIndex, fdr: float, top: int) -> _Part:
    rows, columns = (np.arange(part.start, part.stop) for part in outcome.layout.cells(index))
    tile = outcome.result.tile(index)
    cells = Cells(outcome, tile, rows[:, None], columns[None, :])
    q, log10_p = ({test: cells[f"{name}_{test}"] for test in TESTS} for name in ("q", "log10_p"))
    found = {test: q[test] <= fdr for test in TESTS}
    alone = {"fab_only": found["fab"] & ~found["umpu"], "umpu_only": found["umpu"] & ~found["fab"]}
    masks = {"both": found["fab"] & found["umpu"], "positive": found["fab"] & (tile.r > 0), **alone}
    edges = {}
    for kind, mask in {"all": ~np.isnan(tile.r), **alone}.items():
        test = "umpu" if kind == "umpu_only" else "fab"
        places = np.divmod(_best(np.flatnonzero(mask), q[test], log10_p[test], top), len(columns))
        few = Cells(outcome, tile[places], rows[places[0]], columns[places[1]])
        edges[kind] = kept = np.zeros(len(few.a), EDGE)
        kept["a"], kept["b"] = few.a, few.b
        for name in (*VALUES, *(() if tile.unsupported is None else ["unsupported"])) if len(kept) else ():
            kept[name] = few[name]
    return _Part(
        index,
        {kind: int(np.count_nonzero(mask)) for kind, mask in masks.items()},
        edges,
        {test: (mask.sum(axis=1), mask.sum(axis=0)) for test, mask in found.items()},
    )


def _best(places: np.ndarray, q: np.ndarray, log10_p: np.ndarray, top: int) -> np.ndarray:
    """The `top` of these flat places, by q and then by p."""
    if len(places) > top:
        values = q.take(places)
        places = places[values <= np.partition(values, top - 1)[top - 1]]
    return places[np.lexsort((log10_p.take(places), q.take(places)))[:top]]
