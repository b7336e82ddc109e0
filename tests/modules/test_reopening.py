"""Saved modules, reopened; and genes and modules looked up by their other names."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cohorts import noted
from planted import planted

import fabdask
from fabdask import InputError, Modules

RELEASE = Path(__file__).parents[1] / "formats" / "release-0.2.0"
SYMBOLS = {"G0": "Anxa3", "G1": "Twice", "G60": "Twice", "G2": "NA", "G3": "=1,2", "G4": "007"}


@pytest.fixture(scope="module")
def labelled(data):
    covariate = pd.DataFrame({"batch": np.random.default_rng(0).normal(size=80)}, data.index)
    return fabdask.modules(noted(data, gene_labels=SYMBOLS, covariates=covariate)[0], data)


def test_genes_are_found_by_symbol_and_modules_by_name(labelled):
    assert labelled.labels["Anxa3"] == labelled.labels.loc["ANXA3"] == labelled.labels["G0"] == 0
    assert labelled.labels["Twice"].to_dict() == {"G1": 0, "G60": 1}
    assert labelled.genes.loc[["Anxa3", "G5"]].index.tolist() == ["G0", "G5"]
    assert labelled.membership.loc["Anxa3", "M1"] == labelled.membership.iloc[0, 1]
    pd.testing.assert_series_equal(labelled.eigengenes["M2"], labelled.eigengenes[2])
    assert labelled.table.loc["M1", "module_name"] == "M1"
    assert labelled.hubs(3, module="M1").equals(labelled.hubs(3).iloc[3:6])
    assert labelled.labels.get("absent") is None
    with pytest.raises(KeyError, match=r"no gene 'Anxa33'\. Did you mean Anxa3"):
        labelled.labels["Anxa33"]
    with pytest.raises(KeyError, match="from M0 to M2"):
        labelled.eigengenes["M3"]


def test_the_tables_remain_plain_and_join_by_their_labels_alone(labelled):
    assert list(map(type, [labelled.labels, labelled.genes, labelled.genes.index])) == [
        pd.Series,
        pd.DataFrame,
        pd.Index,
    ]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(labelled.genes)), labelled.genes)
    assert labelled.genes.join(pd.Series({"Anxa3": 1, "G5": 2}, name="x"))["x"].dropna().index.tolist() == ["G5"]


def test_reopened_modules_do_the_same_without_the_run(labelled, data, tmp_path):
    labelled.save(tmp_path)
    again, other = Modules.open(tmp_path), planted(seed=1, prefix="e")[0]
    for name in "table", "genes", "eigengenes", "membership":
        pd.testing.assert_frame_equal(getattr(again, name), getattr(labelled, name), atol=1e-6)
    traits, sets = data[["G0", "G140"]], {"some": data.columns[45:70]}
    for use in lambda m: m.traits(traits), lambda m: m.enrichment(sets), lambda m: m.project(other):
        pd.testing.assert_frame_equal(use(again), use(labelled), rtol=1e-4)
    assert repr(again) == repr(labelled)
    with pytest.raises(InputError, match=r"needs the result.*Modules\.open"):
        again.preservation(other)
    scores, table = pd.read_csv(tmp_path / "eigengenes.csv").melt("sample"), pd.read_csv(tmp_path / "modules.csv")
    assert len(scores.merge(table, left_on="variable", right_on="module_name")) == 240


def test_the_result_of_another_run_is_refused(found, result, data, tmp_path):
    found.save(tmp_path)
    other = planted(seed=1, prefix="e")[0]
    pd.testing.assert_frame_equal(Modules.open(tmp_path, result, data).preservation(other), found.preservation(other))
    with pytest.raises(InputError, match="found in another run"):
        Modules.open(tmp_path, noted(other)[0])


@pytest.mark.parametrize(
    "name", ["modules.csv", "genes.csv", "membership.csv", "eigengenes.csv", "network.graphml", "modules.json"]
)
def test_a_file_that_was_cut_short_is_named(found, tmp_path, name):
    found.save(tmp_path)
    lines = (tmp_path / name).read_text().splitlines(keepends=True)
    (tmp_path / name).write_text("".join(lines[: len(lines) // 2]))
    with pytest.raises(InputError, match="changed or damaged"):
        Modules.open(tmp_path)


def test_the_modules_of_release_0_2_open_whole(tmp_path):
    found, folder = Modules.open(RELEASE / "modules"), RELEASE / "modules"
    assert found.table["genes"].tolist() == [10, 8]
    np.testing.assert_array_equal(found.eigengenes, pd.read_csv(folder / "eigengenes.csv", index_col=0))
    assert ", ".join(found.hubs(5, module="M1").index) == found.table.loc[1, "hubs"]
    found.save(tmp_path)
    assert Modules.open(tmp_path).genes.equals(found.genes)
    with pytest.raises(InputError, match="needs the result"):
        found.enrichment({"some": ["G0", "G1"]})


@pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")
def test_with_their_run_they_give_the_scores_and_traits_that_they_gave():
    found = Modules.open(RELEASE / "modules", RELEASE / "plain.zarr", RELEASE / "tested.csv")
    scores, traits = (pd.read_csv(RELEASE / f"modules/{name}.csv") for name in ("other_eigengenes", "traits"))
    np.testing.assert_allclose(found.project(RELEASE / "other.csv"), scores[["M0", "M1"]], atol=1e-6)
    again = found.traits(RELEASE / "samples.csv", "weight", subject="none")
    np.testing.assert_allclose(again[["r", "p"]], traits.query("trait == 'weight'")[["r", "p"]], rtol=1e-4)
