"""Does a pair's correlation differ between two groups? The score, before it is calibrated.

Fisher's score is S = |zA - zB| / sqrt(vA + vB), with v = 1 / (n - 3) for normal genes. For other genes v is too small
by a factor that shows in a group's standardised values x and y, in two ways:

    kappa = mean phi^2,   phi = (x y - r (x^2 + y^2) / 2) / (1 - r^2)       the influence of each sample on z
    omega = mean (x y)^2 / (1 + 2 r^2)                                      which still sees it where r is near 1

Each is averaged over the groups, by their sizes and by their v. The largest of these, if above 1, scales the variance.
Taking them within each group keeps a true difference from widening its own null.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabdask._stats.pvalues import sampling_variance
from fabdask._stats.tails import log_normal_tail

CHANGES = ("gained", "lost", "reversed")
_MOST_R = 0.9999
"""Beyond this, a difference of z is one of rounding."""
_LEAST_REST = 1e-3
_CLEAR = 1.96
"""In standard errors."""

Part = tuple[np.ndarray, np.ndarray | None]
"""Some samples of some standardised genes, with 0 in the gaps; and 1 where they are observed, if there are gaps."""


@dataclass(frozen=True)
class Spread:
    """Of each pair, in one group."""

    r: np.ndarray
    n: np.ndarray
    kappa: np.ndarray
    omega: np.ndarray


def spread(bands: Iterable[tuple[Part, Part]]) -> Spread:
    """From the means m[i, j] of x^i y^j over each pair's shared samples."""
    m: dict[tuple[int, int], Any] = {}
    for a, b in bands:
        for key, total in _sums(a, b).items():
            m[key] = m[key] + total if key in m else total
    with np.errstate(divide="ignore", invalid="ignore"):
        n, scale_x, scale_y = m[0, 0], m[2, 0] / m[0, 0], m[0, 2] / m[0, 0]
        both = scale_x * scale_y
        r, product = m[1, 1] / (n * np.sqrt(both)), m[2, 2] / (n * both)
        odd = (m[3, 1] / scale_x + m[1, 3] / scale_y) / (n * np.sqrt(both))
        fourth = m[4, 0] / (n * scale_x**2) + m[0, 4] / (n * scale_y**2)
        square = r * r
        kappa = (product * (1 + square / 2) - r * odd + square * fourth / 4) / np.maximum(1 - square, _LEAST_REST) ** 2
        return Spread(r, np.asarray(n), kappa, product / (1 + 2 * square))


def _sums(a: Part, b: Part) -> dict[tuple[int, int], Any]:
    (x, seen_x), (y, seen_y) = a, b
    x2, y2 = x * x, y * y
    sums: dict[tuple[int, int], Any] = {(1, 1): x.T @ y, (2, 2): x2.T @ y2, (3, 1): (x2 * x).T @ y}
    sums[1, 3] = x.T @ (y2 * y)
    sums[0, 0] = len(x) if seen_x is None or seen_y is None else seen_x.T @ seen_y
    for power, (of_x, of_y) in {2: (x2, y2), 4: (x2 * x2, y2 * y2)}.items():
        sums[power, 0] = of_x.sum(axis=0)[:, None] if seen_y is None else of_x.T @ seen_y
        sums[0, power] = of_y.sum(axis=0) if seen_x is None else seen_x.T @ of_y
    return sums


def raw_score(a: Spread, b: Spread) -> np.ndarray:
    """S. Each `n` is less the group's covariates."""
    v_a, v_b = (sampling_variance(group.n).astype(group.r.dtype) for group in (a, b))
    by_size, by_variance = (a.n / np.maximum(a.n + b.n, 1)).astype(a.r.dtype), v_a / (v_a + v_b)
    factor = np.ones_like(a.r)
    for of_a, of_b in (a.kappa, b.kappa), (a.omega, b.omega):
        for weight in by_size, by_variance:
            np.fmax(factor, of_b + weight * (of_a - of_b), out=factor)
    z_a, z_b = (np.arctanh(np.clip(group.r, -_MOST_R, _MOST_R)) for group in (a, b))
    return np.abs(z_a - z_b) / np.sqrt((v_a + v_b) * factor)


def how_changed(r_a: np.ndarray, r_b: np.ndarray, n_a: np.ndarray, n_b: np.ndarray) -> np.ndarray:
    """From the first group to the second: "reversed" if both correlate clearly, in opposite ways; else by size."""
    clear_a, clear_b = (
        np.abs(r) >= np.tanh(_CLEAR * np.sqrt(sampling_variance(n))) for r, n in ((r_a, n_a), (r_b, n_b))
    )
    # Where only one is clear, that decides: the other may be larger and still be noise.
    gained = np.where(clear_a != clear_b, clear_b, np.abs(r_b) > np.abs(r_a))
    gained = np.where(r_a * r_b > 0, np.abs(r_b) > np.abs(r_a), gained)
    return np.where(clear_a & clear_b & (r_a * r_b < 0), "reversed", np.where(gained, "gained", "lost"))


@dataclass(frozen=True)
class ChangeTile:
    """A finished tile of a comparison. `n_a` and `n_b` may be scalars that stand for all pairs."""

    r_a: np.ndarray
    r_b: np.ndarray
    n_a: np.ndarray
    n_b: np.ndarray
    score: np.ndarray
    """The size of the calibrated normal score; NaN if the pair cannot be tested in both groups."""

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def __getitem__(self, key: Any) -> ChangeTile:
        return ChangeTile(**{name: array[key] if array.ndim else array for name, array in vars(self).items()})

    def log_p(self) -> np.ndarray:
        return np.minimum(log_normal_tail(self.score.astype(np.float64)) + np.log(2), 0)
