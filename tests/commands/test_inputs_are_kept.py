"""No command or function replaces one of its inputs, or removes a file that it did not write."""

import os
import shutil
from pathlib import Path

import anndata
import fsspec
import pandas as pd
import pytest
from click.testing import CliRunner
from planted import planted
from scipy import io, sparse

import fabdask
from fabdask import InputError
from fabdask._cli.main import cli
from fabdask._cli.options import PathOrUrl

DATA, FACTORS = planted(n=40)
pytestmark = pytest.mark.filterwarnings("ignore::fabdask.FabdaskWarning")


def command(line):
    return CliRunner().invoke(cli, line.split(), catch_exceptions=False)


def everything():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        DATA.to_csv("data.csv")
        planted(n=40, seed=1, prefix="e")[0].to_csv("other.csv")
        pd.DataFrame({"weight": FACTORS[:, 1]}, DATA.index).to_csv("traits.csv")
        anndata.AnnData(DATA).write_h5ad("data.h5ad")
        Path("list.csv").write_text("G0\nG1\n")
        Path("empty.toml").touch()
        os.mkdir("cells")
        io.mmwrite("cells/matrix.mtx", sparse.coo_array(DATA.to_numpy().T))
        Path("cells/features.tsv").write_text("\n".join(DATA.columns) + "\n")
        fabdask.ingest("data.csv", "data.zarr", genes="columns")
        fabdask.correlation_test("data.csv", genes="columns", store="r.zarr")
        fabdask.correlation_test("data.csv", genes="columns", against="traits.csv", store="against.zarr")
        fabdask.correlation_test("cells", store="cells.zarr")
        fabdask.compare("data.csv", "other.csv", genes="columns", store="c.zarr")
        fabdask.modules("r.zarr").save("m")
        command("modules m --annotate data.h5ad -o m")
        shutil.copy("data.csv", "r.zarr/run/data.csv")
        for name, target in {"link.csv": "data.csv", "link.html": "data.csv", "traits.html": "traits.csv"}.items():
            os.symlink(target, name)
        os.symlink("data.zarr", "link.zarr")
        os.symlink("r.zarr", "result")
        os.link("data.csv", "hard.csv")
    return folder


@pytest.fixture
def study(prepared, monkeypatch):
    monkeypatch.chdir(prepared)
    before = everything()
    yield
    assert everything() == before


@pytest.mark.usefixtures("study")
@pytest.mark.parametrize(
    "line",
    [
        "export r.zarr -o data.csv",
        "export r.zarr -o m/../data.csv",
        "export r.zarr -o file://{here}/data.csv",
        "export r.zarr -o simplecache::file://{here}/data.csv",
        "export r.zarr -o link.csv",
        "export r.zarr -o hard.csv",
        "export r.zarr --adjust by -o data.csv",
        "export r.zarr -o result/run/edges.csv",
        "export r.zarr --gene-list list.csv -o list.csv",
        "export r.zarr --modules m -o m/genes.csv",
        "export against.zarr -o traits.csv",
        "export c.zarr -o other.csv",
        "export cells.zarr -o cells/features.tsv",
        "report r.zarr -o link.html",
        "report r.zarr --traits traits.csv -o traits.html",
        "report r.zarr -o r.zarr/r/report.html",
        "modules r.zarr --traits traits.csv -o .",
        "modules r.zarr -o r.zarr/run",
        "modules m -o r.zarr/run",
        "modules r.zarr --project m/annotated.h5ad -o m",
        "modules m --annotate m/annotated.h5ad -o m",
        "run r.zarr/run/data.csv -o result",
        "run data.csv --covariates result/run/data.csv -o r.zarr",
        "run data.zarr -o link.zarr/annotations/r.zarr",
        "run --job empty.toml data.csv -o new.zarr --summary empty.toml",
        "run data.csv --exclude-genes empty.toml -o new.zarr --summary empty.toml",
        "run data.zarr -o new.zarr --summary data.zarr/zarr.json",
        "compare data.csv r.zarr/run/data.csv -o r.zarr",
        "ingest data.zarr -o link.zarr",
    ],
)
def test_an_output_that_would_replace_an_input_is_refused(line):
    with pytest.raises(InputError, match="an input is never changed"):
        command(f"{line.format(here=Path.cwd())} --overwrite")


