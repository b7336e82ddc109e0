"""Start a Dask scheduler here and its workers as Slurm jobs, and run a fabdask job file on them."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from dask_jobqueue import SLURMCluster
from dask_jobqueue.slurm import SLURMJob
from distributed import LocalCluster, Security
from distributed.system import MEMORY_LIMIT

LOOPBACK = "127.0.0.1"
CLUSTER_FAILED = 6
POLL_SECONDS = 30
LONGEST_WAIT_SECONDS = 3600
WORKER_NAME = f"fabdask-worker-{os.environ.get('SLURM_JOB_ID', os.getpid())}"


def site(*keys: str, default: Any = None) -> Any:
    """What the site's jobqueue.yaml sets, under a key or an older name of it. A keyword would replace that."""
    found = (dask.config.get(f"jobqueue.slurm.{key}", None, dask.config.collect()) for key in keys)
    return next(filter(None, found), default)


LOGS = site("log-directory", default="worker-logs")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("job", help="the TOML job file")
    parser.add_argument("--jobs", type=int, default=2, help="worker jobs")
    parser.add_argument("--cores", type=int, default=site("cores", default=4), help="cores, and so workers, in each")
    parser.add_argument("--memory", default=site("memory", default="8GB"), help="memory of each")
    parser.add_argument("--walltime", default=site("walltime", default="04:00:00"), help="time limit of each")
    parser.add_argument("--partition", help="where they are queued")
    parser.add_argument("--account", help="who pays for them")
    parser.add_argument(
        "--interface",
        default=site("interface"),
        help="the network between nodes, such as ib0; without it, all stay on this node",
    )
    options = parser.parse_args()
    if min(options.jobs, options.cores) < 1:
        parser.error("--jobs and --cores must be at least 1")
    return options


def one_time_keys(folder: Path) -> tuple[Security, list[str]]:
    """Whoever can reach a plain Dask scheduler can run code as you, so each run makes a certificate of its own."""
    made, cert, key = Security.temporary(), folder / "cert.pem", folder / "key.pem"
    cert.write_text(made.tls_ca_file)
    key.write_text(made.tls_client_key)
    files = {"cert": str(cert), "key": str(key)}
    roles = {f"tls_{role}_{kind}": files[kind] for role in ("client", "scheduler", "worker") for kind in files}
    flags = ["--tls-ca-file", str(cert), "--tls-cert", str(cert), "--tls-key", str(key)]
    return Security(require_encryption=True, tls_ca_file=str(cert), **roles), flags


def sbatch(header: str) -> list[str]:
    """SBATCH_* variables override a script's directives, but not the command line. So those are given there too."""
    return ["sbatch", *shlex.split(header.replace("#SBATCH", ""), comments=True)]


class WorkerJob(SLURMJob):
    @property
    def submit_command(self) -> str:
        return shlex.join(sbatch(self.job_header))


def make_cluster(options: argparse.Namespace, security: Security) -> SLURMCluster:
    scheduler = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0", **site("scheduler-options", default={})}
    # Of two directives the later counts, so flags come after the site's. The workers are found again by their name.
    given = {"job-name": WORKER_NAME, "partition": options.partition, "account": options.account}
    worker = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    if not (options.interface or {"host", "interface"} & set(scheduler)):
        scheduler["host"] = LOOPBACK
        worker += ["--host", LOOPBACK]
        given["nodelist"] = os.environ.get("SLURMD_NODENAME")
    directives = [f"--{name}={value}" for name, value in given.items() if value]
    # A task's memory is not the worker's to spill, so a paused worker would never resume.
    prologue = ["export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False"]
    return SLURMCluster(
        job_cls=WorkerJob,
        cores=options.cores,
        processes=options.cores,
        memory=options.memory,
        walltime=options.walltime,
        queue=options.partition,
        account=options.account,
        interface=options.interface,
        security=security,
        scheduler_options=scheduler,
        worker_extra_args=[*worker, *site("worker-extra-args", "extra", default=[])],
        job_extra_directives=[*site("job-extra-directives", "job-extra", default=[]), *directives],
        job_script_prologue=[*site("job-script-prologue", "env-extra", default=[]), *prologue],
        job_name=WORKER_NAME,
        log_directory=LOGS,
        python=site("python", default=shlex.quote(sys.executable)),
    )


