"""The file formats of an edge table."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import IO
from xml.sax.saxutils import escape

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Batch:
    a: np.ndarray
    b: np.ndarray
    columns: dict[str, np.ndarray]

    def table(self, genes: pa.Array) -> pa.Table:
        columns = {name: np.ascontiguousarray(column) for name, column in self.columns.items()}
        return pa.table({"gene_a": genes.take(self.a.copy()), "gene_b": genes.take(self.b.copy()), **columns})


@dataclass(frozen=True)
class Network:
    genes: list[str]
    connected: np.ndarray
    """Which genes are in some edge."""
    template: Batch
    """With no rows."""
    batches: Iterator[Batch]


def as_cell(name: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{name}" if re.match(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]", name) else name


def as_xml(name: str) -> str:
    return escape(re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]", "\ufffd", name), {"\r": "&#13;"})


def _write_text(delimiter: str, file: IO[bytes], network: Network) -> None:
    from pyarrow import csv

    genes = pa.array([as_cell(gene) for gene in network.genes], pa.string())
    plain = not any(re.search(r'[,;"\t\r\n]', gene) for gene in network.genes)
    options = csv.WriteOptions(include_header=False, delimiter=delimiter, quoting_style="none" if plain else "needed")
    file.write((delimiter.join(network.template.table(genes).column_names) + "\n").encode())
    for batch in network.batches:
        csv.write_csv(batch.table(genes), file, options)


def _write_parquet(file: IO[bytes], network: Network) -> None:
    from pyarrow import parquet

    genes = pa.array(network.genes, pa.string())
    schema = network.template.table(genes).schema
    with parquet.ParquetWriter(file, schema, use_dictionary=["gene_a", "gene_b", "n"]) as writer:
        for batch in network.batches:
            writer.write_table(batch.table(genes))


def _write_graphml(file: IO[bytes], network: Network) -> None:
    kinds = {"f": "double", "i": "int", "b": "boolean"}
    columns = {name: kinds[column.dtype.kind] for name, column in network.template.columns.items()}
    head = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">',
        '<key id="name" for="node" attr.name="name" attr.type="string"/>',
        *(f'<key id="{name}" for="edge" attr.name="{name}" attr.type="{kind}"/>' for name, kind in columns.items()),
        '<graph id="fabdask" edgedefault="undirected">',
        *(
            f'<node id="n{index}"><data key="name">{as_xml(network.genes[index])}</data></node>'
            for index in np.flatnonzero(network.connected)
        ),
    ]
    file.write("\n".join([*head, ""]).encode())
    line = '<edge source="n{}" target="n{}">' + "".join(f'<data key="{name}">{{}}</data>' for name in columns)
    line += "</edge>\n"
    for batch in network.batches:
        values = [np.where(part, "true", "false") if part.dtype == bool else part for part in batch.columns.values()]
        for start in range(0, len(batch.a), 2**14):
            rows = (part[start : start + 2**14].tolist() for part in (batch.a, batch.b, *values))
            file.write("".join(map(line.format, *rows)).encode())
    file.write(b"</graph>\n</graphml>\n")


WRITERS: dict[str, Callable[[IO[bytes], Network], None]] = {
    "csv": partial(_write_text, ","),
    "tsv": partial(_write_text, "\t"),
    "parquet": _write_parquet,
    "graphml": _write_graphml,
}
