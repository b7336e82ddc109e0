"""Tables from probes or ids to the symbols that are shown for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from fabdask._errors import InputError
from fabdask._io import symbols, titles
from fabdask._io.files import is_path
from fabdask._io.labels import listing
from fabdask._io.objects import is_instance
from fabdask._io.options import ReadOptions
from fabdask._io.side.gene_lists import says_genes
from fabdask._io.side.grid import Grid, of_columns, of_frame, open_grid
from fabdask._io.side.top import Body, find_body
from fabdask._io.text.table import Row
from fabdask._io.vocabulary import GENE_IDS, is_known_name


def read_gene_labels(given: Any, options: ReadOptions) -> dict[str, str]:
    """From a mapping, a Series, or a table of ids and labels. An id with several labels gets `A /// B`, as in GEO."""
    if is_path(given):
        with open_grid(given, options) as grid:
            return _read(grid)
    if is_instance(given, "pandas", "Series"):
        given = given.to_frame("label").rename_axis("id")
    if is_instance(given, "pandas", "DataFrame"):
        is_keyed = given.shape[1] == 1 or given.index.name is not None or given.index.dtype.kind not in "iu"
        return _read(of_frame(given if is_keyed else given.reset_index(drop=True), "the table of gene labels"))
    if not isinstance(given, Mapping):
        raise InputError("--gene-labels takes a table of ids and labels, or a mapping such as {'1000_at': 'MAPK3'}.")
    return _read(of_columns("the mapping of gene labels", ["id", "label"], [list(given), list(given.values())]))


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    return (says_genes(row, below) or any(map(_says_label, row.cells))) and not any(map(is_known_name, row.cells))


def _says_label(title: str) -> bool:
    return titles.key(title) in ("label", "genelabel")


def _read(grid: Grid) -> dict[str, str]:
    body = find_body(grid, _is_header)
    gene, label = _choose_columns(body)
    rows = list(body.rows(ragged=True))
    found: dict[str, dict[str, None]] = {}
    for row, symbol in zip(rows, symbols.as_symbols(body.name(row, label) for row in rows), strict=True):
        if row.extent > body.width:
            raise grid.table.wrong_width(row, body.width)
        if symbol and row.cell(gene):
            found.setdefault(body.name(row, gene), {})[symbol] = None
    return {name: " /// ".join(labels) for name, labels in found.items()}


def _choose_columns(body: Body) -> tuple[int, int]:
    """The ids come first, unless the titles show that the symbols do. A platform's table has many more columns."""
    columns = list(range(body.width)) if body.width == 2 else body.columns()
    if len(columns) < 2:
        raise InputError(f"{body.table.name} has one column. Give two: the id and its label.")
    if len(columns) == 2 or body.header is None:
        gene, label = columns[:2]
        first, second = (titles.key(body.title(column)) for column in (gene, label))
        is_swapped = "symbol" in first and (second.endswith("id") or all(map(GENE_IDS.fullmatch, body.cells(label))))
        return (label, gene) if is_swapped else (gene, label)
    places = {body.title(column): column for column in columns[1:]}
    title = next(filter(_says_label, places), None)
    title = title or symbols.symbols_title({title: partial(body.cells, column) for title, column in places.items()})
    if title is None:
        raise InputError(
            f"It is not clear which column of {body.table.name} holds the labels: {listing(places)}. "
            "Keep two columns, the id and its label."
        )
    return columns[0], places[title]
