"""Saved modules, reopened; and genes and modules looked up by their other names."""

import copy
import hashlib
import json
import os
import pickle
import shutil
from pathlib import Path

import anndata
import networkx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from cohorts import noted
from planted import planted

import fabdask
from fabdask import InputError, Modules
from fabdask._cli.main import cli

FORMATS = Path(__file__).parents[1] / "formats"
RELEASE = FORMATS / "release-0.2.0"
SAVED = {
    "release-0.2.0": RELEASE / "plain.zarr",
    "release-0.3.0": FORMATS / "release-0.3.0/adjusted.zarr",
    "modules-1": RELEASE / "plain.zarr",
}
"""The folders of modules of each format, and the results in which they were found."""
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


def test_what_is_sorted_cut_or_copied_still_knows_symbols_and_names(labelled):
    for derive in (lambda table: table.sort_index(ascending=False)), (lambda table: table.head(3)), copy.deepcopy:
        assert derive(labelled.labels)["Anxa3"] == derive(labelled.genes).loc["Anxa3", "module"] == 0
        assert derive(labelled.membership)["M1"]["Anxa3"] == labelled.membership.iloc[0, 1]
        assert derive(labelled.table).loc[["M1"], "module_name"].tolist() == ["M1"]
        assert derive(labelled.eigengenes)[["M2", "M0"]].columns.tolist() == [2, 0]
    changed = labelled.genes.copy()
    changed.loc["Anxa3", "module"], changed.loc["new", "module"] = 7, 8
    assert changed["module"].iloc[[0, -1]].to_dict() == {"G0": 7, "new": 8}


def test_the_tables_pass_for_plain_ones_and_join_by_their_labels_alone(labelled, data, tmp_path):
    assert list(map(type, [labelled.labels, labelled.genes, labelled.genes.index])) == [
        pd.Series,
        pd.DataFrame,
        pd.Index,
    ]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(labelled.genes)), labelled.genes)
    assert b"fabdask" not in pickle.dumps([labelled.genes, labelled.labels])
    tables = {"obsm": {"e": labelled.eigengenes.add_prefix("M")}, "varm": {"k": labelled.membership.add_prefix("M")}}
    anndata.AnnData(data, uns={"table": labelled.table}, **tables).write_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_array_equal(anndata.read_h5ad(tmp_path / "a.h5ad").varm["k"], labelled.membership)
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


def command(*words):
    return CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)


def every_use(result, folder, out):
    return [
        lambda: Modules.open(folder, result),
        lambda: fabdask.export(result, out / "e.csv", modules=folder),
        lambda: fabdask.report(result, out / "r.html", modules=folder),
        lambda: command("export", result, "--modules", folder, "-o", out / "e.csv"),
        lambda: command("partners", result, "G0", "--modules", folder),
        lambda: command("modules", folder, "--result", result, "-o", out / "m"),
    ]


@pytest.mark.parametrize("saved", SAVED)
def test_every_use_refuses_the_modules_of_another_run_of_the_same_genes(saved, tmp_path):
    folder, result = FORMATS / saved / "modules", tmp_path / "other.zarr"
    noted(SAVED[saved].parent / "other.csv", store=result)
    assert set(fabdask.open_result(result)["gene_a"].values) == set(Modules.open(folder).labels.index)
    for use in (
        *every_use(result, folder, tmp_path),
        lambda: fabdask.export(result, tmp_path / "e.csv", modules=Modules.open(folder)),
    ):
        with pytest.raises(InputError, match="found in another run"):
            use()


