"""The columns that describe samples, in a table of their own or inside an expression file.

A column is an array of floats (NaN where missing) or of text (None where missing). Numbers are kept as text, in
`NumberCell`s, wherever floats would lose something: a cell that is no number, or the difference between the labels
1.1 and 1.10. The use of the column then gives it a type, through `texts` or `typed`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from fabdask._errors import InputError
from fabdask._io.text.numbers import MISSING, Numbers, find_numbers, is_code, is_number, is_text, is_whole
from fabdask._store.older_formats import rules

GDC_MISSING = "'--"
NO_CATEGORY = MISSING - {"None"} | {GDC_MISSING}
""""None" names a control or a lack of mutation far more often than it marks a gap."""
NO_NUMBER = MISSING | {GDC_MISSING, "--", "[Not Applicable]", "[Not Evaluated]", "[Unknown]", "[Discrepancy]"}
FEW_LEVELS = 10


class NumberCell(str):
    """A cell in a column of numbers, as it is written."""

    value: float | str
    """Its number, or else a message that says why it has none."""


def missing(column: np.ndarray) -> np.ndarray:
    return np.isnan(column) if column.dtype.kind == "f" else np.array([value is None for value in column], dtype=bool)


def texts(column: np.ndarray) -> np.ndarray:
    """A column as labels, in which 2.0 reads "2"."""
    if column.dtype.kind != "f":
        return np.array([cell and str(cell) for cell in column], dtype=object)
    return np.array([None if np.isnan(value) else f"{value:.15g}" for value in column], dtype=object)


def typed(column: np.ndarray, remedy: str = "") -> np.ndarray:
    """A column as floats if it holds numbers, and otherwise as categories. A bad cell among numbers is refused."""
    if column.dtype.kind == "f" or not any(isinstance(cell, NumberCell) for cell in column):
        return column
    values = [np.nan if cell is None else cell.value for cell in column]
    if problem := next((value for value in values if isinstance(value, str)), None):
        raise InputError(problem + remedy)
    return np.array(values)


def declared_numbers(cells: Sequence[object]) -> np.ndarray | None:
    """The cells as floats, if they are finite numbers already and `texts` keeps them all apart."""
    if not {int, float, type(None)}.issuperset(map(type, cells)):
        return None
    values, distinct = np.array(cells, dtype=np.float64), {cell for cell in cells if cell is not None and cell == cell}
    return values if len({f"{cell:.15g}" for cell in distinct} - {"inf", "-inf"}) == len(distinct) else None


def holds_numbers(cells: Sequence[str], kind: str = "number") -> tuple[bool, str]:
    """Whether a column is one of numbers and, if it is categorical in spite of some numbers, the reason.

    `kind` is the type that the input declares: "other" for categories, "text" for strings, and else "number".
    """
    present = [cell for cell in cells if cell not in NO_NUMBER]
    distinct = set(present)
    words = set(filter(is_text, distinct))
    if 2 * sum(cell in words for cell in present) > len(present):
        return False, "holds both words and numbers" * (words != distinct and kind != "other")
    # A few stray words are enough for pandas to read a column of measurements as strings.
    has_strays = len(distinct) > FEW_LEVELS and not all(is_number(cell) or not cell for cell in set(cells))
    if kind == "other" or (kind == "text" and not has_strays):
        is_plain = kind == "other" or all(map(is_whole, distinct))
        return not any(cells), "holds numbers but its type is not numeric" * (not is_plain)
    if not words and any(map(is_code, distinct)):
        return False, "holds codes with leading zeros"
    return bool(present) or NO_CATEGORY.issuperset(cells), ""


def spelling_of(
    cells: Iterable[tuple[int, int, str]], separator: str, where: Callable[[int, int], str]
) -> Numbers | InputError:
    """The decimal mark of these cells. If it is in doubt, the error is kept for when such a cell is used."""
    try:
        return find_numbers(cells, separator, None, where)
    except InputError as error:
        return error


def parse_numbers(cells: Sequence[str], spelling: Numbers | InputError, where: Callable[[int], str]) -> np.ndarray:
    """A column of numbers, as floats if that loses nothing. `where` names the place of a cell, for messages."""
    numbers = spelling if isinstance(spelling, Numbers) else Numbers()
    values: dict[str, float | str] = {}
    for place, cell in enumerate(cells):
        if cell not in values and cell not in NO_CATEGORY:
            number = np.nan if cell in NO_NUMBER else numbers.value(cell)
            if isinstance(spelling, InputError) and is_number(cell) and not is_whole(cell):
                values[cell] = spelling.message
            else:
                values[cell] = numbers.refusal(cell, where(place)).message if number is None else number
    if all(isinstance(value, float) and value == value for value in values.values()):
        is_fixed = len({len(cell.partition(numbers.decimal)[2]) for cell in values}) == 1
        is_padded = rules().keeps_labels_apart and any(re.search(r"[.,]\d*[1-9]0+$", cell) for cell in values)
        is_one_to_one = len({f"{value:.15g}" for value in values.values()}) == len(set(map(_label, values)))
        if is_one_to_one and (is_fixed or not is_padded or 2 * len(values) > len(cells)):
            return np.array([values.get(cell, np.nan) for cell in cells], dtype=np.float64)
    written = {cell: NumberCell(_label(cell)) for cell in values}
    for cell, value in values.items():
        written[cell].value = value
    return np.array([written.get(cell) for cell in cells], dtype=object)


def _label(cell: str) -> str:
    return cell.removesuffix(".0")


def as_annotation(given: Sequence[str | None]) -> Sequence[object]:
    """The text cells of an annotation inside an expression file. A few levels such as 1, 2 and 3a are categories."""
    cells = ["" if cell is None or (cell == "None" and not rules().keeps_labels_apart) else cell for cell in given]
    if not holds_numbers(cells, "number" if all(map(is_number, set(cells) - NO_CATEGORY)) else "text")[0]:
        return [None if cell in NO_CATEGORY else cell for cell in cells]

    def where(place: int, _: int = 0) -> str:
        return f"The annotation of sample {place + 1}"

    spelling = spelling_of(((place, 0, cell) for place, cell in enumerate(cells)), ",", where)
    return parse_numbers(cells, spelling, where).tolist()
