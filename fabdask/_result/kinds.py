"""The kinds of result: a square of gene pairs, two tables against each other, and a comparison of two groups.

Each kind is a class that knows its tests, its variables, the columns of its edge table and its summary. Code that
handles any result asks `kind_of(attributes)` or `outcome.kind`, and does not inspect the attributes itself.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Container, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.special import ndtri

from fabdask._cluster.runner import run_calls
from fabdask._messages import flag
from fabdask._options.declaration import declared
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._options.requests import Comparison
from fabdask._options.settings import ADJUSTMENTS, PLAIN_ADJUSTMENTS, Settings
from fabdask._result import summary_lines as lines
from fabdask._result.derived_variables import CHANGE_VARIABLES, TESTS, VARIABLES, Cells, ChangeCells, Outcome
from fabdask._result.summary_lines import Facts
from fabdask._stats.correlations import correlation_named
from fabdask._stats.differential import CHANGES, ChangeTile, how_changed
from fabdask._stats.fdr import Histogram
from fabdask._stats.pvalues import sampling_variance, share_of
from fabdask._stats.tile import Tile
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import Result, StoredResult
from fabdask._store.run_records import Summary

Attributes = Mapping[str, Any]
Columns = dict[str, np.ndarray]


class Kind(ABC):
    """What distinguishes one kind of result from the others. It holds no state."""

    tests: tuple[str, ...]
    """The tests that every pair was given."""
    main_test: str
    """The test whose discoveries are reported unless the user asks for another's."""
    effect: str
    """The variable that gives the size and the sign of a finding."""
    adjustments: tuple[str, ...]
    """The FDR procedures that can be applied."""
    edge_values: tuple[str, ...]
    """The variables that a search keeps for each pair."""
    derived_values: tuple[str, ...]
    """The variables of the edge table that follow from `edge_values`."""
    main_columns: tuple[str, ...]
    """The columns of the edge table that a table in a terminal shows, before the q-value."""
    has_prior = False
    """Whether the pairs have priors and offsets."""
    has_features = False
    """Whether the rows are the features of a second table, and not genes."""
    compares_groups = False
    """Whether each pair has a correlation in each of two groups of samples."""

    @abstractmethod
    def variables(self, attributes: Attributes) -> dict[str, str]:
        """The names of the Dataset's variables, with their descriptions."""

    @abstractmethod
    def variable(self, quantity: str, test: str) -> str:
        """The name of the variable that holds a test's "p", "log10_p" or "q"."""

    @abstractmethod
    def histograms(self, summary: Summary) -> dict[str, Histogram]:
        """The histogram of all p-values, for each test."""

    @abstractmethod
    def cells(self, outcome: Outcome, arrays: Columns, rows: np.ndarray, columns: np.ndarray) -> Any:
        """The pairs of these rows and columns, given their stored arrays."""

    @abstractmethod
    def strong_cells(self, outcome: Outcome, index: TileIndex, floor: float) -> Any:
        """The tested pairs of a tile whose statistic reaches `floor`."""

    @abstractmethod
    def floor(self, outcome: Outcome, test: str, fdr: float, min_r: float) -> float:
        """A value of the statistic that every pair reaches if it has q <= fdr and a `strength` of at least min_r."""

    @abstractmethod
    def strength(self, pairs: Any) -> np.ndarray:
        """The absolute correlation to which `min_r` applies."""

    @abstractmethod
    def edge_columns(self, edges: np.ndarray, attributes: Attributes, confidence: float) -> Columns:
        """The columns of the edge table other than the genes' names, from records that hold `edge_values`."""

    @abstractmethod
    def why_no_modules(self, attributes: Attributes) -> str | None:
        """Why modules cannot be found in such a result, and what to do instead. None if they can."""

    def advice(self, attributes: Attributes, n_discoveries: int, fdr: float) -> str | None:
        """A sentence on how to get a more specific answer, if the discoveries are too many to be specific."""
        return None

    def legend(self, attributes: Attributes, names: Container[str]) -> Facts:
        """The lines that a reader needs to understand the signs in a table of these genes or features."""
        return iter(())

    @abstractmethod
    def describe(self, attributes: Attributes) -> dict[str, Any]:
        """The part of the JSON summary that a plan has too: the inputs and the settings."""

    @abstractmethod
    def findings(self, outcome: Outcome, fdr: float) -> dict[str, Any]:
        """The part of the JSON summary that only a finished run has."""

    @abstractmethod
    def facts(self, summary: Attributes) -> Facts:
        """The lines of the text summary, from the JSON summary of a plan or of a finished run."""


