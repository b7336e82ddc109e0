"""Passing changes to the whole process, for the few libraries that have no setting of a narrower scope."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable


class SharedChange(contextlib.ContextDecorator):
    """The first thread to enter makes the change, and the last to leave undoes it, with what `change` returned."""

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change, self._lock, self._inside = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._undo = self._change()
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo()
