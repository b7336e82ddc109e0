"""Which of a table's genes are none. Real genes differ hugely, so values say less here than they do of samples."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from fabdask._io import known_names
from fabdask._io.known_names import GENE_IDS, is_known_name
from fabdask._io.screening.evidence import EDGE, FEWEST_VALUES, Finding, ValueSummary, summaries_of_genes

_WORDS = re.compile(r"[a-z]{3}"), re.compile(r"^[a-z]{3}|[A-Za-z]{2}[ _][A-Za-z]{2}")
_SCALE = "on another scale"
_MANY = 20
_MOST_SKIPPED = 2


def screen_gene_titles(names: Sequence[str]) -> dict[int, Finding]:
    """Titles that no gene has. A counter such as `ambiguous` has values just like a gene's."""
    found = {}
    for place, name in enumerate(names):
        if name[-1:].isdigit():  # as most genes do, and none of these
            continue
        if known_names.says_total(name):
            found[place] = Finding("titled as a summary", is_certain=True)
        elif known_names.says_covariate(name) or known_names.says_test(name) or name == "SD":
            found[place] = Finding("titled as an annotation", is_certain=True)
    return found


def screen_gene_values(
    names: Sequence[str], values: np.ndarray, totals: np.ndarray, n_genes: int
) -> dict[int, Finding]:
    """`names` and `values` are of an excerpt, and `totals` are its samples' sums over all `n_genes`."""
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


def _gene_signs(summary: ValueSummary, usual: np.ndarray, is_word_named: np.ndarray) -> dict[str, np.ndarray]:
    sizes = np.sort(summary.size[usual])
    signs = {_SCALE: summary.size > np.where(is_word_named, sizes[-1] + np.log(2), _largest_size(sizes))}
    for sign, (share, shows) in {
        "between 0 and 1": (summary.share_in_0_1, summary.bounded),
        "often negative": (summary.share_negative, summary.share_negative > 0.25),
        "whole numbers among decimals": (summary.share_whole, summary.share_whole == 1),
        "decimals among whole numbers": (1 - summary.share_whole, summary.share_whole < 0.5),
    }.items():
        if shows[usual].mean() < 0.01:
            signs[sign] = shows & summary.beyond_chance(share, usual)
    return signs


def _largest_size(sizes: np.ndarray) -> float:
    """The few largest are held against the next, by a gap that is wide beside the spread of the genes."""
    top = sizes[-1 - np.clip(len(sizes) // _MANY, 1, FEWEST_VALUES)]
    spread = 1.5 * (top - np.median(sizes)) if len(sizes) >= _MANY else 4 * (top - sizes[0])
    return top + max(np.log(3), spread)


def _words_near_ends(names: Sequence[str]) -> np.ndarray:
    """Names near either end that are words, such as `purity` or `Library size`, where the genes' names are not."""
    is_word_named = np.zeros(len(names), bool)
    by_style = [[bool(pattern.search(name)) for name in names] for pattern in _WORDS]
    for is_word in (*by_style, [not GENE_IDS.fullmatch(name) for name in names]):
        ends = {*_leading(is_word, range(len(names))), *_leading(is_word, range(len(names))[::-1])}
        if sum(is_word) - len(ends) <= len(names) // 50 and len(names) - len(ends) >= max(len(ends), FEWEST_VALUES):
            is_word_named[[place for place in ends if not re.search(r"\d", names[place])]] = True
    return is_word_named & ~np.array(
        [flag and is_known_name(name) for flag, name in zip(is_word_named, names, strict=True)]
    )


def _leading(is_word: Sequence[bool], places: range) -> Iterator[int]:
    """Among words, a few titles such as `BMI` look like genes."""
    skipped = 0
    for place in places[:EDGE]:
        skipped = 0 if is_word[place] else skipped + 1
        if skipped > _MOST_SKIPPED:
            return
        if is_word[place]:
            yield place
