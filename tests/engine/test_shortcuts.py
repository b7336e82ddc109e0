"""Each quick way against the plain one."""

import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from cohorts import related
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import fabdask
from fabdask._result.edge_query import Query
from fabdask._result.kinds import kind_of
from fabdask._stats import tile
from fabdask._stats.fdr import Weights
from fabdask._stats.pvalues import LogPValues, single_fisher_z
from fabdask._store.arrays import StoredArray
from fabdask._store.location import Location
from fabdask._store.result import TileStore

quick = settings(derandomize=True, deadline=None, database=None, max_examples=30)


def test_fisher_z_in_single_precision():
    r = np.concatenate([10.0 ** np.arange(-20, 0), np.linspace(0, 0.9999, 10_000)]).astype(np.float32)
    for signed in r, -r:
        np.testing.assert_allclose(single_fisher_z(signed), np.arctanh(signed.astype(float)), rtol=6e-7)


def test_a_pvalue_does_not_depend_on_its_neighbours():
    rng = np.random.default_rng(0)
    r, offset, n = rng.uniform(-1, 1, 60), rng.uniform(-2, 2, 60), rng.choice([5, 40, 900, 70_000], 60)
    together = np.array(LogPValues(n, "exact")(r, n, offset))
    apart = [LogPValues(size, "exact")(r[[j]], size, offset[[j]]) for j, size in enumerate(n)]
    np.testing.assert_array_equal(together, np.concatenate(apart, axis=1))


@pytest.mark.parametrize("shuffle", [None, False, True])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i4", "?"])
def test_whole_chunks_are_those_of_zarr(tmp_path, dtype, shuffle):
    values = np.random.default_rng(0).integers(0, 3, (7, 9)).astype(dtype)
    values[:4, :5] = 1
    cells = [np.s_[i : i + 4, j : j + 5] for i in (0, 4) for j in (0, 5)]
    ours, theirs = (
        StoredArray.create(Location.of(tmp_path / name), (7, 9), (4, 5), dtype, None, shuffle) for name in "ab"
    )
    zarr.open_array(tmp_path / "b", mode="r+")[:] = values
    for chunk in cells:
        ours[chunk] = np.broadcast_to(values[0, 0], (4, 5)) if chunk is cells[0] else values[chunk]
        np.testing.assert_array_equal(theirs[chunk], values[chunk])
    np.testing.assert_array_equal(zarr.open_array(tmp_path / "a", mode="r")[:], values)


@quick
@given(st.tuples(st.integers(1, 8), st.integers(1, 10)), st.slices(7), st.slices(9), st.sampled_from([None, True]))
def test_any_rectangle_is_read_and_written_as_zarr_would(tmp_path_factory, chunks, rows, columns, shuffle):
    folder, values = tmp_path_factory.mktemp("array"), np.arange(63.0).reshape(7, 9)
    rows, columns = (slice(part.start, part.stop, 2 if part.step == 2 else 1) for part in (rows, columns))
    ours = StoredArray.create(Location.of(folder), (7, 9), chunks, "f8", None, shuffle)
    ours[:] = values
    for key in np.s_[rows, columns], np.s_[rows], np.s_[1:6, 2:]:
        np.testing.assert_array_equal(ours[key], values[key])
    ours[1:6, 2:] = values[1:6, 2:] = -values[1:6, 2:]
    np.testing.assert_array_equal(zarr.open_array(folder, mode="r")[:], values)


@pytest.mark.parametrize("values", [["TP53", "", "β-actin", "NA"], np.array([3, -1, 2**40]), np.array([0.5, np.nan])])
def test_whole_vectors_are_those_of_zarr(tmp_path, values):
    for name in "ab":
        StoredArray.write(Location.of(tmp_path / name), values, "gene")
    zarr.open_array(tmp_path / "b", mode="r+")[:] = np.array(values[::-1])
    read = zarr.open_array(tmp_path / "a", mode="r")
    assert read.metadata.dimension_names == ("gene",)
    np.testing.assert_array_equal(read[:].tolist(), values)
    np.testing.assert_array_equal(StoredArray(Location.of(tmp_path / "b"))[:].tolist(), values[::-1])


@pytest.mark.parametrize("more", [{}, {"shards": (4, 10)}, {"chunk_key_encoding": {"name": "v2"}}], ids=str)
def test_an_array_that_was_encoded_anew_is_left_to_zarr(tmp_path, more):
    values = np.arange(63.0).reshape(7, 9)
    zarr.create_array(tmp_path / "a", data=values, chunks=(4, 5), **more)
    np.testing.assert_array_equal(StoredArray(Location.of(tmp_path / "a"))[:4, :5], values[:4, :5])


