"""Read expression data from Python objects: DataFrames, AnnData, xarray objects and arrays.

Parquet files have typed columns as DataFrames do, and h5ad files and Zarr stores hold the other objects, so their
readers use this module too.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from fabdask._compat import is_loaded
from fabdask._errors import InputError
from fabdask._io import banded_matrices, known_names, table_layout
from fabdask._io.banded_matrices import as_matrix, check_numbers, select
from fabdask._io.gene_names import find_symbols
from fabdask._io.labels import Annotations, as_text, as_texts, expression_features, is_expression, labelled, listing
from fabdask._io.options import ReadOptions
from fabdask._io.table_layout import Columns, check_shape, could_be_names, orient_object
from fabdask._io.table_to_source import as_source
from fabdask._io.text.numbers import MISSING, Numbers, is_text, is_whole, mixes_codes
from fabdask._io.typed_table import TypedTable, as_pandas, index_labels, is_instance, series_cells
from fabdask._store.older_formats import rules
from fabdask._store.source import DenseMatrix, Matrix, Source


def read_frame(frame: Any, options: ReadOptions, name: str = "the DataFrame") -> Source:
    table = TypedTable.of_frame(frame, name)
    if "number" not in table.kinds:  # Beside numbers, True and False describe the samples. Alone, they are the values.
        table.kinds = [
            "number" if one.kind == "b" else kind for one, kind in zip(frame.dtypes, table.kinds, strict=True)
        ]
    columns = lay_out(table, options)
    genes = columns.genes
    if genes is None:
        corner = columns.title(columns.label) or table.index_title
        genes, notes = orient_object(name, options, table.index, columns.names, corner, columns.described)
        columns.notes += notes
    shape = len(frame), len(columns.values)
    check_shape(shape, genes, name)
    if spelled := [column for column in columns.values if table.kinds[column] == "text"]:
        frame = frame.copy(deep=False)
        for column in spelled:
            frame.isetitem(column, parse_objects(table.cells(column), name, column, table.header[column]))
    matrix: Matrix = banded_matrices.SlicedMatrix(_FrameValues(frame, columns.values), genes, name)
    is_sparse = any(hasattr(dtype, "fill_value") for dtype in frame.dtypes)
    if shape[0] * shape[1] <= banded_matrices.MEMORY_VALUES and not is_sparse:
        matrix = DenseMatrix(matrix.read(slice(None)))
    return as_source(table, columns, options, genes, matrix)


class _FrameValues:
    """Some columns of a DataFrame, as an array that is converted one slice at a time."""

    def __init__(self, frame: Any, columns: Sequence[int]) -> None:
        self._frame, self._columns, self.shape = frame, np.array(columns), (len(frame), len(columns))

    def __getitem__(self, place: slice | tuple[slice, slice]) -> np.ndarray:
        rows, columns = place if isinstance(place, tuple) else (place, slice(None))
        places = self._columns[columns]
        is_run = len(places) and places[-1] - places[0] == len(places) - 1  # For a slice, pandas copies nothing.
        piece = self._frame.iloc[rows].iloc[:, slice(places[0], places[-1] + 1) if is_run else places]
        if all(isinstance(dtype, np.dtype) for dtype in set(piece.dtypes)):
            return piece.to_numpy(dtype=np.float64)
        return piece.to_numpy(dtype=np.float64, na_value=np.nan)


def lay_out(table: TypedTable, options: ReadOptions) -> Columns:
    """Find the role of each column. If one of them names the rows, it becomes the table's index."""

    def head(column: int) -> list[str]:
        return as_texts(table.cells(column)[:1000])

    numeric = [kind == "number" for kind in table.kinds]
    for column in (column for column, kind in enumerate(table.kinds) if kind == "text"):
        # If a column of objects is mostly numbers, any word in it is a fault.
        cells = [cell for cell in head(column) if cell not in MISSING]
        numeric[column] = 2 * sum(map(is_text, cells)) <= len(cells) and not mixes_codes(cells)
    label = None
    if table.index is None:
        texts = [column for column, is_numeric in enumerate(numeric) if not is_numeric]
        named = [c for c in (*texts, *range(len(numeric))[:12]) if known_names.says_names(table.header[c])]
        # A column of decimals never holds names, whatever its title.
        named = [c for c in named if not numeric[c] or all(is_whole(cell or "0") for cell in head(c))]
        label = named[0] if named else next((column for column in texts if could_be_names(head(column))), None)
    rows = table.index if label is None else head(label)
    columns = Columns.assign(table.name, options, table.header, label, numeric, rows)
    if wrong := [table.header[column] for column in columns.values if table.kinds[column] == "other"]:
        raise InputError(f"These columns of {table.name} do not hold numbers: {listing(wrong)}. Choose others.")
    if columns.label is not None:
        table.index = as_texts(table.cells(columns.label))
    columns.has_labels_as_values = any(table.kinds[column] == "text" for column in columns.values)
    return columns


