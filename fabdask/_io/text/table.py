"""A table of text cells, from a text file or from a sheet."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from fabdask._errors import InputError
from fabdask._io.labels import tidy
from fabdask._io.text import dialect
from fabdask._io.text.lines import Line, Lines, is_garbled, quoted

_MOST_LINES_IN_A_CELL = 20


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
    """Records, none of them empty, and the mark between their cells."""

    name: str
    records: Lines
    separator: str
    unit: str = "line"

    @classmethod
    def of_text(cls, name: str, lines: Lines, separator: str | None = None) -> Table:
        head = lines.head()
        declared = re.fullmatch(r'"?sep=(.)"?[,;\t ]*', head[0][1], re.IGNORECASE) if head else None
        if declared:
            next(lines)
            separator = separator or declared[1]
        separator = separator or dialect.find_separator([text for _, text in head])
        return cls(name, Lines(_records(name, lines, separator)), separator)

    def split(self, record: Line) -> Row:
        try:
            return Row(record[0], dialect.split(record[1], self.separator))
        except csv.Error as error:
            raise InputError(f"{self.where(record[0])} cannot be split: {error}. Check its quotes.") from None

    def head(self) -> list[Row]:
        rows = [self.split(record) for record in self.records.head()]
        if not rows:
            raise InputError(f"{self.name} holds no table. Export or download it again.")
        return rows

    def where(self, line: int, column: int | None = None, title: str = "") -> str:
        """A place in the file, for messages. `column` counts from 0."""
        place = f"{self.name}, {self.unit} {line}" + ("" if column is None else f", column {column + 1}")
        return f"{place} ({quoted(title)})" if title else place

    def label(self, cell: str, line: int, column: int) -> str:
        """The cell as a name."""
        if is_garbled(cell):
            raise InputError(
                f"{self.where(line, column)} holds {quoted(cell)}, with bytes that are not text in the encoding "
                "used (UTF-8 unless named). Name the file's with --encoding, such as cp1252, or save it as UTF-8."
            )
        return tidy(cell)

    def wrong_width(self, row: Row, width: int) -> InputError:
        count = len(row.cells) if len(row.cells) < width else row.extent
        remedy = (
            "Write NA for missing values, delete the line if it is not data, and check that the file is whole."
            if count < width
            else "Put quotes around cells that hold the separator, or name the right one with --separator."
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
        for _ in range(_MOST_LINES_IN_A_CELL):
            if not dialect.ends_in_quotes(text, separator):
                return text
            text += "\n" + next(lines)[1]
    except (StopIteration, csv.Error):
        pass
    raise InputError(f"{where} opens a quote that is never closed. Close it or remove it.")
