"""Keeps a large output from piling up in the operating system's cache.

There it would crowd out other files and count against a job's memory. And a virtual machine may take several times
longer to find fresh pages than to fill them, so writing is fastest when the same few pages go round.
"""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections import deque

_FILES_IN_FLIGHT = 6
_recent: deque[str] = deque()
_lock = threading.Lock()


def release(path: str) -> None:
    """Start writing a new file to its disk, and drop the pages of an earlier one, which has got there by now."""
    if sys.platform != "linux" or not hasattr(os, "posix_fadvise"):
        return
    with _lock:
        _recent.append(path)
        paths = [path, _recent.popleft()] if len(_recent) > _FILES_IN_FLIGHT else [path]
    for each in paths:
        with contextlib.suppress(OSError), open(each, "rb", buffering=0) as file:  # It is only advice.
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
