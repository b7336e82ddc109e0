"""How a task gets at the standardised samples of its two blocks of genes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabdask._cache import Cache
from fabdask._stats.samples import BAND_HEIGHT, Band, Genes, Samples, has_gaps
from fabdask._storage.arrays import StoredArray

Array = StoredArray | np.ndarray

CACHE = Cache(48 * 2**20)


@dataclass(frozen=True)
class Panel:
    """A standardised cohort, or some neighbouring genes of it."""

    token: str
    n: int
    n_covariates: int
    profile: np.ndarray
    values: Array
    raised: Array | None
    """Written only for strips that hold a sparse gene."""
    design: Array | None
    strip_width: int

    def samples(self, rows: slice, columns: slice) -> Samples:
        """For one tile. It pickles with no more data than the tile needs."""
        a = self._block(rows)
        b = a if columns == rows else self._block(columns)
        design = self.design if a.has_gaps or b.has_gaps else None
        return Samples(partial(_bands, a, b, design), self.n, self.n_covariates, a.profile, b.profile)

    def _block(self, genes: slice) -> _Block:
        profile = self.profile[genes]
        sparse = np.flatnonzero(profile["raised"] > 0) + genes.start if self.raised is not None else ()
        strips = sorted({int(gene) // self.strip_width * self.strip_width for gene in sparse})
        spans = [slice(max(start, genes.start), min(start + self.strip_width, genes.stop)) for start in strips]
        raised = [
            (slice(span.start - genes.start, span.stop - genes.start), _Columns.of(self.raised, span))
            for span in spans
            if self.raised is not None
        ]
        key = self.token, genes.start, genes.stop
        return _Block(key, self.n, profile, has_gaps(profile, self.n), _Columns.of(self.values, genes), raised)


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
class _Block:
    key: tuple[str, int, int]
    n: int
    profile: np.ndarray
    has_gaps: bool
    values: _Columns
    raised: list[tuple[slice, _Columns]]

    def band(self, rows: slice) -> Genes:
        if self.n > BAND_HEIGHT:
            return self._read(rows)
        size = self.n * len(self.profile) * (17 if self.has_gaps else 10)
        return CACHE.get(self.key, size, lambda: self._read(rows))

    def _read(self, rows: slice) -> Genes:
        values = self.values.read(rows)
        raised = np.zeros(values.shape, dtype=bool) if self.raised else None
        for span, columns in self.raised:
            assert raised is not None
            raised[:, span] = columns.read(rows)
        return Genes(values, self.has_gaps, raised)


def _bands(a: _Block, b: _Block, design: Array | None) -> Iterator[Band]:
    for start in range(0, a.n, BAND_HEIGHT):
        rows = slice(start, min(start + BAND_HEIGHT, a.n))
        first = a.band(rows)
        yield Band(first, first if b is a else b.band(rows), None if design is None else design[rows])
