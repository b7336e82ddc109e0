"""Runs fabdask as a user does, in processes of its own, and watches them."""

import contextlib
import importlib.util
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import psutil
import pytest

import fabdask

ROOT = Path(__file__).parents[2]
PATIENCE = 240
"""Seconds after which a wait counts as a hang. No test depends on how long anything takes."""
TILE_SIZE, TILES = 20, 10
RECORD = r"run/tiles/\d+\.\d+\.npz$"


def absent(reason):
    """Skip, except under .ci/run, which provides everything."""
    if os.environ.get("FABDASK_TEST_EVERYTHING"):
        pytest.fail(reason)
    pytest.skip(reason)


def need(*packages):
    for package in packages:
        if not importlib.util.find_spec(package):
            absent(f"{package} is not installed: `make test-all EXTRAS=ci` installs it")


def need_programs(*programs):
    for program in programs:
        if not shutil.which(program):
            absent(f"the program {program} is not on the PATH: .ci/run shows how to install it")


def wait_until(condition, what, *alive):
    began = time.monotonic()
    while not (found := condition()):
        for job in alive:
            assert job.process.poll() is None or condition(), f"ended before {what}:\n{job.stderr}"
        waited = time.monotonic() - began
        assert waited < PATIENCE, f"gave up waiting for {what}:\n{[job.stderr for job in alive]}"
        time.sleep(
            min(0.02 + waited / 20, 0.5)
        )  # Some conditions start a process, and would take a core for themselves.
    return found


class Faults:
    """What is to go wrong in the processes that are given `environment`."""

    def __init__(self, folder):
        self.folder, self.rules = folder, []
        folder.mkdir()

    def add(self, action, pattern, on="write", after=0, times=10**6):
        """`action` is "hold", "kill" or an errno. It spares the first `after` matches, and strikes `times`."""
        name = f"rule{len(self.rules)}"
        self.rules.append(
            {"name": name, "action": action, "pattern": pattern, "on": on, "after": after, "times": times}
        )
        (self.folder / "rules.json").write_text(json.dumps(self.rules))
        return self

    @property
    def environment(self):
        return {"FABDASK_TEST_FAULTS": str(self.folder), "PYTHONPATH": f"{Path(__file__).parent / 'faults'}:{ROOT}"}

    def struck(self):
        """The process of each strike so far."""
        return [int(path.suffix[1:]) for path in self.folder.glob("*.struck.*")]

    def disarm(self):
        """Spare the processes that start from now on."""
        (self.folder / "rules.json").write_text("[]")

    def release(self):
        (self.folder / "released").touch()


class Job:
    """A command in a session of its own, with its output in files."""

    def __init__(self, command, folder, environment, **popen):
        self.mark = uuid.uuid4().hex
        self._logs = [folder / f"{self.mark}.{stream}" for stream in ("out", "err")]
        with self._logs[0].open("wb") as out, self._logs[1].open("wb") as err:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                env={**environment, "FABDASK_TEST_JOB": self.mark},
                start_new_session=True,
                **{"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err, **popen},
            )

    @property
    def stdout(self):
        return self._logs[0].read_text()

    @property
    def stderr(self):
        return self._logs[1].read_text()

    def members(self):
        """The live processes of its session."""
        found = []
        for pid in psutil.pids():
            with contextlib.suppress(psutil.Error, OSError):
                if os.getsid(pid) == self.process.pid and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    found.append(psutil.Process(pid))
        return found

    def signal_all(self, number):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def kill(self):
        if self.process.poll() is None or self.members():
            self.signal_all(signal.SIGKILL)
        self.process.wait()
        wait_until(lambda: not self.members(), "the killed processes to go")

    def ends(self, status=0):
        """Wait, and check the status, that no traceback was shown and that no process is left."""
        assert self.process.wait(PATIENCE) == status, self.stderr
        wait_until(lambda: not self.members(), "the job's other processes to end")
        assert "Traceback" not in self.stderr, self.stderr
        return self


class Shell:
    """Starts commands in one folder, and kills those that a test leaves."""

    def __init__(self, folder):
        self.folder, self.jobs = folder, []
        self._logs = folder / "logs"
        self._logs.mkdir()
        foreign = ("AWS_", "FSSPEC_", "DASK_", "SLURM_", "SBATCH_", "FABDASK_DEBUG")
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
        self.environment["AWS_EC2_METADATA_DISABLED"] = "true"

    def start(self, *command, env=None, under=(), **popen):
        # A test run that was started in the background has passed on its deafness to Ctrl-C.
        before = signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            environment = {**self.environment, **(env or {})}
            job = Job((*under, *command), self._logs, environment, **{"cwd": self.folder, **popen})
        finally:
            signal.signal(signal.SIGINT, before)
        self.jobs.append(job)
        return job

    def fabdask(self, *arguments, **keywords):
        return self.start(sys.executable, "-m", "fabdask", *arguments, **keywords)

    def scheduler(self, *flags, **keywords):
        """A separately started scheduler on loopback, and its address."""
        file = self._logs / f"{uuid.uuid4().hex}.json"
        where = "--host", "127.0.0.1", "--port", "0", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        job = self._dask("scheduler", *where, "--scheduler-file", file, *flags, **keywords)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"), "the scheduler", job)
        return job, json.loads(file.read_text())["address"]

    def worker(self, address, *flags, **keywords):
        where = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        return self._dask("worker", address, *where, "--nthreads", "1", "--no-nanny", *flags, **keywords)

    def _dask(self, role, *arguments, **keywords):
        return self.start(sys.executable, "-m", f"distributed.cli.dask_{role}", *arguments, **keywords)

    def summary(self):
        return json.loads((self.folder / "summary.json").read_text())

    def close(self):
        for job in self.jobs:
            job.kill()


def records(store):
    return sorted((store / "run" / "tiles").glob("*.npz"))


def stamps(paths):
    """What changes if a file is written again."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in paths if path.is_file()}


def finished_chunks(store):
    return stamps(store.joinpath("r", "c", *record.stem.split(".")) for record in records(store))


def assert_same(result, expected):
    found = (result if hasattr(result, "data_vars") else fabdask.open_result(result)).compute(scheduler="sync")
    assert list(found.gene_a.values) == list(expected.gene_a.values)
    assert set(found.data_vars) == set(expected.data_vars)
    for name in expected.data_vars:
        np.testing.assert_array_equal(found[name].values, expected[name].values, err_msg=name)
