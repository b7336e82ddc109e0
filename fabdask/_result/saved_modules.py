"""Reads saved modules, and checks that modules belong to a result. Whatever takes modules does both here."""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fabdask._errors import InputError, StoreError
from fabdask._messages import command, first_few, flag
from fabdask._options.modules import module_name
from fabdask._progress import Observer
from fabdask._result.edge_formats import as_cell, node_ids
from fabdask._result.edge_search import Edges
from fabdask._store.location import Location
from fabdask._store.module_folder import MANIFEST, RECORD, ModuleFolder
from fabdask._store.older_formats import row_of_older_node
from fabdask._store.result import DIMS, StoredResult
from fabdask._store.run_attributes import described_cohorts

_TEXT_COLUMNS = ("gene", "sample", "label", "hubs")
_CHECKED_LINKS = 3


@dataclass(frozen=True)
class ModuleTables:
    """The tables that are described under `Modules`."""

    table: pd.DataFrame
    genes: pd.DataFrame
    eigengenes: pd.DataFrame
    membership: pd.DataFrame


@dataclass(frozen=True)
class SavedModules:
    folder: ModuleFolder
    tables: ModuleTables
    graph: sparse.csr_array
    merges: tuple[np.ndarray, np.ndarray] | None
    """For fine modules: the two branches of each node of the dendrogram, and their mean r."""
    run_id: str | None


