"""Normal and t tails by piecewise quadratic interpolation: ten times faster than the special functions.

The tables behind a p-value hold smooth functions of the logarithm of a tail, so its relative error stays near 1e-8
however small it is. A value never depends on the others that it is computed with.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from scipy import special

from fabdask._cache import lazy

R_MAX = 1 - 2.0**-53
"""Correlations of +-1 are moved this far in, which keeps z and log p finite."""

_TAIL_START, _TAIL_STOP, _TAIL_STEPS = -9, 40, 256
_U_STOP, _U_STEPS = 37, 16
_R_STOP, _R_STEPS = 0.75, 512
_GAP_STOP, _GAP_STEPS = 32, 128
_PLAIN_STOP, _PLAIN_STEPS = 8, 1024
_EXACT_DEGREES = 1024


def _quadratics(values: np.ndarray) -> np.ndarray:
    """Coefficients, as three rows, of the parabolas through values at each interval's ends and middle."""
    left, middle, right = values[:-1:2], values[1::2], values[2::2]
    return np.stack([left, 4 * middle - 3 * left - right, 2 * (left + right) - 4 * middle])


def _interpolate(table: np.ndarray, position: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """Evaluate a table at positions counted in intervals, which are overwritten. NaN gives NaN."""
    whole = np.floor(position)
    position -= whole
    with np.errstate(invalid="ignore"):
        index = whole.astype(np.intp)
    if start is not None:
        index += start
    value = table[2].take(index, mode="clip")
    for row in (1, 0):
        value *= position
        value += table[row].take(index, mode="clip", out=whole)
    return value


@cache
def _tail_table() -> np.ndarray:
    nodes = np.linspace(_TAIL_START, _TAIL_STOP, 2 * _TAIL_STEPS * (_TAIL_STOP - _TAIL_START) + 1)
    return _quadratics(special.log_ndtr(-nodes))


def log_normal_tail(x: np.ndarray) -> np.ndarray:
    """log P(Z > x) for a standard normal Z."""
    position = x - _TAIL_START
    position *= _TAIL_STEPS
    table = _tail_table()
    in_table = np.fmin.reduce(position, None) >= 0 and np.fmax.reduce(position, None) < table.shape[1]
    if in_table:
        return _interpolate(table, position)
    outside = (position < 0) | (position >= table.shape[1])
    position[outside] = 0
    value = _interpolate(table, position)
    value[outside] = special.log_ndtr(-x[outside])
    return value


@cache
def _gap_table() -> np.ndarray:
    return _quadratics(np.log1p(np.exp(-np.linspace(0, _GAP_STOP + 1, 2 * _GAP_STEPS * (_GAP_STOP + 1) + 1))))


def log_add(larger: np.ndarray, smaller: np.ndarray) -> np.ndarray:
    """log(exp(larger) + exp(smaller)). Both are overwritten."""
    position = np.subtract(larger, smaller, out=smaller)
    position *= _GAP_STEPS
    larger += _interpolate(_gap_table(), np.clip(position, 0, _GAP_STOP * _GAP_STEPS, out=position))
    return larger


@cache
def _plain_table() -> np.ndarray:
    steps = 2 * _PLAIN_STEPS * (2 * _PLAIN_STOP + 1)
    return _quadratics(special.ndtr(-np.linspace(-_PLAIN_STOP, _PLAIN_STOP + 1, steps + 1)))


def normal_tail(x: np.ndarray) -> np.ndarray:
    """P(Z > x) to within 1e-11, which will not do for a p-value. `x` is overwritten."""
    np.clip(x, -_PLAIN_STOP, _PLAIN_STOP, out=x)
    x += _PLAIN_STOP
    x *= _PLAIN_STEPS
    return _interpolate(_plain_table(), x)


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


def _ratios(u: np.ndarray, df: float) -> np.ndarray:
    """score / sqrt(df u), where u begins with 0."""
    return np.append(np.sqrt(2 / df) * special.poch(df / 2, 0.5), _exact_score(u[1:], df) / np.sqrt(df * u[1:]))


@lru_cache(maxsize=2 * _EXACT_DEGREES + 64)
def _near_table(df: float) -> np.ndarray:
    """g(|r|) in: score = |r| sqrt(df - 1/2) g. It needs no logarithm, and tends to a limit as df grows."""
    r = np.linspace(0, _R_STOP, int(2 * _R_STEPS * _R_STOP) + 1)
    u = -np.log1p(-r * r)
    return _quadratics(_ratios(u, df) * np.sqrt(df / (df - 0.5)) * np.append(1, np.sqrt(u[1:]) / r[1:]))


@lru_cache(maxsize=2 * _EXACT_DEGREES + 64)
def _far_table(df: float) -> np.ndarray:
    """h(u) in: score = sqrt(df u) (1 + h / df). It is smooth in u up to |r| = 1, and also tends to a limit."""
    return _quadratics((_ratios(np.linspace(0, _U_STOP, 2 * _U_STEPS * _U_STOP + 1), df) - 1) * df)


class NormalScore:
    """Turns correlations into the standard normal values that have the same tail as their t statistics."""

    def __init__(self, degrees: np.ndarray) -> None:
        """Prepare for the degrees of freedom in `degrees`: distinct whole numbers, each at least 1."""
        degrees = np.asarray(degrees, dtype=np.intp)
        # Large df share tables, evenly spaced in 1/df, so that there are never more than about two thousand.
        shared = _EXACT_DEGREES**2 / np.maximum(np.round(_EXACT_DEGREES**2 / degrees), 0.25)
        self._distinct, which = np.unique(np.where(degrees > _EXACT_DEGREES, shared, degrees), return_inverse=True)
        self._near = np.concatenate([_near_table(float(df)) for df in self._distinct], axis=1)
        self._lowest = int(degrees.min())
        self._roots = np.sqrt(np.arange(self._lowest, int(degrees.max()) + 1) - 0.5)
        self._which = np.zeros(len(self._roots), dtype=np.intp)
        self._which[degrees - self._lowest] = which
        self._starts = self._which * int(_R_STEPS * _R_STOP)

    @lazy
    def _far(self) -> np.ndarray:
        return np.concatenate([_far_table(float(df)) for df in self._distinct], axis=1)

    def magnitude(self, r: np.ndarray, df: np.ndarray | int) -> np.ndarray:
        """The absolute value of the score."""
        size, place = np.abs(r), np.subtract(df, self._lowest, dtype=np.intp)
        start = self._starts.take(place, mode="clip") if len(self._distinct) > 1 else None
        score = _interpolate(self._near, size * _R_STEPS, start)
        score *= size
        score *= self._roots.take(place, mode="clip")
        if (far := size >= _R_STOP).any():
            score[far] = self._far_magnitude(size[far], np.broadcast_to(place, far.shape)[far])
        return score

    def _far_magnitude(self, size: np.ndarray, place: np.ndarray) -> np.ndarray:
        u, df = -np.log1p(-np.minimum(size * size, R_MAX)), place + self._lowest
        h = _interpolate(self._far, u * _U_STEPS, self._which.take(place, mode="clip") * (_U_STEPS * _U_STOP))
        return (h + df) * np.sqrt(u / df)