def parse_objects(cells: Sequence[Any], name: str, column: int, title: str, first_row: int = 0) -> np.ndarray:
    """The numbers of a column of text or of mixed objects."""
    numbers, values = Numbers(), np.empty(len(cells))
    for place, cell in enumerate(cells):
        value = float(cell) if isinstance(cell, int | float | np.floating) else numbers.value(as_text(cell))
        if value is None:
            where = f"{name}, row {first_row + place + 1}, column {column + 1} ('{title}')"
            raise numbers.refusal(as_text(cell), where)
        values[place] = value
    return values


def read_anndata(data: Any, options: ReadOptions) -> Source:
    def column(table: Any, key: str) -> list[Any]:
        # The tables of `anndata.read_lazy` are not DataFrames, and must be loaded.
        return series_cells((table[[key]].to_memory() if hasattr(table, "to_memory") else table)[key])

    name, layers = "the AnnData", [layer for layer in data.layers if layer is not None]
    _check_layer(name, options, layers, has_raw=data.raw is not None)
    if options.layer in layers:
        values, holder = data.layers[options.layer], data
    else:
        holder = data.raw if options.layer == "raw" else data
        if data.isbacked and data.is_view:
            raise InputError(
                "The AnnData is a view of a backed file, which anndata can only read whole. "
                "Give the whole AnnData, or load the view with .to_memory()."
            )
        is_absent = data.isbacked and holder is data and _lacks(data.file, "X")
        values = None if is_absent else holder.X
    if values is None:
        raise _no_main_matrix(name, options, layers)
    of_samples, of_genes = ({str(key): partial(column, t, key) for key in t.columns} for t in (data.obs, holder.var))
    return _source(as_matrix(values, "columns", name), data.obs_names, holder.var_names, name, of_samples, of_genes)


def _lacks(group: Any, path: str) -> bool:
    """Whether a matrix is absent. Some releases of anndata write a placeholder for one that is None."""
    return path not in group or group[path].attrs.get("encoding-type") == "null"


def read_anndata_group(group: Any, name: str, options: ReadOptions) -> Source:
    """Read the labels now, and the values and annotations when they are asked for."""
    import anndata.io
    import pandas as pd

    def element(stored: Any) -> Any:
        with warnings.catch_warnings(action="ignore", category=anndata.OldFormatWarning):
            return anndata.io.read_elem(stored)

    def annotation(table: Any, key: str) -> list[Any]:
        cells = element(table[key])
        if f"__categories/{key}" in table:  # as anndata 0.7 wrote them
            cells = pd.Categorical.from_codes(cells, element(table[f"__categories/{key}"]))
        return series_cells(pd.Series(cells))

    def labels(table: Any) -> tuple[Any, Annotations]:
        # SeuratDisk omits the attributes that name the index and the columns.
        (index,) = as_texts(np.ravel(table.attrs.get("_index", "_index")))
        if index not in table:
            raise InputError(f"{name} lacks the names in {table.name.lstrip('/')}. Write it again with anndata.")
        order = (
            table.attrs["column-order"] if "column-order" in table.attrs else sorted({*table} - {index, "__categories"})
        )
        return element(table[index]), {str(key): partial(annotation, table, str(key)) for key in np.ravel(order)}

    layers = list(group["layers"]) if "layers" in group else []
    _check_layer(name, options, layers, has_raw="raw" in group and hasattr(group["raw"], "keys"))
    prefix = "raw/" if options.layer == "raw" and "raw" not in layers else ""
    path = f"layers/{options.layer}" if options.layer in layers else f"{prefix}X"
    if _lacks(group, path):
        raise _no_main_matrix(name, options, layers)
    obs, var, values = group["obs"], group[f"{prefix}var"], group[path]
    if not hasattr(obs, "keys"):
        raise InputError(f"{name} is from an anndata before 0.7. Read it with anndata and write it again.")
    if hasattr(values, "keys"):
        values = anndata.io.sparse_dataset(values)
    matrix = as_matrix(values, "columns", name)  # This checks the limits before any name is read.
    (samples, of_samples), (genes, of_genes) = labels(obs), labels(var)
    return _source(matrix, samples, genes, name, of_samples, of_genes)


