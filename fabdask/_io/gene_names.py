"""Gene names: matching them between inputs, and finding the symbols among the annotations of genes.

`find_genes` gives every gene that bears a name, for gene lists, gene sets and priors. `pair_genes` pairs the genes
of two inputs one to one. Both follow the rules of `Rule`.
"""

from __future__ import annotations

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from fabdask._errors import InputError
from fabdask._io import known_names
from fabdask._io.labels import Annotations, as_texts, grouped, listing
from fabdask._io.text.numbers import MISSING, is_number
from fabdask._messages import flag
from fabdask._store.older_formats import rules


class Rule(IntEnum):
    """The ways in which a name can match a gene, the closest first."""

    EQUAL = 0
    VERSION = 1  # ENSG00000141510.18
    JOINED_ID = 2  # TP53 (7157), TP53|7157, ENSG00000141510_TP53
    COPY = 3  # TP53#2
    SEVERAL_SYMBOLS = 4  # DDR1 /// MIR4640
    SYMBOL = 5  # 1000_at, whose label is MAPK3
    CASE = 6  # Myc


_RULE_PHRASES = (
    "by equal names",
    "without the version of an id",
    "by a symbol or an id that is joined to the other",
    "as copies of a repeated name",
    "as one of several symbols",
    "by the genes' symbols",
    "without regard to letter case, as between mouse and human",
)
_VERSIONED = re.compile(r"(ENS[A-Z]*\d+|[NX][MR]_\d+)\.\d+(?:_\d+)?(_PAR_Y)?")
_ENSEMBL = r"ENS[A-Z]*\d+(?:\.\d+)?(?:_PAR_Y)?+"
_JOINED = (
    re.compile(rf"(?P<symbol>.+?) ?\((?P<id>\d+|{_ENSEMBL})\)"),
    re.compile(rf"(?P<symbol>.+?)(?:\||[_:; ]+(?=ENS))(?P<id>\d+|{_ENSEMBL})"),
    re.compile(rf"(?P<id>{_ENSEMBL}|\d+(?=\|))[|_:; ]+(?P<symbol>[A-Za-z].*)"),
)
_FEWEST_TO_EXPECT_MATCHES, _ALMOST_NONE, _FEW = 20, 0.02, 0.1


@dataclass(frozen=True)
class GeneMatches:
    names: Sequence[str]
    genes: Sequence[str]
    links: dict[str, dict[int, Rule]]
    """For each name that matches, the positions of its genes and the rule that found each."""

    @property
    def positions(self) -> dict[str, list[int]]:
        """For each name that matches, the positions of its genes, the closest match first."""
        return {name: sorted(found, key=lambda place: (found[place], place)) for name, found in self.links.items()}

    def paired_positions(self, names: Sequence[str]) -> np.ndarray:
        """For matches that are one to one: the position of each of these names, or -1."""
        return np.fromiter((next(iter(self.links.get(name, [-1]))) for name in names), np.int64, len(names))

    @property
    def are_almost_none(self) -> bool:
        """Whether there are no more matches than names of different kinds have by accident."""
        possible = min(len(self.names), len(self.genes))
        expects_some = possible >= _FEWEST_TO_EXPECT_MATCHES and rules().matches_names_with_care
        return len(self.links) <= (max(1, _ALMOST_NONE * possible) if expects_some else 0)

    def report(self, what: str, where: str, inform: Callable[[str], None], warn: Callable[[str], None]) -> None:
        """Say how many names of `what` match genes of `where`, and by which rules. Stop if almost none do."""
        if self.are_almost_none:
            count = f"Only {len(self.links):,} of the {len(self.names):,} genes" if self.links else "No gene"
            raise InputError(
                f"{count} of {what} ({listing(self.names, 3)}) {'are' if len(self.links) > 1 else 'is'} in {where} "
                f"({listing(self.genes, 3)}). Use the same kind of gene name in both, or give the run the symbols of "
                f"its genes with {flag('gene_labels')}."
            )
        counts = Counter(rule for found in self.links.values() for rule in set(found.values()))
        ways = "; ".join(f"{count:,} {_RULE_PHRASES[rule]}" for rule, count in sorted(counts.items()))
        needs_checking = Rule.CASE in counts or len(self.links) < _FEW * min(len(self.names), len(self.genes))
        (warn if needs_checking else inform)(
            f"{len(self.links):,} of the {len(self.names):,} gene names of {what} match genes of {where}: {ways}."
        )


