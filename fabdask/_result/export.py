"""Writes a result's discoveries to a file, in bounded memory however many they are."""

from __future__ import annotations

import bisect
import contextlib
import gzip
import io
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, pairwise, repeat
from typing import IO, Any, cast
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from fabdask._checks import check_real, check_switch
from fabdask._errors import FabdaskWarning, InputError
from fabdask._messages import as_flags, command, either, first_few, flag, for_user
from fabdask._options.modules import module_number
from fabdask._prepare.run_log import Observer, SilentObserver
from fabdask._result.dataset import ResultOrPath, as_result
from fabdask._result.edge_search import Edges, Query, edge_columns
from fabdask._store.location import Location, format_bytes
from fabdask._store.output_files import check_new_file, new_file

LARGE_EXPORT = 250_000
"""From this many pairs, the size of the file is announced before it is written."""
EXCEL_ROWS = 2**20 - 1
"""The rows of a worksheet, less the header."""
RUN_EDGES = 2**20
"""The most edges that are sorted in memory at a time."""
_MARKS_A_RUN = 256
_SAMPLE_EDGES = 4000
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


def as_xml(name: str) -> str:
    return escape(_valid_in_xml(name), {"\r": "&#13;"})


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
    with contextlib.closing(sheet):
        sheet.append(titles)
        for batch in network.batches:
            for row in zip(*batch.table(genes).to_pydict().values(), strict=True):
                sheet.append([as_text(value) if isinstance(value, str) else value for value in row])
            n_rows += len(batch.a)
        sheet.auto_filter.ref = f"A1:{get_column_letter(len(titles))}{n_rows}"
    workbook.save(file)


def _write_graphml(file: IO[bytes], network: Network) -> None:
    """Nodes come first and carry their degree, so the edges wait in a temporary file."""
    degree = np.zeros(len(network.genes), dtype=np.int64)
    line = '<edge source="n{}" target="n{}">' + "".join(
        map(_GRAPHML_DATA.format, network.template.columns, repeat("{}"))
    )
    line += "</edge>\n"
    with tempfile.SpooledTemporaryFile(2**24) as edges:
        for batch in network.batches:
            degree += np.bincount(np.append(batch.a, batch.b), minlength=len(degree))
            values = list(map(_graphml_values, batch.columns.values()))
            for start in range(0, len(batch.a), 2**14):
                rows = (part[start : start + 2**14].tolist() for part in (batch.a, batch.b, *values))
                edges.write("".join(map(line.format, *rows)).encode())
        file.write("\n".join([*_graphml_head(network, degree), ""]).encode())
        edges.seek(0)
        shutil.copyfileobj(edges, file, 2**22)
    file.write(b"</graph>\n</graphml>\n")


def _graphml_values(values: np.ndarray) -> np.ndarray:
    return np.where(values, "true", "false") if values.dtype == bool else values


def _graphml_head(network: Network, degree: np.ndarray) -> Iterator[str]:
    """The lines before the edges: the declarations of the attributes, and the nodes that have an edge."""
    texts = {"name": network.genes, "label": network.labels or network.genes}
    nodes = {name: np.array(list(map(as_xml, names)), dtype=object) for name, names in texts.items()}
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
        yield f'<node id="n{index}">{"".join(known)}</node>'


WRITERS: dict[str, Callable[[IO[bytes], Network], None]] = {
    "csv": partial(_write_text, ","),
    "tsv": partial(_write_text, "\t"),
    "parquet": _write_parquet,
    "xlsx": _write_xlsx,
    "graphml": _write_graphml,
}


