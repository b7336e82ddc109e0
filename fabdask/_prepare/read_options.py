"""Turns a call's options into those of the readers, and into the record of how its files were read."""

from __future__ import annotations

import os
import re
from typing import Any

from fabdask._checks import as_names
from fabdask._io.options import ReadOptions
from fabdask._options.declaration import RepeatedFlag, declared
from fabdask._options.inputs import ReadingOptions
from fabdask._store.location import Location


def cohort_options(given: ReadingOptions, external: bool = False) -> ReadOptions:
    def chosen(name: str) -> Any:
        return (external and getattr(given, f"external_{name}")) or getattr(given, name)

    columns = getattr(given, "external_columns" if external else "columns")
    return ReadOptions(
        **{name: chosen(name) for name in ("genes", "layer", "sheet")},
        **{name: getattr(given, name) for name in ("encoding", "separator", "decimal", "storage_options")},
        columns=columns,
        external=external,
    )


def reading_of(given: ReadingOptions, data: Any, against: Any = None) -> dict[str, Any]:
    """What a result keeps in order to read its data again. URLs that may hold a secret are left out."""
    asked = {name: getattr(given, name) for name in declared(ReadingOptions) if name != "storage_options"}
    kept = {
        name: value if isinstance(value, str) else as_names(value) for name, value in asked.items() if value is not None
    }
    for key, table in {"path": data, "against_path": against}.items():
        if isinstance(table, str | os.PathLike):
            location = Location.of(table, given.storage_options)
            if os.path.isfile(location.url) or os.path.isdir(location.url) or not re.search("[?@]|^/", location.url):
                kept[key] = location.url
    return kept


def side_options(given: ReadingOptions) -> ReadOptions:
    return ReadOptions(encoding=given.encoding, storage_options=given.storage_options)


def values_of(given: Any) -> list[Any]:
    """The values of an option that may have been given several times, or not at all."""
    return [] if given is None else list(given) if isinstance(given, RepeatedFlag) else [given]


def tables_of(given: Any) -> list[Any]:
    """As `values_of`, but a list of files or tables is allowed too. A list of rows is one table."""

    def is_table(item: Any) -> bool:
        return isinstance(item, str | os.PathLike) or len(getattr(item, "shape", ())) == 2

    return list(given) if isinstance(given, list | tuple) and all(map(is_table, given)) else values_of(given)


def file_name(given: Any) -> str:
    """A file's name without its folder or the query of its URL. It is empty for anything but a file."""
    return os.path.basename(os.fspath(given).partition("?")[0]) if isinstance(given, str | os.PathLike) else ""
