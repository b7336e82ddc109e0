"""What must not change a result."""

import dask
import numpy as np
import pytest
import xarray as xr
from cohorts import assert_same, noted, related, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st

import fabdask
from fabdask._engine import run, standardised_cohorts
from fabdask._store import source

METHODS = [{"method": "pooled"}, {"method": "external"}, {"method": "bootstrap", "n_bootstrap": 100, "seed": 4}]
quick = settings(derandomize=True, deadline=None, database=None, max_examples=15)
seeds = st.integers(0, 2**32)


@quick
@given(seeds, st.sampled_from(METHODS), st.sampled_from([0, 0.1]), st.floats(-100, 100))
def test_rescaling_genes(seed, method, gaps, magnitude):
    rng = np.random.default_rng(seed)
    cohorts = [with_gaps(cohort, gaps) for cohort in related(seed=seed)]
    rescaled = [(cohort + rng.normal(0, 5, 14)) * 10 ** (magnitude * rng.random(14)) for cohort in cohorts]
    assert_same(*(fabdask.correlation_test(*given, **method) for given in (cohorts, rescaled)))


@quick
@given(seeds, st.sampled_from(METHODS[:2]), st.sampled_from([0, 0.1]), st.sampled_from(["pearson", "spearman"]))
def test_shuffling_samples_and_external_genes(seed, method, gaps, correlation):
    cohorts = [with_gaps(cohort, gaps) for cohort in related(seed=seed)]
    data, external = (cohort.sample(frac=1, random_state=seed % 1000) for cohort in cohorts)
    shuffled = data, external.sample(frac=1, axis=1, random_state=seed % 1000)
    assert_same(*(fabdask.correlation_test(*x, correlation=correlation, **method) for x in (cohorts, shuffled)))


@quick
@given(seeds, st.integers(2, 14))
def test_tiles_bear_only_on_the_prior(seed, tile_size):
    cohorts = related(seed=seed)
    results = (fabdask.correlation_test(*cohorts, tile_size=size) for size in (tile_size, 1024))
    assert_same(*results, names=("r", "n", "log10_p_umpu", "q_umpu"))


@quick
@given(st.integers(1, 40), st.integers(1, 14), st.sampled_from(METHODS))
def test_chunks_of_the_input(height, width, method):
    cohorts = related()
    chunked = [xr.DataArray(x, dims=("sample", "gene")).chunk(sample=height, gene=width) for x in cohorts]
    assert_same(*(fabdask.correlation_test(*given, tile_size=11, **method) for given in (cohorts, chunked)))


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(2, threads_per_worker=2, **options) as cluster, Client(cluster, set_as_default=False) as joined:
        yield joined


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("method", METHODS, ids=str)
def test_schedulers(method, stored, client, tmp_path):
    cohorts = [with_gaps(cohort, 0.05) for cohort in related(n_genes=36)]
    results = []
    for index, scheduler in enumerate(["synchronous", "threads", client]):
        with dask.config.set(scheduler=scheduler):
            store = tmp_path / f"{index}.zarr" if stored else None
            result = fabdask.correlation_test(*cohorts, tile_size=12, adjust="weighted", store=store, **method)
            results.append((result.compute(), fabdask.discoveries(result)))
    for result, table in results[1:]:
        xr.testing.assert_identical(result, results[0][0])
        assert table.equals(results[0][1])


def test_the_seed_bears_on_the_bootstrap():
    first, second = (fabdask.correlation_test(*related(), method="bootstrap", seed=seed) for seed in (0, 1))
    assert (first.offset != second.offset).sum() > 14


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    "extra", [{}, {"correlation": "spearman", "top_variable": 12}, {"transform": "logcpm"}], ids=str
)
def test_streaming_from_a_store(extra, method, stored, monkeypatch, tmp_path):
    """Small cohorts are made to take the path of those that do not fit in memory."""
    cohorts = [with_gaps(np.exp(cohort / 3), 0.05) for cohort in related(100)]
    settings = {"covariates": np.random.default_rng(0).normal(size=(100, 1)), **extra, **method}
    expected, _ = noted(*cohorts, **settings)
    for module in (standardised_cohorts, run):
        monkeypatch.setattr(module, "SMALL", 10)
    monkeypatch.setattr(source, "BAND_VALUES", 500)
    for name, cohort in zip("ab", cohorts, strict=True):
        fabdask.ingest(cohort, tmp_path / f"{name}.zarr")
    store = tmp_path / "r.zarr" if stored else None
    assert_same(noted(tmp_path / "a.zarr", tmp_path / "b.zarr", store=store, **settings)[0], expected)
