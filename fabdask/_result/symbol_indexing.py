"""Lets a gene be looked up in a table by its symbol, and a module by its name.

The tables and their axes remain of pandas' own classes, since programs compare, pickle and join them as such. Only the
methods by which one axis finds a label are replaced, on that axis alone, and only text that is no label is translated.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from fabdask._compat import translate_lists_of_labels
from fabdask._errors import InputError
from fabdask._io.gene_names import find_genes, suggest
from fabdask._options.modules import module_number

Table = TypeVar("Table", pd.Series, pd.DataFrame)


class UnknownNameError(InputError, KeyError):
    """No gene or module has this name."""


class NameLookup:
    def __init__(self, genes: Sequence[str], symbols: Sequence[str] | None, n_modules: int) -> None:
        self._genes, self._symbols, self._n_modules = genes, symbols, n_modules

    def added_to(self, table: Table) -> Table:
        """The same table, whose axes of genes and of modules now also take symbols and names."""
        table.index = self._with_lookup(table.index.copy())
        if isinstance(table, pd.DataFrame):
            table.columns = self._with_lookup(table.columns.copy())
        return table

    def _with_lookup(self, axis: pd.Index) -> pd.Index:
        if axis.name in ("gene", "module"):
            plain = axis.copy()
            vars(axis).update(
                get_loc=partial(self._position, plain),
                take=lambda *args, **keywords: self._with_lookup(plain.take(*args, **keywords)),
            )
            translate_lists_of_labels(axis, plain, partial(self._list_of_labels, plain))
        return axis

    def _position(self, axis: pd.Index, key: Any) -> Any:
        """A symbol that several probes bear gives them all, as a repeated label does."""
        labels = self._labels(axis, [key])
        return axis.get_loc(labels[0]) if len(labels) == 1 else np.asarray(axis.isin(labels))

    def _list_of_labels(self, axis: pd.Index, keys: Any) -> Any:
        are_labels = all(not isinstance(key, str) or key in axis for key in keys)
        return keys if are_labels else self._labels(axis, list(keys))

    def _labels(self, axis: pd.Index, keys: list[Any]) -> list[Any]:
        names = [key for key in keys if isinstance(key, str) and key not in axis]
        meanings = (self._modules_named if axis.name == "module" else self._genes_named)(names) if names else {}
        return [label for key in keys for label in (meanings.get(key, [key]) if isinstance(key, str) else [key])]

    def _modules_named(self, names: list[str]) -> dict[str, list[Any]]:
        try:
            return {name: [module_number(name, self._n_modules)] for name in names}
        except InputError as error:
            raise UnknownNameError(error.message) from None

    def _genes_named(self, names: list[str]) -> dict[str, list[Any]]:
        positions = find_genes(names, self._genes, self._symbols, any_case=True).positions
        if unknown := [name for name in names if name not in positions]:
            near = suggest(unknown[0], list(dict.fromkeys([*(self._symbols or ()), *self._genes])))
            remedy = f"Did you mean {' or '.join(near)}?" if near else "Give the name or the symbol of a tested gene."
            raise UnknownNameError(f"There is no gene {unknown[0]!r}. {remedy}")
        return {name: [self._genes[place] for place in places] for name, places in positions.items()}
