"""Lists of genes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.files import is_path
from fabdask._io.known_names import GENE_IDS, is_known_name
from fabdask._io.labels import as_texts, listing
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import is_instance
from fabdask._io.side_tables.cells import RawTable, TableBody, find_body, open_table, table_of_columns, table_of_frame
from fabdask._io.symbols import as_symbols, symbols_title
from fabdask._io.text.numbers import is_number, is_whole
from fabdask._io.text.table import Row
from fabdask._messages import flag

_FILE_NAME = re.compile(r"[/\\]|\.[A-Za-z]\w*$")


def read_gene_list(data: Any, options: ReadOptions) -> list[str]:
    """The names in a file, an iterable or a text such as "TP53,MYC", in order, each once."""
    if isinstance(data, str) and not _FILE_NAME.search(data) and not os.path.exists(data):
        names = as_texts(data.split(","))
    elif is_path(data):
        with open_table(data, options) as raw:
            names = _read_gene_column(raw)
    elif is_instance(data, "pandas", "DataFrame"):
        names = _read_gene_column(table_of_frame(data, "the DataFrame of genes"))
    else:
        names = names_in(data, "The gene list")
    if not any(names):
        raise InputError("The gene list is empty. Give at least one name.")
    return [name for name in dict.fromkeys(names) if name]


def names_in(data: Any, what: str) -> list[str]:
    """The names in an iterable."""
    if isinstance(data, Iterable) and not isinstance(data, str | bytes):
        items = data.values.tolist() if is_instance(data, "xarray", "DataArray") else list(data)  # type: ignore[attr-defined]
        if not any(isinstance(item, Iterable) and not isinstance(item, str | bytes) for item in items):
            if items and all(type(item).__name__ in ("bool", "bool_") for item in items):
                raise InputError(f"{what} holds True and False. Give the names of the genes, not a mask.")
            return as_texts(items)
    raise InputError(f"{what} must be a flat list of gene names, such as ['TP53', 'MYC'].")


def is_gene_header(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row has the title of a column of genes. R calls a lone column `x`."""
    is_title = any(cell and (known_names.says_names(cell) or cell in ("x", "V1")) for cell in row.cells)
    return (is_title and not any(map(is_number, row.cells))) or row.cells == ["", "0"]


def gene_column(body: TableBody, columns: Sequence[int]) -> int:
    """The column that is titled as genes, or else the first that holds names."""
    titled = [column for column in columns if known_names.says_gene(body.title(column))]
    if titled and (body.title(columns[0]) or body.is_numeric(columns[0])):
        return titled[0]
    first = body.cells(columns[0])
    is_names = not body.is_numeric(columns[0]) or (all(map(is_whole, first)) and not known_names.is_counter(first))
    return columns[0] if is_names else next((column for column in columns if not body.is_numeric(column)), columns[0])


def _are_all_names(rows: Sequence[Row]) -> bool:
    """Whether the lines hold names alone, as a list does that was pasted from a paper or printed by Python."""
    cells = [cell for row in rows for cell in row.cells]
    if len(rows) == 1 and len(cells) > 2 and all(map(is_whole, cells)):
        return True
    return not any(is_number(cell) or (len(rows) > 1 and " " in cell and not cell.endswith(")")) for cell in cells)


def _read_gene_column(raw: RawTable) -> list[str]:
    table = raw.table
    if raw.header is None and table.separator == " ":
        lines = [text for _, text in table.records.head()]
        # Spaces may be part of names, as in "TSPAN6 (7105)", unless the lines look like a table.
        is_table = any('"' in line for line in lines) or not all(
            len(words := line.split()) == 1 or (len(words) == 2 and (words[1][0] == "(" or is_whole(words[1])))
            for line in lines[1:] or lines
        )
        table.separator = " " if is_table else "\t"
    body = find_body(raw, is_gene_header)
    rows = list(body.rows(ragged=True))
    if body.header is None and _are_all_names(rows):
        return [body.name(row, column).strip("[]'") for row in rows for column in range(len(row.cells))]
    column = gene_column(body, body.columns())
    if is_number(rows[0].cell(column)) and "." in rows[0].cell(column):
        raise InputError(f"{table.where(rows[0].line, column)} holds a number, not a gene. Give one name a line.")
    return [body.name(row, column) for row in rows]


def read_gene_labels(given: Any, options: ReadOptions) -> dict[str, str]:
    """From a mapping, a Series, or a table of ids and labels. An id with several labels gets `A /// B`, as in GEO."""
    if is_path(given):
        with open_table(given, options) as raw:
            return _read_gene_labels(raw)
    if is_instance(given, "pandas", "Series"):
        given = given.to_frame("label").rename_axis("id")
    if is_instance(given, "pandas", "DataFrame"):
        is_keyed = given.shape[1] == 1 or given.index.name is not None or given.index.dtype.kind not in "iu"
        return _read_gene_labels(
            table_of_frame(given if is_keyed else given.reset_index(drop=True), "the table of gene labels")
        )
    if not isinstance(given, Mapping):
        raise InputError(
            f"{flag('gene_labels')} takes a table of ids and labels, or a mapping such as {{'1000_at': 'MAPK3'}}."
        )
    return _read_gene_labels(
        table_of_columns("the mapping of gene labels", ["id", "label"], [list(given), list(given.values())])
    )


def _is_label_header(row: Row, below: Sequence[Row]) -> bool:
    return (is_gene_header(row, below) or any(map(_says_label, row.cells))) and not any(map(is_known_name, row.cells))


def _says_label(title: str) -> bool:
    return known_names.key(title) in ("label", "genelabel")


def _read_gene_labels(raw: RawTable) -> dict[str, str]:
    body = find_body(raw, _is_label_header)
    gene, label = _label_columns(body)
    rows = list(body.rows(ragged=True))
    found: dict[str, dict[str, None]] = {}
    for row, symbol in zip(rows, as_symbols(body.name(row, label) for row in rows), strict=True):
        if row.extent > body.width:
            raise raw.table.wrong_width(row, body.width)
        if symbol and row.cell(gene):
            found.setdefault(body.name(row, gene), {})[symbol] = None
    return {name: " /// ".join(labels) for name, labels in found.items()}


def _label_columns(body: TableBody) -> tuple[int, int]:
    """The ids come first, unless the titles show that the symbols do. A platform's table has many more columns."""
    columns = list(range(body.width)) if body.width == 2 else body.columns()
    if len(columns) < 2:
        raise InputError(f"{body.table.name} has one column. Give two: the id and its label.")
    if len(columns) == 2 or body.header is None:
        gene, label = columns[:2]
        first, second = (known_names.key(body.title(column)) for column in (gene, label))
        is_swapped = "symbol" in first and (second.endswith("id") or all(map(GENE_IDS.fullmatch, body.cells(label))))
        return (label, gene) if is_swapped else (gene, label)
    places = {body.title(column): column for column in columns[1:]}
    title = next(filter(_says_label, places), None)
    title = title or symbols_title({title: partial(body.cells, column) for title, column in places.items()})
    if title is None:
        raise InputError(
            f"It is not clear which column of {body.table.name} holds the labels: {listing(places)}. "
            "Keep two columns, the id and its label."
        )
    return columns[0], places[title]