class SquareKind(Kind):
    """Genes tested for correlation with each other. If the run had genes of interest, only those have rows."""

    tests = TESTS
    main_test = "fab"
    effect = "r"
    adjustments = ADJUSTMENTS
    has_prior = True
    edge_values = ("r", "n", "offset", "log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab")
    derived_values = ("p_umpu", "p_fab")
    main_columns = ("r", "r_low", "r_high", "n")

    def variables(self, attributes: Attributes) -> dict[str, str]:
        absent = [] if attributes["details"] else ["prior_mean", "prior_var", "group"]
        absent += [] if attributes["n_unsupported"] else ["unsupported"]
        return {name: description for name, (description, _) in VARIABLES.items() if name not in absent}

    def variable(self, quantity: str, test: str) -> str:
        return f"{quantity}_{test}"

    def histograms(self, summary: Summary) -> dict[str, Histogram]:
        return {"umpu": summary.umpu, "fab": summary.fab}

    def cells(self, outcome: Outcome, arrays: Columns, rows: np.ndarray, columns: np.ndarray) -> Cells:
        shapes = outcome.result.gene_record().shapes_of(rows, columns)
        return Cells(outcome, Tile(**arrays).shaped(shapes), rows[:, None], columns[None, :])

    def strong_cells(self, outcome: Outcome, index: TileIndex, floor: float) -> Cells:
        """The statistic is |r|. At a usual FDR, the store's list of strong pairs serves and the tile is not read."""
        found, (rows, columns) = outcome.result.strong(index, floor), outcome.layout.cells(index)
        width = columns.stop - columns.start
        down = found.places // width
        a, b = down + rows.start, found.places - down * width + columns.start
        shapes = outcome.result.gene_record().shapes
        pairs = found.pairs if shapes is None else replace(found.pairs, shape_a=shapes.take(a), shape_b=shapes.take(b))
        return Cells(outcome, pairs, a, b)

    def floor(self, outcome: Outcome, test: str, fdr: float, min_r: float) -> float:
        return max(min_r, outcome.smallest_significant_r(test, fdr))

    def strength(self, pairs: Any) -> np.ndarray:
        return np.abs(pairs["r"])

    def edge_columns(self, edges: np.ndarray, attributes: Attributes, confidence: float) -> Columns:
        r = np.ascontiguousarray(edges["r"])
        low, high = _fisher_interval(r, edges["n"], attributes, confidence)
        columns = {"r": r, "r_low": low, "r_high": high, "n": edges["n"].astype(np.int64), "offset": edges["offset"]}
        for name in self.derived_values:
            columns[name] = _unless_changed(edges, name, np.exp(edges[f"log10_{name}"] * np.log(10)))
        return columns | {name: edges[name] for name in ("log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab")}

    def why_no_modules(self, attributes: Attributes) -> str | None:
        return _too_few_pairs("genes_of_interest") if attributes["n_rows"] < attributes["n_genes"] else None

    def advice(self, attributes: Attributes, n_discoveries: int, fdr: float) -> str | None:
        return lines.broad_factor_advice(attributes, n_discoveries, fdr)

    def describe(self, attributes: Attributes) -> dict[str, Any]:
        inputs = ("fabdask_version", "data", "external", "depth", "n_samples", "n_external_samples", "n_covariates")
        sizes = ("n_genes", "n_rows", "n_genes_matched", "n_pairs", "against")
        return {
            **{name: attributes[name] for name in (*inputs, *sizes, "size_factors", "combined", "n_independent")},
            "priors": {kind: attributes[kind] for kind in PRIOR_KINDS if attributes[kind]},
            "settings": _settings(attributes),
            **_decoded(attributes, "externals", "levels", "covariates", "subject", "replicates", "warnings", "dropped"),
        }

    def findings(self, outcome: Outcome, fdr: float) -> dict[str, Any]:
        attributes = outcome.result.attributes
        return {
            **{name: attributes[name] for name in ("n_unsupported", "null_reason", "n_effective")},
            **_decoded(attributes, "factor_strengths"),
            "sources": [{**gain, "verdict": lines.verdict(gain)} for gain in json.loads(attributes["worth"])],
            "discoveries": {test: outcome.discoveries(test, fdr) for test in self.tests},
        }

    def facts(self, summary: Attributes) -> Facts:
        yield "Tested", f"{summary['data']}: {summary['n_samples']:,} samples x {summary['n_genes']:,} genes"
        yield from self._rows(summary)
        if "estimates" in summary:
            yield from lines.costs(summary)
        else:
            yield from lines.correlated_pairs(summary)
            if advice := self.advice({**summary, **summary["settings"]}, summary["discoveries"]["fab"], summary["fdr"]):
                yield "Advice", advice
        yield from lines.prior_information(summary)
        yield from lines.adjustments(summary)
        yield from lines.exclusions(summary)
        yield from lines.fab_method(summary)

    def _rows(self, summary: Attributes) -> Facts:
        if summary["n_rows"] < summary["n_genes"]:
            yield "Of interest", f"{summary['n_rows']:,} genes"


