"""Arrays of every kind, in memory or not, as matrices that are read in bands of samples."""

from __future__ import annotations

import copy
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cached_property, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from fabdask._compat import chunk_prototype
from fabdask._errors import DiskFullError, InputError
from fabdask._io.open_file import damaged, reading
from fabdask._io.table_layout import check_shape
from fabdask._store.source import DenseMatrix, Matrix, band_height

MEMORY_VALUES = 2**25
"""A table with more values than this is kept in a temporary file, in tiles of about TILE_VALUES."""
TILE_VALUES = 2**22


def as_floats(values: Any) -> np.ndarray:
    """Convert a slice of any array to dense float32 or float64, with NaN where it is masked."""
    if hasattr(values, "compute"):
        values = values.compute()
    if hasattr(values, "toarray"):
        values = values.toarray()
    values = np.asanyarray(values)
    return np.asarray(np.ma.filled(values.astype(_float_type(values.dtype), copy=False), np.nan))


def _float_type(dtype: np.dtype) -> type:
    return np.float32 if dtype == np.float32 else np.float64


class SlicedMatrix:
    """A Matrix over any array that can be sliced. One thread reads at a time, since files seldom allow more."""

    def __init__(self, array: Any, genes: str, name: str = "the input") -> None:
        self._array, self.transposed, self._name = array, genes == "rows", name
        self._lock = threading.Lock()
        rows, columns = map(int, array.shape)
        self.shape = (columns, rows) if self.transposed else (rows, columns)

    def read(self, rows: slice) -> np.ndarray:
        rows = slice(*rows.indices(self.shape[0])[:2])
        with self._lock, reading(self._name, ValueError, RuntimeError):
            piece = self._array[:, rows] if self.transposed else self._array[rows]
        return as_floats(piece).T if self.transposed else as_floats(piece)


class _Selection:
    def __init__(self, whole: Matrix, samples: np.ndarray | None, genes: np.ndarray | None) -> None:
        self.samples = np.arange(whole.shape[0]) if samples is None else samples
        self.genes = np.arange(whole.shape[1]) if genes is None else genes
        self.whole, self.shape = whole, (len(self.samples), len(self.genes))

    def read(self, rows: slice) -> np.ndarray:
        wanted = self.samples[rows]
        first, last = (wanted[0], wanted[-1]) if len(wanted) else (0, 0)
        return self.whole.read(slice(first, last + 1))[np.ix_(wanted - first, self.genes)]


def select(matrix: Matrix, samples: np.ndarray | None, genes: np.ndarray | None) -> Matrix:
    """Select samples and genes by their positions, in ascending order. None selects all."""
    if samples is None and genes is None:
        return matrix
    part = _Selection(matrix, samples, genes)
    return DenseMatrix(part.read(slice(None))) if isinstance(matrix, DenseMatrix) else part


def check_numbers(array: Any, name: str) -> None:
    """Refuse what is not a matrix of real numbers."""
    if len(array.shape) != 2:
        raise InputError(f"{name} has the shape {tuple(array.shape)}. Give a matrix of samples x genes.")
    if np.dtype(array.dtype).kind not in "biuf":
        raise InputError(f"{name} holds values of type {array.dtype}. Give real numbers, with NaN where missing.")


