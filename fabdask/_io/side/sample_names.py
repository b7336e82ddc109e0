"""Find where a table of samples names them."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

from fabdask._io import titles
from fabdask._io.side.grid import Grid
from fabdask._io.side.top import Body
from fabdask._io.text.numbers import is_number, is_text, is_whole
from fabdask._io.text.table import Row
from fabdask._io.vocabulary import SAMPLE_IDS

_ROWS_EXAMINED = 5000
_TOO_MANY_FOR_CHANCE = 3


def _loosely(name: str) -> str:
    """Equal for a name and what R (X01003, TCGA.A1) or a spreadsheet (1003) makes of it."""
    name = re.sub(r"\W", ".", re.sub(r"^X(?=\d)", "", name))
    return name.lstrip("0") or "0" if name.isdigit() else name


class SampleNames:
    """The names of a cohort's samples, to look for in a table. There may be none."""

    def __init__(self, samples: Iterable[str]) -> None:
        self._exact = set(samples)

    def __len__(self) -> int:
        return len(self._exact)

    def __contains__(self, name: str) -> bool:
        return name in self._exact

    @cached_property
    def _loose(self) -> dict[str, list[str]]:
        groups = defaultdict(list)
        for name in self._exact:
            groups[_loosely(name)].append(name)
        return groups

    def count(self, cells: Iterable[str]) -> int:
        """How many samples these cells name."""
        return sum(cell in self._exact or _loosely(cell) in self._loose for cell in set(cells)) if self._exact else 0

    def respell(self, names: list[str]) -> list[str]:
        """Each name as the cohort spells it, where just one name on each side fits."""
        if not self._exact or self._exact.issuperset(names):
            return names
        keys = [_loosely(name) for name in names]
        uses = Counter(keys)
        fits = {key: found[0] for key, found in self._loose.items() if len(found) == uses[key] == 1}
        return [fits.get(key, name) for key, name in zip(keys, names, strict=True)]


def label_column(grid: Grid, body: Body, rows: Sequence[Row], cohort: SampleNames) -> int | None:
    """The column that looks like sample names, unless it misses the cohort's samples and another holds them."""
    likeliest = _likeliest_column(grid, body, rows)
    some = rows[:_ROWS_EXAMINED]
    if likeliest is not None and cohort.count(row.cell(likeliest) for row in rows):
        return likeliest
    # A covariate such as age may equal numbered samples by chance, so a column of numbers must have a title of names.
    others = [c for c in range(body.width) if not body.is_numeric(c) or titles.says_names(body.title(c))]
    counts = {column: cohort.count(row.cell(column) for row in some) for column in others}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best is not None and counts[best] >= _TOO_MANY_FOR_CHANCE else likeliest


def lies_across(body: Body, rows: Sequence[Row], label: int | None, cohort: SampleNames) -> bool:
    """Whether it is the header that names the samples."""
    names = [body.title(column) for column in range(1, body.width)]
    if label is None or all(name.isdigit() and int(name) <= len(names) for name in names):
        return False
    return cohort.count(names) >= _TOO_MANY_FOR_CHANCE and not cohort.count(row.cell(label) for row in rows)


def lacks_header(body: Body, label: int | None, cohort: SampleNames) -> bool:
    """Whether the row that was taken for the header looks like the rows below it."""
    first = body.title(0)
    if label == 0 and first in cohort:
        return True
    if not first or titles.says_names(first):
        return False
    if SAMPLE_IDS.fullmatch(first) and any(map(SAMPLE_IDS.fullmatch, body.cells(0))):
        return True
    others = ((column, body.title(column)) for column in range(1, body.width))
    return any(
        title in body.cells(c) if is_text(title) else is_number(title) and not is_whole(title) for c, title in others
    )


def _likeliest_column(grid: Grid, body: Body, rows: Sequence[Row]) -> int | None:
    def cells(column: int) -> list[str]:
        return [row.cell(column) for row in rows]

    def is_distinct(column: int) -> bool:
        return len(set(cells(column))) == len(rows)

    used = [column for column in range(body.width) if body.title(column) or any(cells(column))]
    titled = [c for c in used if titles.says_sample(body.title(c)) or titles.key(body.title(c)) in ("id", "name")]
    named = [column for column in titled if is_distinct(column)]
    named.sort(key=lambda column: not titles.key(body.title(column)).startswith("sample"))
    if not body.is_file:
        return 0 if grid.indexed else next(iter(named), None)
    first = used[0]
    if not body.title(first) and not titles.is_counter(cells(first)) and not (named and first not in body.columns()):
        return first
    if named or first in titled:
        return named[0] if named else first
    words = [column for column in used if is_distinct(column) and all(map(is_text, cells(column)))]
    if words and (words[0] == first or not is_distinct(first) or body.is_numeric(first)):
        return words[0]
    if titles.says_covariate(body.title(first)) or (not body.title(first) and titles.is_positions(cells(first))):
        return None
    return None if body.is_numeric(first) and not all(map(is_whole, cells(first))) else first