@quick
@given(st.integers(0, 300), st.sampled_from([1, 1e-13, 0]), st.booleans())
def test_edges_are_in_the_order_of_their_keys(count, spread, weighted):
    query = Query(kind_of({"kind": "correlation"}), ("log10_p_fab", "q_fab"))
    rng, edges = np.random.default_rng(count), np.zeros(count, query.dtype)
    edges["a"], edges["b"] = np.divmod(rng.permutation(count), 17)
    edges["log10_p_fab"] = -rng.integers(0, 3, count) * (1 + spread * rng.random(count))
    edges["q_fab"] = rng.integers(1, 5, count) / 8 if weighted else np.ceil(edges["log10_p_fab"]) + 9
    expected = np.lexsort([edges[key] for key in ("b", "a", "log10_p_fab", "q_fab")])
    np.testing.assert_array_equal(query.order(edges), expected)


@pytest.mark.parametrize("uniform", [True, False])
def test_the_weights_of_a_large_tile_are_balanced(uniform):
    rng = np.random.default_rng(0)
    mean = (0.02 * rng.standard_t(3, (300, 300))).astype(np.float32)
    variance = np.where(rng.random(mean.shape) < 0.1, np.inf, 1e-3 if uniform else rng.uniform(5e-4, 5e-3, mean.shape))
    level, scale, weights = Weights(mean, variance, np.array(0.002)).balanced()
    informed = np.isfinite(variance)
    mu, tau2 = np.abs(mean[informed].astype(float)) / np.sqrt(0.002), variance[informed] / 0.002
    k = np.sqrt(np.maximum(level + mu**2 / (2 * tau2), 0) * 2 * (1 + tau2) / tau2)
    chance = special.ndtr(mu / tau2 - k) + special.ndtr(-mu / tau2 - k)
    assert chance.mean() == pytest.approx(0.01, rel=1e-5)
    np.testing.assert_allclose(weights[informed], (0.1 + 90 * chance) / scale, rtol=1e-7)
    assert weights.mean() == pytest.approx(1, abs=1e-12)


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
@pytest.mark.parametrize("spike", [0, 1e4])
def test_few_gaps_against_pandas_even_where_a_gap_hides_most_of_a_gene(spike):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 12))).mask(rng.random((200, 12)) < 0.02).add_prefix("G")
    data.iloc[0, :2] = spike, np.nan
    expected = data.corr().to_numpy() + np.diag(np.full(12, np.nan))
    np.testing.assert_allclose(fabdask.correlation_test(data).r, expected, atol=1e-12)


@pytest.mark.parametrize(
    "more", [{}, {"null": "guarded", "details": True}, {"genes_of_interest": ["G3", "G50"]}], ids=str
)
def test_queries_read_only_the_strong_pairs_and_can_do_without_them(tmp_path, monkeypatch, more):
    monkeypatch.setattr(tile, "FEWEST_CELLS", 1)
    rng, store = np.random.default_rng(0), tmp_path / "r.zarr"
    cohorts = [pd.DataFrame(rng.normal(size=(80, 90))).add_prefix("G") for _ in range(2)]
    for cohort in cohorts:
        cohort.iloc[:, [3, 20, 50, 51, 88]] += 1.5 * rng.normal(size=(80, 1))
    result = fabdask.correlation_test(*cohorts, tile_size=30, store=store, **more)
    questions = [{}, {"top": 3}, {"genes": "G50"}, {"which": "umpu"}]
    expected = [fabdask.discoveries(result.compute(), **question) for question in questions]
    assert len(expected[0]) >= 7

    def ask():
        for question, table in zip(questions, expected, strict=True):
            pd.testing.assert_frame_equal(fabdask.discoveries(result, **question), table, check_exact=True)

    with monkeypatch.context() as patch:
        patch.delattr(TileStore, "read")
        ask()
    lists = store / "run" / "strong"
    shutil.copy(lists / "0.0.npz", lists / "0.1.npz")
    (lists / "0.0.npz").write_bytes(b"damaged")
    (lists / "0.2.npz").unlink()
    ask()


def test_a_tile_with_many_strong_pairs_lists_only_the_strongest(tmp_path, monkeypatch):
    monkeypatch.setattr(tile, "FEWEST_CELLS", 1)
    result = fabdask.correlation_test(*related(200, n_genes=40), tile_size=20, store=tmp_path / "r.zarr")
    with np.load(tmp_path / "r.zarr" / "run" / "strong" / "0.1.npz") as kept:
        np.testing.assert_array_equal(kept["places"], np.sort(np.argsort(-abs(result.r.values[:20, 20:]).ravel())[:50]))
    for question in {}, {"top": 5}:
        assert fabdask.discoveries(result, **question).equals(fabdask.discoveries(result.compute(), **question))
