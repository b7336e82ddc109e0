"""Read what is known about pairs of genes: lists of pairs, factor loadings and correlation matrices."""

from __future__ import annotations

import math
import re
import sys
from array import array
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.expression import read_expression
from fabdask._io.labels import CohortNote, listing, number_repeats, quoted
from fabdask._io.open_file import is_path
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables.cells import TableBody, find_body, open_table
from fabdask._io.table_layout import shown_by_labels
from fabdask._io.text.numbers import find_numbers, is_number, is_whole
from fabdask._io.text.table import Row
from fabdask._io.typed_table import TypedTable, as_pandas, is_instance
from fabdask._store.source import DenseMatrix, Source

_GENE_TITLE = re.compile(
    r"(gene|protein|node|symbol|genesymbol|genename|geneid|name|id|item|interactor|partner|probe|preferredname|var)[12abxy]"
    r"|(officialsymbolinteractor)[ab]|(source|target)(gene|genesymbol)?|from|to|tf|regulator|bait|prey|first|second"
    r"|gene|partner|ligand|receptor|v[12]"
)
_SCORE_TITLES = ("combinedscore", "score", "weight", "r", "correlation", "cor", "corr", "rho", "sign", "mor", "z")
_NO_SCORE = "-"  # as BioGRID writes


@dataclass
class PairList:
    """The rows as they stand: pairs may repeat, come in both directions, or pair a gene with itself."""

    name: str
    first: list[str]
    second: list[str]
    score: np.ndarray | None
    notes: list[str] = field(default_factory=list)


def read_pairs(data: Any, options: ReadOptions) -> PairList:
    """Read a file, a DataFrame, or an iterable of (gene, gene) or (gene, gene, score)."""
    data = as_pandas(data)
    if is_instance(data, "pandas", "DataFrame"):
        data = data.reset_index(drop=data.index.nlevels != 2)
    elif not is_path(data):
        if isinstance(data, Mapping) or is_instance(data, "pandas", "Series"):
            data = [(*pair, score) if isinstance(pair, tuple) else None for pair, score in data.items()]
        items = list(data) if isinstance(data, Iterable) else [None]
        rows = [tuple(item) if isinstance(item, Iterable) and not isinstance(item, str) else () for item in items]
        for place, row in enumerate(rows, 1):
            if len(row) not in (2, 3) or len(row) != len(rows[0]):
                raise InputError(
                    f"Item {place} of the pairs does not fit. Give all as (gene, gene) or all as (gene, gene, score)."
                )
        columns = list(zip(*rows, strict=True))
        data = TypedTable.of_columns("the list of pairs", ["first", "second", "score"][: len(columns)], columns)
    with open_table(data, options, "the DataFrame of pairs") as table:
        return _read(find_body(table, _is_header))


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    found = [cell for cell in row.cells if _GENE_TITLE.fullmatch(known_names.key(cell))]
    if len(found) < 2 or any(map(is_number, row.cells)):
        return False
    # Where genes are called gene1, gene2 and so on, only a title over the scores shows a header.
    series = re.compile(re.escape(found[0][:-1]) + r"(\d+|[A-Za-z])")
    in_series = any(series.fullmatch(cell) for other in below for cell in other.cells)
    return not in_series or row.extent > 2


def _read(body: TableBody) -> PairList:
    one, other, score = _choose_columns(body)
    cells = [] if score is None else [(row.line, score, row.cell(score)) for row in body.head]
    decimal = body.table.decimal if body.is_file else "."
    numbers = find_numbers(cells, body.table.separator, None, body.table.where, known_decimal=decimal)
    pairs, scores = PairList(body.table.name, [], [], None), array("d")
    signs = {cell for _, _, cell in cells}
    for row in body.rows():
        for column, names in ((one, pairs.first), (other, pairs.second)):
            if not (name := body.name(row, column)):
                raise InputError(f"{body.table.where(row.line, column)} names no gene. Fill it in, or delete the row.")
            names.append(sys.intern(name))
        if score is not None and (row.cells[score] != _NO_SCORE or "+" in signs):
            value = numbers.value(row.cells[score])
            if value is None or math.isnan(value):
                where = body.table.where(row.line, score, body.title(score))
                if value is None and is_number(row.cells[score]) and "," in row.cells[score] + numbers.decimal:
                    raise numbers.refusal(row.cells[score], where)
                raise InputError(
                    f"{where} holds {quoted(row.cells[score])}, which is not a finite number. "
                    "Give the pair a score, or delete the row."
                )
            scores.append(value)
    if len(scores) == len(pairs.first):
        pairs.score = np.array(scores, dtype=np.float64)
    elif scores:
        pairs.notes.append(
            f"Only {len(scores):,} of the {len(pairs.first):,} pairs in {pairs.name} have a score, so all pairs count "
            "alike. To use the scores, keep only the rows that have one."
        )
    return pairs


