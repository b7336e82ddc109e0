"""Inputs past the memory budget give the same values, band by band."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr

from fabdask._errors import DiskFullError
from fabdask._io import banded_matrices
from fabdask._io.banded_matrices import SpooledMatrix
from fabdask._store.source import DenseMatrix, bands


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(size=(53, 17))
    values[values > 1.5] = np.nan
    return pd.DataFrame(values, [f"sample{row}" for row in range(53)], [f"gene{column}" for column in range(17)])


def in_bands(matrix):
    with ThreadPoolExecutor(2) as pool:
        return np.concatenate(list(pool.map(matrix.read, bands(*matrix.shape))))


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("kind", ["csv", "csv.gz", "parquet"])
def test_files_are_spooled(read, tmp_path, frame, kind, transposed):
    table, path = frame.T if transposed else frame, tmp_path / f"data.{kind}"
    table.to_parquet(path, row_group_size=11) if kind == "parquet" else table.to_csv(path)
    source = read(path)
    assert isinstance(source.matrix, SpooledMatrix)
    assert (source.samples, source.genes) == (list(frame.index), list(frame.columns))
    np.testing.assert_array_equal(in_bands(source.matrix), frame)


@pytest.mark.usefixtures("little_memory")
def test_frames_are_not_copied_whole(read, frame):
    for source in (read(frame.assign(tissue="lung")), read(frame.T, genes="rows")):
        assert not isinstance(source.matrix, DenseMatrix)
        np.testing.assert_array_equal(in_bands(source.matrix), frame)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("genes", ["rows", "columns"])
@pytest.mark.parametrize(("chunks", "is_spooled"), [((4, 17), False), ((40, 3), True)])
def test_chunks_that_span_many_bands_are_read_once(read, tmp_path, frame, genes, chunks, is_spooled):
    values, chunks = (frame.to_numpy().T, chunks[::-1]) if genes == "rows" else (frame.to_numpy(), chunks)
    zarr.create_array(tmp_path / "x.zarr", data=values, chunks=chunks)
    for data in (tmp_path / "x.zarr", da.from_array(values, chunks=chunks)):
        matrix = read(data, genes=genes).matrix
        assert isinstance(matrix, SpooledMatrix) == is_spooled
        np.testing.assert_array_equal(in_bands(matrix), frame)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sparse_files_are_never_dense(read, tmp_path, monkeypatch, layout):
    monkeypatch.setattr(banded_matrices, "TILE_VALUES", 5000)
    values = scipy.sparse.random(4000, 3000, density=0.002, format=layout, random_state=np.random.default_rng(0))
    anndata.AnnData(values).write_h5ad(tmp_path / "cells.h5ad")
    tracemalloc.start()
    try:
        band = read(tmp_path / "cells.h5ad").matrix.read(slice(1990, 2050))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(band, values.tocsr()[1990:2050].toarray())
    assert peak < 4000 * 3000


@pytest.mark.parametrize("quirk", ["", "\u00a0"], ids=["at once", "cell by cell"])
def test_numbers_are_exactly_pythons(read_text, quirk):
    rng = np.random.default_rng(1)
    cells = [f"{rng.normal() * 10.0 ** rng.integers(-300, 300):.{rng.integers(1, 25)}e}" for _ in range(3000)]
    cells += ["5e-324", "1e-400", "9007199254740993", "0.1", "1.7976931348623157e308", "2.2250738585072011e-308"]
    source = read_text("gene,S1\n" + "".join(f"g{row},{cell}{quirk}\n" for row, cell in enumerate(cells)))
    assert source.matrix.read(slice(None))[0].tolist() == [float(cell) for cell in cells]


@pytest.mark.usefixtures("little_memory")
def test_a_full_temporary_disk(read_text, frame, monkeypatch):
    class Full:
        def seek(self, offset):
            pass

        def write(self, content):
            raise OSError(28, "No space left on device")

        def close(self):
            pass

    monkeypatch.setattr(banded_matrices.tempfile, "TemporaryFile", lambda buffering: Full())
    with pytest.raises(DiskFullError, match="TMPDIR"):
        read_text(frame.to_csv())
