"""Q-values without sorting all p-values, and the weights of the weighted procedures.

This is the tuned version of `bh`, `by`, `storey`, `weighted_bh` and `weights` in plain_formulas.py. P-values are
rounded up to a grid with 8,192 steps to each halving. The counts on that grid add up across tiles, and the step-up rule
runs on the counts. A q-value is then never too small, and at most 0.0085% too large.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fabdask._shared_state import lazy
from fabdask._stats.pvalues import strips
from fabdask._stats.tail_tables import normal_tail

STEPS = 8192
"""The number of bins between p and p / 2."""
LAST_BIN = 1150 * STEPS
"""The bin for all smaller p-values. Even their q-values underflow to 0."""
WEIGHT_ROOM = 8
"""The ratio p / weight is divided by this before it is binned, which keeps the ratios that matter below 1."""
WEIGHTED = ("weighted", "weighted_bh")
_DENSE_BINS = 32 * STEPS
"""A tile counts the bins below this in an array. The bins of smaller p-values are rare, and are sorted instead."""
_SUMMED_BINS = 256 * STEPS
"""The same limit for the sum over all tiles."""
_SEARCHED_BINS = 2**13
"""Up to this many q-values are found by bisection, and more in a table."""


def to_bins(log_p: np.ndarray) -> np.ndarray:
    """Bin k holds 2^(-(k+1)/STEPS) < p <= 2^(-k/STEPS). NaN goes to the last bin."""
    position = log_p * (-STEPS / np.log(2))
    return np.fmin(position, LAST_BIN, out=position).astype(np.int32)


@dataclass(frozen=True)
class Histogram:
    """Counts of p-values: the occupied bins in rising order, which is falling p, and the count in each."""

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
        """The number of p-values that are at most p."""
        return int(self.counts[self.bins >= -np.log2(p) * STEPS].sum(dtype=np.int64))

    @property
    def log10_p(self) -> np.ndarray:
        return self.bins * (-np.log10(2) / STEPS)


@dataclass(frozen=True)
class Packed:
    """A histogram in a form that is small to send and quick to add.

    The first bins are nearly all occupied, and take one byte each in `dense_counts`. `rest` holds the later bins, and
    whatever exceeds 255 in the first.
    """

    dense_counts: np.ndarray
    rest: Histogram

    @classmethod
    def of(cls, histogram: Histogram) -> Packed:
        bins, counts = histogram.bins, histogram.counts
        near = bins[: np.searchsorted(bins, np.int32(_SUMMED_BINS))]
        head = int(np.argmax(8 * np.arange(len(near) + 1, dtype=np.int32) - np.append(np.int32(0), near)))
        dense_counts, left = np.zeros(bins[head - 1] + 1 if head else 0, np.uint8), counts.astype(np.int64)
        dense_counts[bins[:head]] = taken = left[:head].clip(0, 255)
        left[:head] -= taken
        kept = np.flatnonzero(left != 0)
        return cls(dense_counts, Histogram(bins[kept], left[kept].astype(np.min_scalar_type(left.max(initial=0)))))


class Counter:
    """Makes the histogram of a tile. It keeps each strip's bins and counts them at the end, which suits the CPU's
    cache.
    """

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
    """Adds histograms up. Its memory is bounded by the grid, however many there are."""

    def __init__(self) -> None:
        self._dense = np.zeros(0, dtype=np.int64)
        self._tails = [Histogram(np.zeros(0, np.int32), np.zeros(0, np.int64))]
        """Few of the later bins are occupied. They are kept as histograms, which are merged from time to time."""
        self._n_unmerged = 0

    def _grow_to(self, size: int) -> None:
        if size > len(self._dense):
            self._dense = np.pad(self._dense, (0, min(size + size // 4, _SUMMED_BINS) - len(self._dense)))

    def add_packed(self, packed: Packed) -> None:
        self._grow_to(len(packed.dense_counts))
        self._dense[: len(packed.dense_counts)] += packed.dense_counts
        self.add(packed.rest)

    def add(self, histogram: Histogram) -> None:
        head = np.searchsorted(histogram.bins, np.int32(_SUMMED_BINS))
        self._grow_to(int(histogram.bins[head - 1]) + 1 if head else 0)
        np.add.at(self._dense, histogram.bins[:head], histogram.counts[:head].astype(np.int64, copy=False))
        self._tails.append(Histogram(histogram.bins[head:].copy(), histogram.counts[head:].astype(np.int64)))
        self._n_unmerged += len(self._tails[-1].bins)
        if self._n_unmerged > _DENSE_BINS + len(self._tails[0].bins) // 2:
            self._merge()

    def _merge(self) -> None:
        bins, counts = (np.concatenate([getattr(tail, name) for tail in self._tails]) for name in ("bins", "counts"))
        order = np.argsort(bins, kind="stable")
        bins = bins[order]
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        self._tails, self._n_unmerged = [Histogram(bins[starts], np.add.reduceat(counts[order], starts))], 0

    def histogram(self) -> Histogram:
        self._merge()
        head, tail = np.flatnonzero(self._dense != 0).astype(np.int32), self._tails[0]
        return Histogram(np.append(head, tail.bins), np.append(self._dense[head], tail.counts))


@dataclass(frozen=True)
class WeightedCounts:
    """What the weighted procedures need to know about a set of pairs."""

    histogram: Histogram
    """The counts of p / (WEIGHT_ROOM weight), over the pairs with p <= 0.5."""
    null_weight: float
    """The sum of the weights of the pairs with p > 0.5."""
    max_weight: float
    large: Histogram | None
    """The same counts for the pairs with p > 0.5. A result of format 1 lacks them."""


class WeightedCounter:
    """Makes the `WeightedCounts` of a tile. Both histograms are counted as one, whose odd bins are for p > 0.5."""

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
    """A step-up rule: q(p) is the least factor p' / rank(p') over the p-values p' >= p. For BH, factor is M."""

    histogram: Histogram
    factor: float
    censored: bool = False
    """Whether p > 0.5 is never rejected."""

    @classmethod
    def plain(cls, histogram: Histogram, adjust: str) -> StepUp:
        """The rule for unweighted p-values. Under a weighted procedure, it is that procedure with equal weights."""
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
        """The rule for p / weight, where `total` is the number of tests."""
        if adjust == "weighted_bh":
            assert counts.large is not None
            return cls(Histogram.sum([counts.histogram, counts.large]), WEIGHT_ROOM * total)
        nulls = min(total, 2 * (counts.max_weight + counts.null_weight))
        return cls(counts.histogram, WEIGHT_ROOM * nulls, censored=True)

    @lazy
    def _ranks(self) -> np.ndarray:
        """For each occupied bin, the number of p-values in it or in a later one; and then a 1."""
        return np.append(np.cumsum(self.histogram.counts[::-1], dtype=np.int64)[::-1], 1)

    def _ratio(self, bins: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return np.exp2(np.log2(max(self.factor, 1) / ranks) - bins / STEPS)

    @lazy
    def _bin_qvalues(self) -> np.ndarray:
        """A 1, and then the q-value of each occupied bin."""
        return np.minimum.accumulate(np.append(1.0, self._ratio(self.histogram.bins, self._ranks[:-1])))

    def _search(self, bins: np.ndarray) -> np.ndarray:
        # This is also right for an empty bin, into which another machine's rounding may put a p-value.
        place = np.searchsorted(self.histogram.bins, bins)
        return np.minimum(self._bin_qvalues[place], self._ratio(bins, self._ranks[place]))

    @lazy
    def _qvalue_table(self) -> np.ndarray:
        """The q-values, indexed by bin. An empty bin has NaN, as has the last entry, which serves all later bins."""
        near = self.histogram.bins[self.histogram.bins < _SUMMED_BINS]
        dense = np.full(near[-1] + 2 if len(near) else 1, np.nan)
        dense[near] = self._bin_qvalues[1 : len(near) + 1]
        return dense

    def qvalues(self, log_p: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The q-values of some of the p-values that were counted. NaN gives NaN."""
        bins = to_bins(log_p if weights is None else weighted_log_p(log_p, weights))
        q = self._qvalue_table.take(bins, mode="clip") if bins.size > _SEARCHED_BINS else np.full(bins.shape, np.nan)
        if self.censored:
            q[to_bins(log_p) < STEPS] = 1  # These have p > 0.5, after rounding to the grid.
        missing = np.isnan(log_p)
        unlisted = np.isnan(q) & ~missing
        q[unlisted] = self._search(bins[unlisted])
        q[missing] = np.nan
        return q

    def discoveries(self, fdr: float) -> int:
        """The number of pairs with q <= fdr, for a level below 1."""
        above = np.count_nonzero(self._bin_qvalues[1:] > fdr)
        return int(self._ranks[above]) if above < len(self.histogram.bins) else 0

    def threshold(self, fdr: float) -> float:
        """An upper bound on the counted values that have q <= fdr, for a level below 1."""
        return fdr * (self.discoveries(fdr) + 1) / max(self.factor, 1)

    def level(self, count: int) -> float:
        """The lowest FDR level at which there are this many discoveries."""
        return float(self._bin_qvalues[np.count_nonzero(self._ranks[:-1] >= count)])


def weighted_log_p(log_p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The logarithm of p / (WEIGHT_ROOM weight), and at most 0."""
    return np.minimum(log_p - np.log(WEIGHT_ROOM * weights), 0)


_MEAN_U = 0.01
_SAMPLED_PAIRS = 8192
_MEAN_U_TOLERANCE = 1e-5
"""The relative error that is allowed in the mean of u. The weights average exactly 1 in any case."""
_MAX_PASSES = 12


def _null_probability(mean: np.ndarray, variance: np.ndarray, s2: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    """Each pair's u: the probability under the null that its log Bayes factor exceeds `level`.

    With mu = |mean| / s and tau2 = variance / s2, that happens if |Z + mu / tau2| > k. The arithmetic is done in place.
    """
    precision = s2 / np.asarray(variance, dtype=np.float64)  # 1 / tau2
    k = np.abs(mean, dtype=np.float64)
    k *= 1 / np.sqrt(s2)  # mu
    shift = k * precision  # mu / tau2
    k *= shift
    k += 2 * level
    np.maximum(k, 0, out=k)
    k *= 1 + precision
    np.sqrt(k, out=k)  # k^2 = max(2 level + mu^2 / tau2, 0) (1 + 1 / tau2)
    u = normal_tail(k - shift)
    k += shift
    u += normal_tail(k)
    return u


class Weights:
    """The weights of a tile's pairs: 0.1 + 90 u, scaled to mean 1. A pair with no prior has weight 1."""

    def __init__(self, mean: np.ndarray, variance: np.ndarray, s2: np.ndarray) -> None:
        """Take each pair's prior mean, prior variance and sampling variance. The last two may be scalars."""
        self._prior = mean, variance, np.asarray(s2)
        self._has_prior = np.broadcast_to(np.isfinite(variance), mean.shape)
        self._all_have_prior = bool(np.isfinite(variance).all())

    def at(self, level: float | np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        """The weights, for a level and a scale that `balanced` found earlier."""
        return self._weights(self._null_probabilities(level), scale)

    def balanced(self) -> tuple[float, float, np.ndarray]:
        """Return the level at which u averages 0.01, the mean unscaled weight there, and the scaled weights."""
        count = int(np.count_nonzero(self._has_prior))
        if not count:
            return 0.0, 1.0, np.ones(self._has_prior.shape)
        sampled, target = self._approximate_mean_u(count), _MEAN_U
        for _ in range(_MAX_PASSES):
            level = _level_for(sampled, target)
            u = self._null_probabilities(level)
            found = float(u.sum()) / count
            if abs(found / _MEAN_U - 1) < _MEAN_U_TOLERANCE:
                break
            # The sample's relative error is nearly the same at nearby levels, so the target is corrected by it.
            target = min(max(target * _MEAN_U / max(found, 1e-9), 1e-6), 0.5)
        scale = 0.1 + 90 * found
        return level, scale, self._weights(u, scale)

    def _null_probabilities(self, level: float | np.ndarray) -> np.ndarray:
        """Each pair's u, and 0 for a pair with no prior."""
        u = np.empty(self._has_prior.shape)
        for strip in strips(u.shape):
            parts = (part[strip] if np.ndim(part) else part for part in map(np.asarray, (*self._prior, level)))
            u[strip] = _null_probability(*parts)
        if not self._all_have_prior:
            u *= self._has_prior
        return u

    def _weights(self, u: np.ndarray, scale: float | np.ndarray) -> np.ndarray:
        u *= 90
        u += 0.1
        u /= scale
        if not self._all_have_prior:
            np.copyto(u, 1, where=~self._has_prior)
        return u

    def _approximate_mean_u(self, count: int) -> Callable[[float], float]:
        """A function that estimates the mean of u at a level, from a sample of the `count` pairs that have a prior."""
        kept = (part if self._all_have_prior or not part.ndim else part[self._has_prior] for part in self._prior)
        mean, variance, s2 = (np.ravel(part) for part in kept)
        if count > 2 * _SAMPLED_PAIRS and np.ptp(variance) == 0 and np.ptp(s2) == 0:
            # Here u depends on |mean| alone, so its order statistics do as well as all pairs.
            edges = np.append(0, np.unique(np.rint(np.geomspace(1, count, _SAMPLED_PAIRS)).astype(int)))
            picked = np.sort(np.abs(mean))[count - 1 - (edges[:-1] + edges[1:]) // 2]
            prior, shares = (picked, variance[:1], s2[:1]), np.diff(edges) / count
        else:
            step = max(count // _SAMPLED_PAIRS, 1) | 1
            prior = mean[::step], variance[::step], s2[::step]
            shares = np.full(len(prior[0]), 1 / len(prior[0]))
        return lambda level: float((_null_probability(*prior, level) * shares).sum())


def _level_for(mean_u: Callable[[float], float], target: float) -> float:
    """The level at which `mean_u`, which falls from 1 to 0, equals the target."""
    from scipy.optimize import brentq

    def excess(level: float) -> float:
        relative_error = mean_u(level) / target - 1
        return 0.0 if abs(relative_error) < 1e-8 else relative_error

    direction, width = 1 if excess(0) > 0 else -1, 1.0
    while excess(direction * width) * direction > 0:
        width *= 4
    return brentq(excess, 0, direction * width, xtol=1e-14, disp=False)
