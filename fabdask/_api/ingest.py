"""The public function `ingest`, which copies expression data into a Zarr store."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from fabdask._checks import check_switch
from fabdask._io.expression import read_expression
from fabdask._io.options import ReadOptions
from fabdask._options.declaration import declared
from fabdask._options.inputs import ReadingOptions
from fabdask._progress import Display
from fabdask._store.expression import check_destination, write_expression
from fabdask._store.location import Location
from fabdask._store.output_files import check_spares_inputs


def ingest(
    data: Any,
    store: str | os.PathLike[str],
    *,
    genes: Literal["rows", "columns"] | None = None,
    layer: str | None = None,
    sheet: str | None = None,
    columns: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> tuple[int, int]:
    """Copy expression data into a Zarr store, which later runs read without parsing.

    The store keeps the values as they are, with the sample annotations and gene symbols. Transforms and filters are
    chosen when a test is run. Ingest a large file once if you will analyse it several times, or on a cluster.

    Parameters
    ----------
    data : path, URL, DataFrame, array, DataArray or AnnData
        The expression data, in any format that `correlation_test` reads.
    store : path or URL
        Where to write the store, such as ``"cohort.zarr"``.
    genes : {"rows", "columns"}, optional
        Where the genes are. By default this is detected from the format and the labels.
    layer : str, optional
        The layer of an AnnData (``"raw"`` for ``.raw``), or the variable of a Zarr group, that holds the values.
    sheet : str, optional
        The sheet of an Excel workbook that holds the table.
    columns : str or list of str, optional
        The columns of a table that hold expression values, as names or as patterns such as ``"*_FPKM"``.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``. UTF-8, UTF-16 and UTF-32 are detected.
    separator : str, optional
        The character between the cells of a text file. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark of a text file. By default it is detected.
    overwrite : bool, default False
        Whether to replace an expression store that is already there.
    storage_options : dict, optional
        Options that fsspec uses to reach URLs, such as ``{"anon": True}`` for a public S3 bucket.

    Returns
    -------
    n_samples, n_genes : int
        The size of the stored matrix. Check it to confirm that the genes were found on the right axis.

    Raises
    ------
    InputError
        If the data cannot be read, or if the store exists and `overwrite` is False.

    Examples
    --------
    >>> import tempfile
    >>> import pandas as pd
    >>> import fabdask
    >>> table = pd.DataFrame({"TP53": [5.1, 4.8, 6.0], "MYC": [7.2, 7.9, 6.5]}, index=["S1", "S2", "S3"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fabdask.ingest(table, f"{folder}/cohort.zarr")
    (3, 2)
    """
    arguments = locals()
    options = ReadOptions(**{name: arguments[name] for name in declared(ReadingOptions)})
    location, overwrite = Location.of(store, storage_options), check_switch("overwrite", overwrite)
    check_destination(location, overwrite)
    check_spares_inputs(location, [data])
    source = read_expression(data, options)
    for note in source.notes:
        Display().warn(note)
    write_expression(source, location, overwrite)
    return source.matrix.shape
