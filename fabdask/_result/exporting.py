"""Writes a result's discoveries to a file, however many they are."""

from __future__ import annotations

import contextlib
import gzip
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import IO, Any, cast

import numpy as np
import xarray as xr

from fabdask._checks import check_real, check_switch
from fabdask._errors import InputError
from fabdask._result.dataset import as_result
from fabdask._result.edges import EDGE, Edges, Query, edge_columns
from fabdask._result.sorting import RUN_EDGES, sorted_batches
from fabdask._result.writers import WRITERS, Batch, Network
from fabdask._storage.location import Location
from fabdask._storage.output import check_new_file, new_file


def export(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    fdr: float = 0.05,
    *,
    which: str = "fab",
    top: int | None = None,
    min_r: float = 0.0,
    genes: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> int:
    """Write the table that `discoveries` would return, in bounded memory, and return its number of rows.

    The name's ending gives the format: .csv, .tsv, .parquet, or .graphml for Cytoscape; add .gz to compress text.
    In CSV and TSV, a gene name that a spreadsheet would run as a formula gets an apostrophe before it.
    """
    result, query = as_result(result), Query(fdr, which, min_r, top)
    confidence = check_real("confidence", confidence, 0, 1)
    location, overwrite = Location.of(path, storage_options), check_switch("overwrite", overwrite)
    name = location.name.lower()
    form = os.path.splitext(name.removesuffix(".gz"))[1].removeprefix(".")
    if form not in WRITERS or name.endswith(".parquet.gz"):
        raise InputError(f"Cannot tell the format of {location.name}. End its name in .{', .'.join(WRITERS)}.")
    check_new_file(location, overwrite)
    source = Edges(result)
    found = [source.collect(query, genes)] if top is not None and top <= RUN_EDGES else source.scan(query, genes)
    connected, count = np.zeros(len(source.genes), dtype=bool), 0

    def noted() -> Iterator[np.ndarray]:
        for edges in found:
            connected[edges["a"]] = connected[edges["b"]] = True
            yield edges

    def batch(edges: np.ndarray) -> Batch:
        nonlocal count
        count += len(edges)
        return Batch(edges["a"], edges["b"], edge_columns(edges, result, confidence))

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(new_file(location, overwrite))
        if name.endswith(".gz"):
            file = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", compresslevel=3, fileobj=file)))
        ordered = sorted_batches(noted(), query)
        batches = map(batch, chain([next(ordered)], ordered))  # Drawing the first completes `connected`.
        WRITERS[form](file, Network(source.genes, connected, batch(np.empty(0, EDGE)), batches))
    return count
