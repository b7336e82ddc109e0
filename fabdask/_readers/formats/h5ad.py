"""AnnData in an HDF5 file."""

from __future__ import annotations

import weakref
from contextlib import ExitStack

from fabdask._errors import InputError
from fabdask._readers.annotated import read_anndata_group
from fabdask._readers.files import InputFile
from fabdask._storage.source import Source


def recognises(file: InputFile) -> bool:
    return file.start.startswith(b"\x89HDF\r\n\x1a\n")


def read(file: InputFile) -> Source:
    import h5py

    if file.packed:
        raise InputError(f"{file.name} is a packed HDF5 file, which cannot be read in parts. Unpack it first.")
    location = file.location
    with ExitStack() as stack:
        # A local file stays open for as long as anything refers to a part of it.
        group = h5py.File(location.url if location.is_local else stack.enter_context(location.open()), "r")
        stack.callback(group.close)
        if "obs" not in group or "var" not in group:
            raise InputError(f"{file.name} is an HDF5 file but not an AnnData. Convert it to .h5ad, as scanpy can.")
        source = read_anndata_group(group, file.name, file.options)
        opened = stack.pop_all()
    if not location.is_local:
        weakref.finalize(source.matrix, opened.close)
    return source
