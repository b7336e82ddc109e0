"""Zarr stores: fabdask's own, AnnData's, xarray's and bare arrays."""

from __future__ import annotations

import base64
import struct
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from fabdask._errors import InputError, StoreError
from fabdask._io import python_objects, table_layout
from fabdask._io.banded_matrices import SlicedMatrix, as_floats, as_matrix
from fabdask._io.labels import labelled
from fabdask._io.open_file import reading
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import read_anndata_group
from fabdask._store.expression import open_expression
from fabdask._store.location import Location, existing
from fabdask._store.source import Source
from fabdask._store.zarr_stores import open_store


def dimensions(array: Any) -> tuple[str, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ())


def _is_packed(array: Any) -> bool:
    return "scale_factor" in array.attrs or "add_offset" in array.attrs


def fill_value(array: Any) -> Any:
    """Return the stored value that stands for a missing one, or None.

    In format 2, xarray keeps it as the array's fill value. Other programs leave a 0 there by default, and zeros are
    counts, so a 0 marks missing values only in an array that xarray has packed with a scale or an offset.
    """
    fill = array.attrs.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":
        return struct.unpack("<d", base64.b64decode(fill))[0] if fill.endswith("=") else float(fill)
    if fill is None and array.metadata.zarr_format == 2 and dimensions(array):
        return array.fill_value if array.fill_value or _is_packed(array) else None
    return fill


@dataclass(frozen=True)
class ZarrValues:
    """A Zarr array from another program, decoded as xarray does. Only its location is pickled for workers."""

    location: Location

    def __reduce__(self) -> tuple[Any, ...]:
        return ZarrValues, (self.location,)

    @cached_property
    def _array(self) -> Any:
        return zarr.open_array(open_store(self.location), mode="r")

    @property
    def shape(self) -> tuple[int, int]:
        return self._array.shape

    @property
    def dtype(self) -> np.dtype:
        return self._array.dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        return self._array.chunks

    def read(self, rows: Any) -> np.ndarray:
        try:
            with reading(self.location):
                stored = self._array[rows]
        except InputError:
            raise
        except (ValueError, RuntimeError) as error:
            raise StoreError(f"{self.location} is damaged ({error}). Copy or write it again.") from error
        attributes, numbers = self._array.attrs, stored
        # Formats without unsigned integers store them as signed ones with this attribute, and the other way round.
        if stored.dtype.kind in "iu" and (kind := {"true": "u", "false": "i"}.get(attributes.get("_Unsigned"))):
            numbers = stored.astype(f"{kind}{stored.itemsize}")
        values = as_floats(numbers)
        for fill in (fill_value(self._array), *np.ravel(attributes.get("missing_value", [])).tolist()):
            if fill is not None:
                values = np.where((stored == fill) | (numbers == fill), np.nan, values)
        if _is_packed(self._array):
            values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        return values

    __getitem__ = read

    def shared(self, source: Source) -> Source:
        """Let workers read the array themselves, unless it is transposed, or was copied for its unsuitable chunks."""
        if isinstance(source.matrix, SlicedMatrix) and not source.matrix.transposed:
            source.matrix, source.location = self, self.location
        return source


def read_folder(location: Location, options: ReadOptions) -> Source | None:
    if not existing([location / name for name in ("zarr.json", ".zgroup", ".zarray", "run/plan.json")]):
        return None
    if ingested := open_expression(location):
        return ingested
    with reading(location, ValueError, KeyError, TypeError, RuntimeError):
        node = zarr.open(open_store(location), mode="r")
        if isinstance(node, zarr.Array):
            name, notes, values = location.name, [], ZarrValues(location)
            if not (genes := table_layout.shown_by_dimensions(dimensions(node)) or options.genes):
                other_way = options.flag("genes", "rows")
                notes.append(f"{name} has no labels, and is read as samples x genes. If it is not, use {other_way}.")
            return values.shared(labelled(as_matrix(values, genes or "columns", name), None, None, name, notes=notes))
        if node.attrs.get("format") == "fabdask-result":
            raise InputError(f"{location} is the result of a run, not expression data. Give that run's input.")
        is_anndata = node.attrs.get("encoding-type") == "anndata"
        needs_listing = not is_anndata or options.layer not in (None, "X", "raw")
        if needs_listing and not location.is_local and not any(node.keys()):
            raise InputError(
                f"The arrays in {location} cannot be found, because the server does not list folders. Download the "
                "store, or ask its owner to run zarr.consolidate_metadata on it."
            )
        return read_anndata_group(node, location.name, options) if is_anndata else _read_group(node, location, options)


def _read_group(group: Any, location: Location, options: ReadOptions) -> Source:
    """Read an xarray Dataset. xarray reads the labels and annotations, and ZarrValues reads the values."""
    import xarray as xr

    name = location.name
    try:
        with warnings.catch_warnings(action="ignore"):
            dataset = xr.open_zarr(group.store, chunks=None, consolidated=None, decode_cf=False)
            for key, variable in dataset.variables.items():
                if variable.attrs.pop("_FillValue", None) is not None and (fill := fill_value(group[key])) is not None:
                    variable.attrs["_FillValue"] = fill
            dataset = xr.decode_cf(dataset)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        raise InputError(
            f"{name} is a Zarr group that neither xarray nor anndata wrote. Give the path of the array inside it: "
            f"{', '.join(sorted(group.array_keys())) or 'there is none at its top level'}."
        ) from None
    chosen = python_objects.choose_variable(dataset, options, name)
    annotations = [key for key, one in dataset.data_vars.items() if one.ndim == 1]
    values = ZarrValues(location / str(chosen))
    source = python_objects.read_data_array(dataset.set_coords(annotations)[chosen], options, name, values)
    source.choices = ("layer",)
    return values.shared(source)
