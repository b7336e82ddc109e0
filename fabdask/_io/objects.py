"""Expression data that is a Python object already."""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import orientation, typed
from fabdask._io.annotated import read_anndata
from fabdask._io.frames import index_labels, read_frame
from fabdask._io.labels import labelled
from fabdask._io.matrices import as_matrix, check_numbers
from fabdask._io.options import ReadOptions
from fabdask._io.symbols import find_symbols
from fabdask._store.source import Source


def is_instance(data: object, module: str, kind: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))


def read_object(data: Any, options: ReadOptions) -> Source:
    if is_instance(data, "anndata", "AnnData"):
        return read_anndata(data, options)
    if is_instance(data, "xarray", "Dataset"):
        return read_data_array(data[choose_variable(data, options, "the Dataset")], options, "the Dataset")
    if is_instance(data, "xarray", "DataArray"):
        return read_data_array(data, options, "the DataArray")
    if is_instance(data, "pandas", "DataFrame"):
        return read_frame(data, options)
    if isinstance(data, list | tuple):
        data = np.array(data, dtype=object)
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        raise InputError(
            f"Cannot read expression data from a {type(data).__name__}. "
            "Give a path, a pandas DataFrame, an array, a DataArray or an AnnData."
        )
    name = "the array"
    if isinstance(data, np.ndarray) and data.dtype.kind in "OU" and data.ndim == 2 and data.size:
        data = np.column_stack([typed.parse_objects(cells.tolist(), name, c, str(c)) for c, cells in enumerate(data.T)])
    return labelled(as_matrix(data, options.genes or "columns", name), None, None, name)


def choose_variable(dataset: Any, options: ReadOptions, name: str) -> Any:
    """The variable of an xarray Dataset that holds the expression."""
    matrices = {str(key): key for key, one in dataset.data_vars.items() if one.ndim == 2 and one.dtype.kind in "biuf"}
    if options.layer in matrices or (options.layer is None and len(matrices) == 1):
        return matrices[options.layer or next(iter(matrices))]
    if not matrices:
        raise InputError(f"{name} holds no matrix of numbers. Give expression data of samples x genes.")
    cause = f"has no matrix '{options.layer}'" if options.layer else "holds several matrices"
    raise InputError(f"{name} {cause}. Name one with {options.flag('layer')}: {', '.join(sorted(matrices))}.")


def read_data_array(array: Any, options: ReadOptions, name: str, stored: Any = None) -> Source:
    """`stored` reads the values from their file. A file has no customary orientation, and must show its own."""
    check_numbers(array, name)
    rows, columns = (_dimension_labels(array, dimension) for dimension in array.dims)
    genes, notes = orientation.shown_by_dimensions(array.dims), list[str]()
    if genes is None:
        if stored:
            genes = orientation.orient(name, options, rows, columns)
        else:
            genes, notes = orientation.orient_object(name, options, rows, columns)
        notes += orientation.doubts(name, options, genes, rows, columns)
    # Values that xarray reads lazily from a file are sliced through it, so that it never loads them all.
    is_lazy = array.chunks is None and not array.variable._in_memory
    matrix = as_matrix(stored or (array.variable if is_lazy else array.data), genes, name)
    of_rows, of_columns = (
        {
            str(key): partial(_coordinate_cells, coordinate)
            for key, coordinate in array.coords.items()
            if coordinate.dims == (dimension,) and key != dimension
        }
        for dimension in array.dims
    )
    if genes == "rows":
        return labelled(matrix, columns, rows, name, of_columns, notes, find_symbols(rows, of_rows))
    return labelled(matrix, rows, columns, name, of_rows, notes, find_symbols(columns, of_columns))


def _dimension_labels(array: Any, dimension: Any) -> list[str] | None:
    index = array.indexes.get(dimension)
    return None if index is None else index_labels(index.set_names([None] * index.nlevels))


def _coordinate_cells(coordinate: Any) -> list[Any]:
    return [None if cell != cell else cell for cell in coordinate.values.tolist()]
