"""What an analysis declares, and a finished run as it is seen through that declaration.

Each kind of analysis is a subclass of `Kind`, in the file of `_analyses/` that bears its name. The engine, the store,
the queries, the summary and the report follow the declaration, and never ask which kind they have.
"""

from __future__ import annotations

import json
import pkgutil
from collections.abc import Callable, Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any, ClassVar

import numpy as np

from fabdask._checks import check_choice
from fabdask._errors import StoreError
from fabdask._messages import group_letter, listed
from fabdask._options.declaration import declared
from fabdask._options.settings import PLAIN_ADJUSTMENTS, CohortSettings, Settings
from fabdask._result import summary_lines as lines
from fabdask._result.cells_of_tiles import gather_arrays
from fabdask._result.summary_lines import Facts
from fabdask._shared_state import Cache, lazy
from fabdask._stats.fdr import Histogram, StepUp, to_bins
from fabdask._stats.tile import Arrays, PValueCounts, pairs_at
from fabdask._stats.tile_layout import TileIndex
from fabdask._stats.tile_samples import TileSamples
from fabdask._store.folder_ownership import Folder
from fabdask._store.location import Location
from fabdask._store.older_formats import upgraded
from fabdask._store.result import FORMAT, LABELS, Result, StoredResult, TileArray, statistic_of
from fabdask._store.run_attributes import described_cohorts
from fabdask._store.run_records import Summary, Weighting

Attributes = Mapping[str, Any]

_STEP_UPS = Cache(1)
"""The step-up procedures of the result that was used last. Every task of a query would otherwise build them again."""


@dataclass(frozen=True)
class Variable:
    """A quantity that every pair has. One entry in `Kind.variables` gives it to the Dataset, queries and exports."""

    description: str
    from_cells: Callable[[Cells], np.ndarray] | None = None
    """Computes it from the stored arrays, as `cells.stored["r"]`, or from other variables, as `cells["r"]`.

    A variable without this is in the tables of pairs, but not in the Dataset.
    """
    from_columns: Callable[[Any, Attributes, float], np.ndarray] | None = None
    """Computes it from a table's other columns, the run's attributes and the confidence level that was asked for.

    A search then need not keep it for each pair that it finds.
    """
    dtype: type = float
    """Its type in a table. In the Dataset, whole numbers are floating-point ones, so that they can be NaN."""
    in_tables: bool = True
    only_with: str | None = None
    """An attribute of the run. The variable exists only where that is not 0."""


def stored(name: str, description: str, dtype: type = float) -> Variable:
    """A stored array as a variable. A gene with itself is no pair, and has NaN."""
    return Variable(description, lambda cells: np.where(cells.a == cells.b, np.nan, cells.stored[name]), dtype=dtype)


def pvalue_variables(description: str) -> dict[str, Variable]:
    """The variables `p`, `log10_p` and `q` of an analysis that has one test."""
    return {
        "p": Variable(description, lambda cells: np.exp(cells.log_p()), lambda pairs, *_: 10 ** pairs["log10_p"]),
        "log10_p": Variable("log10 of p, finite where that underflows", lambda cells: cells.log_p() / np.log(10)),
        "q": Variable("p adjusted for the false discovery rate", lambda cells: cells.qvalues()),
    }


