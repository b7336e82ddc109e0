"""The memory that this process may use, on its machine and within its container or batch job.

psutil sees only the machine. distributed is slow to import, and reads only the limit of the topmost control group,
whereas Slurm and systemd set theirs further down.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

import psutil

_ROOT = Path("/")
_CGROUPS = (
    (r"\d+:(?:\w+,)*memory(?:,\w+)*", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ("0:", "", "memory.max", "memory.current", ""),
    ("0:", "", "memory.high", "memory.current", ""),
)
"""For cgroup v1 and v2: the line in /proc, the folder, the files of the limit and usage, and a prefix of counts."""


def total_memory() -> int:
    """The most bytes that this process and its children can ever have."""
    return min([psutil.virtual_memory().total, *(limit for limit, _ in _limits())])


def free_memory() -> int:
    """The bytes that this process can still take."""
    return min([psutil.virtual_memory().available, *(max(limit - used, 0) for limit, used in _limits())])


def _limits() -> Iterator[tuple[int, int]]:
    """Each limit on this process, with the bytes that count against it. A group's limit also binds those below it."""
    with contextlib.suppress(AttributeError, OSError):  # Only Linux has these.
        process, groups = psutil.Process(), (_ROOT / "proc/self/cgroup").read_text()
        if (limit := process.rlimit(psutil.RLIMIT_RSS)[1]) > 0:  # Slurm sets this even where it has no control groups.
            yield limit, process.memory_info().rss
        for line, mount, limit_file, usage_file, prefix in _CGROUPS:
            for own in map(Path, re.findall(rf"(?m)^{line}:/(.*)", groups)):
                for group in (own, *own.parents):
                    folder = _ROOT / "sys/fs/cgroup" / mount / group
                    # A container may see its own group as the topmost one, and a group without a limit says "max".
                    with contextlib.suppress(OSError, ValueError):
                        limit, used = (int((folder / name).read_text()) for name in (limit_file, usage_file))
                        # The usage includes cached files, which the kernel drops when it needs the room.
                        counts = (folder / "memory.stat").read_text()
                        cached = re.findall(rf"(?m)^{prefix}(?:in)?active_file (\d+)", counts)
                        yield limit, used - sum(map(int, cached))
