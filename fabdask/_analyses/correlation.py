"""The test of correlation in one cohort, by FAB and by the classical test.

The rows are genes, or the features of a second table. The tiles are computed in `_engine/fab_test.py`.
"""

from __future__ import annotations

import json
from collections.abc import Container, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from fabdask._analyses import correlation_methods, correlation_summary
from fabdask._cluster.runner import run_calls
from fabdask._messages import counted, flag
from fabdask._options.declaration import declared
from fabdask._options.inputs import PRIOR_KINDS
from fabdask._options.settings import ADJUSTMENTS, Settings
from fabdask._result.kinds import Attributes, Cells, Kind, Outcome, Variable, stored
from fabdask._result.pvalue_totals import Subtotal, Totals
from fabdask._result.summary_lines import Facts, correlation_title, verdict
from fabdask._stats.correlations import correlation_named
from fabdask._stats.fdr import WEIGHT_ROOM, WEIGHTED, StepUp
from fabdask._stats.pvalues import fisher_z, sampling_variance
from fabdask._stats.tile import PValueRules, Tile, count_pvalues
from fabdask._stats.tile_layout import TileIndex
from fabdask._store.result import StoredResult, TileArray
from fabdask._store.run_attributes import effective_n
from fabdask._store.run_records import Weighting

ARRAYS = (
    TileArray(
        "r",
        np.float64,
        "correlation; NaN where gene_a is not before gene_b, and for untestable pairs",
        is_statistic=True,
        is_noisy=True,
    ),
    TileArray("n", np.int32, "samples that the pair shares", is_often_constant=True),
    TileArray("prior_mean", np.float32, "prior mean of z", is_noisy=True),
    TileArray("prior_var", np.float32, "prior variance of z; infinite where there is no prior", is_often_constant=True),
    TileArray("unsupported", np.bool_, "the correlation rests on one or two samples", is_sealed=False),
    TileArray("group", np.int32, "the pair's group within its tile, or -1", is_sealed=False),
    TileArray("max_score", np.float32, "size of the normal score of a second test, to which |Z| is lowered"),
)


def _rules(outcome: Outcome) -> PValueRules:
    return PValueRules.of(outcome.result.attributes)


def _weighting(outcome: Outcome) -> Weighting | None:
    return (outcome.weighting or outcome.result.summary().weighting) if outcome.adjust in WEIGHTED else None


def _where_tested(cells: Cells, values: Any) -> np.ndarray:
    return np.where(np.isnan(cells.stored["r"]), np.nan, np.asarray(values, dtype=np.float64))


def _of_prior(name: str, cells: Cells) -> np.ndarray:
    return _where_tested(cells, np.where(np.isfinite(cells.stored["prior_var"]), cells.stored[name], np.nan))


