"""All that the planner and the runner know of a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.methods.linking import Pairs, Prior
from fabdask._stats.samples import Reading


class Parts(Protocol):
    """A fit that goes on in `count` parts, each a task of its own."""

    def replicates(self, index: int, count: int) -> np.ndarray:
        """Pairs x resamples of z, for one part."""

    def fit(self, replicated: np.ndarray, index: int, count: int) -> np.ndarray: ...

    def assemble(self, fits: Sequence[np.ndarray]) -> Prior: ...


@dataclass(frozen=True)
class Method(ABC):
    settings: Settings

    unused: ClassVar[tuple[str, ...]] = ()
    """The options that have no effect on it."""
    needs_cohort: ClassVar[bool] = False
    """Whether it cannot do without external correlations."""
    regresses: ClassVar[bool] = False
    """Whether it fits one regression to a tile, and so weighs each source and gives most pairs one prior variance.

    If not, it ranks pairs by their sources, which must then be in double precision, or rounding could be seen.
    """

    @abstractmethod
    def fit(self, pairs: Pairs) -> Reading[Prior | Parts]:
        """Each pair's prior, which must be independent of its own z. `Parts` instead, if `count_parts` is not 0."""

    def count_parts(self, n_pairs: int, has_gaps: bool) -> int:
        return 0

    def extra_bytes(self, cells: int, block: int) -> int:
        """What a worker needs for a tile, beyond what it needs with every method."""
        return 0

    def doubts(self, n: int, tile_pairs: int) -> Iterator[str]:
        """Why p-values may be too small on n samples. Raises InputError for settings that cannot be run."""
        return iter(())
