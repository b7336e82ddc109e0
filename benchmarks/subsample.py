"""Size and power on real single cells, with decorrelation on all cells, on the subsample, and not at all.

Usage: python -m benchmarks.subsample pbmc_counts.csv.gz [REPEATS]

Each repeat draws two blocks of genes, and splits the cells into a tested and an external cohort. For the size, the
tested cells are shuffled in the second block, in the same way for all its genes. Every pair across the blocks is then
null, and those pairs still depend on each other as real ones do. For the power, some cells are left unshuffled, so the
real correlations remain in a weak form.
"""

from __future__ import annotations

import contextlib
import sys
import warnings
from collections.abc import Iterator
from unittest import mock

import numpy as np
import pandas as pd

import fabdask
from fabdask._engine import standardised_cohorts
from fabdask._stats import sample_bands
from fabdask._stats.methods import pooled

BLOCK, N_TESTED, LEVELS = 50, 10_000, (0.05, 0.001)
UNSHUFFLED = {"size": 0, "power": 2500}


@contextlib.contextmanager
def decorrelation(way: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if way == "all cells":
            for module in standardised_cohorts, sample_bands:
                stack.enter_context(mock.patch.object(module, "BAND_HEIGHT", N_TESTED))
        elif way == "none":
            zeros = mock.Mock(return_value=np.zeros((BLOCK, BLOCK), np.float32))
            stack.enter_context(mock.patch.object(pooled._InfluenceValues, "numerator_sum_over_samples", zeros))
        yield


def one_repeat(values: np.ndarray, rng: np.random.Generator) -> dict[tuple[str, str], float]:
    """The share of the pairs across the blocks that each test rejects."""
    drawn = values[:, rng.choice(values.shape[1], 2 * BLOCK, replace=False)][rng.permutation(len(values))]
    shares = {}
    for measure, kept in UNSHUFFLED.items():
        tested = drawn[:N_TESTED].copy()
        tested[kept:, BLOCK:] = rng.permutation(tested[kept:, BLOCK:])
        for way in "all cells", "subsample", "none":
            with decorrelation(way):
                result = fabdask.correlation_test(tested, drawn[N_TESTED:], tile_size=BLOCK)
            for test, p in (way, result.p_fab), ("UMPU", result.p_umpu):
                for level in LEVELS:
                    shares[f"{measure} at {level}", test] = float(np.mean(p.values[:BLOCK, BLOCK:] <= level))
    return shares


def main(path: str, repeats: str = "40") -> None:
    warnings.simplefilter("ignore", fabdask.FabdaskWarning)
    counts = pd.read_csv(path, index_col=0, engine="pyarrow").to_numpy(float).T
    values = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))
    table = pd.DataFrame([one_repeat(values, np.random.default_rng(seed)) for seed in range(int(repeats))])
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    for measure in table.columns.unique(0):
        table[measure, "subsample - all cells"] = table[measure, "subsample"] - table[measure, "all cells"]
    print(f"Means of {repeats} repeats, with their standard errors.")
    print(table.apply(lambda shares: f"{shares.mean():.5f} ({shares.sem():.5f})").unstack(0).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
