"""The writers of the files in which modules are saved."""

from __future__ import annotations

from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy import sparse

from fabdask._modules.find_fine_modules import Dendrogram
from fabdask._options.modules import module_name
from fabdask._result.edge_formats import WRITERS, Batch, Network, as_cell
from fabdask._result.saved_modules import ModuleTables
from fabdask._store.module_folder import Writer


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
