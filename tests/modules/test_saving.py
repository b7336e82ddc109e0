"""Modules in files and in AnnData."""

import anndata
import networkx
import numpy as np
import pandas as pd
import pytest
from cohorts import noted
from planted import planted

import fabdask
from fabdask import InputError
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
