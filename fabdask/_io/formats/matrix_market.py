"""A sparse matrix in Matrix Market, with its labels in files beside it, as Cell Ranger and STARsolo write them."""

from __future__ import annotations

import hashlib
import io
import re
from collections.abc import Iterator
from itertools import product, zip_longest
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fabdask._errors import InputError
from fabdask._io import banded_matrices, known_names
from fabdask._io.labels import genes_among, is_expression, labelled, listing, quoted
from fabdask._io.open_file import InputFile, damaged, open_input
from fabdask._io.options import ReadOptions
from fabdask._io.text.numbers import MISSING, is_number
from fabdask._io.text.table import UNFINISHED_LINE, Table
from fabdask._store.location import Location, existing
from fabdask._store.source import Source, check_limits

_COMPRESSIONS = ("", ".gz", ".bz2", ".xz")
_MATRIX_NAME = re.compile(r"(?P<prefix>.*?)(matrix|counts?)?\.mtx(\.gz|\.bz2|\.xz)?")
_BANNER = re.compile(rb"%%matrixmarket\s+matrix\s+coordinate\s+((unsigned-)?integer|real|double)\s+general\s*")
_TITLE_WORD = re.compile(r"gene|cell|sample|barcode|feature|symbol|name|label|^(var|col|column)\d*$", re.IGNORECASE)
_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", np.float64)])
_BYTES_PER_ENTRY = 4


class Labels(NamedTuple):
    ids: list[str]
    symbols: list[str]
    kinds: list[str]
    note: str


def recognises(file: InputFile) -> bool:
    return file.start.removeprefix(b"\xef\xbb\xbf").lower().startswith(b"%%matrixmarket")


def read_folder(location: Location, options: ReadOptions) -> Source | None:
    def digest(name: str) -> bytes:
        with open_input(location / name, options) as file:
            return hashlib.file_digest(file.stream, "sha256").digest()

    usual = [location / f"matrix.mtx{ending}" for ending in _COMPRESSIONS]
    names = location.visible_children() or [one.name for one in existing(usual)]
    if not (found := sorted(name for name in names if _MATRIX_NAME.fullmatch(name) and not name.startswith("."))):
        return None
    # One matrix may be there both compressed and not.
    if len({name.rpartition(".mtx")[0] for name in found}) > 1 or any(digest(x) != digest(found[0]) for x in found[1:]):
        raise InputError(f"{location} holds several matrices. Give the path of one: {listing(found)}.")
    with open_input(location / found[0], options) as file:
        return read(file, location.name)


def read(file: InputFile, name: str | None = None) -> Source:
    from scipy.sparse import csr_array

    name = name or file.name
    if not _BANNER.search(file.stream.readline().lower()):
        raise InputError(
            f"{file.name} is not a Matrix Market file of the kind 'coordinate integer general' or 'coordinate real "
            "general'. In Python, give scipy.io.mmread(path) in its place."
        )
    line = next((line for line in file.stream if line.strip() and not line.lstrip().startswith(b"%")), b"")
    if not (sizes := re.fullmatch(rb"\s*(\d{1,18})\s+(\d{1,18})\s+(\d{1,18})\s*", line)):
        raise damaged(file.name, "it does not declare its numbers of rows, columns and entries")
    shape = int(sizes[1]), int(sizes[2])
    barcodes = next(filter(None, (_labels_beside(file, stem) for stem in ("barcodes", "cells", "samples"))), [])
    genes_in, features, cells = _fit_labels(file, shape, _labels_beside(file, "features", "genes"), barcodes)
    file.notes += [labels.note for labels in (features, cells) if labels and labels.note]
    n_features, n_cells = shape if genes_in == "rows" else shape[::-1]
    names, notes = None, [f"{file.name} has no features.tsv beside it, so its genes are named by their positions."]
    if features:
        places, names, notes = genes_among(name, features.ids, features.symbols, features.kinds)
    check_limits(n_cells, len(names) if names else n_features, name)
    kept = places if features else np.arange(n_features)
    matrix, gene_of = banded_matrices.SpooledMatrix((n_cells, len(kept))), np.full(n_features, -1)
    gene_of[kept] = np.arange(len(kept))
    gene_axis, cell_axis = ("row", "column") if genes_in == "rows" else ("column", "row")
    for entries in _read_entries(file, shape, int(sizes[3])):
        if len(entries := entries[gene_of[entries[gene_axis]] >= 0]):
            rows, first = entries[cell_axis], int(entries[cell_axis].min())
            indices = (rows - first).astype(np.int32), gene_of[entries[gene_axis]].astype(np.int32)
            matrix.add(first, 0, csr_array((entries["value"], indices), shape=(rows.max() - first + 1, len(kept))))
    notes, file.notes = notes + file.notes, []
    return labelled(matrix, cells.ids if cells else None, names, name, notes=notes)


