"""Turn the row and column labels of any input into sample and gene names, and warn of blanks, repeats and dates."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import first_few
from fabdask._store.source import Matrix, Source, check_limits

T = TypeVar("T")
Annotations = Mapping[str, Callable[[], Sequence[object]]]

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|sept|oct|nov|dec|m\u00e4r|mrz|okt|dez)"
_DATE = re.compile(
    rf"\d\d?[-./ ]+{_MONTH}([-./ ]+\d{{2,4}})?|{_MONTH}-\d\d"
    rf"|\d{{4}}-\d\d-\d\d([ T][\d:]+)?|\d\d?[/.]\d\d?[/.]\d{{2,4}}",
    re.IGNORECASE,
)
_DAY_COUNT = re.compile(r"(3[6-9]|4\d)\d{3}")
_GAPS = ("NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL", "None")
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\ufeff\u200b]")


class CohortNote(str):
    """A warning that applies to expression data, and not to loadings or correlations that are read in the same way."""


def tidy(name: str) -> str:
    """Normalise a name: compose its accents, and remove padding and invisible characters."""
    if name.isascii() and name.isprintable():
        return name.strip()
    return " ".join(unicodedata.normalize("NFC", _UNSEEN.sub("", name)).split())


def folded(label: str) -> str:
    """A key that is equal for labels that differ only in letter case, character width or a final period."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def as_text(value: Any) -> str:
    """A label of any type as a name. Missing ones are empty, and 7105.0 is "7105"."""
    if isinstance(value, str):
        return tidy(str(value))
    if isinstance(value, bytes):
        return tidy(value.decode("utf-8", "backslashreplace"))
    if isinstance(value, tuple):
        return "_".join(filter(None, map(as_text, value)))
    text = str(value)
    return "" if text in ("None", "nan", "<NA>", "NaT", "--") else text.removesuffix(".0")


def as_texts(values: Iterable[Any]) -> list[str]:
    return [as_text(value) for value in values]


def listing(names: Iterable[object], most: int = 5) -> str:
    """The first few names, for a message."""
    return first_few([str(name) for name in names], most)


def printable(text: str) -> str:
    """Return the text with undecoded bytes spelled out, as in `caf\\xe9`."""
    return text if text.isascii() else text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")


def quoted(text: str) -> str:
    """Quote and shorten a cell for a message."""
    return f"'{printable(text[:60])}{'...' if len(text) > 60 else ''}'"


def labelled(
    matrix: Matrix,
    samples: Sequence[str] | None,
    genes: Sequence[str] | None,
    name: str,
    annotations: Annotations | None = None,
    notes: Iterable[str] = (),
    symbols: list[str | None] | None = None,
) -> Source:
    """Check a matrix and its labels, and make a Source of them. Samples or genes without labels are numbered."""
    n_samples, n_genes = matrix.shape
    check_limits(n_samples, n_genes, name)
    if not n_samples or not n_genes:
        raise InputError(f"{name} has {n_samples:,} samples x {n_genes:,} genes. Check how it was filtered or saved.")
    for labels, count, what in ((samples, n_samples, "sample"), (genes, n_genes, "gene")):
        if labels is not None and len(labels) != count:
            raise InputError(f"{name} has {len(labels):,} {what} names for {count:,} {what}s. Write it again.")
    notes = list(notes)
    if samples is not None:
        samples = _fill_blanks(samples, "samples", name, notes)
        if repeats := repeated(samples):
            remedy = "if they are replicates, average them first, or the p-values will be too small."
            kept = f"Sample names repeat in {name}: {listing(repeats)}. All are kept as independent samples;"
            notes.append(CohortNote(f"{kept} {remedy}"))
    return Source(
        matrix,
        list(samples or map(str, range(n_samples))),
        list(map(str, range(n_genes))) if genes is None else _gene_names(genes, name, notes),
        name,
        named_samples=samples is not None,
        named_genes=genes is not None,
        annotations=dict(annotations or {}),
        notes=notes,
        symbols=symbols,
    )


