"""Turns a run's warnings into Python's, pointing at the user's own line."""

from __future__ import annotations

import os
import sys
import warnings

from fabdask._errors import FabdaskWarning
from fabdask._plan.journal import Silent

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Warner(Silent):
    def warn(self, message: str) -> None:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, FabdaskWarning, stacklevel=level)
