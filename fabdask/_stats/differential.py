"""Differential co-expression: the score of a difference between two groups, and its calibration.

Fisher's score is S = |zA - zB| / sqrt(vA + vB), with v = 1 / (n - 3) for normal genes. For other genes v is too small
by a factor that shows in a group's standardised values x and y, in two ways:

    kappa = mean phi^2,   phi = (x y - r (x^2 + y^2) / 2) / (1 - r^2)       the influence of each sample on z
    omega = mean (x y)^2 / (1 + 2 r^2)                                      which still sees it where r is near 1

Each is averaged over the groups, by their sizes and by their v. The largest of these, if above 1, scales the variance.
Taking them within each group keeps a true difference from widening its own null.

No formula describes the score's far tail on real genes: a small group may miss a subtype, or catch the one cell in
which two genes are seen. So the samples are regrouped at random, which makes every pair null, and the scores of some
genes' pairs are counted in classes of kurtosis. If a share P of the null scores in a pair's class exceeds its S, its
calibrated score is min(S, the normal score with two-sided tail P).
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from fabdask._options.settings import MIN_SAMPLES
from fabdask._stats.pvalues import sampling_variance
from fabdask._stats.sample_bands import Genes, Samples

CHANGES = ("gained", "lost", "reversed")
_MOST_R = 0.9999
"""Beyond this, a difference of z is one of rounding."""
_LEAST_REST = 1e-3
_CLEAR = 1.96
"""A correlation of this many standard errors counts as clear."""

Part = tuple[np.ndarray, np.ndarray | None]
"""Some samples of some standardised genes, with 0 in the gaps; and 1 where they are observed, if there are gaps."""


@dataclass(frozen=True)
class Spread:
    """Each pair's correlation and sample size in one group, and how much more its z varies than for normal genes."""

    r: np.ndarray
    n: np.ndarray
    kappa: np.ndarray
    omega: np.ndarray


def spread(bands: Iterable[tuple[Part, Part]]) -> Spread:
    """Compute the spread from the means m[i, j] of x^i y^j over each pair's shared samples."""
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


def spread_of(samples: Samples) -> Spread:
    """The spread of a tile's pairs."""

    def part(genes: Genes) -> Part:
        return genes.values, genes.seen.astype(np.float64) if samples.has_gaps else None

    return spread((part(band.a), part(band.b)) for band in samples.bands())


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
    """The score S. Each group's `n` is its effective sample size."""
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


REGROUPINGS = 100
MOST_ROWS = 2048
"""The most samples of a group that are regrouped. Fewer have the longer tail, so this errs on the safe side."""
_KURTOSES = np.array([1.5, 6, 24, 78, 240])
_MOST_GENES, _FEWEST_OF_A_CLASS, _MOST_PRODUCTS = 500, 48, 3e8
_LEAST_SCORE = 1.0
_STEPS = 128
"""Scores are counted on a grid with this many steps to one unit."""
_KNOTS = 40
_STRIP = 48
_SLOPE_FROM = 1000
"""The rank among the null scores from which the slope beyond the largest is taken."""


def classes(profile_a: np.ndarray, profile_b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each gene's excess kurtosis over both groups, and its class."""
    n_a, n_b = profile_a["observed"], profile_b["observed"]
    kurtosis = (n_a * profile_a["kurtosis"] + n_b * profile_b["kurtosis"]) / np.maximum(n_a + n_b, 1)
    return kurtosis, np.searchsorted(_KURTOSES, kurtosis.round(9)).astype(np.int8)


def choose_genes(kurtosis: np.ndarray, kind: np.ndarray, alive: np.ndarray, n: int) -> np.ndarray:
    """Choose genes evenly through each class of kurtosis, in proportion to its size, with enough of the rare ones."""
    room = min(_MOST_GENES, (_MOST_PRODUCTS / n) ** 0.5) / max(int(alive.sum()), 1)
    chosen = [np.zeros(0, dtype=int)]
    for each in np.unique(kind[alive]):
        genes = np.flatnonzero(alive & (kind == each))
        count = min(max(round(room * len(genes)), _FEWEST_OF_A_CLASS), len(genes))
        chosen.append(genes[np.argsort(kurtosis[genes])[np.linspace(0, len(genes) - 1, count).round().astype(int)]])
    return np.sort(np.concatenate(chosen))


@dataclass(frozen=True)
class Curve:
    """Maps raw scores to calibrated ones. It is linear between the knots, and continues in a line past the last."""

    raw: np.ndarray
    calibrated: np.ndarray
    slope: float

    @classmethod
    def of(cls, counts: np.ndarray, total: int) -> Curve:
        """Make the curve from the counts of null scores on the grid, and the number of all null scores."""
        above = np.cumsum(counts[::-1])[::-1]
        if not len(above) or not above[0]:
            return cls(np.zeros(1), np.zeros(1), 1.0)
        ranks = np.geomspace(above[0], 1, _KNOTS)
        steps = np.unique(np.searchsorted(-above, -ranks, side="right") - 1)
        raw = _LEAST_SCORE + steps / _STEPS
        # The score that is being judged counts as one more, as in any permutation test.
        calibrated = np.minimum(-special.ndtri((above[steps] + 1) / (total + 1) / 2), raw)
        slope, first = calibrated[-1] / raw[-1], int(np.argmax(above[steps] <= _SLOPE_FROM))
        if first < len(raw) - 1:
            slope = min(slope, (calibrated[-1] - calibrated[first]) / (raw[-1] - raw[first]))
        return cls(np.append(0, raw), np.append(0, calibrated), float(slope))

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, self.raw, self.calibrated) + self.slope * np.maximum(scores - self.raw[-1], 0)


