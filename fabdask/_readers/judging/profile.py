"""Samples agree on which genes are high and which are low. A length, a position or a statistic does not."""

from __future__ import annotations

import numpy as np

_SHARED = 0.6
"""The usual correlation with the others, below which there is no profile to follow, as in z-scores and single cells."""
_STANDARD_ERRORS = 4.5


def off_profile(values: np.ndarray, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that do not follow the usual ones, and those among them that follow no other sample either.

    A tissue of its own has replicates that it follows. A shallow sample follows little, and is not judged.
    """
    nothing = np.zeros(len(values), bool)
    if usual.sum() < 3:
        return nothing, nothing
    scores = _unit(np.array([_centred_ranks(sample) for sample in values]))
    others = _unit(scores[usual].sum(axis=0) - scores * usual[:, None])
    agreement = np.clip((scores * others).sum(axis=1), -0.99, 0.99)
    typical = np.median(agreement[usual])
    if typical < _SHARED:
        return nothing, nothing
    count = (np.isfinite(values) & (values != 0)).sum(axis=1)
    distance = (np.arctanh(typical) - np.arctanh(agreement)) * np.sqrt(np.maximum(count - 3, 0))
    limit = min(typical / 2, np.quantile(agreement[usual], 0.4) - 0.4)
    off = (agreement < limit) & (distance > _STANDARD_ERRORS) & (2 * count >= np.median(count[usual]))
    alone = off.copy()
    alone[off] = ((scores[off] @ scores.T) > typical / 2).sum(axis=1) < 2
    return off, alone


def _centred_ranks(sample: np.ndarray) -> np.ndarray:
    """Ties share their rank, and a missing value gets the middle one."""
    seen = ~np.isnan(sample)
    _, places, counts = np.unique(sample[seen], return_inverse=True, return_counts=True)
    ranks = np.zeros(len(sample))
    ranks[seen] = (np.cumsum(counts) - counts / 2 - counts.sum() / 2)[places]
    return ranks


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
