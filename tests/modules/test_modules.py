"""Finding modules, against planted truth and dense NumPy."""

import numpy as np
import pandas as pd
import pytest
from cohorts import frame, noted, with_gaps
from planted import TRUTH, planted

import fabdask
from fabdask import InputError
from fabdask._modules.modules import origin_of


def assert_planted(labels):
    labels = np.asarray(labels)
    assert (labels[TRUTH >= 0] == TRUTH[TRUTH >= 0]).all()
    assert np.count_nonzero(labels[TRUTH < 0] >= 0) <= 6  # Each of the 40 has a chance of 2%.


def first_component(table):
    standard = ((table - table.mean()) / table.std(ddof=0)).fillna(0) / np.sqrt(table.count())
    return np.linalg.svd(standard, full_matrices=False)[0][:, 0]


def assert_describes(found, table):
    for module, eigengene in found.eigengenes.items():
        component = first_component(table.loc[:, found.labels == module])
        assert abs(np.corrcoef(component, eigengene)[0, 1]) == pytest.approx(1, abs=1e-6)
        assert eigengene.std() == pytest.approx(1, abs=1e-5)
        np.testing.assert_allclose(found.membership[module], table.corrwith(eigengene), atol=1e-5)


def test_planted_modules_come_back_by_size(found, data):
    assert_planted(found.labels)
    assert found.labels.index.tolist() == data.columns.tolist()
    assert found.table["genes"].tolist() == [(found.labels == module).sum() for module in range(3)]
    assert_describes(found, data)


def test_hubs_are_the_genes_of_highest_membership(found):
    for module, hubs in found.hubs(4).groupby("module"):
        best = found.membership.loc[found.labels == module, module].nlargest(5).index.tolist()
        assert hubs.index.tolist() == best[:4]
        assert found.table.loc[module, "hubs"] == ", ".join(best)


@pytest.mark.parametrize("fdr", [0.01, 1e-9])
@pytest.mark.parametrize("signed", [False, True])
def test_the_graph_holds_each_genes_twenty_strongest_discoveries(signed, fdr):
    data = planted(opposed=True)[0]
    result = fabdask.correlation_test(data, tile_size=64)
    r = np.where(result.q_fab <= fdr, result.r, 0)
    strength = np.maximum(r, 0) if signed else np.abs(r)
    kept = (strength >= np.sort(strength, axis=1)[:, [-20]]) & (strength > 0)
    graph = origin_of(fabdask.modules(result, data, fdr=fdr, signed=signed)).graph
    np.testing.assert_allclose(graph.toarray(), np.where(kept | kept.T, r, 0))


def test_opposed_genes_share_a_module_unless_it_is_signed():
    data = planted(opposed=True)[0]
    result = fabdask.correlation_test(data)
    unsigned, signed = (fabdask.modules(result, data, signed=signed) for signed in (False, True))
    assert_planted(unsigned.labels)
    assert (unsigned.genes["membership"].iloc[:22] < 0).all()
    assert signed.labels.iloc[:22].nunique() == signed.labels.iloc[22:50].nunique() == 1
    assert len(signed.table) == 4
    assert (signed.genes["membership"].dropna() > 0).all()


@pytest.mark.parametrize("fdr", [0.05, 1])
def test_noise_has_no_module_even_if_every_pair_is_a_discovery(fdr):
    data = frame(np.random.default_rng(0).normal(size=(25, 400)))
    found = fabdask.modules(noted(data)[0], data, fdr=fdr)
    assert (found.labels == -1).all()
    assert found.eigengenes.shape == (25, 0)
    assert repr(found).startswith("No module of 20 or more genes")
    assert found.hubs().empty
    assert found.traits(data[["G0"]]).empty
    assert found.enrichment({"some": ["G0", "G1"]}).empty
    other = frame(np.random.default_rng(1).normal(size=(25, 400)), "e")
    assert found.preservation(other).empty
    assert found.project(other).shape == (25, 0)


