"""A query for the pairs of a result: which it wants, in which order, and the table that it gives of them."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from fabdask._checks import check_choice, check_real, check_whole
from fabdask._errors import InputError
from fabdask._messages import flag
from fabdask._result.kinds import Attributes, Kind, kind_of
from fabdask._result.scan import Pairs

WHICH = ("fab", "umpu", "fab_only", "umpu_only")


@dataclass(frozen=True)
class Query:
    """Which pairs are wanted, in which order, and what is kept of each.

    A pair that is found is called an edge. Edges are held in a NumPy array of records, whose type is `dtype`.
    """

    kind: Kind
    variables: tuple[str, ...]
    """Those that are kept for each edge."""
    fdr: float = 0.05
    which: str = "fab"
    min_r: float = 0.0
    top: int | None = None

    def __post_init__(self) -> None:
        check_real("fdr", self.fdr, 0, 1)
        if self.which != Query.which:  # The default stands for the main test of any kind.
            tests = self.kind.tests
            check_choice(
                "which", self.which, (*tests, *(f"{test}_only" for test in tests)) if len(tests) > 1 else WHICH
            )
        check_real("min_r", self.min_r, 0, 1)
        if self.top is not None:
            check_whole("top", self.top, 1, 10**12)
        if len(self.kind.tests) == 1 and self.which != Query.which:
            raise InputError(f"A {self.kind.noun} has only one test. Leave out {flag('which')}.")

    @property
    def test(self) -> str:
        """The test whose discoveries are wanted."""
        return self.kind.main_test if self.which == Query.which else self.which.removesuffix("_only")

    @property
    def is_exclusive(self) -> bool:
        """Whether the pairs that the other test finds too are left out."""
        return self.which.endswith("_only")

    @property
    def dtype(self) -> np.dtype:
        values = [(name, "?" if self.kind.variables[name].dtype is bool else "f8") for name in self.variables]
        return np.dtype([("a", "i4"), ("b", "i4"), *values])

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return self.kind.variable("q", self.test), self.kind.variable("log10_p", self.test), "a", "b"

    def best_first(self, edges: np.ndarray) -> np.ndarray:
        """The edges in the order of `sort_keys`, and at most `top` of them."""
        if self.top is not None and len(edges) > self.top:
            edges = edges[_among_smallest(edges[self.sort_keys[0]], self.top)]
        return edges.take(self.order(edges))

    def order(self, edges: np.ndarray) -> np.ndarray:
        """The indices of the first `top` edges in the order of `sort_keys`.

        This is `np.lexsort` made many times faster. Each edge becomes one integer, with the leading bits of log p in
        its high bits and its index in the low bits. Only edges that tie in the high bits are sorted by all the keys.
        """
        q, p, a, b = (edges[key] for key in self.sort_keys)
        mask, packed = 2 ** len(edges).bit_length() - 1, (p + 0.0).view(np.int64)
        packed ^= packed >> 63 & 2**63 - 1  # Now the integers sort as the floating-point numbers do.
        packed &= ~mask
        packed |= np.arange(len(edges))
        packed.sort()
        order = packed & mask
        packed &= ~mask
        tied = np.flatnonzero(packed[1:] == packed[:-1])
        places = order[tied := np.union1d(tied, tied + 1)]
        order[tied] = places[np.lexsort([b[places], a[places], p[places]])]
        q = np.ascontiguousarray(q).take(order)
        if (q[1:] < q[:-1]).any():  # Only under a weighted procedure does q not rise with p.
            order = order[np.argsort(q, kind="stable")]
        return order[: self.top]

    def passes(self, pairs: Any) -> np.ndarray:
        """Which of these pairs are wanted. `pairs` gives the values of a variable when it is indexed by its name."""
        keep = pairs[self.kind.variable("q", self.test)] <= self.fdr
        keep &= reduce(np.maximum, (np.abs(pairs[name]) for name in self.kind.correlations)) >= self.min_r
        if self.is_exclusive:
            (other,) = set(self.kind.tests) - {self.test}
            keep &= pairs[self.kind.variable("q", other)] > self.fdr
        return keep

    def edges(self, pairs: Pairs) -> np.ndarray:
        """The wanted ones among these pairs."""
        kept = np.flatnonzero(self.passes(pairs))
        if self.top is not None and len(kept) > self.top:
            kept = kept[_among_smallest(pairs[self.sort_keys[0]][kept], self.top)]
        if 2 * len(kept) < len(pairs.a):  # The other variables are then cheaper to compute for the wanted pairs alone.
            pairs, kept = pairs.take(kept), np.arange(len(kept))
        edges = np.zeros(len(kept), self.dtype)
        edges["a"], edges["b"] = pairs.a[kept], pairs.b[kept]
        for name in self.variables if len(kept) else ():
            edges[name] = pairs[name][kept]
        return edges if self.top is None else self.best_first(edges)


def _among_smallest(q: np.ndarray, count: int) -> np.ndarray:
    """Which q-values are among the `count` smallest, or tie with the last of those."""
    return q <= np.partition(q, count - 1)[count - 1]


def kept_variables(kind: Kind, present: Container[Any]) -> tuple[str, ...]:
    """The variables that a search keeps for its table, in a Dataset that has the `present` ones.

    A Dataset that a user has saved lacks the variables of later releases. It need only have those that decide a query.
    """
    needed = [
        *kind.correlations,
        *(kind.variable(quantity, test) for test in kind.tests for quantity in ("log10_p", "q")),
    ]
    return tuple(
        name
        for name, variable in kind.variables.items()
        if variable.in_tables
        and not variable.from_columns
        and (name in present or name in needed or variable.dtype is int)
    )


def edge_columns(edges: np.ndarray, attributes: Attributes, confidence: float) -> dict[str, np.ndarray]:
    """The columns of the table of these edges, other than the names of the genes."""
    columns, kept = {}, edges.dtype.names or ()
    for name, variable in kind_of(attributes).variables.items():
        if variable.from_columns and variable.in_tables:
            columns[name] = derived = variable.from_columns(edges, attributes, confidence)
            if name in kept:  # Wherever the user has changed it, the Dataset's own value stands.
                columns[name] = np.where(np.isclose(edges[name], derived, rtol=1e-9, atol=1e-320), derived, edges[name])
        elif name in kept:
            columns[name] = edges[name].astype(variable.dtype, copy=False)
    return columns
