"""One pass over a cohort, a band of samples at a time, for all that must be known before work begins."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from fabdask._cluster.runner import run_calls
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._prepare.bounded_memory import read_rows, row_runs, take_columns
from fabdask._stats.counts import (
    FEWEST_REFERENCE_GENES,
    Transform,
    dispersion_sums,
    log_count_sums,
    sample_totals,
    size_factors,
)
from fabdask._stats.pvalues import strips
from fabdask._store.expression import infinity
from fabdask._store.older_formats import rules
from fabdask._store.source import Matrix, Source

T = TypeVar("T")
_FEWEST_NONZERO = 8


@dataclass
class Scan:
    """What a scan finds. It is of the values as read, except that `mean` and `squares` follow a transform."""

    digest: bytes
    whole_numbers: bool
    single: bool
    # For each gene:
    observed: np.ndarray
    nonzero: np.ndarray
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    squares: np.ndarray
    exposure: np.ndarray
    """For residuals: the summed totals of the samples in which it is observed."""
    log_counts: np.ndarray
    """For logcpm, and for every gene of the source: what `log_count_sums` gives for the samples that have counts."""
    # For each sample:
    gaps: list[np.ndarray]
    totals: list[np.ndarray]
    detected: list[np.ndarray]
    """The sum and the number of its positive values, over all genes."""
    signatures: list[np.ndarray]
    kept: list[list[np.ndarray]]
    """For each band, the values of each set of `kept_columns`, in single precision."""

    def kept_values(self, which: int) -> np.ndarray:
        return np.concatenate([band[which] for band in self.kept])

    def absorb(self, later: Scan) -> None:
        self.digest = hashlib.sha256(self.digest + later.digest).digest()
        self.whole_numbers &= later.whole_numbers
        share = later.observed / np.maximum(self.observed + later.observed, 1)
        step = later.mean - self.mean
        self.squares += later.squares + step**2 * self.observed * share
        self.mean += step * share
        self.observed += later.observed
        self.nonzero += later.nonzero
        self.exposure += later.exposure
        self.low, self.high = np.fmin(self.low, later.low), np.fmax(self.high, later.high)
        self.gaps += later.gaps
        self.totals += later.totals
        self.detected += later.detected
        self.signatures += later.signatures
        self.kept += later.kept
        self.log_counts += later.log_counts


@dataclass(frozen=True)
class ScanRequest:
    columns: np.ndarray
    transform: str
    spread: bool
    signature_columns: list[np.ndarray]
    """For each other cohort, the shared columns whose values are hashed."""
    kept_columns: list[np.ndarray] = field(default_factory=list)
    """Sets of columns whose values are kept, to check the samples on."""


class _BadValueError(Exception):
    """An infinite or negative value. The arguments are its row, its column and the value."""


def scan(source: Source, rows: np.ndarray, request: ScanRequest) -> Scan:
    """Look at these samples, and refuse values that cannot be used."""
    try:
        parts = over_bands("survey", source, rows, partial(_scan_band, request))
        total = next(parts)
        for part in parts:
            total.absorb(part)
    except _BadValueError as error:
        sample, gene, value = source.samples[error.args[0]], source.genes[error.args[1]], error.args[2]
        if np.isinf(value):
            raise infinity(source.name, sample, gene) from None
        raise InputError(
            f"{source.name} has the negative value {value:g} for gene {gene!r} in sample {sample!r}, and transform "
            f"{request.transform!r} is for counts. If the data are on a log scale already, use "
            f"{flag('transform', 'none')}; for the external cohort alone, {flag('external_transform', 'none')}."
        ) from None
    return total


def over_bands(name: str, source: Source, rows: np.ndarray, look: Callable[[np.ndarray, np.ndarray], T]) -> Iterator[T]:
    """What `look` makes of each band's rows and values, in their order, so that sums never depend on the workers."""
    runs = row_runs(rows, source.matrix.shape[1])
    calls = (partial(_look_at, look, source.matrix, run, index) for index, run in enumerate(runs))
    waiting, turn = {}, 0
    for index, part in run_calls(name, calls, portable=source.location is not None and not source.location.is_local):
        waiting[index] = part
        while turn in waiting:
            yield waiting.pop(turn)
            turn += 1


def _look_at(
    look: Callable[[np.ndarray, np.ndarray], T], matrix: Matrix, rows: np.ndarray, index: int
) -> tuple[int, T]:
    return index, look(rows, read_rows(matrix, rows))