class Kind:
    """The declaration of an analysis. It holds no state.

    A subclass must give the attributes that have no value here, and `kernel` and `log_p`. The rest suits one test of
    any number of cohorts, and may be overridden.
    """

    # What is computed and stored.

    arrays: ClassVar[tuple[TileArray, ...]]

    def analysis(self) -> type | None:
        """A subclass of `TiledAnalysis`, if the tiles need more than `kernel` and the standardised cohorts."""
        return None

    def kernel(self, tile: TileSamples) -> Arrays:
        """The `arrays` of one tile, each of rows x columns. Floats in cells that are no pairs then become NaN."""
        raise NotImplementedError

    def log_p(self, pairs: Arrays) -> np.ndarray:
        """The natural logarithm of the p-value, from the stored arrays of some pairs. It is NaN for untested ones."""
        raise NotImplementedError

    # What is derived from that.

    variables: ClassVar[Mapping[str, Variable]]
    """In the order of the Dataset and of the columns of tables. It must have each test's p, log10_p and q."""
    tests: ClassVar[Mapping[str, str]] = {"main": "All pairs"}
    """Each test's name, and its title in plots. The first is the one that is reported unless another is asked for."""
    effect: ClassVar[str] = "r"
    """The variable that gives the size and the sign of a finding: a correlation, or a difference of two.

    If there is no variable "r", give this, `effect_title`, `correlations` and `main_columns` together.
    """
    correlations: ClassVar[tuple[str, ...]] = ("r",)
    """The one variable that is a correlation, or one for each cohort, in order. `min_r` applies to the largest."""
    categories: ClassVar[tuple[str, tuple[str, ...]] | None] = None
    """A variable that sorts the discoveries into a few classes, and the names of those."""
    adjustments: ClassVar[tuple[str, ...]] = PLAIN_ADJUSTMENTS
    """The FDR procedures that can be applied."""
    settings: ClassVar[tuple[str, ...]] = (*declared(CohortSettings), "adjust")
    """The settings that bear on the result."""

    def count(self, tile: Arrays) -> PValueCounts:
        """The histograms of a tile's p-values."""
        tested = pairs_at(tile, np.flatnonzero(~np.isnan(tile[statistic_of(self.arrays)])))
        return PValueCounts({self.main_test: Histogram.of(to_bins(self.log_p(tested)))})

    def histograms(self, summary: Summary) -> dict[str, Histogram]:
        """The histogram of all p-values, for each test."""
        return summary.histograms

    def log_pvalues(self, cells: Cells) -> dict[str, np.ndarray]:
        """The log p-values of each test. A kind with several tests overrides this and `count`, and has no `log_p`."""
        return {self.main_test: self.log_p(cells.stored)}

    def step_ups(self, outcome: Outcome) -> dict[str, StepUp]:
        """For each test, the rule that turns its p-values into q-values."""
        return {test: StepUp.plain(histogram, outcome.adjust) for test, histogram in outcome.histograms.items()}

    def weighting(self, outcome: Outcome) -> Weighting | None:
        """What the outcome's FDR procedure needs, if it weights the pairs and the run did not keep that."""
        return None

    def floor(self, outcome: Outcome, test: str, fdr: float, min_r: float) -> float:
        """A size of the stored statistic that every pair reaches if it has q <= fdr and a correlation of min_r.

        A search computes no p-value for the pairs below it, so a higher floor only saves time.
        """
        return 0.0

    def subsets(self, pairs: Any, fdr: float) -> dict[str, np.ndarray]:
        """The sets of discoveries that the report counts, as masks. "total" is the set of all of them."""
        found = pairs[self.variable("q")] <= fdr
        variable, names = self.categories or ("", ())
        return {"total": found, **{name: found & (pairs[variable] == name) for name in names}}

    # Its words.

    noun: ClassVar[str]
    """What a result is. It completes "it is a ...", as "comparison of two groups" does."""
    finding: ClassVar[str] = "correlated pair"
    method: ClassVar[str]
    """It completes "The test was of ...". In it, "{correlation}" stands for the name of the coefficient."""
    effect_title: ClassVar[str] = "Correlation r"
    main_columns: ClassVar[tuple[str, ...]] = ("r",)
    """The columns that a table in a terminal shows, before the q-value."""
    template: ClassVar[str] = "cohorts.html"
    """The report's first page, in `_report/templates/`."""
    partner_words: ClassVar[Mapping[str, str]] = {
        "heading": "Strongest partners",
        "best": "Strongest partner",
        "found": "{gene} is found to be correlated with {partners}",
        "order": "with the strongest correlations",
    }
    """For the report's view of a gene."""

    def describe(self, attributes: Attributes) -> dict[str, Any]:
        """The part of the JSON summary that a plan has too: the inputs and the settings."""
        settings = {**vars(Settings.from_attributes(attributes)), "max_offset": attributes["max_offset"]}
        return {
            **{name: attributes[name] for name in ("fabdask_version", "kind", "n_genes", "n_rows", "n_pairs")},
            "settings": {name: value for name, value in settings.items() if name in self.settings},
            "groups": described_cohorts(attributes),
            **{name: json.loads(attributes[name]) for name in ("subject", "warnings", "dropped")},
        }

    def findings(self, outcome: Outcome, fdr: float) -> dict[str, Any]:
        """The part of the JSON summary that only a finished run has."""
        return {"discoveries": outcome.discoveries(self.main_test, fdr)}

    def facts(self, summary: Attributes) -> Facts:
        """The lines of the text summary, from the JSON summary of a plan or of a finished run."""
        yield from lines.groups(summary)
        yield from lines.costs(summary) if "estimates" in summary else self.facts_of_findings(summary)
        yield from lines.samples_of_groups(summary)
        yield from lines.exclusions(summary)
        yield "Method", self.method.format(correlation=lines.correlation_title(summary["settings"]))

    def facts_of_findings(self, summary: Attributes) -> Facts:
        """Those of the lines that say what was found."""
        count = summary["discoveries"]
        return lines.pairs_found(summary, count, self.finding + "s" * (count != 1))

    def advice(self, attributes: Attributes, n_discoveries: int, fdr: float) -> str | None:
        """A sentence on how to get a more specific answer, if the discoveries are too many to be specific."""
        return None

    def legend(self, attributes: Attributes, names: Container[str]) -> Facts:
        """The lines that a reader needs to understand a table of these genes or features."""
        return iter(())

    def methods_opening(self, run: Attributes, pairs: str) -> str:
        """How the methods paragraph begins, up to the name of the program. `pairs` says which pairs were tested."""
        groups = described_cohorts(run)
        letters = listed(list(map(group_letter, range(len(groups)))))
        sizes = listed([f"{group['n_samples']:,}" for group in groups])
        return f"We tested {pairs} in the groups {letters}, of {sizes} samples"

    def methods_sentences(self, run: Attributes) -> Iterator[str]:
        """What the methods paragraph says of the test, after it has said how the values were prepared."""
        yield f"The test was of {self.method.format(correlation=lines.correlation_title(run))}."

    def why_no_modules(self, attributes: Attributes) -> str | None:
        """Why modules cannot be found in such a result, and what to do instead. None if they can."""
        return f"This result is a {self.noun}. Test one cohort on its own, and find the modules of that result."

    # The rest follows from the declaration.

    @property
    def main_test(self) -> str:
        return next(iter(self.tests))

    @property
    def effect_is_correlation(self) -> bool:
        return self.effect in self.correlations

    def variable(self, quantity: str, test: str | None = None) -> str:
        """The name of the variable that holds a test's "p", "log10_p" or "q"; by default, the main test's."""
        return f"{quantity}_{test or self.main_test}" if len(self.tests) > 1 else quantity


