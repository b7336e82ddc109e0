"""Decode a file, whatever its encoding and line endings, into numbered lines, and split them into rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import IO, NamedTuple

from fabdask._compat import set_read_size
from fabdask._errors import InputError
from fabdask._io.labels import quoted, tidy
from fabdask._io.text.numbers import is_number, is_text
from fabdask._messages import flag

Line = tuple[int, str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ANOTHER_FORMAT = "Give the table as CSV, TSV, Parquet or .xlsx."
_NOT_TEXT = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password. Open it in Excel or LibreOffice, and "
    "save it as .xlsx or CSV, without a password.",
    rb"[XB]\n\x00\x00|A\n[23]\n\d+\n": "an R object (.rds). In R, save a matrix with write.csv(readRDS(path), "
    "'data.csv'), and a Seurat or SingleCellExperiment object with anndataR::write_h5ad.",
    rb"RD[XA][23]\n": "an R workspace (.RData). In R, load() it and save the matrix with write.csv(x, 'data.csv').",
    rb"(?s).{257}ustar": "a tar archive. Unpack it, and give the table or its folder.",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it with unzstd.",
    rb"\x93NUMPY": "a NumPy file. In Python, give numpy.load(path) in its place.",
    rb"ARROW1": f"a Feather file. {_ANOTHER_FORMAT}",
    rb"%PDF|<\?xml": f"a PDF or XML document. {_ANOTHER_FORMAT}",
    rb"(?i)<!doctype|<html": "a web page. Download the file that it links to.",
    rb"version https://git-lfs": "a Git LFS pointer, without the data. Fetch that with git lfs pull.",
}
UNFINISHED_LINE = "{} ends without a line break, as a file that was cut short does. Check that its last line is whole."
HEAD_LINES, _MIN_HEAD_LINES, _HEAD_CHARACTERS = 200, 12, 2**20


class Lines(Iterator[Line]):
    """An iterator of (line number, text) that can look ahead without consuming lines."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self._rest = iter(lines)
        self._ahead: deque[Line] = deque()

    def __next__(self) -> Line:
        return self._ahead.popleft() if self._ahead else next(self._rest)

    def head(self) -> list[Line]:
        """Return enough of the next lines to detect a table's layout, without consuming them."""
        size = sum(len(text) for _, text in self._ahead)
        count = sum(not text.startswith("#") for _, text in self._ahead)
        while count < (HEAD_LINES if size < _HEAD_CHARACTERS else _MIN_HEAD_LINES):
            line = next(self._rest, None)
            if line is None:
                break
            self._ahead.append(line)
            size += len(line[1])
            count += size > _HEAD_CHARACTERS or not line[1].startswith("#")
        return list(self._ahead)

    def skip_to(self, number: int) -> None:
        """Drop the lines of the head that come before this one."""
        while self._ahead and self._ahead[0][0] < number:
            self._ahead.popleft()


