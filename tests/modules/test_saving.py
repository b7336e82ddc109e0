"""Modules in files and in AnnData."""

import anndata
import h5py
import networkx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from cohorts import noted
from planted import planted

import fabdask
from fabdask import InputError
from fabdask._cli.main import cli
from fabdask._modules.modules import origin_of


def test_a_folder_holds_the_tables_and_is_not_replaced_unasked(found, tmp_path):
    found.save(tmp_path / "m")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "m/genes.csv", index_col=0), found.genes)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "m/eigengenes.csv")[["M0", "M1", "M2"]], found.eigengenes)
    graph = networkx.read_graphml(tmp_path / "m/network.graphml")
    assert graph.number_of_edges() == origin_of(found).graph.nnz / 2
    with pytest.raises(InputError, match="overwrite"):
        found.save(tmp_path / "m")
    with pytest.raises(InputError, match="is a file"):
        found.save(tmp_path / "m/genes.csv", overwrite=True)


@pytest.mark.parametrize("saved", [False, True])
def test_nodes_carry_module_degree_and_membership(found, result, saved, tmp_path):
    found.save(tmp_path / "m")
    fabdask.export(result, tmp_path / "n.graphml", modules=tmp_path / "m" if saved else found, top=900)
    graph = networkx.read_graphml(tmp_path / "n.graphml")
    assert graph.number_of_edges() == 900
    for node, facts in graph.nodes(data=True):
        assert (facts["degree"], facts["module"]) == (graph.degree[node], found.labels[facts["name"]])
        assert facts["membership"] == pytest.approx(found.genes.loc[facts["name"], "membership"])
    with pytest.raises(InputError, match="holds no modules"):
        fabdask.export(result, tmp_path / "o.graphml", modules=tmp_path)


def test_exports_end_with_labels(data, tmp_path):
    symbols = {gene: f'={gene}<,"' for gene in data.columns}
    result = noted(data, gene_labels=symbols)[0]
    for name in ("e.csv", "e.parquet", "e.graphml"):
        fabdask.export(result, tmp_path / name, top=20)
    for table, guard in ((pd.read_csv(tmp_path / "e.csv"), "'"), (pd.read_parquet(tmp_path / "e.parquet"), "")):
        assert table.columns[-2:].tolist() == ["label_a", "label_b"]
        assert table["label_b"].tolist() == [guard + symbols[gene] for gene in table["gene_b"]]
    nodes = networkx.read_graphml(tmp_path / "e.graphml").nodes.values()
    assert {node["label"] == symbols[node["name"]] for node in nodes} == {True}


def test_anndata_gets_modules_in_var_and_eigengenes_in_obsm(data, tmp_path):
    adata = anndata.AnnData(data, pd.DataFrame({"site": ["B"] * 5 + ["A"] * 75}, data.index))
    found = fabdask.modules(noted(adata, subset="site=A", exclude_genes=["G1"])[0], adata)
    found.annotate(adata)
    assert adata.var["module"].to_dict() == {**found.labels, "G1": -1}
    np.testing.assert_array_equal(adata.obsm["module_eigengenes"], found.eigengenes.reindex(data.index))
    with pytest.raises(InputError, match="cannot be matched"):
        found.annotate(stranger := anndata.AnnData(data.add_prefix("x", axis=0)))
    assert "module" not in stranger.var


def test_after_pseudobulk_a_cell_gets_the_eigengenes_of_its_sum():
    data = planted()[0]
    counts = np.random.default_rng(0).poisson(np.repeat(30 * np.exp(data.to_numpy() / 3), 2, axis=0))
    obs = pd.DataFrame({"donor": np.repeat(data.index, 2)}, [f"c{i}" for i in range(160)])
    adata = anndata.AnnData(counts, obs, pd.DataFrame(index=data.columns))
    found = fabdask.modules(noted(adata, pseudobulk="donor", transform="logcpm")[0], adata)
    found.annotate(adata)
    assert len(found.table) >= 2
    np.testing.assert_array_equal(adata.obsm["module_eigengenes"], found.eigengenes.loc[obs["donor"]])


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@pytest.mark.parametrize("left_out", [[], ["G0"]])
def test_each_copy_of_a_repeated_name_keeps_its_own_module_and_row(data, left_out):
    names = data.columns.to_numpy().copy()
    names[[60, 90]], names[[3, 61]] = "G0", "nan"
    values = data.assign(**dict.fromkeys(left_out, 0.0))
    adata = anndata.AnnData(values.set_axis(names, axis=1))
    result, unique = noted(adata)[0], noted(values)[0]
    fabdask.modules(result, adata).annotate(adata)
    expected = fabdask.modules(unique, values).labels.reindex(data.columns, fill_value=-1)
    assert adata.var["module"].tolist() == expected.tolist()
    assert expected.iloc[[60, 90, 3, 61]].tolist() == [1, 2, 0, 1]
    np.testing.assert_allclose(
        fabdask.adjacency(result, order=adata.var_names).toarray(),
        fabdask.adjacency(unique, order=data.columns).toarray(),
    )


def test_a_copy_of_an_h5ad_differs_only_in_what_is_added(found, data, tmp_path):
    def contents(path):
        described = {}

        def describe(name, node):
            attributes = {key: np.asarray(value).tolist() for key, value in node.attrs.items()}
            described[name] = attributes, node[()].tolist() if isinstance(node, h5py.Dataset) else None

        with h5py.File(path) as file:
            file.visititems(describe)
        return described

    var = pd.DataFrame({"note": pd.array([None, *data.columns[1:]], "string")}, data.columns)
    obs = pd.DataFrame(index=data.index.astype("string"))  # As anndata 0.14 stores names.
    with anndata.settings.override(allow_write_nullable_strings=True):
        anndata.AnnData(data.to_numpy(), obs, var).write_h5ad(
            tmp_path / "own.h5ad", convert_strings_to_categoricals=False
        )
    found.save(tmp_path / "m")
    words = ["modules", tmp_path / "m", "--annotate", tmp_path / "own.h5ad", "-o", tmp_path / "m"]
    CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    before, after = contents(tmp_path / "own.h5ad"), contents(tmp_path / "m/annotated.h5ad")
    before["var"][0]["column-order"] += ["module", "module_membership", "module_name"]
    assert {name: after[name] for name in before} == before
    assert after["var/module_name/categories"][0]["encoding-type"] == "string-array"
    assert after["obsm/module_eigengenes/_index"] == before["obs/_index"]
    assert anndata.read_h5ad(tmp_path / "m/annotated.h5ad").var["module"].tolist() == found.labels.tolist()
