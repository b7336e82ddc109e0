"""Recognise and parse numbers and missing values, with decimal points or commas and thousands marks."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from fabdask._errors import InputError
from fabdask._io.labels import quoted
from fabdask._messages import flag

MISSING = frozenset(
    {"", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "[Not Available]"}
    | {"NaN", "nan", "NAN", "-nan", "null", "NULL", "None"}
)

_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII) for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\1\d{{3}})*([{mark}]\d+)?", re.ASCII)
    for mark, other in (".,", ",.")
}
_ANY_UNGROUPED = re.compile(
    "|".join(f"(?:{pattern.pattern})" for pattern in _PLAIN.values()) + r"|(?i:[+-]?inf(inity)?)"
)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER_WITH_SYMBOLS = re.compile(
    r"[<>=~\u2264\u2265$\u20ac\u00a3(+\- ]*[\d.,' ]*\d[.,]? ?[%)*\-]*|#[A-Z/0]+[!?]|#{3,}"
)
_PLACEHOLDER = re.compile(r"[-.?x]+|n\.?[ad]\.?|missing|unknown|undetermined|failed|error", re.IGNORECASE)
_WHOLE = re.compile(r"[+-]?\d+")


def _to_ascii(cell: str) -> str:
    """Replace full-width digits, narrow spaces and the typographic minus by their ASCII forms."""
    if cell.isascii():
        return cell
    plain = (unicodedata.normalize("NFKC", x) if x.isspace() or "\uff00" < x < "\uff5f" else x for x in cell)
    return "".join(plain).replace("\u2212", "-").replace("\u2019", "'")


def is_number(cell: str) -> bool:
    """Whether the cell is a number in any of the spellings that are read."""
    cell = _to_ascii(cell)
    return bool(_ANY_UNGROUPED.fullmatch(cell)) or any(pattern.fullmatch(cell) for pattern in _GROUPED.values())


def is_whole(cell: str) -> bool:
    return bool(_WHOLE.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether the cell is a word: not missing, nor a number, nor a near-number such as `<0.1` or `#DIV/0!`."""
    return cell not in MISSING and not is_number(cell) and not _NUMBER_WITH_SYMBOLS.fullmatch(_to_ascii(cell))


def is_no_value(cell: str) -> bool:
    """Whether this is a placeholder such as `n.d.`. It is refused, but suggests that its column holds numbers."""
    return bool(_PLACEHOLDER.fullmatch(cell))


def mixes_codes(cells: Iterable[str]) -> bool:
    """Whether whole numbers are mixed with too many different words to be typos, as in `0, 0, 10q22, 4p16`."""
    words = set()
    for cell in cells:
        if is_text(cell) and not is_no_value(cell):
            words.add(cell)
        elif is_number(cell) and not is_whole(cell):
            return False
    return len(words) > 2


def is_code(cell: str) -> bool:
    """Whether the cell is digits with a leading zero, such as 01003, which a quantity never has."""
    return len(cell) > 1 and cell[0] == "0" and cell.isdigit()


@dataclass(frozen=True)
class Numbers:
    """The number format of one table."""

    decimal: str = "."
    grouped: bool = False
    """Whether the other mark is known to group thousands, so that `1,234` is not in doubt."""

    def value(self, cell: str) -> float | None:
        """Return the finite number in the cell, NaN if it is missing, or None if it holds anything else."""
        if cell in MISSING:
            return math.nan
        cell = _to_ascii(cell)
        if not _PLAIN[self.decimal].fullmatch(cell):
            groups = _GROUPED[self.decimal].fullmatch(cell)
            if not groups or (_AMBIGUOUS.fullmatch(cell) and not self.grouped):
                return None
            cell = cell.replace(groups[1], "")
        value = float(cell.replace(",", "."))
        return value if math.isfinite(value) else None

    def values(self, cells: Sequence[str], where: Callable[[int], str], in_text_table: bool = False) -> np.ndarray:
        """Return the numbers in the cells, or refuse the first that holds none. `where` names a cell's place."""
        found = list(map(self.value, cells))
        if None not in found:
            return np.array(found, dtype=np.float64)
        place = found.index(None)
        error = self.refusal(cells[place], where(place), has_flag=in_text_table)
        if in_text_table and is_text(cells[place]):
            raise InputError(f"{error} If the column holds no values, choose those that do with {flag('columns')}.")
        raise error

    def refusal(self, cell: str, where: str, has_flag: bool = False) -> InputError:
        """Return the error for a cell that `value` cannot parse."""
        other = Numbers("," if self.decimal == "." else ".")
        if other.value(cell) is not None:
            return InputError(
                f"{where} holds {quoted(cell)}, but the table is read with the decimal mark '{self.decimal}'. "
                f"Use one decimal mark throughout" + f", and name it with {flag('decimal')} if need be" * has_flag + "."
            )
        what = "is not a finite number" if is_number(cell) else "is not a number"
        return InputError(f"{where} holds {quoted(cell)}, which {what}. Correct it, or write NA if it is missing.")


def find_numbers(
    cells: Iterable[tuple[int, int, str]],
    separator: str,
    decimal: str | None,
    where: Callable[[int, int], str],
    has_flag: bool = False,
    known_decimal: str | None = None,
) -> Numbers:
    """Detect the number format from cells given as (line, column, text). Raise InputError if it is ambiguous."""
    if decimal:
        return Numbers(decimal, grouped=True)
    votes = {".": 0, ",": 0}
    ambiguous: dict[str, tuple[int, int, str]] = {}
    grouped = has_small_integers = False
    for line, column, cell in cells:
        if "." not in cell and "," not in cell:
            has_small_integers = has_small_integers or (len(cell) in (2, 3) and cell.isdigit())
        elif _AMBIGUOUS.fullmatch(cell):
            ambiguous.setdefault(cell[-4], (line, column, cell))
        elif mark := next((mark for mark in ".," if _PLAIN[mark].fullmatch(cell)), None):
            votes[mark] += 1
        elif mark := next((mark for mark in ".," if _GROUPED[mark].fullmatch(cell)), None):
            votes[mark] += 1
            grouped = grouped or ("," if mark == "." else ".") in cell
    if known_decimal or any(votes.values()):
        return Numbers(known_decimal or max(votes, key=votes.__getitem__), grouped)
    if not ambiguous:
        return Numbers("," if separator == ";" else ".")
    if len(ambiguous) == 1 and (separator == ";" or "." in ambiguous) and (separator == "," or not has_small_integers):
        return Numbers(next(iter(ambiguous)))
    line, column, cell = ambiguous.get(",") or ambiguous["."]
    raise InputError(
        f"{where(line, column)} holds {quoted(cell)}, in which '{cell[-4]}' may mark decimals or thousands. "
        f"Save the table with commas between cells, decimal points and no thousands marks"
        + f", or name the decimal mark with {flag('decimal')}" * has_flag
        + "."
    )
