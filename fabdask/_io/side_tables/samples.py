"""Tables that describe samples, such as covariates and traits, and the matching of their names to a cohort's."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, islice
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.known_names import SAMPLE_IDS
from fabdask._io.labels import folded, grouped, listing, printable, quoted, repeated
from fabdask._io.open_file import is_path
from fabdask._io.options import ReadOptions
from fabdask._io.sample_column_types import (
    GDC_MISSING,
    NO_CATEGORY,
    declared_numbers,
    holds_numbers,
    parse_numbers,
    spelling_of,
)
from fabdask._io.side_tables.cells import TableBody, find_body, open_table
from fabdask._io.text.numbers import is_number, is_text, is_whole
from fabdask._io.text.table import Lines, Row, Table, join_with_tabs
from fabdask._io.typed_table import TypedTable, as_pandas, is_instance
from fabdask._store.source import MAX_GENES, MAX_SAMPLES

_CELLS_EXAMINED, _LEADING = 2000, 200
_TOO_MANY_FOR_CHANCE = 3
_MARK, _MINUS = re.compile(r"\W"), re.compile(r"-(?![^\W_])")
_TCGA = re.compile(r"TCGA[-._]\w\w[-._]\w{4}([-._]\d\d.*)?")
_PATIENT_LENGTH = len("TCGA-A1-A0SB")
_ROW_NUMBER_TITLES = ("", "unnamed0", "x", "1", "index", "row", "rn", "rownames")
_WEIGHTS = {"names": 2, "numbers": 1.001, "row numbers": 1e-9, "repeated numbers": 0}
"""What a match counts in each kind of key. Numbers can match numbered samples by chance, and row numbers always do."""


class AmbiguousKeyError(InputError):
    """Two parts of a table could each be the sample names."""


def _as_r_spells(name: str) -> str:
    """Equal for a name and for what R (X01003, TCGA.A1) or a spreadsheet (1003) makes of it."""
    name = _MARK.sub(".", name[1:] if name[:1] == "X" and name[1:2].isdecimal() else name)
    return name.lstrip("0") or "0" if name.isdigit() else name


class SampleNames:
    """The names of a cohort's samples, to look for in a table. There may be none."""

    def __init__(self, samples: Iterable[str]) -> None:
        self.exact = dict.fromkeys(samples).keys()

    @cached_property
    def _respelled(self) -> dict[str, list[str]]:
        return grouped(self.exact, _as_r_spells)

    @cached_property
    def _patients(self) -> dict[str, list[str]]:
        return grouped(filter(_TCGA.fullmatch, self.exact), lambda name: _barcode(name)[:_PATIENT_LENGTH])

    def match(self, cells: Iterable[str]) -> dict[str, list[str]]:
        """The samples that each cell names: by an equal name, as R respells it, or as the start of a TCGA barcode."""
        names = dict.fromkeys(cells)
        found = {name: [name] for name in names if name in self.exact}
        if len(found) in (len(names), len(self.exact)):
            return found
        for spelling, written in grouped(names, _as_r_spells).items():
            own = self._respelled.get(spelling, [])
            if len(written) == len(own) == 1:
                # Names differ in meaning if both have their own mark in one place, or if either has a sign (CD25+).
                marks = zip(*(_MARK.findall(_MINUS.sub("\u2212", name)) for name in (*written, *own)), strict=True)
                if not any(a != b and ("." not in (a, b) or {a, b} & {"+", "\u2212"}) for a, b in marks):
                    found[written[0]] = own
        taken = {sample for samples in found.values() for sample in samples}
        for name in (name for name in names if self._patients and name not in found and _TCGA.fullmatch(name)):
            barcode = _barcode(name)
            of_patient = [one for one in self._patients.get(barcode[:_PATIENT_LENGTH], []) if one not in taken]
            if own := [one for one in of_patient if _barcode(one)[: len(name)] == barcode[: len(one)]]:
                found[name] = own
        return found


def _barcode(name: str) -> str:
    return re.sub("[._]", "-", name)


def describe_matches(found: Mapping[str, list[str]], table: str) -> Iterator[str]:
    """A note for each rule other than equal names that matched some samples."""
    changed = [(name, sample) for name, samples in found.items() for sample in samples if name != sample]
    if some := [f"{name} to {sample}" for name, sample in changed if _as_r_spells(name) == _as_r_spells(sample)]:
        yield f"Samples of {table} are matched to names that are spelled a little differently: {listing(some, 3)}."
    if some := [f"{name} to {sample}" for name, sample in changed if _as_r_spells(name) != _as_r_spells(sample)]:
        yield (
            f"{len(some):,} samples are matched to rows of {table} by the start of their TCGA barcodes, which names "
            f"the patient and then the sample: {listing(some, 3)}."
        )


