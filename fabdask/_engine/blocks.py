"""How a task gets at the standardised samples of its blocks of genes."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from fabdask._cache import Cache
from fabdask._cluster.runner import stop_if_abandoned
from fabdask._stats.samples import BAND_HEIGHT, Genes, Samples, has_gaps
from fabdask._store.arrays import StoredArray

Array = StoredArray | np.ndarray

CACHE = Cache(56 * 2**20)
_NEEDED = np.dtype([("observed", "i4"), ("raised", "i4"), ("constant", "?"), ("explained", "?")])
"""What tiles need of a gene's profile."""


@dataclass(frozen=True)
class Panel:
    """A standardised cohort."""

    token: str
    n: int
    n_covariates: int
    profile: np.ndarray
    values: Array
    single: Array | None
    """A copy in single precision, which halves what a second pass over many samples reads."""
    raised: Array | None
    """Written only for strips that hold a sparse gene."""
    design: Array | None
    strip_width: int
    _blocks: dict[tuple[int, int], Block] = field(default_factory=dict)

    def samples(self, rows: slice, columns: slice) -> Samples:
        """For one tile. It pickles with no more data than the tile needs."""
        return Samples(self.block(rows), self.block(columns))

    def block(self, genes: slice) -> Block:
        """Always the same object, so that the tiles of a batch share it when they are pickled."""
        if (genes.start, genes.stop) not in self._blocks:
            self._blocks[genes.start, genes.stop] = self._cut(genes)
        return self._blocks[genes.start, genes.stop]

    def _cut(self, genes: slice) -> Block:
        profile = self.profile[genes][list(_NEEDED.names or ())].astype(_NEEDED)
        sparse = np.flatnonzero(profile["raised"] > 0) + genes.start
        strips = (np.unique(sparse // self.strip_width) * self.strip_width).tolist()
        spans = [slice(max(start, genes.start), min(start + self.strip_width, genes.stop)) for start in strips]
        raised = [
            (slice(span.start - genes.start, span.stop - genes.start), _Columns.of(self.raised, span))
            for span in spans
            if self.raised is not None
        ]
        arrays = {"values": _Columns.of(self.values, genes)}
        if self.single is not None:
            arrays["single"] = _Columns.of(self.single, genes)
        if self.design is not None and has_gaps(self.profile, self.n):  # Only tiles with gaps need it.
            arrays["design"] = _Columns(self.design, slice(None))
        return Block((self.token, genes.start, genes.stop), self.n, self.n_covariates, profile, arrays, raised)


@dataclass(frozen=True)
class _Columns:
    array: Array
    columns: slice

    @classmethod
    def of(cls, array: Array, columns: slice) -> _Columns:
        return cls(array[:, columns], slice(None)) if isinstance(array, np.ndarray) else cls(array, columns)

    def read(self, rows: slice) -> np.ndarray:
        return np.ascontiguousarray(self.array[rows, self.columns])


@dataclass(frozen=True)
class Block:
    """Some neighbouring genes of a panel."""

    key: tuple[str, int, int]
    n: int
    n_covariates: int
    profile: np.ndarray
    arrays: dict[str, _Columns]
    raised: list[tuple[slice, _Columns]]

    def band(self, rows: slice) -> Genes:
        stop_if_abandoned()
        gaps = has_gaps(self.profile, self.n)
        genes = Genes(partial(self._read, rows), (rows.stop - rows.start, len(self.profile)), gaps)
        if self.n > BAND_HEIGHT:
            return genes
        return CACHE.get(self.key, self.n * len(self.profile) * (13 if gaps else 10), lambda: genes)

    def _read(self, rows: slice, name: str) -> np.ndarray | None:
        if name != "raised":
            return self.arrays[name].read(rows) if name in self.arrays else None
        raised = np.zeros((rows.stop - rows.start, len(self.profile)), dtype=bool)
        for span, columns in self.raised:
            raised[:, span] = columns.read(rows)
        return raised
