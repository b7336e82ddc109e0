"""The numbers that a Zarr array stands for, by the conventions that xarray takes from netCDF."""

from __future__ import annotations

import base64
import struct
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from fabdask._errors import InputError, StoreError
from fabdask._io.matrices import as_floats
from fabdask._store.location import Location
from fabdask._store.zarr_stores import open_store


def dimensions(array: Any) -> tuple[str, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS") or ())


def missing_mark(array: Any) -> Any:
    """The value that stands for a missing one, or None.

    In format 2, xarray keeps that mark as the array's fill value. But every other writer leaves a 0 there, and
    zeros are counts.
    """
    mark = array.attrs.get("_FillValue")
    if isinstance(mark, str) and array.dtype.kind == "f":
        return struct.unpack("<d", base64.b64decode(mark))[0] if mark.endswith("=") else float(mark)
    if mark is None and array.metadata.zarr_format == 2 and dimensions(array):
        return array.fill_value or None
    return mark


@dataclass(frozen=True)
class ZarrValues:
    """An array that another program wrote. It pickles small, and is a Matrix too if its rows are samples."""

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
            stored = self._array[rows]
        except InputError:
            raise
        except (ValueError, RuntimeError) as error:
            raise StoreError(f"{self.location} is damaged ({error}). Copy or write it again.") from error
        attributes, values = self._array.attrs, as_floats(stored)
        for mark in (missing_mark(self._array), *np.ravel(attributes.get("missing_value", [])).tolist()):
            if mark is not None:
                values = np.where(stored == mark, np.nan, values)
        if "scale_factor" in attributes or "add_offset" in attributes:
            values = values * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
        return values

    __getitem__ = read
