"""The JSON file in which `fabdask run --summary` says how a run stands."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Iterator
from typing import Any

from fabdask._cli.failures import describe
from fabdask._errors import InputError
from fabdask._store.location import Location
from fabdask._store.output import is_stream, new_file


@contextlib.contextmanager
def summarised(path: str | None, output: str) -> Iterator[dict[str, Any]]:
    """Write what the block puts into the dictionary, or else the error that ends it."""
    facts: dict[str, Any] = {}
    if path is None:
        yield facts
        return
    location = Location.of(path)
    if not is_stream(location):
        _check(location, Location.of(output))
        _write(location, {"status": "running"})  # A killed run must not leave an earlier run's success standing.
    try:
        yield facts
    except BaseException as error:
        status, message = describe(error)
        with contextlib.suppress(Exception):  # The first error is the one to show.
            _write(location, {"status": "failed", "exit_code": status, "error": message})
        raise
    _write(location, {"status": facts["status"], "exit_code": 0, **facts})


def _check(location: Location, output: Location) -> None:
    """Only an earlier summary may be replaced."""
    if f"{location}/".startswith(f"{output}/"):
        raise InputError(f"--summary {location} lies in the result, which holds nothing else. Put it beside that.")
    if not location.exists() or location.is_folder():
        return
    with location.open() as file, contextlib.suppress(ValueError, TypeError, KeyError):
        if not (content := file.read(2**24)) or json.loads(content)["fabdask_summary"]:
            return
    raise InputError(f"{location} exists and is not a fabdask summary. Choose another name for --summary.")


def _write(location: Location, facts: dict[str, Any]) -> None:
    with new_file(location, overwrite=True) as file:
        file.write(json.dumps({"fabdask_summary": 1, **facts}, indent=2).encode() + b"\n")
