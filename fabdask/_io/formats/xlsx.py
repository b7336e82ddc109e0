"""Excel workbooks. A sheet is read as the text table that it would be saved as."""

from __future__ import annotations

import datetime
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import Any

from fabdask._errors import InputError
from fabdask._io.files import ZIP_SIGNATURE, InputFile, damaged
from fabdask._io.text.body import read_body
from fabdask._io.text.header import find_layout
from fabdask._io.text.lines import Line, Lines
from fabdask._io.text.table import Table, join_with_tabs
from fabdask._store.source import Source

_ROWS_EXAMINED = 50


def recognises(file: InputFile) -> bool:
    return file.start.startswith(ZIP_SIGNATURE)


def read(file: InputFile) -> Source:
    with open_sheet(file, f"Name one with {file.options.flag('sheet')}") as table:
        source = read_body(table, find_layout(table, file.options), file.options).source()
    source.name = file.name
    return source


@contextmanager
def open_sheet(file: InputFile, remedy: str) -> Iterator[Table]:
    """Open the sheet that the options name, or else the only sheet that holds a table."""
    with ExitStack() as stack, warnings.catch_warnings():
        # openpyxl warns of the styles and extensions that it does not keep.
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = _load_workbook(file, stack, data_only=False)
            title = _choose_sheet(book, file, remedy)
            name = file.name if len(book.worksheets) == 1 else f"{file.name} (sheet '{title}')"
            results = cache(lambda: enumerate(_rows(_load_workbook(file, stack, data_only=True)[title]), 1))
            yield Table(name, Lines(_lines(name, book[title], results, file.options.decimal)), "\t", unit="row")
        except (zipfile.BadZipFile, SyntaxError) as error:  # SyntaxError is the base of the XML parsers' errors
            raise damaged(file.name, error) from None


def _load_workbook(file: InputFile, stack: ExitStack, data_only: bool) -> Any:
    import openpyxl

    try:
        book = openpyxl.load_workbook(file.stream, read_only=True, data_only=data_only, keep_links=False)
    except (KeyError, OSError, ValueError, TypeError):
        raise InputError(f"{file.name} is an Office document but not an .xlsx workbook. Save it as one.") from None
    stack.callback(book.close)
    return book


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers declare a smaller range than they fill.
    return sheet.iter_rows(values_only=True)


def _choose_sheet(book: Any, file: InputFile, remedy: str) -> str:
    names, wanted = [sheet.title for sheet in book.worksheets], file.options.sheet
    if wanted is not None:
        if wanted not in names:
            raise InputError(
                f"{file.name} has no sheet '{wanted}'. Give {file.options.flag('sheet')} one of: {', '.join(names)}."
            )
        return wanted
    ranks = {sheet.title: _content_rank(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())] or names
    if len(best) > 1 and any(ranks.values()):
        raise InputError(f"{file.name} has tables on several sheets. {remedy}: {', '.join(best)}.")
    return best[0]


def _content_rank(sheet: Any) -> int:
    """Return 0 for an empty sheet, 1 for one column of notes or names, and 2 for a table."""
    rows = [[cell for cell in row if cell is not None] for row in islice(_rows(sheet), _ROWS_EXAMINED)]
    return 2 if sum(len(row) > 1 for row in rows) > 1 else int(any(rows))


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else type(cell).__name__.endswith("Formula")


def _lines(name: str, sheet: Any, results: Callable[[], Iterator[Any]], decimal: str | None) -> Iterator[Line]:
    width = 0
    for number, row in enumerate(_rows(sheet), 1):
        if any(map(_is_formula, row)):
            computed = next(cells for place, cells in results() if place == number)
            _check_computed(name, number, row, computed)
            row = computed
        cells = [_cell_text(cell, decimal) for cell in row]
        width = max(width, len(cells))
        if any(cells):
            yield number, join_with_tabs(cells + [""] * (width - len(cells)))


def _check_computed(name: str, number: int, formulas: tuple[Any, ...], computed: tuple[Any, ...]) -> None:
    for column, (formula, value) in enumerate(zip(formulas, computed, strict=True), 1):
        # A formula that can give "" leaves no value either.
        if value is None and _is_formula(formula) and '""' not in str(formula):
            raise InputError(
                f"{name}, row {number}, column {column} holds a formula that was never calculated. "
                "Open the workbook in a spreadsheet program and save it again."
            )


def _cell_text(cell: Any, decimal: str | None) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", decimal or ".")
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return "" if cell is None else str(cell).strip()
