"""Converting a cohort to an expression store."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from fabdask._api.progress import PythonObserver
from fabdask._checks import check_switch
from fabdask._io.expression import read_expression
from fabdask._io.options import ReadOptions
from fabdask._store.expression import check_destination, write_expression
from fabdask._store.location import Location


def ingest(
    data: Any,
    store: str | os.PathLike[str],
    *,
    genes: str | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> tuple[int, int]:
    """Copy a cohort, with its sample annotations, into a chunked Zarr store that later runs read without parsing.

    `data` and the keywords are those of `correlation_test`. Values are stored as they are. Returns the numbers of
    samples and of genes.
    """
    options = ReadOptions(
        genes=genes,
        layer=layer,
        sheet=sheet,
        columns=columns,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        storage_options=storage_options,
    )
    location, overwrite = Location.of(store, storage_options), check_switch("overwrite", overwrite)
    check_destination(location, overwrite)
    source = read_expression(data, options)
    for note in source.notes:
        PythonObserver().warn(note)
    write_expression(source, location, overwrite)
    return source.matrix.shape
