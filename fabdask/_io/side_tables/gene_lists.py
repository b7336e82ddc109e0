"""Lists of genes, tables of their labels or modules, and named gene sets."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest
from typing import Any

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.formats import xlsx
from fabdask._io.gene_names import as_symbols, symbols_title
from fabdask._io.known_names import GENE_IDS, is_known_name
from fabdask._io.labels import as_text, as_texts, folded, listing, quoted
from fabdask._io.open_file import is_path, locate, open_input
from fabdask._io.options import ReadOptions, side_options
from fabdask._io.side_tables.cells import TableBody, find_body, is_table, open_table
from fabdask._io.text.numbers import MISSING, is_number, is_whole
from fabdask._io.text.table import Row, Table
from fabdask._io.typed_table import TypedTable, as_pandas, is_instance
from fabdask._messages import flag
from fabdask._store.source import MAX_GENES

_FILE_NAME = re.compile(r"[/\\]|\.[A-Za-z]\w*$")
_SETS_EXTENSION = re.compile(r"\.gm([tx])(\.\w+)?$", re.IGNORECASE)


def read_gene_list(data: Any, options: ReadOptions) -> list[str]:
    """The names in a file, an iterable or a text such as "TP53,MYC", in order, each once.

    A GMT or GMX file gives the genes of all its sets.
    """
    data = as_pandas(data)
    if isinstance(data, str) and not _FILE_NAME.search(data) and not os.path.exists(data):
        names = as_texts(data.split(","))
    elif is_path(data) and _SETS_EXTENSION.search(locate(data, options).name):
        names = [gene for genes in read_gene_sets(data, options).values() for gene in genes]
    elif is_table(data):
        with open_table(data, options, "the DataFrame of genes") as table:
            names = _read_gene_column(table)
    else:
        names = names_in(data, "The gene list")
    if not any(names):
        raise InputError("The gene list is empty. Give at least one name.")
    return [name for name in dict.fromkeys(names) if name]


def names_in(data: Any, what: str) -> list[str]:
    """The names in an iterable."""
    data = as_pandas(data)
    if isinstance(data, Iterable) and not isinstance(data, str | bytes):
        items = data.values.tolist() if is_instance(data, "xarray", "DataArray") else list(data)  # type: ignore[attr-defined]
        if not any(isinstance(item, Iterable) and not isinstance(item, str | bytes) for item in items):
            if items and all(type(item).__name__ in ("bool", "bool_") for item in items):
                raise InputError(f"{what} holds True and False. Give the names of the genes, not a mask.")
            return as_texts(items)
    raise InputError(f"{what} must be a flat list of gene names, such as ['TP53', 'MYC'].")


def is_gene_header(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row has the title of a column of genes. R calls a lone column `x`."""
    is_title = any(cell and (known_names.says_names(cell) or cell in ("x", "V1")) for cell in row.cells)
    return (is_title and not any(map(is_number, row.cells))) or row.cells == ["", "0"]


def gene_column(body: TableBody, columns: Sequence[int]) -> int:
    """The column that is titled as genes, or else the first that holds names."""
    titled = [column for column in columns if known_names.says_gene(body.title(column))]
    if titled and (body.title(columns[0]) or body.is_numeric(columns[0])):
        return titled[0]
    first = body.cells(columns[0])
    is_names = not body.is_numeric(columns[0]) or (all(map(is_whole, first)) and not known_names.is_counter(first))
    return columns[0] if is_names else next((column for column in columns if not body.is_numeric(column)), columns[0])


