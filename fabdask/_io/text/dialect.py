"""Which mark separates the cells of a line, and splitting by it."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Sequence

from fabdask._io.text.numbers import is_number

_QUOTED = re.compile(r'"[^"]*"')
_SAMPLE_CHARACTERS = 2000


def find_separator(lines: Sequence[str]) -> str:
    """A space stands for any run of white space. A file of one column gets a tab."""
    lines = [line for line in lines if not line.startswith("#")] or lines
    bare = [_sample(line) for line in lines]
    found = {mark: [_separates(mark, line) for line in bare] for mark in "\t;,| "}
    # Titles come first, so the later lines have the say.
    half = len(bare) // 2
    common = [mark for mark, seen in found.items() if 2 * sum(seen[half:]) >= len(bare) - half > 0]
    if "\t" in common:
        return "\t"
    marks = [mark for mark in common if mark != " "]
    if marks:
        best = max(marks, key=lambda mark: sum(found[mark]))
        # Names such as "TP53|7157" in a table of spaces: the header has no such mark.
        header_lacks = found[" "][0] and not found[best][0] and all(found[" "])
        return " " if header_lacks and all(is_number(line.split()[-1]) for line in bare[1:]) else best
    if common:
        return " "
    best = max("\t;,", key=lambda mark: sum(mark in line for line in bare[half:]))
    return best if any(best in line for line in bare[half:]) else "\t"


def _sample(line: str) -> str:
    """The start of a line, with no quoted text and no number cut in two."""
    start = line[:_SAMPLE_CHARACTERS]
    return _QUOTED.sub("q", re.sub(r"[,.eE+-]+$", "", start) if len(line) > len(start) else start).strip(" ")


def _separates(mark: str, line: str) -> bool:
    """A comma inside a number, in a line that has other marks, is a decimal comma."""
    if mark == "," and mark in line and len(words := re.split(r"[\t; ]", line)) > 1:
        return any("," in word and not is_number(word) for word in words)
    return mark in line


def split(line: str, separator: str) -> list[str]:
    """The cells of one record, without their quotes and the white space around them."""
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
    """The record that `split` takes apart into these cells."""
    return "\t".join('"' + cell.replace('"', '""') + '"' if re.search(r'[\t\r\n"]', cell) else cell for cell in cells)
