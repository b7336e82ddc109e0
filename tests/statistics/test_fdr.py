"""Out-of-core q-values against SciPy and plain in-memory versions."""

import numpy as np
import pytest
from cohorts import related, upper, with_gaps
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fabdask
from fabdask._stats import fdr, plain_formulas


def assert_rounded_up(q, expected):
    assert (q >= expected * (1 - 1e-6)).all()
    np.testing.assert_allclose(q, expected, rtol=1e-4)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(
    st.lists(st.floats(-600, 0) | st.floats(-3, 0) | st.sampled_from([0.0, -2.0]), min_size=1, max_size=60),
    st.integers(1, 6),
    st.sampled_from(["bh", "by"]),
)
def test_any_pvalues_cut_in_any_way(log_p, n_parts, adjust):
    log_p, total = np.array(log_p), fdr.Accumulator()
    for part in np.array_split(log_p, n_parts):
        total.add(fdr.Histogram.of(fdr.to_bins(part)))
    rule = fdr.StepUp.plain(total.histogram(), adjust)
    q = rule.qvalues(log_p)
    assert_rounded_up(q, stats.false_discovery_control(np.exp(log_p), method=adjust))
    np.testing.assert_allclose(
        getattr(plain_formulas, adjust)(np.exp(log_p)), stats.false_discovery_control(np.exp(log_p), method=adjust)
    )
    assert rule.discoveries(0.05) == np.count_nonzero(q <= 0.05)


def test_the_histogram_is_bounded_by_the_grid():
    rng, total = np.random.default_rng(0), fdr.Accumulator()
    for _ in range(4):
        total.add(fdr.Histogram.of(fdr.to_bins(np.log(rng.random(10**6)))))
    assert total.histogram().total == 4 * 10**6
    assert len(total.histogram().bins) < 25 * fdr.STEPS


@pytest.mark.parametrize("tile_size", [1024, 70])
@pytest.mark.parametrize("adjust", ["bh", "by", "storey"])
@pytest.mark.parametrize("test", ["umpu", "fab"])
def test_qvalues_of_a_result(test, adjust, tile_size):
    result = fabdask.correlation_test(*related(n_genes=200), adjust=adjust, tile_size=tile_size)
    p = upper(result[f"p_{test}"])
    assert_rounded_up(upper(result[f"q_{test}"]), getattr(plain_formulas, adjust)(p))


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(("method", "tile_size"), [("pooled", 1024), ("pooled", 30), ("external", 30)])
def test_weighted(method, tile_size, gaps):
    data, external = related(n_genes=60)
    result = fabdask.correlation_test(
        with_gaps(data, gaps), external, method=method, adjust="weighted", tile_size=tile_size, details=True
    )
    a, b = np.triu_indices(60, 1)
    tile, weights = a // tile_size * 60 + b // tile_size, np.empty(len(a))
    for own in (tile == index for index in np.unique(tile)):
        weights[own] = plain_formulas.weights(*(upper(result[name])[own] for name in ("prior_mean", "prior_var", "n")))
    assert weights.max() > 2 * weights.min()
    assert_rounded_up(upper(result.q_fab), plain_formulas.storey(upper(result.p_fab), weights))
    assert_rounded_up(upper(result.q_umpu), plain_formulas.storey(upper(result.p_umpu)))
    readjusted = fabdask.readjust(result, "weighted_bh")
    assert_rounded_up(upper(readjusted.q_fab), plain_formulas.weighted_bh(upper(result.p_fab), weights))


@pytest.mark.parametrize("first", ["bh", "weighted"])
@pytest.mark.parametrize("then", ["bh", "by", "storey", "weighted"])
def test_a_stored_result_is_readjusted_without_its_data(first, then, tmp_path):
    cohorts = related(n_genes=40)
    fabdask.correlation_test(*cohorts, adjust=first, tile_size=20, store=tmp_path / "r.zarr")
    again = fabdask.readjust(tmp_path / "r.zarr", then)
    direct = fabdask.correlation_test(*cohorts, adjust=then, tile_size=20)
    assert again.attrs["adjust"] == then
    assert fabdask.open_result(tmp_path / "r.zarr").attrs["adjust"] == first
    np.testing.assert_allclose(again.q_fab, direct.q_fab, rtol=1e-9)
    np.testing.assert_allclose(again.q_umpu, direct.q_umpu, rtol=1e-9)


def test_far_bins_add_up_over_many_parts():
    parts = np.random.default_rng(0).integers(0, 100 * fdr.STEPS, size=(12, 200_000), dtype=np.int32)
    total = fdr.Accumulator()
    for part in parts:
        total.add(fdr.Histogram.of(part))
    np.testing.assert_array_equal(
        [total.histogram().bins, total.histogram().counts], np.unique(parts, return_counts=True)
    )
