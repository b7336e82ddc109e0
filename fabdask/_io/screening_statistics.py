"""Evidence from the values that a row or a column is no sample or gene.

A line is a row or a column of the table. Here each is a row of `values`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import permutations

import numpy as np

from fabdask._io.labels import listing
from fabdask._stats.standardise import ranks
from fabdask._store.source import Matrix, bands

_MOST_NAMED = 12


@dataclass(frozen=True)
class Finding:
    reason: str
    is_certain: bool
    """Whether it is enough to leave the row or column out."""
    is_other_kind: bool = False
    """Whether its values are of another kind, and it is not one of a series."""


def describe(findings: Mapping[int, Finding], names: Sequence[str]) -> str:
    """The names, gathered by reason."""
    reasons: dict[str, dict[str, None]] = {}
    for place, finding in sorted(findings.items()):
        reasons.setdefault(finding.reason, {})[names[place] or f"number {place + 1}"] = None
    return "; ".join(f"{listing(named, _MOST_NAMED)} ({reason})" for reason, named in reasons.items())


_SAMPLES, _GENES = 2000, 1000
EDGE = 30
"""Rows and columns are added to a table at its ends, so this many genes at each end are always looked at."""


@dataclass(frozen=True)
class Excerpt:
    samples: np.ndarray
    genes: np.ndarray
    """Positions in the table."""
    values: np.ndarray
    """Those samples x those genes, with NaN for whatever is not finite."""
    totals: np.ndarray
    """Each sample's sum over all genes of the table."""


