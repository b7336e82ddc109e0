"""How a command ends: one message, and a status that tells a scheduler whether to try again."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import click

from fabdask._cluster.fork_server import kill_children
from fabdask._errors import BusyError, ClusterError, DiskFullError, FabdaskWarning, InputError, StorageError, StoreError
from fabdask._progress import say, warn
from fabdask._store.credentials import redact
from fabdask._store.retries import FULL_CODES

STATUSES: tuple[tuple[type[BaseException], int], ...] = (
    (BusyError, 4),
    (StoreError, 3),
    (InputError, 2),
    (DiskFullError, 5),
    (ClusterError, 6),
    (StorageError, 7),
)
NOT_CALIBRATED = 8
_GRACE_SECONDS = 10
_received: list[int] = []


class Stopped(BaseException):
    """A signal asked the command to stop. Its argument is the signal's number."""


def _stop(number: int, _: object) -> None:
    """Raise `Stopped`, so that unfinished files are removed. If that stalls, or Ctrl-C comes again, exit at once."""
    _received.append(number)
    if len(_received) == 1:
        deadline = threading.Timer(_GRACE_SECONDS, _exit_now)
        deadline.daemon = True
        deadline.start()
        raise Stopped(number)
    if number == signal.SIGINT:
        _exit_now()


def _exit_now() -> None:
    try:
        kill_children()
        show_cursor = "\x1b[?25h\n" if os.isatty(2) else ""
        os.write(2, f"{show_cursor}{describe(Stopped())[1]}\n".encode())  # sys.stderr may be in mid-write.
    finally:
        os._exit(128 + _received[0])


@contextlib.contextmanager
def _signals_watched() -> Iterator[None]:
    """Exit if a signal arrives and its handler has not run after some seconds.

    Python runs a handler only when the main thread wakes, and a signal that is delivered to another thread does not
    wake it.
    """
    reader, writer = socket.socketpair()

    def watch() -> None:
        with reader:
            while number := reader.recv(1):
                if number[0] in (signal.SIGINT, signal.SIGTERM):
                    time.sleep(_GRACE_SECONDS)
                    if not _received:
                        _received.append(number[0])
                        _exit_now()

    with writer:
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            signal.set_wakeup_fd(earlier)


def describe(error: BaseException) -> tuple[int, str]:
    """The exit status and the message for an error."""
    if _received:  # Libraries turn an interruption into errors of their own.
        name = signal.Signals(_received[0]).name
        return 128 + _received[0], f"Stopped by {name}. A run keeps its finished tiles: the same command carries on."
    for kind, status in STATUSES:
        if isinstance(error, kind):
            return status, redact(str(error))
    if isinstance(error, OSError) and error.errno in FULL_CODES:
        return 5, "A disk or quota is full, perhaps that of TMPDIR. Free some space and run the same command again."
    if isinstance(error, PermissionError) or (isinstance(error, OSError) and error.errno == errno.EROFS):
        what = redact(f"{error.filename}: {error.strerror}" if error.filename else str(error)).rstrip(".")
        return 2, f"No access to {what}. Check its permissions and any credentials, here and on the workers."
    if isinstance(error, MemoryError):
        return 1, "Out of memory. Use fewer --workers or a smaller --tile-size; --dry-run shows what a worker needs."
    remedy = "Check the path, its permissions and any credentials." if isinstance(error, OSError) else ""
    return 1, f"{type(error).__name__}: {redact(str(error))}. {remedy or 'FABDASK_DEBUG=1 shows the traceback.'}"


@contextlib.contextmanager
def exits_cleanly() -> Iterator[None]:
    """Within this block, an error or a signal ends the command with one message and the status that fits it."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number, handler in handlers.items():
        if handler != signal.SIG_IGN:
            signal.signal(number, _stop)
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, FabdaskWarning):
            warn(str(message))
        else:
            usual(message, category, *args, **kwargs)

    warnings.showwarning = show
    try:
        with _signals_watched():
            yield
    except click.ClickException as error:
        shown = io.StringIO()
        error.show(shown)
        say(redact(shown.getvalue().rstrip()))
        sys.exit(error.exit_code)
    except (Exception, Stopped) as error:
        if os.environ.get("FABDASK_DEBUG"):
            raise
        status, message = describe(error)
        say(message if _received else f"Error: {message}")
        sys.exit(status)
    finally:
        warnings.showwarning = usual
        if not _received:
            for number, handler in handlers.items():
                signal.signal(number, handler)
