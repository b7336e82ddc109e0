"""One pass over a result's discoveries, which counts them and keeps the best pairs and each gene's partners.

Genes are numbered here by their places in the stored result.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._cluster.runner import run_calls
from fabdask._modules.strongest_links import Links, LinkThresholds, StrongestLinks, diagonal_first
from fabdask._prepare.run_log import Observer
from fabdask._report.chosen_genes import names_and_labels, stored_places
from fabdask._result.derived_variables import TESTS, Cells, Outcome
from fabdask._result.edge_search import EDGE, VALUES, Edges, Query, edge_columns
from fabdask._result.kinds import COMPARISON
from fabdask._stats.differential import CHANGES
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store.result import StoredResult

CONFIDENCE = 0.95
_PAIRS_OF_ONE_TEST = 5
"""How many are listed of the pairs that only one of the two tests finds."""
_PARTNERS_IN_ALL = 400_000
"""They take about 3 MB of the report."""
_FEWEST_PARTNERS, _MOST_PARTNERS, _MOST_PARTNERS_OF_A_ROW = 10, 50, 1000
_STRENGTH_STEPS = 2**20
PARTNER = np.dtype(
    [
        ("gene", "i4"),
        ("partner", "i4"),
        ("strength", "f4"),  # |r|, or in a comparison half of |r - r_b|
        ("r", "f8"),
        ("r_b", "f4"),  # of a comparison: r in the second group
        ("change", "i1"),  # of a comparison: a place in CHANGES
        ("q", "f8"),
    ],
    align=True,
)


@dataclass(frozen=True)
class DiscoveryScan:
    counts: dict[str, int]
    """Of a test: the discoveries of "both" tests, "fab_only" and "umpu_only", and FAB's "positive" ones.

    Of a comparison: the discoveries of each kind of change, and their "total".
    """
    pairs: dict[str, pd.DataFrame]
    """The best of "all" pairs, whether discoveries or not. A test also has the best of "fab_only" and of "umpu_only",
    and the "leading" discovery of each variable of a second table.

    The columns are those of `fabdask.discoveries`, with labels, and with the genes' numbers as `a` and `b`.
    """
    genes: pd.DataFrame
    """Each gene's name, label and counts of discoveries, by its number, in the order of the input."""
    partners: np.ndarray
    """Each gene's strongest discoveries, as records of PARTNER, by gene and with the strongest first."""


