"""Find the header of a table of numbers, below whatever titles and comments precede it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.known_names import is_known_name
from fabdask._io.labels import listing, printable, quoted, tidy
from fabdask._io.options import ReadOptions
from fabdask._io.table_layout import Columns, could_be_names, kind_of
from fabdask._io.text.numbers import MISSING, is_code, is_no_value, is_number, is_text, is_whole, mixes_codes
from fabdask._io.text.table import Row, Table

_COLUMNS_EXAMINED = 60
_MAX_TITLE_ROWS = 40
_MIN_DISTINCT_IDS = 8
_EDGE_COLUMNS = 30
"""Annotation columns are looked for within this many columns of either side of the table."""


def usual_width(rows: Sequence[Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def usual_extent(rows: Sequence[Row]) -> int:
    """The number of columns that hold anything, among the rows of the usual width."""
    width = usual_width(rows)
    return max(row.extent for row in rows if len(row.cells) == width)


def _find_start(table: Table) -> tuple[Row | None, list[Row], list[Row]]:
    """Return the header, the first rows of values, and the titles and extra header rows that are left out."""
    head = table.head()
    rows = [row for row in head if not row.is_comment] or head
    numeric = _numeric_columns(rows[len(rows) // 2 :]) or _numeric_columns(rows[1:])
    if not numeric:
        return rows[0], rows[1:], []
    start = _first_full_row(rows, numeric)
    first, below, above = rows[start], rows[start + 1 :], rows[:start]
    if _is_text_row(first, numeric) or _is_header_of_numbers(table, first, below, numeric):
        while len(below) > 1:
            second, own = below[0], _cells(first, numeric)
            are_words = all(is_text(cell) and not is_no_value(cell) for cell in map(second.cell, numeric))
            describes_samples = len(numeric) > 2 and are_words and not is_known_name(second.cell(0))
            if not (describes_samples or _is_second_header(second, numeric)):
                break
            above.append(below.pop(0))
            # It is appended to titles that repeat, so that a sample's several columns can be told apart.
            if (
                len(set(own)) < len(own)
                and len(set(_cells(second, numeric))) != 1
                and len(first.cells) == len(second.cells)
            ):
                pairs = zip(first.cells[1:], second.cells[1:], strict=True)
                first = Row(first.line, [first.cells[0], *(f"{title} {unit}".strip() for title, unit in pairs)])
        return first, below, above
    # A comment such as `#gene S1 S2`, or a row with many blanks, is the header if it fits the table.
    if before := next((row for row in reversed(head) if row.line < first.line), None):
        cells = before.cells
        if before.is_comment:
            cells = (
                cells[1:] if cells[0] == "#" and len(cells) > len(first.cells) else [cells[0].lstrip("# "), *cells[1:]]
            )
        if len(cells) == len(first.cells) and sum(map(bool, cells)) > 1:
            return Row(before.line, cells), rows[start:], [row for row in above if row.line != before.line]
    if any(is_number(row.cell(column)) for row in above for column in numeric):
        raise table.wrong_width(above[-1], len(first.cells))
    is_adjacent = above and above[-1].line + 1 == first.line
    if is_adjacent and above[-1].extent > (1 if known_names.says_names(above[-1].cell(0)) else 2):
        raise table.wrong_width(first, above[-1].extent)  # A header that does not fit must not pass for a title.
    return None, rows[start:], above


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    """Return the leading columns that mostly hold numbers. Column 0 counts only if there is no other."""
    if not rows:
        return []
    width = usual_width(rows)
    found = []
    for column in range(min(1, width - 1), min(width, _COLUMNS_EXAMINED)):
        cells = [cell for row in rows if (cell := row.cell(column)) not in MISSING]
        if cells and 2 * sum(map(is_number, cells)) >= len(cells):
            found.append(column)
    return found


def _cells(row: Row, numeric: Sequence[int]) -> list[str]:
    return [cell for column in numeric if (cell := row.cell(column))]


def _is_text_row(row: Row, numeric: Sequence[int]) -> bool:
    cells = [cell for cell in _cells(row, numeric) if cell not in MISSING]
    return bool(cells) and 2 * sum(map(is_number, cells)) < len(cells)


def _first_full_row(rows: Sequence[Row], numeric: Sequence[int]) -> int:
    """Return the position of the first row after any titles, export details and row of group names."""
    width = usual_width(rows[len(rows) // 2 :])
    for place, row in enumerate(rows[: min(len(rows) - 1, _MAX_TITLE_ROWS)]):
        after = rows[place + 1]
        if _header_follows(rows, place, numeric):
            continue
        # R's header is one cell short.
        short = len(row.cells) == width - 1 and row.extent == width - 1 and not _is_text_row(after, numeric)
        if short or (2 * len(_cells(row, numeric)) > len(numeric) and row.extent >= min(width - 1, 3)):
            return place
        if (
            _is_text_row(row, numeric)
            and len(row.cells) == width
            and not _is_text_row(after, numeric)
            and row.extent > 2
        ):
            return place
    return 0


def _header_follows(rows: Sequence[Row], place: int, numeric: Sequence[int]) -> bool:
    """Whether a row below the one at `place` is more likely to be the header."""
    row, after = rows[place], rows[place + 1]
    is_subheader = _is_second_header(after, numeric) and len(set(_cells(row, numeric))) > 1
    if (
        _is_text_row(after, numeric)
        and len(set(_cells(after, numeric))) > len(set(_cells(row, numeric)))
        and not is_subheader
    ):
        return True
    has_better_corner = after.cell(0) and known_names.says_names(after.cell(0)) > known_names.says_names(row.cell(0))
    if _is_text_row(after, numeric) and has_better_corner:
        return len(set(_cells(after, numeric))) == len(_cells(after, numeric))
    # Pairs of a key and a value can be as wide as a narrow table. An empty line and a header come after them.
    for last, header in zip(rows[place:_MAX_TITLE_ROWS], rows[place + 1 :], strict=False):
        if last.extent > 2:
            break
        if header.line > last.line + 1 and _is_text_row(header, numeric) and known_names.says_names(header.cell(0)):
            return True
    return False


def _is_second_header(row: Row, numeric: Sequence[int]) -> bool:
    """Whether the row holds units or groups below the titles, as in `Composite Element REF, Signal, Signal`."""
    words = _cells(row, numeric)
    repeats = 2 * len(set(words)) <= len(words) or (len(words) == 1 and known_names.says_names(row.cell(0)))
    return (
        repeats and _is_text_row(row, numeric) and not any(map(is_no_value, words)) and not is_known_name(row.cell(0))
    )


def _is_header_of_numbers(table: Table, row: Row, below: Sequence[Row], numeric: Sequence[int]) -> bool:
    """Whether a first row of numbers holds names, such as 01003, or is the first row of values."""
    corner, cells = row.cell(0), _cells(row, numeric)
    if not below or row.extent == usual_width(below) - 1 == len(row.cells):
        return True
    if known_names.says_names(corner) if corner else any(other.cell(0) for other in below):
        return True
    # A word may stand several times above columns that never hold it: `1, call, 2, call`.
    words = Counter(cell for cell in row.cells if is_text(cell) and not is_no_value(cell))
    if {word for word, count in words.items() if count > 2}.difference(*(other.cells for other in below)):
        return True
    if is_number(corner):  # No column names the rows.
        numeric = sorted({0, *numeric})
        cells = _cells(row, numeric)
    if any(map(is_code, cells)):
        return True
    counts_up = known_names.is_counter(row.cells) or known_names.is_counter(row.cells[1:])
    if len(cells) > 2 and counts_up and not kind_of([corner]):
        return True
    numbers = [cell for cell in cells if is_number(cell)]
    if len(numbers) == len(cells) or all(cell in MISSING for cell in set(cells) - set(numbers)):
        if kind_of([corner]) or not all(map(is_whole, cells)) or len(set(cells)) < len(cells):
            return False
    elif kind_of([corner]) or not all(map(is_whole, numbers)):
        return False
    if any(is_number(cell) and not is_whole(cell) for other in below for cell in _cells(other, numeric)):
        return True
    raise InputError(
        f"{table.where(row.line, 0)} holds {quoted(corner)} and then whole numbers, which may be names or values. "
        "If they are names, leave this first cell empty; if they are values, add a header above them."
    )


def find_layout(table: Table, options: ReadOptions) -> Columns:
    """Find the header and the role of each column, and advance the table to its first row of values."""
    header_row, body, skipped = _find_start(table)
    if not body:
        raise InputError(f"{table.name} has a header and no rows of values. Export or download it again.")
    table.records.skip_to(body[0].line)
    header = None if header_row is None else _column_titles(table, header_row, body)
    width = usual_extent(body) if header is None else len(header)
    body = [row for row in body if len(row.cells) >= width >= row.extent] or body
    numeric = [not _is_text_column(body, column) for column in range(width)]
    for column in {*range(width)[:_EDGE_COLUMNS], *range(width)[-_EDGE_COLUMNS:]}:
        numeric[column] &= not mixes_codes(row.cell(column) for row in body)
    margin = next((c for c in range(width) if (header and header[c]) or any(row.cell(c) for row in body)), 0)
    label = _label_column(table, header, body, numeric, margin)
    unused = [*range(margin), *([margin] if _is_row_counter(header, body, margin) and label != margin else [])]
    rows = None if label is None else [row.cell(label) for row in body]
    columns = Columns.assign(table.name, options, header, label, numeric, rows, unused)
    if header_row:
        for column in columns.values:
            table.label(columns.title(column), header_row.line, column)
    if options.is_second_table:  # If its traits are rows, these are its traits of text.
        words = [row for row in skipped if len(row.cells) >= width and row.cell(label or 0) and row.extent > 2]
        columns.rows_of_words = [[printable(row.cells[c]) for c in (label or 0, *columns.values)] for row in words]
        skipped = [row for row in skipped if row not in words]
    if skipped:
        lines = listing(row.line for row in skipped)
        columns.notes.append(f"These {table.unit}s of {table.name} are taken as titles and skipped: {lines}.")
    return columns


def _column_titles(table: Table, header: Row, body: Sequence[Row]) -> list[str]:
    """Return one title for each column. R writes no title above the row names, so one may be added."""
    cells = [tidy(cell) for cell in header.cells]
    width = usual_extent(body)
    if width <= len(cells):
        # With a separator after every row, R's short header seems to end in a column without a name.
        if not (width == len(cells) == header.extent + 1 < usual_width(body) and not known_names.says_names(cells[0])):
            return cells[: max(width, header.extent)]
        cells.pop()
    row = next(row for row in body if row.extent == width)
    # A header that has lost a title is as short as R's, but read as R's it puts a title of names or text over values.
    title = next((title for title, cell in zip(cells, row.cells[1:], strict=False) if is_number(cell)), "")
    misplaced = title == cells[0] or known_names.key(title) in ("description", "symbol", "genesymbol", "genename")
    shifted = known_names.says_names(cells[0]) and misplaced and not re.fullmatch(r"0|[1-9]\d*", row.cell(0))
    if width > len(cells) + 1 or shifted or not cells[0]:
        raise table.wrong_width(row, len(cells))
    return ["", *cells]


def _is_text_column(body: Sequence[Row], column: int) -> bool:
    """Whether words outnumber numbers. A column of names may hold a number, such as the cell line 697."""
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
    """Whether the column holds R's row numbers or a DataFrame's index, which may have gaps after filtering."""
    untitled = header is not None and known_names.key(header[column]) in ("", "unnamed0", "x", "index")
    return untitled and all(re.fullmatch(r"0|[1-9]\d*", row.cell(column)) for row in body)


def _label_column(
    table: Table, header: list[str] | None, body: Sequence[Row], numeric: Sequence[bool], first: int
) -> int | None:
    """Return the column that names the rows, or None. `first` is the first column that is not empty."""

    def cells(column: int) -> list[str]:
        return [row.cell(column) for row in body]

    title = header[first] if header else None
    texts = [column for column in range(first + 1, len(numeric)) if not numeric[column]]
    candidates = [*range(first + 1, len(numeric))[:12], *texts]
    titled = [column for column in candidates if header and header[column] and known_names.says_names(header[column])]
    other = next(iter(titled + [column for column in texts if could_be_names(cells(column))]), None)
    own = cells(first)
    if _is_row_counter(header, body, first):
        if titled or (other is not None and known_names.is_counter(own)):
            return other
        return first
    is_named = title is not None and known_names.says_names(title)
    is_prose = 2 * sum(" " in cell for cell in own) > len(own) and not kind_of(own)
    if is_prose and not is_named and other is not None and kind_of(cells(other)) == "genes":
        return other
    if is_named or (not numeric[first] and not titled):
        return first if any(own) or other is None else other
    if 2 * sum(map(is_text, own)) > len(own):
        is_names = could_be_names(own) and not (titled and known_names.says_annotation(title or ""))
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
    # Titles such as ctrl_1 and ctrl_2 are of one series, and so are any two symbols.
    series = [
        "SYMBOL" if re.fullmatch(r"[A-Z][A-Z\d-]*", title) else known_names.series(title) for title in header or ()
    ]
    in_series = header and series[column] in series[column + 1 :]
    if len(own) >= _MIN_DISTINCT_IDS and (stands_out or known_names.is_counter(own)):
        return True
    if in_series or stands_out:
        return not in_series
    raise InputError(
        f"{table.where(body[0].line, column)} holds {quoted(own[0])}: the whole numbers of this column may be names "
        "or values. If they are names, title the column 'id'; if they are values, put a column of names before it."
    )