def _read_gene_column(table: Table | TypedTable) -> list[str]:
    if isinstance(table, Table) and table.separator == " ":
        lines = [text for _, text in table.records.head()]
        # Spaces may be part of names, as in "TSPAN6 (7105)", unless the lines look like a table.
        has_columns = any('"' in line for line in lines) or not all(
            len(words := line.split()) == 1 or (len(words) == 2 and (words[1][0] == "(" or is_whole(words[1])))
            for line in lines[1:] or lines
        )
        table.separator = " " if has_columns else "\t"
    body = find_body(table, is_gene_header)
    rows = list(islice(body.rows(short=True, long=True), MAX_GENES + 1))
    _check_size(len(rows), table.name)
    if body.header is None:
        # The lines may hold names alone, as a list does that was pasted from a paper or printed by Python.
        cells = [cell for row in rows for cell in row.cells]
        are_ids = len(rows) == 1 and len(cells) > 2 and all(map(is_whole, cells))
        has_prose = len(rows) > 1 and any(" " in cell and not cell.endswith(")") for cell in cells)
        if are_ids or not (has_prose or any(map(is_number, cells))):
            return [name.strip("[]'") for row in rows for name in body.table.labels(row)]
    column = gene_column(body, body.columns())
    if is_number(rows[0].cell(column)) and "." in rows[0].cell(column):
        raise InputError(f"{body.table.where(rows[0].line, column)} holds a number, not a gene. Give one name a line.")
    return [body.name(row, column) for row in rows]


def read_gene_labels(given: Any, options: ReadOptions) -> dict[str, str]:
    """Read a mapping, a Series or a table of ids and labels. An id with several labels gets `A /// B`, as in GEO."""
    given = as_pandas(given)
    if is_instance(given, "pandas", "Series"):
        given = given.to_frame("label").rename_axis("id")
    if is_instance(given, "pandas", "DataFrame"):
        is_keyed = given.shape[1] == 1 or given.index.name is not None or given.index.dtype.kind not in "iu"
        given = given if is_keyed else given.reset_index(drop=True)
    elif isinstance(given, Mapping):
        given = TypedTable.of_columns("the mapping of gene labels", ["id", "label"], [list(given), [*given.values()]])
    elif not is_path(given):
        raise InputError(
            f"{flag('gene_labels')} takes a table of ids and labels, or a mapping such as {{'1000_at': 'MAPK3'}}."
        )

    def is_header(row: Row, below: Sequence[Row]) -> bool:
        has_title = is_gene_header(row, below) or any(map(_says_label, row.cells))
        return has_title and not any(map(is_known_name, row.cells))

    with open_table(given, options, "the table of gene labels") as table:
        body = find_body(table, is_header)
        gene, label = _label_columns(body)
        rows = list(body.rows(short=True))
    found: dict[str, dict[str, None]] = {}
    for row, symbol in zip(rows, as_symbols(body.name(row, label) for row in rows), strict=True):
        if symbol and row.cell(gene):
            found.setdefault(body.name(row, gene), {})[symbol] = None
    return {name: " /// ".join(labels) for name, labels in found.items()}


def _says_label(title: str) -> bool:
    return known_names.key(title) in ("label", "genelabel")


def _label_columns(body: TableBody) -> tuple[int, int]:
    """The columns of the ids and of the labels. The ids come first, unless the titles show otherwise."""
    columns = list(range(body.width)) if body.width == 2 else body.columns()
    if len(columns) < 2:
        raise InputError(f"{body.table.name} has one column. Give two: the id and its label.")
    if len(columns) == 2 or body.header is None:
        gene, label = columns[:2]
        first, second = (known_names.key(body.title(column)) for column in (gene, label))
        is_swapped = "symbol" in first and (second.endswith("id") or all(map(GENE_IDS.fullmatch, body.cells(label))))
        return (label, gene) if is_swapped else (gene, label)
    places = {body.title(column): column for column in columns[1:]}
    title = next(filter(_says_label, places), None)
    title = title or symbols_title({title: partial(body.cells, column) for title, column in places.items()})
    if title is None:
        raise InputError(
            f"It is not clear which column of {body.table.name} holds the labels: {listing(places)}. "
            "Keep two columns, the id and its label."
        )
    return columns[0], places[title]


