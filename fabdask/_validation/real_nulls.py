"""Studies of nulls made from real genes. They examine the far tail of the p-values, where discoveries are decided."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fabdask._stats.shuffled_null_pairs import ratio_and_error
from fabdask._validation import public_data, scenarios
from fabdask._validation.scenarios import changed, real, shuffle, using, with_batches, with_gaps, without_external
from fabdask._validation.trials import LEVEL, TESTS, Bench, Estimate, Scenario, Table, Trial, upper

TAIL_LEVELS = 10.0 ** -np.arange(2, 9)
_FEWEST_EXPECTED = 20
"""The tail is measured at a level only if at least this many p-values are expected below it."""
_FEW_GENES = 500


@dataclass(frozen=True)
class NullRuns:
    """The results of repeated runs on a null. Each array has a row for each run."""

    pairs: np.ndarray
    below: np.ndarray
    """For each test and level of TAIL_LEVELS, the number of null p-values at or below it."""
    false_share: np.ndarray
    """For each test, the share of the discoveries that are null."""

    def fdr(self, test: str) -> Estimate:
        return Estimate.mean(self.false_share[:, TESTS.index(test)])

    def size(self, test: str, level: float) -> Estimate:
        """The share of the null p-values at or below `level`, which must be one of TAIL_LEVELS."""
        below = self.below[:, TESTS.index(test), np.isclose(TAIL_LEVELS, level, atol=0)]
        return Estimate(*ratio_and_error(below[:, 0], self.pairs), "{:.5f} ({:.5f})")

    @property
    def measurable_levels(self) -> np.ndarray:
        return TAIL_LEVELS[(TAIL_LEVELS * self.pairs.sum() >= _FEWEST_EXPECTED) | (TAIL_LEVELS[0] == TAIL_LEVELS)]

    def worst_tail(self, test: str) -> Estimate:
        """The largest ratio of observed to expected small p-values, over the levels that can be measured."""
        below = self.below[:, TESTS.index(test)]
        ratios = [ratio_and_error(below[:, i], self.pairs * level) for i, level in enumerate(self.measurable_levels)]
        return Estimate(*max(ratios), "{:.2f} ({:.2f})")

    def columns(self) -> dict[str, Any]:
        return {
            "runs": len(self.pairs),
            **{f"{test.upper()} FDR": self.fdr(test) for test in TESTS},
            "down to": f"{self.measurable_levels[-1]:.0e}",
            **{f"{test.upper()} tail": self.worst_tail(test) for test in TESTS},
        }


def null_runs(bench: Bench, label: str, n_runs: int, scenario: Scenario, **settings: Any) -> NullRuns:
    rows = [_one_run(scenario(seed), seed=seed, **settings) for seed in bench.seeds(label, n_runs)]
    return NullRuns(*map(np.array, zip(*rows, strict=True)))


def _one_run(trial: Trial, **settings: Any) -> tuple[int, list[list[int]], list[float]]:
    """Return a row of each array of `NullRuns`."""
    if trial.null.all():  # Every discovery is then false, so the run's histograms hold all that is needed.
        outcome = trial.count(**settings)
        counted = outcome.result.summary()
        below = [[counted.histograms[test].at_most(level) for level in TAIL_LEVELS] for test in TESTS]
        return counted.histograms["fab"].total, below, [float(outcome.discoveries(test, LEVEL) > 0) for test in TESTS]
    result, below, false = trial.test(**settings), [], []
    for test in TESTS:
        p = upper(result[f"p_{test}"], trial.null)
        below.append([int(np.count_nonzero(p <= level)) for level in TAIL_LEVELS])
        false.append(trial.findings(result[f"q_{test}"]).false_share)
    return len(p), below, false


def _with_external_cohort(trial: Trial, _: np.random.Generator) -> Trial:
    """Give a data set that has no related cohort a copy of itself, as it is before the shuffle."""
    if trial.external is not None:
        return trial
    return replace(trial, external=trial.data.rename(index=lambda sample: f"unshuffled {sample}"))


def shuffles(bench: Bench) -> Table:
    rows = []
    for name in public_data.present(bench.folder):
        for external, change in {"no": without_external, "yes": _with_external_cohort}.items():
            scenario = changed(real(bench.folder, name), change, shuffle)
            rows.append({"data": name, "external": external, **null_runs(bench, name, 100, scenario).columns()})
        rows[-1]["FAB FDR, exact null"] = null_runs(bench, name, 20, scenario, null="exact").fdr("fab")
    return Table("Shuffled nulls of real data, with the defaults", rows)


def splits(bench: Bench) -> Table:
    rows = []
    for name in public_data.present(bench.folder):
        scenario = changed(real(bench.folder, name, _FEW_GENES), scenarios.split)
        rows.append({"data": name, **null_runs(bench, f"split {name}", 100, scenario).columns()})
    return Table(f"Split nulls of real data on up to {_FEW_GENES} genes, with the defaults", rows)


def _with_covariates(trial: Trial, rng: np.random.Generator) -> Trial:
    """Add one covariate for every five samples. None of them has any effect."""
    table = trial.data.iloc[:, : len(trial.data) // 5].copy()
    table[:] = rng.normal(size=table.shape)
    return using(covariates=table)(trial, rng)


def _few_samples(trial: Trial, rng: np.random.Generator) -> Trial:
    return replace(trial, data=trial.data.iloc[np.sort(rng.permutation(len(trial.data))[:12])])


UNTIDY = {
    "Spearman": using(correlation="spearman"),
    "biweight": using(correlation="biweight"),
    "20% missing": with_gaps,
    "four batches": with_batches,
    "a covariate to 5 samples": _with_covariates,
    "12 samples": _few_samples,
    "external method": using(method="external"),
    "weighted_bh": using(adjust="weighted_bh"),
}


def untidy(bench: Bench) -> Table:
    rows = []
    for name in public_data.present(bench.folder, ("breast", "neurons", "GTEx, log CPM")):
        for condition, change in UNTIDY.items():
            scenario = changed(real(bench.folder, name, _FEW_GENES), _with_external_cohort, shuffle, change)
            runs = null_runs(bench, f"{condition} {name}", 100, scenario)
            rows.append({"data": name, "condition": condition, **runs.columns()})
    return Table(f"Shuffled nulls on up to {_FEW_GENES} genes, with other conditions and settings", rows)
