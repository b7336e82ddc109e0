"""Start a Dask scheduler here and its workers as Slurm jobs, and run a fabdask job file on them."""

from __future__ import annotations

import argparse
import contextlib
import os
import shlex
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue import SLURMCluster
from distributed import Security

LOOPBACK = "127.0.0.1"
CLUSTER_FAILED = 6
POLL_SECONDS = 30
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


def submit(cluster: SLURMCluster, jobs: int) -> None:
    trial = subprocess.run(["sbatch", "--test-only"], input=cluster.job_script(), capture_output=True, text=True)
    if trial.returncode:
        print(f"Error: Slurm refuses the worker jobs. {trial.stderr.strip()}", file=sys.stderr)
        sys.exit(2)
    cluster.scale(jobs=jobs)


def workers_are_gone() -> bool:
    queue = subprocess.run(["squeue", "--me", "--noheader", f"--name={WORKER_NAME}"], capture_output=True)
    return queue.returncode == 0 and not queue.stdout.strip()


def supervise(command: list[str]) -> int:
    run = subprocess.Popen(command)
    signal.signal(signal.SIGTERM, lambda *_: run.terminate())
    while True:
        try:
            status = run.wait(POLL_SECONDS)
            return status if status >= 0 else 128 - status
        except subprocess.TimeoutExpired:
            if workers_are_gone():
                print(f"All worker jobs have ended: see {LOGS}/.", file=sys.stderr)
                run.terminate()
                return run.wait() and CLUSTER_FAILED


def main() -> int:
    options = parse()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    subprocess.run(["scancel", "--me", f"--name={WORKER_NAME}"])  # Those that a killed attempt left.
    with tempfile.TemporaryDirectory(prefix=".fabdask-keys-", dir=".") as folder:
        # Worker jobs start in this folder too, and dask-jobqueue does not quote paths.
        security, flags = one_time_keys(Path(os.path.basename(folder)))
        cluster = make_cluster(options, security)
        try:
            submit(cluster, options.jobs)
            run = [sys.executable, "-m", "fabdask", "run", "--job", options.job]
            return supervise([*run, "--scheduler", cluster.scheduler_address, *flags])
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            with contextlib.suppress(AssertionError):  # Raised if Slurm took only some of the jobs.
                cluster.close()


if __name__ == "__main__":
    sys.exit(main())