_MODULE_TITLE = re.compile(
    r"(module|cluster|community|group)s?(id|name|label|colou?r)?s?|(merged|dynamic)?colou?rs?|labels?"
)
_NO_MODULE = frozenset({"grey", "gray", "megrey", "-1", "not.correlated", "unassigned"})
_WEIGHT = re.compile(r",[01]\.\d+$")  # Enrichr writes "TP53,1.0".
_OTHER_FORM = f"A table of genes and their sets goes to {flag('prior_modules')}."


def read_gene_sets(data: Any, options: ReadOptions) -> dict[str, list[str]]:
    """Read a GMT or GMX file, or a mapping of names to genes. Repeated genes and empty sets are dropped."""
    if is_path(data):
        with open_input(locate(data, options), side_options(options)) as file:
            if xlsx.recognises(file):
                with xlsx.open_sheet(file, "Save the one to use as a file of its own") as sheet:
                    return _read_gmt(sheet)
            return _read_gmt(Table(file.name, file.lines, "\t"))
    if not isinstance(data, Mapping):
        raise InputError("Gene sets must be a GMT or GMX file, or a mapping such as {'p53': ['TP53', 'MDM2']}.")
    sets = {as_text(name): names_in(genes, f"The gene set '{name}'") for name, genes in data.items()}
    return _without_empty_sets(sets, "The mapping of gene sets holds no genes. Give each set a list of names.")


def _without_empty_sets(sets: dict[str, list[str]], message_if_empty: str) -> dict[str, list[str]]:
    sets = {name: [gene for gene in dict.fromkeys(genes) if gene] for name, genes in sets.items() if any(genes)}
    if not sets:
        raise InputError(message_if_empty)
    _check_size(*max((len(genes), f"The gene set {quoted(name)}") for name, genes in sets.items()))
    return sets


def _read_gmt(table: Table) -> dict[str, list[str]]:
    """GMT has a line for each set: its name, a description and its genes. GMX has the same in a column."""
    # Neither has quoting, so a stray quote in a description must not join cells. Spreadsheets add quotes anyway.
    rows = [Row(line, [cell.strip().strip('"') for cell in text.split("\t")]) for line, text in table.records]
    rows = [row for row in rows if row.extent and not row.is_comment]
    # If the file's name does not tell the two apart, GMX shows by a second row that holds only descriptions.
    extension, second = _SETS_EXTENSION.search(table.name), rows[1].cells if len(rows) > 2 else ["gene"]
    if extension[1].lower() == "x" if extension else all(x in MISSING or re.search(r" [^(]|://", x) for x in second):
        columns = zip_longest(*(row.cells for row in rows), fillvalue="")
        rows = [Row(number, list(cells)) for number, cells in enumerate(columns, 1) if any(cells)]
        table = replace(table, name=f"{table.name} (transposed)", unit="row")
    first = 2 if _has_descriptions(rows) else 1
    sets: dict[str, list[str]] = {}
    for line, cells in rows:
        if len(cells) == 1:
            raise InputError(
                f"{table.where(line)} has no tab. A line of GMT is a name, a description and genes, with tabs "
                f"between them. Save it with tabs, and delete lines that are not sets. {_OTHER_FORM}"
            )
        if not (name := table.label(cells[0], line, 0)):
            raise InputError(f"{table.where(line, 0)} is empty. Give the set a name.")
        _check_size(len(cells) - first, table.where(line))
        genes = [_WEIGHT.sub("", table.label(cell, line, c)) for c, cell in enumerate(cells[first:], first) if cell]
        if set(sets.setdefault(name, genes)) != set(genes):
            raise InputError(f"{table.where(line, 0)} names a second, different set {quoted(name)}. Rename one.")
    advice = f"A line of GMT is a name, a description and genes. {_OTHER_FORM}"
    return _without_empty_sets(sets, f"{table.name} holds no gene set. {advice}")


def _check_size(n_genes: int, where: str) -> None:
    if n_genes > MAX_GENES:
        raise InputError(f"{where} lists more than {MAX_GENES:,} genes, the limit. Check the file.")