class TwoTablesKind(SquareKind):
    """The features of a second table, such as traits or proteins, tested for correlation with the genes."""

    has_features = True

    def why_no_modules(self, attributes: Attributes) -> str | None:
        return _too_few_pairs("against")

    def advice(self, attributes: Attributes, n_discoveries: int, fdr: float) -> str | None:
        """A trait that goes with many genes is itself a broad factor, and damping those would hide the finding."""
        return None

    def _rows(self, summary: Attributes) -> Facts:
        size = f"{summary['n_rows']:,} columns, on {summary['n_samples']:,} matched samples"
        yield "Against", f"{summary['against']}: {size}"
        yield from lines.codes(summary["levels"])

    def legend(self, attributes: Attributes, names: Container[str]) -> Facts:
        return lines.codes({name: levels for name, levels in json.loads(attributes["levels"]).items() if name in names})


class ComparisonKind(Kind):
    """Differential co-expression: each pair's correlation in one group of samples against that in another."""

    tests = ("change",)
    main_test = "change"
    effect = "difference"
    adjustments = PLAIN_ADJUSTMENTS
    compares_groups = True
    edge_values = ("r_a", "r_b", "n_a", "n_b", "log10_p", "q")
    derived_values = ("difference", "p")
    main_columns = ("change", "r_a", "r_b", "difference")

    def variables(self, attributes: Attributes) -> dict[str, str]:
        return {name: description for name, (description, _) in CHANGE_VARIABLES.items()}

    def variable(self, quantity: str, test: str) -> str:
        return quantity

    def histograms(self, summary: Summary) -> dict[str, Histogram]:
        """The store's format has places for two histograms, and a comparison writes its one into both."""
        return {"change": summary.fab}

    def cells(self, outcome: Outcome, arrays: Columns, rows: np.ndarray, columns: np.ndarray) -> ChangeCells:
        return ChangeCells(outcome, ChangeTile(**arrays), rows[:, None], columns[None, :])

    def strong_cells(self, outcome: Outcome, index: TileIndex, floor: float) -> ChangeCells:
        """The statistic is the absolute normal score of the difference."""
        tile, (rows, columns) = cast(ChangeTile, outcome.result.tile(index)), outcome.layout.cells(index)
        down, across = np.nonzero(tile.score >= floor)
        return ChangeCells(outcome, tile[down, across], down + rows.start, across + columns.start)

    def floor(self, outcome: Outcome, test: str, fdr: float, min_r: float) -> float:
        return 0.999 * -float(ndtri(np.clip(outcome.largest_significant_p(test, fdr), 1e-300, 1) / 2))

    def strength(self, pairs: Any) -> np.ndarray:
        return np.maximum(np.abs(pairs["r_a"]), np.abs(pairs["r_b"]))

    @staticmethod
    def changes(pairs: Any, attributes: Attributes) -> np.ndarray:
        """For each pair, whether the second group has "gained", "lost" or "reversed" the correlation."""
        a, b = json.loads(attributes["groups"])
        return how_changed(pairs["r_a"], pairs["r_b"], _effective_n(pairs["n_a"], a), _effective_n(pairs["n_b"], b))

    def edge_columns(self, edges: np.ndarray, attributes: Attributes, confidence: float) -> Columns:
        return {
            "change": self.changes(edges, attributes),
            **{name: edges[name] for name in ("r_a", "r_b")},
            **{name: edges[name].astype(np.int64) for name in ("n_a", "n_b")},
            "difference": _unless_changed(edges, "difference", edges["r_a"] - edges["r_b"]),
            "p": _unless_changed(edges, "p", 10 ** edges["log10_p"]),
            **{name: edges[name] for name in ("log10_p", "q")},
        }

    def why_no_modules(self, attributes: Attributes) -> str | None:
        return "This result compares two groups. Test one of the groups, and find the modules of that result."

    def legend(self, attributes: Attributes, names: Container[str]) -> Facts:
        for letter, group in zip("ab", json.loads(attributes["groups"]), strict=True):
            yield f"Group {letter}", group["name"]
        yield "Changes", "from group a to group b; the difference is r_a - r_b"

    def describe(self, attributes: Attributes) -> dict[str, Any]:
        return {
            **{name: attributes[name] for name in ("fabdask_version", "kind", "n_genes", "n_rows", "n_pairs")},
            "settings": {name: value for name, value in _settings(attributes).items() if name in declared(Comparison)},
            **_decoded(attributes, "groups", "subject", "warnings", "dropped"),
        }

    def findings(self, outcome: Outcome, fdr: float) -> dict[str, Any]:
        """The discoveries are counted by the kind of change and by gene, which reads every tile."""
        total, result = outcome.discoveries("change", fdr), outcome.result
        changes, degrees = dict.fromkeys(CHANGES, 0), np.zeros(outcome.layout.n_genes, dtype=np.int64)
        calls = [partial(self._count_changes, outcome, index, fdr) for index in outcome.layout.tiles() if total]
        for in_tile, genes, counts in run_calls("changes", calls, portable=isinstance(result, StoredResult)):
            changes = {change: count + in_tile[change] for change, count in changes.items()}
            degrees[genes] += counts
        symbols = result.gene_record().symbols
        names = result.labels()[0] if symbols is None else symbols.tolist()
        most = [[names[gene], int(degrees[gene])] for gene in np.argsort(-degrees, kind="stable")[:5] if degrees[gene]]
        return {"discoveries": total, "changes": changes, "most_changed": most}

    def _count_changes(
        self, outcome: Outcome, index: TileIndex, fdr: float
    ) -> tuple[dict[str, int], np.ndarray, np.ndarray]:
        """One tile's discoveries of each kind, the genes that take part in them, and in how many each does."""
        cells = self.strong_cells(outcome, index, self.floor(outcome, "change", fdr, 0))
        cells = cells.take(np.flatnonzero(cells["q"] <= fdr))
        changes = self.changes(cells, outcome.result.attributes)
        genes, counts = np.unique(np.append(cells.a, cells.b), return_counts=True)
        return {change: int(np.count_nonzero(changes == change)) for change in CHANGES}, genes, counts

    def facts(self, summary: Attributes) -> Facts:
        yield from lines.groups(summary)
        yield from lines.costs(summary) if "estimates" in summary else lines.changed_pairs(summary)
        yield from lines.samples_of_groups(summary)
        yield from lines.exclusions(summary)
        yield from lines.comparison_method(summary)


