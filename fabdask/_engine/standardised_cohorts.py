"""The standardised cohorts: how they are computed, and how a task reads its blocks of genes.

Sources give bands of samples, and ranks and regressions need whole genes. So the chosen values are first staged in
chunks, band by band, and then read back and standardised in strips of genes. Small cohorts are staged in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fabdask._cluster.runner import one_blas_thread, run_calls, stop_if_abandoned, unique, workers_see
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.settings import MIN_SAMPLES, Settings
from fabdask._prepare.bounded_memory import read_columns, take_columns
from fabdask._prepare.cohort import MOST_ROWS, Cohort, probed_genes
from fabdask._prepare.priors import PublishedMatrix
from fabdask._progress import Observer
from fabdask._shared_state import Cache
from fabdask._stats.correlations import Correlation
from fabdask._stats.counts import Transform
from fabdask._stats.hidden_factors import FEWEST_GENES, HiddenFactors, estimate_hidden_factors, too_few_genes
from fabdask._stats.sample_bands import BAND_HEIGHT, Genes, Samples, has_gaps, subsample_rows
from fabdask._stats.standardise import PROFILE, standardise, testable
from fabdask._stats.tile_layout import Layout
from fabdask._store.arrays import StoredArray
from fabdask._store.location import Location
from fabdask._store.source import DenseMatrix, Matrix, Source, band_height, bands

Array = StoredArray | np.ndarray

CACHE = Cache(56 * 2**20)
_NEEDED = np.dtype([("observed", "i4"), ("raised", "i4"), ("constant", "?"), ("explained", "?"), ("two_valued", "?")])
"""What tiles need of a gene's profile."""