_KINDS: dict[str, Kind | None] = {}
"""The files of `_analyses/` that have been imported, each with its kind if it declares one."""


def _file_names() -> list[str]:
    return [file.name for file in pkgutil.iter_modules(import_module("fabdask._analyses").__path__)]


def _kind_named(name: str) -> Kind | None:
    """A declaration is imported when it is first needed, since it may import the engine."""
    if name not in _KINDS and name in _file_names():
        _KINDS[name] = getattr(import_module(f"fabdask._analyses.{name}"), "KIND", None)
    return _KINDS.get(name)


def kind_of(attributes: Attributes) -> Kind:
    """The kind of a result or of a plan, from its attributes or from its JSON summary."""
    name = attributes.get("kind", "correlation")
    if (kind := _kind_named(name)) is None:
        raise StoreError(
            f"This result is of a kind of analysis that this fabdask does not know ({name}), so a newer release made "
            "it. Upgrade fabdask."
        )
    return kind


def result_folder(location: Location, names: Sequence[str] = ()) -> Folder:
    """The place to write a result. Its own members are the arrays of the kinds with these `names`, or else of all."""
    arrays = [array.name for kind in filter(None, map(_kind_named, names or _file_names())) for array in kind.arrays]
    return Folder(location, replace(FORMAT, members=(*dict.fromkeys(arrays), *LABELS)))