def _source(
    matrix: Matrix, samples: Iterable[Any], genes: Iterable[Any], name: str, obs: Annotations, var: Annotations
) -> Source:
    rows, columns = (None if known_names.is_positions(names) else names for names in map(as_texts, (samples, genes)))
    symbols, notes = find_symbols(columns, var), list[str]()
    # Antibodies on their own are read as they are, since they may be the second table of a run.
    types = (as_texts(var[title]()) for title in var if known_names.key(title) in ("featuretypes", "featuretype"))
    mixed = next((kinds for kinds in types if len(set(kinds)) > 1 and any(map(is_expression, kinds))), None)
    if mixed and rules().leaves_out_antibodies:
        places, notes = expression_features(name, mixed)
        matrix = select(matrix, None, np.array(places))
        columns, symbols = columns and [columns[p] for p in places], symbols and [symbols[p] for p in places]
    source = labelled(matrix, rows, columns, name, obs, notes, symbols)
    source.choices = ("layer",)
    return source


def _check_layer(name: str, options: ReadOptions, layers: list[str], has_raw: bool) -> None:
    choices = ["X", *sorted(layers), *(["raw"] if has_raw else [])]
    if options.layer is not None and options.layer not in choices:
        raise InputError(
            f"{name} has no layer '{options.layer}'. Give {options.flag('layer')} one of: {', '.join(choices)}."
        )


def _no_main_matrix(name: str, options: ReadOptions, layers: list[str]) -> InputError:
    choice = f"Name a layer with {options.flag('layer')}: {', '.join(sorted(layers))}."
    return InputError(f"{name} has no matrix X. {choice if layers else 'Give one that holds values.'}")


def read_object(data: Any, options: ReadOptions) -> Source:
    data = as_pandas(data)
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
            "Give a path, a DataFrame, an array, a DataArray or an AnnData."
        )
    name = "the array"
    if isinstance(data, np.ndarray) and data.dtype.kind in "OU" and data.ndim == 2 and data.size:
        data = np.column_stack([parse_objects(cells.tolist(), name, c, str(c)) for c, cells in enumerate(data.T)])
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
    """Read a DataArray. If it is in a file, `stored` reads its values, and its labels must show its orientation."""
    check_numbers(array, name)
    indexes = map(array.indexes.get, array.dims)
    rows, columns = (None if one is None else index_labels(one.set_names([None] * one.nlevels)) for one in indexes)
    genes, notes = table_layout.shown_by_dimensions(array.dims), list[str]()
    if genes is None:
        if stored:
            genes = table_layout.orient(name, options, rows, columns)
        else:
            genes, notes = table_layout.orient_object(name, options, rows, columns)
        notes += table_layout.doubts(name, options, genes, rows, columns)
    # Values that xarray reads lazily from a file are sliced through it, so that it never loads them all.
    is_lazy = array.chunks is None and not is_loaded(array.variable)
    matrix = as_matrix(stored or (array.variable if is_lazy else array.data), genes, name)

    def cells(key: Any) -> list[Any]:
        return [None if cell != cell else cell for cell in array.coords[key].values.tolist()]

    of_rows, of_columns = (
        {str(key): partial(cells, key) for key, one in array.coords.items() if one.dims == (axis,) and key != axis}
        for axis in array.dims
    )
    if genes == "rows":
        return labelled(matrix, columns, rows, name, of_columns, notes, find_symbols(rows, of_rows))
    return labelled(matrix, rows, columns, name, of_rows, notes, find_symbols(columns, of_columns))
