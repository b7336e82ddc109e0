"""Writes edges in each format of export, a batch at a time."""

from __future__ import annotations

import contextlib
import errno
import re
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from typing import IO, Any
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa

from fabdask._io.labels import number_repeats

_GRAPHML_TYPES = {"f": "double", "i": "int", "b": "boolean", "O": "string", "U": "string"}
_GRAPHML_DATA = '<data key="{}">{}</data>'


@dataclass(frozen=True)
class Batch:
    """Some edges: the indices of their two genes, and their other columns."""

    a: np.ndarray
    b: np.ndarray
    columns: dict[str, np.ndarray]

    def table(self, by_gene: Mapping[str, pa.Array]) -> pa.Table:
        """Each array of `by_gene` gives two columns. The genes' names come first in the table, and the others last."""
        ends = {"a": self.a.copy(), "b": self.b.copy()}
        of_genes = {f"{title}_{end}": values.take(ends[end]) for title, values in by_gene.items() for end in ends}
        names = {title: of_genes.pop(title) for title in ("gene_a", "gene_b")}
        columns = {name: np.ascontiguousarray(column) for name, column in self.columns.items()}
        return pa.table(names | columns | of_genes)


@dataclass(frozen=True)
class Network:
    """What a writer is given."""

    genes: list[str]
    labels: list[str] | None
    template: Batch
    """A batch that shows the names and types of the columns. Its rows are not written."""
    batches: Iterator[Batch]
    nodes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """More about each gene. GraphML has all of it but NaN, and tables have the genes' "module"."""

    def by_gene(self, escaped: Callable[[str], str] = str) -> dict[str, pa.Array]:
        """What a table says about each of an edge's two genes."""
        texts = {"gene": self.genes, **({"label": self.labels} if self.labels else {})}
        columns = {title: pa.array(map(escaped, names), pa.string()) for title, names in texts.items()}
        return columns | ({"module": pa.array(self.nodes["module"])} if "module" in self.nodes else {})


def as_cell(name: str) -> str:
    """A name for a CSV file. An apostrophe keeps a spreadsheet from running one that begins like a formula."""
    return f"'{name}" if re.match(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]", name) else name


def _valid_in_xml(name: str) -> str:
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", name)


def _as_xml(names: Sequence[str]) -> np.ndarray:
    """Names for the text of an element or for an attribute, in which a parser would turn white space into spaces."""
    entities = {'"': "&quot;", "\t": "&#9;", "\n": "&#10;", "\r": "&#13;"}
    return np.array([escape(_valid_in_xml(name), entities) for name in names], dtype=object)


def node_ids(genes: Sequence[str]) -> list[str]:
    """The genes' names, since Cytoscape matches imported tables on the ids. A feature named as a gene is numbered."""
    return number_repeats(list(map(_valid_in_xml, genes)))


def _for_excel(name: str) -> str:
    """Excel reads "_x0041_" as the letter A, unless the first underscore is itself written in that way."""
    return re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", _valid_in_xml(name))


def _write_text(delimiter: str, file: IO[bytes], network: Network) -> None:
    from pyarrow import csv

    genes = network.by_gene(as_cell)
    plain = not any(re.search(r'[,;"\t\r\n]', gene) for gene in (*network.genes, *(network.labels or ())))
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none" if plain else "needed")
    file.write((delimiter.join(network.template.table(genes).column_names) + "\n").encode())
    for batch in network.batches:
        csv.write_csv(batch.table(genes), file, options)


def _write_parquet(file: IO[bytes], network: Network) -> None:
    from pyarrow import parquet

    genes = network.by_gene()
    schema = network.template.table(genes).schema
    repetitive = ["n", *(f"{title}_{end}" for title in genes for end in "ab")]
    with parquet.ParquetWriter(file, schema, use_dictionary=repetitive) as writer:
        for batch in network.batches:
            writer.write_table(batch.table(genes))


