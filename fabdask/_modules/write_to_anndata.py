"""Puts modules and their scores into an AnnData, or into a copy of an .h5ad file."""

from __future__ import annotations

import shutil
from collections.abc import Callable
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import pandas as pd

from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes
from fabdask._messages import first_few
from fabdask._modules.source_run import ModuleOrigin
from fabdask._options.modules import module_name
from fabdask._result.symbol_indexing import as_tested
from fabdask._store.location import Location
from fabdask._store.module_folder import Writer


def annotate(adata: Any, key: str, genes: pd.DataFrame, scores: pd.DataFrame, origin: ModuleOrigin | None) -> None:
    """`scores` are by sample: those of the run of `origin`, or else those of this AnnData's own cells.

    Nothing is changed unless both the genes and the cells can be matched.
    """
    names, cells = as_tested(adata.var_names, genes.index), [str(name) for name in adata.obs_names]
    places = match_genes(names, genes.index.tolist())
    if (places < 0).all():
        raise InputError(
            f"No gene of the AnnData ({first_few(names, 3)}) was tested ({first_few(genes.index.tolist(), 3)}). Give "
            "the AnnData that was tested."
        )
    rows = _rows_of_cells(cells, scores.index.tolist(), origin)
    adata.var[key] = np.where(places < 0, -1, genes["module"].to_numpy()[places])
    adata.var[f"{key}_membership"] = np.where(places < 0, np.nan, genes["membership"].to_numpy()[places])
    of_genes = np.where(places < 0, None, genes["module_name"].to_numpy()[places])
    # With pandas 3, texts would otherwise get a type that anndata stores in a newer encoding.
    categories = pd.Index(sorted(set(of_genes[pd.notna(of_genes)])), dtype=object)
    adata.var[f"{key}_name"] = pd.Categorical(of_genes, categories)
    of_cells = np.vstack([scores, np.full(scores.shape[1], np.nan)])[rows]
    adata.obsm[f"{key}_eigengenes"] = pd.DataFrame(of_cells, adata.obs_names, list(map(module_name, scores.columns)))


def _rows_of_cells(cells: list[str], samples: list[str], origin: ModuleOrigin | None) -> np.ndarray:
    """For each cell, its row of the scores, or -1. Repeated names are told apart by their places."""
    if cells == samples:
        return np.arange(len(cells))
    names, rows, taken = samples, np.arange(len(samples)), np.full(len(cells), -1)
    were_combined = bool(origin and origin.attributes["combined"] != "none" and not set(cells) <= set(samples))
    if origin and (were_combined or len(set(cells)) < len(cells)):
        names, places, rows = origin.original_samples(samples)
        if places.max() < len(cells) and [cells[place] for place in places] == names:
            taken[places] = rows
    if (taken < 0).all() and len(set(names)) == len(names) and len(set(cells)) == len(cells):
        taken = np.append(rows, -1)[pd.Index(names).get_indexer(cells)]
    if (taken < 0).all():
        raise InputError(
            f"The cells of the AnnData ({first_few(cells, 3)}) cannot be matched to those tested "
            f"({first_few(names, 3)}): their names differ, or repeat. Give the AnnData that was tested, or project the "
            "modules onto this one."
        )
    return taken


def annotated_copy(source: Location, fill: Callable[[Any], None]) -> Writer:
    """A writer of a copy of an .h5ad file, with the columns of `var` and the tables of `obsm` that `fill` adds.

    Of the rest only the names are read, and nothing is written again. So it keeps the encoding that it has, which this
    release of anndata may be unable to write, or would change into one that other programs do not read.
    """
    import h5py
    from anndata.io import read_elem, write_elem

    try:
        with source.open() as file, h5py.File(file) as stored:
            cells, genes = (read_elem(stored[axis][stored[axis].attrs["_index"]]) for axis in ("obs", "var"))
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{source} cannot be read as an .h5ad file ({error}). Give a file that anndata wrote."
        ) from None
    added = SimpleNamespace(obs_names=pd.Index(cells, dtype=object), var_names=genes, var={}, obsm={})
    fill(added)

    def write(output: IO[bytes]) -> None:
        with source.open() as file:
            shutil.copyfileobj(file, output)
        with h5py.File(output, "r+") as stored:
            for key, column in added.var.items():
                write_elem(stored["var"], key, column)
            stored["var"].attrs["column-order"] = list(
                dict.fromkeys([*stored["var"].attrs["column-order"], *added.var])
            )
            if "obsm" not in stored:
                write_elem(stored, "obsm", {})
            for key, scores in added.obsm.items():
                write_elem(stored["obsm"], key, scores)
                # anndata 0.12 refuses a table whose names of cells are in another encoding than those of `obs`.
                del stored["obsm"][key]["_index"]
                stored.copy(stored["obs"][stored["obs"].attrs["_index"]], stored["obsm"][key], "_index")

    return write
