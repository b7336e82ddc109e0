"""A table whose header is known and whose columns have types, such as a DataFrame or a Parquet file.

Expression matrices, tables of samples and tables of genes are all taken from it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._io.labels import as_text, as_texts
from fabdask._store.older_formats import rules


@dataclass
class TypedTable:
    name: str
    header: list[str]
    kinds: list[str]
    """For each column "text" (which may spell numbers), "other", or "number" if it has numbers or declares no type."""
    cells: Callable[[int], Sequence[Any]]
    """Reads one column, with None where it is missing."""
    index: list[str] | None = None
    """The names of the rows, if they are kept apart from the columns."""
    index_title: str = ""
    separator: str | None = None
    """If its cells were cut from a text file, the mark between them, which bears on the decimal mark."""

    @classmethod
    def of_columns(cls, name: str, header: list[str], columns: Sequence[Any], kind: str = "number") -> TypedTable:
        return cls(name, header, [kind] * len(header), columns.__getitem__)

    @classmethod
    def of_frame(cls, frame: Any, name: str) -> TypedTable:
        kinds = [
            "number" if dtype.kind in "iuf" else "text" if dtype.kind in "OSU" and dtype.name != "category" else "other"
            for dtype in frame.dtypes
        ]
        header, index, title = as_texts(frame.columns.tolist()), index_labels(frame.index), as_text(frame.index.name)
        return cls(name, header, kinds, lambda column: series_cells(frame.iloc[:, column]), index, title)


def index_labels(index: Any) -> list[str] | None:
    """The labels of a pandas index, or None if it is the default one of 0, 1, 2 and so on."""
    is_default = index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
    return None if is_default else as_texts(index.tolist())


def series_cells(series: Any) -> list[Any]:
    """The values as Python objects, with None where they are missing. Categories are text, even if they are numbers."""
    values = series.tolist()
    if series.dtype.name == "category" and rules().keeps_labels_apart:
        values = [value if isinstance(value, str) else as_text(value) for value in values]
    return [None if absent else value for value, absent in zip(values, series.isna().tolist(), strict=True)]


def is_instance(data: object, module: str, kind: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], kind))


def as_pandas(data: Any) -> Any:
    """A table or a column of Polars or Arrow as pandas would hold it. Anything else is returned as it is."""
    if is_instance(data, "polars", "LazyFrame"):
        data = data.collect()
    if is_instance(data, "polars", "Series"):
        return data.to_pandas().rename(data.name or None)
    is_foreign = is_instance(data, "polars", "DataFrame") or type(data).__module__.startswith("pyarrow")
    return data.to_pandas() if is_foreign and hasattr(data, "to_pandas") else data
