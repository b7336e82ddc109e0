"""Progress and warnings for calls from Python."""

from __future__ import annotations

import html
import os
import shutil
import sys
import time
import warnings
from typing import Any

from fabdask._checks import check_switch
from fabdask._errors import FabdaskWarning
from fabdask._messages import for_user, printable
from fabdask._prepare.run_log import SilentObserver

PATIENCE = 1.0
"""Seconds for which a call stays silent."""
_REFRESH = 0.2
_BAR = 20


class Progress:
    def __init__(self) -> None:
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        self._in_notebook = hasattr(shell, "kernel")
        self._watched = self._in_notebook or bool(sys.stderr and sys.stderr.isatty())
        self._next, self._shown = time.monotonic() + PATIENCE, False
        self._handle: Any = None

    def show(self, stage: str, done: int, total: int) -> None:
        if done >= total:
            self.clear()
        elif self._watched and (now := time.monotonic()) >= self._next - _REFRESH * (not done):
            self._next, self._shown, text = now + _REFRESH, True, f"{printable(stage)}: {done:,} of {total:,}"
            if self._in_notebook:
                self._display(f'<progress value="{done}" max="{total}"></progress> {html.escape(text)}', text)
            else:
                self._write(f"[{'#' * (_BAR * done // total):<{_BAR}}] {text}")

    def clear(self) -> None:
        if self._shown and self._in_notebook:
            self._display("", "")
        elif self._shown:
            self._write("")
        self._shown = False

    def _display(self, markup: str, text: str) -> None:
        from IPython.display import display

        content = {"text/html": markup, "text/plain": text}
        if self._handle is None:
            self._handle = display(content, raw=True, display_id=True)
        else:
            self._handle.update(content, raw=True)

    def _write(self, line: str) -> None:
        width = shutil.get_terminal_size().columns - 1
        sys.stderr.write(f"\r{line[:width]:<{width}}\r")
        sys.stderr.flush()


_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class PythonObserver(SilentObserver):
    def __init__(self, progress: bool = False) -> None:
        self._progress = Progress() if check_switch("progress", progress) else None

    def progress(self, stage: str, done: int, total: int) -> None:
        if self._progress:
            self._progress.show(stage, done, total)

    def warn(self, message: str) -> None:
        if self._progress:
            self._progress.clear()
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(for_user(message), FabdaskWarning, stacklevel=level)
