"""Choose columns by names and patterns, and suggest patterns that do."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import takewhile

from fabdask._errors import InputError
from fabdask._io.labels import listing, tidy
from fabdask._io.options import ReadOptions
from fabdask._io.text.lines import printable

_MOST_SUGGESTED = 4
_NUMBERS = (r"\d+", "*"), (r"\d", "?")


def matching(pattern: str, titles: Sequence[str]) -> list[int]:
    """`*` stands for any text and `?` for one character. Brackets are themselves, as in `[1] ctrl`."""
    regex = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."))
    return [place for place, title in enumerate(titles) if regex.fullmatch(title)]


def choose(name: str, options: ReadOptions, titles: Sequence[str], numeric: Collection[int]) -> list[int]:
    """The columns that the options choose, in the table's order. A pattern finds only columns of numbers."""
    places: dict[str, list[int]] = {}
    for place, title in enumerate(titles):
        places.setdefault(title, []).append(place)
    chosen, numeric = set[int](), set(numeric)
    for given in map(tidy, options.columns or ()):
        for item in [given] if given in places else filter(None, map(str.strip, given.split(","))):
            found = places.get(item) or numeric.intersection(matching(item, titles))
            if not found:
                raise InputError(
                    f"{options.flag('columns')} '{item}' fits no column of numbers in {name}. Choose among: "
                    f"{listing((printable(titles[place]) for place in sorted(numeric)), 12) or 'there is none'}."
                )
            chosen.update(found)
    if not chosen:
        raise InputError(f"{options.flag('columns')} names no column. Give names, or a pattern such as '*_FPKM'.")
    return sorted(chosen)


def _shared_start(texts: Sequence[str]) -> str:
    return "".join(same[0] for same in takewhile(lambda same: len(set(same)) == 1, zip(*texts, strict=False)))


def suggest(wanted: Sequence[str], titles: Sequence[str]) -> str | None:
    """A short value of --columns that chooses just the wanted titles, if there is one."""
    start = _shared_start(wanted)
    end = _shared_start([title[::-1] for title in wanted])[::-1]
    series = [list(dict.fromkeys(re.sub(digits, mark, title) for title in wanted)) for digits, mark in _NUMBERS]
    for patterns in ([f"*{end}"], [f"{start}*"], [f"{start}*{end}"], *series):
        if len(patterns) <= _MOST_SUGGESTED and not any("," in pattern or "'" in pattern for pattern in patterns):
            found = {titles[place] for pattern in patterns for place in matching(pattern, titles)}
            if found == set(wanted):
                return ",".join(patterns)
    return None
