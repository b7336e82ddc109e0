"""Modules into a folder of files, or into an AnnData."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import IO, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes
from fabdask._messages import first_few
from fabdask._options.modules import module_name
from fabdask._prepare.reload import ReloadedCohort
from fabdask._result.dataset import outcome_of
from fabdask._result.export import WRITERS, Batch, Network, as_cell
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, new_file

Writer = Callable[[IO[bytes]], object]
FILES = (
    *("modules.csv", "genes.csv", "eigengenes.csv", "membership.csv", "network.graphml", "modules.png"),
    *("traits.csv", "traits.png", "enrichment.csv", "preservation.csv", "other_eigengenes.csv"),
)
"""All that a folder of modules may hold."""


def check_folder(folder: Location, overwrite: bool) -> None:
    if folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file, and modules are written to a folder. Choose another output.")
    for name in FILES:
        check_new_file(folder / name, overwrite)


def save(writers: Mapping[str, Writer], folder: Location, overwrite: bool) -> list[str]:
    """Files about earlier modules go, since their numbers would mean other genes. Returns the names written."""
    check_folder(folder, overwrite)
    for name, write in writers.items():
        with new_file(folder / name, overwrite) as file:
            write(file)
    for name in set(FILES) - set(writers):
        if (folder / name).exists():
            (folder / name).remove()
    return list(writers)


def as_csv(table: pd.DataFrame) -> Writer:
    table = table.reset_index(drop=table.index.name is None)
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    safe = table.assign(**{name: table[name].map(as_cell) for name in texts})
    return lambda file: safe.to_csv(file, index=False, float_format="%.8g", lineterminator="\n")


def as_graphml(graph: sparse.csr_array, genes: pd.DataFrame) -> Writer:
    pairs = sparse.triu(graph).tocoo()
    nodes = {name: genes[name].to_numpy() for name in ("module", "membership")}
    edges = Batch(pairs.row, pairs.col, {"r": pairs.data})
    symbols = genes["label"].tolist() if "label" in genes else None
    return lambda file: WRITERS["graphml"](file, Network(genes.index.tolist(), symbols, edges, iter([edges]), nodes))


def annotate(
    table: pd.DataFrame, eigengenes: pd.DataFrame, cohort: ReloadedCohort, result: xr.Dataset, adata: Any, key: str
) -> None:
    """Nothing is changed unless both the genes and the cells can be matched."""
    genes, cells = [str(name) for name in adata.var_names], [str(name) for name in adata.obs_names]
    places = match_genes(genes, cohort.genes)
    if (places < 0).all():
        tested = first_few(cohort.genes, 3)
        raise InputError(
            f"No gene of the AnnData ({first_few(genes, 3)}) was tested ({tested}). Give the one that was."
        )
    scores = np.vstack([eigengenes, np.full(eigengenes.shape[1], np.nan)])[_samples_of(cohort, result, cells)]
    adata.var[key] = np.where(places < 0, -1, table["module"].to_numpy()[places])
    adata.var[f"{key}_membership"] = np.where(places < 0, np.nan, table["membership"].to_numpy()[places])
    adata.obsm[f"{key}_eigengenes"] = pd.DataFrame(scores, adata.obs_names, list(map(module_name, eigengenes.columns)))


def _samples_of(cohort: ReloadedCohort, result: xr.Dataset, cells: list[str]) -> np.ndarray:
    """For each cell, its row of the eigengenes, or -1."""
    recipe = outcome_of(result).result.recipe()
    names, rows, samples = cohort.samples, cohort.rows, np.arange(len(cohort.samples))
    if recipe and recipe.cells is not None and recipe.cell_rows is not None and not set(cells) <= set(names):
        names, rows, samples = recipe.cells.tolist(), recipe.cell_rows, pd.Index(rows).get_indexer(recipe.cell_sums)
    taken = np.full(len(cells), -1)
    if rows.max() < len(cells) and [cells[row] for row in rows] == names:
        taken[rows] = samples
    elif len(set(names)) == len(names) and len(set(cells)) == len(cells):
        taken = np.append(samples, -1)[pd.Index(names).get_indexer(cells)]
    if (taken < 0).all():
        raise InputError(
            f"The cells of the AnnData ({first_few(cells, 3)}) cannot be matched to those tested "
            f"({first_few(names, 3)}): their names differ, or repeat. Give the AnnData that was tested."
        )
    return taken