class _Key(NamedTuple):
    """A column or a row that may hold the sample names."""

    score: tuple[float, int, int]
    """The weighted number of matched samples, then those with just one row, then those with an equal name."""
    place: int
    """A column's position. Rows count down from -1, which is the header."""
    description: str
    rows_of_samples: dict[str, list[int]]
    kind: str


def _candidate_keys(body: TableBody, rows: Sequence[Row], cohort: SampleNames, usual: int | None) -> Iterator[_Key]:
    """Each column and row that matches more of the samples than chance would."""
    header = [body.title(column) for column in range(body.width)]
    columns = ((c, title, [row.cells[c] for row in rows]) for c, title in enumerate(header) if body.width > 1)
    lines = enumerate([header, *(row.cells for row in rows)] if body.width > _TOO_MANY_FOR_CHANCE else [])
    across = ((r, row) for r, row in lines if r < _LEADING or len(cohort.exact & row) >= _TOO_MANY_FOR_CHANCE)
    for place, title, cells in chain(columns, ((-1 - r, row[0], row[1 : body.width]) for r, row in across)):
        is_named = known_names.says_sample(title) or (place == 0 and bool(body.index_title))
        # Respelling is slow, so it is tried first on a corner of the table.
        corner = cells[: _CELLS_EXAMINED if abs(place) < _LEADING else 0]
        if not (place == usual or is_named) and cohort.exact.isdisjoint(cells) and not cohort.match(corner):
            continue
        found, rows_of_samples = cohort.match(cells), defaultdict(list)
        for row, cell in enumerate(cells):
            for sample in found.get(cell, ()):
                rows_of_samples[sample].append(row)
        count, kind = len(rows_of_samples), "names"
        is_plausible = count >= _TOO_MANY_FOR_CHANCE
        if (place == -1 or not is_named) and all(_as_r_spells(name).isdigit() for name in found):
            present = [_as_r_spells(cell) for cell in cells if cell not in NO_CATEGORY]
            is_index = place == 0 and known_names.key(title) in _ROW_NUMBER_TITLES and all(map(str.isdigit, present))
            kind = "row numbers" if is_index or (place == -1 and known_names.is_counter(present)) else "numbers"
            is_measurement = known_names.says_covariate(title) or title.isdigit() or not -1 <= place < _LEADING
            fits_most = 2 * count >= min(len(cohort.exact), len(cells) if place >= 0 else MAX_SAMPLES)
            is_plausible &= fits_most and not is_measurement
            if kind == "numbers" and place != usual and len(set(present)) < 0.9 * len(present):
                kind = "repeated numbers"  # These are never the key, but they cast doubt on row numbers.
        if count and (place == usual or is_plausible):
            unique = sum(len(some) == 1 for some in rows_of_samples.values())
            part = "header" if place == -1 else f"{'column' if place >= 0 else 'row'} {quoted(title)}"
            shown = f"the {part} ({listing(map(printable, cells[:3]))}, ...)".replace("''", "without a title", 1)
            yield _Key((_WEIGHTS[kind] * count, unique, len(cohort.exact & found)), place, shown, rows_of_samples, kind)


def _choose_key(body: TableBody, rows: Sequence[Row], cohort: SampleNames, notes: list[str]) -> int | None:
    """The place of the sample names, as in `_Key`. Without any match it is the column that looks like names."""
    name, usual = body.table.name, _usual_key(body, rows)
    keys = list(_candidate_keys(body, rows, cohort, usual)) if cohort.exact else []
    if usual is not None and known_names.says_sample(body.title(usual)):
        keys = [key for key in keys if key.kind != "row numbers"]
    if not any(key.score[0] for key in keys):
        return usual
    best = max(keys, key=lambda key: (key.score, key.place == usual))
    for other in (key for key in keys if key.rows_of_samples != best.rows_of_samples):
        # Row numbers that are out of order may be the samples' own numbers.
        places = [other.rows_of_samples[name] for name in sorted(other.rows_of_samples, key=lambda x: (len(x), x))]
        is_shuffled = other.kind == "row numbers" and places != sorted(places)
        may_be_names = is_shuffled and best.kind == "numbers" and other.score[1] >= best.score[1]
        is_rival = best.kind == "row numbers" and other.kind == "repeated numbers"
        if other.score == best.score or may_be_names or is_rival:
            raise AmbiguousKeyError(
                f"In {name}, both {best.description} and {other.description} match the names of the samples. "
                + ("Delete the wrong one." if best.kind == "names" else "Give the right one the title 'sample'.")
            )
    if best.kind == "numbers" and best.place != usual:
        notes.append(
            f"The samples of {name} are matched by {best.description}. If another column names them, title it 'sample'."
        )
    elif best.kind == "row numbers" and body.is_file and known_names.is_counter(body.cells(0)):
        notes.append(
            f"The samples of {name} are matched by {best.description}, which may be mere row numbers. If they are "
            "the samples' names, title the column 'sample'."
        )
    return best.place


