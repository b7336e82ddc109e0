"""Writes a result's discoveries to a file, however many they are."""

from __future__ import annotations

import bisect
import contextlib
import gzip
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise, repeat
from typing import IO, Any, cast
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from fabdask._checks import check_real, check_switch
from fabdask._errors import InputError
from fabdask._messages import command, first_few, flag
from fabdask._result.dataset import as_result
from fabdask._result.edge_search import Edges, Query, edge_columns
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, new_file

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


RUN_EDGES = 2**20
_MARKS_A_RUN = 256


def sorted_batches(batches: Iterable[np.ndarray], query: Query) -> Iterator[np.ndarray]:
    """The same edges, best first. Every batch is taken in before the first comes out."""
    with tempfile.TemporaryFile() as file:
        held, runs, marks = [np.empty(0, query.dtype)], [0], []

        def spill() -> None:
            edges = query.best_first(np.concatenate(held))
            del held[1:]
            file.write(edges.data)
            runs.append(runs[-1] + len(edges))
            marks.extend(edges[list(query.sort_keys)][:: max(RUN_EDGES // _MARKS_A_RUN, 1)].tolist())

        for batch in batches:
            held.append(batch)
            if sum(map(len, held)) >= RUN_EDGES:
                spill()
        if not marks:
            yield query.best_first(np.concatenate(held))
            return
        spill()
        # Evenly spaced marks from every sorted run cut the whole into ranges of about one run's length.
        cuts = sorted(marks)[_MARKS_A_RUN::_MARKS_A_RUN]

        def key(index: int) -> Any:
            return _read(file, query.dtype, index, index + 1)[list(query.sort_keys)].item()

        bounds = [
            [start, *(bisect.bisect_left(range(stop), cut, start, stop, key=key) for cut in cuts), stop]
            for start, stop in pairwise(runs)
        ]
        left = runs[-1] if query.top is None else query.top
        for part in range(len(cuts) + 1):
            edges = query.best_first(
                np.concatenate([_read(file, query.dtype, *run[part : part + 2]) for run in bounds])
            )[:left]
            yield edges
            if not (left := left - len(edges)):
                return


def _read(file: IO[bytes], dtype: np.dtype, start: int, stop: int) -> np.ndarray:
    file.seek(start * dtype.itemsize)
    return np.frombuffer(file.read((stop - start) * dtype.itemsize), dtype)


def export(
    result: xr.Dataset | str | os.PathLike[str],
    path: str | os.PathLike[str],
    fdr: float = 0.05,
    *,
    which: str = "fab",
    top: int | None = None,
    min_r: float = 0.0,
    genes: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    modules: Any = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> int:
    """Write the table that `discoveries` would return, in bounded memory, and return its number of rows.

    The name's ending gives the format: .csv, .tsv, .parquet, or .graphml for Cytoscape; add .gz to compress text.
    In CSV and TSV, a gene name that a spreadsheet would run as a formula gets an apostrophe before it.

    GraphML's nodes have a name, a label, and their degree in the file. With `modules`, which is what `fabdask.modules`
    returned or saved, they have their module and membership too.
    """
    result = as_result(result)
    source = Edges(result)
    query = source.query(fdr, which, min_r, top)
    confidence = check_real("confidence", confidence, 0, 1)
    location, overwrite = Location.of(path, storage_options), check_switch("overwrite", overwrite)
    name = location.name.lower()
    form = os.path.splitext(name.removesuffix(".gz"))[1].removeprefix(".")
    if form not in WRITERS or name.endswith(".parquet.gz"):
        raise InputError(f"Cannot tell the format of {location.name}. End its name in .{', .'.join(WRITERS)}.")
    if modules is not None and form != "graphml":
        raise InputError(f"{flag('modules')} describes nodes, which a .{form} file lacks. End the name in .graphml.")
    check_new_file(location, overwrite)
    found = [source.collect(query, genes)] if top is not None and top <= RUN_EDGES else source.scan(query, genes)
    count, nodes = 0, {} if modules is None else _of_modules(modules, source, storage_options)

    def batch(edges: np.ndarray) -> Batch:
        nonlocal count
        count += len(edges)
        return Batch(edges["a"], edges["b"], edge_columns(edges, result, confidence))

    with contextlib.ExitStack() as stack:
        file = stack.enter_context(new_file(location, overwrite))
        if name.endswith(".gz"):
            file = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", compresslevel=3, fileobj=file)))
        batches = map(batch, sorted_batches(iter(found), query))
        WRITERS[form](file, Network(source.genes, source.labels, batch(np.empty(0, query.dtype)), batches, nodes))
    return count


def _of_modules(modules: Any, source: Edges, storage_options: Mapping[str, Any] | None) -> dict[str, np.ndarray]:
    """The module and the membership of each node, from what `fabdask.modules` returned or saved."""
    table = getattr(modules, "genes", None)
    if isinstance(modules, str | os.PathLike):
        location = Location.of(modules, storage_options)
        if (location := location / "genes.csv" if location.is_folder() else location).exists():
            with location.open() as file, contextlib.suppress(ValueError):
                table = pd.read_csv(file, index_col="gene", converters={"gene": str})
    if not isinstance(table, pd.DataFrame) or not {"module", "membership"} <= set(table.columns):
        raise InputError(
            f"{flag('modules')} holds no modules. Give the folder of {command('modules')}, or what that returns."
        )
    rows = pd.Index([as_cell(str(gene)) for gene in table.index]).get_indexer(list(map(as_cell, source.genes)))
    if (rows[~source.is_feature] < 0).all():
        raise InputError(
            f"No gene of the result ({first_few(source.genes, 3)}) is among those of {flag('modules')}. Give its own."
        )
    known = (rows >= 0) & ~source.is_feature
    return {
        "module": np.where(known, table["module"].to_numpy(int)[rows], -1),
        "membership": np.where(known, table["membership"].to_numpy(float)[rows], np.nan),
    }