def as_matrix(array: Any, genes: str, name: str) -> Matrix:
    """Wrap a NumPy, SciPy, Dask, HDF5 or Zarr array, a lazy xarray variable, or anndata's sparse dataset."""
    is_dask = hasattr(array, "compute_chunk_sizes")
    if is_dask and np.isnan(array.shape).any():
        array = array.copy().compute_chunk_sizes()
    check_numbers(array, name)
    check_shape(array.shape, genes, name)
    if hasattr(array, "tocsr"):
        array = _check_sparse(array, name)
        return SlicedMatrix(_check_sparse((array.T if genes == "rows" else array).tocsr(), name), "columns", name)
    if getattr(array, "format", None) == "csc":
        # It is read once, a block of genes at a time, and the blocks are kept as CSR in a temporary file.
        by_gene, spool, start = StoredSparse(array.group, array.shape[::-1], name), SpooledMatrix(), 0
        while start < by_gene.shape[0]:
            stop = max(
                int(np.searchsorted(by_gene.indptr, by_gene.indptr[start] + TILE_VALUES, "right")) - 1, start + 1
            )
            spool.add(0, start, _as_csr(by_gene[start:stop].T))
            start = stop
        return spool
    if getattr(array, "format", None) == "csr":
        return SlicedMatrix(StoredSparse(array.group, array.shape, name), "columns", name)
    if is_dask and hasattr(chunk_prototype(array), "tocsr"):
        array = array.map_blocks(partial(_check_sparse, name=name), meta=chunk_prototype(array))
    if type(array) is np.ndarray and array.dtype in (np.float32, np.float64):
        return DenseMatrix(array.T if genes == "rows" else array)
    if is_dask and array.size <= MEMORY_VALUES and isinstance(chunk_prototype(array), np.ndarray):
        return as_matrix(array.compute(), genes, name)
    matrix = SlicedMatrix(array, genes, name)
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    chunks = chunks or getattr(array, "encoding", {}).get("chunks") or (1, 1)
    height, chunk_width = chunks[::-1] if genes == "rows" else chunks
    if min(height, matrix.shape[0]) <= 4 * band_height(matrix.shape[1]):
        return matrix
    # Tall chunks are copied to a temporary file, so that a chunk is not decoded again for every band.
    spool, width = SpooledMatrix(), chunk_width * max(TILE_VALUES // (height * chunk_width), 1)
    for sample, gene in product(range(0, matrix.shape[0], height), range(0, matrix.shape[1], width)):
        place = slice(sample, sample + height), slice(gene, gene + width)
        piece = array[place[::-1]].T if genes == "rows" else array[place]
        piece = piece.compute() if hasattr(piece, "compute") else piece
        spool.add(sample, gene, _as_csr(piece) if hasattr(piece, "tocsr") else as_floats(piece))
    return spool


def _check_sparse(matrix: Any, name: str) -> Any:
    """Return the matrix if its indices fit its shape. SciPy does not check, and would put values in other cells."""
    try:
        if hasattr(matrix, "check_format"):
            copy.copy(matrix).check_format()
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("indptr must not decrease")
        elif hasattr(matrix, "col"):
            type(matrix)((matrix.data, (matrix.row, matrix.col)), matrix.shape)
    except ValueError as error:
        raise damaged(name, f"its sparse matrix has an index that does not fit its shape ({error})") from None
    return matrix


class StoredSparse:
    """A CSR matrix in the arrays data, indices and indptr of an HDF5 or Zarr group. It is sliced by rows."""

    def __init__(self, group: Any, shape: tuple[int, int], name: str, columns: np.ndarray | None = None) -> None:
        self._arrays, self._width, self._name = (group["data"], group["indices"]), shape[1], name
        self._columns, self.shape = columns, (shape[0], shape[1] if columns is None else len(columns))
        self.indptr = indptr = np.asarray(group["indptr"][:], np.int64)
        is_ordered = len(indptr) == shape[0] + 1 and indptr[0] == 0 and (np.diff(indptr) >= 0).all()
        if not is_ordered or any(array.shape != (indptr[-1],) for array in self._arrays):
            raise damaged(name, "its sparse matrix has an indptr that does not fit its shape or its values")

    def __getitem__(self, rows: slice) -> Any:
        from scipy.sparse import csr_array

        starts = self.indptr[rows.start : max(rows.start, rows.stop) + 1]
        data, indices = (array[int(starts[0]) : int(starts[-1])] for array in self._arrays)
        piece = csr_array((as_floats(data), indices, starts - starts[0]), shape=(len(starts) - 1, self._width))
        _check_sparse(piece, self._name)
        return piece if self.shape[1] == self._width else piece[:, self._columns]


def _as_csr(piece: Any) -> Any:
    piece = piece.tocsr().astype(_float_type(piece.dtype))
    piece.sum_duplicates()
    return piece


class _ArrayOnDisk(NamedTuple):
    offset: int
    dtype: np.dtype


class _TemporaryArrays:
    """Arrays appended to a temporary file. It is not memory-mapped, so reading does not grow the process."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._size = 0
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, array: np.ndarray) -> _ArrayOnDisk:
        stored = _ArrayOnDisk(self._size, array.dtype)
        rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        self._size += len(rest)
        try:
            with self._lock:
                self._file.seek(stored.offset)
                while len(rest):
                    rest = rest[self._file.write(rest.data) :]
        except OSError as error:
            raise DiskFullError(
                f"Cannot keep a working copy of the input in {tempfile.gettempdir()}: {error.strerror}. "
                "Free some space there, or set TMPDIR to a folder with more."
            ) from None
        return stored

    def read(self, stored: _ArrayOnDisk, start: int, stop: int) -> np.ndarray:
        values = np.empty(stop - start, stored.dtype)
        rest = values.view(np.uint8)
        with self._lock:
            self._file.seek(stored.offset + start * values.itemsize)
            while len(rest):
                if not (count := self._file.readinto(rest.data)):
                    raise OSError(f"The working copy of the input in {tempfile.gettempdir()} was cut short.")
                rest = rest[count:]
        return values


class _Tile(NamedTuple):
    samples: range
    genes: slice
    data: _ArrayOnDisk
    sparse: tuple[_ArrayOnDisk, _ArrayOnDisk] | None = None
    """The `indptr` and `indices` of a CSR tile."""


class SpooledMatrix:
    """Samples x genes in a temporary file, from tiles in any order. Sparse tiles add up, and `gap` fills the rest."""

    def __init__(self, shape: tuple[int, int] = (0, 0), gap: float = 0) -> None:
        self._arrays = _TemporaryArrays()
        self._tiles: list[_Tile] = []
        self.shape, self._gap = shape, gap
        self._dtype = np.dtype(np.float32)

    def add(self, row: int, column: int, values: Any, transposed: bool = False) -> None:
        """Store a dense or CSR tile of floats by its first row and column. If `transposed`, its rows are genes."""
        sample, gene, values = (column, row, values.T) if transposed else (row, column, values)
        samples, genes = range(sample, sample + values.shape[0]), slice(gene, gene + values.shape[1])
        append = self._arrays.append
        sparse = None if isinstance(values, np.ndarray) else (append(values.indptr), append(values.indices))
        self._tiles.append(_Tile(samples, genes, append(values.data if sparse else values), sparse))
        self.shape = max(self.shape[0], samples.stop), max(self.shape[1], genes.stop)
        self._dtype = np.promote_types(self._dtype, values.dtype)

    def read(self, rows: slice) -> np.ndarray:
        start, stop, _ = rows.indices(self.shape[0])
        band = np.full((max(stop - start, 0), self.shape[1]), self._gap, self._dtype)
        for tile in self._tiles:
            low, high = max(start, tile.samples.start), min(stop, tile.samples.stop)
            if low >= high:
                continue
            part, first = band[low - start : high - start, tile.genes], low - tile.samples.start
            read, (height, width) = self._arrays.read, part.shape
            if tile.sparse is None:
                part[:] = read(tile.data, first * width, (first + height) * width).reshape(height, width)
            else:
                indptr = read(tile.sparse[0], first, first + height + 1)
                rows_of_entries, span = np.repeat(np.arange(height), np.diff(indptr)), (int(indptr[0]), int(indptr[-1]))
                part[rows_of_entries, read(tile.sparse[1], *span)] += read(tile.data, *span)
        return band


class RowCollector:
    """Collects rows in memory, and on disk once they are many. A callable `genes` is asked as late as possible."""

    def __init__(self, name: str, width: int, genes: str | Callable[[], str]) -> None:
        self._name, self._width, self._genes = name, width, genes
        # The operating system allocates this buffer's pages only as they are written to.
        self._buffer = np.empty((max(MEMORY_VALUES // width, 1), width))
        self._n_buffered = self._n_spooled = 0
        self._spool: SpooledMatrix | None = None
        self._check_limits()

    @cached_property
    def genes(self) -> str:
        return self._genes if isinstance(self._genes, str) else self._genes()

    def add(self, rows: np.ndarray) -> None:
        while len(rows):
            if self._n_buffered == len(self._buffer):
                self._spill()
            count = min(len(rows), len(self._buffer) - self._n_buffered)
            self._buffer[self._n_buffered : self._n_buffered + count] = rows[:count]
            self._n_buffered += count
            rows = rows[count:]
        self._check_limits()

    def finish(self) -> Matrix:
        if self._spool is not None:
            return self._spill()
        self._buffer.resize((self._n_buffered, self._width), refcheck=False)
        return DenseMatrix(self._buffer.T if self.genes == "rows" else self._buffer)

    def _check_limits(self) -> None:
        if isinstance(self._genes, str) or self._spool is not None:
            check_shape((self._n_buffered + self._n_spooled, self._width), self.genes, self._name)

    def _spill(self) -> SpooledMatrix:
        self._spool = self._spool or SpooledMatrix()
        height = max(TILE_VALUES // self._width, 1)
        for start in range(0, self._n_buffered, height):
            tile = self._buffer[start : min(start + height, self._n_buffered)]
            self._spool.add(self._n_spooled + start, 0, tile, transposed=self.genes == "rows")
        self._n_spooled += self._n_buffered
        self._n_buffered = 0
        if len(self._buffer) > height:
            self._buffer = np.empty((height, self._width))
        return self._spool
