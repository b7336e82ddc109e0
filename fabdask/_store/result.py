"""The result store: one triangle of tiles, their records, and the summary. See docs/reference/store-formats.md."""

from __future__ import annotations

import json
import math
import uuid
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fabdask._errors import StoreError
from fabdask._messages import group_letter
from fabdask._stats import tile
from fabdask._stats.tile import Arrays, StrongPairs
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store import output_files
from fabdask._store import run_records as records
from fabdask._store.arrays import StoredArray, damaged, write_root
from fabdask._store.folder_ownership import Claim, Format
from fabdask._store.location import Location, concurrently
from fabdask._store.older_formats import EARLIER_ARRAYS, has_records
from fabdask._store.run_records import GeneRecord, RunRecords, Summary, TileRecord

LABELS = ("gene_a", "gene_b", "position")
FORMAT = Format("fabdask-result", 3, "result", (*EARLIER_ARRAYS.split(), *LABELS))
"""These members suffice for reading. A run takes its own from its kind, through `result_folder` in _result/kinds.py."""
DIMS = ("gene_a", "gene_b")
_CACHED_PAIRS = 10**7


@dataclass(frozen=True)
class TileArray:
    """An array that an analysis stores, with a value for each pair."""

    name: str
    dtype: type
    description: str
    is_statistic: bool = False
    """True for exactly one array of an analysis. It may have a sign, and is NaN where no pair was tested."""
    is_often_constant: bool = False
    """Whether all pairs of a tile often share one value, as they do a sample size. It is then handled as a scalar."""
    is_noisy: bool = False
    """Whether to store it uncompressed. Compressed correlations are 5% smaller, and three times slower to read."""
    is_sealed: bool = True
    """Whether it counts towards the seal of its tile."""


def statistic_of(arrays: Iterable[TileArray]) -> str:
    (name,) = (array.name for array in arrays if array.is_statistic)
    return name


def _cohort_record(number: int) -> str:
    return f"recipe_{group_letter(number)}" if number else "recipe"


def _label_seal(genes: list[str], position: np.ndarray) -> int:
    return zlib.crc32(json.dumps([genes, position.tolist()]).encode())


@dataclass(frozen=True)
class TileStore:
    """The part of a result store that tasks read and write."""

    location: Location
    layout: Layout
    run_id: str
    """The same for all runs with the same inputs and settings."""
    arrays: tuple[TileArray, ...]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def _array(self, name: str) -> StoredArray:
        return StoredArray(self.location / name, self.token)

    def _record(self, index: TileIndex) -> Location:
        return self.location / "run" / "tiles" / f"{index[0]}.{index[1]}.npz"

    def _shortlist(self, index: TileIndex) -> Location:
        return self.location / "run" / "strong" / f"{index[0]}.{index[1]}.npz"

    def create(self) -> None:
        """Write the arrays' metadata. Chunks of an earlier run of the same plan stay."""
        shape, chunks = (self.layout.n_rows, self.layout.n_genes), (self.layout.block,) * 2

        def create(array: TileArray) -> None:
            shuffle, attributes = None if array.is_noisy else True, {"long_name": array.description}
            StoredArray.create(self.location / array.name, shape, chunks, array.dtype, DIMS, shuffle, attributes)

        concurrently(self.location, [partial(create, array) for array in self.arrays])

    def seal(self, tile: Arrays) -> int:
        """A sum of a tile's bits. It ties the chunks to their place and run, which their own checksums cannot."""
        total = 0
        for array in self.arrays:
            if array.is_sealed:
                values = tile[array.name].reshape(-1)
                values = values[-1:] if array.is_often_constant else values
                total += int(values.view(f"u{values.itemsize}").sum(dtype=np.uint64))
        return total % 2**63

    def recorded(self) -> set[TileIndex]:
        """The tiles that were finished."""
        found = set((self.location / "run" / "tiles").children())
        return {(i, j) for i, j in self.layout.tiles() if f"{i}.{j}.npz" in found}

    def write(
        self, claim: Claim, index: TileIndex, tile: Arrays, record: TileRecord, strong: StrongPairs | None = None
    ) -> None:
        def write(array: TileArray) -> None:
            values = np.broadcast_to(tile[array.name], self.layout.shape(index))
            self._array(array.name)[self.layout.cells(index)] = values
            if array.is_noisy and self.location.is_local and self.layout.n_pairs > _CACHED_PAIRS:
                output_files.release(f"{self.location.url}/{array.name}/c/{index[0]}/{index[1]}")

        *first, statistic = sorted(self.arrays, key=lambda array: array.is_statistic)
        writes = [partial(write, array) for array in first]
        if strong:
            arrays = {"seal": record.seal, "floor": strong.floor, "places": strong.places, **strong.pairs}
            writes.insert(0, partial(records.save, self._shortlist(index), self.run_id, arrays))
        claim.check()
        concurrently(self.location, writes)
        # With this last, a run that has lost its store and writes on leaves a tile whose seal does not fit.
        write(statistic)
        records.save(self._record(index), self.run_id, vars(record))

    def read_record(self, index: TileIndex) -> TileRecord:
        arrays = records.load(self._record(index), self.run_id)
        return TileRecord(int(arrays["seal"]), int(arrays["n_unsupported"]), arrays["sample"], arrays["trial"])

    def read(self, index: TileIndex, expected_seal: int) -> Arrays:
        reads = [partial(self._array(array.name).__getitem__, self.layout.cells(index)) for array in self.arrays]
        tile = {}
        for array, values in zip(self.arrays, concurrently(self.location, reads), strict=True):
            is_constant = array.is_often_constant and values.min() == values.max()
            tile[array.name] = np.array(values[0, 0]) if is_constant else values
        if self.seal(tile) != expected_seal:
            raise damaged(self.location, f"tile {index} is not the one that its run wrote")
        return tile

    def read_shortlist(self, index: TileIndex, expected_seal: int) -> StrongPairs | None:
        """None if there is none, or it is damaged: the tile holds all that it does."""
        try:
            arrays = records.load(self._shortlist(index), self.run_id)
        except StoreError:
            return None
        if arrays.pop("seal") != expected_seal:
            return None
        return StrongPairs(float(arrays.pop("floor")), arrays.pop("places"), arrays)

    def finish(self, claim: Claim, attributes: Mapping[str, Any], seals: np.ndarray, kept: RunRecords) -> None:
        """Write all that is not a tile, and last of all the root, which makes the store whole."""
        claim.check()
        run, genes, position = claim.folder.run, kept.genes, kept.position
        archives = {
            "summary": kept.summary.to_arrays(),
            "genes": {name: array for name, array in vars(kept.gene_record).items() if array is not None},
            **{_cohort_record(number): record for number, record in enumerate(kept.cohorts)},
        }
        writes = [
            partial(StoredArray.write, self.location / "gene_a", genes[: self.layout.n_rows], "gene_a"),
            partial(StoredArray.write, self.location / "gene_b", genes, "gene_b"),
            partial(StoredArray.write, self.location / "position", position.astype(np.int32), "gene_b"),
            *(partial(records.save, run / f"{name}.npz", self.run_id, arrays) for name, arrays in archives.items()),
            partial(write_root, run, {}),
        ]
        concurrently(self.location, writes)
        # The seals come last, so that a run that has lost its store and writes on leaves seals that do not fit.
        records.save(run / "seals.npz", self.run_id, {"seals": seals, "labels": _label_seal(genes, position)})
        (run / "work").remove()
        claim.check()
        write_root(self.location, attributes, [*(array.name for array in self.arrays), *LABELS])


