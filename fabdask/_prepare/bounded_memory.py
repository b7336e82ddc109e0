"""Reads chosen samples and genes a band of samples at a time, and makes room for arrays that are too large to hold."""

from __future__ import annotations

import shutil
import tempfile
from typing import Any

import numpy as np

from fabdask._errors import DiskFullError
from fabdask._stats.counts import Transform
from fabdask._store.location import format_bytes
from fabdask._store.source import Matrix, band_height

HELD_BYTES = 2**28


def read_rows(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """These rows, which are in rising order, without ever reading more than a band at once."""
    parts = []
    for run in row_runs(rows, matrix.shape[1]):
        values = matrix.read(slice(int(run[0]), int(run[-1]) + 1))
        parts.append(values if len(values) == len(run) else values[run - run[0]])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def row_runs(rows: np.ndarray, n_columns: int) -> list[np.ndarray]:
    """The rows, split by the band in which they lie."""
    return np.split(rows, np.flatnonzero(np.diff(rows // band_height(n_columns))) + 1)


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These columns, with NaN for each -1."""
    if len(columns) == values.shape[1] and (columns == np.arange(len(columns))).all():
        return values
    taken = values[:, columns] if values.flags.f_contiguous else values.take(columns, axis=1)
    taken[:, columns < 0] = np.nan
    return taken


def read_columns(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, transform: Transform) -> np.ndarray:
    """These samples and genes, transformed. A sample's total is over every gene, chosen or not."""
    parts = []
    for run in row_runs(rows, matrix.shape[1]):
        band = read_rows(matrix, run)
        parts.append(transform(take_columns(band, columns), transform.sizes_of(run, band), columns))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def scratch_array(shape: tuple[int, int], dtype: Any) -> np.ndarray:
    """Zeros: in memory, or if they are many in a temporary file that goes when they do."""
    if (size := shape[0] * shape[1] * np.dtype(dtype).itemsize) <= HELD_BYTES:
        return np.zeros(shape, dtype)
    if shutil.disk_usage(folder := tempfile.gettempdir()).free < 2 * size:
        raise DiskFullError(
            f"This needs {format_bytes(2 * size)} of temporary space in {folder}. Set TMPDIR to a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
