"""The files of deploy/slurm, on the one-node Slurm that .ci/services.py starts. No other Slurm is ever used."""

import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from jobs.harness import RECORD, ROOT, TILE_SIZE, TILES, absent, assert_same, finished_chunks, need, records, wait_until

import fabdask


class Slurm:
    def __init__(self, folder, environment):
        self.folder, self.environment, self.job = folder, environment, None

    def ask(self, *command, env=None):
        environment = {**self.environment, **(env or {})}
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *options, env=None):
        small = "--jobs", "2", "--cores", "1", "--memory", "1GB"
        self.job = self.ask("sbatch", "--parsable", "fabdask.sbatch", "job.toml", *small, *options, env=env)

    def field(self, name):
        return self.ask("scontrol", "show", "job", self.job).partition(f" {name}=")[2].split()[0]

    def workers(self):
        return self.ask("squeue", "--noheader", "--format=%i", f"--name=fabdask-worker-{self.job}").split()

    @property
    def log(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("**/fabdask-*.*")))

    def wait(self, condition, what):
        wait_until(lambda: condition() or self.field("JobState") in ("COMPLETED", "FAILED", "CANCELLED"), what)
        assert condition(), f"the job ended before {what}:\n{self.log}"

    def ends(self, state):
        self.wait(lambda: self.field("JobState") == state, f"it was {state}")
        wait_until(lambda: not self.workers(), "the worker jobs to end")


@pytest.fixture
def slurm(shell, study, tmp_path):
    if not (conf := os.environ.get("FABDASK_TEST_SLURM_CONF")):
        absent("there is no test Slurm: .ci/run installs and starts one")
    need("dask_jobqueue", "cryptography")
    folder = shutil.copytree(ROOT / "deploy" / "slurm", tmp_path / "my study")
    for path in (study.data, study.external):
        shutil.copy(path, folder)
    with (folder / "job.toml").open("a") as file:
        file.write(f"tile_size = {TILE_SIZE}\n")
    slurm = Slurm(folder, {**shell.environment, "SLURM_CONF": conf, "PYTHON": sys.executable})
    yield slurm
    if slurm.job:
        slurm.ask("scancel", "--quiet", slurm.job, *slurm.workers())


def listening(folder):
    ours = {each.pid for each in psutil.process_iter(["cwd"]) if each.info["cwd"] == str(folder)}
    return {one.laddr.ip for one in psutil.net_connections() if one.pid in ours and one.status == psutil.CONN_LISTEN}


def write_study_of_subjects(folder):
    """320 genes under a batch effect, measured twice in each of 60 donors. Returns an undisturbed run's result."""
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(60), 2)
    modules = np.repeat(rng.normal(size=(60, 64)), 5, axis=1)
    by_donor = rng.normal(size=(60, 1)) * rng.normal(size=320) + modules + rng.normal(size=(60, 320))
    samples = pd.Index([f"s{row}" for row in range(120)], name="sample")
    values = by_donor[donors] + rng.normal(size=(120, 320))
    pd.DataFrame(values, samples).add_prefix("G").to_csv(folder / "data.csv")
    pd.DataFrame({"donor": [f"d{donor}" for donor in donors]}, samples).to_csv(folder / "samples.csv")
    settings = {"genes": "columns", "subject": ["donor"], "adjust_hidden": True, "tile_size": 80}
    paths = {"data": "data.csv", "annotations": "samples.csv", "output": "result.zarr", "summary": "summary.json"}
    (folder / "job.toml").write_text(
        "".join(f"{key} = {json.dumps(value)}\n" for key, value in (paths | settings).items())
    )
    return fabdask.correlation_test(folder / "data.csv", annotations=folder / "samples.csv", **settings)


