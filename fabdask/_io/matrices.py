"""Arrays of every kind, in memory or not, as matrices that are read in bands of samples."""

from __future__ import annotations

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import collector, spool
from fabdask._io.orientation import check_shape
from fabdask._store.source import DenseMatrix, Matrix, band_height


def as_floats(values: Any) -> np.ndarray:
    """A piece of any array as dense float32 or float64, with NaN where it is masked."""
    if hasattr(values, "compute"):
        values = values.compute()
    if hasattr(values, "toarray"):
        values = values.toarray()
    if np.ma.isMaskedArray(values):
        return np.asarray(np.ma.filled(values.astype(_float_type(values.dtype)), np.nan))
    values = np.asarray(values)
    return values.astype(_float_type(values.dtype), copy=False)


def _float_type(dtype: np.dtype) -> type:
    return np.float32 if dtype == np.float32 else np.float64


class SlicedMatrix:
    """Anything that can be sliced like an array. One thread slices at a time: files seldom allow more."""

    def __init__(self, array: Any, genes: str) -> None:
        self._array, self.transposed = array, genes == "rows"
        self._lock = threading.Lock()

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(int, self._array.shape)
        return (columns, rows) if self.transposed else (rows, columns)

    def read(self, rows: slice) -> np.ndarray:
        rows = slice(*rows.indices(self.shape[0])[:2])
        with self._lock:
            piece = self._array[:, rows] if self.transposed else self._array[rows]
        return as_floats(piece).T if self.transposed else as_floats(piece)


@dataclass(frozen=True)
class _Selection:
    whole: Matrix
    samples: np.ndarray
    genes: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.samples), len(self.genes)

    def read(self, rows: slice) -> np.ndarray:
        wanted = self.samples[rows]
        first, last = (wanted[0], wanted[-1]) if len(wanted) else (0, 0)
        return self.whole.read(slice(first, last + 1))[np.ix_(wanted - first, self.genes)]


def select(matrix: Matrix, samples: np.ndarray | None, genes: np.ndarray | None) -> Matrix:
    """Some samples and genes, by their rising positions. None stands for all."""
    if samples is None and genes is None:
        return matrix
    n_samples, n_genes = matrix.shape
    part = _Selection(
        matrix, np.arange(n_samples) if samples is None else samples, np.arange(n_genes) if genes is None else genes
    )
    return DenseMatrix(part.read(slice(None))) if isinstance(matrix, DenseMatrix) else part


def check_numbers(array: Any, name: str) -> None:
    """Refuse what is not a matrix of real numbers."""
    if len(array.shape) != 2:
        raise InputError(f"{name} has the shape {tuple(array.shape)}. Give a matrix of samples x genes.")
    if np.dtype(array.dtype).kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}. Give real numbers, with NaN where missing.")


def as_matrix(array: Any, genes: str, name: str) -> Matrix:
    """`array` is a NumPy, SciPy, Dask, HDF5 or Zarr array, a lazy xarray variable, or anndata's sparse dataset."""
    is_dask = hasattr(array, "compute_chunk_sizes")
    if is_dask and np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    check_numbers(array, name)
    check_shape(array.shape, genes, name)
    if hasattr(array, "tocsr"):
        return SlicedMatrix((array.T if genes == "rows" else array).tocsr(), "columns")
    if getattr(array, "format", None) == "csc":
        return _spool_columns(array)
    if type(array) is np.ndarray and array.dtype in (np.float32, np.float64):
        return DenseMatrix(array.T if genes == "rows" else array)
    if is_dask and array.size <= collector.MEMORY_VALUES and isinstance(array._meta, np.ndarray):
        return as_matrix(array.compute(), genes, name)
    matrix = SlicedMatrix(array, genes)
    chunks = _chunk_shape(array, genes)
    if chunks and min(chunks[0], matrix.shape[0]) > 4 * band_height(matrix.shape[1]):
        return _spool_chunks(array, genes, matrix.shape, chunks)
    return matrix


def _chunk_shape(array: Any, genes: str) -> tuple[int, int] | None:
    """The samples and genes in a chunk."""
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    chunks = chunks or getattr(array, "encoding", {}).get("chunks")
    if not chunks:
        return None
    return (chunks[1], chunks[0]) if genes == "rows" else (chunks[0], chunks[1])


def _spool_chunks(array: Any, genes: str, shape: tuple[int, int], chunks: tuple[int, int]) -> Matrix:
    """Copy an array whose chunks span many bands, which would each decode or compute them again."""
    matrix = spool.SpooledMatrix()
    height = chunks[0]
    width = chunks[1] * max(spool.TILE_VALUES // (height * chunks[1]), 1)
    for sample in range(0, shape[0], height):
        for gene in range(0, shape[1], width):
            place = slice(sample, sample + height), slice(gene, gene + width)
            piece = array[place[::-1]].T if genes == "rows" else array[place]
            piece = piece.compute() if hasattr(piece, "compute") else piece
            matrix.add(sample, gene, _as_csr(piece) if hasattr(piece, "tocsr") else as_floats(piece))
    return matrix


def _spool_columns(dataset: Any) -> Matrix:
    """Read a CSC matrix on disk once, in runs of genes, and keep each run by samples."""
    matrix = spool.SpooledMatrix()
    indptr = np.asarray(dataset.group["indptr"][:], dtype=np.int64)
    start = 0
    while start < dataset.shape[1]:
        stop = max(int(np.searchsorted(indptr, indptr[start] + spool.TILE_VALUES, "right")) - 1, start + 1)
        matrix.add(0, start, _as_csr(dataset[:, start:stop]))
        start = stop
    return matrix


def _as_csr(piece: Any) -> Any:
    piece = piece.tocsr().astype(_float_type(piece.dtype))
    piece.sum_duplicates()
    return piece
