"""The limits of a container or a batch job, laid out as the kernel shows them, bind a run as the machine's do."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import fabdask
from fabdask._cluster import memory
from fabdask._cluster.runner import bytes_a_thread, cores

MB = 10**6
UNLIMITED = 2**63 - 4096


def v1(limit, used=300):
    stat = f"inactive_file 1\nactive_file 1\ntotal_inactive_file {150 * MB}\ntotal_active_file {50 * MB}\n"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": used * MB, "memory.stat": stat}


def v2(limit, high="max"):
    stat = f"anon {100 * MB}\ninactive_file {150 * MB}\nactive_file {50 * MB}\n"
    return {"memory.max": limit, "memory.high": high, "memory.current": 300 * MB, "memory.stat": stat}


LIMITED = {
    "Docker, v1": ("5:cpu,cpuacct:/docker/ab\n4:memory:/docker/ab\n0::/\n", {"memory": v1(400 * MB)}),
    "Kubernetes, v2": ("0::/\n", {"": v2(400 * MB)}),
    "Slurm, v1": (
        "4:memory:/slurm/uid_1/job_7/step_batch\n",
        {
            "memory": v1(UNLIMITED, 9000),
            "memory/slurm/uid_1/job_7": v1(400 * MB),
            "memory/slurm/uid_1/job_7/step_batch": v1(UNLIMITED),
        },
    ),
    "Slurm, v2": (
        "0::/system.slice/slurmstepd.scope/job_7/step_batch\n",
        {
            "system.slice/slurmstepd.scope/job_7": v2(400 * MB),
            "system.slice/slurmstepd.scope/job_7/step_batch": v2("max"),
            "system.slice/slurmstepd.scope/job_8": v2(MB),
        },
    ),
    "systemd, v2": ("0::/user.slice\n", {"user.slice": v2(900 * MB, high=400 * MB)}),
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    def lay_out(groups, folders):
        files = {
            f"sys/fs/cgroup/{folder}/{name}": text for folder, own in folders.items() for name, text in own.items()
        }
        for name, text in {**files, "proc/self/cgroup": groups}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=64_000 * MB, available=50_000 * MB))
    return lay_out


@pytest.mark.skipif(not psutil.LINUX, reason="control groups are Linux's")
@pytest.mark.parametrize("kind", LIMITED)
def test_a_limit_counts_less_what_is_used_and_cannot_be_dropped(machine, kind):
    machine(*LIMITED[kind])
    assert (memory.total_memory(), memory.free_memory()) == (400 * MB, 300 * MB)
    assert bytes_a_thread(0) == 300 * MB / cores()
    with pytest.raises(fabdask.InputError, match="too much for this machine's memory"):
        fabdask.correlation_test(np.random.default_rng(0).normal(size=(20, 1300)), genes="columns")


@pytest.mark.parametrize("layout", [None, ("0::/a\n", {"a": v2("max")}), ("4:memory:/\n", {"memory": v1(UNLIMITED)})])
def test_without_a_limit_the_machine_decides(machine, layout):
    if layout:
        machine(*layout)
    assert (memory.total_memory(), memory.free_memory()) == (64_000 * MB, 50_000 * MB)
