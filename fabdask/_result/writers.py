"""The file formats of an edge table."""

from __future__ import annotations

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import repeat
from typing import IO
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa

_KINDS = {"f": "double", "i": "int", "b": "boolean", "O": "string", "U": "string"}
_DATA = '<data key="{}">{}</data>'


@dataclass(frozen=True)
class Batch:
    a: np.ndarray
    b: np.ndarray
    columns: dict[str, np.ndarray]

    def table(self, names: Mapping[str, pa.Array]) -> pa.Table:
        """`names` has the genes, and may have their labels, which come last."""
        gene, *label = (
            {f"{kind}_a": values.take(self.a.copy()), f"{kind}_b": values.take(self.b.copy())}
            for kind, values in names.items()
        )
        columns = {name: np.ascontiguousarray(column) for name, column in self.columns.items()}
        return pa.table({**gene, **columns, **(label[0] if label else {})})


@dataclass(frozen=True)
class Network:
    genes: list[str]
    labels: list[str] | None
    template: Batch
    """With no rows."""
    batches: Iterator[Batch]
    nodes: Mapping[str, np.ndarray] = field(default_factory=dict)
    """More about each gene, for the formats that have nodes. NaN is left out."""

    def names(self, spell: Callable[[str], str] = str) -> dict[str, pa.Array]:
        given = {"gene": self.genes, **({"label": self.labels} if self.labels else {})}
        return {kind: pa.array(map(spell, names), pa.string()) for kind, names in given.items()}


def as_cell(name: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{name}" if re.match(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]", name) else name


def as_xml(name: str) -> str:
    return escape(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", name), {"\r": "&#13;"})


def _write_text(delimiter: str, file: IO[bytes], network: Network) -> None:
    from pyarrow import csv

    genes = network.names(as_cell)
    plain = not any(re.search(r'[,;"\t\r\n]', gene) for gene in (*network.genes, *(network.labels or ())))
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none" if plain else "needed")
    file.write((delimiter.join(network.template.table(genes).column_names) + "\n").encode())
    for batch in network.batches:
        csv.write_csv(batch.table(genes), file, options)


def _write_parquet(file: IO[bytes], network: Network) -> None:
    from pyarrow import parquet

    genes = network.names()
    schema = network.template.table(genes).schema
    with parquet.ParquetWriter(file, schema, use_dictionary=["gene_a", "gene_b", "label_a", "label_b", "n"]) as writer:
        for batch in network.batches:
            writer.write_table(batch.table(genes))


def _write_graphml(file: IO[bytes], network: Network) -> None:
    """Nodes come first and carry their degree, so the edges wait in a temporary file."""
    degree = np.zeros(len(network.genes), dtype=np.int64)
    line = '<edge source="n{}" target="n{}">' + "".join(map(_DATA.format, network.template.columns, repeat("{}")))
    line += "</edge>\n"
    with tempfile.SpooledTemporaryFile(2**24) as edges:
        for batch in network.batches:
            degree += np.bincount(np.append(batch.a, batch.b), minlength=len(degree))
            values = list(map(_spelled, batch.columns.values()))
            for start in range(0, len(batch.a), 2**14):
                rows = (part[start : start + 2**14].tolist() for part in (batch.a, batch.b, *values))
                edges.write("".join(map(line.format, *rows)).encode())
        file.write("\n".join([*_head(network, degree), ""]).encode())
        edges.seek(0)
        shutil.copyfileobj(edges, file, 2**22)
    file.write(b"</graph>\n</graphml>\n")


def _spelled(values: np.ndarray) -> np.ndarray:
    return np.where(values, "true", "false") if values.dtype == bool else values


def _head(network: Network, degree: np.ndarray) -> Iterator[str]:
    texts = {"name": network.genes, "label": network.labels or network.genes}
    nodes = {name: np.array(list(map(as_xml, names)), dtype=object) for name, names in texts.items()}
    nodes |= {"degree": degree, **network.nodes}
    yield '<?xml version="1.0" encoding="UTF-8"?>'
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    for owner, columns in (("node", nodes), ("edge", network.template.columns)):
        for name, column in columns.items():
            yield f'<key id="{name}" for="{owner}" attr.name="{name}" attr.type="{_KINDS[column.dtype.kind]}"/>'
    yield '<graph id="fabdask" edgedefault="undirected">'
    linked = np.flatnonzero(degree)
    for index, *values in zip(linked, *(_spelled(column[linked]).tolist() for column in nodes.values()), strict=True):
        known = (_DATA.format(name, value) for name, value in zip(nodes, values, strict=True) if value == value)
        yield f'<node id="n{index}">{"".join(known)}</node>'


WRITERS: dict[str, Callable[[IO[bytes], Network], None]] = {
    "csv": partial(_write_text, ","),
    "tsv": partial(_write_text, "\t"),
    "parquet": _write_parquet,
    "graphml": _write_graphml,
}
