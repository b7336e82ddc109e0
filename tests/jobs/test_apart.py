"""Workers that share nothing with the client but the store, and machines that lack the calls of Unix."""

import errno
import re
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client
from jobs.harness import assert_same

import fabdask
from fabdask._engine import costs, run, standardised_cohorts
from fabdask._errors import StoreError


@pytest.fixture
def home(tmp_path, monkeypatch):
    """The client's working folder and temporary folder, where its inputs are too."""
    (home := tmp_path / "client").mkdir()
    monkeypatch.chdir(home)
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    for module in (standardised_cohorts, run):
        monkeypatch.setattr(module, "SMALL", 0)  # As with a large cohort, the workers would share its preparation.
    return home


@pytest.fixture
def strangers(shell, faults, home, study, tmp_path):
    """A cluster to which those folders are empty: through mounts of its own if allowed, else through failing opens."""
    hidden = [str(home), str(study.data.parent)]
    (elsewhere := tmp_path / "node").mkdir()
    apart = {"cwd": elsewhere, "env": {"TMPDIR": str(elsewhere)}}
    script = 'mount -t tmpfs none "$1" && mount -t tmpfs none "$2" && shift 2 && exec "$@"'
    hide = "unshare", "--map-root-user", "--mount", "sh", "-c", script, "-", *hidden
    if shutil.which("unshare") and subprocess.run([*hide, "true"], capture_output=True).returncode == 0:
        apart["under"] = hide
    else:
        apart["env"] |= faults().add(errno.ENOENT, "|".join(map(re.escape, hidden)), on="open").environment
    _, address = shell.scheduler(**apart)
    shell.worker(address, **apart)
    with Client(address) as client:
        client.wait_for_workers(1)
        assert isinstance(client.submit(study.data.read_bytes).exception(), FileNotFoundError)
        yield client


def test_workers_need_only_the_store(strangers, study, out, home, monkeypatch):
    def tasks_done():
        return sum(strangers.run(lambda dask_worker: dask_worker.state.executed_count).values())

    fabdask.ingest(study.data, "own.zarr", genes="columns")
    values = pd.read_csv(study.data, index_col=0).to_numpy()
    zarr.create_array("plain.zarr", data=values, dimension_names=["sample", "gene"])

    stored = fabdask.correlation_test(**{**study.keywords, "data": "own.zarr"}, store=out)
    assert_same(stored, study.expected)
    assert fabdask.export(stored, "edges.csv") == int((study.expected.q_fab <= 0.05).sum()) // 2
    plain = fabdask.correlation_test("plain.zarr", store=out, overwrite=True)
    np.testing.assert_allclose(plain.r.values, study.expected.r.values, atol=1e-12)

    before = tasks_done()
    assert_same(fabdask.correlation_test(**study.keywords), study.expected)  # With no store, tasks carry their genes.
    assert tasks_done() > before

    before = tasks_done()
    monkeypatch.setattr(costs, "_MAX_BYTES_SENT_WITH_TASK", 0)  # Unless those are too many.
    assert_same(fabdask.correlation_test(**study.keywords), study.expected)
    assert tasks_done() == before

    (out / "r/zarr.json").write_text("{}")
    with pytest.raises(StoreError, match="damaged"):
        fabdask.open_result(out).r.compute()
    assert sorted(path.name for path in home.iterdir()) == ["edges.csv", "own.zarr", "plain.zarr"]


WITHOUT_UNIX = """
import multiprocessing, os, signal, sys
import distributed, psutil  # They choose their own calls by the name of the platform, so os.getuid has to stay.
for name in ("pread", "pwrite", "preadv", "posix_fadvise", "fork", "sched_getaffinity", "O_DIRECTORY"):
    delattr(os, name)
del signal.pthread_sigmask
multiprocessing.get_all_start_methods = lambda: ["spawn"]
from fabdask._cli.main import main
main()
"""


def test_the_command_runs_without_the_calls_that_windows_lacks(shell, study, out):
    flags = "run", *study.flags, "-o", out, "--workers", 2
    shell.start(sys.executable, "-c", WITHOUT_UNIX, *flags).ends()
    assert_same(out, study.expected)
