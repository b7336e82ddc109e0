"""The expression store: one cohort as a chunked samples x genes array with its labels."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fabdask._compat import waiting_for_tasks
from fabdask._errors import InputError, StoreError
from fabdask._messages import as_flags, flag
from fabdask._store.arrays import StoredArray, write_root
from fabdask._store.folder_ownership import Folder, Format
from fabdask._store.location import Location, check_room
from fabdask._store.output_files import check_spares_inputs
from fabdask._store.source import Source, annotation_column, band_height, bands
from fabdask._version import __version__

FORMAT = Format("fabdask-expression", 1, "expression store", ("expression", "sample", "gene", "symbol", "annotations"))
_CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class StoredMatrix:
    array: StoredArray
    shape: tuple[int, int]

    def read(self, rows: slice) -> np.ndarray:
        return self.array[rows]


def open_expression(location: Location) -> Source | None:
    """Open the cohort in an expression store. Return None if the location is not an expression store."""
    folder = Folder(location, FORMAT)
    try:
        if not folder.started():
            return None
    except PermissionError:
        if location.hides_missing_files():
            return None
        raise
    attributes = folder.attributes()
    samples, genes = (StoredArray(location / name)[:].tolist() for name in ("sample", "gene"))
    return Source(
        StoredMatrix(StoredArray(location / "expression"), (len(samples), len(genes))),
        samples,
        genes,
        location.name,
        named_samples=attributes["named_samples"],
        named_genes=attributes["named_genes"],
        annotations={
            name: partial(_read_annotation, location / "annotations" / str(index))
            for index, name in enumerate(attributes["annotations"])
        },
        notes=list(attributes["warnings"]),
        location=location,
        symbols=_read_annotation(location / "symbol").tolist() if attributes.get("symbols") else None,
    )


def _read_annotation(location: Location) -> Any:
    values = StoredArray(location)[:]
    return values if values.dtype.kind == "f" else np.array([text or None for text in values.tolist()], dtype=object)


def infinity(name: str, sample: str, gene: str) -> InputError:
    return InputError(
        f"{name} has an infinite value for gene {gene!r} in sample {sample!r}. If it is the logarithm of 0, use log(1 "
        f"+ x), as {flag('transform', 'log')} does; if it is unknown, leave the cell empty."
    )


def check_destination(location: Location, overwrite: bool) -> None:
    folder = Folder(location, FORMAT)
    folder.check_usable()
    if folder.finished() and not overwrite:
        raise StoreError(f"{location} exists. Choose another output, or add {flag('overwrite', True)} to replace it.")
    if folder.started():
        location.check_removable()


def write_expression(source: Source, location: Location, overwrite: bool) -> None:
    """Copy a cohort into an expression store, a band of samples at a time."""
    folder = Folder(location, FORMAT)
    found = folder.started()
    check_destination(location, overwrite)
    check_spares_inputs(location, [source.location])
    n, n_genes = source.matrix.shape
    first = source.matrix.read(slice(0, min(n, 64)))
    density = int(np.count_nonzero(first)) / max(first.size, 1)
    attributes = {
        **FORMAT.stamp,
        "fabdask_version": __version__,
        "source": source.name,
        "named_samples": source.named_samples,
        "named_genes": source.named_genes,
        "annotations": list(source.annotations),
        "symbols": source.symbols is not None,
        "warnings": list(map(as_flags, source.notes)),
    }

    def checked(rows: slice) -> np.ndarray:
        values = source.matrix.read(rows)
        if np.isinf(values).any():
            row, column = np.argwhere(np.isinf(values))[0]
            raise infinity(source.name, source.samples[rows][row], source.genes[column])
        return values

    check_room(location, int(n * n_genes * first.itemsize * min(1, 0.05 + 2 * density)))
    if folder.finished():  # Check every value first, so that a refused input does not destroy the existing store.
        for rows in bands(n, n_genes):
            checked(rows)
    with folder.locked(), folder.claimed(attributes, found, empty=True) as claim:
        location = claim.folder.location
        height = min(band_height(n_genes), n)
        chunks = height, _CHUNK_VALUES // height
        array = StoredArray.create(
            location / "expression", (n, n_genes), chunks, first.dtype, ["sample", "gene"], shuffle=density > 0.5
        )

        def copy(rows: slice) -> None:
            claim.check()
            array[rows] = checked(rows)

        # The source may be the user's own Dask array. If a band fails, `map` cancels those that have not begun.
        with waiting_for_tasks(), ThreadPoolExecutor(2) as pool:
            list(pool.map(copy, bands(n, n_genes)))
        labels = {"sample": source.samples, "gene": source.genes}
        if source.symbols is not None:
            labels["symbol"] = [symbol or "" for symbol in source.symbols]
        for name, texts in labels.items():
            StoredArray.write(location / name, texts, "sample" if name == "sample" else "gene")
        for index, read in enumerate(source.annotations.values()):
            column = annotation_column(read())
            storable = column if column.dtype.kind == "f" else [text or "" for text in column]
            StoredArray.write(location / "annotations" / str(index), storable, "sample")
        for group in (location / "annotations", claim.folder.run):
            write_root(group, {})
        claim.check()
        write_root(location, attributes, ["expression", *labels])