NOT_EXPRESSION = "that are not gene expression are left out"


def is_expression(feature_type: str) -> bool:
    return feature_type.lower() in ("gene expression", "gex")


def expression_features(name: str, feature_types: Sequence[str]) -> tuple[list[int], list[str]]:
    """The positions of the genes among features such as antibodies and peaks, and a note if there are such others."""
    others = Counter(kind for kind in feature_types if kind and not is_expression(kind))
    shown = listing(f"{kind} ({count:,})" for kind, count in others.items())
    places = [place for place, kind in enumerate(feature_types) if kind not in others]
    if others and not places:
        raise InputError(f"{name} has no gene expression, only {shown}. Give the matrix of a gene expression library.")
    return places, [f"Features of {name} {NOT_EXPRESSION}: {shown}."] if others else []


def genes_among(
    name: str, ids: Sequence[str], symbols: Sequence[str], kinds: Sequence[str] = ()
) -> tuple[np.ndarray, list[str], list[str]]:
    """Return the positions of the genes among Cell Ranger's features, their names, and notes on the other features.

    The genes are named by their symbols, as in Seurat and scanpy. Later copies of a symbol also carry their ids.
    """
    places, notes = expression_features(name, kinds or [""] * len(ids))
    names, seen = [], set()
    for place in places:
        symbol, own = symbols[place] or ids[place], ids[place]
        names.append(f"{symbol} ({own})" if symbol in seen and symbol != own else symbol)
        seen.add(symbol)
    return np.array(places, dtype=np.int64), names, notes


def grouped(items: Iterable[T], key: Callable[[T], str]) -> dict[str, list[T]]:
    groups: dict[str, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def repeated(names: Sequence[str]) -> list[str]:
    return [] if len(set(names)) == len(names) else [name for name, count in Counter(names).items() if count > 1]


def _fill_blanks(names: Sequence[str], what: str, name: str, notes: list[str]) -> list[str]:
    filled = [label or f"unnamed#{place}" for place, label in enumerate(names, 1)]
    if made := [new for new, old in zip(filled, names, strict=True) if not old]:
        notes.append(f"{name} has {what} without a name. They are kept, and named by position: {listing(made)}.")
    return filled


def _gene_names(genes: Sequence[str], name: str, notes: list[str]) -> list[str]:
    # A single "NA" may be a gene's name, but several are missing names.
    gaps = {"-", "--", "---", "?", ".", *(gap for gap in _GAPS if genes.count(gap) > 1)}
    names = _fill_blanks(["" if gene in gaps else gene for gene in genes], "genes", name, notes)
    dates, numbers = list(filter(_DATE.fullmatch, names)), list(filter(str.isdigit, names))
    # Among symbols, a number such as 44256 is a date that lost its format. Among Entrez ids it is an id.
    if 2 * len(numbers) < len(names) and all(map(_DAY_COUNT.fullmatch, numbers)):
        dates += numbers
    if dates:
        notes.append(
            f"Some gene names in {name} look like dates, which spreadsheets make of names such as MARCH1 and SEPT2: "
            f"{listing(dates)}. They are kept as they stand; restore them from the original file."
        )
    if repeats := repeated(names):
        notes.append(
            f"Gene names repeat in {name}: {listing(repeats)}. Every one is kept, and the later ones are "
            f"numbered, as in {repeats[0]}#2."
        )
    return number_repeats(names) if repeats else names


def number_repeats(given: Sequence[str]) -> list[str]:
    """Make the names unique by numbering the later copies: the second A becomes A#2."""
    names, taken = list(given), set(given)
    copies: Counter[str] = Counter()
    for place, name in enumerate(names):
        copies[name] += 1
        if copies[name] > 1:
            while f"{name}#{copies[name]}" in taken:
                copies[name] += 1
            names[place] = f"{name}#{copies[name]}"
    return names