def _labels_beside(file: InputFile, *stems: str) -> list[Labels]:
    """Read the labels in files such as features.tsv.gz. GEO puts the matrix's prefix before their names too."""
    if not (match := _MATRIX_NAME.fullmatch(file.name)):
        return []
    prefixes = [match["prefix"], match["prefix"] + "."] if match["prefix"][-1:].isalnum() else [match["prefix"]]
    names = map("".join, product(prefixes, stems, (".tsv", ".txt", ".csv"), _COMPRESSIONS))
    found = {one.name: _read_labels(one, file) for one in existing([*map(file.location.with_name, names)])}
    key, copies = attrgetter("symbols" if "genes" in stems else "ids"), list(found.values())
    agreed = [one for first in copies[:1] for one in first if all(key(one) in map(key, copy) for copy in copies)]
    if found and not agreed:
        raise InputError(f"The files {listing(found)} beside {file.name} hold different names. Keep the right one.")
    return agreed


def _read_labels(location: Location, matrix: InputFile) -> list[Labels]:
    """Return the possible readings of a file. There are two if its first row may or may not be a header."""
    with open_input(location, matrix.options) as file:
        table = Table.of_text(file.name, file.lines)
        # Names may hold any separator but a tab, so another counts only if it is in every row, and R or CSV use it.
        is_everywhere = all(table.separator in text for _, text in table.records.head()[1:] if text[0] != "#")
        if not is_everywhere or (table.separator in " |" and not file.start.startswith(b'"')):
            table.separator = "\t"
        rows = [table.labels(row, 5) for row in map(table.split, table.records) if not row.is_comment]

    def style(name: str) -> tuple[object, ...]:
        return bool(_TITLE_WORD.search(name)), bool(re.search(r"\d", name)), known_names.letter_style(name)

    if len(rows) < 2:
        return [_as_labels(rows, False, matrix)]
    first, is_short = rows[0][0], all(len(row) > len(rows[0]) for row in rows[1:])  # R puts no title above row names.
    in_series = (first, rows[1][0]) in (("x", "y"), ("V1", "V2"), ("X1", "X2"), ("0", "1"))
    has_header = (_is_title(first) or is_short) and not in_series
    readings = [_as_labels(rows, has_header, matrix)]
    # One row too many does not show a header by itself: if that row were a name, all the names would shift.
    if not (has_header or known_names.is_known_name(first) or style(first) in (style(row[0]) for row in rows[1:])):
        note = f"{file.name} has one line too many, so its first, {quoted(first)}, is taken as a header."
        readings.append(_as_labels(rows, True, matrix, note))
    return readings