class StoredResult:
    """A finished result store, opened for reading."""

    def __init__(self, location: Location, attributes: dict[str, Any], arrays: tuple[TileArray, ...]) -> None:
        self.location, self.attributes, self.arrays = location, attributes, arrays
        self.layout = Layout.of(attributes)
        self._tiles = TileStore(location, self.layout, attributes["run_id"], arrays)
        self._seals = records.load(location / "run" / "seals.npz", attributes["run_id"])
        self.token = self._tiles.token

    def labels(self) -> tuple[list[str], np.ndarray]:
        """The genes in stored order, and the place of each in the input."""
        genes, position = StoredArray(self.location / "gene_b")[:].tolist(), StoredArray(self.location / "position")[:]
        if "labels" in self._seals and self._seals["labels"] != _label_seal(genes, position):
            raise damaged(self.location, "its genes are not those that its run wrote")
        return genes, position

    def tile(self, index: TileIndex) -> Arrays:
        return self._tiles.read(index, int(self._seals["seals"][index]))

    def strong(self, index: TileIndex, floor: float) -> StrongPairs:
        """The pairs of a tile whose statistic reaches `floor`. If the run listed them, the tile is not read."""
        if floor and math.prod(self.layout.shape(index)) >= tile.FEWEST_CELLS:
            kept = self._tiles.read_shortlist(index, int(self._seals["seals"][index]))
            if kept and kept.floor <= floor:
                return kept.with_floor(floor, statistic_of(self.arrays))
        return StrongPairs.above(floor, self.tile(index), statistic_of(self.arrays))

    def gene_record(self) -> GeneRecord:
        return _gene_record(self._tiles) if has_records(self.attributes) else GeneRecord()

    def cohort_record(self, number: int = 0) -> dict[str, np.ndarray]:
        """The record of one of the tested cohorts. It is empty if the result's release kept none."""
        if not has_records(self.attributes):
            return {}
        return records.load(self.location / "run" / f"{_cohort_record(number)}.npz", self._tiles.run_id)

    def summary(self) -> Summary:
        return _summary(self._tiles)


@lru_cache(maxsize=1)
def _summary(store: TileStore) -> Summary:
    return Summary.from_arrays(records.load(store.location / "run" / "summary.npz", store.run_id))


@lru_cache(maxsize=4)
def _gene_record(store: TileStore) -> GeneRecord:
    return GeneRecord(**records.load(store.location / "run" / "genes.npz", store.run_id))


@dataclass
class HeldResult:
    """A finished result that is held in memory. It has the methods of `StoredResult`."""

    attributes: dict[str, Any]
    layout: Layout
    arrays: tuple[TileArray, ...]
    tiles: dict[TileIndex, Arrays]
    kept: RunRecords
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def labels(self) -> tuple[list[str], np.ndarray]:
        return self.kept.genes, self.kept.position

    def tile(self, index: TileIndex) -> Arrays:
        return self.tiles[index]

    def strong(self, index: TileIndex, floor: float) -> StrongPairs:
        return StrongPairs.above(floor, self.tiles[index], statistic_of(self.arrays))

    def summary(self) -> Summary:
        return self.kept.summary

    def gene_record(self) -> GeneRecord:
        return self.kept.gene_record

    def cohort_record(self, number: int = 0) -> dict[str, np.ndarray]:
        return self.kept.cohorts[number]


Result = StoredResult | HeldResult
