"""`fabdask.fisher_z`."""

import dask
import numpy as np
import pandas as pd
import pytest
from cohorts import related, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st

import fabdask
from fabdask._engine import fisher_array, standardised_cohorts


@settings(derandomize=True, deadline=None, database=None, max_examples=12)
@given(st.integers(2, 14), st.sampled_from([0, 0.05, 0.2]))
def test_it_is_the_atanh_of_pandas_correlations(tile_size, gaps):
    data = with_gaps(related()[0], gaps)
    z = fabdask.fisher_z(data, tile_size=tile_size)
    assert max(z.data.chunksize) <= tile_size
    assert list(z.gene_a.values) == list(z.gene_b.values) == list(data.columns)
    values = z.values
    np.testing.assert_allclose(values, np.arctanh(data.corr().mask(np.eye(14, dtype=bool))), atol=1e-12)
    np.testing.assert_array_equal(values, values.T)


@pytest.mark.parametrize("interest", [None, [1, 4, 5, 7, 8, 12, 13]])
def test_it_is_what_the_test_tests(interest):
    data = related()[0]
    keywords = {
        "covariates": pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 2)), data.index, ["u", "v"]),
        "correlation": "spearman",
        "genes_of_interest": interest and list(data.columns[interest]),
        "tile_size": 5,
    }
    z, result = fabdask.fisher_z(data, **keywords), fabdask.correlation_test(data, **keywords)
    np.testing.assert_array_equal(z.sel(gene_b=result.gene_b), result.z)
    assert (z.n_samples, z.n_covariates) == (len(data), 2)


def test_of_60000_genes_only_the_tiles_that_are_asked_for_are_computed(monkeypatch):
    data, computed = np.random.default_rng(0).normal(size=(10, 60_000)), []
    monkeypatch.setattr(
        fisher_array, "correlating", lambda s, own=fisher_array.correlating: computed.append(s) or own(s)
    )
    z = fabdask.fisher_z(data)
    assert (z.shape, z.data.numblocks, computed) == ((60_000, 60_000), (59, 59), [])
    assert float(z[59_000, 3]) == pytest.approx(np.arctanh(np.corrcoef(data[:, 59_000], data[:, 3])[0, 1]))
    assert len(computed) == 1


def test_a_large_cohort_waits_on_disk_once(monkeypatch, tmp_path):
    data = related()[0]
    expected = fabdask.fisher_z(data, tile_size=5).values
    monkeypatch.setattr(standardised_cohorts, "SMALL", 10)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        arrays = [fabdask.fisher_z(data, tile_size=5) for _ in range(2)]
        assert len(list(tmp_path.glob("fabdask-*/*/tested"))) == 1
        monkeypatch.setattr(fisher_array, "workers_see", lambda _: False)
        arrays.append(fabdask.fisher_z(data, tile_size=5))
        monkeypatch.setattr(fisher_array, "travels_with_tasks", lambda _: False)
        with pytest.raises(fabdask.InputError, match="temporary-directory"):
            fabdask.fisher_z(data)
    for z in arrays:
        np.testing.assert_array_equal(z, expected)


def test_options_of_the_test_are_refused():
    with pytest.raises(TypeError, match="method"):
        fabdask.fisher_z(related()[0], method="pooled")
