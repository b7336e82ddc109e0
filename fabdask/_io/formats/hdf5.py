"""Read HDF5 files: AnnData, and the matrices of Cell Ranger, whose folders `matrix_market` reads."""

from __future__ import annotations

import weakref
from contextlib import ExitStack, suppress
from typing import Any

from fabdask._errors import InputError
from fabdask._io.banded_matrices import SlicedMatrix, StoredSparse
from fabdask._io.labels import as_texts, genes_among, labelled
from fabdask._io.open_file import InputFile, damaged, reading
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import read_anndata_group
from fabdask._store.source import Source

_MEMBERS = {"barcodes", "data", "indices", "indptr", "shape"}


def _read_cell_ranger(file: Any, name: str, options: ReadOptions) -> Source:
    # One group holds a matrix, or before Cell Ranger 3 one for each genome.
    groups = ((key, one) for key, one in file.items() if hasattr(one, "keys") and set(one) >= _MEMBERS)
    matrices = {key: one for key, one in groups if "features" in one or "genes" in one}
    if not matrices:
        raise InputError(
            f"{name} is an HDF5 file but not an AnnData, nor a matrix from Cell Ranger. Convert it to .h5ad; of "
            "Cell Ranger's files, give filtered_feature_bc_matrix.h5."
        )
    if len(matrices) > 1 and options.layer not in matrices:
        raise InputError(f"{name} holds several genomes. Name one with {options.flag('layer')}: {', '.join(matrices)}.")
    group = matrices.get(options.layer or "") or next(iter(matrices.values()))
    paths = (
        ("features/id", "features/name", "features/feature_type") if "features" in group else ("genes", "gene_names")
    )
    try:
        fields = [as_texts(group[path][:]) for path in paths]
    except KeyError as error:
        raise damaged(name, error) from None
    n_features, n_cells = group["shape"][:].tolist()
    if {*map(len, fields)} != {n_features} or len(group["indptr"]) != n_cells + 1:
        raise damaged(name, "its features or its cells do not fit the shape of its matrix")
    places, genes, notes = genes_among(name, *fields)
    matrix = SlicedMatrix(StoredSparse(group, (n_cells, n_features), name, places), "columns", name)
    source = labelled(matrix, as_texts(group["barcodes"][:]), genes, name, notes=notes)
    source.choices = ("layer",) if options.layer in matrices else ()
    return source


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
        if kind := next((kind for member, kind in _UNSUPPORTED_FORMATS.items() if member in group), None):
            raise InputError(f"{file.name} is {kind}")
        reader = read_anndata_group if "obs" in group and "var" in group else _read_cell_ranger
        source = reader(group, file.name, file.options)
        opened = stack.pop_all()
    if not location.is_local:
        weakref.finalize(source.matrix, opened.close)
    return source
