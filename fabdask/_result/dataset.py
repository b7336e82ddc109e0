"""A result as a labelled xarray Dataset, and the way back from a Dataset to the run that made it."""

from __future__ import annotations

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import Any

import dask.array as da
import google_crc32c
import numpy as np
import xarray as xr

from fabdask._errors import InputError
from fabdask._result.cells_of_tiles import as_slice, by_block
from fabdask._result.kinds import Outcome, open_outcome
from fabdask._shared_state import Cache
from fabdask._store.location import Location
from fabdask._store.result import DIMS, HeldResult

ResultOrPath = xr.Dataset | str | os.PathLike[str]

_HANDLE = "fabdask"
"""The key under which a Dataset's encoding holds its `Outcome`."""
_CELLS = Cache(128 * 2**20)


@dataclass(frozen=True)
class _Variable:
    """One variable of a stored result, as an array that Dask can slice. Only the cells of the slice are computed."""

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
        return np.dtype(bool if self.outcome.kind.variables[self.name].dtype is bool else np.float64)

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
    """The run's variables, with both triangles filled in. They are lazy if the result is stored."""
    attributes, layout = {**outcome.result.attributes, "adjust": outcome.adjust}, outcome.layout
    genes, (rows, columns) = outcome.result.labels()[0], _all_places(outcome)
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
        {
            name: (DIMS, values, {"long_name": outcome.kind.variables[name].description})
            for name, values in data.items()
        },
        coords=coordinates,
        attrs={name: value for name, value in attributes.items() if name not in ("format", "arrays")},
    )
    dataset.encoding[_HANDLE] = outcome
    outcome.verified.update(_fingerprint(dataset, name, [rows, columns]) for name in data)
    return dataset


def _all_places(outcome: Outcome) -> list[np.ndarray]:
    """The positions in the store of the rows and of the columns of a whole result."""
    return [np.arange(outcome.layout.n_rows), np.argsort(outcome.result.labels()[1])[outcome.layout.first_column :]]