def test_tiles_stores_and_the_order_of_genes_change_nothing(found, data, tmp_path):
    shuffled = data.sample(frac=1, axis=1, random_state=0)
    shuffled.T.to_csv(tmp_path / "data.csv")
    fabdask.correlation_test(tmp_path / "data.csv", genes="rows", tile_size=100, store=tmp_path / "r.zarr")
    again = fabdask.modules(tmp_path / "r.zarr")
    pd.testing.assert_series_equal(again.labels[data.columns].rename_axis("gene"), found.labels)
    pd.testing.assert_frame_equal(again.eigengenes, found.eigengenes, atol=1e-6)


def test_data_too_large_to_hold_gives_the_same(found, result, data, monkeypatch):
    monkeypatch.setattr("fabdask._prepare.bounded_memory.HELD_BYTES", 100)
    monkeypatch.setattr("fabdask._prepare.cohort._STRIP_VALUES", 1000)
    monkeypatch.setattr("fabdask._modules.eigengenes._BLOCK_VALUES", 1000)
    again = fabdask.modules(result, data)
    pd.testing.assert_series_equal(again.labels, found.labels)
    pd.testing.assert_frame_equal(again.membership, found.membership, atol=1e-4)


def test_the_runs_transform_subset_and_covariates_are_applied(data):
    rng = np.random.default_rng(1)
    batch = pd.DataFrame({"batch": rng.normal(size=len(data))}, data.index)
    logged = 20 + data + 2 * batch.to_numpy()
    raw, kept = 2**logged - 1, data.index[:70]
    sites = pd.DataFrame({"site": ["A"] * 70 + ["B"] * 10}, data.index)
    result = noted(raw, transform="log", subset="site=A", annotations=sites, covariates=batch)[0]
    found = fabdask.modules(result, raw)
    assert_planted(found.labels)
    design = np.column_stack([np.ones(70), batch.loc[kept]])
    assert_describes(found, logged.loc[kept] - design @ np.linalg.lstsq(design, logged.loc[kept])[0])


def test_gaps_and_constant_genes(data):
    holed = with_gaps(data, 0.1).assign(G149=1.0)
    found = fabdask.modules(noted(holed)[0], holed)
    assert_planted(found.labels)
    assert found.membership.loc["G149"].isna().all()
    np.testing.assert_allclose(found.membership[0][:-1], holed.iloc[:, :-1].corrwith(found.eigengenes[0]), atol=1e-6)


def test_spearman_modules_are_those_of_ranks(data):
    assert_describes(fabdask.modules(noted(np.exp(data), correlation="spearman")[0], np.exp(data)), data.rank())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.assign(G7=data["G8"]), "the values of G7 differ"),
        (lambda data: data.drop(columns="G3"), "lacks the genes G3"),
        (lambda data: data.iloc[1:], "lacks the samples s0"),
        (lambda data: None, "needs the data that the run tested"),
    ],
    ids=["values", "genes", "samples", "none"],
)
def test_other_data_is_refused(result, data, change, message):
    with pytest.raises(InputError, match=message):
        fabdask.modules(result, change(data))


def test_results_without_all_pairs_are_refused(result, data):
    with pytest.raises(InputError, match="a selection"):
        fabdask.modules(result.isel(gene_a=[0, 1]), data)
    with pytest.raises(InputError, match=r"genes.of.interest"):
        fabdask.modules(noted(data, genes_of_interest=["G0"])[0], data)
    with pytest.raises(InputError, match="against"):
        fabdask.modules(noted(data, against=data[["G0"]] ** 2)[0], data)


@pytest.mark.parametrize(
    ("name", "value"), [("min_size", 2), ("merge", 2), ("signed", "yes"), ("fdr", -1), ("seed", 0.5)]
)
def test_bad_settings_are_named(result, data, name, value):
    with pytest.raises(InputError, match=name):
        fabdask.modules(result, data, **{name: value})