def _as_labels(rows: list[list[str]], has_header: bool, matrix: InputFile, note: str = "") -> Labels:
    columns = [list(cells) for cells in zip_longest(*rows[has_header:], fillvalue="")] or [[]]
    titles = [""] * (len(columns) - len(rows[0])) + rows[0] if has_header else []
    is_numbered = all(map(str.isdecimal, columns[0])) if titles[:1] == [""] else known_names.is_counter(columns[0])
    if is_numbered and len(columns) > 1 and (_could_be_names(columns[1]) or any(map(_is_title, titles[1:2]))):
        del columns[0]  # These are the row numbers of R or pandas.
    ids, symbols = columns[0], columns[1] if len(columns) > 1 and _could_be_names(columns[1]) else columns[0]
    # Programs other than Cell Ranger put other things in the third column.
    third = columns[2] if len(columns) > 2 and b"%metadata_json" in matrix.start and any(columns[2]) else []
    kinds = next((cells for cells in columns[1:] if any(map(is_expression, cells))), third)
    symbols = [own if symbol == "NA" else symbol for own, symbol in zip(ids, symbols, strict=True)]
    return Labels(ids, symbols, kinds, note)


def _is_title(cell: str) -> bool:
    """Whether this is the title of a column of names, or one that R or pandas gives to an unnamed column."""
    return known_names.says_names(cell) or cell in ("x", "V1", "X1", "0")


def _could_be_names(cells: list[str]) -> bool:
    """Whether a column holds mostly distinct words, unlike one of numbers, feature types or cell types."""
    filled = [cell for cell in cells if cell not in MISSING]
    distinct = {cell for cell in filled if not is_expression(cell)}
    return 2 * len(distinct) > len(filled) and not all(map(is_number, distinct))


def _fit_labels(
    file: InputFile, shape: tuple[int, int], features: list[Labels], cells: list[Labels]
) -> tuple[str, Labels | None, Labels | None]:
    """Return where the genes are, and the readings of the features and the cells whose numbers fit the matrix."""
    if not features and not cells and file.options.genes is None:
        flag = file.options.flag
        raise InputError(
            f"{file.name} has no features.tsv and barcodes.tsv beside it. Put them there, or say where its genes "
            f"are with {flag('genes', 'rows')} (as in Cell Ranger's) or {flag('genes', 'columns')}."
        )
    ways = ("columns", "rows") if file.options.genes == "columns" else ("rows", "columns")
    absent: list[Labels | None] = [None]
    for of_genes, of_cells, genes_in in product(features or absent, cells or absent, ways):
        sizes = shape if genes_in == "rows" else shape[::-1]
        if all(not one or len(one.ids) == size for one, size in zip((of_genes, of_cells), sizes, strict=True)):
            return genes_in, of_genes, of_cells
    counts = [len(readings[0].ids) if readings else 0 for readings in (features, cells)]
    raise InputError(
        f"{file.name} has {shape[0]:,} rows and {shape[1]:,} columns, but the files beside it name {counts[0]:,} "
        f"features and {counts[1]:,} barcodes. Keep the three files of one matrix together, and whole. If a file "
        "has a header, its first title must be one such as gene_id or barcode."
    )


def _read_entries(file: InputFile, shape: tuple[int, int], declared: int) -> Iterator[np.ndarray]:
    """Yield blocks of checked entries, with rows and columns counted from 0."""
    count = 0
    while text := file.stream.read(banded_matrices.TILE_VALUES * _BYTES_PER_ENTRY) + file.stream.readline():
        if not re.search(rb"(?m)^[ \t]*[^%\s]", text):
            continue
        if text[-1:].strip() and not file.is_compressed:
            file.notes.append(UNFINISHED_LINE.format(file.name))
        try:
            entries = np.loadtxt(io.BytesIO(text), _ENTRY, comments="%", ndmin=1)
        except ValueError as error:
            raise damaged(file.name, re.split(r" at row|;", str(error))[0]) from None
        for axis, size in zip(("row", "column"), shape, strict=True):
            if len(outside := entries[axis][(entries[axis] < 1) | (entries[axis] > size)]):
                raise damaged(file.name, f"it has an entry in {axis} {outside[0]}, outside 1 to {size}")
            entries[axis] -= 1
        count += len(entries)
        yield entries
    if count != declared:
        raise damaged(file.name, f"it declares {declared:,} entries and holds {count:,}")
