"""Read a cohort from a file, a store or an object."""

from __future__ import annotations

from typing import Any

from fabdask._readers.files import is_path, locate, open_input, reading
from fabdask._readers.formats import FILE_FORMATS, h5ad, zarr_store
from fabdask._readers.objects import read_object
from fabdask._readers.options import ReadOptions
from fabdask._storage.source import Source


def read_expression(data: Any, options: ReadOptions) -> Source:
    """The cohort in `data`, as samples x genes. Bad input raises InputError; warnings are in the Source's notes."""
    if not is_path(data):
        return read_object(data, options)
    location = locate(data, options)
    with reading(location):
        if zarr_store.recognises(location):
            return zarr_store.read(location, options)
    with open_input(location, options) as file:
        source = next(one for one in FILE_FORMATS if one.recognises(file)).read(file)
        if not h5ad.recognises(file):
            source.notes += options.unused_layer(source.name)
        return source
