"""Tables with a row for each sample, such as covariates."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.files import is_path
from fabdask._io.known_names import SAMPLE_IDS
from fabdask._io.labels import folded, listing, repeated
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import is_instance
from fabdask._io.side_tables.cells import RawTable, TableBody, find_body, open_table, table_of_columns, table_of_frame
from fabdask._io.text.lines import Lines, printable, quoted
from fabdask._io.text.numbers import MISSING, find_numbers, is_code, is_number, is_text, is_whole
from fabdask._io.text.table import Row, Table, join_with_tabs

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


def label_column(raw: RawTable, body: TableBody, rows: Sequence[Row], cohort: SampleNames) -> int | None:
    """The column that looks like sample names, unless it misses the cohort's samples and another holds them."""
    likeliest = _likeliest_column(raw, body, rows)
    some = rows[:_ROWS_EXAMINED]
    if likeliest is not None and cohort.count(row.cell(likeliest) for row in rows):
        return likeliest
    # A covariate such as age may equal numbered samples by chance, so a column of numbers must have a title of names.
    others = [c for c in range(body.width) if not body.is_numeric(c) or known_names.says_names(body.title(c))]
    counts = {column: cohort.count(row.cell(column) for row in some) for column in others}
    best = max(counts, key=counts.__getitem__, default=None)
    return best if best is not None and counts[best] >= _TOO_MANY_FOR_CHANCE else likeliest


def lies_across(body: TableBody, rows: Sequence[Row], label: int | None, cohort: SampleNames) -> bool:
    """Whether it is the header that names the samples."""
    names = [body.title(column) for column in range(1, body.width)]
    if label is None or all(name.isdigit() and int(name) <= len(names) for name in names):
        return False
    return cohort.count(names) >= _TOO_MANY_FOR_CHANCE and not cohort.count(row.cell(label) for row in rows)


def lacks_header(body: TableBody, label: int | None, cohort: SampleNames) -> bool:
    """Whether the row that was taken for the header looks like the rows below it."""
    first = body.title(0)
    if label == 0 and first in cohort:
        return True
    if not first or known_names.says_names(first):
        return False
    if SAMPLE_IDS.fullmatch(first) and any(map(SAMPLE_IDS.fullmatch, body.cells(0))):
        return True
    others = ((column, body.title(column)) for column in range(1, body.width))
    return any(
        title in body.cells(c) if is_text(title) else is_number(title) and not is_whole(title) for c, title in others
    )


def _likeliest_column(raw: RawTable, body: TableBody, rows: Sequence[Row]) -> int | None:
    def cells(column: int) -> list[str]:
        return [row.cell(column) for row in rows]

    def is_distinct(column: int) -> bool:
        return len(set(cells(column))) == len(rows)

    used = [column for column in range(body.width) if body.title(column) or any(cells(column))]
    titled = [
        c for c in used if known_names.says_sample(body.title(c)) or known_names.key(body.title(c)) in ("id", "name")
    ]
    named = [column for column in titled if is_distinct(column)]
    named.sort(key=lambda column: not known_names.key(body.title(column)).startswith("sample"))
    if not body.is_file:
        return 0 if raw.indexed else next(iter(named), None)
    first = used[0]
    if (
        not body.title(first)
        and not known_names.is_counter(cells(first))
        and not (named and first not in body.columns())
    ):
        return first
    if named or first in titled:
        return named[0] if named else first
    words = [column for column in used if is_distinct(column) and all(map(is_text, cells(column)))]
    if words and (words[0] == first or not is_distinct(first) or body.is_numeric(first)):
        return words[0]
    if known_names.says_covariate(body.title(first)) or (
        not body.title(first) and known_names.is_positions(cells(first))
    ):
        return None
    return None if body.is_numeric(first) and not all(map(is_whole, cells(first))) else first


# "None" is a level of a treatment or a mutation far more often than it is a gap.
_NO_LEVEL = MISSING - {"None"}


@dataclass
class SampleTable:
    name: str
    samples: list[str] | None
    """None where the rows have no names, and go with the samples by position."""
    columns: dict[str, np.ndarray]
    """float64 with NaN for numbers; objects, str or None, for categories."""
    notes: list[str] = field(default_factory=list)


def read_sample_table(
    data: Any, options: ReadOptions, samples: Sequence[str] | None = None, used: Collection[str] | None = None
) -> SampleTable:
    """From a text, Excel or Parquet file, a DataFrame, a Series, a mapping of columns or an array.

    The cohort's `samples` show which column, or else the header, names them. Columns that are not `used` are neither
    checked nor remarked on, and are left as text: a clinical table has many, and some are untidy.
    """
    if is_path(data):
        with open_table(data, options) as raw:
            return _read(raw, samples or (), used)
    return _read(_of_object(data), samples or (), used)


def _of_object(data: Any) -> RawTable:
    if isinstance(data, Mapping):
        import pandas as pd

        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The mapping is not a table ({error}). Give each column one value a sample.") from None
    if is_instance(data, "pandas", "Series"):
        return table_of_frame(data.to_frame("covariate" if data.name is None else data.name), "the Series")
    if is_instance(data, "pandas", "Categorical"):
        return table_of_columns("the Categorical", ["covariate"], [list(data)], [True])
    if is_instance(data, "pandas", "DataFrame"):
        return table_of_frame(data, "the DataFrame of samples")
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"A table of samples cannot have the shape {array.shape}. Give one row a sample.")
    columns = array.reshape(len(array), -1).T.tolist()
    return table_of_columns("the array", [str(column) for column in range(len(columns))], columns)


def _is_header(row: Row, below: Sequence[Row]) -> bool:
    return any(known_names.says_sample(cell) or known_names.key(cell) == "id" for cell in row.cells) and not any(
        map(is_number, row.cells)
    )


