"""Which of a table's samples are none."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from fabdask._io import titles
from fabdask._io.judging.findings import Finding
from fabdask._io.judging.kinds import BOUNDED, Kinds, unlike_the_rest
from fabdask._io.judging.profile import follow_profile
from fabdask._io.judging.summaries import summaries_of_samples
from fabdask._io.vocabulary import SAMPLE_IDS

TEST = "titled as a test's result"
_ENOUGH_TO_OVERRULE = 20


def by_title(names: Sequence[str]) -> dict[int, Finding]:
    """These stand unless the values overrule them."""
    series = Counter(map(titles.series, names))
    tests = {name for name in series if titles.says_test(name)}
    summaries = {name for name, count in series.items() if count == 1 and titles.says_summary(name)} - tests
    if 2 * len(summaries) > len(names) - sum(series[name] for name in tests):  # Each sample is some group's mean.
        summaries = set()
    return {
        place: Finding(TEST if kind in tests else "titled as a summary", is_sure=True)
        for place, (name, kind) in enumerate(zip(names, map(titles.series, names), strict=True))
        if kind in tests or kind in summaries or titles.says_total(name)
    }


def by_values(names: Sequence[str], values: np.ndarray, titled: Mapping[int, Finding]) -> dict[int, Finding]:
    """A finding is sure if two signs agree, or a strong one and a title that stands out. One of a series of titles
    may be a sample that failed, or a batch of its own, which is for the user to judge."""
    kinds, trusted = Kinds.of(values), ~np.isin(np.arange(len(names)), list(titled))
    strong, weak = unlike_the_rest(kinds, trusted)
    if not strong:
        return dict(titled)
    usual = trusted & ~np.any(list(strong.values()), axis=0)
    profile = follow_profile(values, usual)
    usual &= ~profile.alone
    # Real samples show these too, so they count only beside another sign or a title.
    faint = {
        "does not follow the other samples from gene to gene": profile.off,
        "has less noise than any sample, like an average": profile.smooth,
    }
    signs = strong | weak | faint

    series = ["an accession" if SAMPLE_IDS.fullmatch(name) else titles.series(name) for name in names]
    sizes, members = Counter(series), defaultdict(list)
    for place in np.flatnonzero(usual).tolist():
        members[series[place]].append(place)
    groups = [np.array(places) for places in members.values() if len(places) > 1]
    are_in_series = 3 * sum(map(len, groups)) >= 2 * usual.sum()
    has_p_values = np.any(strong.get(BOUNDED, False))

    found = {}
    for place in np.flatnonzero(np.any(list(signs.values()), axis=0) & trusted).tolist():
        shown = [sign for sign, lines in signs.items() if lines[place]]
        is_batch = sizes[series[place]] > 2 and not has_p_values and not profile.off[place]
        fits_in = is_batch or any(other != place for other in members.get(series[place], ()))
        stands_out = not fits_in and (are_in_series or titles.hints_at_place(names[place]))
        is_sure = not fits_in and (len(shown) > 1 or (stands_out and not usual[place]))
        is_lone_average = profile.smooth[place] and not fits_in
        if is_sure or stands_out or is_lone_average or not usual[place] or not faint.keys() >= set(shown):
            found[place] = Finding(", ".join(shown), is_sure, is_odd=not fits_in and not is_lone_average)
    for place, finding in titled.items():
        # A total or a bound follows the samples by its nature. A test's result cannot follow a profile.
        is_plain = titles.says_total(names[place]) or titles.says_bound(names[place])
        can_tell = kinds.count[place] >= _ENOUGH_TO_OVERRULE and (profile.is_shared or finding.reason != TEST)
        is_overruled = can_tell and not is_plain and not any(lines[place] for lines in signs.values())
        found[place] = Finding(f"{finding.reason}, with the values of a sample", False) if is_overruled else finding
    if usual.sum() > 2:
        for place, kind in summaries_of_samples(values, usual, groups).items():
            found[place] = Finding(f"the {kind} of other samples", is_sure=True)
    return dict(sorted(found.items()))
