"""The files of a scheduled job: the TOML file of its flags, and the JSON summary of how it ended."""

from __future__ import annotations

import contextlib
import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterator
from typing import Any

import click

from fabdask._cli.exit_status import describe
from fabdask._cli.options import PATH, PathOrUrl, given_inputs
from fabdask._errors import InputError
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, is_stream, lies_in, new_file

_GENE_LISTS = ("gene_list", "exclude_genes", "genes_of_interest")


def _load(context: click.Context, own: click.Parameter, path: str | None) -> None:
    """Make the values of the job file the defaults of the command's flags."""
    if path is None:
        return
    location = Location.of(path)
    try:
        given = tomllib.loads(location.read().decode("utf-8-sig"))
    except IsADirectoryError:
        raise InputError(f"The job file {location} is a folder. Give the path of a TOML file.") from None
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"The job file {location} does not exist. Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"The job file {location} is not TOML in UTF-8: {error}. Correct it.") from None
    known = {str(parameter.name): parameter for parameter in context.command.params if parameter is not own}
    values: dict[str, Any] = {}
    for key, value in given.items():
        name = key.replace("-", "_")
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            hint = (
                f"Did you mean {near[0]}?"
                if near
                else f"Use the flags of `fabdask {context.info_name} --help` as keys, outside any [section]."
            )
            raise InputError(f"The job file {location} has the unknown key {key!r}. {hint}")
        if name in values:
            raise InputError(f"The job file {location} sets {name} twice. Keep one.")
        if (name, value) != ("adjust_depth", "auto"):
            values[name] = _checked(known[name], value, location)
    context.default_map, context.meta["job"] = values, path


def _checked(parameter: click.Parameter, value: Any, job: Location) -> Any:
    """Refuse a value of the wrong type. Click would silently turn 2.5 into 2, for example."""
    kinds: tuple[type, ...] = (str,)
    if isinstance(parameter.type, click.types.BoolParamType):
        kinds = (bool,)
    elif isinstance(parameter.type, click.types.IntParamType):
        kinds = (int,)
    elif isinstance(parameter.type, click.types.FloatParamType):
        kinds = (float, int)
    items = value if parameter.multiple and isinstance(value, list) else [value]
    if any(type(item) not in kinds for item in items):
        wanted = {str: "text in quotes", bool: "true or false", int: "a whole number", float: "a number"}[kinds[0]]
        raise InputError(f"{parameter.name} in the job file {job} is {value!r}. Give {wanted}.")
    if isinstance(parameter.type, PathOrUrl) and job.is_local and not is_stream(job):
        # A path is relative to the job file. A list of genes, such as "a,b", is left as it is.
        for place, item in enumerate(items):
            path = os.path.join(os.path.dirname(job.url), os.path.expanduser(item))
            may_be_names = not os.path.exists(path) and not re.search(r"[/\\]|\.[A-Za-z]\w*$", item)
            if item and "://" not in item and not (may_be_names and parameter.name in _GENE_LISTS):
                items[place] = path
    return items if parameter.multiple else items[0]


JOB = click.option(
    "--job",
    type=PATH,
    metavar="FILE",
    callback=_load,
    is_eager=True,
    expose_value=False,
    help="Read these flags from a TOML file. A flag on the command line overrides the same key in the file.",
)


@contextlib.contextmanager
def summarised(path: str | None, output: str) -> Iterator[dict[str, Any]]:
    """Yield a dictionary, and write it to `path` as JSON when the block ends. After an error, write the error."""
    facts: dict[str, Any] = {}
    if path is None:
        yield facts
        return
    location = Location.of(path)
    if not is_stream(location):
        _check_summary_path(location, Location.of(output))
        _write(location, {"status": "running"})  # If the run is killed, an earlier success must not remain.
    try:
        yield facts
    except BaseException as error:
        status, message = describe(error)
        with contextlib.suppress(Exception):  # The first error is the one to show.
            _write(location, {"status": "failed", "exit_code": status, "error": message})
        raise
    _write(location, {"status": facts["status"], "exit_code": 0, **facts})


def _check_summary_path(location: Location, output: Location) -> None:
    """The summary may replace an earlier summary, but no other file."""
    if lies_in(location, output):
        raise InputError(
            f"--summary {location} lies in the result's folder, which may hold no other file. Put it outside."
        )
    check_new_file(location, True, given_inputs())
    if not location.exists():
        return
    with location.open() as file, contextlib.suppress(ValueError, TypeError, KeyError):
        content = file.read(2**24)
        if not content or json.loads(content)["fabdask_summary"]:
            return
    raise InputError(f"{location} exists and is not a fabdask summary. Choose another name for --summary.")


def _write(location: Location, facts: dict[str, Any]) -> None:
    with new_file(location, overwrite=True) as file:
        file.write(json.dumps({"fabdask_summary": 1, **facts}, indent=2).encode() + b"\n")