def _usual_key(body: TableBody, rows: Sequence[Row]) -> int | None:
    """The column that looks like sample names, from its title and its cells alone."""

    def cells(column: int) -> list[str]:
        return [row.cell(column) for row in rows]

    def is_distinct(column: int) -> bool:
        return len(set(cells(column))) == len(rows)

    used = [column for column in range(body.width) if body.title(column) or any(cells(column))]
    keys = {column: known_names.key(body.title(column)) for column in used}
    titled = [column for column in used if known_names.says_sample(keys[column]) or keys[column] in ("id", "name")]
    named = sorted(filter(is_distinct, titled), key=lambda column: not keys[column].startswith("sample"))
    if not body.is_file:
        return 0 if body.index_title is not None else next(iter(named), None)
    first = used[0]
    is_row_names = not body.title(first) and not known_names.is_counter(cells(first))
    if is_row_names and not (named and first not in body.columns()):
        return first
    if named or first in titled:
        return named[0] if named else first
    words = next((column for column in used if is_distinct(column) and all(map(is_text, cells(column)))), None)
    if words is not None and (words == first or not is_distinct(first) or body.is_numeric(first)):
        return words
    if known_names.says_covariate(keys[first]) or (not body.title(first) and known_names.is_positions(cells(first))):
        return None
    return None if body.is_numeric(first) and not all(map(is_whole, cells(first))) else first


def _lacks_header(body: TableBody, key: int | None, cohort: SampleNames) -> bool:
    """Whether the row that was taken for the header looks like the rows below it."""
    first = body.title(0)
    if key is not None and body.title(key) in cohort.exact and body.title(key) not in body.cells(key):
        return True
    if not first or known_names.says_names(first):
        return False
    if SAMPLE_IDS.fullmatch(first) and any(map(SAMPLE_IDS.fullmatch, body.cells(0))):
        return True
    others = ((column, body.title(column)) for column in range(1, body.width))
    return any(
        title in body.cells(c) if is_text(title) else is_number(title) and not is_whole(title) for c, title in others
    )


@dataclass
class SampleTable:
    name: str
    samples: list[str] | None = None
    """The name of each row, as the cohort spells it. None if the rows have no names and are matched by position."""
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    """In the forms that `sample_column_types` describes."""
    notes: list[str] = field(default_factory=list)
    shared_rows: list[list[str]] = field(default_factory=list)
    """The groups of samples that one row describes together, such as those of a TCGA patient."""
    places: np.ndarray = field(default_factory=partial(np.empty, 0, int))
    """If a typed table was read, the position there of each row, or -1 for a sample that it lacks."""


def read_sample_table(
    data: Any, options: ReadOptions, samples: Sequence[str] | None = None, used: Collection[str] | None = None
) -> SampleTable:
    """Read a text, Excel, Parquet or CLS file, a DataFrame, a Series, a mapping of columns or an array.

    The cohort's `samples` show which column or row names them. Columns that are not `used` are left as text, without
    any check or remark, since a clinical table has many and some are untidy.
    """
    data = data if is_path(data) or isinstance(data, TypedTable) else _table_of_object(as_pandas(data))
    with open_table(data, options, "", _check_size) as table:
        return _read((isinstance(table, Table) and _cls_table(table)) or table, SampleNames(samples or ()), used)


def _check_size(name: str, n_rows: int, is_too_wide: bool = False) -> None:
    if n_rows > MAX_SAMPLES or is_too_wide:
        raise InputError(
            f"{name} is past the limits of {MAX_SAMPLES:,} samples and {MAX_GENES:,} columns. Keep only the rows and "
            "columns that you need."
        )


