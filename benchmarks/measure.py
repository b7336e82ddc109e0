"""What a command costs, as a whole tree of processes."""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import psutil

Usage = dict[str, float]
_SAMPLE_SECONDS = 0.1
CHECKOUT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Command:
    words: Sequence[object]
    output: Path | None = None
    """A folder that the command writes. Its size is measured, and then it is removed."""
    folder: Path | None = None
    """Where it runs, and so whose fabdask it imports: by default, this checkout."""
    staged: bool = False
    """Whether to time the stages of `fabdask run`, to the second, from its log."""
    environment: Mapping[str, str] = field(default_factory=dict)
    afterwards: Callable[[], Usage] = dict
    """Called after each run, to clean up and to give further figures."""


class Medians(dict[str, Usage]):
    """The median of each figure of each command. `rounds` keeps the single runs."""

    def __init__(self, rounds: list[dict[str, Usage]]) -> None:
        self.rounds = rounds
        for name, usage in rounds[0].items():
            self[name] = {key: statistics.median(one[name][key] for one in rounds) for key in usage}


def _watch(root: psutil.Process, over: threading.Event, peaks: list[int]) -> None:
    """Sum resident memory, which counts shared pages once for each process and so errs on the high side."""
    tree = [root]
    while not over.wait(_SAMPLE_SECONDS):
        total = 0
        if len(peaks) % 3 == 1:
            with contextlib.suppress(psutil.Error):
                tree = [root, *root.children(recursive=True)]
        for process in tree:
            with contextlib.suppress(psutil.Error):
                total += process.memory_info().rss
        peaks.append(total)


def _busy_seconds() -> float:
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def _stages(log: str, ended: float, seconds: float) -> Usage:
    """The workers begin by reading or preparing a cohort. What comes before that is the command's own work."""
    starts = [
        re.findall(rf"^(\S+ \S+) (?:{stage}).*: 0 of", log, re.M)[0] for stage in ("Reading|Preparing", "Testing")
    ]
    shared, testing = (ended - datetime.fromisoformat(start).timestamp() - 0.5 for start in starts)
    return {"checking": seconds - shared, "preparing": shared - testing, "testing": testing}


def measure(command: Command) -> Usage:
    """A command reports figures of its own as a last line of JSON, or in fabdask's summary."""
    os.sync()
    with tempfile.TemporaryDirectory() as scratch:
        summary, over, peaks = Path(scratch, "summary.json"), threading.Event(), [0]
        words = [str(word) for word in command.words]
        words += ["--summary", str(summary)] if "run" in words else []
        began, busy = time.perf_counter(), _busy_seconds()
        folder, pipes = command.folder or CHECKOUT, {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        # A limit on the threads of BLAS would slow the programs that fabdask is compared with.
        environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
        environment |= {"PYTHONPATH": str(folder), **command.environment}
        with psutil.Popen(words, cwd=folder, env=environment, text=True, **pipes) as process:
            threading.Thread(target=_watch, args=(process, over, peaks), daemon=True).start()
            printed, complaints = process.communicate()
        seconds = time.perf_counter() - began
        over.set()
        if process.returncode:
            raise SystemExit(f"{' '.join(words)} failed:\n{complaints}")
        usage = {"seconds": seconds, "cores": (_busy_seconds() - busy) / seconds, "memory": max(peaks)}
        if command.staged:
            usage.update(_stages(complaints, time.time(), seconds))
        if summary.exists():
            usage.update(json.loads(summary.read_text())["discoveries"])
        elif printed.rstrip().endswith("}"):
            usage.update(json.loads(printed.splitlines()[-1]))
    if command.output:
        usage["written"] = sum(path.stat().st_size for path in command.output.rglob("*") if path.is_file())
        shutil.rmtree(command.output)
    return usage | command.afterwards()


def side_by_side(commands: dict[str, Command], repeats: int) -> Medians:
    """Measure each command several times. They take turns, so that a slow spell of the machine affects them all."""
    return Medians([{name: measure(command) for name, command in commands.items()} for _ in range(repeats)])