def _has_descriptions(rows: Sequence[Row]) -> bool:
    """Whether the second cell of each set is a description. In doubt it is taken for a gene, since a description
    matches no tested gene, whereas a lost gene would change the set."""
    genes = {cell for row in rows for cell in row.cells[2:] if cell}
    if not genes or (len(rows) > 2 and len({row.cell(1) for row in rows}) == 1 and not is_known_name(rows[0].cell(1))):
        return True
    styles, fillers = set(map(known_names.letter_style, genes)), ((row.cell(0), str(row.extent - 2)) for row in rows)
    cells = (row.cell(1) for row, own in zip(rows, fillers, strict=True) if row.cell(1) not in (*MISSING, *own))
    return 2 * sum(is_known_name(cell) or known_names.letter_style(cell) in styles for cell in cells) <= len(rows)


def read_modules(data: Any, options: ReadOptions) -> dict[str, list[str]]:
    """The genes of each label, from a table, a Series or a mapping of genes to labels."""
    data = as_pandas(data)
    if isinstance(data, Mapping) or is_instance(data, "pandas", "Series"):
        genes, labels = [gene for gene, _ in data.items()], [label for _, label in data.items()]
        if any(hasattr(label, "__len__") and not isinstance(label, str | bytes) for label in labels):
            raise InputError("Modules map each gene to one label. Give names with lists of genes as gene sets instead.")
        data = TypedTable.of_columns("the mapping of modules", ["gene", "module"], [genes, labels])
    elif not is_table(data):
        raise InputError("Modules must be a table of genes and labels, or a mapping such as {'TP53': 'blue'}.")

    def is_header(row: Row, below: Sequence[Row]) -> bool:
        unique = set(row.cells).difference(*(other.cells for other in below))
        return is_gene_header(row, below) or any(_MODULE_TITLE.fullmatch(known_names.key(cell)) for cell in unique)

    modules: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    with open_table(data, options, "the DataFrame of modules") as table:
        body = find_body(table, is_header)
        gene, label = _module_columns(body)
        for row in body.rows(short=gene < label == body.width - 1 and body.table.separator in "\t "):
            name = re.sub(r"^(\d+)\.0$", r"\1", body.name(row, label))
            if name not in MISSING and folded(name) not in _NO_MODULE:
                # "Blue" is "blue", but the modules "A" and "a" may well be two.
                name = spellings.setdefault(folded(name), name) if len(name) > 2 or name.isdigit() else name
                modules.setdefault(name, []).append(body.name(row, gene))
    advice = "Give each gene a label other than 'grey'."
    return _without_empty_sets(modules, f"No gene has a module in {table.name}. {advice}")


def _module_columns(body: TableBody) -> tuple[int, int]:
    columns = body.columns()
    if len(columns) == 1 and body.width == 2:
        columns = [0, 1]  # The row numbers were Entrez ids.
    if len(columns) < 2:
        raise InputError(f"{body.table.name} has one column. Give two: the gene and the label of its module.")
    titled = [column for column in columns if _MODULE_TITLE.fullmatch(known_names.key(body.title(column)))]
    if len(columns) == 2:
        gene, label = columns
        distinct = [len(set(body.cells(column))) for column in columns]
        is_swapped = (
            distinct[0] < distinct[1] == len(body.head) and not titled and not known_names.says_gene(body.title(gene))
        )
        return (
            (label, gene)
            if titled == [gene] or known_names.says_gene(body.title(label)) or is_swapped
            else (gene, label)
        )
    modules = [column for column in titled if known_names.key(body.title(column)) == "module"] or titled
    if len(modules) != 1:
        raise InputError(
            f"It is not clear which column of {body.table.name} holds the modules: "
            f"{listing(body.title(column) or f'column {column + 1}' for column in titled or columns)}. "
            "Keep two columns, the gene and its label."
        )
    return gene_column(body, [column for column in columns if column not in titled]), modules[0]
