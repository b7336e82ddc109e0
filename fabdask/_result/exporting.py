"""Writes a result's discoveries to a file, however many they are."""

from __future__ import annotations

import contextlib
import gzip
import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from fabdask._checks import check_real, check_switch
from fabdask._errors import InputError
from fabdask._result.dataset import as_result
from fabdask._result.edges import Edges
from fabdask._result.query import edge_columns, query_for
from fabdask._result.sorting import RUN_EDGES, sorted_batches
from fabdask._result.writers import WRITERS, Batch, Network, as_cell
from fabdask._store.location import Location
from fabdask._store.output import check_new_file, new_file
from fabdask._words import few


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
    modules: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> int:
    """Write the table that `discoveries` would return, in bounded memory, and return its number of rows.

    The name's ending gives the format: .csv, .tsv, .parquet, or .graphml for Cytoscape; add .gz to compress text.
    In CSV and TSV, a gene name that a spreadsheet would run as a formula gets an apostrophe before it.

    GraphML's nodes have a name, a label, and their degree in the file. With `modules`, which is what `fabdask.modules`
    returned or saved, they have their module and membership too.
    """
    result = as_result(result)
    query = query_for(result)(fdr, which, min_r, top)
    confidence = check_real("confidence", confidence, 0, 1)
    location, overwrite = Location.of(path, storage_options), check_switch("overwrite", overwrite)
    name = location.name.lower()
    form = os.path.splitext(name.removesuffix(".gz"))[1].removeprefix(".")
    if form not in WRITERS or name.endswith(".parquet.gz"):
        raise InputError(f"Cannot tell the format of {location.name}. End its name in .{', .'.join(WRITERS)}.")
    if modules is not None and form != "graphml":
        raise InputError(f"--modules describes nodes, which a .{form} file lacks. End the name in .graphml.")
    check_new_file(location, overwrite)
    source = Edges(result)
    found = [source.collect(query, genes)] if top is not None and top <= RUN_EDGES else source.scan(query, genes)
    count, nodes = 0, {} if modules is None else _of_modules(modules, source, storage_options)

    def batch(edges: np.ndarray) -> Batch:
        nonlocal count
        count += len(edges)
        return Batch(edges["a"], edges["b"], edge_columns(edges, result, confidence))

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(new_file(location, overwrite))
        if name.endswith(".gz"):
            file = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", compresslevel=3, fileobj=file)))
        batches = map(batch, sorted_batches(iter(found), query))
        WRITERS[form](file, Network(source.genes, source.labels, batch(np.empty(0, query.dtype)), batches, nodes))
    return count


def _of_modules(modules: Any, source: Edges, storage_options: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """The module and the membership of each node, from what `fabdask.modules` returned or saved."""
    table = getattr(modules, "genes", None)
    if isinstance(modules, str | os.PathLike):
        location = Location.of(modules, storage_options)
        if (location := location / "genes.csv" if location.is_folder() else location).exists():
            with location.open() as file, contextlib.suppress(ValueError):
                table = pd.read_csv(file, index_col="gene", converters={"gene": str})
    if not isinstance(table, pd.DataFrame) or not {"module", "membership"} <= set(table.columns):
        raise InputError("--modules holds no modules. Give the folder of `fabdask modules`, or what that returns.")
    rows = pd.Index([as_cell(str(gene)) for gene in table.index]).get_indexer(list(map(as_cell, source.genes)))
    if (rows[~source.is_feature] < 0).all():
        raise InputError(f"No gene of the result ({few(source.genes, 3)}) is among those of --modules. Give its own.")
    known = (rows >= 0) & ~source.is_feature
    return {
        "module": np.where(known, table["module"].to_numpy(int)[rows], -1),
        "membership": np.where(known, table["membership"].to_numpy(float)[rows], np.nan),
    }
