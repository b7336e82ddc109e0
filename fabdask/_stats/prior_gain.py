"""What each source of prior information adds to the intercept alone, which needs none.

Only pairs that are strong enough can become discoveries. Each tile samples those by rank, the strongest most densely,
and tests them again under the intercept's prior, and under a regression on each source in turn. The weighted samples
of all tiles then estimate how many discoveries each of these priors would give.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fabdask._stats.methods.interface import Pairs, PriorFeature
from fabdask._stats.pvalues import places_beyond, sampling_variance, smallest_significant_r
from fabdask._stats.tile import PValueRules, Tile

FDR = 0.05
_STEADY_P = 0.01
_FEWEST_PAIRS = 10


@dataclass(frozen=True)
class AlternativePriors:
    """Some pairs of a tile, and other priors for them."""

    places: np.ndarray
    weights: np.ndarray
    """How many pairs each stands for."""
    fits: list[np.ndarray]
    """The fitted z and the residual variance, of the intercept and then of each source."""

    def trial(self, tile: Tile, rules: PValueRules) -> np.ndarray:
        """A row for each pair: its weight, and log p under each prior. If no source has a fit, the tile's own."""
        picked = tile[np.divmod(self.places, tile.r.shape[1])]
        s2 = float(np.mean(sampling_variance(rules.effective_n(picked.n)))) if len(self.places) else 1.0
        tiles = [replace(picked, prior_mean=mean, prior_var=np.maximum(left - s2, s2 / 4)) for mean, left in self.fits]
        tiles += [picked] * (len(tiles) == 1)
        return np.column_stack([self.weights, *(each.log_pvalues(rules)[1] for each in tiles)]).astype(np.float32)


def alternative_priors(pairs: Pairs, quota: int, together: bool) -> AlternativePriors:
    """A method that does not learn how far to trust each source is judged on them `together`."""
    places, weights = _strongest(pairs, quota)
    z, count = pairs.z.reshape(-1), max(np.count_nonzero(pairs.usable), 1)
    centre = z.sum(dtype=np.float64) / count
    intercept = np.repeat([[centre], [z @ z / count - centre**2]], len(places), axis=1)
    others = (
        []
        if together
        else [_regressed(pairs, prior_feature, places, intercept) for prior_feature in pairs.prior_features]
    )
    return AlternativePriors(places, weights, [intercept, *others])


def _strongest(pairs: Pairs, quota: int) -> tuple[np.ndarray, np.ndarray]:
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


def _regressed(pairs: Pairs, prior_feature: PriorFeature, places: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The fitted z and the residual variance at these places; the intercept's where the source is silent."""
    covered = (pairs.usable if prior_feature.is_whole else pairs.usable & ~np.isnan(prior_feature.values)).reshape(-1)
    x, z = prior_feature.values.reshape(-1).astype(np.float32, copy=False), pairs.z.reshape(-1)
    if not covered.all():
        x, z = np.where(covered, x, 0), np.where(covered, z, 0)
    if min(count := np.count_nonzero(covered), np.count_nonzero(x != 0)) < _FEWEST_PAIRS:
        return intercept
    mean_x, mean_z = float(x.sum()) / count, float(z.sum()) / count
    spread, shared = float(x @ x) / count - mean_x**2, float(x @ z) / count - mean_x * mean_z
    slope = shared / spread if spread > 1e-5 * mean_x**2 else 0.0
    left = np.full(len(places), float(z @ z) / count - mean_z**2 - slope * shared)
    return np.where(covered[places], [mean_z + slope * (x[places] - mean_x), left], intercept)


@dataclass(frozen=True)
class PriorGain:
    alone: int
    """Discoveries under the intercept's prior."""
    added: int
    """0 unless the change is beyond what chance would give."""
    informative: bool
    """Whether it makes more p-values small, even if that brings no discovery."""


def estimate_gains(trials: np.ndarray, n_tested: int) -> list[PriorGain]:
    """Each source's worth, from the trials of all tiles."""
    weights, baseline, *sources = trials.astype(np.float64).T
    alone, threshold = _discoveries(baseline, weights, n_tested)
    gains = []
    for source in sources:
        count, own = _discoveries(source, weights, n_tested)
        # Counted at fixed p-values, since a threshold that moves turns one lucky pair into several.
        scores = [_net_score(baseline <= at, source <= at, weights) for at in (max(threshold, own), np.log(_STEADY_P))]
        clear = max(np.sign(count - alone) * score for score in scores) > 3
        gains.append(PriorGain(alone, count - alone if clear else 0, scores[1] > 3))
    return gains


def _discoveries(log_p: np.ndarray, weights: np.ndarray, n_tested: int) -> tuple[int, float]:
    """Under BH, with the logarithm of the p-value that they must not exceed."""
    order = np.argsort(log_p)
    ranks = np.cumsum(weights[order])
    count = int(ranks[log_p[order] <= np.log(FDR * ranks / max(n_tested, 1))].max(initial=0))
    return count, float(np.log(FDR * max(count, 1) / max(n_tested, 1)))


def _net_score(before: np.ndarray, after: np.ndarray, weights: np.ndarray) -> float:
    """Pairs gained less pairs lost, in standard errors."""
    change = weights * (after.astype(int) - before)
    return float(change.sum() / np.sqrt(change @ change + 1))
