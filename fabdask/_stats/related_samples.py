"""Finds samples that are not independent: replicates within a cohort, and copies of them in another cohort.

Each function takes samples x standardised genes, with 0 where a value is missing. In a large cohort only a fixed number
of samples are compared with all the others, so the time grows in proportion to the number of samples.
"""

from __future__ import annotations

import numpy as np

FEWEST_GENES, _FEWEST_TO_QUARTER = 10, 400
_ALL_COMPARED, _QUERIES = 2048, 128
_NEIGHBOUR, _FAR_NEIGHBOUR, _REPLICATE_RATIO = 6, 20, 0.6
_WEAK_SCORE, _WEAK_SHARE = 4, 0.9
_COPY_RATIO, _LEAST_COPY_R = 0.5, 0.7
_UNEQUAL_GENES = 1.5
"""An empirical allowance. Replicates are more alike in some genes than in others, and those genes decide the tail."""
_CHANCE = 0.002
_BLOCK = 2**14


def _queries(n: int) -> np.ndarray:
    return np.arange(n) if n <= _ALL_COMPARED else np.sort(np.random.default_rng(0).choice(n, _QUERIES, replace=False))


def _ratio(usual: float, samples: np.ndarray) -> np.ndarray:
    """For each sample, a limit on the ratio of two of its squared distances.

    Small ratios arise by chance among few genes, and in a sparse sample that few genes dominate. There it is lower:
    in d dimensions, chance gives a ratio below t about t^(d / 2) of the time, and d is taken as 0.4 of the genes.
    Samples that hardly differ from the mean, such as empty cells, are alike for that reason alone, and get 0.
    """
    squares = np.square(samples, dtype=np.float64)
    n_genes = np.minimum(3 * squares.sum(axis=1) ** 2 / np.maximum((squares**2).sum(axis=1), 1e-300), samples.shape[1])
    limit = np.minimum(usual, _CHANCE ** (2 / (0.4 * np.maximum(n_genes, 1))))
    return np.where((n_genes < 8) | (squares.mean(axis=1) < 0.1), 0, limit)


