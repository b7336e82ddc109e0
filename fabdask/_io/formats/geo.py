"""Read GEO's files: series matrices and SOFT files.

A series matrix is a table with genes in rows, between lines of metadata that start with `!`. In SOFT, a DataSet has
one table, and the family file of a series has a table for each sample.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fabdask._errors import InputError
from fabdask._io import banded_matrices
from fabdask._io.banded_matrices import select
from fabdask._io.gene_names import may_hold_symbols
from fabdask._io.labels import Annotations, listing, number_repeats, printable
from fabdask._io.open_file import InputFile
from fabdask._io.options import ReadOptions
from fabdask._io.sample_column_types import as_annotation
from fabdask._io.table_layout import Columns
from fabdask._io.table_to_source import as_source
from fabdask._io.text.body import parse_rows, read_table
from fabdask._io.text.numbers import Numbers
from fabdask._io.text.table import Line, Lines, Table, find_separator
from fabdask._io.typed_table import TypedTable
from fabdask._store.older_formats import rules
from fabdask._store.source import Source

_LINES_SEARCHED = 10


def recognises(file: InputFile) -> bool:
    markers = (_marker(text) for _, text in file.lines.head()[:_LINES_SEARCHED])
    return _is_soft(file) or any(marker.startswith(("!series_", "!sample_")) for marker in markers)


def read(file: InputFile) -> Source:
    return _read_soft(file) if _is_soft(file) else _read_series_matrix(file)


def _is_soft(file: InputFile) -> bool:
    return any(_ENTITY.match(text.lstrip('"')) for _, text in file.lines.head()[:_LINES_SEARCHED])


def _marker(text: str) -> str:
    return text[:40].lstrip('" ').lower()


def _read_series_matrix(file: InputFile) -> Source:
    described, begun = [], False
    for record in file.lines:
        marker = _marker(record[1])
        if marker.startswith("id_ref"):
            break
        begun = begun or marker.startswith("!series_matrix_table_begin")
        if marker.startswith("!sample_"):
            described.append(record)
    else:
        raise _no_values(file.name)
    separator = file.options.separator or find_separator([record[1]])
    lines = Lines(_table_lines(file, "!series_matrix_table_end" if begun else None))
    table = Table.of_text(file.name, lines, separator)
    if not table.records.head() or (header := table.split(record)).extent < 2:
        raise _no_values(file.name)
    titles = table.labels(header)[: header.extent]
    columns = Columns.of_samples(file.name, file.options, titles, range(1, len(titles)))
    rows = [[printable(row.cell(column)) for column in (0, *columns.values)] for row in map(table.split, described)]
    return read_table(table, file.options, columns, _describe_samples(rows))[0]


def _table_lines(file: InputFile, end: str | None) -> Iterator[Line]:
    """The lines before the next one that starts with `!`. If the file ends before the line `end`, it is refused."""
    for line in file.lines:
        if _marker(line[1]).startswith("!"):
            return
        yield line
    if end:
        raise InputError(f"{file.name} ends without the line {end}. Download it again.")


def _no_values(name: str) -> InputError:
    return InputError(
        f"{name} is a GEO file without a table of values, as is usual for sequencing series. "
        "Download the matrix from the series' supplementary files instead."
    )


def _describe_samples(rows: Iterable[Sequence[str]]) -> Annotations:
    """An annotation for each `!Sample_` line, and for each characteristic ("tissue: lung").

    A name that a sample has twice is numbered (`treatment#2`). If both channels have one, the second's ends in `_ch2`.
    """
    lines = [(row[0][len("!Sample_") :], row[1:]) for row in rows]
    keyed = [(title, cells) for title, cells in lines if title.startswith("characteristics")]
    plain = [
        line for line in lines if not line[0].startswith("characteristics") or any(":" not in x for x in line[1] if x)
    ]
    titles = number_repeats([title for title, _ in plain])
    found: dict[str, list[str | None]] = {title: list(cells) for title, (_, cells) in zip(titles, plain, strict=True)}
    pairs = [(title.endswith("ch2"), [cell.partition(":") for cell in cells]) for title, cells in keyed]
    of_first = {key.strip() for is_second, cells in pairs if not is_second for key, _, _ in cells}
    copies = Counter((sample, title) for title in found for sample in range(len(found[title])))
    # Samples need not list their characteristics in the same order.
    for is_second, cells in pairs:
        for sample, (key, colon, value) in enumerate(cells):
            if colon and (key := key.strip()):
                key += "_ch2" * (is_second and key in of_first)
                copies[sample, key] += 1
                name = key if copies[sample, key] == 1 else f"{key}#{copies[sample, key]}"
                if name not in found:
                    found[name] = [None] * len(cells)
                found[name][sample] = value.strip()
    return {name: partial(as_annotation, values) for name, values in found.items()}


_ENTITY = re.compile(r"\^(database|dataset|series|platform|sample)\s*=", re.IGNORECASE)


@dataclass
class _Entity:
    """A line `^KIND = name`, and the lines `!key = value` below it."""

    kind: str
    name: str
    facts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def fact(self, key: str) -> str:
        return next(iter(self.facts.get(f"!{self.kind}_{key}", ())), "")


def _read_soft(file: InputFile) -> Source:
    entities: list[_Entity] = []
    platforms: dict[str, _Platform] = defaultdict(_Platform)
    for _, text in file.lines:
        key, _, value = (part.strip(' \t"') for part in printable(text).partition("="))
        if key.startswith("^"):
            entities.append(_Entity(key[1:].lower(), value))
        elif entities and key.lower().endswith("_table_begin"):
            table = Table(file.name, Lines(_table_lines(file, key.replace("begin", "end"))), "\t")
            if not (first := next(table.records, None)):
                continue
            entity, header = entities[-1], table.labels(table.split(first))
            if entity.kind == "dataset":
                return _read_dataset(file, table, header, entities)
            if entity.kind == "platform":
                platforms[entity.name].read_symbols(table, header)
            elif entity.kind == "sample" and "VALUE" in header and table.records.head():
                platforms[entity.fact("platform_id")].read_sample(entity, table, header.index("VALUE"))
        elif entities and key.startswith("!"):
            entities[-1].facts[key.lower()].append(value)
    return _family_source(file.name, file.options, platforms, entities)


def _read_dataset(file: InputFile, table: Table, header: list[str], entities: Sequence[_Entity]) -> Source:
    """Only the GSM columns are samples. In the "full" form, numeric annotations of the probes follow them."""
    samples = [column for column, title in enumerate(header) if re.fullmatch(r"GSM\d+", title)]
    if not samples:
        raise _no_values(file.name)
    columns = Columns.of_samples(file.name, file.options, header, samples)
    subsets: dict[str, dict[str, str]] = defaultdict(dict)
    for subset in (entity for entity in entities if entity.kind == "subset"):
        for sample in subset.fact("sample_id").split(","):
            subsets[subset.fact("type")][sample.strip()] = subset.fact("description")
    found = {kind: partial(as_annotation, [of.get(header[c]) for c in columns.values]) for kind, of in subsets.items()}
    return read_table(table, file.options, columns, found)[0]


@dataclass
class _Platform:
    """The samples of one platform. Their tables need not have the same probes, nor the same order."""

    probes: dict[str, int] = field(default_factory=dict)
    samples: list[_Entity] = field(default_factory=list)
    matrix: banded_matrices.SpooledMatrix = field(default_factory=partial(banded_matrices.SpooledMatrix, gap=np.nan))
    symbols: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column that may hold symbols, each probe's cell."""

    def read_symbols(self, table: Table, header: list[str]) -> None:
        wanted = {title: column for column, title in enumerate(header) if may_hold_symbols(title)}
        self.symbols = {title: {} for title in wanted}
        for _, text in table.records:
            cells = printable(text).split("\t") + [""] * len(header)
            for title, column in wanted.items():
                self.symbols[title][cells[0].strip()] = cells[column]

    def read_sample(self, sample: _Entity, table: Table, column: int) -> None:
        records = list(table.records)
        rows = [text.split("\t", column + 1) for _, text in records]
        places = [self.probes.setdefault(printable(row[0].strip()), len(self.probes)) for row in rows]
        cells = [row[column].strip() if column < len(row) else "" for row in rows]
        if len(set(places)) < len(places):
            raise InputError(
                f"{table.name} lists a probe twice for {sample.name}. Give the series matrix file instead."
            )
        values = parse_rows(cells, 1, "\t", ".")
        if values is None:
            values = Numbers().values(cells, lambda place: table.where(records[place][0], column, sample.name))
        row = np.full((1, len(self.probes)), np.nan)
        row[0, places] = values.ravel()
        self.matrix.add(len(self.samples), 0, row)
        self.samples.append(sample)