def can_start(cluster: SLURMCluster) -> bool:
    """Whether to wait for the worker jobs. If they are tied to this node, it may have no room until this job ends."""
    ask = partial(subprocess.run, capture_output=True, text=True, env={**os.environ, "SLURM_TIME_FORMAT": "%s"})
    trial = ask([*sbatch(cluster.job_header), "--test-only"], input=cluster.job_script())
    if trial.returncode:
        print(f"Error: Slurm refuses the worker jobs. {trial.stderr.strip()}", file=sys.stderr)
        sys.exit(2)
    start = re.search(r"to start at (\d+) ", trial.stderr)
    if not start or f"--nodelist={os.environ.get('SLURMD_NODENAME')}" not in cluster.job_header:
        return True
    end = ask(["squeue", "--noheader", "--format=%e", f"--jobs={os.environ['SLURM_JOB_ID']}"]).stdout.strip()
    return int(start[1]) < min(int(end) if end.isdecimal() else math.inf, time.time() + LONGEST_WAIT_SECONDS)


def workers_in_this_job(options: argparse.Namespace, security: Security) -> LocalCluster:
    """As many of the workers as this job's own cores and memory can hold."""
    cores = int(os.environ.get("SLURM_CPUS_ON_NODE", CPU_COUNT))
    memory = min(int(os.environ.get("SLURM_MEM_PER_NODE", 0)) * 2**20 or MEMORY_LIMIT, MEMORY_LIMIT)
    each = min(parse_bytes(options.memory) // options.cores, memory)
    count = min(options.jobs * options.cores, cores, memory // each)
    print(
        f"Worker jobs cannot start beside this job, as on an exclusive partition, so it runs its own workers: {count}. "
        "For more, give sbatch more --cpus-per-task and --mem, or name an --interface to use other nodes.",
        file=sys.stderr,
    )
    dask.config.set({"distributed.worker.memory.pause": False})
    return LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        memory_limit=each,
        host=LOOPBACK,
        security=security,
        dashboard_address=f"{LOOPBACK}:0",
        scheduler_kwargs={"dashboard": False},
    )


def workers_are_gone() -> bool:
    queue = subprocess.run(["squeue", "--me", "--noheader", f"--name={WORKER_NAME}"], capture_output=True)
    return queue.returncode == 0 and not queue.stdout.strip()


def supervise(command: list[str], has_worker_jobs: bool) -> int:
    run = subprocess.Popen(command)
    signal.signal(signal.SIGTERM, lambda *_: run.terminate())
    while True:
        try:
            status = run.wait(POLL_SECONDS)
            return status if status >= 0 else 128 - status
        except subprocess.TimeoutExpired:
            if has_worker_jobs and workers_are_gone():
                print(f"All worker jobs have ended: see {LOGS}/.", file=sys.stderr)
                run.terminate()
                return run.wait() and CLUSTER_FAILED


def main() -> int:
    options = parse()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    for name in ("SBATCH_ARRAY_INX", "SBATCH_WAIT"):  # These would multiply the worker jobs, or wait for their end.
        os.environ.pop(name, None)
    subprocess.run(["scancel", "--me", f"--name={WORKER_NAME}"])  # Those that a killed attempt left.
    with tempfile.TemporaryDirectory(prefix=".fabdask-keys-", dir=".") as folder:
        # Worker jobs start in this folder too, and dask-jobqueue does not quote paths.
        security, flags = one_time_keys(Path(os.path.basename(folder)))
        cluster = make_cluster(options, security)
        try:
            has_worker_jobs = can_start(cluster)
            if has_worker_jobs:
                cluster.scale(jobs=options.jobs)
            else:
                cluster.close()
                cluster = workers_in_this_job(options, security)
            run = [sys.executable, "-m", "fabdask", "run", "--job", options.job]
            return supervise([*run, "--scheduler", cluster.scheduler_address, *flags], has_worker_jobs)
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            with contextlib.suppress(AssertionError):  # Raised if Slurm took only some of the jobs.
                cluster.close()


if __name__ == "__main__":
    sys.exit(main())