def find_genes(
    names: Iterable[str], genes: Sequence[str], symbols: Sequence[str | None] | None = None, any_case: bool = False
) -> GeneMatches:
    """Find every gene that bears each name.

    Unless `any_case` is set, letter case is ignored only if that matches at least as many names as all other rules
    do, as it does between species. Within one species, `dl` and `Dl` can be two genes.
    """
    distinct = list(dict.fromkeys(names))
    if not rules().matches_names_with_care:
        return GeneMatches(distinct, genes, _one_to_one(_links(distinct, genes), Rule.JOINED_ID))
    return GeneMatches(distinct, genes, _links(distinct, genes, symbols, any_case))


def pair_genes(ours: Sequence[str], theirs: Sequence[str]) -> GeneMatches:
    """Pair the genes of two inputs one to one. Repeated and blank names stay unpaired: their order means nothing."""
    if list(ours) == list(theirs) and len(set(ours)) == len(ours):  # This usual case needs no search.
        links = {name: {place: Rule.EQUAL} for place, name in enumerate(ours)}
    else:
        links = _one_to_one(_links(ours, theirs), Rule.CASE if rules().matches_names_with_care else Rule.JOINED_ID)
    unpaired = {name for name in ours if name.startswith("unnamed#")} | repeated_genes(ours) | repeated_genes(theirs)
    pairs = {name: found for name, found in links.items() if unpaired.isdisjoint((name, theirs[min(found)]))}
    return GeneMatches(ours, theirs, pairs)


def match_across(wanted: Sequence[str], available: Sequence[str]) -> np.ndarray:
    """For each gene of one input, its position in another input, or -1."""
    return pair_genes(wanted, available).paired_positions(wanted)


def match_genes(wanted: Sequence[str], available: Sequence[str]) -> np.ndarray:
    """For each name, its position among the genes of the same data, or -1. Here `TP53#2` is a name like any other."""
    links = {name: {place: Rule.EQUAL} for place, name in reversed(list(enumerate(available)))}
    if any(name not in links for name in wanted):
        links = _one_to_one(_links(wanted, available), Rule.JOINED_ID) | links
    return GeneMatches(wanted, available, links).paired_positions(wanted)


def without_copy_number(gene: str) -> str:
    """The name as the input gave it: `TP53` for the second copy, `TP53#2`."""
    return re.sub(r"(?<!^unnamed)#\d+$", "", gene) if "#" in gene else gene


def repeated_genes(genes: Sequence[str]) -> set[str]:
    """All copies of the names that an input repeats."""
    known = set(genes) if rules().matches_names_with_care else set()
    originals = {gene: name for gene in genes if (name := without_copy_number(gene)) != gene and name in known}
    return {*originals, *originals.values()}


def _without_version(name: str) -> str:
    """The copy of a gene on the Y chromosome remains another gene."""
    return found[1] + (found[2] or "") if (found := _VERSIONED.fullmatch(name)) else name


def _symbol_and_id(name: str) -> tuple[str, str]:
    """The two parts of a name such as `TP53 (7157)`. For other names the id is empty."""
    found = next(filter(None, (pattern.fullmatch(name) for pattern in _JOINED)), None)
    return (found["symbol"], _without_version(found["id"])) if found else (name, "")


def _spellings(name: str, rule: Rule = Rule.EQUAL) -> Iterator[tuple[str, Rule]]:
    """The name and the shorter names within it, each with the rule that gives it."""
    yield name, rule
    if name.isalnum():
        return
    if "///" in name:
        for part in filter(None, map(str.strip, name.split("///"))):
            yield from _spellings(part, max(rule, Rule.SEVERAL_SYMBOLS))
    elif (unversioned := _without_version(name)) != name:
        yield unversioned, max(rule, Rule.VERSION)
    elif (parts := _symbol_and_id(name))[1]:
        yield from ((part, max(rule, Rule.JOINED_ID)) for part in parts)


