"""What release 0.2.0 stored still serves every operation, even after a later release adds a setting."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import fabdask
from fabdask._cli.main import cli

RELEASED = Path(__file__).parent / "release-0.2.0"
DATA = {
    "plain": "--data tested.csv",
    "two-tables": "--data tested.csv --traits samples.csv",
    "comparison": "--data tested.csv --data other.csv",
    "counts": "--data counts.csv",
    "pseudobulk": "--data tested.csv",
}
"""The inputs of each store. They are no longer at the paths that the stores record."""
WHY_OUTDATED = {"counts": "size factors", "pseudobulk": "sums values that are not counts", "two-tables": "variances"}


def command(*words):
    done = CliRunner().invoke(cli, list(words), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def same_numbers(found, path, columns=None):
    expected = pd.read_csv(path).select_dtypes("number")
    np.testing.assert_allclose(
        found[columns or list(expected)], expected[columns or list(expected)], rtol=1e-4, atol=1e-9
    )


def every_operation():
    """In a copy of the released folder, with the dummy setting."""
    assert "--dummy" in command("run", "--help")
    for line in Path("commands.txt").read_text().splitlines():
        if line.startswith(("run", "compare")):
            said, name = command(*line.split(), "--summary", "summary.json"), Path(line.split()[-1]).stem
            assert json.loads(Path("summary.json").read_text())["tiles_computed"] == 0
            assert WHY_OUTDATED.get(name, "") in said
            assert ("The stored result is from fabdask 0.2.0" in said) == (name in WHY_OUTDATED)
    for name, files in DATA.items():
        store = f"{name}.zarr"
        assert "Pairs tested" in fabdask.summary(store)
        assert json.loads(command("info", store, "--json"))["status"] == "finished"
        same_numbers(fabdask.discoveries(store, 1, top=20), f"{name}.edges.csv")
        assert (
            fabdask.export(fabdask.readjust(store, "by"), f"{name}.parquet", 1) == fabdask.open_result(store).n_tested
        )
        command("report", store, "-o", f"{name}.html", *files.split())

    found = fabdask.modules("plain.zarr", "tested.csv", min_size=5)
    same_numbers(found.genes, "modules/genes.csv")
    same_numbers(found.project("other.csv").add_prefix("M"), "modules/other_eigengenes.csv")
    same_numbers(found.preservation("other.csv"), "modules/preservation.csv", ["genes", "coherence", "hub_agreement"])
    assert len(found.traits("samples.csv", ["weight", "sex"])) == len(pd.read_csv("modules/traits.csv"))
    fabdask.export("plain.zarr", "network.graphml", modules="modules")
    assert len(fabdask.modules("pseudobulk.zarr", "tested.csv", min_size=5).eigengenes) == 20

    # These values were divided by the totals, and not by size factors.
    found = fabdask.modules("counts.zarr", "counts.csv", min_size=5)
    same_numbers(found.eigengenes.rename(columns=str), "counts.eigengenes.csv")
    same_numbers(found.project("other_counts.csv").rename(columns=str), "counts.projected.csv")


@pytest.mark.slow
def test_released_stores_serve_every_operation_after_a_setting_is_added(tmp_path):
    package = shutil.copytree(Path(fabdask.__file__).parent, tmp_path / "later" / "fabdask")
    settings, field = package / "_options" / "settings.py", "    min_observed: int ="
    source = settings.read_text()
    settings.write_text(source.replace(field, f'    dummy: int = option(7, Group.JOB, "Does nothing.", int)\n{field}'))
    folder = shutil.copytree(RELEASED, tmp_path / "study")
    environment = {**os.environ, "PYTHONPATH": str(package.parent), "MPLBACKEND": "agg"}
    done = subprocess.run([sys.executable, __file__], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    every_operation()
