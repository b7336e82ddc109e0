"""What the runner needs to know of one kind of tile: how to compute it, store it and count it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from dask.delayed import Delayed

from fabdask._engine.batches import Pace
from fabdask._prepare.plan import Plan
from fabdask._stats.layout import TileIndex
from fabdask._stats.shortlist import Shortlist
from fabdask._stats.tile import Tally, Tile
from fabdask._store.folder import Claim
from fabdask._store.location import Location
from fabdask._store.memento import Memento
from fabdask._store.result import TileStore
from fabdask._store.summary import Summary, TileRecord

Counter = Callable[[Any], Tally]


@dataclass(frozen=True)
class Finished:
    index: TileIndex
    tally: Tally
    record: TileRecord
    tile: Tile | None
    """Sent back only if there is no store."""


@dataclass(frozen=True)
class Sink:
    """Where a task puts its finished tiles: into a store that the run has claimed, or else into its own result."""

    store: TileStore | None = None
    claim: Claim | None = None

    def put(
        self, index: TileIndex, tile: Any, record: TileRecord, counter: Counter, strong: Shortlist | None = None
    ) -> Finished:
        if self.store and self.claim:
            self.store.write(self.claim, index, tile, record, strong)
        return Finished(index, counter(tile), record, None if self.store else tile)


class Work(ABC):
    """A plan whose cohorts are prepared. It stays in the process that started the run, and its graphs travel."""

    memento: Memento

    def __init__(self, plan: Plan, scratch: Location | None) -> None:
        """A subclass prepares its cohorts here: below `scratch`, which the workers share, or else in memory."""
        self.plan = plan

    @property
    @abstractmethod
    def arrays(self) -> tuple[str, ...]:
        """The names of a tile's arrays that are stored."""

    @property
    @abstractmethod
    def pace(self) -> Pace: ...

    @abstractmethod
    def graphs(self, batch: list[TileIndex], sink: Sink) -> list[Delayed]:
        """For some neighbouring tiles. Each gives a list of what `sink.put` returned, and all give every tile once."""

    @abstractmethod
    def counter(self, index: TileIndex) -> Counter:
        """What counts this tile's p-values, when it is computed or is read back from a store. It must pickle."""

    @abstractmethod
    def conclude(self, records: list[TileRecord], summary: Summary) -> dict[str, Any]:
        """The attributes of the finished result."""