def _tile_of(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    i, j = cells.a // cells.outcome.layout.block, cells.b // cells.outcome.layout.block
    return np.minimum(i, j), np.maximum(i, j)


def _group(cells: Cells) -> np.ndarray:
    """The group in which each pair's prior was fitted, numbered so that no two tiles share a number."""
    layout, (i, j), group = cells.outcome.layout, _tile_of(cells), cells.stored["group"]
    first = (i * layout.grid[1] + j) * float(layout.block) ** 2
    return _where_tested(cells, np.where(group < 0, np.nan, first + group))


def _q_fab(cells: Cells) -> np.ndarray:
    if not (weighting := _weighting(cells.outcome)):
        return cells.qvalues("fab")
    balance = weighting.balance[_tile_of(cells)]
    weights = Tile(**cells.stored).weights(_rules(cells.outcome)).at(balance[..., 0], balance[..., 1])
    return cells.qvalues("fab", weights)


def _interval_end(sign: int, pairs: Any, attributes: Attributes, confidence: float) -> np.ndarray:
    """tanh(atanh(r) -+ margin), computed by the addition formula of tanh, which also holds at r = +-1."""
    r, n = pairs["r"], pairs["n"]
    variance = sampling_variance(effective_n(n[:1] if (n == n[:1]).all() else n, attributes))
    variance = variance * correlation_named(attributes.get("correlation", "pearson")).variance_factor(r)
    margin = sign * np.tanh(ndtri(0.5 + confidence / 2) * np.sqrt(variance))
    with np.errstate(invalid="ignore"):
        return (np.fmin if sign > 0 else np.fmax)((r + margin) / (1 + r * margin), sign)


def _pvalue(test: str, description: str) -> Variable:
    return Variable(
        description,
        lambda cells: np.exp(cells.log_p(test)),
        lambda pairs, *_: np.exp(pairs[f"log10_p_{test}"] * np.log(10)),
    )


def _log10_pvalue(test: str) -> Variable:
    return Variable(f"log10 of p_{test}, finite where that underflows", lambda cells: cells.log_p(test) / np.log(10))


VARIABLES = {
    "r": Variable("correlation, partial if there are covariates", lambda cells: cells.stored["r"].copy()),
    "r_low": Variable("lower end of Fisher's interval for r", from_columns=partial(_interval_end, -1)),
    "r_high": Variable("upper end of Fisher's interval for r", from_columns=partial(_interval_end, 1)),
    "z": Variable("Fisher's z, atanh(r)", lambda cells: fisher_z(cells.stored["r"]), in_tables=False),
    "n": stored("n", "samples that the pair shares", int),
    "offset": Variable(
        "FAB offset, in standard errors",
        lambda cells: _where_tested(cells, Tile(**cells.stored).offset(_rules(cells.outcome))),
    ),
    "p_umpu": _pvalue("umpu", "p-value of the classical two-sided test"),
    "p_fab": _pvalue("fab", "p-value of the FAB test"),
    "log10_p_umpu": _log10_pvalue("umpu"),
    "log10_p_fab": _log10_pvalue("fab"),
    "q_umpu": Variable("p_umpu adjusted for the false discovery rate", lambda cells: cells.qvalues("umpu")),
    "q_fab": Variable("p_fab adjusted for the false discovery rate", _q_fab),
    "prior_mean": Variable("prior mean of z", partial(_of_prior, "prior_mean"), in_tables=False, only_with="details"),
    "prior_var": Variable("prior variance of z", partial(_of_prior, "prior_var"), in_tables=False, only_with="details"),
    "group": Variable("the same for pairs that were fitted together", _group, in_tables=False, only_with="details"),
    "unsupported": Variable(
        "the correlation rests on one or two samples, so p is 1",
        lambda cells: np.array(cells.stored["unsupported"]),
        dtype=bool,
        only_with="n_unsupported",
    ),
}


def _count_with_weights(outcome: Outcome, index: TileIndex) -> Subtotal:
    shapes, (rows, columns) = outcome.result.gene_record().shapes, outcome.layout.cells(index)
    tile = Tile(**outcome.result.tile(index)).shaped(None if shapes is None else (shapes[rows], shapes[columns]))
    return Subtotal.of({index: count_pvalues(tile, _rules(outcome), weighted=True)})


class Correlation(Kind):
    arrays = ARRAYS
    variables = VARIABLES
    tests: ClassVar = {"fab": "FAB", "umpu": "UMPU"}
    adjustments = ADJUSTMENTS
    settings = tuple(declared(Settings))
    noun = "test of one cohort"
    method = "{correlation} correlation"
    main_columns = ("r", "r_low", "r_high", "n")
    template = "test.html"

    def analysis(self) -> type:
        from fabdask._engine.fab_test import FabTest  # Opening a result should not wait for the engine's imports.

        return FabTest

    def log_pvalues(self, cells: Cells) -> dict[str, np.ndarray]:
        shapes = cells.outcome.result.gene_record().shapes
        of_genes = {} if shapes is None else {"shape_a": shapes.take(cells.a), "shape_b": shapes.take(cells.b)}
        umpu, fab = Tile(**cells.stored, **of_genes).log_pvalues(_rules(cells.outcome))
        return {"fab": fab, "umpu": umpu}

    def step_ups(self, outcome: Outcome) -> dict[str, StepUp]:
        rules, histograms, weighting = _rules(outcome), outcome.histograms, _weighting(outcome)
        return {
            "fab": rules.step_up(histograms["fab"], outcome.adjust, weighting.counts if weighting else None),
            "umpu": rules.step_up(histograms["umpu"], outcome.adjust),
        }

    def weighting(self, outcome: Outcome) -> Weighting | None:
        kept = _weighting(outcome)
        if outcome.adjust not in WEIGHTED or (kept and (outcome.adjust == "weighted" or kept.counts.large is not None)):
            return None
        totals = Totals(outcome.layout)
        calls = (partial(_count_with_weights, outcome, index) for index in outcome.layout.tiles())
        for subtotal in run_calls("weigh", calls, portable=isinstance(outcome.result, StoredResult)):
            totals.add(subtotal)
        return totals.weighting()

    def floor(self, outcome: Outcome, test: str, fdr: float, min_r: float) -> float:
        if fdr >= 1:
            return min_r
        p = outcome.step_ups[test].threshold(fdr)
        if test == "fab" and (weighting := _weighting(outcome)):
            p *= WEIGHT_ROOM * weighting.counts.max_weight
        return max(min_r, _rules(outcome).smallest_significant_r(p, outcome.result.attributes["n_samples"]))

    def subsets(self, pairs: Any, fdr: float) -> dict[str, np.ndarray]:
        fab, umpu = pairs["q_fab"] <= fdr, pairs["q_umpu"] <= fdr
        alone = {"fab_only": fab & ~umpu, "umpu_only": umpu & ~fab}
        return {"total": fab, "umpu": umpu, **alone, "positive": fab & (pairs["r"] > 0)}

    def describe(self, attributes: Attributes) -> dict[str, Any]:
        inputs = ("fabdask_version", "data", "external", "depth", "n_samples", "n_external_samples", "n_covariates")
        sizes = ("n_genes", "n_rows", "n_genes_matched", "n_pairs", "against")
        lists = ("externals", "levels", "covariates", "subject", "replicates", "warnings", "dropped")
        return {
            **{name: attributes[name] for name in (*inputs, *sizes, "size_factors", "combined", "n_independent")},
            "priors": {kind: attributes[kind] for kind in PRIOR_KINDS if attributes[kind]},
            "settings": super().describe(attributes)["settings"],
            **{name: json.loads(attributes[name]) for name in lists},
        }

    def findings(self, outcome: Outcome, fdr: float) -> dict[str, Any]:
        attributes = outcome.result.attributes
        return {
            **{name: attributes[name] for name in ("n_unsupported", "null_reason", "n_effective")},
            "factor_strengths": json.loads(attributes["factor_strengths"]),
            "sources": [{**gain, "verdict": verdict(gain)} for gain in json.loads(attributes["worth"])],
            "discoveries": {test: outcome.discoveries(test, fdr) for test in ("umpu", "fab")},
        }

    def facts(self, summary: Attributes) -> Facts:
        return correlation_summary.facts(summary)

    def advice(self, attributes: Attributes, n_discoveries: int, fdr: float) -> str | None:
        return correlation_summary.broad_factor_advice(attributes, n_discoveries, fdr)

    def legend(self, attributes: Attributes, names: Container[str]) -> Facts:
        levels = json.loads(attributes["levels"])
        return correlation_summary.codes({name: levels[name] for name in levels if name in names})

    def methods_opening(self, run: Attributes, pairs: str) -> str:
        return f"We tested {pairs} for {correlation_title(run)} correlation in {counted(run['n_samples'], 'sample')}"

    def methods_sentences(self, run: Attributes) -> Iterator[str]:
        return correlation_methods.sentences(run)

    def why_no_modules(self, attributes: Attributes) -> str | None:
        if not attributes.get("against") and attributes["n_rows"] == attributes["n_genes"]:
            return None
        option = flag("against" if attributes.get("against") else "genes_of_interest")
        return f"Modules need all pairs of genes, and a run with {option} tests only some. Run the test without it."


KIND = Correlation()