def open_outcome(location: Location) -> Outcome:
    """A stored result, under the FDR procedure that it was run with."""
    attributes = upgraded(Folder(location, FORMAT).attributes())
    arrays = tuple(array for array in kind_of(attributes).arrays if array.name in attributes["arrays"].split())
    return Outcome(StoredResult(location, attributes, arrays))


class Outcome:
    """The tiles of a finished run, with the FDR procedure that turns their p-values into q-values.

    Genes are given by their positions in the store. If the result is stored, the pickled object is small, so tasks can
    carry it to the workers.
    """

    def __init__(self, result: Result, adjust: str | None = None, weighting: Weighting | None = None) -> None:
        self.result, self.kind, self.layout = result, kind_of(result.attributes), result.layout
        self.adjust: str = adjust or result.attributes["adjust"]
        self.weighting = weighting
        """The weights of the pairs, if they were computed after the run."""
        self.token = f"{self.adjust}-{result.token}"
        self.verified: set[Hashable] = set()
        """Fingerprints of the Dataset variables that are known to hold this run's values."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Outcome, (self.result, self.adjust, self.weighting)

    def __deepcopy__(self, _: object) -> Outcome:
        return self

    def __repr__(self) -> str:
        return f"<fabdask result, adjust={self.adjust!r}>"

    def readjusted(self, adjust: str) -> Outcome:
        """The same run under another FDR procedure. A weighted one reads every tile, unless the run was weighted."""
        outcome = Outcome(self.result, check_choice("adjust", adjust, self.kind.adjustments), self.weighting)
        outcome.weighting = self.kind.weighting(outcome) or self.weighting
        return outcome

    @property
    def variables(self) -> dict[str, Variable]:
        """The variables of the result's Dataset."""
        return {
            name: variable
            for name, variable in self.kind.variables.items()
            if variable.from_cells and (not variable.only_with or self.result.attributes[variable.only_with])
        }

    @property
    def histograms(self) -> dict[str, Histogram]:
        return self.kind.histograms(self.result.summary())

    @lazy
    def step_ups(self) -> dict[str, StepUp]:
        return _STEP_UPS.get(self.token, 1, lambda: self.kind.step_ups(self))

    def discoveries(self, test: str, fdr: float) -> int:
        """The number of pairs with q <= fdr. No tile is read."""
        return self.step_ups[test].discoveries(fdr) if fdr < 1 else self.histograms[self.kind.main_test].total

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> Cells:
        """Any genes against any genes."""
        return Cells(self, gather_arrays(self.result, rows, columns), rows[:, None], columns[None, :])

    def strong(self, index: TileIndex, floor: float) -> Cells:
        """The tested pairs of a tile whose statistic reaches `floor`."""
        found, (rows, columns) = self.result.strong(index, floor), self.layout.cells(index)
        width = columns.stop - columns.start
        down = found.places // width
        return Cells(self, found.pairs, down + rows.start, found.places - down * width + columns.start)


@dataclass(frozen=True)
class Cells:
    """Some pairs of a run, in an array of any shape. Indexing by the name of a variable computes that variable.

    `a` and `b` hold the positions of the pairs' genes in the store, and broadcast to the shape of the array.
    """

    outcome: Outcome
    stored: Arrays
    a: np.ndarray
    b: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        variable = self.outcome.kind.variables[name]
        if variable.from_cells:
            return variable.from_cells(self)
        assert variable.from_columns
        return variable.from_columns(self, self.outcome.result.attributes, 0.95)

    def take(self, places: np.ndarray) -> Cells:
        """The pairs at these indices, if the array has one dimension."""
        return Cells(self.outcome, pairs_at(self.stored, places), self.a.take(places), self.b.take(places))

    @lazy
    def _log_pvalues(self) -> dict[str, np.ndarray]:
        return self.outcome.kind.log_pvalues(self)

    def log_p(self, test: str | None = None) -> np.ndarray:
        return self._log_pvalues[test or self.outcome.kind.main_test]

    def qvalues(self, test: str | None = None, weights: np.ndarray | None = None) -> np.ndarray:
        return self.outcome.step_ups[test or self.outcome.kind.main_test].qvalues(self.log_p(test), weights)