def take_excerpt(matrix: Matrix, genes: np.ndarray) -> Excerpt:
    """Of the samples the first and the last, and of these genes an even spread."""
    samples = np.arange(matrix.shape[0])
    if len(samples) > _SAMPLES:
        samples = np.r_[samples[: _SAMPLES // 2], samples[-_SAMPLES // 2 :]]
    some = np.unique(np.r_[genes[:EDGE], genes[:: len(genes) // _GENES + 1], genes[-EDGE:]])
    unused = np.delete(np.arange(matrix.shape[1]), genes)
    values, totals = [], []
    for rows in bands(*matrix.shape):
        wanted = samples[(samples >= rows.start) & (samples < rows.stop)]
        if len(wanted):
            band, within = matrix.read(slice(wanted[0], wanted[-1] + 1)), wanted - wanted[0]
            counted = np.isfinite(band)
            counted[:, unused] = False
            totals.append(band.sum(axis=1, where=counted, dtype=np.float64)[within])
            values.append(np.where(counted[:, some], band[:, some], np.nan)[within].astype(np.float64))
    return Excerpt(samples, some, np.concatenate(values), np.concatenate(totals))


FEWEST_VALUES = 5
BOUNDED = "between 0 and 1, like a p-value"
_FAR = 20
"""Times the usual distance between the scales of two samples."""
_CHANCE = 1e-3
"""That any line of an ordinary table would show a trait by chance, were its cells independent."""


@dataclass(frozen=True)
class ValueSummary:
    """Shares and sizes are of the values other than 0, which says nothing of a line's kind."""

    count: np.ndarray
    share_in_0_1: np.ndarray
    """The share between 0 and 1."""
    share_negative: np.ndarray
    share_whole: np.ndarray
    size: np.ndarray
    """The logarithm of the upper quartile of the magnitudes."""
    tail: np.ndarray
    """How far the 95th centile lies above that."""
    offset: np.ndarray
    """The mean logarithm of its ratio to the other lines, cell by cell, so that gaps do not move it."""

    @classmethod
    def of(cls, values: np.ndarray) -> ValueSummary:
        used = np.isfinite(values) & (values != 0)
        count = used.sum(axis=1)
        traits = (values > 0) & (values <= 1), values < 0, values == np.rint(values)
        fraction, negative, whole = ((trait & used).sum(axis=1) / np.maximum(count, 1) for trait in traits)
        ordered = np.sort(np.where(used, np.abs(values), np.inf), axis=1)
        size, top = np.log(np.where(count > 0, ordered[np.arange(len(values)), [3 * count // 4, 19 * count // 20]], 1))
        logs = np.log(np.abs(values), where=used, out=np.zeros(values.shape))
        logs -= logs.sum(axis=0) / np.maximum(used.sum(axis=0), 1)
        offset = logs.sum(axis=1, where=used) / np.maximum(count, 1)
        return cls(count, fraction, negative, whole, size, top - size, offset)

    @property
    def bounded(self) -> np.ndarray:
        """Like p-values or methylation, and unlike the 0s and 1s of a shallow cell."""
        return (self.share_in_0_1 == 1) & (self.share_whole < 1)

    def scale_step(self, lines: np.ndarray) -> float:
        """The gap in `size` that sets a line apart from these. Depth moves counts much more than their logarithms."""
        if np.median(self.share_negative[lines]) > 0.25:
            return np.log(10)
        is_logarithmic = np.median(self.share_whole[lines]) < 0.5 and 0 < np.median(self.size[lines]) < np.log(20)
        return np.log(3 if is_logarithmic and np.median(self.tail[lines]) < np.log(1.8) else 30)

    def beyond_chance(self, share: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each line's share is too far from that of the others for its number of values (Chernoff's bound)."""
        usual = (share[others] @ self.count[others] + 0.5) / (self.count[others].sum() + 1)
        own = np.clip(share, 1e-12, 1 - 1e-12)
        divergence = own * np.log(own / usual) + (1 - own) * np.log((1 - own) / (1 - usual))
        return self.count * divergence > np.log(len(share) / _CHANCE)


def unlike_the_rest(summary: ValueSummary, trusted: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The lines that show each sign of another kind than most trusted ones: the strong signs, then the weak."""
    has_enough = summary.count >= FEWEST_VALUES
    usual = has_enough & trusted
    signs: dict[str, np.ndarray] = {}
    if usual.sum() < 3:
        return {}, {}

    def note(sign: str, lines: np.ndarray) -> None:
        signs[sign] = lines & has_enough
        usual[lines] = False

    # A p-value for each sample, or two, must not outvote the samples.
    are_fractions = summary.bounded[usual].mean() > 0.7
    if are_fractions:
        note("not between 0 and 1, as the others are", summary.share_in_0_1 < 0.5)
    elif np.quantile(summary.share_in_0_1[others := usual & ~summary.bounded], 0.9) < 0.9:
        note(BOUNDED, summary.bounded & summary.beyond_chance(summary.share_in_0_1, others))
    unsigned = usual & (summary.share_negative < 0.15)
    if 2 * unsigned.sum() >= usual.sum() and summary.share_negative[unsigned].max() < 0.03:
        note(
            "often negative", (summary.share_negative > 0.25) & summary.beyond_chance(summary.share_negative, unsigned)
        )
    step = summary.scale_step(usual)
    sizes = np.sort(summary.size[usual])
    main = max(np.split(sizes, np.flatnonzero(np.diff(sizes) > step) + 1), key=len)
    is_apart = (summary.size < main[0] - step) | (summary.size > main[-1] + step)
    offset = np.abs(summary.offset - np.median(summary.offset[usual & ~is_apart]))
    is_apart = (is_apart & (offset > step / 2)) | (offset > max(step, _FAR * np.median(offset[usual])))
    note("on another scale", is_apart & ~(are_fractions & summary.bounded))

    whole = np.median(summary.share_whole[usual])
    # Where each gene is centred, a deep sample can be above 0 throughout. Then a shallow one is below.
    is_signed = np.median(summary.share_negative[usual]) > 0.25 and summary.share_negative[usual].max() < 0.9
    odd_whole = has_enough & summary.beyond_chance(
        summary.share_whole, usual & ((summary.share_whole == 1) == (whole == 1))
    )
    return signs, {
        "whole numbers among decimals": odd_whole & (summary.share_whole == 1) & (whole < 0.5),
        "decimals among whole numbers": odd_whole & (summary.share_whole < 0.5) & (whole == 1),
        "never negative": (summary.share_negative == 0)
        & is_signed
        & summary.beyond_chance(summary.share_negative, usual),
    }


_SHARED = 0.6
"""The usual correlation with the others, below which there is no profile to follow, as in z-scores and single cells."""
_STANDARD_ERRORS = 4.5
_SMOOTHER = 0.5
"""In Fisher z: about a third of the noise."""
_MOST_AVERAGES = 4


@dataclass(frozen=True)
class ProfileAgreement:
    """Masks of samples."""

    is_shared: bool
    disagrees: np.ndarray
    """They do not follow the usual samples. A shallow sample follows little, and is not judged."""
    isolated: np.ndarray
    """Nor do they follow any other. A tissue of its own has replicates that it follows."""
    too_smooth: np.ndarray
    """They follow more closely than a sample with noise of its own can, as any kind of average does."""


def compare_with_profile(values: np.ndarray, usual: np.ndarray) -> ProfileAgreement:
    nothing = np.zeros(len(values), bool)
    if usual.sum() < 3:
        return ProfileAgreement(False, nothing, nothing, nothing)
    scores = _unit_length(_centred_ranks(values))
    others = _unit_length((scores[usual].sum(axis=0) - scores * usual[:, None]) * ~np.isnan(values))
    agreement = np.clip((scores * others).sum(axis=1), -0.9999, 0.9999)
    count = (np.isfinite(values) & (values != 0)).sum(axis=1)
    z, margin = np.arctanh(agreement), _STANDARD_ERRORS / np.sqrt(np.maximum(count - 3, 1e-9))
    smooth = (z - np.quantile(z[usual], 0.75) > np.maximum(margin, _SMOOTHER)) & (agreement > _SHARED)
    smooth &= smooth[usual].sum() <= _MOST_AVERAGES
    typical = min(np.median(agreement[usual]), 0.99)
    if typical < _SHARED:
        return ProfileAgreement(False, nothing, nothing, smooth)
    limit = min(typical / 2, np.quantile(agreement[usual], 0.4) - 0.4)
    off = (agreement < limit) & (np.arctanh(typical) - z > margin) & (2 * count >= np.median(count[usual]))
    alone = off.copy()
    alone[off] = ((scores[off] @ scores.T) > typical / 2).sum(axis=1) < 2
    return ProfileAgreement(True, off, alone, smooth)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Within each sample. Ties share their rank, and a missing value gets the middle one."""
    middle = (np.count_nonzero(~np.isnan(values), axis=1, keepdims=True) + 1) / 2
    return np.nan_to_num(ranks(values.T).T - middle)


def _unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


_GENES_COMPARED = 48
_MOST_FOR_EVERY_RUN = 64
_MOST_SERIES = 8
_CLOSE = 0.04
"""A summary is off by its rounding alone: by this part, at most, of its distance from any sample behind it."""
_OF_A_GROUP = {
    "mean": np.mean,
    "sum": np.sum,
    "median": np.median,
    "largest": np.max,
    "smallest": np.min,
    "standard deviation": partial(np.std, ddof=1),
    "variance": partial(np.var, ddof=1),
}


def summaries_of_samples(values: np.ndarray, usual: np.ndarray, series: Sequence[np.ndarray]) -> dict[int, str]:
    """The samples that are a mean or the like of a run of usual samples, or of a series of titles, and which."""
    missing = np.isnan(values)
    gaps = missing[usual].sum(axis=0)
    values = np.where(missing, np.nansum(values[usual], axis=0) / np.maximum(usual.sum() - gaps, 1), values)
    spread = values[usual].std(axis=0)
    genes = np.flatnonzero((spread > 0) & (gaps <= np.sort(gaps)[:FEWEST_VALUES].max()))
    genes = genes[np.argsort(-spread[genes])[:_GENES_COMPARED]]
    if len(genes) < FEWEST_VALUES:
        return {}
    values, spread = values[:, genes], spread[genes]
    names, groups, results = map(np.concatenate, zip(*_candidates(values, np.flatnonzero(usual), series), strict=True))
    compared, values, results = values, values / spread, results / spread
    distances = (results**2).sum(axis=1)[:, None] - 2 * results @ values.T
    distances[groups] = np.inf
    found, nearest = {}, distances.argmin(axis=0)
    errors = np.linalg.norm(values - results[nearest], axis=1)
    # Most samples are ruled out at once, by the first of the samples behind their nearest summary.
    is_near = errors < _CLOSE * np.linalg.norm(values - values[groups[nearest].argmax(axis=1)], axis=1)
    for sample in np.flatnonzero(is_near).tolist():
        own, best, error = values[sample], nearest[sample], errors[sample]
        # Gaps were filled with the mean, so a sample that is full of them looks like one.
        if groups[best, sample] or missing[sample, genes].mean() > 0.2:
            continue
        if error > 10 * _CLOSE * np.linalg.norm(own - own.mean()) + 1:
            continue
        # Among many candidates and few genes, one comes close by chance.
        distinct = len(np.unique(compared[sample][own != 0]))
        close = min(_CLOSE, (1e-3 / distances.size) ** (1 / distinct)) if distinct >= FEWEST_VALUES else 0
        if error < close * _distance_after_scaling(own, values[groups[best]]):
            found[sample] = str(names[best])
    return found


def _candidates(
    values: np.ndarray, usual: np.ndarray, series: Sequence[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of summaries: their names, the samples behind each as a mask, and their values."""
    n, places = len(usual), np.arange(len(values))
    starts, stops = (
        np.triu_indices(n + 1, 2) if n <= _MOST_FOR_EVERY_RUN else np.mgrid[:6, n - 7 : n + 1].reshape(2, -1)
    )
    runs = (places >= usual[starts, None]) & (places <= usual[stops - 1, None]) & np.isin(places, usual)
    sums = runs @ values
    yield np.full(len(runs), "sum"), runs, sums
    yield np.full(len(runs), "mean"), runs, sums / runs.sum(axis=1, keepdims=True)
    named = [np.isin(places, one) for one in sorted(series, key=len, reverse=True)[:_MOST_SERIES]]
    for group in (*named, *runs[(starts < 3) & (stops >= n - 2)]):
        results = [summarise(values[group], axis=0) for summarise in _OF_A_GROUP.values()]  # type: ignore[operator]
        yield np.array(list(_OF_A_GROUP)), np.tile(group, (len(results), 1)), np.array(results)
    first = runs[(starts == 0) & (stops < n - 1)]
    second = np.isin(places, usual) & ~first
    pairs = np.array(list(permutations(named, 2)), dtype=bool).reshape(-1, 2, len(places))
    one, other = np.vstack([pairs[:, 0], first, second]), np.vstack([pairs[:, 1], second, first])
    means = [group @ values / group.sum(axis=1, keepdims=True) for group in (one, other)]
    yield np.full(len(one), "difference"), one | other, means[0] - means[1]


def _distance_after_scaling(own: np.ndarray, members: np.ndarray) -> float:
    """From the nearest member, scaled to fit. Where samples differ in depth alone, some run's mean fits any of them."""
    factors = members @ own / np.maximum((members**2).sum(axis=1), 1e-300)
    return float(np.linalg.norm(own - factors[:, None] * members, axis=1).min() - 1e-9 * np.linalg.norm(own))


def summaries_of_genes(values: np.ndarray, totals: np.ndarray, n_genes: int) -> dict[int, str]:
    """The genes that are the sum or the mean of all others, given each sample's total over `n_genes`."""
    values, found = np.nan_to_num(values), {}
    if min(values.shape) < FEWEST_VALUES or not totals.any():
        return {}
    for share in (2, 2 + 1 / (n_genes - 2)):  # The second is for a table that has a mean as well.
        errors = np.linalg.norm(values - totals[:, None] / share, axis=0)
        if errors.min() < 1e-3 * min(np.linalg.norm(totals), 40 * np.linalg.norm(totals - totals.mean()) or np.inf):
            found[best := int(errors.argmin())] = "sum"
            totals, n_genes = totals - values[:, best], n_genes - 1
            break
    errors = np.linalg.norm(values - totals[:, None] / n_genes, axis=0)
    best, second = np.argsort(errors)[:2]
    if errors[best] < _CLOSE * min(errors[second], 4 * np.linalg.norm(values[:, best] - values[:, best].mean())):
        found[int(best)] = "mean"
    return found
