"""The genes chosen for a heat map or a network: their pairs, and an order that puts similar genes side by side."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist, squareform

from fabdask._errors import InputError
from fabdask._result.dataset import outcome_of
from fabdask._result.edge_search import Edges, locate
from fabdask._result.kinds import Kind, Outcome

DEFAULT_GENES = 30
ENOUGH_PAIRS = DEFAULT_GENES * (DEFAULT_GENES - 1) // 2
"""This many pairs always involve at least DEFAULT_GENES genes."""
_MOST_OPTIMALLY_ORDERED = 500


def names_and_labels(outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's name and its label, in the order of the store. The label is its symbol, if known, or its name."""
    names, symbols = np.array(outcome.result.labels()[0], dtype=object), outcome.result.gene_record().symbols
    return names, names if symbols is None else symbols.astype(object)


def stored_places(source: Edges, outcome: Outcome) -> np.ndarray:
    """Each gene's place in the store. A variable of a second table is kept apart from a gene of the same name."""
    names, first = outcome.result.labels()[0], outcome.layout.first_column
    genes, places = np.array(source.genes, dtype=object), np.zeros(len(source.genes), dtype=int)
    for these, among, start in ((source.is_feature, names[:first], 0), (~source.is_feature, names[first:], first)):
        if these.any():
            places[these] = start + locate(list(genes[these]), among)
    return places


def first_genes(a: Iterable[int], b: Iterable[int]) -> list[int]:
    """The first DEFAULT_GENES genes that appear in these pairs."""
    return list(dict.fromkeys(gene for pair in zip(a, b, strict=True) for gene in pair))[:DEFAULT_GENES]


def choose_genes(result: xr.Dataset, genes: str | Sequence[str] | None, most: int) -> ChosenGenes:
    """The genes that the user named. If that is a single gene, its best partners are added.

    With no `genes`, they are all those of a small result or of a selection, and otherwise those of the best pairs. To
    genes that were tested against a second table, the variables that go with them best are added.
    """
    source, outcome = Edges(result), outcome_of(result)
    places = stored_places(source, outcome)

    def best(top: int) -> np.ndarray:
        edges = source.collect(source.query(1, top=top), genes)
        return places[first_genes(edges["a"], edges["b"])]

    if genes is None:
        fits = len(places) <= (most if len(places) < outcome.layout.n_genes else DEFAULT_GENES)
        return ChosenGenes.read(outcome, places if fits else best(ENOUGH_PAIRS))
    named = source.locate(genes)
    if len(named) > most:
        raise InputError(f"{len(named):,} genes are chosen for a plot. Choose from 1 to {most:,}.")
    if len({(source.labels or source.genes)[place] for place in named}) == 1:
        return ChosenGenes.read(outcome, best(DEFAULT_GENES), focus=(source.labels or source.genes)[named[0]])
    if source.has_features and len(set(source.is_feature[named])) == 1:
        return ChosenGenes.read(outcome, np.append(places[named], best(ENOUGH_PAIRS)))
    return ChosenGenes.read(outcome, places[named])


@dataclass(frozen=True)
class ChosenGenes:
    """The pairs among some genes, in clustered order. Where there are genes of interest, only they have rows."""

    rows: list[str]
    columns: list[str]
    """The genes' labels."""
    own: np.ndarray
    """For each row, the column of the same gene, or -1."""
    effect: np.ndarray
    q: dict[str, np.ndarray]
    """For each of the kind's tests."""
    focus: str | None
    """The gene whose partners the others are."""
    kind: Kind

    @classmethod
    def read(cls, outcome: Outcome, places: Iterable[int], focus: str | None = None) -> ChosenGenes:
        """Read the pairs among the genes at these stored places. Each tile that holds one is read once."""
        every, layout = np.unique(np.fromiter(places, int)), outcome.layout
        rows, columns = every[every < layout.n_rows], every[every >= layout.first_column]
        if len(every) < 2 or not len(rows) or not len(columns):
            raise InputError(
                "No pair of the chosen genes was tested. Choose genes that vary and, if the run had genes of "
                "interest, at least one of those."
            )
        cells, kind = outcome.cells(rows, columns), outcome.kind
        effect = cells[kind.effect]
        profiles = np.where(rows[:, None] == columns, kind.effect_is_correlation, np.nan_to_num(effect))
        if kind.effect_is_correlation and np.array_equal(rows, columns):
            down = across = by_correlation(profiles)
        else:  # No correlation says how alike two of the genes are, so they are compared by their effects with all.
            down, across = _leaves(pdist(profiles), len(rows)), _leaves(pdist(profiles.T), len(columns))
        order = np.ix_(down, across)
        q = {test: cells[kind.variable("q", test)][order] for test in kind.tests}
        same, shown = rows[down, None] == columns[across], names_and_labels(outcome)[1]
        own = np.where(same.any(axis=1), same.argmax(axis=1), -1)
        return cls(list(shown[rows[down]]), list(shown[columns[across]]), own, effect[order], q, focus, kind)

    def with_all_columns(self) -> ChosenGenes:
        """Give the variables of a second table columns too, which hold no tests."""
        if (self.own >= 0).all():
            return self
        blank = np.full((len(self.rows),) * 2, np.nan)
        effect, q = np.hstack([blank, self.effect]), {test: np.hstack([blank, q]) for test, q in self.q.items()}
        return replace(self, columns=self.rows + self.columns, own=np.arange(len(blank)), effect=effect, q=q)

    def found(self, which: str, fdr: float) -> np.ndarray:
        """Which cells are discoveries. `which` is as in a query, or "both". A lone test stands for either."""
        fab, umpu = (self.q.get(test, self.q[self.kind.main_test]) <= fdr for test in ("fab", "umpu"))
        return {"fab": fab, "umpu": umpu, "both": fab & umpu, "fab_only": fab & ~umpu, "umpu_only": umpu & ~fab}[which]


def by_correlation(r: np.ndarray) -> np.ndarray:
    """The order of a clustering in which a negative r counts half, so opposed genes form neighbouring blocks."""
    return _leaves(squareform(np.maximum(1 - np.maximum(r, -r / 2), 0), checks=False), len(r))


def _leaves(distances: np.ndarray, count: int) -> np.ndarray:
    if count < 3:
        return np.arange(count)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=count <= _MOST_OPTIMALLY_ORDERED)
    return hierarchy.leaves_list(tree)
