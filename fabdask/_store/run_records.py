"""The small records that are kept beside a result's tiles, as NumPy archives."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, field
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

    seal: int = 0
    n_unsupported: int = 0
    sample: np.ndarray = field(default_factory=lambda: np.zeros(0, SAMPLE))
    """A few of the tile's pairs, drawn at random, for plots."""
    trial: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Its strongest pairs under other priors, from which the sources are judged."""


@dataclass(frozen=True)
class Weighting:
    counts: WeightedCounts
    balance: np.ndarray
    """Tile rows x tile columns x (level, scale)."""


@dataclass(frozen=True)
class Summary:
    """What q-values and plots need of all pairs."""

    histograms: dict[str, Histogram]
    weighting: Weighting | None
    sample: np.ndarray

    def to_arrays(self) -> dict[str, Any]:
        histograms = dict(self.histograms)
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
        names = [name.removesuffix("_bins") for name in arrays if name.endswith("_bins")]
        histograms = {name: Histogram(arrays[f"{name}_bins"], arrays[f"{name}_counts"]) for name in names}
        weighting = None
        if "balance" in arrays:
            sums = float(arrays["null_weight"]), float(arrays["max_weight"])
            counts = WeightedCounts(histograms.pop("weighted"), *sums, histograms.pop("large", None))
            weighting = Weighting(counts, arrays["balance"])
        return cls(histograms, weighting, arrays["sample"])


@dataclass(frozen=True)
class GeneRecord:
    """What a result keeps of each gene, in the stored order of genes."""

    shapes: np.ndarray | None = None
    """Each gene's skewness, kurtosis and largest possible score, if the null is guarded."""
    symbols: np.ndarray | None = None


@dataclass(frozen=True)
class RunRecords:
    """All that a finished result holds besides its attributes and its tiles."""

    genes: list[str]
    position: np.ndarray
    """Each gene's place in the order of the input."""
    summary: Summary
    gene_record: GeneRecord
    cohorts: list[dict[str, np.ndarray]]
    """The record of each tested cohort, from which `Cohort.restored` makes it again."""
