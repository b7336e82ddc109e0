"""Find the rows and columns of an expression table that are not samples or genes, such as totals and p-values.

`screen_table`, near the end of this file, is the entry point. Titles raise a suspicion, and the values confirm or
overrule it. Each suspect is a `Finding`, which is left out if it is certain and otherwise draws a warning. The word
"line" means a row or a column of the table, whichever the function is given as the rows of `values`.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import combinations, compress, permutations

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names, table_layout
from fabdask._io.known_names import GENE_IDS, SAMPLE_IDS, is_known_name
from fabdask._io.labels import grouped, listing
from fabdask._io.options import ReadOptions
from fabdask._messages import flag
from fabdask._stats.standardise import ranks
from fabdask._store.older_formats import rules
from fabdask._store.source import Matrix, bands

_MOST_NAMED = 12


@dataclass(frozen=True)
class Finding:
    reason: str
    is_certain: bool
    """Whether the evidence is enough to leave the row or column out."""
    is_other_kind: bool = False
    """Whether it holds another kind of measurement, and its title is not one of a series such as ctrl_1, ctrl_2."""


def describe(findings: Mapping[int, Finding], names: Sequence[str]) -> str:
    """The names of the suspects, grouped by reason, for a message."""
    reasons: dict[str, dict[str, None]] = {}
    for place, finding in sorted(findings.items()):
        reasons.setdefault(finding.reason, {})[names[place] or f"number {place + 1}"] = None
    return "; ".join(f"{listing(named, _MOST_NAMED)} ({reason})" for reason, named in reasons.items())


_SAMPLES, _GENES = 2000, 1000
EDGE = 30
"""Totals and annotations are added at the ends of a table, so this many genes at each end are always examined."""


@dataclass(frozen=True)
class Excerpt:
    samples: np.ndarray
    genes: np.ndarray
    """The positions of the excerpt's samples and genes in the table."""
    values: np.ndarray
    """Those samples x those genes, with NaN for whatever is not finite."""
    totals: np.ndarray
    """Each sample's sum over all genes of the table."""


def take_excerpt(matrix: Matrix, genes: np.ndarray) -> Excerpt:
    """Read the first and the last samples, and an evenly spaced selection of these genes."""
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
"""A line is on another scale if it lies this many times as far from the median scale as a typical sample does."""
_CHANCE = 1e-3
"""The accepted probability of a false alarm in a whole table, if its cells were independent."""


