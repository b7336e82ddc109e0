"""Above 2,048 samples, the pooled method estimates its decorrelation slopes on a fixed subsample."""

import dask
import numpy as np
import pytest
import zarr
from cohorts import related, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._engine import standardised_cohorts
from fabdask._stats import plain_formulas
from fabdask._stats.sample_bands import BAND_HEIGHT, subsample_rows


def test_the_subsample_is_fixed_and_spread_over_the_cohort():
    np.testing.assert_array_equal(subsample_rows(BAND_HEIGHT), np.arange(BAND_HEIGHT))
    rows = subsample_rows(100_000)
    assert len(set(rows)) == BAND_HEIGHT
    assert int(rows.sum()) == 101_916_922  # Any other choice would change the results that users have published.
    for design in rows // 12_500, rows % 8:  # Cohorts are often sorted by donor, or cycle through conditions.
        assert stats.chisquare(np.bincount(design)).pvalue > 0.001


@pytest.mark.parametrize("gaps", [0, 0.05])
@pytest.mark.parametrize("n", [BAND_HEIGHT, BAND_HEIGHT + 1, 4500])
def test_the_prior_is_that_of_the_plain_formula(n, gaps):
    data, external = related(n, n_genes=10, strength=0.4)
    data = with_gaps(data, gaps)
    design = np.column_stack([np.ones(45), plain_formulas.fisher_values(external.values)])
    found = upper(fabdask.correlation_test(data, external, details=True).prior_mean)
    on_all, _ = plain_formulas.pooled(data.values, design)
    on_subsample, _ = plain_formulas.pooled(data.values, design, subsample=subsample_rows(n))
    np.testing.assert_allclose(found, on_subsample if n > BAND_HEIGHT else on_all, atol=5e-7)


@pytest.mark.slow
def test_neither_chunks_nor_workers_change_the_prior(tmp_path, monkeypatch):
    data, external = (cohort.values for cohort in related(4500, n_genes=24, strength=0.2))
    keywords = {"genes": "columns", "tile_size": 12, "details": True}
    expected = fabdask.correlation_test(data, external, **keywords).prior_mean.values
    monkeypatch.setattr(standardised_cohorts, "SMALL", 0)
    for chunks, threads in ((4500, 24), 1), ((333, 5), 3):
        for name, values in ("data", data), ("external", external):
            zarr.create_array(tmp_path / f"{name}{threads}.zarr", data=values, chunks=chunks)
        inputs = (tmp_path / f"{name}{threads}.zarr" for name in ("data", "external"))
        with dask.config.set(num_workers=threads):
            result = fabdask.correlation_test(*inputs, store=tmp_path / f"result{threads}.zarr", **keywords)
        np.testing.assert_allclose(result.prior_mean, expected, atol=1e-8)
