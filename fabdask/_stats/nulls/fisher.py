"""The paper's null: Fisher's z is taken to be normal, with variance 1 / (n - 3)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fabdask._messages import flag
from fabdask._stats.nulls import Null
from fabdask._stats.pvalues import fisher_z


class Fisher(Null):
    def __init__(self, sizes: np.ndarray) -> None:
        pass

    def score(self, r: np.ndarray, n: np.ndarray) -> np.ndarray:
        return np.abs(fisher_z(r)) * np.sqrt(n - 3)

    @staticmethod
    def validity_warnings(n: int, n_pairs: int) -> Iterator[str]:
        if n_pairs > 10**5 and n < 200:
            yield (
                f'With {n} samples the null "fisher" gives p-values that are too small far in the tail, where '
                f"{n_pairs:,} tests are decided. Leave out {flag('null')}."
            )


NULL = Fisher