def _choose_columns(body: TableBody) -> tuple[int, int, int | None]:
    name, columns = body.table.name, body.columns()
    genes = [column for column in columns if _GENE_TITLE.fullmatch(known_names.key(body.title(column)))]
    words = [column for column in columns if not body.is_numeric(column) and any(body.cells(column))]
    if len(genes) > 2:
        genes = [column for column in genes if column in words] or genes
    if len(genes) < 2:
        genes = words if len(words) > 1 else columns
        if body.header is None and len(words) == len(columns) == 3 and all(map(str.islower, body.cells(words[1]))):
            genes = columns = words[::2]  # Cytoscape's "A pp B"
    fractions = any(is_number(cell) and not is_whole(cell) for column in genes[:2] for cell in body.cells(column))
    if len(genes) < 2 or fractions:
        raise InputError(
            f"{name} does not have two columns of genes. Give one pair a row: gene, gene and perhaps a score."
        )
    rest = [column for column in columns if column not in genes[:2]]
    keys = {known_names.key(body.title(column)): column for column in reversed(rest)}
    scores = [keys[key] for key in _SCORE_TITLES if key in keys][:1]
    for column in () if scores else filter(body.is_numeric, rest):
        # A p-value is largest for the weakest pairs, and a PubMed id is no strength.
        key = known_names.key(body.title(column))
        is_id = key.endswith("id") or all(re.match(r"\d{7}", cell) for cell in body.cells(column))
        if not (is_id or known_names.says_test(body.title(column)) or key in ("p", "q")):
            scores.append(column)
    if not scores and len(rest) == 1 and set(body.cells(rest[0])) & {"+", "-"}:
        scores = rest
    if len(scores) > 1:
        shown = listing(body.title(column) or f"column {column + 1}" for column in scores)
        raise InputError(f"{name} has several columns that may be the score: {shown}. Title the one to use 'score'.")
    return genes[0], genes[1], next(iter(scores), None)


def read_loadings(data: Any, options: ReadOptions) -> Source:
    """Factors x genes, from a table with a row for each gene, or with a column for each if its labels show that."""
    data = as_pandas(data)
    if is_instance(data, "pandas", "Series"):
        data = data.to_frame("factor")
    elif isinstance(data, np.ndarray) and data.ndim == 1:
        data = data[:, None]
    source = _read_matrix(data, replace(options, genes="rows"), "loadings")
    if shown_by_labels(source.genes, source.samples) == "columns":
        return _read_matrix(data, replace(options, genes="columns"), "loadings")
    return source


def read_correlations(data: Any, options: ReadOptions) -> Source:
    """Read a correlation matrix, with its rows as the Source's samples. A single triangle is mirrored."""
    source = _read_matrix(data, replace(options, genes="columns"), "correlations")
    source.samples = number_repeats(source.samples)
    n_rows, n_columns = source.matrix.shape
    is_aligned = n_rows == n_columns and (source.samples == source.genes or not source.named_samples)
    if is_aligned and isinstance(source.matrix, DenseMatrix) and np.isnan(values := source.matrix.values).any():
        is_given = ~np.isnan(values)
        if not np.triu(is_given, 1).any() or not np.tril(is_given, -1).any():
            source.matrix = DenseMatrix(np.where(is_given, values, values.T))
    return source


def _read_matrix(data: Any, options: ReadOptions, what: str) -> Source:
    source = read_expression(data, replace(options, is_expression=False))
    source.notes = [note for note in source.notes if not isinstance(note, CohortNote)]
    if not is_path(data):
        source.name += f" of {what}"
    return source
