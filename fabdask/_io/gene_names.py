"""Gene names: matching them between inputs, and finding the symbols among the annotations of genes."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from fabdask._io import known_names
from fabdask._io.known_names import GENE_IDS
from fabdask._io.labels import Annotations, as_texts
from fabdask._io.text.numbers import MISSING, is_number

_WITH_ID = re.compile(r"(.+?) ?\((\d+|ENS[A-Z]*\d+(?:\.\d+)?)\)")
_VERSIONED = re.compile(r"(ENS[A-Z]*\d+)\.\d+(?:_\d+)?(_PAR_Y)?")
_MOST_COMPARED = 300


def match_genes(wanted: Sequence[str], available: Sequence[str]) -> np.ndarray:
    """For each wanted name, its index in `available`, or -1.

    Equal names match first. Then `TSPAN6 (7105)` matches `TSPAN6`, and Ensembl ids match across versions, where
    just one name on each side has that stem. So two different names never get the same index.
    """
    places: dict[str, int] = {}
    for place, name in enumerate(available):
        places.setdefault(name, place)
    distinct = dict.fromkeys(wanted)
    if any(name not in places for name in distinct):
        theirs = _by_stem(places)
        for stem, names in _by_stem(distinct).items():
            others = theirs.get(stem, [])
            if len(names) == len(others) == 1 and not _ids_differ(names[0], others[0]):
                places[names[0]] = places[others[0]]
    return np.fromiter((places.get(name, -1) for name in wanted), np.int64, len(wanted))


def match_across(wanted: Sequence[str], available: Sequence[str]) -> np.ndarray:
    """The same between two inputs, where a gene that was named by its position is not the other's at that position."""
    places = match_genes(wanted, available)
    places[[name.startswith("unnamed#") for name in wanted]] = -1
    return places


def _stem(name: str) -> str:
    """The name without its id or its version. The copy of a gene on the Y chromosome stays another gene."""
    if found := _VERSIONED.fullmatch(name):
        return found[1] + (found[2] or "")
    if name.endswith(")") and (found := _WITH_ID.fullmatch(name)):
        return found[1]
    return name


def _by_stem(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[_stem(name)].append(name)
    return groups


def _ids_differ(first: str, second: str) -> bool:
    one, other = _WITH_ID.fullmatch(first), _WITH_ID.fullmatch(second)
    return bool(one and other and one[2].isdigit() == other[2].isdigit() and _stem(one[2]) != _stem(other[2]))


def suggest(name: str, available: Sequence[str]) -> list[str]:
    """Up to three of the available names that are near `name`, nearest first."""
    target = _stem(name).upper()
    stems = [_stem(other).upper() for other in available]
    if same := [other for other, stem in zip(available, stems, strict=True) if stem == target]:
        return same[:3]
    # Comparing in full is slow, so only names that share the most pairs of letters are compared.
    padded = f" {target} "
    pairs = {padded[start : start + 2] for start in range(len(padded) - 1)}
    shared = np.array(
        [
            sum(pair in text for pair in pairs) - abs(len(text) - len(padded)) / 4
            for text in (f" {stem} " for stem in stems)
        ]
    )
    nearest = {stems[place]: available[place] for place in np.argsort(-shared, kind="stable")[:_MOST_COMPARED]}
    return [nearest[stem] for stem in difflib.get_close_matches(target, nearest, n=3, cutoff=0.7)]


# The surest come first.
_TITLES = (
    re.compile(r"\w*symbols?"),
    re.compile(r"(external|associated)?(gene|feature)(short)?names?|hugo|hgnc|ilmngene"),
    re.compile(r"genes?|names?|identifier|description"),
)
_NO_SYMBOL = MISSING | {"-", "--", "---", "?", ".", "0", "-666"}
_CELLS_EXAMINED = 2000


def may_hold_symbols(title: str) -> bool:
    return any(pattern.fullmatch(known_names.key(title)) for pattern in _TITLES)


def as_symbols(cells: Iterable[object]) -> list[str | None]:
    return [None if cell in _NO_SYMBOL else cell for cell in as_texts(cells)]


def symbols_title(annotations: Annotations) -> str | None:
    """Of the annotation whose title and cells are those of symbols."""
    titled = (title for pattern in _TITLES for title in annotations if pattern.fullmatch(known_names.key(title)))
    return next((title for title in titled if _are_symbols(as_symbols(annotations[title]()))), None)


def find_symbols(genes: Sequence[str] | None, annotations: Annotations) -> list[str | None] | None:
    """None if there are none, or the genes are named by them already."""
    if (title := symbols_title(annotations)) is None:
        return None
    symbols = as_symbols(annotations[title]())
    is_new = genes is None or any(own and own != gene for own, gene in zip(symbols, genes, strict=False))
    return symbols if is_new else None


def _are_symbols(cells: Sequence[str | None]) -> bool:
    """Not prose, numbers, other identifiers, or one word throughout. A probe of two genes has `A /// B`."""
    some = [cell.partition(" //")[0] for cell in cells[:: len(cells) // _CELLS_EXAMINED + 1] if cell]
    fitting = [cell for cell in some if " " not in cell and not is_number(cell) and not GENE_IDS.fullmatch(cell)]
    return 2 * len(fitting) > len(some) and (len(set(fitting)) > 1 or len(some) < 3)