def _table_of_object(data: Any) -> TypedTable:
    if isinstance(data, Mapping):
        import pandas as pd

        try:
            data = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The mapping is not a table ({error}). Give each column one value a sample.") from None
    _check_size("The table of samples", length_hint(data))
    if is_instance(data, "pandas", "Series"):
        return TypedTable.of_frame(data.to_frame("covariate" if data.name is None else data.name), "the Series")
    if is_instance(data, "pandas", "Categorical"):
        return TypedTable.of_columns("the Categorical", ["covariate"], [list(data)], "other")
    if is_instance(data, "pandas", "DataFrame"):
        return TypedTable.of_frame(data, "the DataFrame of samples")
    array = data if isinstance(data, np.ndarray) else np.array(data, dtype=object)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"A table of samples cannot have the shape {array.shape}. Give one row a sample.")
    columns = array.reshape(len(array), -1).T.tolist()
    return TypedTable.of_columns("the array", [str(column) for column in range(len(columns))], columns)


def _cls_table(table: Table) -> TypedTable | None:
    """The phenotypes in a CLS file of GSEA or GenePattern, which lists them in the order of the samples."""
    start = "\n".join(text.strip() for _, text in table.records.head()[:2])
    if not re.match(r"(\d{1,9}\s+\d{1,9}\s+1|#numeric)\n#", start):
        return None
    first, *lines = (printable(text).strip() for _, text in table.records)
    if first == "#numeric":
        titles, columns = [line[1:].strip() for line in lines[::2]], [line.split() for line in lines[1::2]]
        if len(titles) != len(columns) or len(set(map(len, columns))) > 1 or any(x[0] != "#" for x in lines[::2]):
            raise InputError(
                f"{table.name} needs a line '#name' and a line of one value a sample for each phenotype. Correct it."
            )
        return TypedTable.of_columns(table.name, titles, columns)
    (n, n_classes, _), names, labels = map(int, first.split()), lines[0][1:].split(), " ".join(lines[1:]).split()
    seen = list(dict.fromkeys(labels))
    if (len(labels), len(names), len(seen)) != (n, n_classes, n_classes):
        raise InputError(
            f"{table.name} declares {n:,} samples in {n_classes:,} classes, but it names {len(names):,} classes and "
            f"has {len(labels):,} labels of {len(seen):,} kinds. Correct it."
        )
    positions = list(map(str, range(n_classes)))
    if set(seen) != set(names) and seen != positions and set(seen) == set(positions):
        raise InputError(
            f"{table.name} numbers its classes in the order {listing(seen)}, which GSEA and GenePattern read "
            f"differently. Write the names ({listing(names)}) in place of the numbers."
        )
    classes = dict(zip(seen, seen if set(seen) == set(names) else names, strict=True))
    return TypedTable.of_columns(table.name, ["class"], [[classes[label] for label in labels]], "other")


def _read(
    given: Table | TypedTable, cohort: SampleNames, used: Collection[str] | None, turned_from: str = ""
) -> SampleTable:
    """If the table was transposed, its first column is the key, and `turned_from` is the original's separator."""
    head = given.head() if isinstance(given, Table) else []
    across = [row.line for row in head if sum(map(is_text, cohort.exact & row.cells)) >= _TOO_MANY_FOR_CHANCE]

    def is_header(row: Row, below: Sequence[Row]) -> bool:
        has_title = any(known_names.says_sample(cell) or known_names.key(cell) == "id" for cell in row.cells)
        # Below a row of sample names, a title such as "donor" is that of a trait.
        return has_title and not any(map(is_number, row.cells)) and row.line <= min(across, default=row.line)

    body, name = find_body(given, is_header, needs_header=True), given.name
    _check_size(name, 0, body.width - 1 > max(MAX_GENES, len(cohort.exact)))
    rows = list(islice(body.rows(samples=cohort.exact), MAX_SAMPLES + 1))
    _check_size(name, len(rows))
    if not rows:
        raise InputError(f"{name} has no rows besides totals. Give one row a sample.")
    table = SampleTable(name)
    key = 0 if turned_from else _choose_key(body, rows, cohort, table.notes)
    # Sheets and typed tables write their numbers with a decimal point, as files with commas between the cells do.
    separator = turned_from or ("," if isinstance(given, Table) and given.unit == "row" else given.separator or ",")
    if key is not None and key < 0:  # There is a column for each sample, as eQTL tools write.
        lines = [[body.title(column) for column in range(body.width)], *(row.cells for row in rows)]
        above = [row.cells for row in body.above if len(row.cells) >= body.width and row.cells[0] and row.extent > 2]
        lines = [["sample", *lines.pop(-1 - key)[1:]], *above, *lines]
        records = Lines(enumerate(map(join_with_tabs, zip(*lines, strict=False)), 1))
        return _read(Table(f"{name} (transposed)", records, "\t", unit="row"), cohort, used, separator)
    if body.is_file and _lacks_header(body, key, cohort):
        raise InputError(
            f"{name} starts with the sample {quoted(body.title(key or 0))}. Add a header that names its columns."
        )
    columns = replace(body, head=body.head + rows).columns() if key is not None or body.is_file else range(body.width)
    if key is not None:
        rows = _name_rows(table, body, rows, key, cohort)
    elif body.is_file:
        table.notes.append(f"{name} has no column of sample names, so its rows are taken in the order of the samples.")
    table.places = np.array([row.line - 1 - body.is_file for row in rows])
    titles = {column: body.title(column) or f"column {column + 1}" for column in columns if column != key}
    if not titles:
        raise InputError(f"{name} has no column besides the sample names. Give one column for each covariate.")
    _add_columns(table, body, rows, titles, used, separator)
    return table