def _links(
    names: Sequence[str], genes: Sequence[str], symbols: Sequence[str | None] | None = None, any_case: bool = False
) -> dict[str, dict[int, Rule]]:
    known, index = set(genes), defaultdict(list)
    for place, gene in enumerate(genes):
        forms = {gene: Rule.EQUAL}
        # R, pandas and scanpy number the copies of TP53 from `TP53.1` or `TP53-1`, and leave the first as it is.
        copy = None if gene.isalnum() else re.fullmatch(r"([A-Za-z].*)([.-])\d+", gene)
        is_copy = copy and copy[1] in known and f"{copy[1]}{copy[2]}1" in known
        forms.setdefault(copy[1] if copy and is_copy else without_copy_number(gene), Rule.COPY)
        forms.setdefault((symbols[place] if symbols else None) or gene, Rule.SYMBOL)
        for spelling, rule in (one for form in forms.items() for one in _spellings(*form)):
            index[spelling].append((place, rule))

    def ids_differ(first: str, second: str) -> bool:
        one, other = _symbol_and_id(first)[1], _symbol_and_id(second)[1]
        return bool(one and other) and one.isdigit() == other.isdigit() and one != other

    def look_up(name: str, spellings: Iterable[tuple[str, Rule]]) -> dict[int, Rule]:
        found = sorted((max(own, rule), place) for key, own in spellings for place, rule in index.get(key, ()))
        return {place: rule for rule, place in reversed(found) if not rule or not ids_differ(name, genes[place])}

    # A name that is exactly a gene's is not shortened, so that `TP53 (7157)` does not find another TP53.
    links = {name: look_up(name, [(name, Rule.EQUAL)] if name in known else _spellings(name)) for name in names}
    unmatched = [name for name, found in links.items() if not found]
    links = {name: found for name, found in links.items() if found}
    by_case = grouped(index if unmatched else (), str.upper)
    caseless = {}
    for name in unmatched:
        options = (by_case.get(spelling.upper(), []) for spelling, _ in _spellings(name))
        if found := look_up(name, [(option[0], Rule.CASE) for option in options if len(option) == 1]):
            caseless[name] = found
    return links | caseless if any_case or len(caseless) >= len(links) else links


def _one_to_one(links: dict[str, dict[int, Rule]], loosest: Rule) -> dict[str, dict[int, Rule]]:
    """Keep a link only if neither its name nor its gene has another that is as close."""
    claims = defaultdict(list)
    for found in links.values():
        for place, rule in found.items():
            claims[place].append(rule)
    pairs = {}
    for name, found in links.items():
        place, rule = min(found.items(), key=lambda link: link[1])
        if rule <= loosest and sum(other <= rule for other in (*found.values(), *claims[place])) == 2:
            pairs[name] = {place: rule}
    return pairs


_MOST_COMPARED = 300


def suggest(name: str, available: Sequence[str]) -> list[str]:
    """Up to three of the available names that resemble `name`, the most similar first."""
    target, *stems = (_without_version(_symbol_and_id(one)[0]).upper() for one in (name, *available))
    if same := [other for other, stem in zip(available, stems, strict=True) if stem == target]:
        return same[:3]
    # A full comparison is slow, so it is made only for the names that share the most pairs of letters.
    pairs = {f" {target} "[start : start + 2] for start in range(len(target) + 1)}
    shared = np.array([sum(map(f" {stem} ".__contains__, pairs)) - abs(len(stem) - len(target)) / 4 for stem in stems])
    nearest = {stems[place]: available[place] for place in np.argsort(-shared, kind="stable")[:_MOST_COMPARED]}
    return [nearest[stem] for stem in difflib.get_close_matches(target, nearest, n=3, cutoff=0.7)]


# The titles of columns that may hold symbols, the most reliable first.
_SYMBOL_TITLES = (
    re.compile(r"\w*symbols?"),
    re.compile(r"(external|associated)?(gene|feature)(short)?names?|hugo|hgnc|ilmngene"),
    re.compile(r"genes?|names?|identifier|description"),
)
_NO_SYMBOL = MISSING | {"-", "--", "---", "?", ".", "0", "-666"}
_CELLS_EXAMINED = 2000


def may_hold_symbols(title: str) -> bool:
    return any(pattern.fullmatch(known_names.key(title)) for pattern in _SYMBOL_TITLES)


def as_symbols(cells: Iterable[object]) -> list[str | None]:
    return [None if cell in _NO_SYMBOL else cell for cell in as_texts(cells)]


def symbols_title(annotations: Annotations) -> str | None:
    """The title of the annotation that holds gene symbols, as both its title and its cells show."""
    for title in (title for one in _SYMBOL_TITLES for title in annotations if one.fullmatch(known_names.key(title))):
        cells = as_symbols(annotations[title]())
        some = [cell.partition(" //")[0] for cell in cells[:: len(cells) // _CELLS_EXAMINED + 1] if cell]
        # Most cells must be symbols, and not prose, numbers, other identifiers or one word throughout.
        fitting = [
            cell for cell in some if not (" " in cell or is_number(cell) or known_names.GENE_IDS.fullmatch(cell))
        ]
        if 2 * len(fitting) > len(some) and (len(set(fitting)) > 1 or len(some) < 3):
            return title
    return None


def find_symbols(genes: Sequence[str] | None, annotations: Annotations) -> list[str | None] | None:
    """Each gene's symbol. The result is None if there are no symbols, or if the genes are already named by them."""
    if (title := symbols_title(annotations)) is None:
        return None
    symbols = as_symbols(annotations[title]())
    is_new = genes is None or any(own and own != gene for own, gene in zip(symbols, genes, strict=False))
    return symbols if is_new else None
