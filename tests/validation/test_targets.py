"""Size, power and FDR, on fewer data sets than `fabdask validate` uses.

A figure fails if it is three standard errors, taken across data sets, past its target. Each check also bounds that
error, so that it cannot pass for want of data.
"""

import numpy as np
import pytest
from scipy import stats

from fabdask._validation import error_rates, paper, priors, scenarios
from fabdask._validation.trials import Bench, observed_fdr

pytestmark = pytest.mark.slow
BENCH = Bench()


def assert_between(estimate, low, high, precision):
    assert estimate.error < precision
    assert low - 3 * estimate.error <= estimate.value <= high + 3 * estimate.error


def assert_size_of_umpu(rates, precision=0.002):
    assert_between(rates.sizes()["difference"], -0.005, 0.005, precision)


def with_papers_gain(table, published):
    assert len(table.rows) == 9
    return [(row, published[row["samples"], row["genes"]][2]) for row in table.rows]


def test_the_figures_of_a_study_are_those_of_a_plain_count():
    scenario, found = scenarios.simulated(n_genes=20), []
    for seed in BENCH.seeds("plain", 5):
        trial = scenario(seed)
        a, b = np.triu_indices(20, 1)
        rejected = stats.pearsonr(trial.data.values[:, a], trial.data.values[:, b]).pvalue <= 0.05
        found.append([rejected[trial.null[a, b]].mean(), rejected[~trial.null[a, b]].mean()])
    figures = BENCH.rates("plain", 5, scenario).powers()
    assert [figures["UMPU size"].value, figures["UMPU power"].value] == pytest.approx(np.mean(found, axis=0))
    assert figures["UMPU size"].error == pytest.approx(stats.sem(found)[0])


@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("name", ["paper, 50 x 70", "two modules, 60 x 24", "case 1, split", "case 2, split"])
def test_pooled_has_the_size_of_umpu(name, tiled, request):
    bench = Bench(data=request.getfixturevalue("data_dir")) if "case" in name else BENCH
    scenario, tile_size, n_runs = error_rates.dependent_nulls(bench)[name]
    assert_size_of_umpu(bench.rates(name, n_runs // 4, scenario, tile_size=tile_size if tiled else 1024), 0.003)


def test_pooled_has_the_size_of_umpu_in_a_small_cohort():
    scenario = scenarios.simulated(n_samples=10, n_genes=24, structure="modules", n_modules=2, strength=2)
    assert_between(BENCH.rates("small", 500, scenario).sizes()["difference"], 0, 0, 0.0025)


@pytest.mark.parametrize("name", error_rates.CONDITIONS)
def test_gaps_ranks_and_batches_keep_the_size(name):
    rates = BENCH.rates(name, 45, error_rates.CONDITIONS[name])
    assert_size_of_umpu(rates)
    assert_between(rates.sizes()["FAB size"], 0.045, 0.055, 0.003)


def test_pooled_gains_more_than_the_papers_external_method():
    for row, gain in with_papers_gain(paper.pooled_table(Bench(effort=0.12)), paper.EXTERNAL_TABLE):
        assert row["gain"].value > gain
        assert_between(row["FAB size"], 0.045, 0.055, 0.004)


def test_the_external_table():
    for row, gain in with_papers_gain(paper.external_table(Bench(effort=0.12)), paper.EXTERNAL_TABLE):
        assert_between(row["gain"], gain - 0.04, 1, 0.02)
        assert_between(row["FAB size"], 0.045, 0.055, 0.003)


@pytest.mark.parametrize(("n", "n_genes", "count"), [(50, 50, 40), (100, 100, 10), (200, 50, 25)])
def test_cells_of_the_bootstrap_table(n, n_genes, count):
    scenario = scenarios.simulated(n_samples=n, n_genes=n_genes)
    row = BENCH.rates("bootstrap", count, scenario, method="bootstrap", **paper.SETTINGS).powers()
    assert_between(row["gain"], paper.BOOTSTRAP_TABLE[n, n_genes][2] - 0.04, 1, 0.025)
    assert_between(row["FAB size"], 0, 0.062, 0.004)


@pytest.mark.parametrize("kind", priors.PRIOR_KINDS)
def test_good_knowledge_gains_and_wrong_knowledge_costs_little(kind):
    good, wrong = (BENCH.rates(kind, 12, priors.with_knowledge(kind, quality)) for quality in ("informative", "wrong"))
    gain = good.powers()["gain"]
    assert gain.value > 3 * gain.error
    assert_between(wrong.powers()["gain"], -0.02, 1, 0.01)
    assert_size_of_umpu(good)
    assert_size_of_umpu(wrong)


def test_the_depmap_cases_give_the_papers_umpu_counts(data_dir):
    rows = paper.cases(Bench(effort=0, fewest=2, data=data_dir)).rows
    assert {(row["case"], row["listed"], row["UMPU"]) for row in rows} == {(1, 165, 31), (2, 162, 88)}


def test_weighted_finds_as_many_pairs_as_adapt(data_dir):
    rows = paper.discoveries(Bench(data=data_dir)).rows
    assert [row["genes"] for row in rows] == [69, 67, 279, 276]
    assert all(row["FAB weighted"] >= row["AdaPT"] for row in rows)


@pytest.mark.parametrize(
    ("name", "count", "procedures"),
    [
        ("paper", 15, ["bh", "by", "storey", "weighted"]),
        ("opposite prior", 15, ["bh", "by", "storey", "weighted"]),
        ("four modules", 20, ["bh", "by", "weighted_bh"]),
        ("two strong modules", 80, ["bh", "weighted_bh"]),
        ("noise", 300, ["bh", "weighted_bh"]),
    ],
)
def test_observed_fdr(name, count, procedures):
    found = error_rates.observe(BENCH, name, count, error_rates.fdr_scenarios(BENCH)[name][0], procedures, [0.05])
    for adjust in procedures:
        assert_between(observed_fdr(found["fab", adjust, 0.05]), 0, 0.05, 0.02)
