"""The options with which one input is read: those that the user gave, checked, and what the caller knows of it."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._options.inputs import ReadingOptions

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_DECIMAL_NAMES = {"point": ".", "dot": ".", "comma": ",", ".": ".", ",": ","}


@dataclass(frozen=True, repr=False)  # `storage_options` may hold secrets.
class ReadOptions(ReadingOptions):
    """An option that is None is detected from the input."""

    external: bool = False
    """Whether the input is an external cohort, whose options are named `external_genes` and so on."""
    is_expression: bool = True
    """False for loadings and correlations, which are not screened for rows and columns that are not expression."""
    is_second_table: bool = False
    """Whether the input holds traits or another assay, of which every feature counts, whatever its title or type."""
    wanted_genes: frozenset[str] = frozenset()
    """Genes that the user asked for by name. Their rows are never left out as annotations or totals."""
    wanted_samples: Callable[[Sequence[str]], Collection[str]] = frozenset[str]().intersection
    """Given a table's labels, those that are known to be samples. It may read files, so it is called only in doubt."""

    def __post_init__(self) -> None:
        if not (self.genes is None or (isinstance(self.genes, str) and self.genes in ("rows", "columns"))):
            raise InputError(
                f"{self.flag('genes')} says where the genes are: 'rows' or 'columns', not {reprlib.repr(self.genes)}. "
                f"To test only some genes, use {flag('gene_list')}."
            )
        for name in ("layer", "sheet", "encoding", "separator", "decimal"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value):
                raise InputError(f"{flag(name)} must be a non-empty string, not {value!r}.")
        if not (self.storage_options is None or isinstance(self.storage_options, Mapping)):
            raise InputError("storage_options must be a mapping of fsspec's options, such as {'anon': True}.")
        if (given := self.columns) is not None:
            listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
            if not listed or not all(isinstance(item, str | Integral) and str(item).strip() for item in listed):
                raise InputError(
                    f"{self.flag('columns')} takes names of columns, or a pattern such as '*_FPKM', not "
                    f"{reprlib.repr(given)}."
                )
            object.__setattr__(self, "columns", tuple(str(item).strip() for item in listed))
        try:
            "a".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            unknown = flag("encoding", self.encoding)
            raise InputError(f"{unknown} is unknown. Give one such as utf-8, cp1252 or gbk.") from None
        if self.separator is not None:
            mark = _SEPARATOR_NAMES.get(self.separator.lower(), self.separator)
            if len(mark) != 1 or mark.isalnum() or mark in '"\r\n.+-' or not mark.isascii():
                raise InputError(
                    f"{flag('separator')} takes a character, tab, comma, semicolon, space or pipe, not "
                    f"{self.separator!r}."
                )
            object.__setattr__(self, "separator", mark)
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMAL_NAMES:
                raise InputError(f"{flag('decimal')} takes '.' or ',', not {self.decimal!r}.")
            object.__setattr__(self, "decimal", _DECIMAL_NAMES[self.decimal.lower()])

    def flag(self, name: str, value: object = None) -> str:
        """Name this cohort's `genes`, `layer`, `sheet` or `columns` option in a message."""
        return flag(f"external_{name}" if self.external else name, value)


def side_options(given: ReadingOptions) -> ReadOptions:
    """The options without those that concern only the expression file."""
    return ReadOptions(encoding=given.encoding, storage_options=given.storage_options)
