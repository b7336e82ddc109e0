"""Tables with several columns for each sample, such as `A_count, A_TPM, B_count, B_TPM`.

`ctrl_1, ctrl_2, treated_1, treated_2` has titles of the same form, so the values must tell the two apart.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from fabdask._io import titles
from fabdask._io.judging.kinds import FEWEST_VALUES, Kinds

_MOST_FAMILIES = 12


def find_families(names: Sequence[str], values: np.ndarray) -> list[np.ndarray]:
    """The places of each measure's samples, if the table holds several measures of the same samples."""
    for families in _grids(names):
        kinds = Kinds.of(values)
        if len(set(map(titles.units, families))) > 1 or any(
            _are_two_measures(values, kinds, *pair) for pair in combinations(families.values(), 2)
        ):
            return list(families.values())
    return []


def _grids(names: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
    """Each way to read most of the titles as every one of some stems with every one of some starts or ends."""
    stems: dict[tuple[bool, str], dict[str, int]] = defaultdict(dict)
    for place, name in enumerate(names):
        for mark in re.finditer(r"[\W_]+", name):
            start, end = name[: mark.start()], name[mark.end() :]
            stems[True, start][end] = stems[False, end][start] = place
    whole = {name: place for place, name in enumerate(names)}
    grids: dict[frozenset[str], dict[str, np.ndarray]] = defaultdict(dict)
    for (_, affix), places in stems.items():
        if len(places) > 1 and 2 * _MOST_FAMILIES * len(places) >= len(names):
            grid = grids[frozenset(places)]
            if places.keys() <= whole.keys():  # `A, A_pvalue`
                grid[""] = np.array([whole[stem] for stem in sorted(places)])
            grid[affix] = np.array([places[stem] for stem in sorted(places)])
    for shared, grid in sorted(grids.items(), key=lambda item: -len(item[0])):
        is_numbered = len(set(map(titles.series, grid))) < len(grid)
        if 1 < len(grid) <= _MOST_FAMILIES and 2 * len(grid) * len(shared) > len(names) and not is_numbered:
            yield grid


def _are_two_measures(values: np.ndarray, kinds: Kinds, one: np.ndarray, other: np.ndarray) -> bool:
    if min(kinds.count[one].max(), kinds.count[other].max()) < FEWEST_VALUES:
        return False
    for a, b in ((one, other), (other, one)):
        if (
            (kinds.bounded[a].all() and kinds.fraction[b].mean() < 0.6)
            or (np.median(kinds.whole[a]) == 1 and kinds.whole[b].max() < 0.5)
            or (kinds.negative[a].max() == 0 and kinds.negative[b].mean() > 0.3)
        ) and kinds.count[a].sum() >= 3 * FEWEST_VALUES:
            return True
    first, second = (np.nan_to_num(values[family]) for family in (one, other))
    above, below = (first > second).sum(), (first < second).sum()
    is_ordered = min(above, below) <= 0.01 * (above + below)  # as bounds and errors are, and paired samples are not
    gap = abs(np.median(kinds.size[one]) - np.median(kinds.size[other]))
    if is_ordered and gap > np.log(30 if kinds.whole[np.r_[one, other]].min() == 1 else 4):
        return not kinds.bounded[np.r_[one, other]].all()
    positive = ((first > 0) & (second > 0)).all(axis=0)
    if positive.sum() >= FEWEST_VALUES:  # Then one measure is the other times a sample's depth and a gene's length.
        first, second = _interactions(np.log(first[:, positive])), _interactions(np.log(second[:, positive]))
    else:
        first, second = _interactions(np.arcsinh(first)), _interactions(np.arcsinh(second))
    likeness = first @ second / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-300)
    return len(first) >= 6 * FEWEST_VALUES and likeness > (0.8 if is_ordered else 0.998)


def _interactions(logs: np.ndarray) -> np.ndarray:
    """What is left of the logarithms without each gene's level and each sample's depth."""
    logs = logs - logs.mean(axis=0)
    return (logs - logs.mean(axis=1, keepdims=True)).ravel()
