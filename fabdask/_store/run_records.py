"""The small records that are kept beside a result's tiles, as NumPy archives."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._stats.fdr import Histogram, WeightedCounts
from fabdask._store.arrays import damaged
from fabdask._store.location import Location

SAMPLE = np.dtype([(name, "f4") for name in ("external_z", "z", "prior_mean", "offset", "log10_p_umpu", "log10_p_fab")])


def save(location: Location, run_id: str, arrays: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, run_id=run_id, members=list(arrays), **arrays)
    location.write(buffer.getvalue())


def load(location: Location, run_id: str) -> dict[str, np.ndarray]:
    """The arrays of an archive, whose checksums and run are checked."""
    try:
        content = io.BytesIO(location.read())
    except FileNotFoundError as error:
        raise damaged(location, error) from error
    try:
        with zipfile.ZipFile(content) as archive:
            arrays = {name: _member(archive, name) for name in _member(archive, "members").tolist()}
            written_by = str(_member(archive, "run_id"))
    except Exception as error:  # A flipped bit in a header can raise almost anything.
        raise damaged(location, error) from error
    if written_by != run_id:
        raise damaged(location, "it is of another run; if the result was replaced, open it again")
    return arrays


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Reading all of it checks its sum, which `numpy.load` can stop short of."""
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


@dataclass(frozen=True)
class TileRecord:
    """Written after a tile's chunks, and so the sign that the tile is finished."""

    seal: int
    n_unsupported: int
    sample: np.ndarray
    """A few of the tile's pairs, drawn at random, for plots."""
    trial: np.ndarray
    """Its strongest pairs under other priors, from which the sources are judged."""


@dataclass(frozen=True)
class Weighting:
    counts: WeightedCounts
    balance: np.ndarray
    """Tile rows x tile columns x (level, scale)."""


@dataclass(frozen=True)
class Summary:
    """What q-values and plots need of all pairs."""

    umpu: Histogram
    fab: Histogram
    weighting: Weighting | None
    sample: np.ndarray

    def to_arrays(self) -> dict[str, Any]:
        histograms = {"umpu": self.umpu, "fab": self.fab}
        arrays: dict[str, Any] = {"sample": self.sample}
        if self.weighting:
            counts = self.weighting.counts
            histograms["weighted"] = counts.histogram
            if counts.large is not None:
                histograms["large"] = counts.large
            arrays.update(null_weight=counts.null_weight, max_weight=counts.max_weight, balance=self.weighting.balance)
        for name, histogram in histograms.items():
            arrays[f"{name}_bins"], arrays[f"{name}_counts"] = histogram.bins, histogram.counts
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Summary:
        def histogram(name: str) -> Histogram:
            return Histogram(arrays[f"{name}_bins"], arrays[f"{name}_counts"])

        weighting = None
        if "balance" in arrays:
            large = histogram("large") if "large_bins" in arrays else None
            sums = float(arrays["null_weight"]), float(arrays["max_weight"])
            counts = WeightedCounts(histogram("weighted"), *sums, large)
            weighting = Weighting(counts, arrays["balance"])
        return cls(histogram("umpu"), histogram("fab"), weighting, arrays["sample"])


@dataclass(frozen=True)
class GeneRecord:
    """What a result keeps of each gene, in the stored order of genes."""

    shapes: np.ndarray | None = None
    """Each gene's skewness, kurtosis and largest possible score, if the null is guarded."""
    symbols: np.ndarray | None = None

    def shapes_of(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray] | None:
        return None if self.shapes is None else (self.shapes[rows], self.shapes[columns])


@dataclass(frozen=True)
class Recipe:
    """How to get the tested values again from the same data, and how to know them."""

    reading: np.ndarray
    """The options of the reader, as JSON."""
    samples: np.ndarray
    rows: np.ndarray
    """The names of the samples, and their places in the data."""
    sketch: np.ndarray
    design: np.ndarray | None = None
    share: np.ndarray | None = None
    dispersion: np.ndarray | None = None
    cells: np.ndarray | None = None
    cell_rows: np.ndarray | None = None
    cell_sums: np.ndarray | None = None
    """With subjects: the combined samples' names, their places in the data, and each one's subject."""
    sums: np.ndarray | None = None
    """The names of all subjects."""
    library_sizes: np.ndarray | None = None
    """For logcpm with size factors: each sample's effective library size."""
    factor_vectors: np.ndarray | None = None
    factor_ratios: np.ndarray | None = None
    factor_strengths: np.ndarray | None = None
    """The hidden factors that were damped, as in `HiddenFactors`."""


@dataclass(frozen=True)
class Provenance:
    genes: GeneRecord
    recipe: Recipe
    recipe_b: Recipe | None = None
    """The recipe of the second group of a comparison."""


def present(record: GeneRecord | Recipe) -> dict[str, np.ndarray]:
    return {name: array for name, array in vars(record).items() if array is not None}
