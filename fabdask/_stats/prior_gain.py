"""The prior gain: how many discoveries each source of prior information adds to a prior that has only an intercept.

Only strongly correlated pairs can become discoveries. Each tile takes a weighted sample of those, in which the
strongest are sampled most densely. It tests them again under the intercept's prior, and under a regression on each
source in turn. The samples of all tiles then estimate the number of discoveries that each of these priors would give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fabdask._stats.methods.interface import Pairs, PriorFeature
from fabdask._stats.pvalues import places_beyond, sampling_variance, smallest_significant_r
from fabdask._stats.tile import PValueRules, Tile

FDR = 0.05
_FIXED_P = 0.01
"""A source is called informative if it brings more p-values below this."""
_MIN_PAIRS = 10


@dataclass(frozen=True)
class AlternativePriors:
    """A weighted sample of a tile's pairs, and the priors under which they are tested again."""

    places: np.ndarray
    """The flat indices of the sampled pairs."""
    weights: np.ndarray
    """The number of pairs that each sampled pair stands for."""
    fits: list[np.ndarray]
    """The fitted z and the residual variance, for the intercept alone and then for each source."""

    def trial(self, tile: Tile, rules: PValueRules) -> np.ndarray:
        """Return a row for each sampled pair, with its weight and its log p under each prior.

        If the sources were not fitted one by one, the tile's own prior stands for all of them.
        """
        picked = tile[np.divmod(self.places, tile.r.shape[1])]
        s2 = float(np.mean(sampling_variance(rules.effective_n(picked.n)))) if len(self.places) else 1.0
        tiles = [
            replace(picked, prior_mean=mean, prior_var=np.maximum(residual_variance - s2, s2 / 4))
            for mean, residual_variance in self.fits
        ]
        tiles += [picked] * (len(tiles) == 1)
        return np.column_stack([self.weights, *(each.log_pvalues(rules)[1] for each in tiles)]).astype(np.float32)


def alternative_priors(pairs: Pairs, quota: int, together: bool) -> AlternativePriors:
    """Sample about `quota` strong pairs, and fit their priors. With `together`, no source is fitted on its own."""
    places, weights = _sample_strong_pairs(pairs, quota)
    z, count = pairs.z.reshape(-1), max(np.count_nonzero(pairs.usable), 1)
    centre = z.sum(dtype=np.float64) / count
    intercept = np.repeat([[centre], [z @ z / count - centre**2]], len(places), axis=1)
    others = [] if together else [_regression_on(pairs, feature, places, intercept) for feature in pairs.prior_features]
    return AlternativePriors(places, weights, [intercept, *others])


def _sample_strong_pairs(pairs: Pairs, quota: int) -> tuple[np.ndarray, np.ndarray]:
    """Return flat indices and weights: the middle pair of each run of ranks, where runs lengthen geometrically."""
    places = places_beyond(pairs.z, float(np.arctanh(smallest_significant_r(FDR, max(int(pairs.n.max()), 4)))))
    if not len(places):
        return places, np.zeros(0)
    size = np.abs(pairs.z.take(places))
    if pairs.n.ndim:
        size *= np.sqrt(pairs.n.take(places), dtype=np.float32)
    edges = np.arange(len(places) + 1)
    if len(places) > quota:
        edges = np.append(0, np.unique(np.rint(np.geomspace(1, len(places), quota)).astype(int)))
    # Positive numbers are in the order of their bits, and sorting those with the place is quicker than argsort.
    ranked = np.sort(size.view(np.int32).astype(np.int64) * -(2**32) + places)
    return ranked[(edges[:-1] + edges[1:]) // 2] % 2**32, np.diff(edges)


def _regression_on(pairs: Pairs, feature: PriorFeature, places: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The fitted z and the residual variance at these places. A pair that the source does not cover gets the
    intercept's.
    """
    covered = (pairs.usable if feature.covers_all else pairs.usable & ~np.isnan(feature.values)).reshape(-1)
    x, z = feature.values.reshape(-1).astype(np.float32, copy=False), pairs.z.reshape(-1)
    if not covered.all():
        x, z = np.where(covered, x, 0), np.where(covered, z, 0)
    count = np.count_nonzero(covered)
    if min(count, np.count_nonzero(x != 0)) < _MIN_PAIRS:
        return intercept
    mean_x, mean_z = float(x.sum()) / count, float(z.sum()) / count
    variance, covariance = float(x @ x) / count - mean_x**2, float(x @ z) / count - mean_x * mean_z
    slope = covariance / variance if variance > 1e-5 * mean_x**2 else 0.0
    residual_variance = np.full(len(places), float(z @ z) / count - mean_z**2 - slope * covariance)
    return np.where(covered[places], [mean_z + slope * (x[places] - mean_x), residual_variance], intercept)


@dataclass(frozen=True)
class PriorGain:
    """What one source adds to the discoveries at an FDR of 0.05."""

    alone: int
    """The number of discoveries under the intercept's prior."""
    added: int
    """The change in that number, or 0 if the change is within what chance would give."""
    informative: bool
    """Whether the source makes more p-values small, even if that brings no discovery."""


def estimate_gains(trials: np.ndarray, n_tested: int) -> list[PriorGain]:
    """Estimate each source's gain from the rows that `AlternativePriors.trial` gave for all tiles."""
    weights, baseline, *sources = trials.astype(np.float64).T
    baseline_count, threshold = _discoveries(baseline, weights, n_tested)
    gains = []
    for source in sources:
        count, source_threshold = _discoveries(source, weights, n_tested)
        # Counted at fixed p-values, since a threshold that moves turns one lucky pair into several.
        scores = [
            _net_score(baseline <= at, source <= at, weights)
            for at in (max(threshold, source_threshold), np.log(_FIXED_P))
        ]
        is_significant = max(np.sign(count - baseline_count) * score for score in scores) > 3
        gains.append(PriorGain(baseline_count, count - baseline_count if is_significant else 0, scores[1] > 3))
    return gains


def _discoveries(log_p: np.ndarray, weights: np.ndarray, n_tested: int) -> tuple[int, float]:
    """Return the estimated number of BH discoveries, and the logarithm of their p-value threshold."""
    order = np.argsort(log_p)
    ranks = np.cumsum(weights[order])
    count = int(ranks[log_p[order] <= np.log(FDR * ranks / max(n_tested, 1))].max(initial=0))
    return count, float(np.log(FDR * max(count, 1) / max(n_tested, 1)))


def _net_score(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> float:
    """The number of pairs gained less the number lost, in standard errors."""
    change = weights * (after.astype(int) - before)
    return float(change.sum() / np.sqrt(change @ change + 1))
