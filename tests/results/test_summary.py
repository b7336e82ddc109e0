"""What the summary and the intervals make of a run's settings."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, related
from scipy import stats

import fabdask
from fabdask._result.summary_lines import q_value


def under_factors(n_genes, seed=0, strength=1.0):
    rng = np.random.default_rng(seed)
    values = strength * rng.normal(size=(50, 3)) @ rng.normal(size=(3, n_genes)) + rng.normal(size=(50, n_genes))
    return frame(values, f"s{seed}_")


def facts(result, **keywords):
    return dict(fabdask.summary(result, **keywords).facts)


@pytest.fixture(scope="module")
def adjusted():
    return fabdask.correlation_test(under_factors(260), adjust_hidden=True)


def test_a_large_share_of_discoveries_is_explained():
    result = fabdask.correlation_test(under_factors(260))
    share = 100 * len(fabdask.discoveries(result)) // 33_670
    (line,) = (line for line in fabdask.summary(result).splitlines() if line.startswith("Advice"))
    assert f" {share}% of all tested pairs" in line
    assert "broad factors" in line
    assert line.endswith("adjust_hidden=True.")
    assert "Advice" not in facts(result, fdr=1)
    assert facts(result, fdr=0)["Discoveries"] == "FAB 0, UMPU 0: the classical test (UMPU) finds none either"


def test_no_advice_where_the_option_would_not_help(adjusted):
    data = under_factors(260)
    traits = pd.DataFrame({"size": data["G0"] + data["G1"]})
    for result in (
        adjusted,
        fabdask.correlation_test(under_factors(260, strength=0.2)),
        fabdask.correlation_test(under_factors(60)),
        fabdask.correlation_test(data, against=traits),
    ):
        assert "Advice" not in facts(result)


def test_hidden_factors_are_described(adjusted):
    strengths, line = json.loads(adjusted.attrs["factor_strengths"]), facts(adjusted)["Hidden factors"]
    eigenvalues = np.linalg.eigvalsh(under_factors(260).corr())
    assert line.startswith(f"{len(strengths)} were damped")
    assert f"the strongest {eigenvalues[-1] / 260:.0%}" in line
    assert f"effective sample size is {adjusted.attrs['n_effective']} of 50" in line


def test_intervals_use_the_effective_sample_size():
    twice = frame(np.repeat(under_factors(260).values[:25], 2, axis=0)) + 0.1 * frame(under_factors(260, 1, 0).values)
    with pytest.warns(fabdask.FabdaskWarning, match="replicates"):
        adjusted = fabdask.correlation_test(twice, adjust_hidden=True)
    with pytest.warns(fabdask.FabdaskWarning, match="replicates"):
        plain = fabdask.correlation_test(twice)
    assert facts(plain)["Replicates"].endswith("(such as s0, s1), so the 50 count as 25 independent samples")
    assert facts(adjusted)["Replicates"].endswith("which the effective sample size allows for")
    table, n = fabdask.discoveries(adjusted, 1, top=50), adjusted.attrs["n_effective"]
    assert n < 35
    margin = stats.norm.ppf(0.975) / np.sqrt(n - 3)
    np.testing.assert_allclose(
        table[["r_low", "r_high"]], np.tanh(np.arctanh(table[["r"]].values) + np.array([-margin, margin]))
    )


def test_intervals_use_the_variance_of_the_correlation():
    table = fabdask.discoveries(fabdask.correlation_test(related()[0], correlation="spearman"), 1)
    margin = stats.norm.ppf(0.975) * np.sqrt((1 + table["r"] ** 2 / 2) / 37)
    np.testing.assert_allclose(table["r_high"], np.tanh(np.arctanh(table["r"]) + margin))


def test_a_dataset_without_the_newer_attributes_still_has_intervals():
    result = fabdask.correlation_test(related()[0])
    older = result.copy()
    older.attrs = {name: result.attrs[name] for name in ("n_covariates", "n_samples", "correlation")}
    pd.testing.assert_frame_equal(fabdask.discoveries(older), fabdask.discoveries(result))


def test_a_least_correlation_is_named(tmp_path):
    result = fabdask.correlation_test(under_factors(30), least_r=0.3, correlation="biweight", store=tmp_path / "r.zarr")
    said, count = facts(result), int((result["q_fab"] <= 0.05).sum()) // 2
    assert said["Found"].startswith(f"{count} pairs whose true correlation is above 0.3 or below -0.3")
    assert said["Method"].startswith("biweight correlation")
    assert "Discoveries" not in said
    assert len(fabdask.discoveries(result)) == count > 0


def test_each_group_of_a_comparison_is_described():
    result = fabdask.compare(under_factors(260), under_factors(260, seed=1), adjust_hidden=True)
    lines = [text for label, text in fabdask.summary(result).facts if label == "Hidden factors"]
    assert len(set(lines)) == 2
    for letter, line, group in zip("ab", lines, json.loads(result.attrs["groups"]), strict=True):
        assert line.startswith(f"group {letter}: ")
        assert f"is {group['n_effective']} of 50" in line


def test_subjects_and_size_factors_are_described():
    rng = np.random.default_rng(0)
    counts = frame(rng.poisson(200 * rng.lognormal(0, 0.3, (40, 220))))
    samples = pd.DataFrame({"donor": [f"d{row // 2}" for row in range(40)]}, counts.index)
    said = facts(fabdask.correlation_test(counts, annotations=samples, subject="donor", transform="logcpm"))
    assert said["Subjects"] == "each of the 20 samples is the sum of those with the same donor"
    assert "median-of-ratios" in said["Library size"]


def test_a_printed_q_value_is_rounded_up():
    for q in 10 ** np.random.default_rng(0).uniform(-12, 0, 500):
        assert q <= float(q_value(q)) <= q * (1.01 if q >= 0.001 else 1.1)
