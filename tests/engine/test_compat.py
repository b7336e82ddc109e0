"""Each private name of another library still means what `_compat.py` takes it to mean."""

import inspect
import io

import dask.array as da
import distributed
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.http import HTTPFileSystem
from scipy import sparse

from fabdask import _compat


def test_the_maximum_of_an_adaptive_cluster_is_found():
    cluster = distributed.LocalCluster(n_workers=0, processes=False, dashboard_address=None, protocol="inproc://")
    with cluster, distributed.Client(cluster) as client:
        assert _compat.adaptive_maximum(client) == 0
        cluster.adapt(minimum=0, maximum=7)
        assert _compat.adaptive_maximum(client) == 7


def test_distributed_still_asks_whether_its_fork_server_is_prepared():
    assert "_forkserver_preload_set" in inspect.getsource(distributed.utils.get_mp_context)


def test_the_type_of_a_dask_arrays_chunks_is_found():
    assert type(_compat.chunk_prototype(da.ones((4, 4)))) is np.ndarray
    assert sparse.issparse(_compat.chunk_prototype(da.ones((4, 4)).map_blocks(sparse.csr_matrix)))


def test_values_that_are_still_in_their_file_are_told_from_loaded_ones(tmp_path):
    xr.Dataset({"x": ("sample", np.arange(4.0))}).to_zarr(tmp_path / "x.zarr", consolidated=False)
    variable = xr.open_zarr(tmp_path / "x.zarr", chunks=None, consolidated=False).x.variable
    assert not _compat.is_loaded(variable)
    assert _compat.is_loaded(variable.load())


def test_a_text_stream_reads_as_much_as_it_is_told_to():
    text = io.TextIOWrapper(raw := io.BytesIO(b"a\n" * 50_000), "ascii")
    _compat.set_read_size(text, 30_000)
    text.readline()
    assert raw.tell() == 30_000


@pytest.mark.parametrize("method", ["info", "exists", "cat_file", "open"])
def test_fsspec_still_calls_the_hooks(method):
    class ReachedError(Exception):
        pass

    def reached(*_):
        raise ReachedError

    class Files(_compat.AsyncFileHooks, HTTPFileSystem):
        describe_file = has_file = read_range = open_for_reading = reached

    with pytest.raises(ReachedError):
        getattr(Files(), method)("http://127.0.0.1/unused")
