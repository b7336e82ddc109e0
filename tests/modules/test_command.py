"""`fabdask modules`."""

import anndata
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from planted import planted

import fabdask
from fabdask._cli.main import cli


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, (data, factors) = tmp_path_factory.mktemp("modules"), planted()
    data.T.to_csv(folder / "data.csv")
    planted(seed=1, prefix="e")[0].T.to_csv(folder / "other.csv")
    pd.DataFrame({"=weight": factors[:, 1], "age": range(80)}, data.index).to_csv(folder / "traits.csv")
    (folder / "sets.gmt").write_text("\t".join(["third", "", *data.columns[85:100]]) + "\n")
    fabdask.correlation_test(folder / "data.csv", genes="rows", store=folder / "result.zarr")
    return folder


def run(files, output, *words):
    words = [str(files / word) if word.endswith((".csv", ".gmt")) else word for word in words]
    return CliRunner().invoke(cli, ["modules", str(files / "result.zarr"), "-o", str(output), *words])


@pytest.mark.slow
def test_everything_is_written_and_nothing_stale_is_left(files, found, tmp_path):
    done = run(files, tmp_path, "--traits", "traits.csv", "--gene-sets", "sets.gmt", "--other", "other.csv")
    assert done.exit_code == 0, done.exception
    for text in ("3 modules hold", "=weight (r = ", "third (15 genes", "3 of 3 modules, at FDR 0.05"):
        assert text in done.stdout
    assert pd.read_csv(tmp_path / "genes.csv")["module"].tolist() == found.labels.tolist()
    assert pd.read_csv(tmp_path / "traits.csv").iloc[0][["module", "trait"]].tolist() == [1, "'=weight"]
    assert pd.read_csv(tmp_path / "other_eigengenes.csv").columns.tolist() == ["sample", "M0", "M1", "M2"]
    assert (tmp_path / "traits.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in run(files, tmp_path).exception.args[0]
    (tmp_path / "notes.txt").write_text("mine")
    assert "No module of 60 or more" in run(files, tmp_path, "--overwrite", "--min-size", "60").stdout
    left = {path.stem for path in tmp_path.iterdir()}
    assert left == {"modules", "modules.manifest", "genes", "eigengenes", "membership", "network", "notes"}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--traits", "absent.csv"], "Check the path of --traits"),
        (["--trait-columns", "age"], "Add --traits"),
        (["--traits", "traits.csv", "--trait-columns", "age,wait"], "--trait-columns names wait"),
        (["--data", "other.csv"], "is not the data of this run"),
        (["--other", "data.csv"], "other cohort"),
        (["--merge", "nan"], "merge"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(files, tmp_path, words, message):
    assert message in run(files, tmp_path / "out", *words).exception.args[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_saved_modules_are_projected_and_written_to_an_h5ad(files, found, data, tmp_path):
    assert run(files, tmp_path / "m", "--traits", "traits.csv").exit_code == 0
    other = planted(seed=1, prefix="e")[0]
    for name, table in ("own", data), ("new", other):
        anndata.AnnData(table, obsm={"kept": table.to_numpy()[:, :2]}).write_h5ad(tmp_path / f"{name}.h5ad")
    words = ["modules", tmp_path / "m", "-o", tmp_path / "m", "--project", tmp_path / "new.h5ad"]
    done = CliRunner().invoke(cli, list(map(str, [*words, "--annotate", tmp_path / "own.h5ad"])))
    assert done.exit_code == 0, done.exception
    for name, values, scores in ("annotated", data, found.eigengenes), ("projected", other, found.project(other)):
        adata = anndata.read_h5ad(tmp_path / f"m/{name}.h5ad")
        np.testing.assert_allclose(adata.obsm["module_eigengenes"][["M0", "M1", "M2"]], scores, atol=1e-6)
        assert adata.var["module"].tolist() == found.labels.tolist()
        assert "kept" in adata.obsm
        np.testing.assert_array_equal(adata.X, values)
    assert (tmp_path / "m/traits.csv").exists()
    assert "used as they are" in CliRunner().invoke(cli, list(map(str, [*words, "--signed"]))).exception.args[0]
