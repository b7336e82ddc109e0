"""Several and partial external cohorts, the verdict on each source, and samples that carry the discoveries."""

import numpy as np
import pytest
from cohorts import frame, noted, related, upper
from scipy import stats

import fabdask
from fabdask._validation import error_rates, priors, scenarios
from fabdask._validation.trials import Bench


@pytest.fixture(scope="module")
def study():
    return fabdask.simulate(n_genes=150, signs="mixed", seed=3)


def noise_like(cohort):
    return cohort.rename(index=lambda sample: f"noise {sample}") * 0 + np.random.default_rng(0).normal(
        size=cohort.shape
    )


def verdicts(result):
    return [line for line in fabdask.summary(result).splitlines() if line.startswith("Prior gain")]


def test_each_cohort_earns_its_own_trust_and_gets_its_own_verdict(study):
    alone = fabdask.correlation_test(study.data, study.external)
    for order in (slice(None), slice(None, None, -1)):
        both = fabdask.correlation_test(study.data, [study.external, noise_like(study.external)][order])
        assert np.corrcoef(upper(both.offset), upper(alone.offset))[0, 1] > 0.99
        good, bad = verdicts(both)[order]
        assert "added about" in good
        assert "added nothing" in bad


def test_noise_is_not_praised_where_the_intercept_knows_the_signs():
    positive = fabdask.simulate(n_genes=150)
    result = fabdask.correlation_test(positive.data, noise_like(positive.external))
    assert (result.q_fab <= 0.05).sum() > 1.2 * (result.q_umpu <= 0.05).sum()
    assert "added nothing" in verdicts(result)[0]


def test_pairs_that_a_cohort_lacks_keep_the_intercepts_prior():
    positive = fabdask.simulate(n_genes=150)
    partial, _ = noted(positive.data, positive.external.iloc[:, :45])
    none = fabdask.correlation_test(positive.data)
    assert upper(partial.offset[45:, 45:]).mean() == pytest.approx(upper(none.offset).mean(), rel=0.1)


@pytest.mark.slow
def test_a_partial_cohort_costs_nothing_and_two_halves_beat_one():
    def found(signs, name):
        row = error_rates.counted(
            Bench(), "parts", 15, scenarios.changed(scenarios.simulated(signs=signs), priors.PARTS[name])
        )
        assert row["FAB FDR"].value < 0.05
        return row["FAB true"]

    assert found("positive", "30% of the genes") >= 0.95 * found("positive", "none")
    assert found("mixed", "both halves, as two cohorts") > found("mixed", "one half of the samples")


def test_weighted_bh_leaves_the_classical_test_with_plain_bh_and_can_be_chosen_afterwards(study):
    result = fabdask.correlation_test(study.data, study.external, adjust="weighted_bh")
    plain = fabdask.correlation_test(study.data, study.external)
    np.testing.assert_allclose(upper(result.q_umpu), stats.false_discovery_control(upper(result.p_umpu)), rtol=2e-4)
    np.testing.assert_allclose(fabdask.readjust(plain, "weighted_bh").q_fab, result.q_fab, rtol=2e-4)
    assert len(fabdask.discoveries(result)) > len(fabdask.discoveries(plain))


def test_a_sample_that_carries_the_discoveries_is_named():
    values = np.random.default_rng(0).normal(size=(60, 200))
    values[11] += 6 * np.random.default_rng(1).normal(size=200)
    values[:, :20] += np.random.default_rng(2).normal(size=(60, 1)) / 2
    assert "s11" in noted(frame(values), null="exact")[1]
    assert noted(related(n=60, n_genes=100)[0])[1] == ""
