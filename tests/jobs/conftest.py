import itertools
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from jobs.harness import TILE_SIZE, Faults, Shell

import fabdask

collect_ignore = ["faults"]


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Two cohorts of 80 genes as files, the flags and keywords that test them, and an undisturbed run's result."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    loadings = rng.normal(size=(3, 80))
    paths = folder / "data.csv", folder / "external.csv"
    for path in paths:
        values = rng.normal(size=(50, 3)) @ loadings + 2 * rng.normal(size=(50, 80))
        samples = [f"{path.stem}{row}" for row in range(50)]
        pd.DataFrame(values, samples, [f"G{gene}" for gene in range(80)]).to_csv(path)
    keywords = {"data": paths[0], "external": paths[1], "genes": "columns", "tile_size": TILE_SIZE}
    fabdask.correlation_test(**keywords, store=folder / "undisturbed.zarr")
    return SimpleNamespace(
        data=paths[0],
        external=paths[1],
        keywords=keywords,
        flags=[paths[0], "--external", paths[1], "--genes", "columns", "--tile-size", TILE_SIZE],
        store=folder / "undisturbed.zarr",
        expected=fabdask.open_result(folder / "undisturbed.zarr").compute(),
    )


@pytest.fixture
def shell(tmp_path):
    if sys.platform != "linux":
        pytest.skip("jobs are watched through Linux's sessions and signals")
    shell = Shell(tmp_path)
    yield shell
    shell.close()


@pytest.fixture
def faults(tmp_path):
    """Makes a new set of faults. Whatever they still hold is let go at the end."""
    numbers, made = itertools.count(), []

    def make():
        made.append(Faults(tmp_path / f"faults{next(numbers)}"))
        return made[-1]

    yield make
    for each in made:
        each.release()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def run(shell, study, out):
    """Starts `fabdask run` on the study, with two local workers unless a scheduler is named."""

    def start(*flags, **keywords):
        workers = () if {"--scheduler", "--workers"} & set(flags) else ("--workers", 2)
        return shell.fabdask("run", *study.flags, "-o", out, "--summary", "summary.json", *workers, *flags, **keywords)

    return start
