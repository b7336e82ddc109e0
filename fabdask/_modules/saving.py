"""Writes modules to a folder of files, and reads them back."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import IO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy import sparse

from fabdask._errors import InputError
from fabdask._messages import command
from fabdask._modules.find_fine_modules import Dendrogram
from fabdask._options.modules import module_name
from fabdask._result.export import WRITERS, Batch, Network, as_cell
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, new_file

Writer = Callable[[IO[bytes]], object]
RECORD = "modules.json"
FILES = (
    *("modules.csv", "genes.csv", "eigengenes.csv", "membership.csv", "network.graphml", "dendrogram.csv", RECORD),
    *("modules.png", "dendrogram.png", "traits.csv", "traits.png", "enrichment.csv", "preservation.csv"),
    *("other_eigengenes.csv", "projected_eigengenes.csv"),
)
"""The files of a folder that are replaced together with its modules."""
_TEXT_COLUMNS = ("gene", "sample", "label", "hubs")


@dataclass(frozen=True)
class ModuleTables:
    """The tables that are described under `Modules`."""

    table: pd.DataFrame
    genes: pd.DataFrame
    eigengenes: pd.DataFrame
    membership: pd.DataFrame


def check_folder(folder: Location, overwrite: bool) -> None:
    if folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file, and modules are written to a folder. Choose another output.")
    for name in FILES:
        check_new_file(folder / name, overwrite)


def add_files(writers: Mapping[str, Writer], folder: Location, overwrite: bool) -> None:
    for name in writers:
        check_new_file(folder / name, overwrite)
    for name, write in writers.items():
        with new_file(folder / name, overwrite) as file:
            write(file)


def save(writers: Mapping[str, Writer], folder: Location, overwrite: bool) -> None:
    """Files about earlier modules are removed, since their numbers would mean other genes."""
    check_folder(folder, overwrite)
    add_files(writers, folder, overwrite)
    for name in set(FILES) - set(writers):
        if (folder / name).exists():
            (folder / name).remove()


def writers_of(tables: ModuleTables, graph: sparse.csr_array, dendrogram: Dendrogram | None) -> dict[str, Writer]:
    symbols = tables.genes["label"].tolist() if "label" in tables.genes else None
    pairs = sparse.triu(graph).tocoo()
    edges = Batch(pairs.row, pairs.col, {"r": pairs.data})
    nodes = {name: tables.genes[name].to_numpy() for name in ("module", "membership")}
    writers: dict[str, Writer] = {
        "modules.csv": as_csv(tables.table),
        "genes.csv": as_csv(tables.genes),
        "eigengenes.csv": as_csv(tables.eigengenes.rename(columns=module_name)),
        "membership.csv": lambda file: _write_membership(tables.membership, symbols, file),
        "network.graphml": lambda file: WRITERS["graphml"](
            file, Network(tables.genes.index.tolist(), symbols, edges, iter([edges]), nodes)
        ),
    }
    if dendrogram:
        merges = pd.DataFrame(dendrogram.branches, columns=["left", "right"]).assign(r=dendrogram.r)
        writers["dendrogram.csv"] = as_csv(merges.set_axis(merges.index + dendrogram.n_genes).rename_axis("node"))
    return writers


def as_csv(table: pd.DataFrame) -> Writer:
    table = table.reset_index(drop=table.index.name is None)
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{name: table[name].map(as_cell, na_action="ignore") for name in texts})
    return lambda file: safe.to_csv(file, index=False, float_format="%.8g", lineterminator="\n")


def _write_membership(membership: pd.DataFrame, symbols: list[str] | None, file: IO[bytes]) -> None:
    """Hundreds of modules make millions of numbers, which Arrow writes many times faster than pandas."""
    names = {"gene": list(map(as_cell, membership.index))} | ({"label": list(map(as_cell, symbols))} if symbols else {})
    numbers = {module_name(number): pa.array(column.astype(np.float32)) for number, column in membership.items()}
    table = pa.table({"gene": names["gene"], **numbers, **names})
    is_plain = set(',"\r\n').isdisjoint("".join(map("".join, names.values())))
    file.write((",".join(table.column_names) + "\n").encode())
    csv.write_csv(table, file, csv.WriteOptions(include_header=False, quoting_style="none" if is_plain else "needed"))


def holds_modules(folder: Location) -> bool:
    return (folder / "modules.csv").exists()


@contextlib.contextmanager
def reading(location: Location) -> Iterator[IO[bytes]]:
    """A file of saved modules. Whatever goes wrong while it is parsed becomes an error that names it."""
    remedy = f"Give a folder as {command('modules')} wrote it, or find the modules again."
    if not location.exists():
        raise InputError(f"{location} does not exist. {remedy}")
    try:
        with location.open() as file:
            yield file
    except (ValueError, KeyError, TypeError, IndexError, ElementTree.ParseError) as error:
        raise InputError(
            f"{location} was changed or damaged after the modules were saved ({error}). {remedy}"
        ) from None


def read_tables(folder: Location) -> ModuleTables:
    """The tables of a folder, which must agree with each other."""
    with reading(folder / "modules.csv") as file:
        table = _read_csv(file, "module").astype({"genes": int, "explained": float, "opposed": float, "hubs": object})
        table = table.set_axis(pd.Index(table.index, dtype=int))
        _expect(table.index.tolist() == list(range(len(table))), "its modules are not numbered 0, 1, 2, ...")
    with reading(folder / "genes.csv") as file:
        genes = _read_csv(file, "gene").astype({"module": int, "membership": float})
        sizes = np.bincount(genes["module"] + 1, minlength=len(table) + 1)[1:]
        _expect(sizes.tolist() == table["genes"].tolist(), "its modules have other sizes than in modules.csv")
    names = list(map(module_name, table.index))
    with reading(folder / "eigengenes.csv") as file:
        eigengenes = _read_csv(file, "sample")[names].astype(float).set_axis(table.index, axis=1)
        _expect(np.allclose(eigengenes.std(), 1, atol=1e-4), "it lacks samples, or its scores were rescaled")
    with reading(folder / "membership.csv") as file:
        membership = _read_csv(file, "gene")[names].astype(float).set_axis(table.index, axis=1)
        _expect(membership.index.equals(genes.index), "its genes are not those of genes.csv, in their order")
    return ModuleTables(table, genes, eigengenes, membership)


def _expect(holds: bool | np.bool_, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _read_csv(file: IO[bytes], index: str) -> pd.DataFrame:
    """Names stay text, even NA or 007, and lose the apostrophe that kept a spreadsheet from running them."""
    titles = pd.read_csv(file, nrows=0).columns
    file.seek(0)
    texts = [title for title in titles if title in _TEXT_COLUMNS]
    gaps = {title: [""] for title in titles if title not in texts}
    table = pd.read_csv(file, dtype=dict.fromkeys(texts, str), keep_default_na=False, na_values=gaps)
    for title in texts:
        table[title] = table[title].map(lambda cell: cell[1:] if cell and as_cell(cell[1:]) == cell else cell)
    return table.set_index(index)


def read_graph(folder: Location, n_genes: int) -> sparse.csr_array:
    """The node of gene k, in the order of genes.csv, has the id nk."""
    with reading(folder / "network.graphml") as file:
        ends, r = [], []
        for _, element in ElementTree.iterparse(file):
            if element.tag.endswith("}edge"):
                ends.append([int(element.attrib[end][1:]) for end in ("source", "target")])
                r.append(float(element[0].text or ""))
                element.clear()
        upper = sparse.csr_array((np.array(r), np.array(ends, dtype=int).reshape(-1, 2).T), shape=(n_genes, n_genes))
    return upper + upper.T


def read_dendrogram(folder: Location, n_genes: int) -> Dendrogram | None:
    if not (folder / "dendrogram.csv").exists():
        return None
    with reading(folder / "dendrogram.csv") as file:
        merges = pd.read_csv(file)
        branches, nodes = merges[["left", "right"]].to_numpy(int), n_genes + np.arange(len(merges))
        is_tree = ((branches >= 0) & (branches < nodes[:, None])).all() and len(np.unique(branches)) == branches.size
        _expect(bool(is_tree) and np.isin(nodes[:-1], branches).all(), "its merges do not form a tree")
        return Dendrogram(n_genes, branches, merges["r"].to_numpy(float))
