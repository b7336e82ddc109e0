"""Finds the few samples that alone carry many of the discoveries, as a failed array or another tissue does."""

from __future__ import annotations

import numpy as np
from scipy import special

_FEWEST_PAIRS = 10
_MOST_SAMPLES = 0.1
_MANY = 0.2
_CHANCE = 0.01


def influential_samples(x: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, float]:
    """Those samples, the worst first, and the share of the found pairs whose correlation halves without them.

    `x` is samples x genes, standardised, with 0 in gaps. `found` is genes x genes: r for discoveries, and else 0.
    """
    n, none = len(x), (np.zeros(0, dtype=int), 0.0)
    a, b = np.nonzero(found)
    if len(a) < _FEWEST_PAIRS:
        return none
    inverse = np.divide(1, found, out=np.zeros_like(found), where=found != 0)
    part = np.vecdot(x @ inverse, x)
    # Even one normal factor gives samples unequal parts, as a chi-square does. Only parts beyond that are suspect.
    limit = np.quantile(np.abs(part), 0.75) * special.chdtri(1, _CHANCE / n) / special.chdtri(1, 0.25)
    order = np.argsort(-part, kind="stable")[: max(int(_MOST_SAMPLES * n), 1)]
    suspects = order[part[order] > max(limit, part.max() / 10)]
    if not len(suspects):
        return none
    rest = np.delete(x, suspects, axis=0)
    rest -= rest.mean(axis=0)
    rest /= np.maximum(np.linalg.norm(rest, axis=0), 1e-150)
    share = float(np.mean((rest.T @ rest)[a, b] / found[a, b] < 0.5))
    return (suspects, share) if share >= _MANY else none
