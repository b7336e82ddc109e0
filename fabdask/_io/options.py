"""The options that control how an input file is read."""

from __future__ import annotations

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from fabdask._errors import InputError
from fabdask._messages import flag

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " ", "pipe": "|"}
_DECIMAL_NAMES = {"point": ".", "dot": ".", "comma": ","}


@dataclass(frozen=True)
class ReadOptions:
    """An option that is None is detected from the input."""

    genes: str | None = None
    """Where the genes are: "rows" or "columns"."""
    layer: str | None = None
    """A layer of an AnnData ("raw" for `.raw`), or a variable of a Zarr group."""
    sheet: str | None = None
    columns: str | Sequence[str] | None = None
    """The columns of a table that hold the values: names, or patterns such as "*_FPKM". Kept as a tuple."""
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    external: bool = False
    """Whether the input is an external cohort, whose options are named `external_genes` and so on."""
    is_expression: bool = True
    """False for a table of loadings or traits, which is not screened for rows and columns that are not expression."""
    wanted_genes: frozenset[str] = frozenset()
    """Genes that the user asked for by name. Their rows are never left out as annotations or totals."""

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
        if self.columns is not None:
            object.__setattr__(self, "columns", _parse_columns(self.columns, self.flag("columns")))
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.separator is not None:
            object.__setattr__(self, "separator", _parse_separator(self.separator))
        if self.decimal is not None:
            object.__setattr__(self, "decimal", _parse_decimal(self.decimal))

    def flag(self, name: str, value: object = None) -> str:
        """Name this cohort's `genes`, `layer`, `sheet` or `columns` option in a message."""
        return flag(f"external_{name}" if self.external else name, value)


def _parse_columns(given: object, flag: str) -> tuple[str, ...]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not listed or not all(isinstance(item, str | Integral) and str(item).strip() for item in listed):
        raise InputError(f"{flag} takes names of columns, or a pattern such as '*_FPKM', not {reprlib.repr(given)}.")
    return tuple(str(item).strip() for item in listed)


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"{flag('encoding', encoding)} is unknown. Give one such as utf-8, cp1252 or gbk.") from None


def _parse_separator(given: str) -> str:
    separator = _SEPARATOR_NAMES.get(given.lower(), given)
    if len(separator) != 1 or separator.isalnum() or separator in '"\r\n.+-' or not separator.isascii():
        raise InputError(f"{flag('separator')} takes a character, tab, comma, semicolon, space or pipe, not {given!r}.")
    return separator


def _parse_decimal(given: str) -> str:
    decimal = _DECIMAL_NAMES.get(given.lower(), given)
    if decimal not in (".", ","):
        raise InputError(f"{flag('decimal')} takes '.' or ',', not {given!r}.")
    return decimal