def as_result(result: ResultOrPath, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """The Dataset for an argument that may be a result or its path."""
    if isinstance(result, str | os.PathLike):
        return open_result(result, storage_options=storage_options)
    if not isinstance(result, xr.Dataset) or not all(dim in result.coords for dim in DIMS):
        raise InputError(
            f"Expected a result, not {type(result).__name__}. Give what correlation_test or open_result returned."
        )
    if any(result[dim].dims not in ((), (dim,)) for dim in DIMS):
        raise InputError(
            "The dimensions of this Dataset are no longer gene_a and gene_b. Give the result with its own dimensions, "
            "and select genes with lists of names, as in result.sel(gene_a=[...])."
        )
    return result


def outcome_of(result: xr.Dataset) -> Outcome:
    """The whole run behind a Dataset, or behind a selection from one.

    Summaries, modules, plots and reports read the run and not the Dataset, and they all reach it through this
    function. So it refuses a Dataset whose values are no longer the run's. For a result in memory, that check takes a
    checksum of every variable: call this once and pass the outcome on.
    """
    return _checked_run(result)[0]


def _checked_run(result: xr.Dataset) -> tuple[Outcome, list[np.ndarray]]:
    """The run, and the positions in its store of the Dataset's rows and columns."""
    remedy = (
        "Give the result as correlation_test, compare or open_result returned it, or a selection of its genes. "
        "For the q-values of another FDR procedure, use `fabdask.readjust`."
    )
    if (outcome := result.encoding.get(_HANDLE)) is None:
        raise InputError(
            "This Dataset is no longer linked to the run that made it, as happens with arithmetic, `where` or saving. "
            f"{remedy}"
        )
    names = [name for name in outcome.variables if name in result]
    if stored := unchanged_in_store(result, names):
        return stored
    places = _places_by_name(result, outcome) or _all_places(outcome)  # The genes of a whole result may have new names.
    if [result[dim].size for dim in DIMS] != [len(side) for side in places]:
        raise InputError(f"The genes of this Dataset are not those of its run: some were renamed or added. {remedy}")
    fingerprints = {name: _fingerprint(result, name, places) for name in names}
    unknown = [name for name in names if fingerprints[name] not in outcome.verified]
    if changed := _first_changed(result, unknown, outcome, places):
        raise InputError(
            f"The values of {changed} in this Dataset were changed, and this function would use the run's original "
            f"values. Only discoveries, partners, degree, adjacency and export can use changed values. {remedy}"
        )
    outcome.verified.update(fingerprints.values())
    return outcome, places


def unchanged_in_store(result: xr.Dataset, names: Sequence[str]) -> tuple[Outcome, list[np.ndarray]] | None:
    """The run and the positions of the rows and columns, if these variables are known to be the stored ones.

    Dask gives two arrays the same name only if they are computed alike. So this selects the Dataset's genes from the
    whole result, and compares the names. Nothing is computed. A selection that was made in another way is not
    recognised, and its values are then read from the Dataset itself, which is only slower.
    """
    outcome = result.encoding.get(_HANDLE)
    if outcome is None or isinstance(outcome.result, HeldResult) or not set(names) <= set(outcome.variables):
        return None
    given = [(result[name].dims, getattr(result[name].data, "name", None)) for name in names]
    if given == [(DIMS, _lazy_name(outcome, name)) for name in names]:
        return outcome, _all_places(outcome)
    if (places := _places_by_name(result, outcome)) is None:
        return None
    whole, choices = as_dataset(outcome)[list(names)], []
    for indices in _indices_in_whole(result, outcome, places).values():
        span = as_slice(indices)
        choices.append([span, indices] if span else [indices])
    for a, b in product(*choices):
        for steps in [{"gene_a": a, "gene_b": b}], [{"gene_a": a}, {"gene_b": b}], [{"gene_b": b}, {"gene_a": a}]:
            selected = reduce(xr.Dataset.isel, steps, whole)
            if given == [(selected[name].dims, selected[name].data.name) for name in names]:
                return outcome, places
    return None


def _indices_in_whole(result: xr.Dataset, outcome: Outcome, places: list[np.ndarray]) -> dict[str, np.ndarray]:
    """For each dimension, the indices that select the genes at these stored positions from the whole result."""
    indices = {}
    for dim, side, chosen in zip(DIMS, _all_places(outcome), places, strict=True):
        order = np.argsort(side)
        indices[dim] = order[np.searchsorted(side, chosen, sorter=order)].reshape(result[dim].shape)
    return indices


def _places_by_name(result: xr.Dataset, outcome: Outcome) -> list[np.ndarray] | None:
    """The positions in the store of the Dataset's rows and columns. None if the run lacks one of their names."""
    genes, places = outcome.result.labels()[0], []
    for dim, side in zip(DIMS, _all_places(outcome), strict=True):
        place = {genes[index]: index for index in side.tolist()}
        places.append(np.array([place.get(gene, -1) for gene in np.atleast_1d(result[dim].values)], dtype=np.intp))
    return None if any((side < 0).any() for side in places) else places


def _fingerprint(result: xr.Dataset, name: str, places: list[np.ndarray]) -> Hashable:
    """A value that changes whenever a variable or its genes do, even if the change is made in place."""
    variable = result[name].variable
    genes = tuple(_checksum(side) for side in places)
    if isinstance(variable.data, da.Array):
        return name, genes, variable.dims, variable.data.name
    return name, genes, variable.dims, variable.shape, variable.dtype, _checksum(variable.values)


def _checksum(values: np.ndarray) -> int:
    return int(google_crc32c.value(values.ravel()))


def _first_changed(result: xr.Dataset, names: list[str], outcome: Outcome, places: list[np.ndarray]) -> str | None:
    """The first of these variables that differs from the run's in some pair. The diagonal holds no pair."""
    dims = {dim for dim in DIMS if dim in result.dims}
    for name in names:
        if set(result[name].dims) != dims or result[name].dtype.kind not in "fiub":
            return name
    if not names:
        return None
    square = result[names].expand_dims([dim for dim in DIMS if dim not in dims]).transpose(*DIMS)
    for (_, down), (_, across) in product(*(by_block(side, outcome.layout.block) for side in places)):
        rows, columns = places[0][down], places[1][across]
        given, cells = square.isel(gene_a=down, gene_b=across).compute(), outcome.cells(rows, columns)
        for name in names:
            same = np.isclose(given[name].values, cells[name], rtol=1e-9, atol=0, equal_nan=True)
            if not (same | (rows[:, None] == columns)).all():
                return name
    return None


def open_result(path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a stored result without loading it.

    Values are read when they are used, so ``result.sel(gene_a="TP53")`` reads only the tiles of that gene.

    Parameters
    ----------
    path : str or path
        The folder or fsspec URL that was given as `store`, or as the output of the command.
    storage_options : mapping, optional
        Passed to fsspec, for a URL that needs credentials or other settings.

    Returns
    -------
    xarray.Dataset
        The result, with the dimensions ``gene_a`` and ``gene_b``, as `correlation_test` or `compare` returned it.

    Raises
    ------
    InputError
        If the store is unfinished or damaged, or is not a result.

    Examples
    --------
    >>> import fabdask, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "result.zarr")
    ...     _ = fabdask.correlation_test(fabdask.simulate(n_genes=20).data, store=path)
    ...     fabdask.open_result(path)["r"].sel(gene_a="gene01").values.shape
    (20,)
    """
    return as_dataset(open_outcome(Location.of(path, storage_options)))


def readjust(result: ResultOrPath, adjust: str) -> xr.Dataset:
    """Give a result the q-values of another false discovery rate (FDR) procedure.

    No correlation is computed again, and the store is not changed. The adjustment is over all pairs of the run, even
    if `result` is a selection.

    Parameters
    ----------
    result : xarray.Dataset or path
        A result, a selection from one, or the path of a stored one. A result whose values were changed is refused.
    adjust : {"bh", "by", "weighted_bh", "storey", "weighted"}
        The procedure, as in `correlation_test`. "storey" and "weighted" estimate the share of true null hypotheses.
        They find more pairs, but exceed their level when a few strong modules dominate the data. A comparison has no
        prior, and so cannot take the two weighted procedures.

    Returns
    -------
    xarray.Dataset
        The same genes and p-values, with new q-values.

    Examples
    --------
    >>> import fabdask
    >>> result = fabdask.correlation_test(fabdask.simulate(n_genes=20).data)
    >>> stricter = fabdask.readjust(result, "by")
    >>> len(fabdask.discoveries(stricter)) < len(fabdask.discoveries(result))
    True
    """
    result = as_result(result)
    outcome, places = _checked_run(result)
    adjusted = as_dataset(outcome.readjusted(adjust))
    for dim, indices in _indices_in_whole(result, outcome, places).items():
        if not np.array_equal(indices, np.arange(adjusted.sizes[dim])):
            adjusted = adjusted.isel({dim: indices})
    return adjusted.assign_coords(result.coords)
