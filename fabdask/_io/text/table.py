"""A table of text cells, from a text file or from a sheet."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

from fabdask._errors import InputError
from fabdask._io.labels import tidy
from fabdask._io.text.lines import Line, Lines, is_garbled, quoted
from fabdask._io.text.numbers import is_number, is_text
from fabdask._messages import flag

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
        try:
            return Row(record[0], split(record[1], self.separator))
        except csv.Error as error:
            raise InputError(f"{self.where(record[0])} cannot be split: {error}. Check its quotes.") from None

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
        if is_garbled(cell):
            raise InputError(
                f"{self.where(line, column)} holds {quoted(cell)}, with bytes that are not text in the encoding used "
                f"(UTF-8 unless named). Name the file's with {flag('encoding')}, such as cp1252, or save it as UTF-8."
            )
        return tidy(cell)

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
        if '"' in text and not text.startswith("#"):
            text = _close_quotes(f"{name}, line {number}", text, lines, separator)
        if text[0] not in filler or text.strip(filler):
            yield number, text


def _close_quotes(where: str, text: str, lines: Lines, separator: str) -> str:
    try:
        for _ in range(_MAX_LINES_IN_A_CELL):
            if not ends_in_quotes(text, separator):
                return text
            text += "\n" + next(lines)[1]
    except (StopIteration, csv.Error):
        pass
    raise InputError(f"{where} opens a quote that is never closed. Close it or remove it.")


_QUOTED = re.compile(r'"[^"]*"')
_SAMPLE_CHARACTERS, _LINES_COMPARED = 2000, 10


def find_separator(lines: Sequence[str]) -> str:
    """Detect the separator. A space stands for any run of white space, and a file of one column gets a tab."""
    lines = [line for line in lines if not line.startswith("#")] or lines
    starts = [_start_without_quotes(line) for line in lines]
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


def _start_without_quotes(line: str) -> str:
    """Return the start of a line, with quoted text masked and no number cut in two."""
    start = line[:_SAMPLE_CHARACTERS]
    return _QUOTED.sub("q", re.sub(r"[,.eE+-]+$", "", start) if len(line) > len(start) else start).strip(" ")


def _separates(mark: str, line: str) -> bool:
    """Whether `mark` separates cells. A comma in a number, in a line with other separators, is a decimal comma."""
    if mark == "," and mark in line and len(words := re.split(r"[\t; ]", line)) > 1:
        return any("," in word and not is_number(word) for word in words)
    return mark in line


def split(line: str, separator: str) -> list[str]:
    """Split one record into cells, without their quotes and the white space around them."""
    if '"' not in line:
        return line.split() if separator == " " else [cell.strip() for cell in line.split(separator)]
    if separator == " ":
        line = line.strip().replace("\t", " ")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def ends_in_quotes(line: str, separator: str) -> bool:
    """Whether a quoted cell goes on in the next line."""
    if line.count('"') % 2 == 0:
        return False
    reader = csv.reader([line, ""], delimiter=separator, skipinitialspace=True)
    next(reader)
    return reader.line_num > 1


def join_with_tabs(cells: Iterable[str]) -> str:
    """Join cells into a tab-separated record, quoting them where needed. This is the inverse of `split`."""
    return "\t".join('"' + cell.replace('"', '""') + '"' if re.search(r'[\t\r\n"]', cell) else cell for cell in cells)