def curves(a: np.ndarray, b: np.ndarray, kind: np.ndarray, seed: int, share: float = 1.0) -> dict[int, Curve]:
    """A curve for each class of pairs, the lower of its genes' classes. `a` and `b` are standardised, with NaN gaps.

    The result depends neither on the order of samples and genes, nor on which group is the first.
    The effective sample size is `share` of the number of samples.
    """
    # The median puts the baseline of a sparse gene at the same place in both groups.
    pool = np.vstack([group - _median(group) for group in (a, b)])
    pool = pool[np.argsort(np.nansum(pool**2 + pool, axis=1))].astype(np.float32)
    rng, size = np.random.default_rng(seed), min(len(a), len(b))
    # Strips of the upper triangle stay in the processor's cache.
    strips = [(slice(start, start + _STRIP), slice(start, None)) for start in range(0, len(kind), _STRIP)]
    pair_class = np.where(np.tri(len(kind), dtype=bool), -1, np.minimum(kind[:, None], kind))
    pair_class = np.concatenate([np.zeros(0, int), *(pair_class[strip].ravel() for strip in strips)])
    places = {int(each): np.flatnonzero(pair_class == each) for each in np.unique(pair_class) if each >= 0}
    far: dict[int, list[np.ndarray]] = {each: [] for each in places}
    totals = dict.fromkeys(places, 0)
    for _ in range(REGROUPINGS if places else 0):
        groups = [_centred(group) for group in np.split(rng.permutation(pool), [size])]
        parts = (raw_score(*(_strip_spread(group, *strip, share) for group in groups)).ravel() for strip in strips)
        scores = np.concatenate(list(parts))
        for each, cells in places.items():
            own = scores.take(cells)
            totals[each] += int(np.count_nonzero(own >= 0))
            far[each].append(np.bincount(((own[own >= _LEAST_SCORE] - _LEAST_SCORE) * _STEPS).astype(np.intp)))
    return {each: Curve.of(_summed(far[each]), totals[each]) for each in places}


def calibrated(scores: np.ndarray, kind_a: np.ndarray, kind_b: np.ndarray, by_class: dict[int, Curve]) -> np.ndarray:
    """A tile's scores, given the classes of its rows and of its columns."""
    pair_class, out = np.minimum(kind_a[:, None], kind_b), scores.astype(np.float32)
    for each, curve in by_class.items():
        own = pair_class == each
        out[own] = curve(scores[own])
    return out


def _median(group: np.ndarray) -> np.ndarray:
    return np.nanmedian(np.where(np.isnan(group).all(axis=0), 0, group), axis=0)


def _summed(counts: list[np.ndarray]) -> np.ndarray:
    total = np.zeros(max(map(len, counts)), dtype=np.int64)
    for each in counts:
        total[: len(each)] += each
    return total


def _centred(values: np.ndarray) -> Part:
    gaps = np.isnan(values)
    x = np.where(gaps, 0, values)
    x -= x.sum(axis=0) / np.maximum(len(x) - gaps.sum(axis=0), 1).astype(np.float32)
    x[gaps] = 0
    x[:, np.abs(x).max(axis=0) < 1e-5] = 0  # Constant in this deal.
    return x, (~gaps).astype(np.float32) if gaps.any() else None


def _strip_spread(group: Part, rows: slice, columns: slice, share: float) -> Spread:
    x, seen = group
    a, b = ((x[:, genes], None if seen is None else seen[:, genes]) for genes in (rows, columns))
    found = spread([(a, b)])
    if seen is not None:
        found.r[found.n < MIN_SAMPLES] = np.nan
    return replace(found, n=found.n * share)