def decode(stream: IO[bytes], start: bytes, name: str, encoding: str | None, notes: list[str]) -> Lines:
    """Return the lines that are not blank. If the last one may be cut short, a warning is added to `notes`.

    A code page is never guessed. Bytes that do not decode are kept as surrogates, so that they matter only in
    cells that are used: see `Table.label`.
    """
    encoding = next((marked for mark, marked in _BYTE_ORDER_MARKS if start.startswith(mark)), encoding)
    # Without a byte order mark, UTF-16 shows by the zeros in every second byte.
    halves = (start[1::2], "utf-16-le"), (start[::2], "utf-16-be")
    encoding = encoding or next((one for zeros, one in halves if zeros.count(0) > 0.8 * len(zeros) > 0), "utf-8")
    kind = next((kind for mark, kind in _NOT_TEXT.items() if re.match(mark, start)), None)
    sample = start.decode(encoding, "replace")
    if kind or sum(letter < "\t" for letter in sample) > max(len(sample) // 20, 4):
        kind = kind or f"not text, nor in another format that fabdask reads. {_ANOTHER_FORMAT}"
        raise InputError(f"{name} is {kind}")
    text = io.TextIOWrapper(stream, encoding, "surrogateescape")
    set_read_size(text, 2**17)  # The default is shorter than many a line.
    return Lines(_numbered_lines(text, name, notes))


def _numbered_lines(text: io.TextIOWrapper, name: str, notes: list[str]) -> Iterator[Line]:
    number, line = 0, ""
    try:
        with text:
            for number, line in enumerate(text, 1):
                if not line.isspace() and not line.startswith(("```", "\x1a")):
                    yield number, line.removesuffix("\n")
    except UnicodeError:
        raise InputError(
            f"{name} is not valid {text.encoding} after line {number}. Check {flag('encoding')}, or save it as UTF-8."
        ) from None
    if re.match(r"[\d.,;|\t]", line[-1:]):
        notes.append(UNFINISHED_LINE.format(name))


_MAX_LINES_IN_A_CELL = 20


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """The number of cells up to the last that holds anything."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    @property
    def is_comment(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("#") and not self.cells[0].startswith("#N/A")

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Table:
    """The non-empty records of a table, and their separator. A record is a line, unless a quoted cell spans lines."""

    name: str
    records: Lines
    separator: str
    unit: str = "line"
    decimal: str | None = None
    """The decimal mark, once known. A workbook's numeric cells are written with it, so they are never ambiguous."""

    @classmethod
    def of_text(cls, name: str, lines: Lines, separator: str | None = None) -> Table:
        head = lines.head()
        declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', head[0][1], re.IGNORECASE) if head else None
        if declared:
            next(lines)
            separator = separator or declared[1]
        separator = separator or find_separator([text for _, text in head])
        return cls(name, Lines(_records(name, lines, separator)), separator)

    def split(self, record: Line) -> Row:
        """Split a record into cells, without their quotes and the white space around them."""
        (line, text), mark = record, self.separator
        if '"' not in text:
            return Row(line, text.split() if mark == " " else [cell.strip() for cell in text.split(mark)])
        text = text.strip().replace("\t", " ") if mark == " " else text
        try:
            return Row(line, [cell.strip() for cell in next(csv.reader([text], delimiter=mark, skipinitialspace=True))])
        except csv.Error as error:
            raise InputError(f"{self.where(line)} cannot be split: {error}. Check its quotes.") from None

    def head(self) -> list[Row]:
        rows = [self.split(record) for record in self.records.head()]
        if not rows:
            raise InputError(f"{self.name} holds no table. Export or download it again.")
        return rows

    def where(self, line: int, column: int | None = None, title: str = "") -> str:
        """Describe a position in the file for a message. `column` counts from 0."""
        place = f"{self.name}, {self.unit} {line}" + ("" if column is None else f", column {column + 1}")
        return f"{place} ({quoted(title)})" if title else place

    def label(self, cell: str, line: int, column: int) -> str:
        """Return the cell as a gene or sample name, refusing bytes that did not decode."""
        if not cell.isascii() and any("\udc80" <= letter <= "\udcff" for letter in cell):
            raise InputError(
                f"{self.where(line, column)} holds {quoted(cell)}, with bytes that are not text in the encoding used "
                f"(UTF-8 unless named). Name the file's with {flag('encoding')}, such as cp1252, or save it as UTF-8."
            )
        return tidy(cell)

    def labels(self, row: Row, most: int | None = None) -> list[str]:
        return [self.label(cell, row.line, column) for column, cell in enumerate(row.cells[:most])]

    def wrong_width(self, row: Row, width: int) -> InputError:
        count = len(row.cells) if len(row.cells) < width else row.extent
        remedy = (
            "Write NA for missing values, delete the line if it is not data, and check that the file is whole."
            if count < width
            else f"Put quotes around cells that hold the separator, or name the right one with {flag('separator')}."
        )
        return InputError(
            f"{self.where(row.line, min(count, width))}: the {self.unit} has {count:,} "
            f"cell{'' if count == 1 else 's'} and the table has {width:,} columns. {remedy}"
        )


def _records(name: str, lines: Lines, separator: str) -> Iterator[Line]:
    """Join the lines of quoted cells, and drop rows of bare separators."""
    filler = separator + ' \t"'
    for number, text in lines:
        try:
            for _ in range(_MAX_LINES_IN_A_CELL):
                if '"' not in text or text.startswith("#") or text.count('"') % 2 == 0:
                    break
                reader = csv.reader([text, ""], delimiter=separator, skipinitialspace=True)
                next(reader)
                if reader.line_num == 1:  # The odd quote is inside a cell, and opens nothing.
                    break
                text += "\n" + next(lines)[1]
            else:
                raise csv.Error
        except (StopIteration, csv.Error):
            raise InputError(
                f"{name}, line {number} opens a quote that is never closed. Close it or remove it."
            ) from None
        if text[0] not in filler or text.strip(filler):
            yield number, text


_QUOTED = re.compile(r'"[^"]*"')
_SAMPLE_CHARACTERS, _LINES_COMPARED = 2000, 10


def find_separator(lines: Sequence[str]) -> str:
    """Detect the separator. A space stands for any run of white space, and a file of one column gets a tab."""
    lines = [line for line in lines if not line.startswith("#")] or lines
    starts = []
    for line in lines:
        start = line[:_SAMPLE_CHARACTERS]
        if len(line) > len(start):  # No number or quoted cell may be cut in two.
            start = re.sub(r"[,.eE+-]+$", "", start) + '"' * (start.count('"') % 2)
        starts.append(_QUOTED.sub("q", start).strip(" "))
    found = {mark: [_separates(mark, line) for line in starts] for mark in "\t;,| "}
    # The first lines may be titles, so the later half decides.
    half = len(starts) // 2
    common = [mark for mark, seen in found.items() if 2 * sum(seen[half:]) >= len(starts) - half > 0]
    if "\t" in common:
        return "\t"

    def count_values(mark: str, line: str) -> int:
        return sum(not is_text(cell) for cell in line.split(None if mark == " " else mark))

    if marks := [mark for mark in common if mark != " "]:
        # Names and decimal commas can put a second mark in every line. The separator then sets more values apart.
        tied = [mark for mark in marks if sum(found[mark]) == max(sum(found[other]) for other in marks)]
        best = max(tied, key=lambda mark: sum(count_values(mark, line) for line in starts[-_LINES_COMPARED:]))
        # Names such as "TP53|7157" in a table of spaces: the header has no such mark.
        are_spaced = (count_values(" ", line) > count_values(best, line) for line in compress(starts, found[best]))
        return " " if sum(found[" "]) > sum(found[best]) and all(are_spaced) else best
    if common:
        return " "
    best = max("\t;,", key=lambda mark: sum(mark in line for line in starts[half:]))
    return best if any(best in line for line in starts[half:]) else "\t"


def _separates(mark: str, line: str) -> bool:
    """Whether `mark` separates cells. A comma in a number, in a line with other separators, is a decimal comma."""
    if mark == "," and mark in line and len(words := re.split(r"[\t; ]", line)) > 1:
        return any("," in word and not is_number(word) for word in words)
    return mark in line


def join_with_tabs(cells: Iterable[str]) -> str:
    """Join cells into a tab-separated record, quoting them where needed. This is the inverse of `Table.split`."""
    return "\t".join('"' + cell.replace('"', '""') + '"' if re.search(r'[\t\r\n"]', cell) else cell for cell in cells)
