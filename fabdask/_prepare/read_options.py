"""Turns a call's options into those of the readers, and into the record of how its files were read."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from fabdask._checks import as_names
from fabdask._errors import InputError
from fabdask._io.options import ReadOptions, side_options
from fabdask._io.side_tables import read_sample_table
from fabdask._options.declaration import declared
from fabdask._options.inputs import CohortInputs, ReadingOptions, tables_of
from fabdask._prepare.second_table import read_as_matrix
from fabdask._store.location import Location


def cohort_options(given: CohortInputs, external: bool = False) -> ReadOptions:
    chosen = {name: getattr(given, name) for name in declared(ReadingOptions)}
    if external:
        chosen |= {name: getattr(given, f"external_{name}") or chosen[name] for name in ("genes", "layer", "sheet")}
        chosen["columns"] = given.external_columns  # type: ignore[attr-defined]
    return ReadOptions(**chosen, external=external, wanted_samples=partial(_described_samples, given))


def _described_samples(inputs: CohortInputs, labels: Sequence[str]) -> set[str]:
    """Those of an expression table's labels that the user's own tables of samples name."""
    named, options = set[str](), side_options(inputs)
    for option in ("covariates", "annotations", "external_covariates", "against", "external_against"):
        for table in filter(can_be_read_twice, tables_of(getattr(inputs, option, None))):
            # Another assay may have the same columns of lengths or p-values, so it is screened as expression is.
            if option.endswith("against") and (assay := read_as_matrix(table, labels, True, options)):
                named.update(label for label, row in zip(labels, assay.rows, strict=True) if row >= 0)
                continue
            with contextlib.suppress(InputError):  # A table's faults are reported when it is used.
                named.update(read_sample_table(table, options, labels, used=()).samples or ())
    return named


def can_be_read_twice(given: Any) -> bool:
    """Whether this is neither a pipe nor an iterator."""
    if isinstance(given, str | os.PathLike):
        return os.path.isfile(given) or os.path.isdir(given) or not os.path.exists(given)
    return not isinstance(given, Iterator)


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


def file_name(given: Any) -> str:
    """A file's name without its folder or the query of its URL. It is empty for anything but a file."""
    return os.path.basename(os.fspath(given).partition("?")[0]) if isinstance(given, str | os.PathLike) else ""