def _scan_band(request: ScanRequest, rows: np.ndarray, whole: np.ndarray) -> Scan:
    transform, totals = Transform(request.transform), sample_totals(whole)
    values = take_columns(whole, request.columns)
    low, high = (extreme.reduce(values, axis=0).astype(float) for extreme in (np.fmin, np.fmax))
    # A sample's total is over every gene, chosen or not.
    used, columns = (whole, np.arange(whole.shape[1])) if transform.needs_totals else (values, request.columns)
    if request.transform != "none" or np.isinf(low).any() or np.isinf(high).any():
        bad = np.isinf(used) | ((used < 0) if request.transform != "none" else False)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise _BadValueError(int(rows[row]), int(columns[column]), float(used[row, column]))

    gaps = np.isnan(values)
    has_gaps = gaps.any()
    observed = len(values) - (np.count_nonzero(gaps, axis=0) if has_gaps else np.zeros(values.shape[1], dtype=int))
    mean, squares, exposure = np.zeros((3, values.shape[1]))
    if request.transform == "residuals":
        mean = np.nansum(values, axis=0, dtype=np.float64) / np.maximum(observed, 1)
        exposure = totals @ ~gaps if has_gaps else np.full(len(mean), totals.sum())
    elif request.spread:
        scaled = transform(values, totals, request.columns).astype(np.float64)
        mean = np.nansum(scaled, axis=0) / np.maximum(observed, 1)
        squares = np.nansum((scaled - mean) ** 2, axis=0)
    return Scan(
        digest=_digest(used),
        whole_numbers=all(not (np.rint(part) != part)[~np.isnan(part)].any() for part in (values[:1], values)),
        single=values.dtype == np.float32,
        observed=observed,
        nonzero=np.count_nonzero(values, axis=0) - (len(values) - observed),
        low=low,
        high=high,
        mean=mean,
        squares=squares,
        exposure=exposure,
        log_counts=log_count_sums(whole if totals.all() else whole[totals > 0])
        if request.transform == "logcpm"
        else np.zeros(0),
        kept=[[_single(whole[:, columns]) for columns in request.kept_columns]],
        gaps=[np.count_nonzero(gaps, axis=1) if has_gaps else np.zeros(len(values), dtype=int)],
        totals=[totals],
        detected=[np.count_nonzero(whole > 0, axis=1)],
        signatures=[np.array([_signatures(take_columns(whole, shared)) for shared in request.signature_columns])],
    )


def fit_transform(source: Source, rows: np.ndarray, request: ScanRequest, found: Scan) -> tuple[Transform, np.ndarray]:
    """The transform, and each gene's variance for `top_variable`. Residuals and size factors need another pass."""
    if np.count_nonzero(~np.isnan(found.log_counts)) >= FEWEST_REFERENCE_GENES and rules().uses_size_factors:
        return _fit_size_factors(source, rows, request, found)
    if request.transform != "residuals":
        return Transform(request.transform), found.squares / np.maximum(found.observed - 1, 1)
    share, dispersion = np.zeros((2, source.matrix.shape[1]))
    share[request.columns] = found.mean * found.observed / np.maximum(found.exposure, 1e-300)
    look = partial(_dispersion_band, request.columns, share[request.columns])
    excess, weight, squares = reduce(np.add, over_bands("dispersion", source, rows, look))
    dispersion[request.columns] = np.maximum(excess, 0) / np.maximum(weight, 1e-300)
    return Transform("residuals", share, dispersion), squares / np.maximum(found.observed - 1, 1)


def _fit_size_factors(
    source: Source, rows: np.ndarray, request: ScanRequest, found: Scan
) -> tuple[Transform, np.ndarray]:
    """A sample's library size is its size factor times the geometric mean of the totals, so counts stay per million."""
    totals = np.concatenate(found.totals)
    look = partial(
        _size_factor_band,
        request,
        found.log_counts / np.count_nonzero(totals),
        np.exp(np.log(totals[totals > 0]).mean()),
    )
    sizes, sums = zip(*over_bands("size-factors", source, rows, look), strict=True)
    library_sizes = np.zeros(source.matrix.shape[0])
    library_sizes[rows] = np.concatenate(sizes)
    count, total, squares = reduce(np.add, sums)
    variance = (squares - total**2 / np.maximum(count, 1)) / np.maximum(count - 1, 1)
    return Transform("logcpm", library_sizes=library_sizes), variance


def _size_factor_band(
    request: ScanRequest, mean_log_counts: np.ndarray, scale: float, _: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The samples' library sizes; and if the variance is wanted, each gene's count, sum and sum of squares."""
    sizes = np.nan_to_num(scale * size_factors(whole, mean_log_counts))
    if not request.spread:
        return sizes, np.zeros((3, len(request.columns)))
    values = Transform("logcpm")(take_columns(whole, request.columns), sizes, request.columns)
    return sizes, np.stack(
        [np.count_nonzero(~np.isnan(values), axis=0), np.nansum(values, axis=0), np.nansum(values**2, axis=0)]
    )


def _dispersion_band(columns: np.ndarray, share: np.ndarray, _: np.ndarray, whole: np.ndarray) -> np.ndarray:
    totals, values = sample_totals(whole), take_columns(whole, columns)
    return reduce(np.add, (dispersion_sums(values[part], totals[part], share) for part in strips(values.shape)))


def _digest(values: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for start in range(0, values.shape[1], 256):
        digest.update(np.ascontiguousarray(values[:, start : start + 256]).data)
    return digest.digest()


def _single(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _signatures(values: np.ndarray) -> np.ndarray:
    """A hash of each row's values in single precision. It is 0 for a row so sparse that chance could repeat it."""
    multipliers = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64) * 2 + 1
    single = _single(values)
    np.copyto(single, 0, where=np.isnan(single) | (single == 0))
    telling = np.count_nonzero(single, axis=1) >= min(_FEWEST_NONZERO, values.shape[1] / 4)
    return np.einsum("ij,j->i", single.view(np.uint32), multipliers) * telling


def fingerprint(*parts: object) -> str:
    """A short hash of labels, numbers, bytes and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        content = np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        digest.update(len(content).to_bytes(8) + content)
    return digest.hexdigest()[:32]
