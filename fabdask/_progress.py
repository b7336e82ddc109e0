"""How a user hears of progress and warnings: in a notebook, in a terminal, or in the log of a command."""

from __future__ import annotations

import contextlib
import os
import shutil
import sys
import time
import warnings
from datetime import timedelta
from typing import Any

from fabdask._checks import check_switch
from fabdask._errors import FabdaskWarning
from fabdask._messages import for_user, printable

PATIENCE = 1.0
"""Seconds for which a call shows no bar."""
_REFRESH, _LOG_SECONDS = 0.2, 10
_BAR = 20
_PACKAGE = os.path.dirname(__file__) + os.sep


class Observer:
    """Hears how the work is going. This one says nothing of it."""

    def progress(self, stage: str, done: int, total: int) -> None:
        """`done` of `total` steps of a stage are finished."""

    def inform(self, message: str) -> None:
        """A fact worth a line in a log."""

    def warn(self, message: str) -> None:
        """Something that bears on the p-values."""


class Display(Observer):
    """Shows a bar in a notebook or a terminal, unless `progress` is off, and always gives warnings.

    A call from Python gives them as Python's warnings. A command writes them to stderr, with the facts worth a line.
    Where that is no terminal, it writes its progress there too, as a line every few seconds.
    """

    def __init__(self, progress: bool = False, for_command: bool = False) -> None:
        self._is_on, self._for_command = check_switch("progress", progress), for_command
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        self._in_notebook = hasattr(shell, "kernel") and not for_command
        self._has_bar = self._in_notebook or bool(sys.stderr and sys.stderr.isatty())
        self._next, self._is_drawn = time.monotonic() + PATIENCE, False
        self._starts: dict[str, float] = {}
        self._handle: Any = None

    def __enter__(self) -> Display:
        return self

    def __exit__(self, *_: object) -> None:
        self._draw("", "")

    def inform(self, message: str) -> None:
        if self._is_on and self._for_command:
            self._draw("", "")
            log(message)

    def warn(self, message: str) -> None:
        self._draw("", "")
        if self._for_command:
            warn(message)
            return
        frame, level = sys._getframe(), 1  # The warning points at the user's own line.
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(for_user(message), FabdaskWarning, stacklevel=level)

    def progress(self, stage: str, done: int, total: int) -> None:
        if not self._is_on:
            return
        now, text, is_new = time.monotonic(), f"{printable(stage)}: {done:,} of {total:,}", stage not in self._starts
        if is_new or not done:
            self._starts[stage] = now
        if not self._has_bar:
            if self._for_command and (is_new or done == total or now > self._next):
                self._next = now + _LOG_SECONDS
                log(text)
        elif done >= total:
            self._draw("", "")
            self.inform(text)
        elif now >= self._next - _REFRESH * (not done):
            self._next, elapsed = now + _REFRESH, now - self._starts[stage]
            if done and elapsed > _LOG_SECONDS:
                text += f", with about {timedelta(seconds=round(elapsed * (total - done) / done))} to go"
            if self._in_notebook:
                from html import escape  # It is slow to import, and `--help` imports this file.

                self._draw(f'<progress value="{done}" max="{total}"></progress> {escape(text)}', text)
            else:
                self._draw("", f"[{'#' * (_BAR * done // total):<{_BAR}}] {text}")

    def _draw(self, markup: str, text: str) -> None:
        """Replace the bar. With no text, that clears it."""
        if not (text or self._is_drawn):
            return
        self._is_drawn, content = bool(text), {"text/html": markup, "text/plain": text}
        if not self._in_notebook:
            width = shutil.get_terminal_size().columns - 1
            sys.stderr.write(f"\r{text[:width]:<{width}}\r")
            sys.stderr.flush()
        elif self._handle is None:
            from IPython.display import display

            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)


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
