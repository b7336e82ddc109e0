"""Progress for calls from Python: one line in a notebook or a terminal, which goes away again, and nothing in a log."""

from __future__ import annotations

import html
import shutil
import sys
import time
from typing import Any

from fabdask._words import printable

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