def test_every_flag_that_names_a_file_counts_as_an_input():
    """The check finds the inputs by the type of their flags. `validate` writes nothing."""
    for name in set(cli.list_commands(None)) - {"validate"}:
        for each in cli.get_command(None, name).params:
            assert isinstance(each.type, PathOrUrl) or each.type.name not in ("path", "file", "directory", "filename")


@pytest.mark.usefixtures("study")
def test_the_functions_refuse_the_same():
    held, found = fabdask.correlation_test("data.csv", genes="columns"), fabdask.Modules.open("m")
    for write in (
        lambda: fabdask.export(held, "hard.csv", overwrite=True),
        lambda: fabdask.export(held.isel(gene_a=[0]), "data.csv", overwrite=True),
        lambda: fabdask.export("r.zarr", "m/membership.csv", modules=found, overwrite=True),
        lambda: fabdask.report(held, "link.html", overwrite=True),
        lambda: fabdask.report(held, "traits.html", traits=Path("traits.csv"), overwrite=True),
        lambda: found.save("result/run/modules"),
        lambda: fabdask.correlation_test("r.zarr/run/data.csv", store="result", overwrite=True),
        lambda: fabdask.correlation_test(DATA, ["other.csv", "r.zarr/run/data.csv"], store="r.zarr", overwrite=True),
        lambda: fabdask.compare(DATA, "r.zarr/run/data.csv", store="r.zarr", overwrite=True),
        lambda: fabdask.ingest("link.zarr", "data.zarr", overwrite=True),
    ):
        with pytest.raises(InputError, match="an input is never changed"):
            write()


def test_an_input_at_a_url_is_kept():
    with fsspec.open("memory://kept/data.csv", "w") as file:
        DATA.to_csv(file)
    result = fabdask.correlation_test("memory://kept/data.csv", genes="columns")
    with pytest.raises(InputError, match="an input is never changed"):
        fabdask.export(result, "memory://kept/data.csv", overwrite=True)
    fsspec.filesystem("memory").rm("kept", recursive=True)


def test_outputs_may_lie_beside_inputs(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared / "cells", tmp_path / "cells"))
    shutil.copytree(prepared / "m", "m")
    shutil.copytree(prepared / "r.zarr", "copy.zarr")
    for _ in range(2):
        assert fabdask.export("copy.zarr", "copy.zarr/edges.csv", overwrite=True)
        assert command("run . -o r.zarr --summary r.zarr.json --dry-run").exit_code == 0
        fabdask.export(fabdask.correlation_test("."), "top_genes.csv", overwrite=True)
        assert fabdask.export(prepared / "r.zarr", "m/edges.csv", modules="m", overwrite=True)


def test_modules_share_a_folder_with_the_users_files_of_the_same_names(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "traits.csv", "annotated.h5ad", "dendrogram.csv", "modules.png":
        Path(name).write_text("mine")
    before, found = everything(), fabdask.Modules.open(prepared / "m")
    found.save(".")
    command(f"modules . --project {prepared}/other.csv -o {tmp_path}")
    Path("projected_eigengenes.csv").write_text("now mine")
    found.save(".", overwrite=True)
    assert fabdask.Modules.open(".").labels.equals(found.labels)
    with pytest.raises(InputError, match=r"traits\.csv exists and is not as .* left alone"):
        command(f"modules . --traits {prepared}/traits.csv -o . --overwrite")
    assert before.items() <= everything().items()
    assert Path("projected_eigengenes.csv").read_text() == "now mine"


def test_the_anndata_of_an_earlier_release_goes_and_the_users_own_stays(prepared, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/release-0.3.0/modules", tmp_path / "m")
    older = shutil.copytree(folder, tmp_path / "older")
    shutil.copy(prepared / "data.h5ad", folder / "annotated.h5ad")
    shutil.copy(prepared / "m/annotated.h5ad", older)
    for each in folder, older:
        fabdask.Modules.open(prepared / "m").save(each, overwrite=True)
    assert {*os.listdir(folder)} - {*os.listdir(older)} == {"annotated.h5ad"}
