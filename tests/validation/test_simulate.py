"""The generator draws what it says it does."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from cohorts import upper
from scipy import stats

import fabdask
from fabdask import InputError, simulate


@pytest.mark.parametrize("tails", ["normal", "heavy", "skewed"])
@pytest.mark.parametrize("structure", ["paper", "modules", "independent"])
def test_both_cohorts_have_the_true_correlations(structure, tails):
    study = simulate(n_samples=40_000, n_genes=20, structure=structure, tails=tails, signs="mixed")
    for cohort in (study.data, study.external):
        np.testing.assert_allclose(cohort.corr(), study.truth, atol=0.08 if tails == "skewed" else 0.03)


def test_the_papers_generator():
    study = simulate(n_genes=200)
    assert ((study.loadings == 0).sum() == 176).all()  # floor(200 * 0.002^(1/50)) in each of the factors
    assert study.loadings.shape == (200, 50)
    assert np.mean(upper(study.truth) == 0) == pytest.approx(0.5, abs=0.05)
    assert upper(study.truth).min() == 0


def test_mixed_signs_are_balanced():
    truth = upper(simulate(signs="mixed").truth)
    assert np.mean(truth[truth != 0] < 0) == pytest.approx(0.5, abs=0.05)


def test_tails():
    normal, heavy, skewed = (simulate(n_samples=5000, tails=tails).data for tails in ("normal", "heavy", "skewed"))
    assert abs(stats.kurtosis(normal).mean()) < 0.1 < 1 < stats.kurtosis(heavy).mean()
    assert abs(stats.skew(heavy).mean()) < 0.1 < 1 < stats.skew(skewed).mean()


@pytest.mark.parametrize(("external", "low", "high"), [("noisy", 0.47, 0.53), ("unrelated", -0.1, 0.1)])
def test_external_correlations_against_the_truth(external, low, high):
    study = simulate(n_external=5000, external=external)
    assert low < stats.linregress(upper(study.truth), upper(study.external.corr())).slope < high
    pd.testing.assert_frame_equal(study.data, simulate().data)


def test_the_opposite_cohort_has_the_inverse_covariance():
    study = simulate(n_genes=30, n_external=50_000, external="opposite")
    inverse = np.linalg.inv(study.truth)
    scale = np.sqrt(np.diag(inverse))
    np.testing.assert_allclose(study.external.corr(), inverse / np.outer(scale, scale), atol=0.025)
    assert np.corrcoef(upper(study.truth), upper(inverse))[0, 1] < -0.8


def test_the_seed_decides():
    assert simulate(seed=1).external.equals(simulate(seed=1).external)
    assert not simulate(seed=1).truth.equals(simulate(seed=2).truth)


def test_many_genes_need_no_square_matrix():
    tracemalloc.start()
    study = simulate(n_samples=20, n_genes=20_000, external="opposite")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert study.data.shape == (20, 20_000)
    assert peak < 100e6


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_samples": 3}, "n_samples"),
        ({"n_genes": 2.5}, "n_genes"),
        ({"external": "hostile"}, "same, noisy"),
        ({"structure": "modules", "n_genes": 3}, "n_modules"),
        ({"strength": float("nan")}, "strength"),
        ({"seed": -1}, "seed"),
        ({"n_samples": 10**8, "n_genes": 10**6}, "memory"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**options)


def test_the_command_writes_files_that_need_no_flags_and_replaces_none_unasked(command, tmp_path):
    assert command("simulate", "-o", "study").returncode == 0
    folder = tmp_path / "study"
    result = fabdask.correlation_test(folder / "data.csv", folder / "external.csv")
    np.testing.assert_allclose(upper(result.r), upper(simulate().data.corr()), atol=1e-4)
    np.testing.assert_allclose(pd.read_csv(folder / "truth.csv", index_col=0), simulate().truth, rtol=1e-5)

    (folder / "data.csv").unlink()
    (folder / "truth.csv").write_text("mine")
    refused = command("simulate", "-o", "study")
    assert "--overwrite" in refused.stderr
    assert (folder / "truth.csv").read_text() == "mine"
    assert not (folder / "data.csv").exists()

    large = "simulate", "-o", "study", "--overwrite", "--n-genes", 2001, "--n-samples", 5
    assert command(*large).returncode == 0
    assert (folder / "truth.csv").read_text() == "mine"
    simulate().truth.to_csv(folder / "truth.csv")
    assert command(*large).returncode == 0
    assert sorted(path.name for path in folder.iterdir()) == ["data.csv", "external.csv", "loadings.csv"]
