import subprocess
import sys

import dask
import pytest


@pytest.fixture(autouse=True)
def _without_threads():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs fabdask in an empty folder."""
    monkeypatch.delenv("FABDASK_DATA", raising=False)

    def command(*words):
        line = [sys.executable, "-m", "fabdask", *map(str, words)]
        return subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)

    return command
