"""Find the gene symbols among the annotations of genes."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from fabdask._io import known_names
from fabdask._io.known_names import GENE_IDS
from fabdask._io.labels import Annotations, as_texts
from fabdask._io.text.numbers import MISSING, is_number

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
