"""The layout that CONTRIBUTING.md describes."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import fabdask
from fabdask._options.declaration import declared
from fabdask._options.settings import Settings
from fabdask._stats.methods import METHODS

PACKAGE = Path(fabdask.__file__).parent
PAGE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()
LAYERS = re.findall(r"^\| `(_\w+)/` \|", PAGE, re.MULTILINE)


def imports(path):
    """Wherever in the file they are."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_the_page_lists_every_folder():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_a_layer_imports_only_those_above_it():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        if own not in ("__init__.py", "__main__.py", "plot.py"):
            below = LAYERS[LAYERS.index(own) + 1 :] if own in LAYERS else LAYERS
            upward += [f"{path}: {name}" for name in imports(path) if set(name.split(".")[1:2]) & set(below)]
    assert not upward


def test_the_kernels_know_nothing_of_dask_or_of_files():
    used = {name.split(".")[0] for path in (PACKAGE / "_stats").rglob("*.py") for name in imports(path)}
    assert not used & {"dask", "distributed", "zarr", "fsspec", "xarray", "pandas"}


def test_the_engine_knows_the_methods_only_by_their_interface():
    assert tuple(METHODS) == declared(Settings)["method"][0].kind
    for path in (path for layer in ("_prepare", "_engine", "_result") for path in (PACKAGE / layer).rglob("*.py")):
        assert not re.search(r"settings\.method (==|!=|in|not in) ", path.read_text()), path
        assert not [name for name in imports(path) if re.search(rf"methods\.({'|'.join(METHODS)})\b", name)], path


def test_a_small_job_starts_no_cluster_and_imports_little(tmp_path):
    np.savetxt(
        tmp_path / "data.csv",
        np.random.default_rng(0).normal(size=(30, 20)),
        delimiter=",",
        comments="",
        header=",".join(f"G{gene}" for gene in range(20)),
    )
    words = [sys.executable, "-X", "importtime", "-m", "fabdask", "run", tmp_path / "data.csv", "--genes", "columns"]
    done = subprocess.run([*words, "-o", tmp_path / "r.zarr"], capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "numpy" in imported
    assert not imported & {"distributed", "pandas", "xarray", "matplotlib", "anndata", "zarr"}
    assert fabdask.open_result(tmp_path / "r.zarr").n_tested == 190


def test_no_files_import_each_other():
    names = {
        ".".join(["fabdask", *path.relative_to(PACKAGE).with_suffix("").parts]): path for path in PACKAGE.rglob("*.py")
    }
    graph = {
        name: {each if each in names else each.rpartition(".")[0] for each in imports(path)} & set(names)
        for name, path in names.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(names)  # A cycle raises an error.


def test_only_one_file_knows_the_earlier_formats():
    asks = re.compile(r"format_version\W* (==|<=?|>=?|!=) \d")
    files = [path for ending in ("py", "html") for path in PACKAGE.rglob(f"*.{ending}")]
    assert [path.name for path in files if asks.search(path.read_text())] == ["older_formats.py"]