def test_a_job_at_its_time_limit_requeues_itself_and_resumes(slurm, faults):
    expected = write_study_of_subjects(slurm.folder)
    assert (expected.attrs["n_samples"], expected.attrs["adjust_hidden"]) == (60, 1)
    out, trap = slurm.folder / "result.zarr", faults().add("hold", RECORD, after=4)
    slurm.submit(env=trap.environment)
    slurm.wait(lambda: trap.struck() and len(records(out)) == 4, "four tiles were finished")
    assert listening(slurm.folder) == {"127.0.0.1"}
    assert "tls://127.0.0.1" in slurm.log
    kept = finished_chunks(out)

    trap.disarm()
    # The job asks to be warned two minutes before its limit, so Slurm does that at its next check.
    slurm.ask("scontrol", "update", f"JobId={slurm.job}", "TimeLimit=2")
    slurm.wait(lambda: "Stopped by SIGTERM" in slurm.log, "it stopped")
    slurm.ask("scontrol", "update", f"JobId={slurm.job}", "TimeLimit=60")
    slurm.ends("COMPLETED")
    assert slurm.field("Restarts") == "1"
    assert_same(out, expected)
    assert fabdask.discoveries(out).equals(fabdask.discoveries(expected))
    summary = json.loads((slurm.folder / "summary.json").read_text())
    assert (summary["tiles_reused"], summary["tiles_computed"]) == (4, TILES - 4)
    assert kept.items() <= finished_chunks(out).items()
    assert not list(slurm.folder.glob(".fabdask-keys-*"))


def test_a_cancelled_job_takes_its_workers_with_it(slurm, faults):
    trap = faults().add("hold", RECORD)
    slurm.submit("--jobs", "1", "--cores", "2", "--interface", "lo", env=trap.environment)
    slurm.wait(trap.struck, "the first tile")
    slurm.ask("scancel", slurm.job)
    slurm.ends("CANCELLED")
    assert slurm.field("Restarts") == "0"


@pytest.mark.parametrize("fault", ["input", "partition"])
def test_a_mistake_fails_the_job_and_is_not_requeued(slurm, fault):
    if fault == "input":
        (slurm.folder / "data.csv").unlink()
    slurm.submit("--partition", "main" if fault == "input" else "absent")
    slurm.ends("FAILED")
    assert (slurm.field("ExitCode"), slurm.field("Restarts")) == ("2:0", "0")
    assert {"input": "data.csv does not exist", "partition": "Invalid partition"}[fault] in slurm.log


@pytest.mark.parametrize(
    "keys", [("job-script-prologue", "job-extra-directives", "worker-extra-args"), ("env-extra", "job-extra", "extra")]
)
def test_the_settings_of_the_site_reach_the_worker_jobs(slurm, study, keys):
    settings = [["echo module load >> loaded"], ["--comment=site", "--job-name=site"], ["--resources", "site=1"]]
    site = {**dict(zip(keys, settings, strict=True)), "log-directory": "site-logs", "walltime": "00:17:00"}
    (slurm.folder / "jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": site}}))
    slurm.submit("--jobs", "1", env={"DASK_CONFIG": str(slurm.folder / "jobqueue.yaml")})
    slurm.wait(slurm.workers, "a worker job was submitted")
    script = slurm.ask("scontrol", "write", "batch_script", slurm.workers()[0], "-")
    for words in ("#SBATCH --comment=site", "#SBATCH -t 00:17:00", "--resources site=1", "MEMORY__PAUSE=False"):
        assert words in script
    slurm.ends("COMPLETED")
    assert (slurm.folder / "loaded").read_text() == "module load\n"
    assert list((slurm.folder / "site-logs").iterdir())
    assert_same(slurm.folder / "result.zarr", study.expected)


def test_variables_of_sbatch_do_not_override_what_the_workers_are_given(slurm, faults):
    trap = faults().add("hold", RECORD)
    variables = {"JOB_NAME": "mine", "TIMELIMIT": "9", "MEM_PER_NODE": "5G", "OUTPUT": "fabdask-mine.log"}
    given = {f"SBATCH_{name}": value for name, value in variables.items()}
    slurm.submit("--jobs", "1", "--walltime", "00:17:00", env={**trap.environment, **given})
    slurm.wait(slurm.workers, "a worker job was submitted under its own name")
    worker = slurm.ask("scontrol", "show", "job", slurm.workers()[0])
    for words in ("TimeLimit=00:17:00", "MinMemoryNode=954M", "worker-logs/fabdask-worker"):
        assert words in worker
    assert "mine" not in worker
    slurm.ask("scancel", slurm.job)
    slurm.ends("CANCELLED")


def test_where_worker_jobs_cannot_share_its_node_the_job_runs_its_own_workers(slurm, study, faults):
    trap = faults().add("hold", RECORD)
    slurm.submit(env={**trap.environment, "SBATCH_PARTITION": "whole"})
    slurm.wait(trap.struck, "the first tile")
    assert "runs its own workers: 2" in slurm.log
    assert not slurm.workers()
    assert listening(slurm.folder) == {"127.0.0.1"}
    trap.release()
    slurm.ends("COMPLETED")
    assert_same(slurm.folder / "result.zarr", study.expected)
