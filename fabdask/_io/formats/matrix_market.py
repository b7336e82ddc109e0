"""A sparse matrix in Matrix Market, with its labels in files beside it, as Cell Ranger and STARsolo write them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from fabdask._errors import InputError
from fabdask._io import matrices
from fabdask._io.files import InputFile, damaged, open_input
from fabdask._io.formats.cell_ranger import genes_among, is_expression
from fabdask._io.labels import labelled, listing
from fabdask._io.options import ReadOptions
from fabdask._io.text.numbers import is_number
from fabdask._io.text.table import Table
from fabdask._store.location import Location
from fabdask._store.source import Matrix, Source, check_limits

_ENDING = re.compile(r"(matrix|counts?)?\.mtx(\.gz|\.bz2|\.xz)?(?=$|\?)")
_BANNER = re.compile(rb"%%matrixmarket\s+matrix\s+coordinate\s+(integer|real|double)\s+general\s*")
_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", np.float64)])
_BYTES_PER_ENTRY = 4


def recognises(file: InputFile) -> bool:
    return file.start.removeprefix(b"\xef\xbb\xbf").lower().startswith(b"%%matrixmarket")


def read_folder(location: Location, options: ReadOptions) -> Source | None:
    found = sorted(name for name in location.children() if _ENDING.search(name) and not name.startswith("."))
    if len({_ENDING.sub("", name) for name in found}) > 1:  # A matrix may lie there both packed and unpacked.
        raise InputError(f"{location} holds several matrices. Give the path of one: {listing(found)}.")
    if not found:
        return None
    with open_input(location / found[0], options) as file:
        return read(file, location.name)


def read(file: InputFile, name: str | None = None) -> Source:
    name = name or file.name
    n_rows, n_columns, n_entries = _read_size_line(file)
    features, cells = _beside(file, "features", "genes"), _beside(file, "barcodes", "cells", "samples")
    genes_in = _orientation(file, (n_rows, n_columns), features, cells)
    n_features, n_cells = (n_rows, n_columns) if genes_in == "rows" else (n_columns, n_rows)
    names, notes = None, []
    if features:
        ids, symbols, kinds = _fields(features[-n_features:])
        genes = genes_among(
            name, ids, symbols, kinds if any(map(is_expression, kinds)) or _is_from_cell_ranger(file) else ()
        )
        names, notes = genes.names, genes.notes
    else:
        notes.append(f"{file.name} has no features.tsv beside it, so its genes are named by their positions.")
    check_limits(n_cells, len(names) if names else n_features, name)
    kept = genes.places if features else np.arange(n_features)
    matrix = _collect_entries(_read_entries(file, n_rows, n_columns, n_entries), genes_in, n_cells, n_features, kept)
    return labelled(matrix, [row[0] for row in cells[-n_cells:]] or None, names, name, notes=notes)


def _is_from_cell_ranger(file: InputFile) -> bool:
    """Whether Cell Ranger wrote it. Other programs put other things in the third column of the features."""
    return b"%metadata_json" in file.start


def _read_size_line(file: InputFile) -> tuple[int, int, int]:
    """Check the banner, and return the declared numbers of rows, columns and entries."""
    if not _BANNER.search(file.stream.readline().lower()):
        raise InputError(
            f"{file.name} is not a Matrix Market file of the kind 'coordinate integer general' or 'coordinate real "
            "general'. In Python, give scipy.io.mmread(path) in its place."
        )
    words = next((line.split() for line in file.stream if line.strip() and not line.startswith(b"%")), [])
    if len(words) != 3 or not all(word.isdigit() for word in words):
        raise damaged(file.name, ValueError("it does not declare its numbers of rows, columns and entries"))
    return int(words[0]), int(words[1]), int(words[2])


def _beside(file: InputFile, *stems: str) -> list[list[str]]:
    """The rows of the first such file there is. GEO puts the same prefix before the names of all three."""
    for mark, stem, ending, packing in product(("", "."), stems, ("tsv", "txt", "csv"), (".gz", "")):
        location = replace(file.location, url=_ENDING.sub(f"{mark}{stem}.{ending}{packing}", file.location.url))
        if location != file.location and location.exists():
            with open_input(location, file.options) as labels:
                table = Table.of_text(labels.name, labels.lines)
                table.separator = table.separator.replace(" ", "\t")  # Names may hold spaces.
                rows = (row for row in map(table.split, table.records) if not row.is_comment)
                return [[table.label(cell, row.line, 0) for cell in row.cells] for row in rows]
    return []


def _fields(features: Sequence[list[str]]) -> list[list[str]]:
    """The ids, the symbols and the kinds. A second column of numbers holds no symbols."""
    ids, symbols, kinds = ([row[column] if column < len(row) else "" for row in features] for column in range(3))
    return [ids, ids if all(map(is_number, symbols)) else symbols, kinds if any(kinds) else []]


def _orientation(file: InputFile, shape: tuple[int, int], features: Sequence[object], cells: Sequence[object]) -> str:
    """Where the genes are, as the numbers of labels show. A file of labels may have a header."""
    ways = {"rows": shape, "columns": shape[::-1]}
    if not features and not cells:
        if file.options.genes is None:
            flag = file.options.flag
            raise InputError(
                f"{file.name} has no features.tsv and barcodes.tsv beside it. Put them there, or say where its genes "
                f"are with {flag('genes', 'rows')} (as in Cell Ranger's) or {flag('genes', 'columns')}."
            )
        return file.options.genes
    for spare, genes_in in product(((0,), (0, 1)), sorted(ways, key=lambda way: way != file.options.genes)):
        counts = zip((features, cells), ways[genes_in], strict=True)
        if all(not labels or len(labels) - count in spare for labels, count in counts):
            return genes_in
    raise InputError(
        f"{file.name} has {shape[0]:,} rows and {shape[1]:,} columns, but the files beside it name {len(features):,} "
        f"features and {len(cells):,} barcodes. Keep the three files of one matrix together, and whole."
    )


def _read_entries(file: InputFile, n_rows: int, n_columns: int, declared: int) -> Iterator[np.ndarray]:
    """Yield blocks of checked entries, with rows and columns counted from 0."""
    count = 0
    while text := file.stream.read(matrices.TILE_VALUES * _BYTES_PER_ENTRY) + file.stream.readline():
        if text.isspace():
            continue
        try:
            entries = np.loadtxt(io.BytesIO(text), _ENTRY, comments="%", ndmin=1)
        except ValueError as error:
            raise damaged(file.name, ValueError(re.split(r" at row|;", str(error))[0])) from None
        for axis, size in (("row", n_rows), ("column", n_columns)):
            if len(outside := entries[axis][(entries[axis] < 1) | (entries[axis] > size)]):
                raise damaged(file.name, ValueError(f"it has an entry in {axis} {outside[0]}, outside 1 to {size}"))
            entries[axis] -= 1
        count += len(entries)
        yield entries
    if count != declared:
        raise damaged(file.name, ValueError(f"it declares {declared:,} entries and holds {count:,}"))


def _collect_entries(
    blocks: Iterator[np.ndarray], genes_in: str, n_cells: int, n_features: int, kept: np.ndarray
) -> Matrix:
    from scipy.sparse import csr_array

    matrix, gene_of = matrices.SpooledMatrix((n_cells, len(kept))), np.full(n_features, -1)
    gene_of[kept] = np.arange(len(kept))
    gene_axis, cell_axis = ("row", "column") if genes_in == "rows" else ("column", "row")
    for entries in blocks:
        if len(entries := entries[gene_of[entries[gene_axis]] >= 0]):
            cells, first = entries[cell_axis], int(entries[cell_axis].min())
            places = (cells - first).astype(np.int32), gene_of[entries[gene_axis]].astype(np.int32)
            matrix.add(first, 0, csr_array((entries["value"], places), shape=(cells.max() - first + 1, len(kept))))
    return matrix
