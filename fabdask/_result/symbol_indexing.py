"""Lets a gene be looked up in a table by its symbol, and a module by its name.

The tables are subclasses of Series and DataFrame, made as pandas documents, so whatever is sorted, cut or copied from
them can do the same. Only text that is no label is translated, and only in `[]`, `loc` and `at`: joins are unaffected.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from fabdask._errors import InputError
from fabdask._io.gene_names import find_genes, suggest
from fabdask._io.labels import number_repeats
from fabdask._options.modules import module_number

Table = TypeVar("Table", pd.Series, pd.DataFrame)


def as_tested(names: Iterable[Any], tested: Iterable[str]) -> list[str]:
    """The genes of a data set under the names that a run gave them: it numbers repeated names and fills blank ones."""
    known, given = set(tested), list(map(str, names))
    for place, name in enumerate(given):
        if name not in known and f"unnamed#{place + 1}" in known:
            given[place] = f"unnamed#{place + 1}"
    return number_repeats(given)


class UnknownNameError(InputError, KeyError):
    """No gene or module has this name."""


@dataclass(frozen=True, eq=False)
class NameLookup:
    genes: Sequence[str]
    symbols: Sequence[str] | None
    n_modules: int

    def added_to(self, table: Table) -> Table:
        """The same table, whose axes of genes and of modules now also take symbols and names."""
        named = _Series(table) if isinstance(table, pd.Series) else _DataFrame(table)
        named._lookup = self
        return named

    def labels(self, axis: pd.Index, key: Any) -> Any:
        """The labels that a key stands for. A symbol that several probes bear gives them all."""
        is_list = isinstance(key, list | np.ndarray | pd.Index | pd.Series) and getattr(key, "ndim", 1) == 1
        if axis.name not in ("gene", "module") or not (is_list or isinstance(key, str)):
            return key
        keys = key if is_list else [key]
        names = [each for each in keys if isinstance(each, str) and each not in axis]
        if not names:
            return key
        meanings = self._modules_named(names) if axis.name == "module" else self._genes_named(names)
        # The table may hold only some of the genes. If it has none of a name, pandas is left to say so.
        present = {name: [label for label in found if label in axis] or [name] for name, found in meanings.items()}
        labels = [label for each in keys for label in present.get(each, [each])]
        return labels if is_list or len(labels) > 1 else labels[0]

    def _modules_named(self, names: list[str]) -> dict[str, list[Any]]:
        try:
            return {name: [module_number(name, self.n_modules)] for name in names}
        except InputError as error:
            raise UnknownNameError(error.message) from None

    def _genes_named(self, names: list[str]) -> dict[str, list[Any]]:
        positions = find_genes(names, self.genes, self.symbols, any_case=True).positions
        if unknown := [name for name in names if name not in positions]:
            near = suggest(unknown[0], list(dict.fromkeys([*(self.symbols or ()), *self.genes])))
            remedy = f"Did you mean {' or '.join(near)}?" if near else "Give the name or the symbol of a tested gene."
            raise UnknownNameError(f"There is no gene {unknown[0]!r}. {remedy}")
        return {name: [self.genes[place] for place in places] for name, places in positions.items()}


@dataclass(frozen=True)
class _Indexer:
    """Translates the keys for one of pandas' indexers, which looks along these axes."""

    plain: Any
    axes: Sequence[pd.Index]
    lookup: NameLookup | None

    def _translated(self, key: Any) -> Any:
        if self.lookup is None:
            return key
        if isinstance(key, tuple):
            return tuple(map(self.lookup.labels, self.axes, key)) if len(key) == len(self.axes) > 1 else key
        return self.lookup.labels(self.axes[0], key)

    def __getitem__(self, key: Any) -> Any:
        return self.plain.__getitem__(self._translated(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        with contextlib.suppress(UnknownNameError):  # A new name adds a row or a column.
            key = self._translated(key)
        self.plain.__setitem__(key, value)

    def __call__(self, axis: Any = None) -> Any:
        return self.plain(axis)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.plain, name)


class _SameAsBase(type):
    """Makes a subclass count as the class of pandas from which it derives.

    anndata finds the writer of a table by its exact class, and `pandas.testing` compares classes. Without this, an
    AnnData that holds one of these tables could not be saved.
    """

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.__bases__[-1]

    def __hash__(cls) -> int:
        return hash(cls.__bases__[-1])

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.__bases__[-1])


class _WithLookup:
    _lookup: NameLookup | None = None
    axes: list[pd.Index]

    def __getitem__(self, key: Any) -> Any:
        return _Indexer(super(), self.axes[-1:], self._lookup)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        _Indexer(super(), self.axes[-1:], self._lookup)[key] = value

    @property
    def loc(self) -> _Indexer:
        return _Indexer(super().loc, self.axes, self._lookup)  # type: ignore[misc]

    @property
    def at(self) -> _Indexer:
        return _Indexer(super().at, self.axes, self._lookup)  # type: ignore[misc]

    def __finalize__(self, other: Any, method: str | None = None, **keywords: Any) -> Any:
        """pandas does not pass `_metadata` on through `concat`, with which it builds `nlargest` and others."""
        if method == "concat":
            parts = other.input_objs if hasattr(other, "input_objs") else other.objs  # pandas 3 and 2.
            self._lookup = getattr(parts[0], "_lookup", None)
        return super().__finalize__(other, method, **keywords)  # type: ignore[misc]

    def __reduce__(self) -> Any:
        """A pickle holds a plain table, which opens without fabdask."""
        plain = type(self).__bases__[-1]
        return plain, (plain(self),)


class _Series(_WithLookup, pd.Series, metaclass=_SameAsBase):
    _metadata: ClassVar = ["_name", "_lookup"]
    _constructor = property(lambda _: _Series)
    _constructor_expanddim = property(lambda _: _DataFrame)


class _DataFrame(_WithLookup, pd.DataFrame, metaclass=_SameAsBase):
    _metadata: ClassVar = ["_lookup"]
    _constructor = property(lambda _: _DataFrame)
    _constructor_sliced = property(lambda _: _Series)
