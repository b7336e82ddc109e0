"""One pass over a cohort, a band of samples at a time, for all that must be known before work begins."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabdask._cluster.runner import run_calls
from fabdask._errors import InputError
from fabdask._stats.standardise import transformed
from fabdask._storage.expression import infinity
from fabdask._storage.source import Matrix, Source, band_height


def read_rows(matrix: Matrix, rows: np.ndarray) -> np.ndarray:
    """These rows, which are in rising order, without ever reading more than a band at once."""
    parts = []
    for run in row_runs(rows, matrix.shape[1]):
        values = matrix.read(slice(int(run[0]), int(run[-1]) + 1))
        parts.append(values if len(values) == len(run) else values[run - run[0]])
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def row_runs(rows: np.ndarray, n_columns: int) -> list[np.ndarray]:
    """The rows, split by the band in which they lie."""
    return np.split(rows, np.flatnonzero(np.diff(rows // band_height(n_columns))) + 1)


def take_columns(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These columns, with NaN for each -1."""
    if len(columns) == values.shape[1] and (columns == np.arange(len(columns))).all():
        return values
    taken = values[:, columns] if values.flags.f_contiguous else values.take(columns, axis=1)
    taken[:, columns < 0] = np.nan
    return taken


def read_columns(matrix: Matrix, rows: np.ndarray, columns: np.ndarray, transform: str) -> np.ndarray:
    """These samples and genes, transformed. Counts per million depend on every gene, chosen or not."""
    parts = []
    for run in row_runs(rows, matrix.shape[1]):
        band = read_rows(matrix, run)
        if transform == "logcpm":
            parts.append(take_columns(transformed(band, transform), columns))
        else:
            parts.append(transformed(take_columns(band, columns), transform))
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@dataclass
class Survey:
    """Of the values as given, except `mean` and `squares`, which follow the transform."""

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
    # For each sample:
    gaps: list[np.ndarray]
    counted: list[np.ndarray]
    """Whether it has a library size; asked only for counts per million."""
    signatures: list[np.ndarray]

    def absorb(self, later: Survey) -> None:
        self.digest = hashlib.sha256(self.digest + later.digest).digest()
        self.whole_numbers &= later.whole_numbers
        share = later.observed / np.maximum(self.observed + later.observed, 1)
        step = later.mean - self.mean
        self.squares += later.squares + step**2 * self.observed * share
        self.mean += step * share
        self.observed += later.observed
        self.nonzero += later.nonzero
        self.low, self.high = np.fmin(self.low, later.low), np.fmax(self.high, later.high)
        self.gaps += later.gaps
        self.counted += later.counted
        self.signatures += later.signatures


@dataclass(frozen=True)
class Questions:
    columns: np.ndarray
    transform: str
    spread: bool
    signature_columns: np.ndarray


class _BadValueError(Exception):
    """Its arguments are the row, the column and the value."""


def survey(source: Source, rows: np.ndarray, questions: Questions) -> Survey:
    """Look at these samples, and refuse values that cannot be used."""
    runs = row_runs(rows, source.matrix.shape[1])
    calls = (partial(_survey_band, source.matrix, run, questions, index) for index, run in enumerate(runs))
    remote = source.location is not None and not source.location.is_local
    try:
        parts = _in_order(run_calls("survey", calls, portable=remote))
        total = next(parts)
        for part in parts:
            total.absorb(part)
    except _BadValueError as error:
        sample, gene, value = source.samples[error.args[0]], source.genes[error.args[1]], error.args[2]
        if np.isinf(value):
            raise infinity(source.name, sample, gene) from None
        raise InputError(
            f"{source.name} has the negative value {value:g} for gene {gene!r} in sample {sample!r}, and transform "
            f"{questions.transform!r} is for counts. If the data are on a log scale already, use --transform none; for "
            "the external cohort alone, --external-transform none."
        ) from None
    return total


def _in_order(results: Iterator[tuple[int, Survey]]) -> Iterator[Survey]:
    waiting, turn = {}, 0
    for index, part in results:
        waiting[index] = part
        while turn in waiting:
            yield waiting.pop(turn)
            turn += 1


def _survey_band(matrix: Matrix, rows: np.ndarray, questions: Questions, index: int) -> tuple[int, Survey]:
    whole = read_rows(matrix, rows)
    values = take_columns(whole, questions.columns)
    low, high = (extreme.reduce(values, axis=0).astype(float) for extreme in (np.fmin, np.fmax))
    # Counts per million depend on every gene, chosen or not.
    used, columns = (
        (whole, np.arange(whole.shape[1])) if questions.transform == "logcpm" else (values, questions.columns)
    )
    if questions.transform != "none" or np.isinf(low).any() or np.isinf(high).any():
        bad = np.isinf(used) | ((used < 0) if questions.transform != "none" else False)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise _BadValueError(int(rows[row]), int(columns[column]), float(used[row, column]))

    gaps = np.isnan(values)
    has_gaps = gaps.any()
    observed = len(values) - (np.count_nonzero(gaps, axis=0) if has_gaps else np.zeros(values.shape[1], dtype=int))
    mean, squares = np.zeros((2, values.shape[1]))
    if questions.spread:
        scaled = transformed(used, questions.transform).astype(np.float64)
        scaled = take_columns(scaled, questions.columns) if used is not values else scaled
        mean = np.nansum(scaled, axis=0) / np.maximum(observed, 1)
        squares = np.nansum((scaled - mean) ** 2, axis=0)
    return index, Survey(
        digest=_digest(used),
        whole_numbers=all(not (np.rint(part) != part)[~np.isnan(part)].any() for part in (values[:1], values)),
        single=values.dtype == np.float32,
        observed=observed,
        nonzero=np.count_nonzero(values, axis=0) - (len(values) - observed),
        low=low,
        high=high,
        mean=mean,
        squares=squares,
        gaps=[np.count_nonzero(gaps, axis=1) if has_gaps else np.zeros(len(values), dtype=int)],
        counted=[np.count_nonzero(whole > 0, axis=1) > 0] if questions.transform == "logcpm" else [],
        signatures=[_signatures(take_columns(whole, questions.signature_columns))],
    )


def _digest(values: np.ndarray) -> bytes:
    digest = hashlib.sha256()
    for start in range(0, values.shape[1], 256):
        digest.update(np.ascontiguousarray(values[:, start : start + 256]).data)
    return digest.digest()


def _signatures(values: np.ndarray) -> np.ndarray:
    """A hash of each row's values in single precision. It is 0 for a row with nothing but zeros and gaps."""
    multipliers = np.random.default_rng(0).integers(2**63, size=values.shape[1], dtype=np.uint64) * 2 + 1
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    np.copyto(single, 0, where=np.isnan(single) | (single == 0))
    return np.einsum("ij,j->i", single.view(np.uint32), multipliers)


def fingerprint(*parts: object) -> str:
    """A short hash of labels, numbers, bytes and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        content = np.ascontiguousarray(part).tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        digest.update(len(content).to_bytes(8) + content)
    return digest.hexdigest()[:32]
