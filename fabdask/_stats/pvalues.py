"""Turns correlations and priors into offsets and p-values. plain_formulas.py has the untuned equivalents."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from fabdask._errors import InputError
from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats.nulls import null_named
from fabdask._stats.tail_tables import R_MAX, log_add, log_normal_tail, mirror_above_one

_STRIP = 2**16
_SINGLE_MAX = 1 - 2.0**-23
_SERIES_STOP = 0.5
_SERIES = (0.33333569, 0.19983635, 0.14609569, 0.08509180, 0.17759210)
"""atanh(x) = x + x^3 (c0 + c1 x^2 + ...), fitted up to there to within 3e-8 of itself."""
_LOG_2 = float(np.log(2))


def fab_pvalue(statistic: ArrayLike, offset: ArrayLike) -> np.ndarray:
    """The FAB p-value, ``1 - |Phi(Z + b) - Phi(-Z)|`` (Hoff, 2021).

    It is uniform under the null hypothesis if the statistic Z is then standard normal and the offset b is
    independent of it. An offset of 0 gives the classical two-sided test, and an infinite one a one-sided test.
    It is computed as a sum of two tails, so it stays accurate down to 1e-300.

    Parameters
    ----------
    statistic
        The test statistics Z.
    offset
        The offsets b. A positive offset favours positive statistics. It is broadcast against `statistic`.

    Returns
    -------
    numpy.ndarray
        The p-values, with NaN where an argument is NaN.

    Examples
    --------
    >>> fab_pvalue(1.8, [0.0, 2.0, -2.0]).round(4)
    array([0.0719, 0.036 , 0.6152])
    """
    try:
        z, b = np.broadcast_arrays(np.asarray(statistic, dtype=float), np.asarray(offset, dtype=float))
    except (TypeError, ValueError) as error:
        raise InputError(f"statistic and offset must be numbers whose shapes broadcast: {error}") from None
    with np.errstate(invalid="ignore"):
        side = np.where(z + b / 2 < 0, -1.0, 1.0)
        return np.minimum(special.ndtr(-side * z) + special.ndtr(-side * (z + b)), 1.0)


def fisher_z(r: np.ndarray) -> np.ndarray:
    """atanh(r), finite at +-1."""
    return np.arctanh(np.clip(r, -R_MAX, R_MAX))


def single_fisher_z(r: np.ndarray, most: float = _SINGLE_MAX) -> np.ndarray:
    """Fisher's z in single precision, which is enough for a fit, with |r| clipped to `most`.

    Most correlations are small, and for those a short series is five times faster than NumPy's atanh.
    """
    z = np.empty(r.shape, np.float32)
    for strip in strips(r.shape):
        x, part = r[strip].astype(np.float32, copy=False), z[strip]
        square = x * x
        large = np.flatnonzero(square > _SERIES_STOP**2)
        np.multiply(square, _SERIES[-1], out=part)
        for coefficient in _SERIES[-2::-1]:
            part += coefficient
            part *= square
        part *= x
        part += x
        if len(large):
            part.put(large, np.arctanh(x.take(large).clip(-most, most)))
    return z


def sampling_variance(n: np.ndarray | int) -> np.ndarray:
    """The variance of Fisher's z on n samples, less the covariates."""
    return 1 / (np.maximum(n, MIN_SAMPLES) - 3)


def share_of(n: Any, share: float) -> Any:
    """This share of a number of samples, rounded down to a whole number."""
    return n if share == 1 else (np.asarray(n) * share + 1e-6).astype(np.int32)


def offsets(mean: np.ndarray, variance: np.ndarray, n: np.ndarray | int, max_offset: float) -> np.ndarray:
    """The offset that is best for z ~ N(mean, variance), capped. An infinite variance gives 0."""
    offset = mean.astype(np.float64)
    offset *= 2 * np.sqrt(sampling_variance(n)) / np.asarray(variance, dtype=np.float64)
    return np.clip(offset, -max_offset, max_offset, out=offset)


def smallest_significant_r(p: float, n: int) -> float:
    """A bound on |r| for a p-value of at most p, with any offset and any null, on at most n samples."""
    # A FAB p-value is at least the one-sided one, and the t statistic's normal score at most sqrt(-df log(1 - r^2)).
    z = max(-float(special.ndtri(min(max(p, 1e-300), 1))), 0)
    return 0.999 * float(min(np.sqrt(-np.expm1(-(z**2) / (n - 2))), np.tanh(z / np.sqrt(n - 3))))


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    """Runs of an array's rows that are short enough for a chain of operations to stay in the processor's cache."""
    height = max(_STRIP // max(math.prod(shape[1:]), 1), 1)
    return (slice(start, start + height) for start in range(0, shape[0], height))


def places_beyond(values: np.ndarray, floor: float) -> np.ndarray:
    """The flat places of the values that are at least this far from 0."""
    beyond = np.empty(values.shape, dtype=bool)
    for strip in strips(values.shape):
        np.greater_equal(np.abs(values[strip]), floor, out=beyond[strip])
    return np.flatnonzero(beyond)


class LogPValues:
    """Natural logarithms of the UMPU and FAB p-values, for one strip of pairs at a time."""

    def __init__(self, n: np.ndarray | int, null: str) -> None:
        """`n` holds every effective sample size that will be asked for."""
        sizes = np.flatnonzero(np.bincount(np.ravel(n).clip(0), minlength=1)) if np.size(n) > 1 else np.ravel(n)
        sizes = np.unique(np.maximum(sizes, MIN_SAMPLES)) if len(sizes) else np.array([MIN_SAMPLES])
        self._null = null_named(null)(sizes)

    def __call__(
        self,
        r: np.ndarray,
        n: np.ndarray | int,
        offset: np.ndarray,
        shapes: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None,
        max_score: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`shapes` holds the number of independent samples and the shapes of each pair's two genes."""
        size = self._null.score(r, np.maximum(n, MIN_SAMPLES))
        if shapes is not None:
            size = self._null.allow_for_shapes(size, r, np.maximum(shapes[0], MIN_SAMPLES), shapes[1], shapes[2])
        if max_score is not None:
            np.minimum(size, max_score, out=size, where=~np.isnan(max_score))
        tail = log_normal_tail(size)
        # With b taken in the direction of r, p is the sum of the tails beyond |Z| and |Z| + b, or 2 less that sum.
        far = np.copysign(1.0, r)
        far *= offset
        far += size
        log_fab = mirror_above_one(log_add(tail, log_normal_tail(far)))
        tail += _LOG_2
        return tail, log_fab
