"""q-values without a global sort.

P-values are rounded up to a grid with 8,192 steps to each halving. Counts on that grid add up across tiles, and the
step-up rule runs on the counts. A q-value is then never too small, and at most 8.5e-5 too large, relatively.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fabdask._stats.pvalues import strips
from fabdask._stats.tail_tables import normal_tail
from fabdask._threads import lazy

STEPS = 8192
LAST_BIN = 1150 * STEPS
"""Even q underflows to 0 here."""
WEIGHT_ROOM = 8
"""p / weight is divided by this to stay below 1."""
WEIGHTED = ("weighted", "weighted_bh")
_DENSE_BINS = 32 * STEPS
_SUMMED_BINS = 256 * STEPS
_SEARCHED_BINS = 2**13


def to_bins(log_p: np.ndarray) -> np.ndarray:
    """Bin k holds 2^(-(k+1)/STEPS) < p <= 2^(-k/STEPS). NaN goes to the last bin."""
    position = log_p * (-STEPS / np.log(2))
    return np.fmin(position, LAST_BIN, out=position).astype(np.int32)


@dataclass(frozen=True)
class Histogram:
    """The occupied bins, in rising order (so falling p), and their counts."""

    bins: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, bins: np.ndarray) -> Histogram:
        counter = Counter()
        counter.add(bins)
        return counter.histogram()

    @classmethod
    def sum(cls, histograms: Sequence[Histogram]) -> Histogram:
        if len(histograms) == 1:
            return histograms[0]
        total = Accumulator()
        for histogram in histograms:
            total.add(histogram)
        return total.histogram()

    @property
    def total(self) -> int:
        return int(self.counts.sum(dtype=np.int64))

    def at_most(self, p: float) -> int:
        return int(self.counts[self.bins >= -np.log2(p) * STEPS].sum(dtype=np.int64))

    @property
    def log10_p(self) -> np.ndarray:
        return self.bins * (-np.log10(2) / STEPS)


@dataclass(frozen=True)
class Packed:
    """A histogram that is small to send and quick to add: a byte for each bin where they are crowded, and the rest."""

    crowded: np.ndarray
    rest: Histogram

    @classmethod
    def of(cls, histogram: Histogram) -> Packed:
        bins, counts = histogram.bins, histogram.counts
        near = bins[: np.searchsorted(bins, np.int32(_SUMMED_BINS))]
        head = int(np.argmax(8 * np.arange(len(near) + 1, dtype=np.int32) - np.append(np.int32(0), near)))
        crowded, left = np.zeros(bins[head - 1] + 1 if head else 0, np.uint8), counts.astype(np.int64)
        crowded[bins[:head]] = taken = left[:head].clip(0, 255)
        left[:head] -= taken
        kept = np.flatnonzero(left != 0)
        return cls(crowded, Histogram(bins[kept], left[kept].astype(np.min_scalar_type(left.max(initial=0)))))


class Counter:
    """Counts bins, which come a strip at a time. It does so at the end, when its table can stay in the cache."""

    def __init__(self, dense_bins: int = _DENSE_BINS) -> None:
        self._strips, self._dense_bins = [np.zeros(0, np.int32)], np.int32(dense_bins)

    def add(self, bins: np.ndarray) -> None:
        self._strips.append(bins.ravel())

    def histogram(self) -> Histogram:
        dense, far = np.zeros(self._dense_bins + 1, np.int32), []
        for bins in self._strips:
            far.append(bins[bins >= self._dense_bins])
            np.add.at(dense, np.minimum(bins, self._dense_bins).astype(np.intp), np.int32(1))
        head = np.flatnonzero(dense[:-1] != 0)
        tail, counts = np.unique(np.concatenate(far), return_counts=True)
        return Histogram(np.append(head, tail).astype(np.int32), np.append(dense[head], counts).astype(np.int32))


class Accumulator:
    """Adds histograms up, in memory that the grid bounds."""

    def __init__(self) -> None:
        self._dense = np.zeros(0, dtype=np.int64)
        self._tails = [Histogram(np.zeros(0, np.int32), np.zeros(0, np.int64))]
        """The far bins are few of many, so they are kept as lists, and merged into the first now and then."""
        self._waiting = 0

    def _reach(self, size: int) -> None:
        if size > len(self._dense):
            self._dense = np.pad(self._dense, (0, min(size + size // 4, _SUMMED_BINS) - len(self._dense)))

    def add_packed(self, packed: Packed) -> None:
        self._reach(len(packed.crowded))
        self._dense[: len(packed.crowded)] += packed.crowded
        self.add(packed.rest)

    def add(self, histogram: Histogram) -> None:
        head = np.searchsorted(histogram.bins, np.int32(_SUMMED_BINS))
        self._reach(int(histogram.bins[head - 1]) + 1 if head else 0)
        np.add.at(self._dense, histogram.bins[:head], histogram.counts[:head].astype(np.int64, copy=False))
        self._tails.append(Histogram(histogram.bins[head:].copy(), histogram.counts[head:].astype(np.int64)))
        self._waiting += len(self._tails[-1].bins)
        if self._waiting > _DENSE_BINS + len(self._tails[0].bins) // 2:
            self._merge()

    def _merge(self) -> None:
        bins, counts = (np.concatenate([getattr(tail, name) for tail in self._tails]) for name in ("bins", "counts"))
        order = np.argsort(bins, kind="stable")
        bins = bins[order]
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        self._tails, self._waiting = [Histogram(bins[starts], np.add.reduceat(counts[order], starts))], 0

    def histogram(self) -> Histogram:
        self._merge()
        head, tail = np.flatnonzero(self._dense != 0).astype(np.int32), self._tails[0]
        return Histogram(np.append(head, tail.bins), np.append(self._dense[head], tail.counts))


@dataclass(frozen=True)
class WeightedCounts:
    """What the weighted procedures need of some pairs."""

    histogram: Histogram
    """Of p / (WEIGHT_ROOM weight), over the pairs with p <= 0.5."""
    null_weight: float
    """The summed weight of the others."""
    max_weight: float
    large: Histogram | None
    """The same counts for those others. A result of format 1 lacks them."""


class WeightedCounter:
    """Both histograms are counted as one, in which the odd bins are of p > 0.5."""

    def __init__(self) -> None:
        self._both, self._null_weight, self._max_weight = Counter(2 * _DENSE_BINS), 0.0, 0.0

    def add(self, log_p: np.ndarray, bins: np.ndarray, weights: np.ndarray) -> None:
        large, both = bins < STEPS, to_bins(weighted_log_p(log_p, weights))
        both += both
        both += large
        self._both.add(both)
        self._null_weight += float((weights * large).sum())
        self._max_weight = float(weights.max(initial=self._max_weight))

    def counts(self) -> WeightedCounts:
        both = self._both.histogram()
        sides = (np.flatnonzero(both.bins & 1 == odd) for odd in (0, 1))
        small, large = (Histogram(both.bins[side] >> 1, both.counts[side]) for side in sides)
        return WeightedCounts(small, self._null_weight, self._max_weight, large)


@dataclass(frozen=True)
class StepUp:
    """q(p) = min over p' >= p of factor p' / (the number of p-values <= p')."""

    histogram: Histogram
    factor: float
    censored: bool = False
    """Whether p > 0.5 is never rejected."""

    @classmethod
    def plain(cls, histogram: Histogram, adjust: str) -> StepUp:
        """The rule for unweighted p-values. Under a weighted procedure, they get it with equal weights."""
        total = histogram.total
        if adjust in ("bh", "weighted_bh"):
            return cls(histogram, total)
        if adjust == "by":
            return cls(histogram, total * float(special.digamma(total + 1) + np.euler_gamma))
        small = histogram.bins >= STEPS
        nulls = min(total, 2 * (1 + int(histogram.counts[~small].sum())))
        return cls(Histogram(histogram.bins[small], histogram.counts[small]), nulls, censored=True)

    @classmethod
    def weighted(cls, counts: WeightedCounts, total: int, adjust: str) -> StepUp:
        if adjust == "weighted_bh":
            assert counts.large is not None
            return cls(Histogram.sum([counts.histogram, counts.large]), WEIGHT_ROOM * total)
        nulls = min(total, 2 * (counts.max_weight + counts.null_weight))
        return cls(counts.histogram, WEIGHT_ROOM * nulls, censored=True)

    @lazy
    def _ranks(self) -> np.ndarray:
        return np.append(np.cumsum(self.histogram.counts[::-1], dtype=np.int64)[::-1], 1)

    def _ratio(self, bins: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return np.exp2(np.log2(max(self.factor, 1) / ranks) - bins / STEPS)

    @lazy
    def _ladder(self) -> np.ndarray:
        """1, then the q-value of each occupied bin."""
        return np.minimum.accumulate(np.append(1.0, self._ratio(self.histogram.bins, self._ranks[:-1])))

    def _search(self, bins: np.ndarray) -> np.ndarray:
        # Also right for an empty bin, where another machine's rounding may put a p-value.
        place = np.searchsorted(self.histogram.bins, bins)
        return np.minimum(self._ladder[place], self._ratio(bins, self._ranks[place]))

    @lazy
    def _dense(self) -> np.ndarray:
        """The q-values by bin: NaN for one that is empty, and last of all for those too far out to be listed."""
        near = self.histogram.bins[self.histogram.bins < _SUMMED_BINS]
        dense = np.full(near[-1] + 2 if len(near) else 1, np.nan)
        dense[near] = self._ladder[1 : len(near) + 1]
        return dense

    def qvalues(self, log_p: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The q-values of some of the p-values that were counted. NaN gives NaN."""
        bins = to_bins(log_p if weights is None else weighted_log_p(log_p, weights))
        q = self._dense.take(bins, mode="clip") if bins.size > _SEARCHED_BINS else np.full(bins.shape, np.nan)
        if self.censored:
            q[is_large(log_p)] = 1
        unlisted = np.isnan(q) & ~(missing := np.isnan(log_p))
        q[unlisted] = self._search(bins[unlisted])
        q[missing] = np.nan
        return q

    def discoveries(self, fdr: float) -> int:
        """How many pairs have q <= fdr, for a level below 1."""
        above = np.count_nonzero(self._ladder[1:] > fdr)
        return int(self._ranks[above]) if above < len(self.histogram.bins) else 0

    def threshold(self, fdr: float) -> float:
        """No counted value above this has q <= fdr, for a level below 1."""
        return fdr * (self.discoveries(fdr) + 1) / max(self.factor, 1)

    def level(self, count: int) -> float:
        """The least level at which there are this many discoveries."""
        return float(self._ladder[np.count_nonzero(self._ranks[:-1] >= count)])


def is_large(log_p: np.ndarray) -> np.ndarray:
    """p > 0.5, as the grid sees it."""
    return to_bins(log_p) < STEPS


def weighted_log_p(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.minimum(log_p - np.log(WEIGHT_ROOM * weights), 0)


_MEAN_CHANCE = 0.01
_SAMPLED_PAIRS = 8192
_CLOSE = 1e-5
"""How near the mean chance must come to its aim. The weights average 1 exactly, however near that is."""
_MOST_PASSES = 12


def _chance(mean: np.ndarray, variance: np.ndarray, s2: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """With mu = |mean| / s and tau2 = variance / s2, the Bayes factor passes `level` if |Z + mu / tau2| > k."""
    precision = s2 / np.asarray(variance, dtype=np.float64)
    k = np.abs(mean, dtype=np.float64)
    k *= 1 / np.sqrt(s2)
    shift = k * precision
    k *= shift
    k += 2 * level
    np.maximum(k, 0, out=k)
    k *= 1 + precision
    np.sqrt(k, out=k)
    chance = normal_tail(k - shift)
    k += shift
    chance += normal_tail(k)
    return chance


class Weights:
    """The weight of a pair is 0.1 + 90 u, where u is the null chance that its Bayes factor passes a level."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, s2: np.ndarray) -> None:
        """`variance` and `s2` may be scalars."""
        self._prior = mean, variance, np.asarray(s2)
        self._informed = np.broadcast_to(np.isfinite(variance), mean.shape)
        self._all_informed = bool(np.isfinite(variance).all())

    def at(self, level: float | np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        """The weights. A pair with no prior has weight 1."""
        return self._weights(self._chances(level), scale)

    def balanced(self) -> tuple[float, float, np.ndarray]:
        """The level at which u averages 0.01, the mean weight there, and the weights divided by that."""
        if not (count := int(np.count_nonzero(self._informed))):
            return 0.0, 1.0, np.ones(self._informed.shape)
        sampled, aim = self._sample(count), _MEAN_CHANCE
        for _ in range(_MOST_PASSES):
            level = _solve(sampled, aim)
            chances = self._chances(level)
            found = float(chances.sum()) / count
            if abs(found / _MEAN_CHANCE - 1) < _CLOSE:
                break
            aim = min(max(aim * _MEAN_CHANCE / max(found, 1e-9), 1e-6), 0.5)  # The sample errs much the same nearby.
        return level, (scale := 0.1 + 90 * found), self._weights(chances, scale)

    def _chances(self, level: float | np.ndarray) -> np.ndarray:
        """0 where there is no prior."""
        chances = np.empty(self._informed.shape)
        for strip in strips(chances.shape):
            parts = (part[strip] if np.ndim(part) else part for part in map(np.asarray, (*self._prior, level)))
            chances[strip] = _chance(*parts)
        if not self._all_informed:
            chances *= self._informed
        return chances

    def _weights(self, chances: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        chances *= 90
        chances += 0.1
        chances /= scale
        if not self._all_informed:
            np.copyto(chances, 1, where=~self._informed)
        return chances

    def _sample(self, count: int) -> Callable[[float], float]:
        """The mean chance at a level, from a few of the pairs."""
        kept = (part if self._all_informed or not part.ndim else part[self._informed] for part in self._prior)
        mean, variance, s2 = (np.ravel(part) for part in kept)
        if count > 2 * _SAMPLED_PAIRS and np.ptp(variance) == 0 and np.ptp(s2) == 0:
            # The chance depends on |mean| alone, so its order statistics do as well as all pairs.
            edges = np.append(0, np.unique(np.rint(np.geomspace(1, count, _SAMPLED_PAIRS)).astype(int)))
            picked = np.sort(np.abs(mean))[count - 1 - (edges[:-1] + edges[1:]) // 2]
            prior, shares = (picked, variance[:1], s2[:1]), np.diff(edges) / count
        else:
            step = max(count // _SAMPLED_PAIRS, 1) | 1
            prior = mean[::step], variance[::step], s2[::step]
            shares = np.full(len(prior[0]), 1 / len(prior[0]))
        return lambda level: float((_chance(*prior, level) * shares).sum())


def _solve(chance: Callable[[float], float], aim: float) -> float:
    """The level at which a chance, which falls from 1 to 0, is `aim`."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        off = chance(level) / aim - 1
        return 0.0 if abs(off) < 1e-8 else off

    direction, width = 1 if excess(0) > 0 else -1, 1.0
    while excess(direction * width) * direction > 0:
        width *= 4
    return brentq(excess, 0, direction * width, xtol=1e-14, disp=False)