class StrongestPartners:
    """Keeps the strongest discoveries of each gene as they arrive, in bounded memory."""

    def __init__(self, layout: Layout) -> None:
        each = int(np.clip(_PARTNERS_IN_ALL // layout.n_genes, _FEWEST_PARTNERS, _MOST_PARTNERS))
        self.limits = np.full(layout.n_genes, each)
        if layout.n_rows < layout.n_genes:  # Genes of interest and variables are what such a run is about.
            self.limits[: layout.n_rows] = np.clip(
                _PARTNERS_IN_ALL // 4 // layout.n_rows, each, _MOST_PARTNERS_OF_A_ROW
            )
        self.thresholds = np.zeros(layout.n_genes, np.float32)
        """A weaker pair can no longer enter a gene's list."""
        self._kept, self._waiting = np.empty(0, PARTNER), list[np.ndarray]()

    def add(self, records: np.ndarray) -> None:
        self._waiting.append(records)
        if sum(map(len, self._waiting)) >= self.limits.sum() // 2:
            self.records()

    def records(self) -> np.ndarray:
        """Each gene's strongest discoveries so far. This also raises the thresholds."""
        # Records are copied many times faster as bytes than field by field.
        every = np.concatenate([part.view(np.uint8) for part in (self._kept, *self._waiting)]).view(PARTNER)
        genes, self._waiting = np.ascontiguousarray(every["gene"]), []
        self._kept = every.take(_strongest(genes, every["partner"], every["strength"], self.limits.take(genes)))
        counts = np.bincount(self._kept["gene"], minlength=len(self.limits))
        full = counts == self.limits
        self.thresholds[full] = self._kept["strength"][np.cumsum(counts)[full] - 1] - 2 / _STRENGTH_STEPS
        return self._kept


def _strongest(genes: np.ndarray, partners: np.ndarray, strength: np.ndarray, limits: np.ndarray | int) -> np.ndarray:
    """The places of each gene's strongest pairs. A tie goes to the earlier partner, whichever tile came first."""
    weakness = np.rint((1 - np.minimum(strength, 1)) * _STRENGTH_STEPS).astype(np.int64)
    order = np.argsort(
        (genes.astype(np.int64) * (_STRENGTH_STEPS + 1) + weakness) * (partners.max(initial=0) + 1) + partners
    )
    counts = np.bincount(genes)
    rank = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return order[rank < np.broadcast_to(limits, len(order))[order]]


def _partner_records(
    a: np.ndarray, b: np.ndarray, thresholds: tuple[np.ndarray, np.ndarray], limit: int, **columns: np.ndarray
) -> np.ndarray:
    """A record for each gene of a pair whose threshold the pair reaches, and at most `limit` for one gene."""
    strength = columns["strength"].astype(np.float32)
    of_a, of_b = (np.flatnonzero(strength >= threshold) for threshold in thresholds)
    genes, partners, pairs = np.append(a[of_a], b[of_b]), np.append(b[of_a], a[of_b]), np.append(of_a, of_b)
    kept = _strongest(genes, partners, strength[pairs], limit)
    records = np.zeros(len(kept), PARTNER)
    records["gene"], records["partner"] = genes[kept], partners[kept]
    for name, values in columns.items():
        records[name] = values[pairs[kept]]
    return records


@dataclass(frozen=True)
class _TileRequest:
    index: TileIndex
    fdr: float
    top: int
    largest_top_q: float
    """None of the `top` pairs has a larger q."""
    smallest_r: float
    """No pair with a smaller |r| is a discovery or one of the `top`."""
    partner_thresholds: tuple[np.ndarray, np.ndarray]
    """For the genes of the tile's rows, and for those of its columns."""
    partner_limit: int
    link_thresholds: LinkThresholds | None


@dataclass(frozen=True)
class _TileScan:
    index: TileIndex
    counts: dict[str, int]
    edges: dict[str, np.ndarray]
    degrees: dict[str, tuple[np.ndarray, np.ndarray]]
    partners: np.ndarray
    links: Links | None


def scan_test(
    result: xr.Dataset, outcome: Outcome, fdr: float, top: int, links: StrongestLinks | None, observer: Observer
) -> DiscoveryScan:
    """If `links` is given, it is filled in the same pass, for the modules."""
    layout, position = outcome.layout, outcome.result.labels()[1]
    queries = {
        "all": Query(1, top=top),
        "fab_only": Query(fdr, "fab_only", top=_PAIRS_OF_ONE_TEST),
        "umpu_only": Query(fdr, "umpu_only", top=_PAIRS_OF_ONE_TEST),
        "leading": Query(fdr),
    }
    counts = dict.fromkeys(("both", "fab_only", "umpu_only", "positive"), 0)
    best = {kind: np.empty(0, EDGE) for kind in queries}
    degrees = {test: np.zeros(layout.n_genes, dtype=np.int64) for test in TESTS}
    partners = StrongestPartners(layout)
    top_q = min(outcome.step_ups["fab"].level(top), 1) if outcome.discoveries("fab", 0.999) >= top else 1.0
    smallest_r = min(
        outcome.smallest_significant_r("fab", max(fdr, top_q)), outcome.smallest_significant_r("umpu", fdr)
    )

    def request(index: TileIndex) -> _TileRequest:
        rows, columns = layout.cells(index)
        thresholds = partners.thresholds[rows].copy(), partners.thresholds[columns].copy()
        limit = int(partners.limits[rows].max())
        return _TileRequest(
            index, fdr, top, top_q, smallest_r, thresholds, limit, links.sieve(index) if links else None
        )

    tiles = list(diagonal_first(layout))
    calls = (partial(_scan_tile, outcome, request(index)) for index in tiles)
    for done, tile in enumerate(run_calls("report", calls, isinstance(outcome.result, StoredResult)), 1):
        for kind, count in tile.counts.items():
            counts[kind] += count
        for kind, edges in tile.edges.items():
            # Ties are broken by the order of the input, as they are in `fabdask.discoveries`.
            edges["a"], edges["b"] = position[edges["a"]], position[edges["b"]]
            best[kind] = queries[kind].best_first(np.append(best[kind], edges))
        best["leading"] = best["leading"][np.sort(np.unique(best["leading"]["a"], return_index=True)[1])]
        for test, sides in tile.degrees.items():
            for span, side in zip(layout.cells(tile.index), sides, strict=True):
                degrees[test][span] += side
        partners.add(tile.partners)
        if links and tile.links:
            links.add(tile.links)
        observer.progress("Reading the discoveries", done, len(tiles))
    places = np.argsort(position)
    tables = {kind: _pair_table(edges, places, result, outcome) for kind, edges in best.items()}
    genes = _gene_table(outcome, {"total": degrees["fab"], "umpu": degrees["umpu"]})
    return DiscoveryScan(counts, tables, genes, partners.records())


def _scan_tile(outcome: Outcome, request: _TileRequest) -> _TileScan:
    cells, (rows, columns) = outcome.strong(request.index, request.smallest_r), outcome.layout.cells(request.index)
    if not len(cells.a):
        return _TileScan(request.index, {}, {}, {}, np.empty(0, PARTNER), None)
    r, q = cells.tile.r, {test: cells[f"q_{test}"] for test in TESTS}
    log10_p = {test: cells[f"log10_p_{test}"] for test in TESTS}
    found = {test: q[test] <= request.fdr for test in TESTS}
    alone = {"fab_only": found["fab"] & ~found["umpu"], "umpu_only": found["umpu"] & ~found["fab"]}
    counted = {"both": found["fab"] & found["umpu"], "positive": found["fab"] & (r > 0), **alone}

    picks = {}
    for kind, mask in {"all": q["fab"] <= request.largest_top_q, **alone}.items():
        test, top = "umpu" if kind == "umpu_only" else "fab", request.top if kind == "all" else _PAIRS_OF_ONE_TEST
        picks[kind] = _most_significant(np.flatnonzero(mask), q[test], log10_p[test], top)
    places = {test: np.flatnonzero(mask) for test, mask in found.items()}
    if outcome.layout.cross:
        ranked = _most_significant(places["fab"], q["fab"], log10_p["fab"], len(r))
        picks["leading"] = ranked[np.unique(cells.a[ranked], return_index=True)[1]]
    known = {"a": cells.a, "b": cells.b}
    known |= {f"{name}_{test}": values[test] for name, values in (("q", q), ("log10_p", log10_p)) for test in TESTS}

    ends = {test: (cells.a.take(some), cells.b.take(some)) for test, some in places.items()}
    (a, b), found_r, found_q = ends["fab"], r.take(places["fab"]), q["fab"].take(places["fab"])
    of_rows, of_columns = request.partner_thresholds
    thresholds = of_rows.take(a - rows.start), of_columns.take(b - columns.start)

    def degrees(genes: np.ndarray, span: slice) -> np.ndarray:
        return np.bincount(genes, minlength=span.stop)[span]

    return _TileScan(
        request.index,
        {kind: int(np.count_nonzero(mask)) for kind, mask in counted.items()},
        {kind: _edges(cells, known, some) for kind, some in picks.items() if len(some)},
        {test: (degrees(first, rows), degrees(second, columns)) for test, (first, second) in ends.items()},
        _partner_records(a, b, thresholds, request.partner_limit, strength=np.abs(found_r), r=found_r, q=found_q),
        request.link_thresholds.links(a, b, found_r) if request.link_thresholds else None,
    )


def _edges(cells: Cells, known: dict[str, np.ndarray], places: np.ndarray) -> np.ndarray:
    """Some of the cells as edge records. Variables that are `known` already are not derived again."""
    few, edges = cells.take(places), np.zeros(len(places), EDGE)
    for name in ("a", "b", *VALUES, *(() if cells.tile.unsupported is None else ["unsupported"])):
        edges[name] = known[name][places] if name in known else few[name]
    return edges


def _most_significant(places: np.ndarray, q: np.ndarray, log10_p: np.ndarray, top: int) -> np.ndarray:
    """The `top` of these places, by q and then by p."""
    if len(places) > top:
        values = q.take(places)
        places = places[values <= np.partition(values, top - 1)[top - 1]]
    return places[np.lexsort((log10_p.take(places), q.take(places)))[:top]]


def scan_comparison(result: xr.Dataset, outcome: Outcome, fdr: float, top: int) -> DiscoveryScan:
    """A gene's strongest partners are here those whose correlation with it differs most between the groups."""
    source, n_genes = Edges(result), outcome.layout.n_genes
    query, places, partners = (
        source.query(1, top=top),
        stored_places(source, outcome),
        StrongestPartners(outcome.layout),
    )
    best, degrees = np.empty(0, query.dtype), {kind: np.zeros(n_genes, dtype=np.int64) for kind in CHANGES}
    for edges in source.scan(source.query(fdr)) if outcome.discoveries("change", fdr) else ():
        best, kinds = query.best_first(np.append(best, edges)), COMPARISON.changes(edges, result.attrs)
        a, b, change = places[edges["a"]], places[edges["b"]], np.zeros(len(edges), np.int8)
        for code, kind in enumerate(CHANGES):
            change[kinds == kind] = code
            degrees[kind] += np.bincount(np.append(a[kinds == kind], b[kinds == kind]), minlength=n_genes)
        thresholds, limit = (partners.thresholds[a], partners.thresholds[b]), int(partners.limits.max())
        values = {"r": edges["r_a"], "r_b": edges["r_b"], "q": edges["q"], "change": change}
        partners.add(
            _partner_records(a, b, thresholds, limit, strength=np.abs(edges["r_a"] - edges["r_b"]) / 2, **values)
        )
    if len(best) < top:
        best = source.collect(query)
    degrees["total"] = np.sum(list(degrees.values()), axis=0)
    counts = {kind: int(each.sum()) // 2 for kind, each in degrees.items()}
    tables = {"all": _pair_table(best, places, result, outcome)}
    return DiscoveryScan(counts, tables, _gene_table(outcome, degrees), partners.records())


def _pair_table(edges: np.ndarray, places: np.ndarray, result: xr.Dataset, outcome: Outcome) -> pd.DataFrame:
    """`places` turns the edges' `a` and `b` into stored places."""
    (names, labels), ends = names_and_labels(outcome), {end: places[edges[end]] for end in "ab"}
    genes = {f"gene_{end}": names[at] for end, at in ends.items()}
    genes |= {f"label_{end}": labels[at] for end, at in ends.items()}
    return pd.DataFrame({**ends, **genes, **edge_columns(edges, result, CONFIDENCE)})


def _gene_table(outcome: Outcome, degrees: dict[str, np.ndarray]) -> pd.DataFrame:
    names, labels = names_and_labels(outcome)
    return pd.DataFrame({"gene": names, "label": labels, **degrees}).iloc[np.argsort(outcome.result.labels()[1])]
