"""AnnData and Zarr."""

import pickle
import warnings

import anndata
import fsspec
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import fabdask
from fabdask._errors import InputError
from fabdask._messages import as_flags

COUNTS = np.array([[1, 0, 3], [0, 5, 6]])
NAMED = ["a", "b"], ["x", "y", "z"], COUNTS.tolist()
LAYOUTS = [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix]


def cells(layout=np.asarray):
    obs = pd.DataFrame(
        {"kind": pd.Categorical(["T", None]), "depth": [4, 11]}, index=pd.Index(["a", "b"], dtype=object)
    )
    var = pd.DataFrame(index=pd.Index(["x", "y", "z"], dtype=object))
    return anndata.AnnData(layout(COUNTS), obs=obs, var=var, layers={"double": layout(2.0 * COUNTS)})


@pytest.fixture(params=["memory", "h5ad", "zarr", "backed"])
def kept(request, tmp_path):
    """An AnnData as it is, as a path, or opened in backed mode."""
    opened = []

    def kept(data):
        path = tmp_path / "cells"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if request.param == "memory":
                return data
            data.write_zarr(path) if request.param == "zarr" else data.write_h5ad(path)
            if request.param == "backed":
                opened.append(anndata.read_h5ad(path, backed="r"))
        return opened[0] if opened else path

    yield kept
    for data in opened:
        data.file.close()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_anndata(read, contents, kept, layout):
    data = cells(layout)
    data.raw = data
    data = kept(data[:, ["x", "y"]].copy())
    source = read(data, genes="rows")
    assert contents(source) == (["a", "b"], ["x", "y"], [[1, 0], [0, 5]])
    assert {key: get() for key, get in source.annotations.items()} == {"kind": ["T", None], "depth": [4, 11]}
    assert contents(read(data, layer="double"))[2] == [[2, 0], [0, 10]]
    assert contents(read(data, layer="raw")) == NAMED
    with pytest.raises(InputError, match=r"no layer 'log'.*X, double, raw"):
        read(data, layer="log")
    with pytest.raises(InputError, match="Give external_layer one of"):
        read(data, layer="log", external=True)


def test_anndata_without_x(read, kept):
    data = cells()
    data.X = None
    with pytest.raises(InputError, match=r"no matrix X.*layer: double"):
        read(kept(data))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_view_of_an_anndata(read, contents, layout):
    assert contents(read(cells(layout)[["b"]])) == (["b"], ["x", "y", "z"], [[0, 5, 6]])


def test_h5ad_at_a_url(read, contents, tmp_path):
    cells(scipy.sparse.csr_matrix).write_h5ad(tmp_path / "cells.h5ad")
    system = fsspec.filesystem("memory")
    system.pipe_file("/stores/cells.h5ad", (tmp_path / "cells.h5ad").read_bytes())
    assert contents(read("memory://stores/cells.h5ad")) == NAMED
    system.rm("/stores", recursive=True)