def _read(raw: RawTable, samples: Sequence[str], used: Collection[str] | None) -> SampleTable:
    body = find_body(raw, _is_header, needs_header=True)
    name, rows, cohort = raw.table.name, list(body.rows()), SampleNames(samples)
    label = label_column(raw, body, rows, cohort)
    if lies_across(body, rows, label, cohort):
        return _read(_transposed(body, rows), samples, used)
    if body.is_file and lacks_header(body, label, cohort):
        raise InputError(f"{name} starts with the sample {quoted(body.title(0))}. Add a header that names its columns.")
    table = SampleTable(name, None, {})
    if label is not None:
        rows = _named_rows(body, rows, label, cohort)
        table.samples = _samples(body, rows, label, cohort, table.notes)
    elif body.is_file:
        table.notes.append(f"{name} has no column of sample names, so its rows are taken in the order of the samples.")
    columns = [c for c in (body.columns() if label is not None or body.is_file else range(body.width)) if c != label]
    if not columns:
        raise InputError(f"{name} has no column besides the sample names. Give one column for each covariate.")
    names = {column: body.title(column) or f"column {column + 1}" for column in columns}
    checked = [column for column in columns if used is None or names[column] in used]
    if repeats := repeated([names[column] for column in checked]):
        raise InputError(f"{name} has several columns called {listing(repeats)}. Give each its own name.")
    numeric = [column for column in checked if _is_numeric(raw, body, rows, column, table.notes)]
    cells = ((row.line, column, row.cell(column)) for row in rows for column in numeric)
    numbers = find_numbers(cells, raw.table.separator, None, raw.table.where)
    absent = _NO_LEVEL if body.is_file else {""}
    for column, title in names.items():
        if column in numeric:
            values = [numbers.value(row.cell(column)) for row in rows]
            if None in values:
                row = rows[values.index(None)]
                raise numbers.refusal(row.cell(column), raw.table.where(row.line, column, title))
            table.columns[title] = np.array(values, dtype=np.float64)
        elif column in checked:
            levels = [None if row.cell(column) in absent else body.name(row, column) for row in rows]
            table.columns[title] = np.array(levels, dtype=object)
            table.notes += _look_alikes(name, title, levels)
        else:
            table.columns[title] = np.array([printable(row.cell(column)) or None for row in rows], dtype=object)
    return table


def _transposed(body: TableBody, rows: Sequence[Row]) -> RawTable:
    """A table with a column for each sample, as eQTL tools keep their covariates."""
    lines = [["sample", *(row.cell(0) for row in rows)]]
    lines += [[body.title(column), *(row.cell(column) for row in rows)] for column in range(1, body.width)]
    records = Lines(enumerate(map(join_with_tabs, lines), 1))
    return RawTable(Table(f"{body.table.name} (transposed)", records, "\t", unit="row"))


def _named_rows(body: TableBody, rows: Sequence[Row], label: int, cohort: SampleNames) -> list[Row]:
    """Without rows that name no sample, and repeats that cannot matter: copies, and those of other samples."""
    named = [row for row in rows if row.cell(label)]
    if not named:
        raise InputError(
            f"{body.table.where(rows[0].line, label)} names no sample, nor do the rows below. Fill them in."
        )
    if not cohort:  # The rows may yet be matched by position.
        return list(rows)
    kept: dict[object, Row] = {}
    for row in named:
        kept.setdefault(tuple(row.cells) if cohort.count([row.cell(label)]) else row.cell(label), row)
    return list(kept.values())


def _samples(body: TableBody, rows: Sequence[Row], label: int, cohort: SampleNames, notes: list[str]) -> list[str]:
    """The names of the rows, spelled as the cohort spells them."""
    name, written = body.table.name, [body.name(row, label) for row in rows]
    if repeats := repeated(written):
        notes.append(f"Sample names repeat in {name}: {listing(repeats)}.")
    samples = cohort.respell(written)
    if changes := [f"{old} to {new}" for old, new in zip(written, samples, strict=True) if old != new]:
        notes.append(
            f"Samples of {name} are matched to names that are spelled a little differently: {listing(changes, 3)}."
        )
    return samples


def _look_alikes(name: str, title: str, levels: Sequence[str | None]) -> list[str]:
    """They are not merged, since the genotypes Aa and aa differ in the same way."""
    distinct = [level for level in dict.fromkeys(levels) if level]
    shared = set(repeated([folded(level) for level in distinct]))
    alike = [quoted(level) for level in distinct if folded(level) in shared]
    if not alike:
        return []
    return [f"Column {quoted(title)} of {name} has levels that look alike but are kept apart: {listing(alike)}."]


def _is_numeric(raw: RawTable, body: TableBody, rows: Sequence[Row], column: int, notes: list[str]) -> bool:
    """A column that is mostly numbers is numeric, so that a stray word in it is refused."""
    cells = [cell for row in rows if (cell := row.cell(column)) not in MISSING]
    words = [cell for cell in cells if is_text(cell)]
    where = f"Column {quoted(body.title(column))} of {raw.table.name}"
    if column in raw.categorical and (not words or 2 * len(words) > len(cells) or len(set(cells)) <= 10):
        if cells and len(words) < len(cells) and (words or not all(map(is_whole, cells))):
            notes.append(f"{where} holds numbers but its type is not numeric, so it is taken as categorical.")
        return not cells
    if 2 * len(words) > len(cells):
        if len(words) < len(cells):
            notes.append(f"{where} holds both words and numbers, and is taken as categorical.")
        return False
    if not words and any(map(is_code, cells)):
        notes.append(f"{where} holds codes with leading zeros, and is taken as categorical.")
        return False
    return True