def _write_xlsx(file: IO[bytes], network: Network) -> None:
    """Names have the type and the format of text, so Excel neither runs "=A1" nor turns "MARCH1" into a date."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter
    from openpyxl.writer.excel import ExcelWriter

    genes, workbook = network.by_gene(_for_excel), Workbook(write_only=True)
    titles, sheet = network.template.table(genes).column_names, workbook.create_sheet("discoveries")

    def as_text(value: str) -> Any:
        cell = WriteOnlyCell(sheet, value)
        cell.data_type, cell.number_format = "s", "@"
        return cell

    sheet.freeze_panes = "A2"
    for column in range(1, len(titles) + 1):
        sheet.column_dimensions[get_column_letter(column)].width = 16
    n_rows = 1
    try:
        sheet.append(titles)
        for batch in network.batches:
            for row in zip(*batch.table(genes).to_pydict().values(), strict=True):
                sheet.append([as_text(value) if isinstance(value, str) else value for value in row])
            n_rows += len(batch.a)
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(titles))}{n_rows}"
        sheet.close()
    except BaseException as error:
        # The rows go to a temporary file. Left open, it would print a traceback when it is garbage collected.
        with contextlib.suppress(Exception):
            sheet.close()
        if re.fullmatch("IO_(ENOSPC|EFBIG)", str(error)):  # openpyxl uses lxml if that is installed.
            raise OSError(errno.ENOSPC, str(error)) from error
        raise
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:  # After an error, `workbook.save` leaves it open.
        ExcelWriter(workbook, archive).save()


def _write_graphml(file: IO[bytes], network: Network) -> None:
    """Nodes come first and carry their degree, so the edges wait in a temporary file."""
    degree = np.zeros(len(network.genes), dtype=np.int64)
    ids = _as_xml(node_ids(network.genes))
    data = "".join(map(_GRAPHML_DATA.format, network.template.columns, repeat("{}")))
    line = '<edge source="{}" target="{}">' + data + "</edge>\n"
    with tempfile.SpooledTemporaryFile(2**24) as edges:
        for batch in network.batches:
            degree += np.bincount(np.append(batch.a, batch.b), minlength=len(degree))
            columns = [ids[batch.a], ids[batch.b], *map(_graphml_values, batch.columns.values())]
            for start in range(0, len(batch.a), 2**14):
                rows = (part[start : start + 2**14].tolist() for part in columns)
                edges.write("".join(map(line.format, *rows)).encode())
        file.write("\n".join([*_graphml_head(network, ids, degree), ""]).encode())
        edges.seek(0)
        shutil.copyfileobj(edges, file, 2**22)
    file.write(b"</graph>\n</graphml>\n")


def _graphml_values(values: np.ndarray) -> np.ndarray:
    return np.where(values, "true", "false") if values.dtype == bool else values


def _graphml_head(network: Network, ids: np.ndarray, degree: np.ndarray) -> Iterator[str]:
    """The lines before the edges: the declarations of the attributes, and the nodes that have an edge."""
    nodes = {"name": _as_xml(network.genes), "label": _as_xml(network.labels or network.genes)}
    nodes |= {"degree": degree, **network.nodes}
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    for owner, columns in (("node", nodes), ("edge", network.template.columns)):
        for name, column in columns.items():
            yield f'<key id="{name}" for="{owner}" attr.name="{name}" attr.type="{_GRAPHML_TYPES[column.dtype.kind]}"/>'
    yield '<graph id="fabdask" edgedefault="undirected">'
    linked = np.flatnonzero(degree)
    for index, *values in zip(
        linked, *(_graphml_values(column[linked]).tolist() for column in nodes.values()), strict=True
    ):
        known = (_GRAPHML_DATA.format(name, value) for name, value in zip(nodes, values, strict=True) if value == value)
        yield f'<node id="{ids[index]}">{"".join(known)}</node>'


WRITERS: dict[str, Callable[[IO[bytes], Network], None]] = {
    "csv": partial(_write_text, ","),
    "tsv": partial(_write_text, "\t"),
    "parquet": _write_parquet,
    "xlsx": _write_xlsx,
    "graphml": _write_graphml,
}