def test_other_hdf5_files(read, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["matrix"] = COUNTS
    with pytest.raises(InputError, match="not an AnnData"):
        read(tmp_path / "other.h5")


@pytest.mark.parametrize("version", [2, 3])
def test_a_bare_array(read, contents, tmp_path, version):
    zarr.create_array(tmp_path / "x.zarr", data=COUNTS, zarr_format=version)
    source = read(tmp_path / "x.zarr")
    assert contents(source) == (["0", "1"], ["0", "1", "2"], COUNTS.tolist())
    assert "samples x genes" in source.notes[0]
    assert source.location.url == str(tmp_path / "x.zarr")
    assert pickle.loads(pickle.dumps(source.matrix)).read(slice(1, 2)).tolist() == [[0, 5, 6]]
    assert contents(read(tmp_path / "x.zarr", genes="rows"))[2] == COUNTS.T.tolist()


def dataset(dims=("sample", "gene")):
    variables = {"counts": (dims, COUNTS.astype(float)), "depth": (dims[0], [4, 11])}
    return xr.Dataset(variables, {dims[0]: np.array(["a", "b"], object), dims[1]: np.array(["x", "y", "z"], object)})


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("transposed", [False, True])
def test_a_group_that_xarray_wrote(read, contents, tmp_path, version, transposed):
    data = dataset().transpose("gene", "sample") if transposed else dataset()
    data.to_zarr(tmp_path / "x.zarr", zarr_format=version, consolidated=version == 2)
    source = read(tmp_path / "x.zarr")
    assert contents(source) == NAMED
    assert source.annotations["depth"]() == [4, 11]
    assert (source.location is None) == transposed


def test_packed_values_are_decoded(read, contents, tmp_path):
    encoding = {"counts": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    data = dataset()
    data["counts"][0, 0] = np.nan
    data.to_zarr(tmp_path / "x.zarr", encoding=encoding, consolidated=False)
    assert contents(read(tmp_path / "x.zarr"))[2] == [[None, 0, 3], [0, 5, 6]]


def test_a_group_that_leaves_choices_open(read, contents, tmp_path):
    data = dataset(("i", "j"))
    data.assign(logs=np.log1p(data.counts)).to_zarr(tmp_path / "x.zarr", consolidated=False)
    with pytest.raises(InputError, match="layer: counts, logs"):
        read(tmp_path / "x.zarr")
    with pytest.raises(InputError, match="genes"):
        read(tmp_path / "x.zarr", layer="counts")
    assert contents(read(tmp_path / "x.zarr", layer="counts", genes="columns")) == NAMED


def test_a_group_of_bare_arrays(read, tmp_path):
    zarr.open_group(tmp_path / "x.zarr").create_array("values", data=COUNTS)
    with pytest.raises(InputError, match="array inside it: values"):
        read(tmp_path / "x.zarr")


@pytest.mark.parametrize("dtype", ["int32", "float32"])
@pytest.mark.parametrize("inside", ["", "counts"])
def test_zeros_are_not_missing_where_they_are_the_fill_value(read, contents, tmp_path, dtype, inside):
    group = zarr.open_group(tmp_path / "x.zarr", zarr_format=2)
    for name, values, dims in (("counts", COUNTS, ["sample", "gene"]), ("batch", np.array([0, 1]), ["sample"])):
        group.create_array(name, data=values.astype(dtype), fill_value=0, attributes={"_ARRAY_DIMENSIONS": dims})
    source = read(tmp_path / "x.zarr" / inside)
    assert contents(source)[2] == COUNTS.tolist()
    assert inside or source.annotations["batch"]() == [0, 1]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("inside", ["", "counts"])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "_FillValue": -1},
        {"dtype": "float32", "_FillValue": -999.9},
        {"dtype": "int16", "missing_value": -9, "scale_factor": 0.5, "add_offset": 1.0},
    ],
    ids=["integer", "float", "packed"],
)
def test_marks_of_missing_values_hold_by_either_path(read, contents, tmp_path, version, inside, encoding):
    data = dataset()
    data["counts"][0, 0] = np.nan
    data.to_zarr(tmp_path / "x.zarr", encoding={"counts": encoding}, zarr_format=version, consolidated=False)
    source = read(tmp_path / "x.zarr" / inside)
    source.matrix = pickle.loads(pickle.dumps(source.matrix))
    assert contents(source)[2] == [[None, 0, 3], [0, 5, 6]]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("ignore")
def test_an_anndata_that_is_read_lazily(read, contents, tmp_path, layout):
    data = cells(layout)
    data.var["gene_symbols"] = ["TP53", "MYC", "KRAS"]
    data.write_zarr(tmp_path / "cells.zarr")
    source = read(anndata.experimental.read_lazy(tmp_path / "cells.zarr"))
    assert (contents(source), source.symbols) == (NAMED, ["TP53", "MYC", "KRAS"])
    assert {key: get() for key, get in source.annotations.items()} == {"kind": ["T", None], "depth": [4, 11]}


def test_tables_without_attributes_as_seuratdisk_writes_them(read, contents, tmp_path):
    data = cells()
    data.raw = data
    data.write_h5ad(tmp_path / "cells.h5ad")
    with h5py.File(tmp_path / "cells.h5ad", "a") as file:
        for path in ("raw/var", "raw/var/_index", "obs"):
            file[path].attrs.clear()
    source = read(tmp_path / "cells.h5ad", layer="raw")
    assert contents(source) == NAMED
    assert source.annotations["depth"]() == [4, 11]


def test_symbols_are_found_and_stored(read, kept, tmp_path):
    data = cells()
    data.var["feature_name"] = pd.Categorical(["TP53", None, "MYC"])
    fabdask.ingest(kept(data), tmp_path / "store.zarr")
    assert read(tmp_path / "store.zarr").symbols == ["TP53", None, "MYC"]


def test_columns_cannot_choose_among_the_genes_of_an_anndata(read):
    assert "--columns does not apply" in as_flags(read(cells(), columns="x").notes[0])
