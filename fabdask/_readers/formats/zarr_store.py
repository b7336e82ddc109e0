"""Zarr stores: fabdask's own, AnnData's, xarray's and bare arrays."""

from __future__ import annotations

import warnings
from typing import Any

from fabdask._errors import InputError
from fabdask._readers import objects, orientation
from fabdask._readers.annotated import read_anndata_group
from fabdask._readers.files import damaged
from fabdask._readers.labels import labelled
from fabdask._readers.matrices import SlicedMatrix, as_matrix
from fabdask._readers.options import ReadOptions
from fabdask._storage.location import Location
from fabdask._storage.source import Source

_METADATA = ("zarr.json", ".zgroup", ".zarray")


def recognises(location: Location) -> bool:
    # Web servers do not tell folders from files.
    if location.is_web:
        return location.name.lower().endswith(".zarr")
    return location.is_folder()


def read(location: Location, options: ReadOptions) -> Source:
    import zarr

    from fabdask._storage.arrays import open_store
    from fabdask._storage.expression import open_expression

    if own := open_expression(location):
        own.notes += options.unused_layer(own.name)
        return own
    if not any((location / name).exists() for name in _METADATA):
        raise InputError(f"{location} is a folder but not a Zarr store. Give the path of an expression file or store.")
    try:
        node = zarr.open(open_store(location), mode="r")
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise damaged(str(location), error) from None
    if isinstance(node, zarr.Array):
        return _read_array(node, location, options)
    if node.attrs.get("encoding-type") == "anndata":
        return read_anndata_group(node, location.name, options)
    if node.attrs.get("format") == "fabdask-result":
        raise InputError(f"{location} is the result of a run, not expression data. Give the data that it was run on.")
    return _read_group(node, location, options)


def _read_array(array: Any, location: Location, options: ReadOptions) -> Source:
    name, notes = location.name, []
    dimensions = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    genes = orientation.shown_by_dimensions(dimensions) or options.genes
    if genes is None:
        notes.append(
            f"{name} has no labels, and is read as samples x genes. If it is not, use {options.genes_flag} rows."
        )
    return _shared(labelled(as_matrix(array, genes or "columns", name), None, None, name, notes=notes), location)


def _read_group(group: Any, location: Location, options: ReadOptions) -> Source:
    import xarray as xr

    name = location.name
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = xr.open_zarr(group.store, chunks=None, consolidated=None)
    except (KeyError, ValueError):
        raise InputError(
            f"{name} is a Zarr group that neither xarray nor anndata wrote. Give the path of the array inside it: "
            f"{', '.join(sorted(group.array_keys())) or 'there is none at its top level'}."
        ) from None
    variable = objects.choose_variable(dataset, options, name)
    along = [key for key, one in dataset.data_vars.items() if one.ndim == 1]
    array = dataset.set_coords(along)[variable]
    source = objects.read_data_array(array, options, name, is_file=True)
    fill = array.encoding.get("_FillValue")
    is_packed = {"scale_factor", "add_offset", "missing_value"} & set(array.encoding)
    return source if is_packed or (fill is not None and fill == fill) else _shared(source, location / str(variable))


def _shared(source: Source, location: Location) -> Source:
    """Let workers read the array themselves, unless it is transposed, or was copied for its unsuitable chunks."""
    from fabdask._storage.arrays import ZarrMatrix

    if isinstance(source.matrix, SlicedMatrix) and not source.matrix.transposed:
        source.matrix, source.location = ZarrMatrix(location), location
    return source
