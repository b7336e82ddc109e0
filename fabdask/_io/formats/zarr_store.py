"""Zarr stores: fabdask's own, AnnData's, xarray's and bare arrays."""

from __future__ import annotations

import warnings
from typing import Any

import zarr

from fabdask._errors import InputError
from fabdask._io import objects, orientation
from fabdask._io.annotated import read_anndata_group
from fabdask._io.files import damaged
from fabdask._io.formats.zarr_values import ZarrValues, dimensions, missing_mark
from fabdask._io.labels import labelled
from fabdask._io.matrices import SlicedMatrix, as_matrix
from fabdask._io.options import ReadOptions
from fabdask._store.expression import open_expression
from fabdask._store.location import Location
from fabdask._store.source import Source
from fabdask._store.zarr_stores import open_store

_METADATA = ("zarr.json", ".zgroup", ".zarray")


def read_folder(location: Location, options: ReadOptions) -> Source | None:
    if own := open_expression(location):
        return own
    if not any((location / name).exists() for name in _METADATA):
        return None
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
    name, notes, values = location.name, [], ZarrValues(location)
    genes = orientation.shown_by_dimensions(dimensions(array)) or options.genes
    if genes is None:
        notes.append(
            f"{name} has no labels, and is read as samples x genes. If it is not, use {options.genes_flag} rows."
        )
    return _shared(labelled(as_matrix(values, genes or "columns", name), None, None, name, notes=notes), values)


def _read_group(group: Any, location: Location, options: ReadOptions) -> Source:
    """xarray reads the labels and the annotations. The values are read as those of a bare array are."""
    import xarray as xr

    name = location.name
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = xr.open_zarr(group.store, chunks=None, consolidated=None, decode_cf=False)
            for key, variable in dataset.variables.items():
                if (
                    variable.attrs.pop("_FillValue", None) is not None
                    and (mark := missing_mark(group[key])) is not None
                ):
                    variable.attrs["_FillValue"] = mark
            dataset = xr.decode_cf(dataset)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"{name} is a Zarr group that neither xarray nor anndata wrote. Give the path of the array inside it: "
            f"{', '.join(sorted(group.array_keys())) or 'there is none at its top level'}."
        ) from None
    chosen = objects.choose_variable(dataset, options, name)
    along = [key for key, one in dataset.data_vars.items() if one.ndim == 1]
    values = ZarrValues(location / str(chosen))
    source = objects.read_data_array(dataset.set_coords(along)[chosen], options, name, values)
    source.choices = ("layer",)
    return _shared(source, values)


def _shared(source: Source, values: ZarrValues) -> Source:
    """Let workers read the array themselves, unless it is transposed, or was copied for its unsuitable chunks."""
    if isinstance(source.matrix, SlicedMatrix) and not source.matrix.transposed:
        source.matrix, source.location = values, values.location
    return source
