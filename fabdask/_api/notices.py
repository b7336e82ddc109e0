"""How a run speaks to a caller in Python: progress, and warnings that point at the caller's own line."""

from __future__ import annotations

import os
import sys
import warnings

from fabdask._api.progress import Progress
from fabdask._checks import check_switch
from fabdask._errors import FabdaskWarning
from fabdask._prepare.journal import Silent
from fabdask._spelling import for_user

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Warner(Silent):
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
