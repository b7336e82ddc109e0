"""The command line, as a user meets it."""

import inspect
import json
import subprocess
import sys

import pandas as pd
import pytest
from cohorts import assert_same, related

import fabdask
from fabdask._cli.run import run

DATA, EXTERNAL = related(n_genes=30)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("commands")
    DATA.T.to_csv(folder / "tested.tsv.gz", sep="\t")
    EXTERNAL.iloc[:, 2:].to_csv(folder / "related.csv")
    return folder


@pytest.fixture(scope="module")
def command(folder):
    def command(line):
        return subprocess.run(
            [sys.executable, "-m", "fabdask", *line.split()], cwd=folder, capture_output=True, text=True
        )

    return command


@pytest.fixture(scope="module")
def ran(command):
    done = command(
        "run tested.tsv.gz --genes rows --external related.csv --external-genes columns -o r.zarr --tile-size 15"
    )
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture(scope="module")
def expected():
    return fabdask.correlation_test(DATA, EXTERNAL.iloc[:, 2:], tile_size=15)


def test_run_gives_the_librarys_result_and_a_summary(ran, folder, expected):
    assert_same(fabdask.open_result(folder / "r.zarr"), expected)
    fab, umpu = (len(fabdask.discoveries(expected, which=test)) for test in ("fab", "umpu"))
    for fact in ("40 samples x 30 genes", "28 genes matched", "435", f"FAB {fab}, UMPU {umpu}", str(folder / "r.zarr")):
        assert fact in ran.stdout
    assert "Testing" in ran.stderr
    assert "Testing" not in ran.stdout


@pytest.mark.usefixtures("ran")
def test_export(command, folder, expected):
    assert command("export r.zarr -o edges.csv --fdr 0.2 --adjust weighted --gene G4 --gene G5").returncode == 0
    table = fabdask.discoveries(fabdask.readjust(expected, "weighted"), 0.2, genes=["G4", "G5"])
    pd.testing.assert_frame_equal(pd.read_csv(folder / "edges.csv"), table, check_dtype=False, rtol=2e-4)


@pytest.mark.usefixtures("ran")
def test_info(command, expected):
    facts = json.loads(command("info r.zarr --json --fdr 0.1").stdout)
    assert facts["discoveries"]["fab"] == len(fabdask.discoveries(expected, 0.1))
    assert facts["settings"]["tile_size"] == 15
    assert "tile_size=15" in command("info r.zarr").stdout


@pytest.mark.usefixtures("ran")
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.csv -o new.zarr", "absent.csv"),
        ("run related.csv --genes columns -o new.zarr --ridge -1", "--ridge"),
        ("run related.csv --genes columns -o r.zarr", "--overwrite"),
        ("export r.zarr -o new.csv --gene G299", "Did you mean G29"),
        ("info related.csv", "related.csv"),
    ],
)
def test_bad_input_gets_one_message(command, folder, line, message):
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}
    done = command(line)
    assert done.returncode in (2, 3)
    assert message in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert not done.stdout
    assert before == {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_flags_mirror_the_keywords():
    flags = {option.name: option for option in run.params}
    keywords = dict(inspect.signature(fabdask.correlation_test).parameters)
    assert set(keywords) - set(flags) == {"store", "storage_options", "progress"}
    unset = run.make_context("run", ["data.csv", "-o", "result.zarr"]).params
    for name in set(keywords) & set(flags):
        if keywords[name].default not in (None, False, inspect.Parameter.empty):
            assert unset[name] == keywords[name].default, name


def test_help_imports_no_numerical_library():
    script = (
        "import sys; from fabdask._cli.main import cli; cli(['--help'], standalone_mode=False); print(*sys.modules)"
    )
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "calibrate" in shown
    assert not {"numpy", "dask", "zarr", "pandas"} & set(shown.split())
