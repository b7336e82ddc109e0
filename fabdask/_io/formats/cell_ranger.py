"""Read Cell Ranger's HDF5 files, and name its features. `matrix_market` reads its folders."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io.files import damaged
from fabdask._io.labels import as_texts, expression_features, labelled
from fabdask._io.matrices import SlicedMatrix, StoredSparse
from fabdask._io.options import ReadOptions
from fabdask._store.source import Source

_MEMBERS = {"barcodes", "data", "indices", "indptr", "shape"}


@dataclass(frozen=True)
class Genes:
    places: np.ndarray
    """The positions of the genes among all features."""
    names: list[str]
    notes: list[str]


def genes_among(name: str, ids: Sequence[str], symbols: Sequence[str], kinds: Sequence[str] = ()) -> Genes:
    """The genes are named by their symbols, as in Seurat and scanpy. Later copies of a symbol also carry their ids."""
    places, notes = expression_features(name, kinds or [""] * len(ids))
    names, seen = [], set()
    for place in places:
        symbol, own = symbols[place] or ids[place], ids[place]
        names.append(f"{symbol} ({own})" if symbol in seen and symbol != own else symbol)
        seen.add(symbol)
    return Genes(np.array(places, dtype=np.int64), names, notes)


def matrices_in(file: Any) -> dict[str, Any]:
    """The groups that hold a matrix. There is one, or before Cell Ranger 3 one for each genome."""
    return {
        key: group
        for key, group in file.items()
        if hasattr(group, "keys") and set(group) >= _MEMBERS and ("features" in group or "genes" in group)
    }


def read_h5(matrices: dict[str, Any], name: str, options: ReadOptions) -> Source:
    if len(matrices) > 1 and options.layer not in matrices:
        raise InputError(f"{name} holds several genomes. Name one with {options.flag('layer')}: {', '.join(matrices)}.")
    group = matrices.get(options.layer or "") or next(iter(matrices.values()))
    paths = (
        ("features/id", "features/name", "features/feature_type") if "features" in group else ("genes", "gene_names")
    )
    try:
        fields = [as_texts(group[path][:]) for path in paths]
    except KeyError as error:
        raise damaged(name, error) from None
    n_features, n_cells = group["shape"][:].tolist()
    if {*map(len, fields)} != {n_features} or len(group["indptr"]) != n_cells + 1:
        raise damaged(name, ValueError("its features or its cells do not fit the shape of its matrix"))
    genes = genes_among(name, *fields)
    matrix = SlicedMatrix(StoredSparse(group, (n_cells, n_features), name, genes.places), "columns", name)
    source = labelled(matrix, as_texts(group["barcodes"][:]), genes.names, name, notes=genes.notes)
    source.choices = ("layer",) if options.layer in matrices else ()
    return source
