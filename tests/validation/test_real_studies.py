"""The studies on real genes, on a few runs each. `fabdask validate` makes 100."""

import numpy as np
import pandas as pd
import pytest

from fabdask._validation import false_alarms, hidden_factors, least_correlation, study_designs
from fabdask._validation.scenarios import choose_modules, plant_modules, same_module
from fabdask._validation.trials import Bench, without_warnings

# One row of each kind is run.
_LEFT_OUT = ("flu", "colon", "breast tumours, Duke")
DESIGNS = {
    f"{title}: {name}": (name, experiment)
    for title, name, experiment in [
        *(row for row in study_designs.DESIGNS if "adjust_hidden" not in row[0] and "subject, compare" not in row[0]),
        *study_designs.TRAITS,
        *(row for row in hidden_factors.NULLS if row[1] == "B-cell leukaemia" and "compare" not in row[0]),
    ]
    if name not in _LEFT_OUT and "1,000" not in title
}


def test_planted_modules_correlate_as_asked_and_no_other_genes_do():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.lognormal(sigma=0.3, size=(20_000, 12)) * np.arange(1, 13))
    labels = choose_modules(noise.columns, rng, 2, 4)
    r = plant_modules(noise, labels, rng.normal(size=(len(noise), 2)), r=0.3).corr().to_numpy()
    pairs = np.triu_indices(12, 1)
    assert same_module(labels).to_numpy()[pairs].sum() == 12
    np.testing.assert_allclose(r[pairs], 0.3 * same_module(labels).to_numpy()[pairs], atol=4 / np.sqrt(len(noise)))


def test_a_factor_null_keeps_five_factors_and_loses_a_real_module():
    rng = np.random.default_rng(0)
    values = 2 * rng.normal(size=(500, 5)) @ rng.normal(size=(5, 100)) + rng.normal(size=(500, 100))
    values[:, :4] += 2 * rng.normal(size=(500, 1))
    null = hidden_factors.FactorNull(pd.DataFrame(values))
    data, factors, _ = null.draw(rng, pd.Series(-1, range(100)))
    residuals = data - factors @ np.linalg.lstsq(factors, data, rcond=None)[0]
    assert residuals.var().sum() < 0.15 * data.var().sum()
    assert null.residuals.corr().iloc[0, 1] > 0.5
    assert np.abs(np.triu(residuals.corr(), 1)).max() < 5 / np.sqrt(500)


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS)
def test_a_design_gives_no_false_findings_and_finds_what_is_planted(design, data_dir):
    """Three of four valid runs have a finding once in 2,000 times. Without its remedy, a design has one in most."""
    name, experiment = DESIGNS[design]
    rng = np.random.default_rng(0)
    with without_warnings():
        assert sum(experiment(data_dir, name, rng, False).false > 0 for _ in range(4)) <= 2
        assert any(experiment(data_dir, name, rng, True).true for _ in range(5))  # Some designs have little power.


@pytest.mark.slow
def test_the_null_of_five_factors_defeats_the_plain_test(data_dir):
    _, name, experiment = hidden_factors.LARGER_NULLS[-1]
    with without_warnings():
        assert experiment(data_dir, name, np.random.default_rng(0), False).false > 1000


@pytest.mark.slow
def test_filtering_by_r_claims_many_weaker_pairs_and_least_r_does_not(data_dir):
    rows = least_correlation.least_correlation(Bench(effort=0, fewest=2, data=data_dir)).rows[:-1]
    assert np.mean([row["filtered: false"].value for row in rows]) > 0.15
    assert np.mean([row["least_r: false"].value for row in rows]) < 0.05
    assert all(row["least_r: true"] > 0 for row in rows)


@pytest.mark.slow
def test_the_checks_notice_real_replicates_and_pass_a_cohort_without_them(data_dir, monkeypatch):
    monkeypatch.setattr(false_alarms, "present", lambda *_: ["E. coli", "RNAi"])
    replicated, clean = false_alarms.false_alarms(Bench(effort=0, fewest=2, data=data_dir)).rows
    assert replicated["effective"] < 163 < replicated["samples"]  # 163 conditions were grown.
    assert (clean["effective"], clean["warnings"], clean["related cohort"]) == (525, "", "accepted")
