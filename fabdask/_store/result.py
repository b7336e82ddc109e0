"""The result store: one triangle of tiles, their records, and the summary. See docs/reference/store-formats.md."""

from __future__ import annotations

import json
import math
import uuid
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fabdask._errors import StoreError
from fabdask._stats import tile
from fabdask._stats.differential import ChangeTile
from fabdask._stats.tile import StrongPairs, Tile
from fabdask._stats.tile_layout import Layout, TileIndex
from fabdask._store import output_files
from fabdask._store import run_records as records
from fabdask._store.arrays import StoredArray, concurrently, damaged, write_root
from fabdask._store.folder_ownership import Claim, Folder, Format
from fabdask._store.location import Location
from fabdask._store.older_formats import is_format_1, upgraded
from fabdask._store.run_records import GeneRecord, Provenance, Recipe, Summary, TileRecord, present

ARRAYS = {
    "r": (np.float64, "correlation; NaN where gene_a is not before gene_b, and for untestable pairs"),
    "n": (np.int32, "samples that the pair shares"),
    "prior_mean": (np.float32, "prior mean of z"),
    "prior_var": (np.float32, "prior variance of z; infinite where there is no prior"),
    "unsupported": (np.bool_, "the correlation rests on one or two samples"),
    "group": (np.int32, "the pair's group within its tile, or -1"),
    "max_score": (np.float32, "size of the normal score of a second test, to which |Z| is lowered"),
    "r_a": (np.float64, "correlation in the first group"),
    "r_b": (np.float64, "correlation in the second group"),
    "n_a": (np.int32, "samples that the pair shares in the first group"),
    "n_b": (np.int32, "samples that the pair shares in the second group"),
    "score": (
        np.float32,
        "size of the difference's normal score; NaN where no pair was tested",
    ),
}
CHANGE_ARRAYS = ("r_a", "r_b", "n_a", "n_b", "score")
"""The arrays that a comparison stores."""
LABELS = ("gene_a", "gene_b", "position")
FORMAT = Format("fabdask-result", 3, "result", (*ARRAYS, *LABELS))
DIMS = ("gene_a", "gene_b")
_NOISY = ("r", "prior_mean", "r_a", "r_b", "score")
"""Compression would save a twentieth of these, and make them three times slower to read."""
_CACHED_PAIRS = 10**7


def seal(tile: Tile | ChangeTile) -> int:
    """A sum of a tile's bits. It ties the chunks to their place and run, which their own checksums cannot."""
    if isinstance(tile, ChangeTile):
        summed, sampled = [tile.r_a, tile.r_b, tile.score], [tile.n_a, tile.n_b]
    else:
        summed, sampled = [tile.r, tile.prior_mean], [tile.n, tile.prior_var]
        summed += [] if tile.max_score is None else [tile.max_score]
    total = sum(int(np.ascontiguousarray(part).view(f"u{part.itemsize}").sum(dtype=np.uint64)) for part in summed)
    for part in sampled:
        total += int(part.reshape(-1)[-1:].view(np.uint32)[0])
    return total % 2**63


def _label_seal(genes: list[str], position: np.ndarray) -> int:
    return zlib.crc32(json.dumps([genes, position.tolist()]).encode())


