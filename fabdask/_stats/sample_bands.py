"""The standardised samples behind a tile, which arrive in bands so that their number does not matter.

A kernel that needs them is a generator, a `BandKernel`. For each pass over a cohort it yields the `Samples` and a
function that takes one band. So `run_together` can take neighbouring tiles through the bands in step, and read each
band once.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from fabdask._threads import lazy

T = TypeVar("T")

BAND_HEIGHT = 2048
"""Samples in a band. Bootstrap resamples are drawn band by band, so this is part of what a seed means."""
FEW_GAPS = 0.1


class Genes:
    """One band of one block of genes, in the forms that kernels need. Each is read or made when first asked for."""

    def __init__(self, read: Callable[[str], np.ndarray | None], shape: tuple[int, int], has_gaps: bool) -> None:
        """`read` gives "values", "single" (or None, if no such copy is kept), "raised" and "design"."""
        self._read, self._shape, self._has_gaps = read, shape, has_gaps
        self._gaps: np.ndarray | None = None

    def _filled(self, values: np.ndarray | None) -> np.ndarray:
        assert values is not None
        if not self._has_gaps:
            return values
        self._gaps = np.isnan(values)
        return np.where(self._gaps, 0, values)

    @lazy
    def values(self) -> np.ndarray:
        """Samples x genes, with 0 in the gaps."""
        return self._filled(self._read("values"))

    @lazy
    def single(self) -> np.ndarray:
        copy = self._read("single")
        return self.values.astype(np.float32, copy=False) if copy is None else self._filled(copy)

    @lazy
    def gaps(self) -> np.ndarray:
        if self._has_gaps and self._gaps is None:
            self._filled(self._read("values"))
        return np.zeros(self._shape, dtype=bool) if self._gaps is None else self._gaps

    @lazy
    def seen(self) -> np.ndarray:
        """1 where observed, 0 elsewhere."""
        return (~self.gaps).astype(np.float32)

    @lazy
    def _sparse_gaps(self) -> Any:
        """Genes x samples, if there are so few gaps that it is quicker to take them from a sum over all."""
        from scipy import sparse

        if np.count_nonzero(self.gaps) > FEW_GAPS * self.gaps.size:
            return None
        height, width = self.gaps.shape
        samples, genes = np.divmod(np.flatnonzero(self.gaps).astype(np.int32), np.int32(width))
        return sparse.csr_array((np.full(len(genes), -1, np.float32), (genes, samples)), shape=(width, height))

    def sum_where_seen(self, values: np.ndarray, genes: slice = slice(None), quick: bool = True) -> np.ndarray:
        """`seen.T @ values`. The quick way has the rounding error of a sum over all samples."""
        if not quick or self._sparse_gaps is None:
            return self.seen[:, genes].T @ values
        sums = (self._sparse_gaps if genes == slice(None) else self._sparse_gaps[genes]) @ values
        sums += values.sum(axis=0)
        return sums

    def sum_over_seen_genes(self, values: np.ndarray) -> np.ndarray:
        """`seen @ values`, in the same way."""
        if self._sparse_gaps is None:
            return self.seen @ values
        sums = self._sparse_gaps.T @ np.ascontiguousarray(values)
        sums += values.sum(axis=0)
        return sums

    @lazy
    def raised(self) -> np.ndarray | None:
        """Where a sparse gene is off its baseline."""
        return self._read("raised")

    @lazy
    def design(self) -> np.ndarray | None:
        """These samples' rows of the covariates' basis."""
        return self._read("design")


class Block(Protocol):
    """Some neighbouring genes of a cohort."""

    @property
    def key(self) -> tuple[Hashable, ...]:
        """The cohort, then the genes."""

    @property
    def n(self) -> int: ...

    @property
    def n_covariates(self) -> int: ...

    @property
    def profile(self) -> np.ndarray: ...

    def band(self, rows: slice) -> Genes: ...


@dataclass(frozen=True)
class Band:
    a: Genes
    b: Genes


@dataclass(frozen=True)
class Samples:
    """One cohort's samples for the genes of a tile."""

    a: Block
    b: Block

    @property
    def n(self) -> int:
        return self.a.n

    @property
    def n_covariates(self) -> int:
        return self.a.n_covariates

    @property
    def profile_a(self) -> np.ndarray:
        return self.a.profile

    @property
    def profile_b(self) -> np.ndarray:
        return self.b.profile

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.profile_a), len(self.profile_b)

    @property
    def has_gaps(self) -> bool:
        return has_gaps(self.profile_a, self.n) or has_gaps(self.profile_b, self.n)

    def bands(self) -> Iterator[Band]:
        """For a kernel that shares its reads with no other."""
        return (self._band(rows, {}) for rows in _band_rows(self.n))

    def _band(self, rows: slice, shared: dict[Hashable, Genes]) -> Band:
        for block in self.a, self.b:
            if block.key not in shared:
                shared[block.key] = block.band(rows)
        return Band(shared[self.a.key], shared[self.b.key])


Pass = tuple[Samples, Callable[[Band], None]]
BandKernel = Generator[Pass, None, T]


def run_together(readings: Sequence[BandKernel[T]]) -> list[T]:
    """The results of these kernels. Those that wait for the same cohort are given each band in turn."""
    results: dict[int, T] = {}
    waiting: dict[int, Pass] = {}
    ready = list(range(len(readings)))
    while ready:
        for number in ready:
            waiting.pop(number, None)
            try:
                waiting[number] = next(readings[number])
            except StopIteration as end:
                results[number] = end.value
        cohorts = {number: samples.a.key[0] for number, (samples, _) in waiting.items()}
        ready = [number for number, cohort in cohorts.items() if cohort == next(iter(cohorts.values()))]
        _serve([waiting[number] for number in ready])
    return [results[number] for number in range(len(readings))]


def _serve(passes: list[Pass]) -> None:
    last_use = {block.key: turn for turn, (samples, _) in enumerate(passes) for block in (samples.a, samples.b)}
    for rows in _band_rows(passes[0][0].n if passes else 0):
        shared: dict[Hashable, Genes] = {}
        for turn, (samples, take) in enumerate(passes):
            take(samples._band(rows, shared))
            shared = {key: genes for key, genes in shared.items() if last_use[key] > turn}  # type: ignore[index]


def run_alone(reading: BandKernel[T]) -> T:
    return run_together([reading])[0]


def _band_rows(n: int) -> Iterator[slice]:
    return (slice(start, min(start + BAND_HEIGHT, n)) for start in range(0, n, BAND_HEIGHT))


def has_gaps(profile: np.ndarray, n: int) -> bool:
    """Genes that are missing altogether do not count: they are left out, and cost the others nothing."""
    return bool(((profile["observed"] < n) & (profile["observed"] > 0)).any())