SQUARE, TWO_TABLES, COMPARISON = SquareKind(), TwoTablesKind(), ComparisonKind()


def kind_of(attributes: Attributes) -> Kind:
    """The kind of a result or of a plan, from its attributes or from its JSON summary."""
    if attributes.get("kind") == "comparison":
        return COMPARISON
    return TWO_TABLES if attributes.get("against") else SQUARE


def outcome_for(result: Result) -> Outcome:
    """A finished run under the FDR procedure that it was run with."""
    return Outcome(result, kind_of(result.attributes))


def _unless_changed(edges: np.ndarray, name: str, derived: np.ndarray) -> np.ndarray:
    """The values that follow from other variables, but the Dataset's own wherever the user has changed those."""
    if name not in (edges.dtype.names or ()):
        return derived
    return np.where(np.isclose(edges[name], derived, rtol=1e-9, atol=1e-320), derived, edges[name])


def _effective_n(n: np.ndarray, cohort: Attributes) -> np.ndarray:
    """The effective sample size of pairs that share n samples of a cohort.

    A Dataset that a user saved with xarray under an earlier release has no "n_effective", and all its samples count.
    """
    n_covariates = cohort.get("n_covariates", 0)
    share = cohort["n_effective"] / (cohort["n_samples"] - n_covariates) if "n_effective" in cohort else 1
    return share_of(np.nan_to_num(n) - n_covariates, share)


def _fisher_interval(
    r: np.ndarray, n: np.ndarray, attributes: Attributes, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The limits tanh(atanh(r) -+ margin), computed by the addition formula of tanh, which also holds at r = +-1."""
    n = n[:1] if (n == n[:1]).all() else n
    variance = sampling_variance(_effective_n(n, attributes))
    variance = variance * correlation_named(attributes.get("correlation", "pearson")).variance_factor(r)
    margin = np.tanh(ndtri(0.5 + confidence / 2) * np.sqrt(variance))
    with np.errstate(invalid="ignore"):
        return np.fmax((r - margin) / (1 - r * margin), -1), np.fmin((r + margin) / (1 + r * margin), 1)


def _too_few_pairs(option: str) -> str:
    return f"Modules need all pairs of genes, and a run with {flag(option)} tests only some. Run the test without it."


def _settings(attributes: Attributes) -> dict[str, Any]:
    return {**vars(Settings.from_attributes(attributes)), "max_offset": attributes["max_offset"]}


def _decoded(attributes: Attributes, *names: str) -> dict[str, Any]:
    """These attributes, which are stored as JSON."""
    return {name: json.loads(attributes[name]) for name in names}
