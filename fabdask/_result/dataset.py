"""A result as a labelled xarray Dataset: square, symmetric, and derived from the stored triangle on demand."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from fabdask._checks import check_choice
from fabdask._errors import InputError
from fabdask._options.settings import ADJUSTMENTS
from fabdask._result.comparison import outcome_for
from fabdask._result.outcome import Outcome
from fabdask._store.location import Location
from fabdask._store.result import DIMS, HeldResult, StoredResult
from fabdask._threads import Cache

_HANDLE = "fabdask"
_CELLS = Cache(128 * 2**20)


@dataclass(frozen=True)
class _Variable:
    """One variable, as something that Dask can slice. Dask hands it the final slice, so a row costs a row."""

    outcome: Outcome
    name: str
    rows: np.ndarray
    columns: np.ndarray
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(bool if self.name == "unsupported" else np.float64)

    def __getitem__(self, key: tuple[Any, Any]) -> np.ndarray:
        rows, columns = self.rows[key[0]], self.columns[key[1]]
        a, b = np.atleast_1d(rows, columns)
        if not (len(a) and len(b)):
            return np.empty(rows.shape + columns.shape, self.dtype)
        identity = self.outcome.token, a.tobytes(), b.tobytes()
        cells = _CELLS.get(identity, 36 * len(a) * len(b) + 2**16, lambda: self.outcome.cells(a, b))
        return cells[self.name].reshape(rows.shape + columns.shape)


def _lazy_name(outcome: Outcome, variable: str) -> str:
    return f"{variable}-{outcome.token}"


def as_dataset(outcome: Outcome) -> xr.Dataset:
    """Lazy if the result is stored, and in memory otherwise."""
    attributes, layout = {**outcome.result.attributes, "adjust": outcome.adjust}, outcome.layout
    genes, position = outcome.result.labels()
    rows, columns = np.arange(layout.n_rows), np.argsort(position)[layout.first_column :]
    sources = [_Variable(outcome, name, rows, columns) for name in outcome.variables]
    data: dict[str, Any]
    if isinstance(outcome.result, HeldResult):
        data = {source.name: np.empty(source.shape, source.dtype) for source in sources}
        for i, j in product(range(layout.grid[0]), range(-(-len(columns) // layout.block))):
            cells = outcome.cells(rows[layout.rows(i)], columns[layout.columns(j)])
            for name, values in data.items():
                values[layout.cells((i, j))] = cells[name]
    else:
        data = {
            source.name: da.from_array(
                source,
                chunks=layout.block,
                name=_lazy_name(outcome, source.name),
                meta=np.empty((0, 0), source.dtype),
                fancy=False,
                asarray=True,
            )
            for source in sources
        }
    labels = np.array(genes, dtype=object)
    coordinates: dict[str, Any] = {"gene_a": labels[rows], "gene_b": labels[columns]}
    if (symbols := outcome.result.gene_record().symbols) is not None:
        symbols = symbols.astype(object)
        coordinates |= {"label_a": ("gene_a", symbols[rows]), "label_b": ("gene_b", symbols[columns])}
    dataset = xr.Dataset(
        {name: (DIMS, values, {"long_name": outcome.variables[name]}) for name, values in data.items()},
        coords=coordinates,
        attrs={name: value for name, value in attributes.items() if name not in ("format", "arrays")},
    )
    dataset.encoding[_HANDLE] = outcome
    return dataset


def as_result(result: xr.Dataset | str | os.PathLike[str]) -> xr.Dataset:
    """Every function that takes a result also takes its path."""
    if isinstance(result, str | os.PathLike):
        return open_result(result)
    if not isinstance(result, xr.Dataset) or not all(dim in result.coords for dim in DIMS):
        raise InputError(
            f"Expected a result, not {type(result).__name__}. Give what correlation_test or open_result returned."
        )
    return result


def find_outcome(result: xr.Dataset) -> Outcome | None:
    return result.encoding.get(_HANDLE)


def stored_places(result: xr.Dataset, names: list[str]) -> list[np.ndarray] | None:
    """Where the rows and columns of a lazy result are in its store, if indexing is all that these variables met."""
    if (outcome := find_outcome(result)) is None:
        return None
    selected = False
    for name in names:
        layers = set(getattr(getattr(result[name].data, "dask", None), "layers", ()))
        own = _lazy_name(outcome, name)
        later = layers - {own, f"original-{own}"}
        if own not in layers or not all(layer.startswith("getitem-") for layer in later):
            return None
        selected |= bool(later)
    genes, position = outcome.result.labels()
    sides = [np.arange(outcome.layout.n_rows), np.argsort(position)[outcome.layout.first_column :]]
    if not selected:  # The genes may have been given new names.
        return sides
    places = []
    for dim, side in zip(DIMS, sides, strict=True):
        place = {genes[index]: index for index in side}
        places.append(np.array([place.get(gene, -1) for gene in np.atleast_1d(result[dim].values)], dtype=int))
    return None if any((side < 0).any() for side in places) else places


def outcome_of(result: xr.Dataset) -> Outcome:
    """The whole run behind a Dataset, or behind a selection of one."""
    if (outcome := find_outcome(result)) is None:
        raise InputError(
            "This Dataset has lost its tie to the run that made it, as happens with arithmetic, `where` or saving. "
            "Give what correlation_test or open_result returned, or a selection of it."
        )
    return outcome


def open_result(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a stored result, lazily: ``result.sel(gene_a="TP53")`` reads only that gene's tiles.

    `path` is a local path or an fsspec URL, to which `storage_options` belong. An unfinished or damaged store
    raises `InputError`.
    """
    return as_dataset(outcome_for(StoredResult(Location.of(path, storage_options))))


def readjust(result: xr.Dataset | str | os.PathLike[str], adjust: str) -> xr.Dataset:
    """The same result with the q-values of another FDR procedure: "bh", "by", "weighted_bh", "storey" or "weighted".

    No correlation is computed again, and the store is not changed. The adjustment is over all pairs of the run, even
    if `result` is a selection. "storey" and "weighted" estimate the share of true nulls: they find more pairs, but
    they exceed their level when a few strong modules dominate the data.
    """
    result = as_result(result)
    adjusted = as_dataset(outcome_of(result).readjusted(check_choice("adjust", adjust, ADJUSTMENTS)))
    changed = [dim for dim in DIMS if not np.array_equal(result[dim].values, adjusted[dim].values)]
    return adjusted.sel({dim: result[dim].values for dim in changed})
