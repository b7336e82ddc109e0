"""Samples and genes that were calculated from others."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations

import numpy as np

from fabdask._io.judging.kinds import FEWEST_VALUES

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
    hopeful = errors < _CLOSE * np.linalg.norm(values - values[groups[nearest].argmax(axis=1)], axis=1)
    for sample in np.flatnonzero(hopeful).tolist():
        own, best, error = values[sample], nearest[sample], errors[sample]
        # Gaps were filled with the mean, so a sample that is full of them looks like one.
        if groups[best, sample] or missing[sample, genes].mean() > 0.2:
            continue
        if error > 10 * _CLOSE * np.linalg.norm(own - own.mean()) + 1:
            continue
        # Among many candidates and few genes, one comes close by chance.
        distinct = len(np.unique(compared[sample][own != 0]))
        close = min(_CLOSE, (1e-3 / distances.size) ** (1 / distinct)) if distinct >= FEWEST_VALUES else 0
        if error < close * _distance_at_any_depth(own, values[groups[best]]):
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


def _distance_at_any_depth(own: np.ndarray, members: np.ndarray) -> float:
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
