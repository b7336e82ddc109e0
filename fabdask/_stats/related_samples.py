"""Finds samples that are not independent: replicates within a cohort, and copies of them in another cohort.

Each function takes samples x standardised genes, with 0 where a value is missing. In a large cohort only a fixed number
of samples are compared with all the others, so the time grows in proportion to the number of samples.
"""

from __future__ import annotations

import numpy as np

FEWEST_GENES = 10
_ALL_COMPARED, _QUERIES = 2048, 128
_NEIGHBOUR, _REPLICATE_RATIO = 6, 0.6
_CHANCE_OF_LINK = 0.002
_COPY_RATIO = 0.5
_BLOCK = 2**14


def _queries(n: int) -> np.ndarray:
    return np.arange(n) if n <= _ALL_COMPARED else np.sort(np.random.default_rng(0).choice(n, _QUERIES, replace=False))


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
    # Distances below the rounding error are ties.
    return np.take_along_axis(all_rows, order, axis=1), np.maximum(
        np.take_along_axis(all_distances, order, axis=1), 1e-4
    )


def find_replicates(x: np.ndarray) -> tuple[list[np.ndarray], float]:
    """Groups of replicates, and the effective number of samples as a share of their number.

    Two samples are linked if their squared distance is under 0.6 times that of each to its sixth neighbour. Linked
    samples form groups of sizes m, and the effective number is n^2 / sum m^2. Among few genes, independent samples come
    that close by chance, so the ratio is lowered to one that they reach about once in a hundred.
    """
    (n, n_genes), queries = x.shape, _queries(len(x))
    ratio = min(_REPLICATE_RATIO, _CHANCE_OF_LINK ** (4 / n_genes))
    rows, distances = _nearest(x[queries], x, count := min(_NEIGHBOUR + 1, n))  # The nearest is the sample itself.
    reach = np.full(n, np.nan)
    reach[queries] = ratio * distances[:, -1]
    close = (distances < reach[queries, None]) & (rows != queries[:, None])
    a, b, distance = queries[np.nonzero(close)[0]], rows[close], distances[close]
    if len(others := np.unique(b[np.isnan(reach[b])])):
        reach[others] = ratio * _nearest(x[others], x, count)[1][:, -1]
    group_of: dict[int, set[int]] = {}
    for first, second in np.column_stack([a, b])[distance < reach[b]].tolist():
        joined = group_of.get(first, {first}) | group_of.get(second, {second})
        group_of.update(dict.fromkeys(joined, joined))
    groups = [np.array(sorted(group)) for row, group in sorted(group_of.items()) if row == min(group)]
    return groups, 1 / float(np.mean([len(group_of.get(row, [row])) for row in queries.tolist()]))


def find_copies(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows of x and of y that are copies of each other, and their share of the smaller cohort.

    A copy is a mutual best match whose 1 - r, across the genes, is under half of the runner-up's. Replicates within y
    would be their own runners-up, so where y has them, the runner-up is the first match beyond a sample's replicates.
    """
    if len(x) > len(y):
        in_y, in_x, share = find_copies(y, x)
        return in_x, in_y, share
    x, y, queries = _unit_rows(x), _unit_rows(y), _queries(len(x))
    rows, distances = _nearest(x[queries], y, min(_NEIGHBOUR + 1, len(y)))
    group = np.arange(len(y))
    if len(y) <= _ALL_COMPARED:
        for members in find_replicates(y)[0]:
            group[members] = members[0]
    runner_up = np.where(group[rows] != group[rows[:, :1]], distances, distances[:, -1:]).min(axis=1)
    clear = distances[:, 0] < _COPY_RATIO * runner_up
    in_x, in_y = queries[clear], rows[clear, 0]
    mutual = _nearest(y[in_y], x, 1)[0][:, 0] == in_x
    return in_x[mutual], in_y[mutual], np.count_nonzero(mutual) / len(queries)


def _unit_rows(x: np.ndarray) -> np.ndarray:
    """Centred and of unit length, so that a squared distance is 2 (1 - r)."""
    x = x - x.mean(axis=1, keepdims=True)
    return x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1e-20)
