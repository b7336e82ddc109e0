"""The standardised samples behind a tile. They are read in bands, so that memory does not grow with their number.

A band is a run of consecutive samples, and a block is a run of consecutive genes. A tile is a pair of blocks.

A kernel that needs the samples is a generator, a `BandKernel`. For each pass over a cohort it yields the `Samples` and
a function that consumes one band. This lets `run_together` take neighbouring tiles through the bands in step, and read
each band only once.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np

from fabdask._shared_state import lazy

T = TypeVar("T")

BAND_HEIGHT = 2048
"""The number of samples in a band. The bootstrap's resamples and `subsample_rows` depend on it, and so do results."""
_SPARSE_GAP_SHARE = 0.1
"""Up to this share of gaps, it is quicker to sum over all samples and then subtract the gaps."""


class Genes:
    """One band of one block of genes, in the forms that kernels need. Each is read or made when first asked for."""

    def __init__(self, read: Callable[[str], np.ndarray | None], shape: tuple[int, int], has_gaps: bool) -> None:
        """`read(name)` gives the array of that name: "values", "raised" or "design"."""
        self._read, self._shape, self._has_gaps = read, shape, has_gaps
        self._gaps: np.ndarray | None = None

    def _zero_filled(self, values: np.ndarray | None) -> np.ndarray:
        assert values is not None
        if not self._has_gaps:
            return values
        self._gaps = np.isnan(values)
        return np.where(self._gaps, 0, values)

    @lazy
    def values(self) -> np.ndarray:
        """Samples x genes, with 0 in the gaps."""
        return self._zero_filled(self._read("values"))

    @lazy
    def single(self) -> np.ndarray:
        """The same values in single precision."""
        return self.values.astype(np.float32, copy=False)

    @lazy
    def gaps(self) -> np.ndarray:
        """True where a value is missing."""
        if self._has_gaps and self._gaps is None:
            self._zero_filled(self._read("values"))
        return np.zeros(self._shape, dtype=bool) if self._gaps is None else self._gaps

    @lazy
    def seen(self) -> np.ndarray:
        """1 where a value is observed, and 0 in the gaps."""
        return (~self.gaps).astype(np.float32)

    @lazy
    def _sparse_gaps(self) -> Any:
        """A sparse array of genes x samples with -1 in the gaps, or None if there are too many gaps for it to pay."""
        from scipy import sparse

        if np.count_nonzero(self.gaps) > _SPARSE_GAP_SHARE * self.gaps.size:
            return None
        height, width = self.gaps.shape
        samples, genes = np.divmod(np.flatnonzero(self.gaps).astype(np.int32), np.int32(width))
        return sparse.csr_array((np.full(len(genes), -1, np.float32), (genes, samples)), shape=(width, height))

    def sum_where_observed(self, values: np.ndarray, genes: slice = slice(None), quick: bool = True) -> np.ndarray:
        """For each gene, the sum of the rows of `values` over the samples in which it is observed: `seen.T @ values`.

        The `quick` way subtracts the gaps from a sum over all samples, and so has the rounding error of that larger
        sum.
        """
        if not quick or self._sparse_gaps is None:
            return self.seen[:, genes].T @ values
        sums = (self._sparse_gaps if genes == slice(None) else self._sparse_gaps[genes]) @ values
        sums += values.sum(axis=0)
        return sums

    def sum_over_observed_genes(self, values: np.ndarray) -> np.ndarray:
        """For each sample, the sum of the rows of `values` over the genes that are observed in it: `seen @ values`."""
        if self._sparse_gaps is None:
            return self.seen @ values
        sums = self._sparse_gaps.T @ np.ascontiguousarray(values)
        sums += values.sum(axis=0)
        return sums

    @lazy
    def raised(self) -> np.ndarray | None:
        """True where a sparse gene differs from its baseline, which is the value that it has in most samples."""
        return self._read("raised")

    @lazy
    def design(self) -> np.ndarray | None:
        """The rows of the covariates' orthogonal basis that belong to these samples."""
        return self._read("design")


class Block(Protocol):
    """A run of consecutive genes of a cohort."""

    @property
    def key(self) -> tuple[Hashable, ...]:
        """Identifies the block. Its first element identifies the cohort."""

    @property
    def n(self) -> int: ...

    @property
    def n_covariates(self) -> int: ...

    @property
    def profile(self) -> np.ndarray: ...

    def band(self, rows: slice) -> Genes: ...

    def subsample(self) -> Genes: ...


@dataclass(frozen=True)
class Band:
    """One band of samples, for the genes of a tile's rows (a) and of its columns (b)."""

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
        """Each band in turn, for a kernel that does not share its reads with others."""
        return (self._band(rows, {}) for rows in band_rows(self.n))

    def subsample(self) -> Band:
        """The samples of `subsample_rows`, as one band."""
        return Band(self.a.subsample(), self.b.subsample())

    def _band(self, rows: slice, shared: dict[Hashable, Genes]) -> Band:
        for block in self.a, self.b:
            if block.key not in shared:
                shared[block.key] = block.band(rows)
        return Band(shared[self.a.key], shared[self.b.key])


Pass = tuple[Samples, Callable[[Band], None]]
BandKernel = Generator[Pass, None, T]


def run_together(kernels: Sequence[BandKernel[T]]) -> list[T]:
    """Run the kernels to their ends, and return their results. Kernels that wait for the same cohort share a pass."""
    results: dict[int, T] = {}
    waiting: dict[int, Pass] = {}
    ready = list(range(len(kernels)))
    while ready:
        for number in ready:
            waiting.pop(number, None)
            try:
                waiting[number] = next(kernels[number])
            except StopIteration as end:
                results[number] = end.value
        cohorts = {number: samples.a.key[0] for number, (samples, _) in waiting.items()}
        ready = [number for number, cohort in cohorts.items() if cohort == next(iter(cohorts.values()))]
        _run_pass([waiting[number] for number in ready])
    return [results[number] for number in range(len(kernels))]


def _run_pass(passes: list[Pass]) -> None:
    """Give each band to every kernel, and free each block's values after the last kernel that needs them."""
    last_use = {block.key: turn for turn, (samples, _) in enumerate(passes) for block in (samples.a, samples.b)}
    for rows in band_rows(passes[0][0].n if passes else 0):
        shared: dict[Hashable, Genes] = {}
        for turn, (samples, consume) in enumerate(passes):
            consume(samples._band(rows, shared))
            shared = {key: genes for key, genes in shared.items() if last_use[key] > turn}  # type: ignore[index]


def run_alone(kernel: BandKernel[T]) -> T:
    """Run one kernel to its end, and return its result."""
    return run_together([kernel])[0]


@lru_cache(maxsize=4)
def subsample_rows(n: int) -> np.ndarray:
    """A fixed random choice of one band's worth of the n samples, in rising order. All of them if there are no more.

    It depends on n alone. NumPy promises the same raw stream from PCG64 in every version, unlike `Generator.choice`.
    """
    return np.sort(np.argsort(np.random.PCG64(0).random_raw(n), kind="stable")[:BAND_HEIGHT])


def band_rows(n: int) -> Iterator[slice]:
    """The rows of each band of n samples."""
    return (slice(start, min(start + BAND_HEIGHT, n)) for start in range(0, n, BAND_HEIGHT))


def has_gaps(profile: np.ndarray, n: int) -> bool:
    """Whether any gene has missing values. A gene that is missing in every sample is untestable, and does not count."""
    return bool(((profile["observed"] < n) & (profile["observed"] > 0)).any())
