"""Differential co-expression: each pair's correlation in one group of samples against that in another."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from fabdask._cluster.runner import one_blas_thread
from fabdask._engine.standardised_cohorts import Panel, Workspace, prepare_cohort
from fabdask._engine.tile_runner import TiledAnalysis
from fabdask._messages import counted
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.plan import Plan
from fabdask._result.kinds import Attributes, Kind, Outcome, Variable, pvalue_variables, stored
from fabdask._result.scan import Tally, scan_run
from fabdask._result.summary_lines import Facts, correlation_title
from fabdask._stats import differential
from fabdask._stats.differential import CHANGES, Curve, how_changed, raw_score, spread_of
from fabdask._stats.fdr import Histogram
from fabdask._stats.standardise import testable
from fabdask._stats.tail_tables import log_normal_tail
from fabdask._stats.tile import Arrays, PValueCounts
from fabdask._stats.tile_samples import TileSamples
from fabdask._store.location import Location
from fabdask._store.result import TileArray
from fabdask._store.run_attributes import described_cohorts, effective_n
from fabdask._store.run_records import Summary
from fabdask._store.source import bands


class RegroupingTest(TiledAnalysis):
    """Before any tile is computed, the scores are calibrated on random regroupings of the samples."""

    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        super().__init__(plan, scratch)
        a, b = self.panels
        kurtosis, classes = differential.classes(a.profile, b.profile)
        alive = testable(a.profile, a.n_covariates) & testable(b.profile, b.n_covariates)
        genes = differential.choose_genes(kurtosis, classes, alive, min(a.n + b.n, 2 * differential.MOST_ROWS))
        plan.run_log.progress("Calibrating the test", 0, 1)
        probe_a, probe_b = map(partial(_calibration_values, genes), self.panels, plan.cohorts.all)
        curves = one_blas_thread(differential.curves)(
            probe_a, probe_b, classes[genes], plan.settings.seed, min(a.effective_share, b.effective_share)
        )
        plan.run_log.progress("Calibrating the test", 1, 1)
        self.kernel = partial(_kernel, classes, curves)

    def prepare(self, space: Workspace) -> list[Panel]:
        """Hidden factors must be damped alike in both groups. The smaller one has the higher level, and comes first."""
        plan, panels, level = self.plan, {}, 0.0
        for number, group in sorted(
            enumerate(plan.cohorts.all), key=lambda pair: (pair[1].n_independent, pair[1].fingerprint)
        ):
            panel = prepare_cohort(group, number, plan.settings, plan.layout, space, least_level=level)[0]
            level = panel.hidden.level(int(testable(panel.profile, group.n_covariates).sum())) if panel.hidden else 0
            panels[number] = panel
        return [panels[0], panels[1]]


def _calibration_values(genes: np.ndarray, panel: Panel, group: Cohort) -> np.ndarray:
    """These genes, in evenly spaced samples. Regrouping would part replicates, so only one of each is taken."""
    rows = np.setdiff1d(np.arange(panel.n), [row for replicates in group.replicates for row in replicates[1:]])
    wanted = np.zeros(panel.n, dtype=bool)
    wanted[rows[np.linspace(0, len(rows) - 1, min(len(rows), differential.MOST_ROWS)).round().astype(int)]] = True
    strips, width = [np.empty((np.count_nonzero(wanted), 0))], panel.strip_width
    for start in np.unique(genes // width) * width:
        own, columns = (
            genes[genes // width * width == start] - start,
            slice(start, min(start + width, len(panel.profile))),
        )
        strips.append(np.vstack([panel.values[rows, columns][wanted[rows]][:, own] for rows in bands(panel.n, width)]))
    return np.hstack(strips)


def _kernel(classes: np.ndarray, curves: dict[int, Curve], tile: TileSamples) -> Arrays:
    arrays: Arrays = {}
    spreads = []
    for letter, group in zip("ab", tile.cohorts, strict=True):
        # Where values are missing, this r is centred and adjusted on each pair's own samples, and the spread's is not.
        r, n, n_effective = group.correlations()
        spreads.append(replace(spread_of(group.samples), r=r, n=n_effective))
        arrays |= {f"r_{letter}": r, f"n_{letter}": n}
    score = differential.calibrated(raw_score(*spreads), classes[tile.rows], classes[tile.columns], curves)
    return {**arrays, "score": score}


def _change(pairs: Any, attributes: Attributes, _: float) -> np.ndarray:
    a, b = described_cohorts(attributes)
    return how_changed(pairs["r_a"], pairs["r_b"], effective_n(pairs["n_a"], a), effective_n(pairs["n_b"], b))


def _difference(pairs: Any, *_: object) -> np.ndarray:
    return pairs["r_a"] - pairs["r_b"]


class Comparison(Kind):
    arrays = (
        TileArray("r_a", np.float64, "correlation in the first group", is_noisy=True),
        TileArray("r_b", np.float64, "correlation in the second group", is_noisy=True),
        TileArray("n_a", np.int32, "samples that the pair shares in the first group", is_often_constant=True),
        TileArray("n_b", np.int32, "samples that the pair shares in the second group", is_often_constant=True),
        TileArray(
            "score",
            np.float32,
            "size of the difference's normal score; NaN where no pair was tested",
            is_statistic=True,
            is_noisy=True,
        ),
    )
    variables: ClassVar = {
        "change": Variable("whether the second group has gained, lost or reversed it", from_columns=_change, dtype=str),
        "r_a": stored("r_a", "correlation in the first group"),
        "r_b": stored("r_b", "correlation in the second group"),
        "n_a": stored("n_a", "samples that the pair shares in the first group", int),
        "n_b": stored("n_b", "samples that the pair shares in the second group", int),
        "difference": Variable("r_a - r_b", _difference, _difference),
        **pvalue_variables("two-sided p-value of the difference"),
    }
    tests: ClassVar = {"change": "Test of a change"}
    effect = "difference"
    correlations = ("r_a", "r_b")
    categories = ("change", CHANGES)
    settings = (*Kind.settings, "seed")

    noun = "comparison of two groups"
    finding = "changed pair"
    method = "the difference in {correlation} correlation, judged against random regroupings of the samples"
    effect_title = "r in the first group, less r in the second"
    main_columns = ("change", "r_a", "r_b", "difference")
    template = "comparison.html"
    partner_words: ClassVar = {
        "heading": "Changed partners",
        "best": "Most changed partner",
        "found": "The correlation of {gene} with {partners} is found to differ between the groups",
        "order": "with the largest differences",
    }

    def analysis(self) -> type:
        return RegroupingTest

    def log_p(self, pairs: Arrays) -> np.ndarray:
        return np.minimum(log_normal_tail(pairs["score"].astype(np.float64)) + np.log(2), 0)

    def count(self, tile: Arrays) -> PValueCounts:
        """The format stores the one histogram of a comparison twice, under the names of the tests of correlation."""
        return PValueCounts(dict.fromkeys(("umpu", "fab"), super().count(tile).histograms["change"]))

    def histograms(self, summary: Summary) -> dict[str, Histogram]:
        return {"change": summary.histograms["fab"]}

    def floor(self, outcome: Outcome, test: str, fdr: float, min_r: float) -> float:
        p = outcome.step_ups[test].threshold(fdr) if fdr < 1 else 1.0
        return 0.999 * -float(ndtri(np.clip(p, 1e-300, 1) / 2))

    def findings(self, outcome: Outcome, fdr: float) -> dict[str, Any]:
        """The discoveries are counted by the kind of change and by gene, which reads every tile."""
        total, tally = outcome.discoveries("change", fdr), Tally(outcome.layout.n_genes, partial(self.subsets, fdr=fdr))
        if total:
            scan_run(outcome, self.floor(outcome, "change", fdr, 0), [tally])
        symbols, degrees = outcome.result.gene_record().symbols, tally.degrees["total"]
        names = outcome.result.labels()[0] if symbols is None else symbols.tolist()
        most = [[names[gene], int(degrees[gene])] for gene in np.argsort(-degrees, kind="stable")[:5] if degrees[gene]]
        return {"discoveries": total, "changes": {name: tally.counts[name] for name in CHANGES}, "most_changed": most}

    def facts_of_findings(self, summary: Attributes) -> Facts:
        yield from super().facts_of_findings(summary)
        if summary["discoveries"]:
            yield "In group b", ", ".join(f"{count:,} {change}" for change, count in summary["changes"].items())
            most = (f"{gene} ({count:,})" for gene, count in summary["most_changed"])
            yield "Most changed", f"{', '.join(most)}, by their number of changed pairs"

    def legend(self, attributes: Attributes, names: Container[str]) -> Facts:
        for letter, group in zip("ab", described_cohorts(attributes), strict=True):
            yield f"Group {letter}", group["name"]
        yield "Changes", "from group a to group b; the difference is r_a - r_b"

    def methods_opening(self, run: Attributes, pairs: str) -> str:
        first, second = described_cohorts(run)
        return (
            f"We tested {pairs} for a difference in {correlation_title(run)} correlation between two independent "
            f"groups, of {first['n_samples']:,} and {counted(second['n_samples'], 'sample')}"
        )

    def methods_sentences(self, run: Attributes) -> Iterator[str]:
        yield (
            "The score of a pair was the difference of its Fisher z over the standard error, which was widened where "
            "the fourth moments of its genes required. Scores were calibrated on random regroupings of the samples, "
            "and p-values were two-sided."
        )

    def why_no_modules(self, attributes: Attributes) -> str | None:
        return "This result compares two groups. Test one of the groups, and find the modules of that result."


KIND = Comparison()
