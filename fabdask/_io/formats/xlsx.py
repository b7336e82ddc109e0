"""Excel workbooks. A sheet is read as the text table that it would be saved as."""

from __future__ import annotations

import datetime
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import islice
from typing import IO, Any

from fabdask._errors import InputError
from fabdask._io.open_file import ZIP_SIGNATURE, InputFile, reading
from fabdask._io.text.body import read_table
from fabdask._io.text.table import Line, Lines, Table, join_with_tabs
from fabdask._store.source import Source

_ROWS_EXAMINED = 50
_STRICT_NAMESPACE = re.compile(rb"purl\.oclc\.org/ooxml/(\w+)/")


def recognises(file: InputFile) -> bool:
    return file.start.startswith(ZIP_SIGNATURE)


def read(file: InputFile) -> Source:
    with open_sheet(file, f"Name one with {file.options.flag('sheet')}") as table:
        source, _ = read_table(table, file.options)
    source.name = file.name
    return source


@contextmanager
def open_sheet(file: InputFile, remedy: str) -> Iterator[Table]:
    """Open the sheet that the options name, or else the only sheet that holds a table."""
    # SyntaxError is the base of the XML parsers' errors.
    with reading(file.location, SyntaxError), ExitStack() as stack, warnings.catch_warnings():
        # openpyxl warns of the styles and extensions that it does not keep.
        warnings.filterwarnings("ignore", module="openpyxl")
        archive = zipfile.ZipFile(file.stream)
        xml = b"".join(archive.read(path) for path in archive.namelist() if re.search(r"workbook\d*\.xml$", path))
        stream: IO[bytes] = file.stream
        if _STRICT_NAMESPACE.search(xml):  # Strict Open XML is copied with the namespaces that openpyxl knows.
            stream = stack.enter_context(tempfile.TemporaryFile())
            with zipfile.ZipFile(stream, "w") as target:
                for path in archive.namelist():
                    with archive.open(path) as old, target.open(path, "w", force_zip64=True) as new:
                        new.write(_STRICT_NAMESPACE.sub(rb"schemas.openxmlformats.org/\1/2006/", old.read(2**22)))
                        shutil.copyfileobj(old, new)
        book = _load_workbook(file.name, stream, stack, data_only=False)
        title = _choose_sheet(book, file, remedy)
        name = file.name if len(book.worksheets) == 1 else f"{file.name} (sheet '{title}')"
        table = Table(name, Lines([]), "\t", unit="row", decimal=file.options.decimal)
        results = cache(lambda: enumerate(_rows(_load_workbook(name, stream, stack, data_only=True)[title]), 1))
        # A spreadsheet program saves its settings for calculation. Libraries omit them, or ask for a calculation.
        settings = re.search(rb"calcPr\b[^>]*", xml)
        was_calculated = settings is not None and not re.search(rb"fullCalcOnLoad=.(1|true)", settings[0])
        table.records = Lines(_lines(table, book[title], results, was_calculated))
        yield table


def _load_workbook(name: str, stream: IO[bytes], stack: ExitStack, data_only: bool) -> Any:
    import openpyxl

    try:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)
    except (KeyError, OSError, ValueError, TypeError):
        book = None
    if book is None or not book.worksheets:
        raise InputError(f"{name} is an Office document but not an .xlsx workbook with a worksheet. Save it as one.")
    stack.callback(book.close)
    return book


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some programs declare a smaller range than they fill.
    with reading(f"the sheet '{sheet.title}'", ValueError, IndexError):
        yield from sheet.iter_rows()


def _choose_sheet(book: Any, file: InputFile, remedy: str) -> str:
    names, wanted = [sheet.title for sheet in book.worksheets], file.options.sheet
    if wanted is not None:
        if wanted not in names:
            raise InputError(
                f"{file.name} has no sheet '{wanted}'. Give {file.options.flag('sheet')} one of: {', '.join(names)}."
            )
        return wanted
    ranks = {}  # 0 is for an empty sheet, 1 for one column of notes or names, and 2 for a table.
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        filled = [sum(cell.value is not None for cell in row) for row in islice(_rows(sheet), _ROWS_EXAMINED)]
        ranks[sheet.title] = 2 if sum(count > 1 for count in filled) > 1 else int(any(filled))
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())] or names
    if len(best) > 1 and any(ranks.values()):
        raise InputError(f"{file.name} has tables on several sheets. {remedy}: {', '.join(best)}.")
    return best[0]


def _lines(table: Table, sheet: Any, results: Callable[[], Iterator[Any]], was_calculated: bool) -> Iterator[Line]:
    """Yield the rows as text. `results` gives the same rows with the stored results in place of the formulas."""
    width = 0
    for number, row in enumerate(_rows(sheet), 1):
        if formulas := [column for column, cell in enumerate(row) if cell.data_type == "f"]:
            row = next(cells for place, cells in results() if place == number)
        for column in formulas:
            # Libraries store nothing, or a 0, as the result. A calculated "" is nothing too, but has the type "str".
            value, kind = row[column].value, row[column].data_type
            if (value is None and kind != "str") or (not value and not was_calculated):
                raise InputError(
                    f"{table.where(number, column)} holds a formula that was never calculated. Open the workbook in "
                    "a spreadsheet program, recalculate it (Ctrl+Shift+F9 in LibreOffice) and save it again."
                )
        cells = []
        for value in (cell.value for cell in row):
            if isinstance(value, float):
                table.decimal = table.decimal or (None if value.is_integer() else ".")
                value = repr(value).removesuffix(".0").replace(".", table.decimal or ".")
            elif isinstance(value, datetime.datetime):
                value = value.isoformat(" ").removesuffix(" 00:00:00")
            cells.append("" if value is None else str(value).strip())
        width = max(width, len(cells))
        if any(cells):
            yield number, join_with_tabs(cells + [""] * (width - len(cells)))