@dataclass(frozen=True)
class ValueSummary:
    """Summary statistics of each line. They ignore zeros, which occur in every kind of measurement."""

    count: np.ndarray
    share_in_0_1: np.ndarray
    share_negative: np.ndarray
    share_whole: np.ndarray
    size: np.ndarray
    """The logarithm of the upper quartile of the magnitudes."""
    tail: np.ndarray
    """The logarithm of the 95th percentile of the magnitudes, minus `size`."""
    offset: np.ndarray
    """The mean log ratio of the line to the others. It is taken cell by cell, so missing values do not move it."""

    @classmethod
    def of(cls, values: np.ndarray) -> ValueSummary:
        used = np.isfinite(values) & (values != 0)
        count = used.sum(axis=1)
        traits = (values > 0) & (values <= 1), values < 0, values == np.rint(values)
        fraction, negative, whole = ((trait & used).sum(axis=1) / np.maximum(count, 1) for trait in traits)
        ordered = np.sort(np.where(used, np.abs(values), np.inf), axis=1)
        size, highest = np.log(
            np.where(count > 0, ordered[np.arange(len(values)), [3 * count // 4, 19 * count // 20]], 1)
        )
        logs = np.log(np.abs(values), where=used, out=np.zeros(values.shape))
        logs -= logs.sum(axis=0) / np.maximum(used.sum(axis=0), 1)
        offset = logs.sum(axis=1, where=used) / np.maximum(count, 1)
        return cls(count, fraction, negative, whole, size, highest - size, offset)

    @property
    def bounded(self) -> np.ndarray:
        """Whether each line holds only fractions between 0 and 1, as p-values do and a cell's counts do not."""
        return (self.share_in_0_1 == 1) & (self.share_whole < 1)

    def scale_step(self, lines: np.ndarray) -> float:
        """The gap in `size` that sets a line apart. It is widest for counts, which vary with sequencing depth."""
        if np.median(self.share_negative[lines]) > 0.25:
            return np.log(10)
        is_logarithmic = np.median(self.share_whole[lines]) < 0.5 and 0 < np.median(self.size[lines]) < np.log(20)
        return np.log(3 if is_logarithmic and np.median(self.tail[lines]) < np.log(1.8) else 30)

    def beyond_chance(self, share: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each line's share differs from that of the others by more than chance, by Chernoff's bound."""
        usual = (share[others] @ self.count[others] + 0.5) / (self.count[others].sum() + 1)
        own = np.clip(share, 1e-12, 1 - 1e-12)
        divergence = own * np.log(own / usual) + (1 - own) * np.log((1 - own) / (1 - usual))
        return self.count * divergence > np.log(len(share) / _CHANCE)


def unlike_the_rest(summary: ValueSummary, trusted: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Compare each line with the trusted ones. Return the strong signs and the weak, each with a mask of its lines."""
    has_enough = summary.count >= FEWEST_VALUES
    usual = has_enough & trusted
    signs: dict[str, np.ndarray] = {}
    if usual.sum() < 3:
        return {}, {}

    def note(sign: str, lines: np.ndarray) -> None:
        signs[sign] = lines & has_enough
        usual[lines] = False

    # The threshold is above 2/3, so that two columns of p-values for each sample do not outvote the samples.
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
    # If genes are centred, a deeply sequenced sample may be positive throughout, but then another is mostly negative.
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
"""Samples whose typical correlation is below this share no expression profile, as with z-scores and single cells."""
_STANDARD_ERRORS = 4.5
_SMOOTHER = 0.5
"""A sample whose Fisher z exceeds the usual one by this much has about a third of the usual noise."""
_MOST_AVERAGES = 4


@dataclass(frozen=True)
class ProfileAgreement:
    """How each sample correlates, across genes, with the mean profile of the others. The arrays are masks."""

    is_shared: bool
    disagrees: np.ndarray
    """Samples that correlate poorly with the profile. Those with few non-zero values are exempt."""
    isolated: np.ndarray
    """Those of them that correlate with no other sample either. A sample of another tissue would have replicates."""
    too_smooth: np.ndarray
    """Samples that correlate better than a sample with its own noise can, as an average does."""


def compare_with_profile(values: np.ndarray, usual: np.ndarray) -> ProfileAgreement:
    nothing = np.zeros(len(values), bool)
    if usual.sum() < 3:
        return ProfileAgreement(False, nothing, nothing, nothing)
    # The ranks are centred within each sample. Ties share their rank, and a missing value gets the middle one.
    middle = (np.count_nonzero(~np.isnan(values), axis=1, keepdims=True) + 1) / 2
    scores = _unit_length(np.nan_to_num(ranks(values.T).T - middle))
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


def _unit_length(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


_GENES_COMPARED = 48
_MOST_FOR_EVERY_RUN = 64
_MOST_SERIES = 8
_CLOSE = 0.04
"""Rounding may move a stored summary by at most this fraction of its distance from the samples that it summarises."""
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
    """Find samples that are the mean, sum or the like of adjacent samples or of a series, and name the statistic."""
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
    # A quick test rules out most samples: they are not much nearer to a summary than to the first sample in it.
    is_near = errors < _CLOSE * np.linalg.norm(values - values[groups[nearest].argmax(axis=1)], axis=1)
    for sample in np.flatnonzero(is_near).tolist():
        own, best, error = values[sample], nearest[sample], errors[sample]
        # Missing values were filled with the mean, so a sample that has many looks like a mean.
        if groups[best, sample] or missing[sample, genes].mean() > 0.2:
            continue
        if error > 10 * _CLOSE * np.linalg.norm(own - own.mean()) + 1:
            continue
        # Among many candidates and few genes, one comes close by chance.
        distinct = len(np.unique(compared[sample][own != 0]))
        close = min(_CLOSE, (1e-3 / distances.size) ** (1 / distinct)) if distinct >= FEWEST_VALUES else 0
        # A mean can fit a sample by its depth alone, so the members of the group are rescaled to it first.
        members = values[groups[best]]
        factors = members @ own / np.maximum((members**2).sum(axis=1), 1e-300)
        to_nearest = np.linalg.norm(own - factors[:, None] * members, axis=1).min() - 1e-9 * np.linalg.norm(own)
        if error < close * to_nearest:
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


def summaries_of_genes(values: np.ndarray, totals: np.ndarray, n_genes: int) -> dict[int, str]:
    """The genes that are the sum or the mean of all others, given each sample's total over `n_genes`."""
    values, found = np.nan_to_num(values), {}
    if min(values.shape) < FEWEST_VALUES or not totals.any():
        return {}
    for share in (2, 2 + 1 / (n_genes - 2)):  # The total includes the sum itself, and perhaps a row of means.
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


TEST, _ANNOTATION = "titled as a test's result", "titled as an annotation"
_ENOUGH_TO_OVERRULE = 20


def screen_sample_titles(names: Sequence[str]) -> dict[int, Finding]:
    """Find samples that are titled as test results or summaries. Their values may overrule this later."""
    series = Counter(map(known_names.series, names))
    tests = {name for name in series if known_names.says_test(name)}
    summaries = {name for name, count in series.items() if count == 1 and known_names.says_summary(name)} - tests
    if 2 * len(summaries) > len(names) - sum(series[name] for name in tests):  # Each sample is some group's mean.
        summaries = set()
    return {
        place: Finding(TEST if kind in tests else "titled as a summary", is_certain=True)
        for place, (name, kind) in enumerate(zip(names, map(known_names.series, names), strict=True))
        if kind in tests or kind in summaries or known_names.says_total(name)
    }


def screen_sample_values(names: Sequence[str], values: np.ndarray, titled: Mapping[int, Finding]) -> dict[int, Finding]:
    """Find samples whose values are unlike the others. A finding is certain if two signs agree, or if a strong sign
    goes with an unusual title. One in a series of titles may be a failed sample or a batch, so it is only reported."""
    summary, trusted = ValueSummary.of(values), ~np.isin(np.arange(len(names)), list(titled))
    strong, weak = unlike_the_rest(summary, trusted)
    if not strong:
        return dict(titled)
    usual = trusted & ~np.any(list(strong.values()), axis=0)
    profile = compare_with_profile(values, usual)
    usual &= ~profile.isolated
    # Real samples show these too, so they count only beside another sign or a title.
    weakest = {
        "does not follow the other samples from gene to gene": profile.disagrees,
        "has less noise than any sample, like an average": profile.too_smooth,
    }
    signs = strong | weak | weakest

    series = ["an accession" if SAMPLE_IDS.fullmatch(name) else known_names.series(name) for name in names]
    sizes, members = Counter(series), grouped(np.flatnonzero(usual).tolist(), series.__getitem__)
    groups = [np.array(places) for places in members.values() if len(places) > 1]
    are_in_series = 3 * sum(map(len, groups)) >= 2 * usual.sum()
    has_p_values = np.any(strong.get(BOUNDED, False))

    found = {}
    for place in np.flatnonzero(np.any(list(signs.values()), axis=0) & trusted).tolist():
        shown = [sign for sign, lines in signs.items() if lines[place]]
        is_batch = sizes[series[place]] > 2 and not has_p_values and not profile.disagrees[place]
        fits_in = is_batch or any(other != place for other in members.get(series[place], ()))
        stands_out = not fits_in and (are_in_series or known_names.hints_at_place(names[place]))
        is_certain = not fits_in and (len(shown) > 1 or (stands_out and not usual[place]))
        is_lone_average = profile.too_smooth[place] and not fits_in
        if is_certain or stands_out or is_lone_average or not usual[place] or not weakest.keys() >= set(shown):
            found[place] = Finding(", ".join(shown), is_certain, is_other_kind=not fits_in and not is_lone_average)
    for place, finding in titled.items():
        # A total or a bound follows the samples by its nature. A test's result cannot follow a profile.
        is_plain = known_names.says_total(names[place]) or known_names.says_bound(names[place])
        can_tell = summary.count[place] >= _ENOUGH_TO_OVERRULE and (profile.is_shared or finding.reason != TEST)
        is_overruled = can_tell and not is_plain and not any(lines[place] for lines in signs.values())
        found[place] = Finding(f"{finding.reason}, with the values of a sample", False) if is_overruled else finding
    if usual.sum() > 2:
        for place, kind in summaries_of_samples(values, usual, groups).items():
            found[place] = Finding(f"the {kind} of other samples", is_certain=True)
    return dict(sorted(found.items()))


_MOST_FAMILIES = 12


def find_families(names: Sequence[str], values: np.ndarray) -> list[np.ndarray]:
    """If the table holds several measures of each sample, such as counts and TPM, the positions of each measure.

    Each way is tried to split most titles into a sample and a prefix or suffix, with every combination present.
    """
    stems: dict[tuple[bool, str], dict[str, int]] = defaultdict(dict)
    for place, name in enumerate(names):
        for mark in re.finditer(r"[\W_]+", name):
            start, end = name[: mark.start()], name[mark.end() :]
            stems[True, start][end] = stems[False, end][start] = place
    whole = {name: place for place, name in enumerate(names)}
    by_stems: dict[frozenset[str], dict[str, np.ndarray]] = defaultdict(dict)
    for (_, affix), places in stems.items():
        if len(places) > 1 and 2 * _MOST_FAMILIES * len(places) >= len(names):
            families = by_stems[frozenset(places)]
            if places.keys() <= whole.keys():  # `A, A_pvalue`
                families[""] = np.array([whole[stem] for stem in sorted(places)])
            families[affix] = np.array([places[stem] for stem in sorted(places)])
    for shared, families in sorted(by_stems.items(), key=lambda item: -len(item[0])):
        is_numbered = len(set(map(known_names.series, families))) < len(families)
        if 1 < len(families) <= _MOST_FAMILIES and 2 * len(families) * len(shared) > len(names) and not is_numbered:
            summary, pairs = ValueSummary.of(values), combinations(families.values(), 2)
            has_units = len(set(map(known_names.units, families))) > 1
            if has_units or any(_are_two_measures(values, summary, *pair) for pair in pairs):
                return list(families.values())
    return []


def _are_two_measures(values: np.ndarray, summary: ValueSummary, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two families, such as `*_count` and `*_tpm`, measure the same samples, unlike `*_pre` and `*_post`."""
    if min(summary.count[one].max(), summary.count[other].max()) < FEWEST_VALUES:
        return False
    for a, b in ((one, other), (other, one)):
        if (
            (summary.bounded[a].all() and summary.share_in_0_1[b].mean() < 0.6)
            or (np.median(summary.share_whole[a]) == 1 and summary.share_whole[b].max() < 0.5)
            or (summary.share_negative[a].max() == 0 and summary.share_negative[b].mean() > 0.3)
        ) and summary.count[a].sum() >= 3 * FEWEST_VALUES:
            return True
    first, second = (np.nan_to_num(values[family]) for family in (one, other))
    above, below = (first > second).sum(), (first < second).sum()
    is_ordered = min(above, below) <= 0.01 * (above + below)  # as bounds and errors are, and paired samples are not
    gap = abs(np.median(summary.size[one]) - np.median(summary.size[other]))
    if is_ordered and gap > np.log(30 if summary.share_whole[np.r_[one, other]].min() == 1 else 4):
        return not summary.bounded[np.r_[one, other]].all()
    positive = ((first > 0) & (second > 0)).all(axis=0)
    if positive.sum() >= FEWEST_VALUES:  # Then one measure is the other times a sample's depth and a gene's length.
        first, second = _interactions(np.log(first[:, positive])), _interactions(np.log(second[:, positive]))
    else:
        first, second = _interactions(np.arcsinh(first)), _interactions(np.arcsinh(second))
    likeness = first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300)
    return len(first) >= 6 * FEWEST_VALUES and likeness > (0.8 if is_ordered else 0.998)


def _interactions(logs: np.ndarray) -> np.ndarray:
    """The residuals of the logarithms once each gene's mean and each sample's mean are removed."""
    logs = logs - logs.mean(axis=0)
    return (logs - logs.mean(axis=1, keepdims=True)).ravel()


_WORDS = re.compile(r"[a-z]{3}"), re.compile(r"^[a-z]{3}|[A-Za-z]{2}[ _][A-Za-z]{2}")
_SCALE = "on another scale"
_MANY = 20
_MOST_SKIPPED = 2
_OLDEST_AGE = 120


def screen_gene_titles(names: Sequence[str]) -> dict[int, Finding]:
    """Find genes that are titled as annotations, totals or counters. Only its title shows a counter (`ambiguous`)."""
    found = {}
    for place, name in enumerate(names):
        if name[-1:].isdigit():  # as most genes do, and none of these
            continue
        if re.fullmatch("[a-z]{3}[A-Z]", name) and rules().tells_genes_by_values:  # a bacterial gene, such as fdrA
            continue
        if known_names.says_total(name):
            found[place] = Finding("titled as a summary", is_certain=True)
        elif known_names.says_covariate(name) or known_names.says_test(name) or name == "SD":
            found[place] = Finding(_ANNOTATION, is_certain=True)
    return found


def screen_gene_values(
    names: Sequence[str], values: np.ndarray, totals: np.ndarray, n_genes: int
) -> dict[int, Finding]:
    """Find the genes of an excerpt whose values are unlike a gene's. `totals` are sums over all `n_genes`."""
    summary, is_word_named = ValueSummary.of(values.T), _words_near_ends(names)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)  # The others are set aside later, for being constant.
    usual, found = (summary.count >= FEWEST_VALUES) & ~is_word_named, {}
    if usual.sum() >= FEWEST_VALUES:
        signs, are_counts = _gene_signs(summary, usual, is_word_named), summary.share_whole[usual].min() == 1
        is_shown = is_word_named & varies & np.any(list(signs.values()), axis=0)
        # Counters come in a block, of which only the largest differs from a gene.
        is_counter = is_word_named & are_counts & (is_shown & signs[_SCALE]).any()
        is_suspect = is_word_named & varies & (are_counts or is_shown.any())
        series = Counter(map(known_names.series, names))
        for place in np.flatnonzero(is_counter | is_suspect | (signs[_SCALE] & varies)).tolist():
            shown = [
                sign for sign, lines in ({"named unlike the genes": is_word_named} | signs).items() if lines[place]
            ]
            is_gene = is_known_name(names[place]) or series[known_names.series(names[place])] > 1
            if is_word_named[place] or (not is_gene and summary.count[place] > 0.9 * len(values)):
                found[place] = Finding(", ".join(shown), is_certain=bool(is_shown[place] or is_counter[place]))
    for place, kind in summaries_of_genes(values, totals, n_genes).items():
        found[place] = Finding(f"the {kind} of the genes", is_certain=not is_known_name(names[place]))
    return found


def _have_values_of_genes(names: Sequence[str], values: np.ndarray, of_genes: np.ndarray) -> np.ndarray:
    """Which of these rows, titled like annotations (AGE, SD, stat), cannot be told from the genes by their values."""
    summary, own = ValueSummary.of(np.hstack([values, of_genes]).T), slice(len(names))
    is_titled = np.arange(len(summary.count)) < len(names)
    usual = (summary.count >= FEWEST_VALUES) & ~is_titled
    if usual.sum() < 2:
        return np.zeros(len(names), bool)
    differs = np.any(list(_gene_signs(summary, usual, is_titled).values()), axis=0)
    differs |= (summary.count < FEWEST_VALUES) | (summary.size < summary.size[usual].min() - np.log(2))
    # Ages, codes and p-values can lie within the range of the genes, so each has a sign of its own.
    is_code = (summary.share_whole[own] == 1) & (np.fmax.reduce(values) <= _OLDEST_AGE)
    is_typical = np.where(list(map(known_names.says_covariate, names)), is_code, summary.bounded[own])
    return ~differs[own] & ~is_typical


def _gene_signs(summary: ValueSummary, usual: np.ndarray, is_word_named: np.ndarray) -> dict[str, np.ndarray]:
    sizes = np.sort(summary.size[usual])
    # The largest plausible size of a gene is that of the highest genes, without the top few, plus a wide margin.
    highest = sizes[-1 - np.clip(len(sizes) // _MANY, 1, FEWEST_VALUES)]
    spread = 1.5 * (highest - np.median(sizes)) if len(sizes) >= _MANY else 4 * (highest - sizes[0])
    signs = {_SCALE: summary.size > np.where(is_word_named, sizes[-1] + np.log(2), highest + max(np.log(3), spread))}
    for sign, (share, shows) in {
        "between 0 and 1": (summary.share_in_0_1, summary.bounded),
        "often negative": (summary.share_negative, summary.share_negative > 0.25),
        "whole numbers among decimals": (summary.share_whole, summary.share_whole == 1),
        "decimals among whole numbers": (1 - summary.share_whole, summary.share_whole < 0.5),
    }.items():
        if shows[usual].mean() < 0.01:
            signs[sign] = shows & summary.beyond_chance(share, usual)
    return signs


def _words_near_ends(names: Sequence[str]) -> np.ndarray:
    """Names near either end that are words, such as `purity` or `Library size`, where the genes' names are not."""
    is_word_named = np.zeros(len(names), bool)
    by_style = [[bool(pattern.search(name)) for name in names] for pattern in _WORDS]
    for is_word in (*by_style, [not GENE_IDS.fullmatch(name) for name in names]):
        ends = set()
        for places in (range(len(names)), range(len(names))[::-1]):
            skipped = 0  # The run of words may be interrupted by a few titles, such as `BMI`, that look like genes.
            for place in places[:EDGE]:
                skipped = 0 if is_word[place] else skipped + 1
                if skipped > _MOST_SKIPPED:
                    break
                if is_word[place]:
                    ends.add(place)
        if sum(is_word) - len(ends) <= len(names) // 50 and len(names) - len(ends) >= max(len(ends), FEWEST_VALUES):
            words = [place for place in ends if not re.search(r"\d", names[place]) and not is_known_name(names[place])]
            is_word_named[words] = True
    return is_word_named


_FEWEST_BESIDE_TESTS = 4


@dataclass
class Axis:
    """The samples or the genes of a table, with the findings about them."""

    table: str
    options: ReadOptions
    what: str
    lines: str
    """Whether they are the "rows" or the "columns" of the table."""
    names: Sequence[str]
    found: dict[int, Finding] = field(default_factory=dict)

    @property
    def is_chosen(self) -> bool:
        return self.lines == "columns" and bool(self.options.columns)

    @property
    def can_be_refused(self) -> bool:
        """Whether values alone may get the table refused. No option chooses rows, so a user could not overrule it."""
        return self.lines == "columns" and not self.is_chosen

    @cached_property
    def wanted(self) -> set[int]:
        """The samples that the user's other tables name. A total is no sample, even if those tables have one too."""
        named = set(self.options.wanted_samples(self.names)) - {""}
        return {place for place, name in enumerate(self.names) if name in named and not known_names.says_total(name)}

    @property
    def left_out(self) -> list[int]:
        return [place for place, finding in self.found.items() if finding.is_certain]

    @property
    def kept(self) -> np.ndarray:
        return np.delete(np.arange(len(self.names)), self.left_out)

    def add(self, findings: Mapping[int, Finding], places: Sequence[int] | np.ndarray | None = None) -> None:
        """Record findings. A column that the user chose is kept, and draws a warning only if a pattern chose it."""
        for index, finding in findings.items():
            place = index if places is None else int(places[index])
            if not self.is_chosen:
                self.found[place] = finding
            elif not any(self.names[place] in (given, *given.split(",")) for given in self.options.columns or ()):
                self.found[place] = replace(finding, is_certain=False)

    def how_to_choose(self, *choices: Sequence[int] | np.ndarray) -> str:
        if self.lines == "rows":
            return "Keep only their rows."
        found = (table_layout.suggest([self.names[place] for place in places], self.names) for places in choices)
        option = self.options.flag("columns")
        examples = " or ".join(self.options.flag("columns", pattern) for pattern in found if pattern)
        return f"Choose the values with {examples or option + ', by their names or a pattern'}."

    def notes(self) -> list[str]:
        certain = {place: finding for place, finding in self.found.items() if finding.is_certain}
        uncertain = {place: finding for place, finding in self.found.items() if not finding.is_certain}
        start, option = f"These {self.lines} of {self.table}", self.options.flag("columns")
        keep, drop = (
            (f"choose the values with {option}",) * 2 if self.lines == "columns" else ("rename it", "delete it")
        )
        if self.what == "gene" and self.lines == "rows" and self.options.is_expression:
            keep = f"rename it, or ask for it with {flag('gene_list')}"
        harm = ", or it will distort every correlation" if self.what == "sample" else ""
        notes = {
            f"{start} are not {self.what}s, and are left out: {describe(certain, self.names)}. "
            f"If one is a {self.what}, {keep}.": certain,
            f"{start} are taken as {self.what}s, but are unlike the others: {describe(uncertain, self.names)}. "
            f"If one is not a {self.what}, {drop}{harm}.": uncertain,
        }
        return [note for note, findings in notes.items() if findings]


def screen_table(
    name: str,
    options: ReadOptions,
    matrix: Matrix,
    sample_names: Sequence[str] | None,
    gene_names: Sequence[str] | None,
    genes_in: str,
) -> tuple[Axis, Axis, list[int]]:
    """Decide what to leave out of a matrix of samples x genes. `genes_in` says where the table has its genes.

    Return the samples, the genes, and the positions of the genes that may describe the samples, left out or not.
    """
    samples_in = "columns" if genes_in == "rows" else "rows"
    samples = Axis(name, options, "sample", samples_in, sample_names or [""] * matrix.shape[0])
    genes = Axis(name, options, "gene", genes_in, gene_names or [""] * matrix.shape[1])
    if not options.is_expression:
        for axis in (samples, genes):
            summaries = (place for place, title in enumerate(axis.names) if known_names.says_total(title))
            axis.add(dict.fromkeys(summaries, Finding("titled as a summary", is_certain=True)))
    elif sample_names or gene_names:
        genes.add(screen_gene_titles(genes.names))
        found = screen_sample_titles(samples.names)
        if len(found) < len(samples.names) and len(genes.kept):
            with np.errstate(all="ignore"):  # Values may be as large or as small as floats can be.
                found = _screen_values(matrix, samples, genes, found)
        elif samples.is_chosen:
            found = {}
        samples.add(found if samples.is_chosen else _unless_refused(samples, found))
    if options.is_second_table:  # Features differ by their nature, so only a row of totals is left out for sure.
        totals = [{p for p in axis.found if known_names.says_total(axis.names[p])} for axis in (samples, genes)]
        genes.found = {place: genes.found[place] for place in totals[1] if genes_in == "rows"}
        if samples_in == "rows":
            samples.found = {p: replace(one, is_certain=p in totals[0]) for p, one in samples.found.items()}
    annotations = genes.left_out
    if annotations and options.is_expression and rules().tells_genes_by_values:
        _restore_genes(matrix, samples, genes)
    return samples, genes, annotations


def _restore_genes(matrix: Matrix, samples: Axis, genes: Axis) -> None:
    """A name alone does not rule out a gene that the user asked for, or one whose values look like a gene's."""
    titled = [place for place, finding in genes.found.items() if finding.reason == _ANNOTATION]
    if titled and len(genes.kept):
        own, others = take_excerpt(matrix, np.array(titled)), take_excerpt(matrix, genes.kept)
        rows, names = ~np.isin(own.samples, samples.left_out), [genes.names[place] for place in own.genes]
        with np.errstate(all="ignore"):
            restored = (
                own.genes[_have_values_of_genes(names, own.values[rows], others.values[rows])] if rows.any() else []
            )
        genes.found |= dict.fromkeys(map(int, restored), Finding(f"{_ANNOTATION}, with the values of a gene", False))
    genes.found = {
        place: one for place, one in genes.found.items() if genes.names[place] not in genes.options.wanted_genes
    }


def _screen_values(matrix: Matrix, samples: Axis, genes: Axis, titled: dict[int, Finding]) -> dict[int, Finding]:
    """Screen the genes, so that a row of totals cannot set the scale, and then return the samples' findings."""
    excerpt = take_excerpt(matrix, genes.kept)
    places = excerpt.samples.tolist()
    trusted = ~np.isin(places, list(titled))
    if not trusted.any():
        return titled
    gene_names = [genes.names[place] for place in excerpt.genes]
    totals = excerpt.totals[trusted]
    genes.add(screen_gene_values(gene_names, excerpt.values[trusted], totals, len(genes.kept)), excerpt.genes)
    values, names = excerpt.values[:, ~np.isin(excerpt.genes, genes.left_out)], [samples.names[p] for p in places]
    families = find_families(list(compress(names, trusted)), values[trusted])
    if families := [excerpt.samples[trusted][family] for family in families]:
        if samples.can_be_refused and sum(not samples.wanted.isdisjoint(family) for family in families) < 2:
            example = listing(samples.names[family[0]] for family in families)
            raise InputError(
                f"{samples.table} has several {samples.lines} for each sample, such as {example}. "
                + samples.how_to_choose(*families)
            )
        return titled | {int(family[0]): Finding("measures of the same sample", False) for family in families}
    suspects = {index: titled[place] for index, place in enumerate(places) if place in titled}
    return titled | {places[index]: one for index, one in screen_sample_values(names, values, suspects).items()}


def _unless_refused(samples: Axis, found: dict[int, Finding]) -> dict[int, Finding]:
    """Return the findings, but refuse the table if too little is left to tell which part holds the samples."""
    if any(finding.is_certain or finding.is_other_kind for finding in found.values()):
        # A sample that the user names is kept, and still draws a warning: it may have failed.
        found = found | {place: Finding(found[place].reason, False) for place in samples.wanted.intersection(found)}
    tests = sum(finding.reason == TEST and finding.is_certain for finding in found.values())
    left = len(samples.names) - sum(finding.is_certain for finding in found.values())
    if tests and left < min(tests + 1, _FEWEST_BESIDE_TESTS):
        changes = [place for place, title in enumerate(samples.names) if known_names.says_change(title)]
        raise InputError(
            f"{samples.table} holds test results, not expression: {listing(samples.names, 12)}. Give the table that "
            "was tested, with a value for each gene in each sample."
            + (
                f" Or do you mean to correlate fold changes? {samples.how_to_choose(changes)}"
                if len(changes) > 2
                else ""
            )
        )
    odd = {place: finding for place, finding in found.items() if finding.is_other_kind}
    rest = [place for place in range(len(samples.names)) if place not in found or (odd and place in samples.wanted)]
    certain = sum(finding.is_certain for finding in odd.values())
    is_mixed = (certain and len(odd) >= len(rest)) or (tests and certain < len(odd))
    series = Counter(known_names.series(samples.names[place]) for place in rest)
    if not is_mixed or (len(rest) >= _FEWEST_BESIDE_TESTS and min(series.values()) > 1):  # The rest are numbered.
        return found
    if not samples.can_be_refused:
        return found | {place: replace(finding, is_certain=False) for place, finding in odd.items()}
    raise InputError(
        f"The columns of {samples.table} are not one kind of measurement, as in a table of test results. Beside "
        f"{listing(samples.names[place] for place in rest)} it has {describe(found, samples.names)}. "
        + samples.how_to_choose(rest)
    )