def _nearest(queries: np.ndarray, x: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each query, the `count` nearest rows of x and their squared distances, the nearest first."""
    rows, distances = [], []
    for start in range(0, len(x), _BLOCK):
        block = x[start : start + _BLOCK]
        squares = np.einsum("ij,ij->i", block, block) - 2 * queries @ block.T
        best = np.argpartition(squares, min(count, len(block)) - 1, axis=1)[:, :count]
        rows.append(best + start)
        distances.append(np.take_along_axis(squares, best, axis=1))
    all_rows, all_distances = np.hstack(rows), np.hstack(distances) + np.einsum("ij,ij->i", queries, queries)[:, None]
    order = np.argsort(all_distances, axis=1)[:, :count]
    all_distances = np.maximum(all_distances, 1e-4)  # Distances below the rounding error are ties.
    return np.take_along_axis(all_rows, order, axis=1), np.take_along_axis(all_distances, order, axis=1)


def find_replicates(x: np.ndarray, scales: np.ndarray | None = None) -> tuple[list[np.ndarray], float]:
    """Groups of replicates, and the effective number of samples as a share of their number.

    Close and weak replicates are sought in different ways, and the search that leaves fewest samples counts. Subjects
    differ most in the most variable genes, so given the genes' `scales`, the top quarter is also searched on its own.
    """
    searches = [_close_replicates(x)]
    if len(x) <= _ALL_COMPARED:
        searches.append(_weak_replicates(x))
        if scales is not None and len(scales) >= _FEWEST_TO_QUARTER:
            searches.append(_close_replicates(x[:, np.argsort(-scales)[: len(scales) // 4]]))
    return min(searches, key=lambda found: found[1])


def _weak_replicates(x: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Samples that share only a part of their variance, such as repeated measures of one person.

    Two samples are linked if their correlation across genes is over 4 robust standard deviations above the median of
    each. With C their covariance, links multiply the null variance of r by 1 + sum C^2 / n. Extreme values are clipped,
    so that one gene cannot link two samples. A subtype links its own samples too, so links count only if the median
    sample has them.
    """
    x = np.clip(x, -3, 3)
    covariance = x @ x.T / x.shape[1]
    spread = np.sqrt(np.maximum(covariance.diagonal(), 1e-20))
    r = covariance / np.outer(spread, spread)
    excess_r = r - np.median(r, axis=1, keepdims=True)
    stands_out = excess_r > _WEAK_SCORE * 1.4826 * np.median(np.abs(excess_r), axis=1, keepdims=True)
    a, b = np.nonzero(np.triu(stands_out & stands_out.T, 1))
    excess = np.maximum(covariance[a, b] ** 2 - 1 / x.shape[1], 0)
    if 1 / (1 + np.median(np.bincount(np.append(a, b), np.tile(excess, 2), len(x)))) > _WEAK_SHARE:
        return [], 1.0
    # An exact copy adds 1 in every gene, so the allowance for unequal genes stops at 1 for each link.
    added = max(float(excess.sum()), min(_UNEQUAL_GENES * float(excess.sum()), len(excess)))
    return _groups(a, b), len(x) / (len(x) + 2 * added)


def _groups(a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
    """The connected groups of samples, given the two ends of each link."""
    group_of: dict[int, set[int]] = {}
    for first, second in zip(a.tolist(), b.tolist(), strict=True):
        if second not in group_of.get(first, ()):
            joined = group_of.get(first, {first}) | group_of.get(second, {second})
            group_of.update(dict.fromkeys(joined, joined))
    return [np.array(sorted(group)) for row, group in sorted(group_of.items()) if row == min(group)]


def _close_replicates(x: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Samples that are nearly the same, which count as one.

    Two samples are linked if their squared distance is under 0.6 times that of each to its sixth neighbour; or, for
    larger groups, under 0.3 times that to its twentieth. Linked samples form groups of sizes m, and the effective
    number is n^2 / sum m^2. Among few samples the sixth neighbour is far away, so a nearer one is taken.
    """
    n, queries = len(x), _queries(len(x))
    near = min(max(n // 5, 3), _NEIGHBOUR, n - 1)
    count = 1 + max(min(_FAR_NEIGHBOUR, n // 2), near)  # The nearest is the sample itself.

    def reach_of(samples: np.ndarray, distances: np.ndarray) -> np.ndarray:
        return _ratio(_REPLICATE_RATIO, x[samples]) * np.maximum(distances[:, near], distances[:, -1] / 2)

    rows, distances = _nearest(x[queries], x, count)
    reach = np.full(n, np.nan)
    reach[queries] = reach_of(queries, distances)
    close = (distances < reach[queries, None]) & (rows != queries[:, None])
    a, b, distance = queries[np.nonzero(close)[0]], rows[close], distances[close]
    others = np.unique(b[np.isnan(reach[b])])  # In a large cohort, a query's neighbour may be no query itself.
    if len(others):
        reach[others] = reach_of(others, _nearest(x[others], x, count)[1])
    groups, sizes = _groups(a[distance < reach[b]], b[distance < reach[b]]), np.ones(n)
    for group in groups:
        sizes[group] = len(group)
    return groups, 1 / float(sizes[queries].mean())


def find_copies(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows of x and of y that are copies of each other, and their share of the smaller cohort.

    A copy is a mutual best match whose r across the genes is above 0.7, and whose 1 - r is under half of the
    runner-up's. Where y has replicates, the runner-up is the first match that is no replicate of the best.
    """
    if len(x) > len(y):
        in_y, in_x, share = find_copies(y, x)
        return in_x, in_y, share
    x, y, queries = _unit_rows(x), _unit_rows(y), _queries(len(x))
    rows, distances = _nearest(x[queries], y, min(_NEIGHBOUR + 1, len(y)))
    group = np.arange(len(y))
    if len(y) <= _ALL_COMPARED:
        for members in _close_replicates(y * np.sqrt(y.shape[1]))[0]:
            group[members] = members[0]
    runner_up = np.where(group[rows] != group[rows[:, :1]], distances, distances[:, -1:]).min(axis=1)
    limit = _ratio(_COPY_RATIO, x[queries] * np.sqrt(x.shape[1])) * runner_up
    clear = distances[:, 0] < np.minimum(limit, 2 * (1 - _LEAST_COPY_R))
    in_x, in_y = queries[clear], rows[clear, 0]
    mutual = _nearest(y[in_y], x, 1)[0][:, 0] == in_x
    return in_x[mutual], in_y[mutual], np.count_nonzero(mutual) / len(queries)


def _unit_rows(x: np.ndarray) -> np.ndarray:
    """Centred and of unit length, so that a squared distance is 2 (1 - r)."""
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-20)