@dataclass(frozen=True)
class TileStore:
    """The part of a result store that tasks read and write."""

    location: Location
    layout: Layout
    run_id: str
    """The same for all runs with the same inputs and settings."""
    names: tuple[str, ...]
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

        def create(name: str) -> None:
            dtype, description = ARRAYS[name]
            shuffle = None if name in _NOISY else True
            StoredArray.create(self.location / name, shape, chunks, dtype, DIMS, shuffle, {"long_name": description})

        concurrently(self.location, [partial(create, name) for name in self.names])

    def recorded(self) -> set[TileIndex]:
        """The tiles that were finished."""
        found = set((self.location / "run" / "tiles").children())
        return {(i, j) for i, j in self.layout.tiles() if f"{i}.{j}.npz" in found}

    def write(
        self,
        claim: Claim,
        index: TileIndex,
        tile: Tile | ChangeTile,
        record: TileRecord,
        strong: StrongPairs | None = None,
    ) -> None:
        def write(name: str) -> None:
            self._array(name)[self.layout.cells(index)] = np.broadcast_to(getattr(tile, name), self.layout.shape(index))
            if name in _NOISY and self.location.is_local and self.layout.n_pairs > _CACHED_PAIRS:
                output_files.release(f"{self.location.url}/{name}/c/{index[0]}/{index[1]}")

        *first, last = sorted(self.names, key=lambda name: name in ("r", "score"))
        writes = [partial(write, name) for name in first]
        if strong:
            arrays = {"seal": record.seal, "floor": strong.floor, "places": strong.places, **strong.pairs.arrays()}
            writes.insert(0, partial(records.save, self._shortlist(index), self.run_id, arrays))
        claim.check()
        concurrently(self.location, writes)
        write(last)  # With r last, a run that has lost its store and writes on leaves a tile whose seal does not fit.
        records.save(self._record(index), self.run_id, vars(record))

    def read_record(self, index: TileIndex) -> TileRecord:
        arrays = records.load(self._record(index), self.run_id)
        return TileRecord(int(arrays["seal"]), int(arrays["n_unsupported"]), arrays["sample"], arrays["trial"])

    def read(self, index: TileIndex, expected_seal: int) -> Any:
        """A `Tile`, or of a comparison a `ChangeTile`."""
        reads = [partial(self._array(name).__getitem__, self.layout.cells(index)) for name in self.names]
        arrays = dict(zip(self.names, concurrently(self.location, reads), strict=True))
        for name in {"n", "prior_var", "n_a", "n_b"} & set(arrays):
            if arrays[name].min() == arrays[name].max():
                arrays[name] = np.array(arrays[name][0, 0])
        tile = ChangeTile(**arrays) if self.names == CHANGE_ARRAYS else Tile(**arrays)
        if seal(tile) != expected_seal:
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
        return StrongPairs(float(arrays.pop("floor")), arrays.pop("places"), Tile(**arrays))

    def finish(
        self,
        claim: Claim,
        attributes: Mapping[str, Any],
        genes: list[str],
        position: np.ndarray,
        seals: np.ndarray,
        summary: Summary,
        provenance: Provenance,
    ) -> None:
        """Write all that is not a tile, and last of all the root, which makes the store whole."""
        claim.check()
        run = claim.folder.run
        archives = {
            "summary": summary.to_arrays(),
            "genes": present(provenance.genes),
            "recipe": present(provenance.recipe),
            **({"recipe_b": present(provenance.recipe_b)} if provenance.recipe_b else {}),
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
        write_root(self.location, attributes, [*self.names, *LABELS])


class StoredResult:
    """A finished result store, opened for reading."""

    def __init__(self, location: Location) -> None:
        self.attributes = attributes = upgraded(Folder(location, FORMAT).attributes())
        self.layout = Layout.of(attributes)
        self.location = location
        self._tiles = TileStore(location, self.layout, attributes["run_id"], tuple(attributes["arrays"].split()))
        self._seals = records.load(location / "run" / "seals.npz", attributes["run_id"])
        self.token = self._tiles.token

    def labels(self) -> tuple[list[str], np.ndarray]:
        """The genes in stored order, and the place of each in the input."""
        genes, position = StoredArray(self.location / "gene_b")[:].tolist(), StoredArray(self.location / "position")[:]
        if "labels" in self._seals and self._seals["labels"] != _label_seal(genes, position):
            raise damaged(self.location, "its genes are not those that its run wrote")
        return genes, position

    def tile(self, index: TileIndex) -> Tile:
        tile = self._tiles.read(index, int(self._seals["seals"][index]))
        shapes = self.gene_record().shapes_of(*self.layout.cells(index))
        return tile if shapes is None else tile.shaped(shapes)

    def strong(self, index: TileIndex, min_r: float) -> StrongPairs:
        """The pairs of a tile with at least this |r|, without their genes' shapes."""
        if min_r and not is_format_1(self.attributes) and math.prod(self.layout.shape(index)) >= tile.FEWEST_CELLS:
            kept = self._tiles.read_shortlist(index, int(self._seals["seals"][index]))
            if kept and kept.floor <= min_r:
                return kept.with_floor(min_r)
        return StrongPairs.above(min_r, self.tile(index))

    def gene_record(self) -> GeneRecord:
        return _gene_record(self._tiles) if not is_format_1(self.attributes) else GeneRecord()

    def recipe(self, second: bool = False) -> Recipe | None:
        """The recipe of the tested cohort, or of the `second` group of a comparison. Format 1 has none."""
        if is_format_1(self.attributes):
            return None
        return Recipe(**records.load(self.location / "run" / f"recipe{'_b' * second}.npz", self._tiles.run_id))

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
    genes: list[str]
    position: np.ndarray
    tiles: dict[TileIndex, Tile]
    totals: Summary
    provenance: Provenance
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def labels(self) -> tuple[list[str], np.ndarray]:
        return self.genes, self.position

    def tile(self, index: TileIndex) -> Tile:
        return self.tiles[index]

    def strong(self, index: TileIndex, min_r: float) -> StrongPairs:
        return StrongPairs.above(min_r, self.tiles[index])

    def summary(self) -> Summary:
        return self.totals

    def gene_record(self) -> GeneRecord:
        return self.provenance.genes

    def recipe(self, second: bool = False) -> Recipe | None:
        return self.provenance.recipe_b if second else self.provenance.recipe


Result = StoredResult | HeldResult
