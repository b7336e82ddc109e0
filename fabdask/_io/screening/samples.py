"""Which of a table's samples are none.

`ctrl_1, ctrl_2, treated_1, treated_2` has titles of the same form, so the values must tell the two apart.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from fabdask._io import known_names
from fabdask._io.known_names import SAMPLE_IDS
from fabdask._io.screening.evidence import (
    BOUNDED,
    FEWEST_VALUES,
    Finding,
    ValueSummary,
    compare_with_profile,
    summaries_of_samples,
    unlike_the_rest,
)

TEST = "titled as a test's result"
_ENOUGH_TO_OVERRULE = 20


def screen_sample_titles(names: Sequence[str]) -> dict[int, Finding]:
    """These stand unless the values overrule them."""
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
    """A finding is sure if two signs agree, or a strong one and a title that stands out. One of a series of titles
    may be a sample that failed, or a batch of its own, which is for the user to judge."""
    summary, trusted = ValueSummary.of(values), ~np.isin(np.arange(len(names)), list(titled))
    strong, weak = unlike_the_rest(summary, trusted)
    if not strong:
        return dict(titled)
    usual = trusted & ~np.any(list(strong.values()), axis=0)
    profile = compare_with_profile(values, usual)
    usual &= ~profile.isolated
    # Real samples show these too, so they count only beside another sign or a title.
    faint = {
        "does not follow the other samples from gene to gene": profile.disagrees,
        "has less noise than any sample, like an average": profile.too_smooth,
    }
    signs = strong | weak | faint

    series = ["an accession" if SAMPLE_IDS.fullmatch(name) else known_names.series(name) for name in names]
    sizes, members = Counter(series), defaultdict(list)
    for place in np.flatnonzero(usual).tolist():
        members[series[place]].append(place)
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
        if is_certain or stands_out or is_lone_average or not usual[place] or not faint.keys() >= set(shown):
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
    """The places of each measure's samples, if the table holds several measures of the same samples."""
    for families in _title_families(names):
        summary = ValueSummary.of(values)
        if len(set(map(known_names.units, families))) > 1 or any(
            _are_two_measures(values, summary, *pair) for pair in combinations(families.values(), 2)
        ):
            return list(families.values())
    return []


def _title_families(names: Sequence[str]) -> Iterator[dict[str, np.ndarray]]:
    """Each way to read most of the titles as every one of some stems with every one of some starts or ends."""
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
            yield families


def _are_two_measures(values: np.ndarray, summary: ValueSummary, one: np.ndarray, other: np.ndarray) -> bool:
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
    """What is left of the logarithms without each gene's level and each sample's depth."""
    logs = logs - logs.mean(axis=0)
    return (logs - logs.mean(axis=1, keepdims=True)).ravel()
