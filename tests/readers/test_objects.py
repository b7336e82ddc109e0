"""Data that is in Python already."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from fabdask._errors import InputError
from fabdask._messages import as_keywords

COUNTS = np.array([[1, 0, 3], [0, 5, 6]])
FRAME = pd.DataFrame(COUNTS, index=["a", "b"], columns=["x", "y", "z"])
NAMED = ["a", "b"], ["x", "y", "z"], COUNTS.tolist()


@pytest.mark.parametrize(
    "wrap",
    [
        np.asarray,
        np.float32,
        np.float16,
        np.ndarray.tolist,
        lambda x: x.astype(">f8"),
        lambda x: x.astype(object),
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.coo_array,
        lambda x: da.from_array(x, chunks=1),
        lambda x: da.from_array(x)[da.ones(len(x)) > 0],
        lambda x: da.from_array(x, chunks=(1, -1)).map_blocks(scipy.sparse.csr_matrix),
        pd.DataFrame,
        xr.DataArray,
    ],
)
def test_unlabelled_matrices(read, contents, wrap):
    for source in (read(wrap(COUNTS)), read(wrap(COUNTS.T), genes="rows")):
        assert contents(source) == (["0", "1"], ["0", "1", "2"], COUNTS.tolist())
        assert source.matrix.read(slice(1, 2)).dtype in (np.float32, np.float64)
        assert (source.named_samples, source.named_genes, source.notes) == (False, False, [])


def test_masked_values_are_missing(read, contents):
    assert contents(read(np.ma.masked_equal(COUNTS, 0)))[2] == [[1, None, 3], [None, 5, 6]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros(3), "shape"),
        (np.zeros((0, 3)), "0 samples x 3 genes"),
        (np.zeros((2, 2, 2)), "shape"),
        (np.zeros((2, 2), complex), "complex"),
        ([[1, 2], [3]], "shape"),
        (np.array([["1", "x"]]), "row 1, column 2 .* 'x'"),
        ({"a": [1]}, "from a dict"),
        (None, "from a NoneType"),
        (pd.DataFrame({"x": [1.5, "low", 2]}), r"row 2, column 1 \('x'\) holds 'low'"),
        (pd.DataFrame(), "no column of numbers"),
        (np.broadcast_to(0.0, (2, 600_000)), "limit"),
    ],
)
def test_objects_that_are_refused(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.astype("Int64"),
        FRAME.astype(object),
        FRAME.astype(str),
        FRAME.astype("float64[pyarrow]"),
        FRAME.astype(pd.SparseDtype(float, 0)),
        FRAME.reset_index(),
        FRAME.rename_axis("mouse").reset_index(),
    ],
)
def test_frames(read, contents, frame):
    before = frame.copy()
    assert contents(read(frame)) == NAMED
    pd.testing.assert_frame_equal(frame, before)


def test_missing_values_of_frames(read, contents):
    frame = pd.DataFrame(
        {"x": pd.array([1, None], "Int64"), "y": [None, "2"], "z": pd.Series([pd.NA, 3], dtype=object)}
    )
    assert contents(read(frame))[2] == [[1, None, None], [None, 2, 3]]


def test_labels_become_text(read):
    frame = pd.DataFrame(COUNTS, index=pd.MultiIndex.from_tuples([("a", 1), ("a", 2)]), columns=[7157, 4609, 7157])
    source = read(frame)
    assert (source.samples, source.genes) == (["a_1", "a_2"], ["7157", "4609", "7157#2"])


def test_other_columns_are_annotations(read, contents):
    source = read(FRAME.assign(tissue=["lung", None], plate=pd.Categorical([1, 2]), treated=[True, False]))
    assert contents(source) == NAMED
    assert [get() for get in source.annotations.values()] == [["lung", None], ["1", "2"], [True, False]]


@pytest.mark.parametrize("wrap", [pd.DataFrame, xr.DataArray])
def test_labels_that_show_genes_in_rows(read, wrap):
    data = wrap(pd.DataFrame(COUNTS, index=["TP53", "MYC"]))
    assert read(data).genes == ["TP53", "MYC"]
    assert 'external_genes="rows"' in as_keywords(read(data, external=True).notes[0])
    assert read(data, genes="rows").notes == []
    assert read(data, genes="columns").samples == ["TP53", "MYC"]


def test_knockouts_named_by_their_genes_stay_samples(read):
    source = read(pd.DataFrame(COUNTS, index=["TP53", "MYC"], columns=["KRAS", "EGFR", "ALB"]))
    assert (source.samples, source.notes) == (["TP53", "MYC"], [])


def test_dimensions_tell_the_orientation(read, contents):
    coords = {"cell": ["a", "b"], "gene": ["x", "y", "z"], "tissue": ("cell", ["lung", "skin"])}
    array = xr.DataArray(COUNTS, dims=("cell", "gene"), coords=coords)
    for data in (array, array.T, array.T.chunk(1), array.to_dataset(name="counts")):
        source = read(data)
        assert contents(source) == NAMED
        assert source.annotations["tissue"]() == ["lung", "skin"]
