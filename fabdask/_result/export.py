"""Writes a result's discoveries to a file, in bounded memory however many they are."""

from __future__ import annotations

import bisect
import contextlib
import gzip
import io
import os
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, pairwise
from typing import IO, Any, cast

import numpy as np
import xarray as xr

from fabdask._checks import check_real, check_switch
from fabdask._errors import InputError
from fabdask._messages import as_flags, command, either, flag
from fabdask._options.modules import module_number
from fabdask._progress import Display, Observer
from fabdask._result.dataset import ResultOrPath, as_result
from fabdask._result.edge_formats import WRITERS, Batch, Network
from fabdask._result.edge_query import Query, edge_columns
from fabdask._result.edge_search import Edges
from fabdask._result.saved_modules import inputs_behind, modules_of_genes
from fabdask._store.location import Location, format_bytes
from fabdask._store.output_files import check_new_file, check_spares_inputs, new_file, space_of

LARGE_EXPORT = 250_000
"""From this many pairs, the size of the file is announced before it is written."""
EXCEL_ROWS = 2**20 - 1
"""The rows of a worksheet, less the header."""
RUN_EDGES = 2**20
"""The most edges that are sorted in memory at a time."""
_MARKS_A_RUN = 256
_SAMPLE_EDGES = 4000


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
            left -= len(edges)
            if not left:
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
        Cytoscape. Add .gz to compress CSV, TSV or GraphML, which Cytoscape then does not open. In CSV and TSV, a name
        that a spreadsheet would run as a formula gets an apostrophe before it. Excel takes at most 1,048,575 pairs.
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
        Replace the file if it exists. An input, such as the data that the run tested, is never replaced.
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
    output = EdgeFile(path, overwrite, [], storage_options)
    result = as_result(result, storage_options)
    source = Edges(result)
    query = source.query(fdr, which, min_r, top)
    return write_edges(result, source, query, output, genes, confidence, modules, module, Display())[0]


class EdgeFile:
    """The file that an export is to write. It is checked when this object is made, before any work is done."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        overwrite: bool,
        inputs: list[Any],
        storage_options: Mapping[str, Any] | None = None,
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
        check_new_file(self.location, self.overwrite, inputs)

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
    check_spares_inputs(output.location, inputs_behind(result, modules, output.storage_options))
    if module is not None and modules is None:
        raise InputError(
            f"{flag('module')} chooses one of the modules that {command('modules')} found. Give those too, with "
            f"{flag('modules')}."
        )
    nodes = {} if modules is None else modules_of_genes(modules, result, source, observer, output.storage_options)
    if module is not None:
        members = nodes["module"] == module_number(module, int(nodes["module"].max()) + 1)
        source = source.within(members | source.is_feature)
    if output.format == "graphml" and output.is_compressed:
        observer.warn(f"Cytoscape does not open .graphml.gz. Unpack {output.location.name} first, or leave out .gz.")
    n_found, linked = 0, np.zeros(len(source.genes), dtype=bool)

    def as_network(parts: Iterable[np.ndarray]) -> Network:
        every = chain([np.empty(0, query.dtype)], parts)
        batches = (Batch(edges["a"], edges["b"], edge_columns(edges, result.attrs, confidence)) for edges in every)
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
                part = edges[start : start + step]
                yield part
                done += len(part)
                observer.progress("Writing the pairs", done, total)

    if (expected := source.count_in_advance(query, genes)) is not None:
        check_size(expected, lambda: source.collect(replace(query, top=_SAMPLE_EDGES)))
    is_short = query.top is not None and query.top <= RUN_EDGES
    found = [source.collect(query, genes)] if is_short else source.scan(query, genes, observer)
    with space_of(None), contextlib.closing(sorted_batches(counted(found), query)) as batches:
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
