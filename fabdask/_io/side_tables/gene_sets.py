"""Named sets of genes: GMT files, and tables of module labels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.files import is_path, locate, open_input
from fabdask._io.formats import xlsx
from fabdask._io.known_names import is_known_name
from fabdask._io.labels import as_text, folded, listing
from fabdask._io.options import ReadOptions
from fabdask._io.python_objects import is_instance
from fabdask._io.side_tables.cells import (
    RawTable,
    TableBody,
    find_body,
    open_table,
    side_options,
    table_of_columns,
    table_of_frame,
)
from fabdask._io.side_tables.gene_lists import gene_column, is_gene_header, names_in
from fabdask._io.text.lines import quoted
from fabdask._io.text.numbers import MISSING
from fabdask._io.text.table import Row, Table
from fabdask._messages import flag

_MODULE_TITLE = re.compile(
    r"(module|cluster|community|group)s?(id|name|label|colou?r)?s?|(merged|dynamic)?colou?rs?|labels?"
)
_NO_MODULE = frozenset({"grey", "gray", "megrey", "-1", "not.correlated", "unassigned"})
_WEIGHT = re.compile(r",[01]\.\d+$")  # Enrichr writes "TP53,1.0".
_OTHER_FORM = f"A table of genes and their sets goes to {flag('prior_modules')}."


def read_gene_sets(data: Any, options: ReadOptions) -> dict[str, list[str]]:
    """From a GMT file or a mapping of names to genes. A gene counts once in a set, and empty sets are dropped."""
    if is_path(data):
        with open_input(locate(data, options), side_options(options)) as file:
            if xlsx.recognises(file):
                with xlsx.open_sheet(file, "Save the one to use as a file of its own") as sheet:
                    return _read_gmt(sheet)
            return _read_gmt(Table(file.name, file.lines, "\t"))
    if not isinstance(data, Mapping):
        raise InputError("Gene sets must be a GMT file or a mapping such as {'p53': ['TP53', 'MDM2']}.")
    sets = {as_text(name): names_in(genes, f"The gene set '{name}'") for name, genes in data.items()}
    return _without_empty_sets(sets, "The mapping of gene sets holds no genes. Give each set a list of names.")


def _without_empty_sets(sets: dict[str, list[str]], message_if_empty: str) -> dict[str, list[str]]:
    sets = {name: [gene for gene in dict.fromkeys(genes) if gene] for name, genes in sets.items() if any(genes)}
    if not sets:
        raise InputError(message_if_empty)
    return sets


def _read_gmt(table: Table) -> dict[str, list[str]]:
    # GMT has no quoting, so a stray quote in a description must not join cells. Spreadsheets add them still.
    rows = [Row(line, [cell.strip().strip('"') for cell in text.split("\t")]) for line, text in table.records]
    rows = [row for row in rows if row.extent and not row.is_comment]
    first = 2 if _has_descriptions(rows) else 1
    sets: dict[str, list[str]] = {}
    for row in rows:
        line = row.line
        if len(row.cells) == 1:
            raise InputError(
                f"{table.where(line)} has no tab. A line of GMT is a name, a description and genes, with tabs "
                f"between them. Save it with tabs, and delete lines that are not sets. {_OTHER_FORM}"
            )
        name = table.label(row.cells[0], line, 0)
        if not name:
            raise InputError(f"{table.where(line, 0)} is empty. Give the set a name.")
        genes = [_WEIGHT.sub("", table.label(cell, line, c)) for c, cell in enumerate(row.cells[first:], first) if cell]
        if set(sets.setdefault(name, genes)) != set(genes):
            raise InputError(
                f"{table.where(line, 0)} names a second, different set {quoted(name)}. Rename one of them."
            )
    return _without_empty_sets(
        sets, f"{table.name} holds no gene set. A line of GMT is a name, a description and genes. {_OTHER_FORM}"
    )


def _has_descriptions(rows: Sequence[Row]) -> bool:
    """Whether the second cells differ from the genes after them. A description that is taken for a gene matches no
    tested gene, and so does less harm than a gene that is lost."""
    genes = {cell for row in rows for cell in row.cells[2:] if cell}
    if not genes or (len(rows) > 2 and len({row.cell(1) for row in rows}) == 1 and not is_known_name(rows[0].cell(1))):
        return True
    spellings = set(map(_spelling, genes))

    def is_gene(cell: str, row: Row) -> bool:
        is_filler = cell in MISSING or cell in (row.cell(0), str(row.extent - 2))
        return not is_filler and (is_known_name(cell) or _spelling(cell) in spellings)

    return 2 * sum(is_gene(row.cell(1), row) for row in rows) <= len(rows)


def _spelling(name: str) -> tuple[bool, bool, frozenset[str]]:
    return name.isupper(), name.islower(), frozenset(re.findall(r"[^A-Za-z\d.-]", name))


def read_modules(data: Any, options: ReadOptions) -> dict[str, list[str]]:
    """The genes of each label, from a table, a Series or a mapping of genes to labels."""
    if is_path(data):
        with open_table(data, options) as raw:
            return _read_module_labels(raw)
    if is_instance(data, "pandas", "DataFrame"):
        return _read_module_labels(table_of_frame(data, "the DataFrame of modules"))
    if not (isinstance(data, Mapping) or is_instance(data, "pandas", "Series")):
        raise InputError("Modules must be a table of genes and labels, or a mapping such as {'TP53': 'blue'}.")
    genes, labels = [gene for gene, _ in data.items()], [label for _, label in data.items()]
    if any(hasattr(label, "__len__") and not isinstance(label, str | bytes) for label in labels):
        raise InputError("Modules map each gene to one label. Give names with lists of genes as gene sets instead.")
    return _read_module_labels(table_of_columns("the mapping of modules", ["gene", "module"], [genes, labels]))


def _is_module_header(row: Row, below: Sequence[Row]) -> bool:
    seen = {cell for other in below for cell in other.cells}
    return is_gene_header(row, below) or any(
        _MODULE_TITLE.fullmatch(known_names.key(c)) and c not in seen for c in row.cells
    )


def _read_module_labels(raw: RawTable) -> dict[str, list[str]]:
    body = find_body(raw, _is_module_header)
    gene, label = _module_columns(body)
    modules: dict[str, list[str]] = {}
    spellings: dict[str, str] = {}
    for row in body.rows(ragged=gene < label == body.width - 1 and raw.table.separator in "\t "):
        if row.extent > body.width:
            raise raw.table.wrong_width(row, body.width)
        name = re.sub(r"^(\d+)\.0$", r"\1", body.name(row, label))
        if name not in MISSING and folded(name) not in _NO_MODULE:
            # "Blue" is "blue", but the modules "A" and "a" may well be two.
            name = spellings.setdefault(folded(name), name) if len(name) > 2 or name.isdigit() else name
            modules.setdefault(name, []).append(body.name(row, gene))
    return _without_empty_sets(
        modules, f"No gene has a module in {raw.table.name}. Give each gene a label other than 'grey'."
    )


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
