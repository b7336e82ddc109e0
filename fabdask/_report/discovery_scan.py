"""What the report takes from its one pass over a result: counts, the best pairs, and each gene's partners.

Genes are numbered here by their places in the stored result.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from fabdask._progress import Observer
from fabdask._report.chosen_genes import names_and_labels
from fabdask._result.edge_query import Query, edge_columns, kept_variables
from fabdask._result.kinds import Outcome
from fabdask._result.scan import Block, Pairs, Reducer, StrongestPartners, Tally, scan_run
from fabdask._stats.tile import Arrays

CONFIDENCE = 0.95
_PAIRS_OF_ONE_TEST = 5
"""How many are listed of the pairs that only one of two tests finds."""
_PARTNERS_IN_ALL = 400_000
"""They take about 3 MB of the report."""
_FEWEST_PARTNERS, _MOST_PARTNERS, _MOST_PARTNERS_OF_A_ROW = 10, 50, 1000


@dataclass(frozen=True)
class DiscoveryScan:
    counts: Mapping[str, int]
    """The size of each of the kind's `subsets` of discoveries."""
    pairs: dict[str, pd.DataFrame]
    """The best of "all" pairs, whether discoveries or not, and the "leading" discovery of each variable of a second
    table. With two tests, also the best of those that one alone finds, such as "fab_only".

    The columns are those of `fabdask.discoveries`, with labels, and with the genes' numbers as `a` and `b`.
    """
    genes: pd.DataFrame
    """Each gene's name, label and counts of discoveries, by its number, in the order of the input."""
    partners: Arrays
    """Each gene's strongest discoveries, by gene and with the strongest first."""


class _BestEdges:
    """A reducer that keeps the first edges of a query: its `top`, or with `of_each_row` the first of each row."""

    def __init__(self, query: Query, position: np.ndarray, of_each_row: bool = False) -> None:
        self._query, self._position, self._of_each_row = query, position, of_each_row
        self.edges = np.empty(0, query.dtype)

    def task(self, block: Block) -> Callable[[Pairs], np.ndarray]:
        return partial(_first_of_each_row, self._query) if self._of_each_row else self._query.edges

    def add(self, part: np.ndarray) -> None:
        # Ties are broken by the order of the input, as they are in `fabdask.discoveries`.
        part["a"], part["b"] = self._position[part["a"]], self._position[part["b"]]
        self.edges = self._query.best_first(np.append(self.edges, part))
        if self._of_each_row:
            self.edges = self.edges[np.sort(np.unique(self.edges["a"], return_index=True)[1])]


def _first_of_each_row(query: Query, pairs: Pairs) -> np.ndarray:
    edges = query.best_first(query.edges(pairs))
    return edges[np.unique(edges["a"], return_index=True)[1]]


def scan_discoveries(
    outcome: Outcome, fdr: float, top: int, more: Sequence[Reducer], observer: Observer
) -> DiscoveryScan:
    """The reducers in `more` are served by the same pass."""
    kind, layout, position = outcome.kind, outcome.layout, outcome.result.labels()[1]
    main, *others = kind.tests
    top_q = min(outcome.step_ups[main].level(top), 1) if outcome.discoveries(main, 0.999) >= top else 1.0
    query = partial(Query, kind, kept_variables(kind, outcome.variables))
    best = {"all": _BestEdges(query(top_q, top=top), position)}
    for test in kind.tests if others else ():
        best[f"{test}_only"] = _BestEdges(query(fdr, f"{test}_only", top=_PAIRS_OF_ONE_TEST), position)
    if layout.cross:
        best["leading"] = _BestEdges(query(fdr), position, of_each_row=True)

    category, classes = kind.categories or (None, ())
    tally = Tally(layout.n_genes, partial(kind.subsets, fdr=fdr), ["total", *others, *classes])
    each = int(np.clip(_PARTNERS_IN_ALL // layout.n_genes, _FEWEST_PARTNERS, _MOST_PARTNERS))
    limits = np.full(layout.n_genes, each)
    if layout.n_rows < layout.n_genes:  # Genes of interest and variables are what such a run is about.
        limits[: layout.n_rows] = np.clip(_PARTNERS_IN_ALL // 4 // layout.n_rows, each, _MOST_PARTNERS_OF_A_ROW)
    shown = [*kind.correlations, kind.variable("q"), *([category] if category else [])]
    partners = StrongestPartners(kind, fdr, limits, shown)

    levels = {main: max(fdr, top_q), **dict.fromkeys(others, fdr)}
    floor = min(kind.floor(outcome, test, level, 0) for test, level in levels.items())
    scan_run(outcome, floor, [tally, *best.values(), partners, *more], observer)

    (names, labels), places = names_and_labels(outcome), np.argsort(position)

    def table(edges: np.ndarray) -> pd.DataFrame:
        ends = {end: places[edges[end]] for end in "ab"}
        genes = {f"gene_{end}": names[at] for end, at in ends.items()}
        genes |= {f"label_{end}": labels[at] for end, at in ends.items()}
        return pd.DataFrame({**ends, **genes, **edge_columns(edges, outcome.result.attributes, CONFIDENCE)})

    tables = {name: table(reducer.edges) for name, reducer in best.items()}
    tables.setdefault("leading", tables["all"].head(0))
    genes = pd.DataFrame({"gene": names, "label": labels, **tally.degrees}).iloc[places]
    return DiscoveryScan(dict(tally.counts), tables, genes, partners.columns())