@pytest.mark.parametrize("saved", SAVED)
def test_every_use_refuses_a_file_that_was_cut_short(saved, tmp_path):
    folder = shutil.copytree(FORMATS / saved / "modules", tmp_path / "modules")
    read = ["modules*.*", "genes.csv", "membership.csv", "eigengenes.csv", "network.graphml", "dendrogram.csv"]
    for path in [path for pattern in read for path in folder.glob(pattern) if path.suffix != ".png"]:
        whole = path.read_bytes()
        lines = whole.splitlines(keepends=True)
        for cut in whole[:-3], b"".join(lines[: -len(lines) // 3]) or whole[:100]:
            path.write_bytes(cut)
            for use in every_use(SAVED[saved], folder, tmp_path)[: None if path.name == "genes.csv" else 1]:
                with pytest.raises(InputError, match="changed or damaged"):
                    use()
        path.write_bytes(whole)


def test_one_changed_digit_and_a_newer_format_are_refused(found, tmp_path):
    found.save(tmp_path)
    (tmp_path / "membership.csv").write_text((tmp_path / "membership.csv").read_text().replace("0.9", "0.8", 1))
    with pytest.raises(InputError, match=r"membership\.csv was changed or damaged"):
        Modules.open(tmp_path)
    found.save(tmp_path, overwrite=True)
    (tmp_path / "modules.manifest.json").write_text('{"format": "fabdask-modules", "format_version": 2}')
    for use in lambda: Modules.open(tmp_path), lambda: found.save(tmp_path, overwrite=True):
        with pytest.raises(InputError, match=r"format version 2.*Upgrade fabdask"):
            use()


@pytest.mark.parametrize("key", ["files", "drafts", "replaced"])
def test_a_manifest_cannot_reach_other_files(found, tmp_path, key):
    found.save(tmp_path / "m")
    (tmp_path / "mine").write_text("mine")
    manifest = json.loads((tmp_path / "m/modules.manifest.json").read_text())
    entry = {"genes.csv": "../mine"} if key == "drafts" else {"../mine": hashlib.sha256(b"mine").hexdigest()}
    (tmp_path / "m/modules.manifest.json").write_text(json.dumps({**manifest, key: manifest[key] | entry}))
    with pytest.raises(InputError, match="changed or damaged"):
        Modules.open(tmp_path / "m")
    found.save(tmp_path / "m", overwrite=True)
    assert (tmp_path / "mine").read_text() == "mine"
    assert Modules.open(tmp_path / "m").labels.equals(found.labels)


@pytest.mark.parametrize("saved", SAVED)
def test_the_modules_of_every_format_serve_an_export_and_can_be_replaced(saved, found, tmp_path):
    folder = shutil.copytree(FORMATS / saved / "modules", tmp_path / "modules")
    genes, network = pd.read_csv(folder / "genes.csv", index_col=0), networkx.read_graphml(folder / "network.graphml")
    part = fabdask.open_result(SAVED[saved]).sel(gene_a=genes.index[:9])
    for result, modules in (SAVED[saved], folder), (part, folder / "genes.csv"), (part, Modules.open(folder)):
        fabdask.export(result, folder / "edges.csv", modules=modules, overwrite=True)
        edges = pd.read_csv(folder / "edges.csv")
        assert edges["module_a"].tolist() == genes["module"][edges["gene_a"]].tolist() != []

    Modules.open(folder).save(tmp_path / "again")
    named = networkx.relabel_nodes(network, dict(network.nodes(data="name")))
    assert networkx.utils.edges_equal(
        networkx.read_graphml(tmp_path / "again/network.graphml").edges(data=True), named.edges(data=True)
    )

    (folder / "projected_eigengenes.csv").write_text("mine")
    found.save(folder, overwrite=True)
    found.save(tmp_path / "fresh")
    assert {*os.listdir(folder)} == {*os.listdir(tmp_path / "fresh"), "edges.csv", "projected_eigengenes.csv"}


def test_genes_that_are_named_like_the_nodes_of_earlier_releases(data, tmp_path):
    names = ['a"\t<b', "c\x01", "c\x02", *(f"n{number}" for number in range(data.shape[1] - 3))]
    renamed = data.set_axis(names, axis=1)
    result = noted(renamed)[0]
    fabdask.modules(result, renamed).save(tmp_path / "m")
    Modules.open(tmp_path / "m", noted(renamed, tile_size=50)[0]).save(tmp_path / "again")
    first, again = (networkx.read_graphml(tmp_path / name / "network.graphml") for name in ("m", "again"))
    assert networkx.utils.edges_equal(first.edges(data=True), again.edges(data=True))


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