@dataclass(frozen=True)
class Panel:
    """A panel is a cohort's standardised values, samples x genes, in memory or in a scratch store."""

    token: str
    n: int
    n_covariates: int
    profile: np.ndarray
    values: Array
    subsample: Array | None
    """The values of the samples in `subsample_rows`, in single precision, if `keeps_subsample` says so."""
    raised: Array | None
    """Written only for strips that hold a sparse gene or one with two values."""
    design: Array | None
    strip_width: int
    hidden: HiddenFactors | None = None
    """The factors that were damped in `values`."""
    _blocks: dict[tuple[int, int], Block] = field(default_factory=dict)

    @property
    def effective_share(self) -> float:
        """The effective sample size that the hidden factors leave, as a share of the samples less the covariates."""
        return self.hidden.n_effective / (self.n - self.n_covariates) if self.hidden else 1.0

    def samples(self, rows: slice, columns: slice) -> Samples:
        """The samples of one tile's genes. They pickle with no more data than the tile needs."""
        return Samples(self.block(rows), self.block(columns))

    def block(self, genes: slice) -> Block:
        """Always the same object, so that the tiles of a batch share it when they are pickled."""
        if (genes.start, genes.stop) not in self._blocks:
            self._blocks[genes.start, genes.stop] = self._cut(genes)
        return self._blocks[genes.start, genes.stop]

    def _cut(self, genes: slice) -> Block:
        profile = self.profile[genes][list(_NEEDED.names or ())].astype(_NEEDED)
        sparse = np.flatnonzero(_has_indicator(profile)) + genes.start
        strips = (np.unique(sparse // self.strip_width) * self.strip_width).tolist()
        spans = [slice(max(start, genes.start), min(start + self.strip_width, genes.stop)) for start in strips]
        raised = [
            (slice(span.start - genes.start, span.stop - genes.start), _Columns.of(self.raised, span))
            for span in spans
            if self.raised is not None
        ]
        arrays = {"values": _Columns.of(self.values, genes)}
        if self.subsample is not None:
            arrays["subsample"] = _Columns.of(self.subsample, genes)
        if self.design is not None and has_gaps(self.profile, self.n):  # Only tiles with gaps need it.
            arrays["design"] = _Columns(self.design, slice(None))
        return Block((self.token, genes.start, genes.stop), self.n, self.n_covariates, profile, arrays, raised)


def _has_indicator(profile: np.ndarray) -> np.ndarray:
    return (profile["raised"] > 0) | profile["two_valued"]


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

    def subsample(self) -> Genes:
        if self.n <= BAND_HEIGHT:
            return self.band(slice(0, self.n))
        gaps, shape = has_gaps(self.profile, self.n), (BAND_HEIGHT, len(self.profile))
        genes = Genes(lambda _: self.arrays["subsample"].read(slice(None)), shape, gaps)
        return CACHE.get((*self.key, "subsample"), shape[0] * shape[1] * (5 if gaps else 4), lambda: genes)

    def _read(self, rows: slice, name: str) -> np.ndarray | None:
        if name != "raised":
            return self.arrays[name].read(rows) if name in self.arrays else None
        raised = np.zeros((rows.stop - rows.start, len(self.profile)), dtype=bool)
        for span, columns in self.raised:
            raised[:, span] = columns.read(rows)
        return raised


T = TypeVar("T")

SMALL = 2**25
"""Values that may be held in memory at once."""
_CHUNK_VALUES = 2**17


@dataclass(frozen=True)
class Workspace:
    """Where intermediate arrays go: below a location that the workers share, or else into memory."""

    location: Location | None
    observer: Observer

    def array(self, name: str, shape: tuple[int, int], chunks: tuple[int, int], dtype: Any, sparse: bool) -> Array:
        if self.location is None:
            return np.empty(shape, dtype)
        return StoredArray.create(self.location / name, shape, chunks, dtype, shuffle=False if sparse else None)

    def discard(self, name: str) -> None:
        if self.location is not None:
            (self.location / name).remove()

    def run(self, stage: str, calls: list[Callable[[], T]], portable: bool) -> Iterator[T]:
        self.observer.progress(stage, 0, len(calls))
        for done, result in enumerate(run_calls("prepare", calls, portable), 1):
            self.observer.progress(stage, done, len(calls))
            yield result


@dataclass(frozen=True)
class _Chosen:
    """Some columns of a matrix in memory, cut out only when asked for."""

    values: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        values = take_columns(self.values, self.columns[key[1]])
        return values if len(self.rows) == len(values) else values[self.rows]


def _strip_width(n_rows: int, layout: Layout) -> int:
    """A block or a power of two, so that a block of the default size is made of whole strips."""
    return min(layout.block, band_height(n_rows))


def _strips(n_columns: int, width: int) -> list[slice]:
    return [slice(start, min(start + width, n_columns)) for start in range(0, n_columns, width)]


def _stage(
    source: Source,
    rows: np.ndarray,
    columns: np.ndarray,
    width: int,
    space: Workspace,
    form: tuple[Transform, Any, bool],
) -> Array | _Chosen:
    """The chosen values, in an array from which strips of `width` columns are cheap to read."""
    transform, dtype, sparse = form
    if isinstance(source.matrix, DenseMatrix) and transform.kind == "none":
        return _Chosen(source.matrix.values, rows, columns)
    shape, n_source = (len(rows), len(columns)), source.matrix.shape[1]
    if shape[0] * shape[1] <= SMALL:
        space = Workspace(None, space.observer)
    height = band_height(max(n_source, len(columns)))
    staged = space.array("staged", shape, (height, width * -(-_CHUNK_VALUES // (height * width))), dtype, sparse)
    calls: list[Callable[[], None]] = [
        partial(_copy_band, source.matrix, rows[band], columns, transform, staged, band)
        for band in bands(len(rows), max(n_source, len(columns)))
    ]
    reachable = source.location and space.location and workers_see(source.location)
    list(space.run(f"Reading {source.name}", calls, portable=bool(reachable)))
    return staged


def _copy_band(
    matrix: Matrix, rows: np.ndarray, columns: np.ndarray, transform: Transform, out: Array, band: slice
) -> None:
    out[band] = read_columns(matrix, rows, columns, transform)


def keeps_subsample(tested: Cohort, regresses: bool) -> bool:
    """Whether the prior is fitted on a subsample, which is then stored apart so that tiles need not search for it."""
    return tested.n > BAND_HEIGHT and regresses


def prepare_cohort(
    cohort: Cohort,
    number: int,
    settings: Settings,
    layout: Layout,
    space: Workspace,
    regresses: bool = False,
    least_level: float = 0,
) -> tuple[Panel, np.ndarray]:
    """Standardise the tested cohort, number 0, or another. Also gives the probed genes of a small tested one.

    For a method that `regresses`, whatever serves only the fit is kept in single precision.
    """
    name, tested = f"external-{number}" if number else "tested", not number
    shape, width, sparse = (cohort.n, layout.n_genes), _strip_width(cohort.n, layout), cohort.density < 0.5
    sparse &= cohort.transform.kind != "residuals"
    form = cohort.transform, np.float32 if cohort.single else np.float64, sparse
    staged = _stage(cohort.source, cohort.rows, cohort.columns, width, space, form)
    compress = sparse and cohort.design is None and not settings.adjust_hidden
    single = not tested and regresses and not cohort.has_gaps
    chunks = BAND_HEIGHT, width
    values = space.array(name, shape, chunks, np.float32 if single else np.float64, compress)
    subsample = None
    if tested and keeps_subsample(cohort, regresses):
        subsample = space.array(f"{name}-subsample", (BAND_HEIGHT, layout.n_genes), chunks, np.float32, sparse=False)
    raised = space.array(f"{name}-raised", shape, chunks, np.bool_, sparse=True) if tested else None
    design = None
    if cohort.design is not None:
        design = space.array(f"{name}-design", cohort.design.shape, (BAND_HEIGHT, 2**20), np.float64, sparse=False)
        design[:] = cohort.design
    correlation, hidden = cohort.correlation, None
    if settings.adjust_hidden:
        hidden = _estimate_factors(cohort, staged, design, correlation, layout, space, least_level)
    probed = np.zeros(layout.n_genes, dtype=bool)
    probed[probed_genes(cohort)] = tested and cohort.n <= MOST_ROWS
    calls: list[Callable[[], tuple[slice, np.ndarray, np.ndarray]]] = [
        partial(
            _standardise_strip, staged, design, correlation, hidden, values, subsample, raised, strip, probed[strip]
        )
        for strip in _strips(layout.n_genes, width)
    ]
    profile, probe = np.empty(layout.n_genes, dtype=PROFILE), {}
    for strip, part, kept in space.run(f"Preparing {cohort.name}", calls, portable=isinstance(staged, StoredArray)):
        profile[strip], probe[strip.start] = part, kept
    if isinstance(staged, StoredArray):
        space.discard("staged")
    panel = Panel(
        unique(name), cohort.n, cohort.n_covariates, profile, values, subsample, raised, design, width, hidden
    )
    return panel, np.hstack([probe[start] for start in sorted(probe)])


def _estimate_factors(
    cohort: Cohort,
    staged: Array | _Chosen,
    design: Array | None,
    correlation: Correlation,
    layout: Layout,
    space: Workspace,
    least_level: float,
) -> HiddenFactors:
    """The hidden factors of a cohort's genes. The features of a second table are damped too, but do not define them."""
    width, first = _strip_width(cohort.n, layout), layout.first_column
    plain = space.array("undamped", (cohort.n, layout.n_genes), (BAND_HEIGHT, width), np.float32, sparse=False)
    strips = _strips(layout.n_genes, width)
    calls: list[Callable[[], tuple[slice, np.ndarray, np.ndarray]]] = [
        partial(_standardise_strip, staged, design, correlation, None, plain, None, None, strip, np.zeros(0, int))
        for strip in strips
    ]
    done = space.run(f"Finding the hidden factors of {cohort.name}", calls, portable=isinstance(staged, StoredArray))
    n_genes = sum(
        np.count_nonzero(testable(part, cohort.n_covariates)[max(first - strip.start, 0) :]) for strip, part, _ in done
    )
    if n_genes < FEWEST_GENES:
        raise InputError(too_few_genes(cohort.name, int(n_genes)))

    def genes() -> Iterator[np.ndarray]:
        return (plain[:, strip][:, max(first - strip.start, 0) :] for strip in strips if strip.stop > first)

    hidden = estimate_hidden_factors(genes, cohort.n, layout.n_columns, cohort.n_covariates, least_level)
    space.discard("undamped")
    if hidden.n_effective < MIN_SAMPLES:
        raise InputError(
            f"Once its hidden factors are damped, {cohort.name} has an effective sample size of {hidden.n_effective}, "
            f"and the test needs {MIN_SAMPLES}. Give more samples, or leave out {flag('adjust_hidden')}."
        )
    return hidden


@one_blas_thread
def _standardise_strip(
    staged: Array | _Chosen,
    design: Array | None,
    correlation: Correlation,
    hidden: HiddenFactors | None,
    values: Array,
    subsample: Array | None,
    raised: Array | None,
    strip: slice,
    probed: np.ndarray,
) -> tuple[slice, np.ndarray, np.ndarray]:
    basis = None if design is None else design[:]
    done = standardise(staged[:, strip], basis, correlation)
    if hidden:
        done = hidden.adjust(done, basis)
    values[:, strip] = done.values
    if subsample is not None:
        subsample[:, strip] = done.values[subsample_rows(len(done.values))]
    if raised is not None and _has_indicator(done.profile).any():
        raised[:, strip] = done.raised
    return strip, done.profile, done.values[:, probed]


def prepare_matrix(matrix: PublishedMatrix, layout: Layout, space: Workspace) -> Array:
    """A published correlation matrix, in the tiles' order of genes."""
    rows, places = np.unique(matrix.rows[matrix.rows >= 0]), np.full(layout.n_rows, -1)
    covered = matrix.rows[: layout.n_rows] >= 0
    places[covered] = np.searchsorted(rows, matrix.rows[: layout.n_rows][covered])
    width = _strip_width(layout.n_genes, layout)
    staged = _stage(matrix.source, rows, matrix.columns, width, space, (Transform(), np.float64, False))
    out = space.array("matrix", (layout.n_rows, layout.n_genes), (layout.block, width), np.float64, sparse=True)
    calls: list[Callable[[], None]] = [
        partial(_reorder_strip, staged, places, out, strip) for strip in _strips(layout.n_genes, width)
    ]
    list(space.run(f"Preparing {matrix.source.name}", calls, portable=isinstance(staged, StoredArray)))
    if isinstance(staged, StoredArray):
        space.discard("staged")
    return out


def _reorder_strip(staged: Array | _Chosen, places: np.ndarray, out: Array, strip: slice) -> None:
    out[:, strip] = take_columns(staged[:, strip].T, places).T