def sorted_batches(batches: Iterable[np.ndarray], query: Query) -> Generator[np.ndarray, None, None]:
    """The same edges in the order of the query. All batches are read before the first is yielded.

    This is an external sort. Sorted runs of edges go to a temporary file, and are then merged one range at a time.
    """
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
        # The marks are sort keys at even steps through each run. Each range between cuts holds about one run's edges.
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
    result: ResultOrPath,
    path: str | os.PathLike[str],
    fdr: float = 0.05,
    *,
    which: str = "fab",
    top: int | None = None,
    min_r: float = 0.0,
    genes: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    modules: Any = None,
    module: int | str | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> int:
    """Write the discoveries to a file, as the table of `discoveries` or as a network.

    The memory that it needs does not grow with the number of pairs. Before it writes 250,000 or more, a
    `FabdaskWarning` gives the size of the file and the ways to narrow it.

    Parameters
    ----------
    result : xarray.Dataset or path
        What `correlation_test`, `compare` or `open_result` returned, a selection from it, or a stored result's path.
    path : str or path
        The file or URL to write. Its ending gives the format: .csv, .tsv, .parquet, .xlsx for Excel, or .graphml for
        Cytoscape. Add .gz to compress CSV, TSV or GraphML. In CSV and TSV, a name that a spreadsheet would run as a
        formula gets an apostrophe before it. Excel takes at most 1,048,575 pairs.
    fdr : float
        The false discovery rate. Pairs with a q-value of at most this are discoveries, and 1 admits every tested pair.
    which : {"fab", "umpu", "fab_only", "umpu_only"}
        Whose discoveries to take: FAB's, the classical test's, or those that only one of the two makes.
    top : int, optional
        Keep only this many pairs, those with the smallest q-values.
    min_r : float
        Keep only pairs whose observed correlation is at least this far from 0. For a comparison, one of the two
        groups must reach it. This filter is no test: for that, give `least_r` to `correlation_test`.
    genes : str or list of str, optional
        Keep only pairs that include at least one of these genes, given by name or by symbol, in any letter case.
    confidence : float
        The confidence level of the interval for r.
    modules : Modules or path, optional
        What `modules` returned, or the folder in which it was saved. A table then has the columns ``module_a`` and
        ``module_b``, with -1 for a gene in no module. The nodes of GraphML get their module and their membership.
    module : int or str, optional
        Keep only the pairs whose genes both belong to this one of `modules`, given as 0 or as "M0".
    overwrite : bool
        Replace the file if it exists.
    storage_options : mapping, optional
        Passed to fsspec, for every URL.

    Returns
    -------
    int
        The number of pairs written.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fabdask.export(result, pathlib.Path(folder, "pairs.xlsx"), fdr=1, top=10)
    10
    """
    output = EdgeFile(path, overwrite, storage_options)
    result = as_result(result, storage_options)
    source = Edges(result)
    query = source.query(fdr, which, min_r, top)
    return write_edges(result, source, query, output, genes, confidence, modules, module, _PythonWarnings())[0]


class _PythonWarnings(SilentObserver):
    def warn(self, message: str) -> None:
        """The warning points at the caller of `export`, which calls `write_edges`, which calls `check_size`."""
        warnings.warn(for_user(message), FabdaskWarning, stacklevel=5)


