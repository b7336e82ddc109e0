"""HDF5 files: AnnData, and the matrices of Cell Ranger."""

from __future__ import annotations

import weakref
from contextlib import ExitStack, suppress
from typing import Any

from fabdask._errors import InputError
from fabdask._io.files import InputFile, reading
from fabdask._io.formats import cell_ranger
from fabdask._io.python_objects import read_anndata_group
from fabdask._store.source import Source

_UNSUPPORTED_FORMATS = {
    "row_attrs": "a loom file. In Python, install loompy and convert it with "
    "anndata.io.read_loom(path).write_h5ad('data.h5ad').",
    "assays": "an h5Seurat file. In R, convert it with SeuratDisk::Convert(path, dest = 'h5ad').",
    "mod": "a MuData file. In Python, give mudata.read_h5ad(path, 'rna') in its place.",
}


def recognises(file: InputFile) -> bool:
    return file.start.startswith(b"\x89HDF\r\n\x1a\n")


def read(file: InputFile) -> Source:
    import h5py

    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (importing it registers compression filters such as Zstandard and Blosc)

    if file.is_compressed:
        raise InputError(f"{file.name} is a compressed HDF5 file, which cannot be read in parts. Unpack it first.")
    location = file.location
    with reading(location, KeyError, ValueError, RuntimeError), ExitStack() as stack:
        # A local file stays open for as long as anything refers to a part of it.
        group = h5py.File(location.url if location.is_local else stack.enter_context(location.open()), "r")
        stack.callback(group.close)
        source = _read_group(group, file)
        opened = stack.pop_all()
    if not location.is_local:
        weakref.finalize(source.matrix, opened.close)
    return source


def _read_group(group: Any, file: InputFile) -> Source:
    if kind := next((kind for member, kind in _UNSUPPORTED_FORMATS.items() if member in group), None):
        raise InputError(f"{file.name} is {kind}")
    if "obs" in group and "var" in group:
        return read_anndata_group(group, file.name, file.options)
    if matrices := cell_ranger.matrices_in(group):
        return cell_ranger.read_h5(matrices, file.name, file.options)
    raise InputError(
        f"{file.name} is an HDF5 file but not an AnnData, nor a matrix from Cell Ranger. Convert it to .h5ad; of "
        "Cell Ranger's files, give filtered_feature_bc_matrix.h5."
    )
