"""What is asked of a result's pairs, how the answers are ordered, and the columns of their table."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from scipy.special import ndtri

from fabdask._checks import check_choice, check_real, check_whole
from fabdask._errors import InputError
from fabdask._result.changes import changes_of, is_comparison
from fabdask._stats.pvalues import sampling_variance

WHICH = ("fab", "umpu", "fab_only", "umpu_only")
VALUES = ("r", "n", "offset", "log10_p_umpu", "log10_p_fab", "q_umpu", "q_fab")
EDGE = np.dtype([("a", "i4"), ("b", "i4"), *((name, "f8") for name in VALUES), ("unsupported", "?")])
_CHANGE_VALUES = ("r_a", "r_b", "n_a", "n_b", "log10_p", "q")


@dataclass(frozen=True)
class Query:
    fdr: float = 0.05
    which: str = "fab"
    min_r: float = 0.0
    top: int | None = None
    floor: float = 0.0
    """Weaker pairs are known not to pass, and need not be looked at."""

    values: ClassVar[tuple[str, ...]] = VALUES
    dtype: ClassVar[np.dtype] = EDGE

    def __post_init__(self) -> None:
        check_real("fdr", self.fdr, 0, 1)
        check_choice("which", self.which, WHICH)
        check_real("min_r", self.min_r, 0, 1)
        if self.top is not None:
            check_whole("top", self.top, 1, 10**12)

    @property
    def test(self) -> str:
        return self.which.removesuffix("_only")

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return f"q_{self.test}", f"log10_p_{self.test}", "a", "b"

    def best_first(self, edges: np.ndarray) -> np.ndarray:
        """Sorted, and cut to `top`."""
        if self.top is not None and len(edges) > self.top:
            q = edges[self.sort_keys[0]]
            edges = edges[q <= np.partition(q, self.top - 1)[self.top - 1]]
        return edges.take(self.order(edges))

    def order(self, edges: np.ndarray) -> np.ndarray:
        """The places of the first `top` edges by `sort_keys`.

        Sorting the leading bits of p, with the place in the others, is many times faster than sorting by four keys.
        """
        q, p, a, b = (edges[key] for key in self.sort_keys)
        mask, packed = 2 ** len(edges).bit_length() - 1, (p + 0.0).view(np.int64)
        packed ^= packed >> 63 & 2**63 - 1  # These integers are in the order of the numbers.
        packed &= ~mask
        packed |= np.arange(len(edges))
        packed.sort()
        order = packed & mask
        packed &= ~mask
        tied = np.flatnonzero(packed[1:] == packed[:-1])
        places = order[tied := np.union1d(tied, tied + 1)]
        order[tied] = places[np.lexsort([b[places], a[places], p[places]])]
        q = np.ascontiguousarray(q).take(order)
        if (q[1:] < q[:-1]).any():  # Only weights do that.
            order = order[np.argsort(q, kind="stable")]
        return order[: self.top]

    def narrowed(self, outcome: Any, level: float) -> Query:
        """With the floor that the run's histogram gives for q <= level."""
        return replace(self, floor=max(self.min_r, outcome.least_r(self.test, level)))

    def worth_a_look(self, block: xr.Dataset) -> np.ndarray:
        return np.abs(block["r"].values) >= self.min_r

    def passes(self, cells: Any) -> np.ndarray:
        """Whether the q-values are those asked for."""
        keep = cells[f"q_{self.test}"] <= self.fdr
        if self.test != self.which:
            keep &= cells["q_umpu" if self.test == "fab" else "q_fab"] > self.fdr
        return keep


@dataclass(frozen=True)
class ChangeQuery(Query):
    """Of a comparison. `min_r` is asked of the stronger correlation, and `floor` is a score."""

    values: ClassVar[tuple[str, ...]] = _CHANGE_VALUES
    dtype: ClassVar[np.dtype] = np.dtype([("a", "i4"), ("b", "i4"), *((name, "f8") for name in _CHANGE_VALUES)])

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.which != Query.which:
            raise InputError("A comparison has only one test. Leave out --which.")

    @property
    def sort_keys(self) -> tuple[str, ...]:
        return "q", "log10_p", "a", "b"

    def narrowed(self, outcome: Any, level: float) -> Query:
        return replace(self, floor=outcome.least_score(level))

    def worth_a_look(self, block: xr.Dataset) -> np.ndarray:
        return block["q"].values <= self.fdr

    def passes(self, cells: Any) -> np.ndarray:
        return (cells["q"] <= self.fdr) & (np.maximum(np.abs(cells["r_a"]), np.abs(cells["r_b"])) >= self.min_r)


def query_for(result: xr.Dataset) -> type[Query]:
    return ChangeQuery if is_comparison(result.attrs) else Query


def edge_columns(edges: np.ndarray, result: xr.Dataset, confidence: float) -> dict[str, np.ndarray]:
    """The columns of the edge table, but for the genes' names."""
    if is_comparison(result.attrs):
        return _change_columns(edges, result)
    r, n = np.ascontiguousarray(edges["r"]), edges["n"]
    variance = sampling_variance((n[:1] if (n == n[:1]).all() else n) - result.attrs.get("n_covariates", 0))
    if result.attrs.get("correlation") == "spearman":
        variance = variance * (1 + r**2 / 2)  # Bonett and Wright (2000)
    # tanh(atanh(r) +- margin), by the rule for the tanh of a sum.
    margin = np.tanh(ndtri(0.5 + confidence / 2) * np.sqrt(variance))
    with np.errstate(invalid="ignore"):
        low, high = np.fmax((r - margin) / (1 - r * margin), -1), np.fmin((r + margin) / (1 + r * margin), 1)
    return {
        "r": r,
        "r_low": low,
        "r_high": high,
        "n": edges["n"].astype(np.int64),
        "offset": edges["offset"],
        **{f"p_{test}": np.exp(edges[f"log10_p_{test}"] * np.log(10)) for test in ("umpu", "fab")},
        **{name: edges[name] for name in VALUES[3:]},
        **({"unsupported": edges["unsupported"]} if "unsupported" in result else {}),
    }


def _change_columns(edges: np.ndarray, result: xr.Dataset) -> dict[str, np.ndarray]:
    r_a, r_b = edges["r_a"], edges["r_b"]
    return {
        "change": changes_of(edges, result.attrs),
        "r_a": r_a,
        "r_b": r_b,
        **{name: edges[name].astype(np.int64) for name in ("n_a", "n_b")},
        "difference": r_a - r_b,
        "p": 10 ** edges["log10_p"],
        **{name: edges[name] for name in ("log10_p", "q")},
    }
