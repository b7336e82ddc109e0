"""Read a cohort from a file, a folder or an object."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from fabdask._errors import InputError
from fabdask._io.formats import FILE_FORMATS, FOLDER_FORMATS
from fabdask._io.labels import listing
from fabdask._io.open_file import is_folder, is_path, locate, open_input, reading
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import read_object
from fabdask._io.text.body import read_table
from fabdask._io.text.table import Table
from fabdask._messages import flag
from fabdask._store.location import Location
from fabdask._store.source import Source


def read_expression(data: Any, options: ReadOptions) -> Source:
    """Read `data` as samples x genes. Bad input raises InputError, and warnings go to the Source's notes."""
    source = _read_path(locate(data, options), options) if is_path(data) else read_object(data, options)
    # These only warn: the layer may be meant for the other cohort, and a store's columns were chosen at ingestion.
    if options.layer and is_path(data) and "layer" not in source.choices:
        source.notes.append(f"{source.name} has no layers, so {flag('layer', options.layer)} does not apply to it.")
    if options.columns and "columns" not in source.choices:
        source.notes.append(
            f"{source.name} is not a table, so {options.flag('columns')} does not apply, and all of it is read. "
            f"Choose genes with {flag('gene_list')}, and samples with {flag('subset')}."
        )
    return source


def _read_path(location: Location, options: ReadOptions) -> Source:
    if is_folder(location):
        with reading(location):
            for name in FOLDER_FORMATS:
                if source := import_module(f"fabdask._io.formats.{name}").read_folder(location, options):
                    return source
            # What a server cannot list may not be a folder at all. Opening it as a file finds the true cause.
            if (names := location.visible_children()) or location.is_local:
                raise InputError(
                    f"{location} is a folder but not a Zarr store, a Matrix Market folder or Parquet parts: it holds "
                    f"{listing(sorted(names), 8) or 'nothing'}. Give the path of the expression data itself. If each "
                    "sample has its own file, join them into one table first."
                )
    with open_input(location, options) as file:
        if file_format := next((one for one in FILE_FORMATS if one.recognises(file)), None):
            source = file_format.read(file)
        else:
            source, _ = read_table(Table.of_text(file.name, file.lines, options.separator), options)
        source.notes, file.notes = source.notes + file.notes, []
        return source
