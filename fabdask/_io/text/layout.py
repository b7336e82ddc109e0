"""Work out from its first rows how a plain table of numbers is laid out."""

from __future__ import annotations

import re
from collections.abc import Sequence

from fabdask._errors import InputError
from fabdask._io import titles
from fabdask._io.columns import Columns, could_be_names
from fabdask._io.labels import listing, tidy
from fabdask._io.options import ReadOptions
from fabdask._io.orientation import kind_of
from fabdask._io.text.header import find_top, usual_width
from fabdask._io.text.lines import quoted
from fabdask._io.text.numbers import MISSING, is_code, is_no_value, is_number, is_text, is_whole, mixes_codes
from fabdask._io.text.table import Row, Table

_TOO_MANY_FOR_CHANCE = 8
_EDGE = 30
"""Annotations stand within this many columns of either side."""


def find_layout(table: Table, options: ReadOptions) -> Columns:
    """Leave the table at its first row of values."""
    top = find_top(table)
    body = top.body
    if not body:
        raise InputError(f"{table.name} has a header and no rows of values. Export or download it again.")
    table.records.skip_to(body[0].line)
    header = None if top.header is None else _titles(table, top.header, body)
    width = _body_width(body) if header is None else len(header)
    body = [row for row in body if len(row.cells) >= width >= row.extent] or body
    numeric = [not _holds_words(body, column) for column in range(width)]
    for column in {*range(width)[:_EDGE], *range(width)[-_EDGE:]}:
        numeric[column] &= not mixes_codes(row.cell(column) for row in body)
    margin = next((c for c in range(width) if (header and header[c]) or any(row.cell(c) for row in body)), 0)
    label = _label_column(table, header, body, numeric, margin)
    unused = [*range(margin), *([margin] if _is_row_counter(header, body, margin) and label != margin else [])]
    columns = Columns.assign(table.name, options, header, label, numeric, unused)
    if top.header:
        for column in columns.values:
            table.label(columns.title(column), top.header.line, column)
    if top.skipped:
        lines = listing(row.line for row in top.skipped)
        columns.notes.append(f"These {table.unit}s of {table.name} are taken as titles and skipped: {lines}.")
    return columns


def _body_width(body: Sequence[Row]) -> int:
    width = usual_width(body)
    return max(row.extent for row in body if len(row.cells) == width)


def _titles(table: Table, header: Row, body: Sequence[Row]) -> list[str]:
    """One title for each column."""
    cells = [tidy(cell) for cell in header.cells]
    width = _body_width(body)
    if width <= len(cells):
        # With a separator after every row, R's short header seems to end in a column without a name.
        if not (width == len(cells) == header.extent + 1 < usual_width(body) and not titles.says_names(cells[0])):
            return cells[: max(width, header.extent)]
        cells.pop()
    row = next(row for row in body if row.extent == width)
    shifted = cells[0] and titles.says_names(cells[0]) and is_number(row.cell(1)) and not is_whole(row.cell(0))
    if width > len(cells) + 1 or shifted or not cells[0]:
        raise table.wrong_width(row, len(cells))
    return ["", *cells]


def _holds_words(body: Sequence[Row], column: int) -> bool:
    """Among names, a number such as the cell line 697 is a name. Among numbers, a stray word is an error."""
    words, numbers = set(), 0
    for row in body:
        cell = row.cell(column)
        if is_text(cell):
            if not is_no_value(cell):
                words.add(cell)
        elif cell not in MISSING:
            numbers += 1
            if numbers > len(words) + 1:
                return False
    return len(words) > numbers or all(row.cell(column) in ("-", ".", "---") for row in body)


def _is_row_counter(header: list[str] | None, body: Sequence[Row], column: int) -> bool:
    """R's row numbers and the index of a DataFrame, which have gaps once rows are filtered out."""
    untitled = header is not None and titles.key(header[column]) in ("", "unnamed0", "x", "index")
    return untitled and all(re.fullmatch(r"0|[1-9]\d*", row.cell(column)) for row in body)


def _label_column(
    table: Table, header: list[str] | None, body: Sequence[Row], numeric: Sequence[bool], first: int
) -> int | None:
    def cells(column: int) -> list[str]:
        return [row.cell(column) for row in body]

    title = header[first] if header else None
    texts = [column for column in range(first + 1, len(numeric)) if not numeric[column]]
    titled = [c for c in range(first + 1, len(numeric))[:12] if header and header[c] and titles.says_names(header[c])]
    titled += [c for c in texts if header and header[c] and titles.says_names(header[c])]
    other = next(iter(titled + [column for column in texts if could_be_names(cells(column))]), None)
    own = cells(first)
    if _is_row_counter(header, body, first):
        if titled or (other is not None and titles.is_counter(own)):
            return other
        return first
    is_named = title is not None and titles.says_names(title)
    is_prose = 2 * sum(" " in cell for cell in own) > len(own) and not kind_of(own)
    if is_prose and not is_named and other is not None and kind_of(cells(other)) == "genes":
        return other
    if is_named or (not numeric[first] and not titled):
        return first if any(own) or other is None else other
    if 2 * sum(map(is_text, own)) > len(own):
        is_names = could_be_names(own) and not (titled and titles.says_annotation(title or ""))
        return first if is_names or other is None else other
    if other is not None or len(numeric) == 1:
        return other
    return first if _numbers_are_names(table, header, body, first) else None


def _numbers_are_names(table: Table, header: list[str] | None, body: Sequence[Row], column: int) -> bool:
    """Whether a first column of numbers, whose title says nothing, holds names."""
    own = [row.cell(column) for row in body]
    if any(map(is_code, own)):
        return True
    if not all(map(is_whole, own)) or len(set(own)) < len(own):
        return False
    if header and kind_of(header[column : column + 1]):
        return False
    stands_out = any(is_number(cell) and not is_whole(cell) for row in body for cell in row.cells)
    in_series = header and _shape(header[column]) in map(_shape, header[column + 1 :])
    if len(own) >= _TOO_MANY_FOR_CHANCE and (stands_out or titles.is_counter(own)):
        return True
    if in_series or stands_out:
        return not in_series
    raise InputError(
        f"{table.where(body[0].line, column)} holds {quoted(own[0])}: the whole numbers of this column may be names "
        "or values. If they are names, title the column 'id'; if they are values, put a column of names before it."
    )


def _shape(title: str) -> str:
    """Equal for titles of one series, and for two symbols in capitals."""
    return "SYMBOL" if re.fullmatch(r"[A-Z][A-Z\d-]*", title) else titles.series(title)
