"""Normal and t tails by piecewise quadratic interpolation: ten times faster than the special functions.

Both tables hold a smooth function of the logarithm of a tail, so the relative error of a p-value stays near 1e-8
however small it is.
"""

from __future__ import annotations

from functools import cache, lru_cache

import numpy as np
from scipy import special

R_MAX = 1 - 2.0**-53
"""Correlations of +-1 are moved this far in, which keeps z and log p finite."""

_TAIL_START, _TAIL_STOP, _TAIL_STEPS = -9, 40, 256
_U_STOP, _U_STEPS = 37, 16
_EXACT_DEGREES = 512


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
def _score_table(df: float) -> np.ndarray:
    """h(u) in: score = sqrt(df u) (1 + h / df). It is smooth in u, and tends to a limit as df grows."""
    u = np.linspace(0, _U_STOP, 2 * _U_STEPS * _U_STOP + 1)[1:]
    at_zero = np.sqrt(2 / df) * special.poch(df / 2, 0.5)
    ratio = np.concatenate([[at_zero], _exact_score(u, df) / np.sqrt(df * u)])
    return _quadratics((ratio - 1) * df)


class NormalScore:
    """Turns correlations into the standard normal values that have the same tail as their t statistics."""

    def __init__(self, degrees: np.ndarray) -> None:
        """Prepare for the degrees of freedom in `degrees`: distinct whole numbers, each at least 1."""
        degrees = np.asarray(degrees, dtype=np.intp)
        # Large df share tables, evenly spaced in 1/df, so that there are never more than about a thousand.
        shared = _EXACT_DEGREES**2 / np.maximum(np.round(_EXACT_DEGREES**2 / degrees), 0.25)
        distinct, which = np.unique(np.where(degrees > _EXACT_DEGREES, shared, degrees), return_inverse=True)
        self._table = np.concatenate([_score_table(float(df)) for df in distinct], axis=1)
        self._lowest = int(degrees.min())
        self._start = np.zeros(int(degrees.max()) - self._lowest + 1, dtype=np.intp)
        self._start[degrees - self._lowest] = which * (_U_STEPS * _U_STOP)

    def magnitude(self, r: np.ndarray, df: np.ndarray | int) -> np.ndarray:
        """The absolute value of the score."""
        u = r * r
        np.minimum(u, R_MAX, out=u)
        np.negative(u, out=u)
        np.log1p(u, out=u)
        start = self._start.take(np.asarray(df - self._lowest), mode="clip") if len(self._start) > 1 else None
        score = _interpolate(self._table, u * -_U_STEPS, start)
        score += df
        u *= -1 / df
        score *= np.sqrt(u, out=u)
        return score