def _folder_at(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Location:
    """The folder's genes.csv may be given in its place."""
    location = Location.of(path, storage_options)
    return Location.of(location.with_name("").url, storage_options) if location.name == "genes.csv" else location


def read_modules(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> SavedModules:
    location = _folder_at(path, storage_options)
    folder = ModuleFolder.at(location)
    if not folder.holds_modules:
        fault = "holds no modules" if location.exists() else "does not exist"
        raise InputError(f"{location} {fault}. Give a folder that {command('modules')} wrote or saved.")
    tables, merges, run_id = _read_tables(folder), None, None
    genes = tables.genes.index.tolist()
    with folder.reading("network.graphml") as file:
        graph = _read_graph(file, genes)
    if "dendrogram.csv" in folder.files:
        with folder.reading("dendrogram.csv") as file:
            table = _read_csv(file, "node")
            branches, nodes = table[["left", "right"]].to_numpy(int), len(genes) + np.arange(len(table))
            are_earlier = ((branches >= 0) & (branches < nodes[:, None])).all()
            are_used_once = np.unique(branches).size == branches.size and np.isin(nodes[:-1], branches).all()
            _expect(are_earlier and are_used_once, "its merges do not form a tree")
            merges = branches, table["r"].to_numpy(float)
    if RECORD in folder.files:
        with folder.reading(RECORD) as file:
            run_id = json.load(file)["attributes"]["run_id"]
    return SavedModules(folder, tables, graph, merges, run_id)


def _read_tables(folder: ModuleFolder) -> ModuleTables:
    """The tables of a folder, which must agree with each other."""
    with folder.reading("modules.csv") as file:
        table = _read_csv(file, "module").astype({"genes": int, "explained": float, "opposed": float, "hubs": str})
        table = table.set_axis(pd.Index(table.index, dtype=int))
        _expect(table.index.tolist() == list(range(len(table))), "its modules are not numbered 0, 1, 2, ...")
    with folder.reading("genes.csv") as file:
        genes = _read_csv(file, "gene").astype({"module": int, "membership": float})
        sizes = np.bincount(genes["module"] + 1, minlength=len(table) + 1)[1:]
        _expect(sizes.tolist() == table["genes"].tolist(), "its modules have other sizes than in modules.csv")
    names = list(map(module_name, table.index))
    with folder.reading("eigengenes.csv") as file:
        eigengenes = _read_csv(file, "sample")[names].astype(float).set_axis(table.index, axis=1)
        _expect(np.allclose(eigengenes.std(), 1, atol=1e-4), "it lacks samples, or its scores were rescaled")
    with folder.reading("membership.csv") as file:
        membership = _read_csv(file, "gene")[names].astype(float).set_axis(table.index, axis=1)
        _expect(membership.index.equals(genes.index), "its genes are not those of genes.csv, in their order")
    return ModuleTables(table, genes, eigengenes, membership)


def _expect(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _read_csv(file: IO[bytes], index: str) -> pd.DataFrame:
    """Names stay text, even NA or 007, and lose the apostrophe that kept a spreadsheet from running them."""
    file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
    _expect(file.read() == b"\n", "its last line is cut short")
    file.seek(0)
    titles = pd.read_csv(file, nrows=0).columns
    file.seek(0)
    texts = [title for title in titles if title in _TEXT_COLUMNS]
    gaps = {title: [""] for title in titles if title not in texts}
    table = pd.read_csv(file, dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values=gaps)
    for title in texts:
        table[title] = table[title].map(lambda cell: cell[1:] if cell and as_cell(cell[1:]) == cell else cell)
    return table.set_index(index)


def _read_graph(file: IO[bytes], genes: list[str]) -> sparse.csr_array:
    row_of_id = {node_id: row for row, node_id in enumerate(node_ids(genes))}
    rows, ends, r = {}, [], []
    for _, element in ElementTree.iterparse(file):
        if element.tag.endswith("}node"):
            node_id = element.attrib["id"]
            older = row_of_older_node(node_id, element[0].text)
            rows[node_id] = row_of_id[node_id] if older is None else older
        elif element.tag.endswith("}edge"):
            ends.append([rows[element.attrib[end]] for end in ("source", "target")])
            r.append(float(element[0].text or ""))
            element.clear()
    upper = sparse.csr_array((np.array(r), np.array(ends, dtype=int).reshape(-1, 2).T), shape=(len(genes), len(genes)))
    return upper + upper.T


def check_same_run(result: xr.Dataset, genes: Sequence[str], graph: sparse.csr_array, run_id: str | None) -> None:
    """Refuse modules that were not found in this result, which may be a selection or have masked values.

    A run that differs only in its prior or its tiles has another id, and fabdask 0.2 recorded none. So it is enough
    that the result has the modules' genes, and the correlations of some of their links.
    """
    if run_id == result.attrs["run_id"]:
        return
    rows, columns = (pd.Index(genes).get_indexer(np.atleast_1d(result[dim].values)) for dim in DIMS)
    if "r" in result and result.attrs["n_genes"] == len(genes) and (rows >= 0).all() and (columns >= 0).all():
        links = graph[rows][:, columns].tocoo()
        r = result["r"].expand_dims([dim for dim in DIMS if dim not in result.dims]).transpose(*DIMS)
        some = np.linspace(0, links.nnz - 1, min(_CHECKED_LINKS, links.nnz)).astype(int)
        if not any(abs(float(r[links.row[link], links.col[link]]) - links.data[link]) > 1e-5 for link in some):
            return
    raise InputError(
        "These modules were found in another run: their genes or correlations are not those of this result. "
        "Give the result in which they were found, or find the modules again."
    )


def modules_of_genes(
    modules: Any,
    result: xr.Dataset,
    source: Edges,
    observer: Observer,
    storage_options: Mapping[str, Any] | None = None,
) -> dict[str, np.ndarray]:
    """The "module" and the "membership" of each of `source.genes`, from what `fabdask.modules` returned or saved."""
    if isinstance(modules, str | os.PathLike):
        saved = read_modules(modules, storage_options)
        table, graph, run_id = saved.tables.genes, saved.graph, saved.run_id
        genes = table.index.tolist()
    elif hasattr(modules, "_origin"):
        table, genes, graph, run_id = (
            modules.genes,
            modules._origin.genes,
            modules._origin.graph,
            modules._origin.run_id,
        )
    else:
        raise InputError(
            f"{flag('modules')} holds no modules. Give the folder that {command('modules')} wrote, or the object "
            "that it returned."
        )
    # A comparison, or a test of only some pairs, has no modules of its own. It can only borrow those of another run.
    borrows = bool(source.kind.why_no_modules(result.attrs))
    if not borrows:
        check_same_run(result, genes, graph, run_id)
    rows = table.index.get_indexer(source.genes)
    known = (rows >= 0) & ~source.is_feature
    if not known.any():
        raise InputError(
            f"No gene of the result ({first_few(source.genes, 3)}) is among those of {flag('modules')}. "
            "Give modules that were found in the same genes."
        )
    if borrows:
        observer.warn(
            f"These modules are of another run, since this kind of result has none of its own. {known.sum():,} of its "
            f"{np.count_nonzero(~source.is_feature):,} genes are matched to them by name."
        )
    return {
        "module": np.where(known, table["module"].to_numpy(int)[rows], -1),
        "membership": np.where(known, table["membership"].to_numpy(float)[rows], np.nan),
    }


def inputs_behind(result: Any, modules: Any = None, storage_options: Mapping[str, Any] | None = None) -> list[Any]:
    """The files that a result and modules stand for: the store, the data that it records, and the modules' files."""
    inputs: list[Any] = []
    if isinstance(result, xr.Dataset) and "fabdask" in result.encoding:
        run = result.encoding["fabdask"].result
        inputs += [run.location] if isinstance(run, StoredResult) else []
        for number in range(len(described_cohorts(run.attributes))):
            with contextlib.suppress(StoreError):  # The pairs of a result can be read even if this record cannot.
                reading = json.loads(str(run.cohort_record(number).get("reading", "{}")))
                inputs += [reading.get("path"), reading.get("against_path")]
    if isinstance(modules, str | os.PathLike):
        folder: ModuleFolder | None = ModuleFolder.at(_folder_at(modules, storage_options))
    else:
        folder = getattr(getattr(modules, "_origin", None), "folder", None)
    return inputs + ([folder.location / name for name in (MANIFEST, *folder.files)] if folder else [])
