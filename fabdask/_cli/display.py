"""What commands print: progress and warnings to stderr, and summaries to stdout."""

from __future__ import annotations

import contextlib
import os
import re
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

from fabdask._messages import in_columns, printable

_LOG_SECONDS = 10


def log(message: str) -> None:
    """Write a line to stderr. Unless that is a terminal, the line starts with the time."""
    stamp = "" if sys.stderr.isatty() else time.strftime("%Y-%m-%d %H:%M:%S ")
    say(stamp + message)


def say(text: str) -> None:
    """Write a line to stderr. If the log is full or closed, the work goes on and the exit status is unchanged."""
    try:
        sys.stderr.write(printable(text) + "\n")
        sys.stderr.flush()
    except OSError:
        with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stderr.fileno())


def warn(message: str) -> None:
    log(f"Warning: {message}")


def show_facts(facts: Iterable[tuple[str, str]]) -> None:
    click.echo(in_columns(list(facts)))


def show_table(columns: Mapping[str, Sequence[str]]) -> None:
    """Print a table with a header. Columns of numbers are aligned to the right, and lines are never wrapped."""
    padded = []
    for title, cells in columns.items():
        texts = [re.sub(r"\s", " ", printable(text)) for text in (title, *cells)]
        pad = str.rjust if all(re.fullmatch(r"[<\d.e+-]+", text) for text in cells) else str.ljust
        width = max(map(len, texts))
        padded.append([pad(text, width) for text in texts])
    click.echo("\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True)))


class Display:
    """Shows the progress of a command: as bars on a terminal, and otherwise as a line every few seconds."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._bars: Any = None
        self._stages: dict[str, Any] = {}
        self._logged = 0.0

    def __enter__(self) -> Display:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bars:
            self._bars.stop()

    def inform(self, message: str) -> None:
        if not self._quiet:
            log(message)

    def warn(self, message: str) -> None:
        warn(message)

    def progress(self, stage: str, done: int, total: int) -> None:
        if self._quiet:
            return
        if sys.stderr.isatty():
            self._draw(stage, done, total)
        elif stage not in self._stages or done == total or time.monotonic() > self._logged + _LOG_SECONDS:
            self._stages[stage], self._logged = None, time.monotonic()
            log(f"{stage}: {done:,} of {total:,}")

    def _draw(self, stage: str, done: int, total: int) -> None:
        from rich import console, progress

        if not self._bars:
            columns = (
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(elapsed_when_finished=True),
            )
            self._bars = progress.Progress(
                *columns, console=console.Console(stderr=True), refresh_per_second=4, redirect_stdout=False
            )
            self._bars.start()
        if stage not in self._stages:
            self._stages[stage] = self._bars.add_task(printable(stage), total=total)
        self._bars.update(self._stages[stage], completed=done)