class EdgeFile:
    """The file that an export is to write. It is checked when this object is made, before any work is done."""

    def __init__(
        self, path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None = None
    ) -> None:
        self.location, self.overwrite = Location.of(path, storage_options), check_switch("overwrite", overwrite)
        self.storage_options, name = storage_options, self.location.name.lower()
        self.is_compressed = name.endswith(".gz")
        self.format = os.path.splitext(name.removesuffix(".gz"))[1].removeprefix(".")
        if self.format not in WRITERS:
            raise InputError(f"Cannot tell the format of {self.location.name}. End its name in .{', .'.join(WRITERS)}.")
        if self.is_compressed and self.format in ("parquet", "xlsx"):
            raise InputError(
                f"A .{self.format} file is compressed already. End its name in .{self.format}, without .gz."
            )
        check_new_file(self.location, self.overwrite)

    def write(self, file: IO[bytes], network: Network) -> None:
        with contextlib.ExitStack() as stack:
            if self.is_compressed:
                file = cast(IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", compresslevel=3, fileobj=file)))
            WRITERS[self.format](file, network)

    def size_of(self, network: Network) -> int:
        self.write(file := io.BytesIO(), network)
        return file.tell()


def write_edges(
    result: xr.Dataset,
    source: Edges,
    query: Query,
    output: EdgeFile,
    genes: str | Sequence[str] | None,
    confidence: float,
    modules: Any,
    module: int | str | None,
    observer: Observer,
) -> tuple[int, int]:
    """Do the work of `export`, and return the number of pairs written and the number of genes in them."""
    confidence = check_real("confidence", confidence, 0, 1)
    nodes = {} if modules is None else modules_of_genes(modules, source, output.storage_options)
    if module is not None:
        source = source.within(_members(module, nodes) | source.is_feature)
    n_found, linked = 0, np.zeros(len(source.genes), dtype=bool)

    def as_network(parts: Iterable[np.ndarray]) -> Network:
        every = chain([np.empty(0, query.dtype)], parts)
        batches = (Batch(edges["a"], edges["b"], edge_columns(edges, result, confidence)) for edges in every)
        return Network(source.genes, source.labels, next(batches), batches, nodes)

    def check_size(count: int, sample: Callable[[], np.ndarray]) -> None:
        if output.format == "xlsx" and count > EXCEL_ROWS:
            raise InputError(
                f"There are {count:,} pairs, and an Excel worksheet holds at most {EXCEL_ROWS:,}. Write a .csv or "
                f".parquet file instead. {_HOW_TO_NARROW}"
            )
        if count >= LARGE_EXPORT:
            # The difference between two sizes leaves out the header, and most of the nodes of a network.
            edges = sample()[:_SAMPLE_EDGES]
            whole, half = (output.size_of(as_network([part])) for part in (edges, edges[: len(edges) // 2]))
            size = format_bytes(round(count * (whole - half) / (len(edges) - len(edges) // 2)))
            observer.warn(f"{output.location.name} will hold {count:,} pairs, in about {size}. {_HOW_TO_NARROW}")

    def counted(batches: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        nonlocal n_found
        for edges in batches:
            n_found += len(edges)
            yield edges

    def with_progress(batches: Iterable[np.ndarray], total: int) -> Iterator[np.ndarray]:
        done, step = 0, 2**14 if output.format == "xlsx" else RUN_EDGES  # Excel's format is slow to write.
        for edges in batches:
            linked[edges["a"]] = linked[edges["b"]] = True
            for start in range(0, len(edges), step):
                yield (part := edges[start : start + step])
                observer.progress("Writing the pairs", done := done + len(part), total)

    if (expected := source.count_in_advance(query, genes)) is not None:
        check_size(expected, lambda: source.collect(replace(query, top=_SAMPLE_EDGES)))
    is_short = query.top is not None and query.top <= RUN_EDGES
    found = [source.collect(query, genes)] if is_short else source.scan(query, genes, observer)
    with contextlib.closing(sorted_batches(counted(found), query)) as batches:
        first = next(filter(len, batches), np.empty(0, query.dtype))
        count = min(n_found, query.top or n_found)
        if expected is None:
            check_size(count, lambda: first)
        with new_file(output.location, output.overwrite) as file:
            output.write(file, as_network(with_progress(chain([first], batches), count)))
    return count, int(np.count_nonzero(linked))


_HOW_TO_NARROW = (
    f"For fewer pairs, keep the best with {flag('top', 10000)}, the strong ones with {flag('min_r', 0.7)}, those of "
    f"some genes with {either(as_flags(flag('gene')), 'genes')}, or those within one module with {flag('modules')} and "
    f"{flag('module', 'M0')}."
)


def _members(module: int | str, nodes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Which genes belong to the module that the user asked for."""
    if not nodes:
        raise InputError(
            f"{flag('module')} chooses one of the modules that {command('modules')} found. Give those too, with "
            f"{flag('modules')}."
        )
    return nodes["module"] == module_number(module, int(nodes["module"].max()) + 1)


def modules_of_genes(
    modules: Any, source: Edges, storage_options: Mapping[str, Any] | None = None
) -> dict[str, np.ndarray]:
    """The "module" and the "membership" of each of `source.genes`, from what `fabdask.modules` returned or saved."""
    table = getattr(modules, "genes", None)
    if isinstance(modules, str | os.PathLike):
        location = Location.of(modules, storage_options)
        if not location.exists():
            raise InputError(f"{location} does not exist. Check the path of {flag('modules')}.")
        if (location := location / "genes.csv" if location.is_folder() else location).exists():
            with location.open() as file, contextlib.suppress(ValueError):
                converters = {"gene": str, "module": lambda cell: int(cell.removeprefix("M"))}
                table = pd.read_csv(file, index_col="gene", converters=converters, dtype={"membership": float})
    if not isinstance(table, pd.DataFrame) or not {"module", "membership"} <= set(table.columns):
        raise InputError(
            f"{flag('modules')} holds no modules. Give the folder that {command('modules')} wrote, or the object "
            "that it returned."
        )
    row_of = {as_cell(str(gene)): row for row, gene in enumerate(table.index)}
    rows = np.array([row_of.get(as_cell(gene), -1) for gene in source.genes], dtype=np.intp)
    if not (known := (rows >= 0) & ~source.is_feature).any():
        raise InputError(
            f"No gene of the result ({first_few(source.genes, 3)}) is among those of {flag('modules')}. "
            "Give modules that were found in the same genes."
        )
    return {
        "module": np.where(known, table["module"].to_numpy(int)[rows], -1),
        "membership": np.where(known, table["membership"].to_numpy(float)[rows], np.nan),
    }
