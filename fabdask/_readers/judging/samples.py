"""Which of a table's samples are none."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from fabdask._readers import titles
from fabdask._readers.judging.findings import Finding
from fabdask._readers.judging.kinds import Kinds, unlike_the_rest
from fabdask._readers.judging.profile import off_profile
from fabdask._readers.judging.summaries import summaries_of_samples
from fabdask._readers.vocabulary import SAMPLE_IDS

TEST = "titled as a test's result"


def by_title(names: Sequence[str]) -> dict[int, Finding]:
    """A mean or a fold change can look just like a sample, and a small table has too few values to tell."""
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


def by_values(names: Sequence[str], values: np.ndarray, kinds: Kinds) -> dict[int, Finding]:
    """A finding is sure if two signs agree, or one sign and a title that stands out. One titled like the samples
    around it may be a sample that failed, which is for the user to judge."""
    signs, lesser = unlike_the_rest(kinds)
    if not signs:
        return {}
    usual = ~np.any(list(signs.values()), axis=0)
    off, alone = off_profile(values, usual)
    usual &= ~alone
    lesser["does not follow the other samples from gene to gene"] = off

    series = ["an accession" if SAMPLE_IDS.fullmatch(name) else titles.series(name) for name in names]
    members = defaultdict(list)
    for place in np.flatnonzero(usual).tolist():
        members[series[place]].append(place)
    groups = [np.array(places) for places in members.values() if len(places) > 1]
    are_in_series = 3 * sum(map(len, groups)) >= 2 * usual.sum()

    found = {}
    for place in np.flatnonzero(np.any([*signs.values(), *lesser.values()], axis=0)).tolist():
        shown = [sign for sign, lines in (signs | lesser).items() if lines[place]]
        fits_in = any(other != place for other in members.get(series[place], ()))
        stands_out = are_in_series and not fits_in
        if not usual[place]:
            found[place] = Finding(", ".join(shown), not fits_in and (stands_out or len(shown) > 1))
        elif len(shown) > 1 or stands_out:
            found[place] = Finding(", ".join(shown), len(shown) > 1 and not fits_in)
    if usual.sum() > 2:
        for place, kind in summaries_of_samples(values, usual, groups).items():
            found[place] = Finding(f"the {kind} of other samples", is_sure=True, is_summary=True)
    return dict(sorted(found.items()))