def _family_source(name: str, options: ReadOptions, platforms: dict[str, _Platform], entities: list[_Entity]) -> Source:
    used = {title: platform for title, platform in platforms.items() if platform.samples}
    if not used:
        raise _no_values(name)
    if len(used) > 1 and options.layer not in used:
        shown = listing((f"{title} ({len(one.samples):,} samples)" for title, one in used.items()), 12)
        raise InputError(f"{name} holds several platforms. Name one with {options.flag('layer')}: {shown}.")
    platform = used.get(options.layer or "") or next(iter(used.values()))
    samples, probes, n = platform.samples, list(platform.probes), len(platform.samples)
    header = ["ID_REF", *(sample.name for sample in samples), *platform.symbols]
    columns = Columns.of_samples(name, options, header, range(1, n + 1))
    valued = {sample.name for one in used.values() for sample in one.samples}
    # A family that was cut short lacks samples which its series or platform lists.
    owner = next(one for one in entities if one.kind != "database")
    declared = owner.facts.get(f"!{owner.kind}_sample_id", [])
    present = {one.name for one in entities if one is not entities[-1] or one.fact("data_row_count") == "0"} | valued
    if (lacking := [sample for sample in declared if sample not in present]) and rules().refuses_cut_soft_files:
        raise InputError(
            f"{name} declares {len(declared):,} samples, but lacks the values of {listing(lacking)}. If it is cut "
            "short, download it again. If you removed those samples, delete the lines that list them as well."
        )
    if empty := [one.name for one in entities if one.kind == "sample" and one.name not in valued]:
        columns.notes.append(f"These samples of {name} have no table of values: {listing(empty)}.")
    chosen = np.array(columns.values) - 1
    symbols = {c: [cells.get(probe) for probe in probes] for c, cells in enumerate(platform.symbols.values(), n + 1)}
    matrix = select(platform.matrix, chosen if len(chosen) < n else None, None)
    table = TypedTable(name, header, ["text"] * len(header), symbols.__getitem__, probes)
    # The samples' facts are laid out as the lines of a series matrix, so that the annotations get the same names.
    facts = [samples[place].facts for place in chosen]
    keys = dict.fromkeys((key, copy) for one in facts for key, values in one.items() for copy in range(len(values)))
    lines = ([key, *("".join(one.get(key, [])[copy : copy + 1]) for one in facts)] for key, copy in keys)
    source = as_source(table, columns, options, "rows", matrix, _describe_samples(lines))
    source.choices += ("layer",) if options.layer in used else ()
    return source
