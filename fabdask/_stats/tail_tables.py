"""Tails of the normal and t distributions by piecewise quadratic interpolation, which is faster than SciPy's functions.

The tables behind a p-value hold smooth functions of the logarithm of a tail, so its relative error stays near 1e-8
however small it is. A value never depends on the other values that are computed with it. tests/statistics/test_tails.py
checks the tables against exact values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np
from scipy import special

from fabdask._shared_state import lazy

R_MAX = 1 - 2.0**-53
"""Correlations of +-1 are moved this far in, which keeps z and log p finite."""

_TAIL_START, _TAIL_STOP = -9, 40
_R_STOP = 0.75
_DIFFERENCE_STOP = 32
_NORMAL_TAIL_STOP = 8
_EXACT_DEGREES = 1024


@dataclass(frozen=True)
class _Table:
    """A function approximated by parabolas. Each serves the x that are nearest to one multiple of 1 / `steps`.

    `steps` must be a power of 2.
    """

    coefficients: np.ndarray
    """Three rows: the coefficients of 1, x and x^2. The first and the last parabola also serve all x beyond them."""
    start: float
    steps: int

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], start: float, stop: float, steps: int) -> _Table:
        nodes = start + np.arange(-1, 2 * round((stop - start) * steps) + 2) / (2 * steps)
        values, x = function(nodes), nodes[1::2]
        left, middle, right = values[:-1:2], values[1::2], values[2::2]
        slope, curvature = (right - left) * steps, (left + right - 2 * middle) * (2 * steps**2)
        return cls(np.stack([middle - x * (slope - x * curvature), slope - 2 * x * curvature, curvature]), start, steps)

    @classmethod
    def joined(cls, tables: list[_Table]) -> _Table:
        """Join several tables with the same grid, end to end."""
        return replace(tables[0], coefficients=np.concatenate([table.coefficients for table in tables], axis=1))

    def __call__(self, x: np.ndarray, first: np.ndarray | None = None) -> np.ndarray:
        """Evaluate at x, which must be above -1e12 or NaN. In joined tables, `first` is where each value's own table
        starts.
        """
        # A sum of this size is rounded to the grid, and its last bits count the steps. That beats a cast to integers.
        large = np.float64(1.5 * 2**52 / self.steps)
        index = (x + large).view(np.int64)
        index -= (large + self.start).view(np.int64)
        if first is not None:
            index += first
        value, term = self.coefficients[2].take(index, mode="clip"), None
        for row in (1, 0):
            value *= x
            value += (term := self.coefficients[row].take(index, mode="clip", out=term))
        return value


@cache
def _log_tail_table() -> _Table:
    return _Table.of(lambda x: special.log_ndtr(-x), _TAIL_START, _TAIL_STOP, 256)


def log_normal_tail(x: np.ndarray) -> np.ndarray:
    """log P(Z > x) for a standard normal Z."""
    if np.fmin.reduce(x, None, initial=0) >= _TAIL_START and np.fmax.reduce(x, None, initial=0) <= _TAIL_STOP:
        return _log_tail_table()(x)
    outside = (x < _TAIL_START) | (x > _TAIL_STOP)
    value = _log_tail_table()(np.where(outside, 0, x))
    value[outside] = special.log_ndtr(-x[outside])
    return value


@cache
def _log1p_exp_table() -> _Table:
    table = _Table.of(lambda difference: np.logaddexp(0, difference), -_DIFFERENCE_STOP, _DIFFERENCE_STOP, 128)
    table.coefficients[:, 0], table.coefficients[:, -1] = (0, 0, 0), (0, 1, 0)
    return table


def log_add(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """log(exp(first) + exp(second)), for finite values. `second` is overwritten."""
    second -= first
    total = _log1p_exp_table()(np.maximum(second, -_DIFFERENCE_STOP, out=second))
    total += first
    return total


@cache
def _mirror_table() -> _Table:
    return _Table.of(lambda x: np.log1p(-np.expm1(x)), 0, 0.5, 2048)


def mirror_above_one(log_p: np.ndarray) -> np.ndarray:
    """Replace p by 2 - p where it is above 1. It is at most 1.5."""
    places = np.flatnonzero(log_p > 0)
    log_p.put(places, _mirror_table()(log_p.take(places)))
    return log_p


@cache
def _normal_tail_table() -> _Table:
    return _Table.of(lambda x: special.ndtr(-x), -_NORMAL_TAIL_STOP, _NORMAL_TAIL_STOP, 1024)


def normal_tail(x: np.ndarray) -> np.ndarray:
    """P(Z > x) to within an absolute error of 1e-11, which is too coarse for a p-value. `x` is overwritten."""
    return _normal_tail_table()(np.clip(x, -_NORMAL_TAIL_STOP, _NORMAL_TAIL_STOP, out=x))


def _exact_score(u: np.ndarray, df: float) -> np.ndarray:
    """The normal score of a correlation with 1 - r^2 = exp(-u)."""
    a = df / 2
    far = a * u > 30
    log_p = np.empty_like(u)
    log_p[~far] = np.log(special.betainc(a, 0.5, np.exp(-u[~far])))
    # Far out, where betainc underflows, p = exp(-a u) / (a B) * E[(1 - exp(-u - T/a))^-1/2] for an exponential T.
    nodes, weights = _laguerre()
    mean = (-np.expm1(-u[far, None] - nodes / a)) ** -0.5 @ weights
    log_p[far] = np.log(mean) - a * u[far] - np.log(a) - special.betaln(a, 0.5)
    return -special.ndtri_exp(log_p - np.log(2))


@cache
def _laguerre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.laguerre.laggauss(12)


@lru_cache(maxsize=2 * _EXACT_DEGREES + 64)
def _moderate_r_table(df: float) -> _Table:
    """The function g in score = |r| sqrt(df - 1/2) g(|r|). It needs no logarithm, and has a limit in df."""

    def g(r: np.ndarray) -> np.ndarray:
        values, away = np.full(len(r), np.sqrt(2) * special.poch(df / 2, 0.5)), r != 0
        values[away] = _exact_score(-np.log1p(-(r[away] ** 2)), df) / np.abs(r[away])
        return values / np.sqrt(df - 0.5)

    return _Table.of(g, 0, _R_STOP, 512)


@lru_cache(maxsize=2 * _EXACT_DEGREES + 64)
def _large_r_table(df: float) -> _Table:
    """The function h in score = sqrt(df u) (1 + h(u) / df). It is smooth up to |r| = 1, and has a limit in df."""
    return _Table.of(lambda u: (_exact_score(u, df) / np.sqrt(df * u) - 1) * df, 0.75, 37, 16)


class NormalScore:
    """Turns correlations into the standard normal values that have the same tail as their t statistics."""

    def __init__(self, degrees: np.ndarray) -> None:
        """Prepare for the degrees of freedom in `degrees`: distinct whole numbers, each at least 1."""
        degrees = np.asarray(degrees, dtype=np.intp)
        # Large df share tables, evenly spaced in 1/df, so that there are never more than about two thousand.
        shared = _EXACT_DEGREES**2 / np.maximum(np.round(_EXACT_DEGREES**2 / degrees), 0.25)
        self._distinct, which = np.unique(np.where(degrees > _EXACT_DEGREES, shared, degrees), return_inverse=True)
        self._moderate_r = _Table.joined([_moderate_r_table(float(df)) for df in self._distinct])
        self._lowest = int(degrees.min())
        self._roots = np.sqrt(np.arange(self._lowest, int(degrees.max()) + 1) - 0.5)
        self._which = np.zeros(len(self._roots), dtype=np.intp)
        self._which[degrees - self._lowest] = which
        self._table_starts = self._table_starts_in(self._moderate_r)

    def _table_starts_in(self, joined: _Table) -> np.ndarray:
        return self._which * (joined.coefficients.shape[1] // len(self._distinct))

    @lazy
    def _large_r(self) -> _Table:
        return _Table.joined([_large_r_table(float(df)) for df in self._distinct])

    def magnitude(self, r: np.ndarray, df: np.ndarray | int) -> np.ndarray:
        """The absolute value of the normal score of r on df degrees of freedom."""
        size, place = np.abs(r, dtype=np.float64), np.subtract(df, self._lowest, dtype=np.intp)
        score = self._moderate_r(size, self._table_starts.take(place, mode="clip") if len(self._distinct) > 1 else None)
        score *= size
        score *= self._roots.take(place, mode="clip")
        if (far := size >= _R_STOP).any():
            score[far] = self._large_r_magnitude(size[far], np.broadcast_to(place, far.shape)[far])
        return score

    def _large_r_magnitude(self, size: np.ndarray, place: np.ndarray) -> np.ndarray:
        u, df = -np.log1p(-np.minimum(size * size, R_MAX)), place + self._lowest
        return (self._large_r(u, self._table_starts_in(self._large_r).take(place, mode="clip")) + df) * np.sqrt(u / df)
