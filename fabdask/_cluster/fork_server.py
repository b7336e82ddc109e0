"""Starts and ends the process from which local workers are forked, and tunes how these processes allocate memory."""

from __future__ import annotations

import atexit
import contextlib
import ctypes
import multiprocessing
import os
import signal
import sys
from functools import cache

_WORKER_ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # Every tile needs the same few large arrays. Keeping their pages is a third faster than faulting them in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_ARENA_MAX": "1",
}
_MALLOPT = {"MALLOC_TRIM_THRESHOLD_": -1, "MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_ARENA_MAX": -8}


def set_environment() -> None:
    """Set the workers' environment. This also limits the BLAS of this process, if NumPy is not yet imported."""
    os.environ.update({name: value for name, value in _WORKER_ENVIRONMENT.items() if name not in os.environ})


def keep_pages() -> None:
    """Make this process reuse freed memory as a worker does, if its C library allows that."""
    with contextlib.suppress(AttributeError, OSError, TypeError, ValueError):
        for name, parameter in _MALLOPT.items():
            ctypes.CDLL(None).mallopt(parameter, int(os.environ.get(name, _WORKER_ENVIRONMENT[name])))


def return_pages() -> None:
    """Return freed memory to the system. After the inputs are read, that can be several times their size."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@cache
def start_method() -> str:
    """Start the fork server if possible, and return the multiprocessing start method for the workers."""
    set_environment()
    if sys.platform == "win32" or "forkserver" not in multiprocessing.get_all_start_methods():
        return "spawn"
    from multiprocessing import forkserver, resource_tracker

    forkserver.set_forkserver_preload(["fabdask._cluster.worker_imports"])
    # The resource tracker removes the semaphores of killed workers, and should not warn of them. Starting it resets
    # the signal mask, so that is done before the mask is set below.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
    # Ctrl-C reaches every process of a terminal. Workers inherit the mask, and leave the stopping to the command.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.ensure_running()
        atexit.register(kill_children)
    except OSError:  # TMPDIR is too long for the name of a socket, or cannot hold one.
        return "spawn"
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return "forkserver"


def kill_children() -> None:
    """End the workers and their fork server now. They would otherwise outlive this process by a moment."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if any(word.startswith("from multiprocessing.forkserver") for word in child.cmdline()):
                child.kill()