def _add_columns(
    table: SampleTable,
    body: TableBody,
    rows: list[Row],
    titles: dict[int, str],
    used: Collection[str] | None,
    separator: str,
) -> None:
    """Give each of the columns with these titles its type."""
    cells = {column: [row.cells[column] for row in rows] for column in titles}
    checked = [column for column in titles if used is None or titles[column] in used]
    if repeats := repeated([titles[column] for column in checked]):
        raise InputError(f"{table.name} has several columns called {listing(repeats)}. Give each its own name.")
    numbers, types = {}, {}
    for column in checked:
        kind, given = body.typed[column] if body.typed else ("number", cells[column])
        if kind == "number" and (values := declared_numbers(given)) is not None:
            numbers[column] = values[table.places]
        else:  # A column of objects that mixes numbers and words declares no type.
            is_mixed = kind == "text" and not all(isinstance(cell, str | None) for cell in given)
            types[column] = holds_numbers(cells[column], "number" if is_mixed else kind)
    numeric = ((row.line, c, row.cells[c]) for c, (is_numeric, _) in types.items() if is_numeric for row in rows)
    spelling = spelling_of(numeric, separator, body.table.where)
    absent = NO_CATEGORY if body.is_file else {"", GDC_MISSING}

    def where(column: int, place: int) -> str:
        return body.table.where(rows[place].line, column, titles[column])

    for column, title in titles.items():
        if column in numbers:
            table.columns[title] = numbers[column]
        elif column not in types:
            table.columns[title] = np.array([printable(cell) or None for cell in cells[column]], dtype=object)
        elif types[column][0]:
            table.columns[title] = parse_numbers(cells[column], spelling, partial(where, column))
        else:
            levels = [None if row.cells[column] in absent else body.name(row, column) for row in rows]
            table.columns[title] = np.array(levels, dtype=object)
            start, distinct = f"Column {quoted(title)} of {table.name}", filter(None, dict.fromkeys(levels))
            if reason := types[column][1]:
                table.notes.append(f"{start} {reason}, and is taken as categorical.")
            # Levels that look alike are not merged, since the genotypes Aa and aa differ in the same way.
            keys = {level: folded(level) for level in distinct}
            if shared := set(repeated(list(keys.values()))):
                alike = (quoted(level) for level, key in keys.items() if key in shared)
                table.notes.append(f"{start} has levels that look alike but are kept apart: {listing(alike)}.")


def _name_rows(table: SampleTable, body: TableBody, rows: list[Row], key: int, cohort: SampleNames) -> list[Row]:
    """Set the table's samples and return their rows. Repeats are dropped if they are copies, or of other samples."""
    names = [body.name(row, key) for row in rows]
    if not any(names):
        raise InputError(f"{body.table.where(rows[0].line, key)} names no sample, nor do the rows below. Fill them in.")
    if cohort.exact:  # Otherwise the rows may yet be matched by position.
        found, kept = cohort.match(names), dict[object, tuple[str, Row]]()
        for name, row in zip(names, rows, strict=True):
            for sample in found.get(name, [name] if name else []):
                kept.setdefault((sample, *row.cells) if name in found else sample, (sample, row))
        names, rows = [sample for sample, _ in kept.values()], [row for _, row in kept.values()]
        table.notes += describe_matches(found, table.name)
        table.shared_rows = [samples for samples in found.values() if len(samples) > 1]
    table.samples = names
    return rows
