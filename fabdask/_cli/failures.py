"""How a command ends: one message, and a status that tells a scheduler whether to try again."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click

from fabdask._cli.display import printable, warn
from fabdask._errors import BusyError, ClusterError, DiskFullError, FabdaskWarning, InputError, StoreError
from fabdask._storage.location import FULL_CODES, redact

STATUSES: tuple[tuple[type[BaseException], int], ...] = (
    (BusyError, 4),
    (StoreError, 3),
    (InputError, 2),
    (DiskFullError, 5),
    (ClusterError, 6),
)


class Stopped(BaseException):
    """A signal asked the command to stop. Its argument is the signal's number."""


def _stop(number: int, _: object) -> None:
    for each in (signal.SIGINT, signal.SIGTERM):
        signal.signal(each, signal.SIG_IGN)  # Let the clean-up finish.
    raise Stopped(number)


def describe(error: BaseException) -> tuple[int, str]:
    """The exit status and the message for an error."""
    if isinstance(error, Stopped):
        name = signal.Signals(error.args[0]).name
        return 128 + error.args[0], f"Stopped by {name}. Finished tiles are kept: the same command carries on."
    for kind, status in STATUSES:
        if isinstance(error, kind):
            return status, redact(str(error))
    if isinstance(error, OSError) and error.errno in FULL_CODES:
        return 5, "A disk or quota is full, perhaps that of TMPDIR. Free some space and run the same command again."
    if isinstance(error, MemoryError):
        return 1, "Out of memory. Use fewer --workers or a smaller --tile-size; --dry-run shows what a worker needs."
    remedy = "Check the path, its permissions and any credentials." if isinstance(error, OSError) else ""
    return 1, f"{type(error).__name__}: {redact(str(error))}. {remedy or 'FABDASK_DEBUG=1 shows the traceback.'}"


@contextlib.contextmanager
def exits_cleanly() -> Iterator[None]:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if issubclass(category, FabdaskWarning):
            warn(str(message))
        else:
            usual(message, category, *args, **kwargs)

    warnings.showwarning = show
    try:
        yield
    except click.ClickException as error:
        shown = io.StringIO()
        error.show(shown)
        click.echo(printable(redact(shown.getvalue())), err=True, nl=False)
        sys.exit(error.exit_code)
    except (Exception, Stopped) as error:
        if os.environ.get("FABDASK_DEBUG"):
            raise
        status, message = describe(error)
        click.echo(printable(message if isinstance(error, Stopped) else f"Error: {message}"), err=True)
        sys.exit(status)
