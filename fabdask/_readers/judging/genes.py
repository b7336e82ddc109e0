"""Which of a table's genes are none. Real genes differ hugely, so values say less here than they do of samples."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile

import numpy as np

from fabdask._readers import titles
from fabdask._readers.judging.excerpt import EDGE, Excerpt
from fabdask._readers.judging.findings import Finding
from fabdask._readers.judging.kinds import FEWEST_VALUES, Kinds
from fabdask._readers.judging.summaries import summaries_of_genes
from fabdask._readers.vocabulary import is_known_name

_WORDS = re.compile(r"[a-z]{3}"), re.compile(r"^[a-z]{3}|[A-Za-z]{2}[ _][A-Za-z]{2}")
_MANY = 20


def by_title(names: Sequence[str]) -> dict[int, Finding]:
    """Titles that no gene has. A counter such as `ambiguous` has values just like a gene's."""
    found = {}
    for place, name in enumerate(names):
        if name[-1:].isdigit():  # as most genes do, and none of these
            continue
        if titles.says_total(name):
            found[place] = Finding("titled as a summary", is_sure=True)
        elif titles.says_covariate(name) or titles.says_test(name) or name == "SD":
            found[place] = Finding("titled as an annotation", is_sure=True)
    return found


def by_values(names: Sequence[str], excerpt: Excerpt, n_genes: int) -> dict[int, Finding]:
    """`names` are those of the excerpt's genes."""
    kinds, wordy = Kinds.of(excerpt.values.T), _wordy_ends(names)
    usual = (kinds.count >= FEWEST_VALUES) & ~wordy
    signs = {"named unlike the genes": wordy}
    if usual.sum() >= FEWEST_VALUES:
        # The few largest are held against the next, by a gap wider than all the genes' upper half.
        sizes = np.sort(kinds.size[usual])
        top = sizes[-1 - min(len(sizes) // _MANY, FEWEST_VALUES)]
        signs["on another scale"] = kinds.size > top + max(np.log(3), 1.5 * (top - np.median(sizes)))
        if np.quantile(kinds.whole[usual], 0.9) < 0.5:
            signs["whole numbers among decimals"] = (kinds.whole == 1) & kinds.beyond_chance(kinds.whole, usual)
        if kinds.whole[usual].min() == 1:
            signs["decimals among whole numbers"] = (kinds.whole < 0.5) & (kinds.count >= FEWEST_VALUES)
    found = {}
    for place in np.flatnonzero(wordy | signs.get("on another scale", False)).tolist():
        shown = [sign for sign, lines in signs.items() if lines[place]]
        if wordy[place] or (not is_known_name(names[place]) and kinds.count[place] > 0.9 * len(excerpt.samples)):
            found[place] = Finding(", ".join(shown), is_sure=bool(wordy[place]) and len(shown) > 1)
    for place, kind in summaries_of_genes(excerpt.values, excerpt.totals, n_genes).items():
        found[place] = Finding(f"the {kind} of the genes", is_sure=not is_known_name(names[place]))
    return found


def _wordy_ends(names: Sequence[str]) -> np.ndarray:
    """Names at either end that are words, such as `purity` or `Library size`, where the genes' names are not."""
    wordy = np.zeros(len(names), bool)
    for pattern in _WORDS:
        is_word = [bool(pattern.search(name)) for name in names]
        ends = [
            place
            for places in (range(len(names))[:EDGE], range(len(names))[::-1][:EDGE])
            for place in takewhile(is_word.__getitem__, places)
        ]
        if sum(is_word) - len(ends) <= len(names) // 50 and len(names) - len(ends) >= max(len(ends), FEWEST_VALUES):
            wordy[[place for place in ends if not re.search(r"\d", names[place])]] = True
    return wordy & ~np.array([flag and is_known_name(name) for flag, name in zip(wordy, names, strict=True)])
