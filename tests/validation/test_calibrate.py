"""Split nulls are null under every setting, and the verdict follows the size."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from cohorts import with_gaps

from fabdask import FabdaskWarning, InputError, calibrate, correlation_test, simulate
from fabdask._api.calibrate import LIMITS, _conclude, _size_and_verdict
from fabdask._cli.main import cli
from fabdask._engine import calibration_runs
from fabdask._options.requests import split_keywords
from fabdask._prepare.plan import make_plan
from fabdask._progress import Observer
from fabdask._stats import shuffled_null_pairs
from fabdask._validation.public_data import read_case

# A quarter of the pairs correlate strongly, so a split that left any of that in place would be seen.
STUDY = simulate(n_samples=80, n_genes=40, structure="modules", strength=1.5)
GENES, RNG = STUDY.data.columns, np.random.default_rng(0)
FACTS = pd.DataFrame(
    {
        "batch": np.repeat(list("ABCD"), 20),
        "sex": np.tile(list("FM"), 40),
        "age": RNG.normal(size=80),
        "patient": [f"P{i // 2}" for i in range(80)],
    },
    index=STUDY.data.index,
)
BY_BATCH = STUDY.data + np.repeat(3 * RNG.normal(size=(4, 40)), 20, axis=0)
BY_AGE = STUDY.data + np.outer(FACTS.age, 3 * RNG.normal(size=40))
MODULES = STUDY.loadings.idxmax(axis=1)

SETTINGS = {
    "default": {},
    "no prior": {"external": None},
    "external method": {"method": "external", "external": STUDY.external.iloc[:, 10:]},
    "gaps": {"data": with_gaps(STUDY.data)},
    "batch": {"data": BY_BATCH, "covariates": FACTS[["batch"]]},
    "crossed factors": {"data": BY_BATCH, "covariates": FACTS[["batch", "sex"]]},
    "age and gaps": {"data": with_gaps(BY_AGE), "covariates": FACTS[["age"]]},
    "paired": {"covariates": FACTS[["patient"]]},
    "spearman and batch": {"data": np.exp(BY_BATCH), "covariates": FACTS[["batch"]], "correlation": "spearman"},
    "filters": {"top_variable": 30, "genes_of_interest": list(GENES[-5:]), "max_genes": 20},
    "knowledge on a sample of genes": {
        "prior_matrix": STUDY.truth.iloc[5:, 5:],
        "prior_matrix_n": 100,
        "prior_modules": MODULES,
        "prior_loadings": STUDY.loadings,
        "prior_pairs": pd.DataFrame({"a": GENES[:-1], "b": GENES[1:]}),
        "max_genes": 30,
        "tile_size": 15,
    },
}


def at(found, test, level):
    return found.table.set_index(["test", "level"]).loc[test, level]


@pytest.mark.parametrize("name", SETTINGS)
def test_valid_settings_show_the_nominal_size(name):
    found = calibrate(**{"data": STUDY.data, "external": STUDY.external, **SETTINGS[name]}, repeats=40)
    for test in ("umpu", "fab"):
        row = at(found, test, 0.05)
        assert row["se"] < 0.01
        assert abs(row["size"] - 0.05) < 4 * row["se"]
    assert found.verdict != "inflated"


@pytest.mark.parametrize(
    "keywords",
    [
        {"transform": "logcpm", "top_variable": 30, "data": 2**STUDY.data, "external": 2**STUDY.external},
        {"external_transform": "log", "external": np.exp(STUDY.external)},
        {"correlation": "spearman", "covariates": FACTS[["batch", "age"]], "method": "external"},
        {"prior_matrix": STUDY.truth, "prior_matrix_n": 50, "prior_modules": MODULES, "tile_size": 20},
    ],
)
def test_without_its_shuffle_a_split_is_the_users_own_test(keywords, monkeypatch):
    monkeypatch.setattr(shuffled_null_pairs, "shuffle_within", lambda rng, strata: np.arange(80))
    monkeypatch.setattr(shuffled_null_pairs, "choose_half", lambda rng, n_genes: np.arange(n_genes) >= 15)
    keywords = {"data": with_gaps(STUDY.data, 0.05), "external": STUDY.external, **keywords}
    result = correlation_test(**keywords)
    null = result.attrs["null"]
    (found,) = calibration_runs.Splits(make_plan(*split_keywords(keywords), Observer()), null).null_pvalues(1, 200)
    for test in ("umpu", "fab"):
        np.testing.assert_allclose(found[test], result[f"p_{test}"][:15, 15:].values.ravel(), rtol=1e-4)


def test_a_sample_of_genes_keeps_their_own_knowledge():
    genes = np.array([1, 4, 5, 20, 39])
    priors = {name: value for name, value in SETTINGS["knowledge on a sample of genes"].items() if "prior" in name}
    whole = make_plan(*split_keywords({"data": STUDY.data, **priors}), Observer()).priors
    for all_genes, some in zip(whole.knowledge, calibration_runs._priors_of(whole, genes).knowledge, strict=True):
        np.testing.assert_allclose(some.prior_feature().values, all_genes.prior_feature().values[np.ix_(genes, genes)])


def test_skew_is_flagged_and_its_remedy_works():
    study = simulate(n_samples=50, tails="skewed")
    with pytest.warns(FabdaskWarning, match="skewed"):
        found = calibrate(study.data, study.external, repeats=30, null="exact")
    assert found.verdict == "inflated"
    assert 'null="guarded"' in found.advice
    assert "method=" not in found.advice
    assert found.runs_with_discoveries > found.shuffled_runs / 2
    assert calibrate(study.data, study.external, repeats=30).verdict == "calibrated"


def test_a_prior_that_leans_into_a_thick_tail_is_not_blamed_on_its_fit():
    sizes = {"umpu": [0.05, 0.012, 0.0018, 0.0002], "fab": [0.053, 0.014, 0.003, 0.0002]}
    table = pd.DataFrame(
        {"test": test, "level": limit[0], **_size_and_verdict(np.full(20, size * 1e6), np.full(20, 1e6), *limit)}
        for test in sizes
        for limit, size in zip(LIMITS.items(), sizes[test], strict=True)
    )
    verdict, advice = _conclude(table, [0] * 10, make_plan(*split_keywords({"data": STUDY.data}), Observer()))
    assert verdict == "inflated"
    assert "--correlation spearman" in advice
    assert "--method" not in advice


def test_batches_that_differ_in_spread_are_flagged():
    data = simulate(n_samples=80, n_genes=40).data
    data = (data - data.mean()).mul(np.repeat([1, 1, 1, 2], 20), axis=0)
    found = calibrate(data, covariates=FACTS[["batch"]], repeats=20)
    assert found.verdict == "inflated"
    assert "within each batch" in found.advice


def test_too_few_null_pairs_leave_it_undecided():
    found = calibrate(STUDY.data.iloc[:, :4], repeats=10)
    assert (found.verdict, found.n_null_pairs) == ("undecided", 40)
    assert "Raise repeats" in found.advice


def test_errors_match_the_spread_between_calibrations():
    rows = [at(calibrate(STUDY.data, repeats=15, seed=seed), "umpu", 0.05) for seed in range(16)]
    spread, stated = np.std([row["size"] for row in rows], ddof=1), np.mean([row["se"] for row in rows])
    assert 0.5 < stated / spread < 2
    assert stated > 1.5 * np.sqrt(0.05 * 0.95 / (15 * 400))  # What independent pairs would give.


def test_the_seed_decides():
    first, same, other = (calibrate(STUDY.data, repeats=10, seed=seed).table for seed in (1, 1, 2))
    assert first.equals(same)
    assert not first.equals(other)


def test_many_genes_are_sampled():
    data = simulate(n_samples=20, n_genes=30_000).data
    tracemalloc.start()
    found = calibrate(data, repeats=10, max_genes=50)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.n_genes, found.n_null_pairs) == (50, 10 * 25 * 25)
    assert peak < 200e6


def test_many_samples_mean_fewer_genes(monkeypatch):
    monkeypatch.setattr(calibration_runs, "HELD_VALUES", 80 * 12)
    assert calibrate(STUDY.data, repeats=10).n_genes == 12


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [({"repeats": 1}, "repeats"), ({"max_genes": 1}, "max_genes")],
)
def test_bad_settings(keywords, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(STUDY.data, **keywords)


@pytest.mark.parametrize("keyword", ["store", "metod"])
def test_an_unknown_keyword_is_refused(keyword):
    with pytest.raises(TypeError, match=keyword):
        calibrate(STUDY.data, **{keyword: 1})


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
def test_case_1_passes_by_default_and_fails_with_bootstrap_groups_of_120(data_dir):
    case = read_case(data_dir, 1)
    assert calibrate(case.data, case.external).verdict == "undecided"  # Both have the same cell lines.
    assert calibrate(case.data, case.external.rename(index="other {}".format)).verdict == "calibrated"
    found = calibrate(case.data, case.external, method="bootstrap", group_size=120, repeats=15)
    assert found.verdict == "inflated"
    assert 'method="pooled", or group_size=5' in found.advice


def test_the_command_gives_what_the_function_gives(command, tmp_path):
    STUDY.data.to_csv(tmp_path / "data.csv")
    expected = calibrate(tmp_path / "data.csv", correlation="spearman", repeats=20)
    words = "calibrate", "data.csv", "--correlation", "spearman", "--repeats", 20
    assert command(*words).stdout.replace("--repeats", "repeats").split() == str(expected).split()
    found = json.loads(command(*words, "--json").stdout)
    assert found["verdict"] == expected.verdict
    assert found["table"] == expected.table.to_dict("records")


def test_a_job_can_ask_for_a_status_on_a_failed_verdict(tmp_path):
    simulate(n_samples=40, n_genes=60, tails="skewed").data.to_csv(tmp_path / "data.csv")
    words = ["calibrate", str(tmp_path / "data.csv"), "--repeats", "30"]
    flags = [], ["--strict"], ["--null", "exact"], ["--null", "exact", "--strict"]
    assert [CliRunner().invoke(cli, [*words, *more]).exit_code for more in flags] == [0, 0, 0, 8]
