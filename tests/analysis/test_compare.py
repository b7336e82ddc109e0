"""The comparison of two groups."""

import json

import networkx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from cohorts import frame, related, upper, with_gaps
from scipy import stats

import fabdask
from fabdask._cli.main import cli
from fabdask._stats.differential import spread
from fabdask._validation import differences, public_data
from fabdask._validation.trials import Bench

CHANGED = {("G0", "G1"): "lost", ("G2", "G3"): "gained", ("G4", "G5"): "reversed"}


@pytest.fixture(scope="module")
def groups():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(70, 14)), rng.normal(size=(90, 14))
    a[:, 1] += 2 * a[:, 0]
    b[:, 3] -= 2 * b[:, 2]
    a[:, 5] += a[:, 4]
    b[:, 5] -= b[:, 4]
    return frame(a, "a"), frame(b, "b")


@pytest.fixture(scope="module")
def result(groups):
    return fabdask.compare(*groups)


def changes(result, fdr=0.001):
    found = fabdask.discoveries(result, fdr)
    return dict(zip(zip(found.gene_a, found.gene_b, strict=True), found.change, strict=True))


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_the_variables_agree_with_pandas_and_never_undercut_fishers_test(groups, gaps):
    a, b = (with_gaps(group, gaps) for group in groups)
    result = fabdask.compare(a, b, tile_size=5)
    assert list(result) == ["r_a", "r_b", "n_a", "n_b", "difference", "p", "log10_p", "q"]
    np.testing.assert_allclose(upper(result.r_a), upper(a.corr()), atol=1e-12)
    np.testing.assert_allclose(upper(result.difference), upper(a.corr() - b.corr()), atol=1e-12)
    np.testing.assert_array_equal(upper(result.n_b), upper(b.notna().T.astype(int) @ b.notna()))
    z = (np.arctanh(result.r_a) - np.arctanh(result.r_b)) / np.sqrt(1 / (result.n_a - 3) + 1 / (result.n_b - 3))
    ours = stats.norm.isf(upper(result.p) / 2)
    assert (ours <= np.abs(upper(z)) + 1e-5).all()
    assert np.median(ours / np.abs(upper(z))) > 0.9
    np.testing.assert_allclose(upper(result.q), stats.false_discovery_control(upper(result.p)), rtol=2e-4)
    np.testing.assert_array_equal(result.p, result.p.T)


def test_kappa_is_the_mean_squared_influence():
    x = stats.zscore(np.random.default_rng(0).lognormal(size=(40, 3)) @ np.triu(np.ones((3, 3))))
    found, r = spread([((x[:25], None),) * 2, ((x[25:], None),) * 2]), np.mean(x[:, 0] * x[:, 2])
    phi = (x[:, 0] * x[:, 2] - r * (x[:, 0] ** 2 + x[:, 2] ** 2) / 2) / (1 - r**2)
    assert found.kappa[0, 2] == pytest.approx(np.mean(phi**2))


def test_the_table_and_the_summary_say_how_pairs_changed(result):
    assert changes(result) == changes(result.copy().where(result.q < 2).assign_attrs(result.attrs)) == CHANGED
    assert fabdask.degree(result, 0.001).tolist() == [1] * 6 + [0] * 8
    assert "1 gained, 1 lost, 1 reversed" in fabdask.summary(result, 0.001)
    assert fabdask.partners(result, "G5", 0.001).change.to_dict() == {"G4": "reversed"}
    assert fabdask.adjacency(result, 0.001)[0, 1] == result.difference[0, 1]
    assert set(fabdask.discoveries(result, 0.001, min_r=0.85).gene_a) == {"G0", "G2"}
    assert fabdask.discoveries(result, 1, top=7).equals(fabdask.discoveries(result, 1).head(7))


def test_order_scale_and_tiles_change_nothing(groups, result):
    a, b = groups
    other = fabdask.compare(b.sample(frac=1, axis=1, random_state=0) * 7 + 3, a[::-1], tile_size=4)
    xr.testing.assert_allclose(other.log10_p.reindex_like(result), result.log10_p, rtol=2e-3, atol=1e-4)


def test_two_subsets_of_one_input_with_covariates(groups):
    data = pd.concat(groups)
    facts = pd.DataFrame(
        {"group": data.index.str[0], "age": np.random.default_rng(1).normal(size=len(data))}, data.index
    )
    data = data.add(3 * facts.age * (facts.group == "a"), axis=0)
    chosen = {"subset_a": {"group": "a"}, "subset_b": "group=b", "annotations": facts}
    assert changes(fabdask.compare(data, covariate_columns=["age"], **chosen)) == CHANGED
    assert len(changes(fabdask.compare(data, **chosen))) > 50


def test_genes_are_matched_by_name_and_filtered_in_both_groups(groups):
    a, b = groups
    with pytest.warns(fabdask.FabdaskWarning) as said:
        result = fabdask.compare(a.drop(columns="G9"), b.iloc[:, ::-1].drop(columns="G8").assign(G7=0.0), min_nonzero=1)
    assert all(gene in " ".join(str(each.message) for each in said) for gene in ("G8", "G9"))
    assert result.gene_a.values.tolist() == [f"G{i}" for i in (0, 1, 2, 3, 4, 5, 6, 10, 11, 12, 13)]
    assert changes(result) == CHANGED
    assert fabdask.compare(a, b, top_variable=2).gene_a.values.tolist() == ["G1", "G3"]
    assert changes(fabdask.compare(a, b, genes_of_interest=["G3"])) == {("G3", "G2"): "gained"}


