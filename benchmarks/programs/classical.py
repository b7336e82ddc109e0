"""What the Python peers share: reading a table with genes in rows, and SciPy's test of a correlation matrix."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd


def read(path: str) -> np.ndarray:
    """Genes x samples, by the fastest of pandas's readers."""
    return pd.read_csv(path, index_col=0, engine="pyarrow").to_numpy()


def triangle(matrix: np.ndarray) -> np.ndarray:
    return matrix[~np.tri(len(matrix), dtype=np.bool_)]


def qvalues(r: np.ndarray, n: int) -> np.ndarray:
    from scipy import stats

    return stats.false_discovery_control(2 * stats.t.sf(np.abs(r) * np.sqrt((n - 2) / (1 - r * r)), n - 2))


def announce(q: np.ndarray, **more: float) -> None:
    print(json.dumps({"umpu": int(np.count_nonzero(q <= 0.05)), **more}))
