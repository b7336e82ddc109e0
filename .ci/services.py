"""Run a command beside a private one-node Slurm on loopback. Needs root.

Usage: python .ci/services.py COMMAND...
"""

from __future__ import annotations

import contextlib
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

SLURM_CONF = """\
ClusterName=fabdask
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
KillWait=5
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
# The node claims room for a job and its workers, whatever the machine has.
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=16 RealMemory=64000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=whole Nodes=ALL OverSubscribe=EXCLUSIVE State=UP
"""


def free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def ask(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def wait(condition: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not (met := condition()) and time.monotonic() < deadline:
        time.sleep(0.2)
    return bool(met)


@contextlib.contextmanager
def daemon(log: Path, ready: Callable[[], object], *command: str) -> Iterator[None]:
    with log.open("wb") as file:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, start_new_session=True)
    try:
        if not wait(lambda: process.poll() is not None or ready(), 120) or process.poll() is not None:
            sys.exit(f"{log.stem} did not start:\n{log.read_text()}")
        yield
    finally:
        process.terminate()
        if not wait(lambda: process.poll() is not None, 10):
            process.kill()


@contextlib.contextmanager
def slurm(folder: Path, controller_port: int, node_port: int) -> Iterator[None]:
    host, conf, key = socket.gethostname().partition(".")[0], folder / "slurm.conf", folder / "munge.key"
    conf.write_text(SLURM_CONF.format(host=host, folder=folder, controller_port=controller_port, node_port=node_port))
    key.touch(0o600)
    key.write_bytes(os.urandom(128))
    os.environ["SLURM_CONF"] = os.environ["FABDASK_TEST_SLURM_CONF"] = str(conf)
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    munge = folder / "munge.socket"
    with (
        daemon(folder / "munged.log", munge.exists, "/usr/sbin/munged", "-F", f"--socket={munge}", *files),
        daemon(folder / "slurmctld.log", lambda: answers(controller_port), "/usr/sbin/slurmctld", "-D"),
        daemon(folder / "slurmd.log", lambda: ask("sinfo", "-ho", "%T") == "idle", "/usr/sbin/slurmd", "-D"),
    ):
        try:
            yield
        finally:
            ask("scancel", "--me")
            wait(lambda: not ask("squeue", "-h"), 30)


def main() -> int:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with tempfile.TemporaryDirectory(prefix="fabdask-ci-") as name:
        folder = Path(name)
        folder.chmod(0o755)  # munged insists that its socket can be reached.
        with slurm(folder, *free_ports(2)):
            return subprocess.run(sys.argv[1:]).returncode


if __name__ == "__main__":
    sys.exit(main())