def test_shared_samples_and_a_lone_group_are_refused_and_small_groups_named(groups, result):
    a, b = groups
    with pytest.raises(fabdask.InputError, match=r"second group.*a3.*shared samples"):
        fabdask.compare(a, pd.concat([b, a[3:4].rename(index={"a3": "other"})]))
    with pytest.raises(fabdask.InputError, match="subset_a and subset_b"):
        fabdask.compare(a)
    with pytest.raises(fabdask.InputError, match="bh, by, storey"):
        fabdask.readjust(result, "weighted")
    with pytest.warns(fabdask.FabdaskWarning, match="small group: 12 samples"):
        fabdask.compare(a[:12], b)


def test_a_store_is_taken_up_and_is_not_mistaken_for_another_run(groups, result, tmp_path):
    store = tmp_path / "changes.zarr"
    fabdask.compare(*groups, tile_size=5, store=store)
    (store / "score" / "c" / "0" / "1").unlink()
    xr.testing.assert_allclose(fabdask.compare(*groups, tile_size=5, store=store).compute(), result)
    assert (fabdask.readjust(store, "by").q >= result.q).sum() == result.q.count()
    with pytest.raises(fabdask.InputError, match="the second group changed"):
        fabdask.compare(groups[0], groups[1] + 1, tile_size=5, store=store)
    with pytest.raises(fabdask.InputError, match="a comparison of two groups"):
        fabdask.correlation_test(*groups, tile_size=5, store=store)


def test_the_commands(groups, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, group in zip("ab", groups, strict=True):
        group.T.rename_axis("gene").to_csv(f"{name}.csv")

    def command(*words):
        return CliRunner().invoke(cli, words, catch_exceptions=False).stdout

    assert "3 changed pairs" in command("compare", "a.csv", "b.csv", "-o", "c.zarr", "--fdr", "0.001")
    assert json.loads(command("info", "c.zarr", "--json", "--fdr", "0.001"))["changes"]["lost"] == 1
    command("export", "c.zarr", "-o", "c.csv")
    pd.testing.assert_frame_equal(pd.read_csv("c.csv"), fabdask.discoveries(result), check_dtype=False)
    command("export", "c.zarr", "-o", "c.graphml", "--fdr", "0.001")
    assert {edge["change"] for *_, edge in networkx.read_graphml("c.graphml").edges(data=True)} == {*CHANGED.values()}


def assert_holds(figures):
    assert figures["compare FDR"].value - 2 * figures["compare FDR"].error <= 0.1


@pytest.mark.slow
def test_splits_of_sparse_skewed_genes_fool_only_fishers_test():
    rng = np.random.default_rng(0)
    cohort = frame(
        np.exp(rng.normal(size=(90, 1)) + rng.normal(size=(90, 60))) * (rng.random((90, 60)) < rng.random(60))
    )
    figures = differences.observe(Bench(), "sparse", 40, differences.split_of(cohort, 20, 70))
    assert_holds(figures)
    assert figures["Fisher FDR"].value > 0.5


@pytest.mark.slow
def test_unequal_splits_of_the_lung_lines(data_dir):
    assert_holds(
        differences.observe(
            Bench(), "lung", 30, differences.split_of(public_data.read_set(data_dir, "lung"), 20, 186, 100)
        )
    )


@pytest.mark.slow
def test_it_keeps_most_of_fishers_power_on_normal_data():
    figures = differences.observe(Bench(), "power", 12, differences.planted(50, 50, 0.6, 0))
    assert_holds(figures)
    assert figures["compare power"].value > 0.8 * figures["Fisher power"].value


def test_a_tile_with_a_changed_pair_beside_one_with_none():
    rng = np.random.default_rng(0)
    a, b = (frame(rng.normal(size=(60, 8)), prefix) for prefix in "ab")
    result = fabdask.compare(a.assign(G1=a.G0 + 0.1 * a.G1), b, tile_size=4)
    assert "1 changed pair," in fabdask.summary(result)


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
@pytest.mark.parametrize("options", [{}, {"transform": "logcpm", "adjust_hidden": True}], ids=["raw", "adjusted"])
def test_subjects_are_compared_as_their_sums_are(options):
    rng = np.random.default_rng(0)
    counts = frame(rng.poisson(np.exp(rng.normal(3, 0.4, (120, 210)))))
    samples = pd.DataFrame(
        {"donor": [f"d{at // 3:02}" for at in range(120)], "arm": [*"a" * 60, *"b" * 60]}, counts.index
    )
    result = fabdask.compare(
        counts, annotations=samples, subset_a="arm=a", subset_b="arm=b", subject="donor", **options
    )
    sums = counts.groupby(samples.donor).sum()
    expected = fabdask.compare(sums[:20], sums[20:], **options)
    np.testing.assert_allclose(result.difference, expected.difference, atol=1e-6)


def test_a_misspelt_categorical_covariate_is_named():
    a, b = related()
    batches = pd.DataFrame({"batch": np.arange(80) * 1.5}, [*a.index, *b.index])
    with pytest.warns(fabdask.FabdaskWarning, match="categorical names bacth, not among the covariates"):
        fabdask.compare(a, b, covariates=batches, categorical="bacth")
