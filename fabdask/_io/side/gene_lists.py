"""Lists of genes."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

from fabdask._errors import InputError
from fabdask._io import titles
from fabdask._io.files import is_path
from fabdask._io.labels import as_texts
from fabdask._io.objects import is_instance
from fabdask._io.options import ReadOptions
from fabdask._io.side.grid import Grid, of_frame, open_grid
from fabdask._io.side.top import Body, find_body
from fabdask._io.text.numbers import is_number, is_whole
from fabdask._io.text.table import Row

_FILE_NAME = re.compile(r"[/\\]|\.[A-Za-z]\w*$")


def read_gene_list(data: Any, options: ReadOptions) -> list[str]:
    """The names in a file, an iterable or a text such as "TP53,MYC", in order, each once."""
    if isinstance(data, str) and not _FILE_NAME.search(data) and not os.path.exists(data):
        names = as_texts(data.split(","))
    elif is_path(data):
        with open_grid(data, options) as grid:
            names = _read(grid)
    elif is_instance(data, "pandas", "DataFrame"):
        names = _read(of_frame(data, "the DataFrame of genes"))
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


def says_genes(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row has the title of a column of genes. R calls a lone column `x`."""
    is_title = any(cell and (titles.says_names(cell) or cell in ("x", "V1")) for cell in row.cells)
    return (is_title and not any(map(is_number, row.cells))) or row.cells == ["", "0"]


def gene_column(body: Body, columns: Sequence[int]) -> int:
    """The column that is titled as genes, or else the first that holds names."""
    titled = [column for column in columns if titles.says_gene(body.title(column))]
    if titled and (body.title(columns[0]) or body.is_numeric(columns[0])):
        return titled[0]
    first = body.cells(columns[0])
    is_names = not body.is_numeric(columns[0]) or (all(map(is_whole, first)) and not titles.is_counter(first))
    return columns[0] if is_names else next((column for column in columns if not body.is_numeric(column)), columns[0])


def _are_all_names(rows: Sequence[Row]) -> bool:
    """Whether the lines hold names alone, as a list does that was pasted from a paper or printed by Python."""
    cells = [cell for row in rows for cell in row.cells]
    if len(rows) == 1 and len(cells) > 2 and all(map(is_whole, cells)):
        return True
    return not any(is_number(cell) or (len(rows) > 1 and " " in cell and not cell.endswith(")")) for cell in cells)


def _read(grid: Grid) -> list[str]:
    table = grid.table
    if grid.header is None and table.separator == " ":
        lines = [text for _, text in table.records.head()]
        # Spaces may be part of names, as in "TSPAN6 (7105)", unless the lines look like a table.
        is_table = any('"' in line for line in lines) or not all(
            len(words := line.split()) == 1 or (len(words) == 2 and (words[1][0] == "(" or is_whole(words[1])))
            for line in lines[1:] or lines
        )
        table.separator = " " if is_table else "\t"
    body = find_body(grid, says_genes)
    rows = list(body.rows(ragged=True))
    if body.header is None and _are_all_names(rows):
        return [body.name(row, column).strip("[]'") for row in rows for column in range(len(row.cells))]
    column = gene_column(body, body.columns())
    if is_number(rows[0].cell(column)) and "." in rows[0].cell(column):
        raise InputError(f"{table.where(rows[0].line, column)} holds a number, not a gene. Give one name a line.")
    return [body.name(row, column) for row in rows]
