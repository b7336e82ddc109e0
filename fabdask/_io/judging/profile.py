"""Samples agree on which genes are high and which are low. A length, a position or a statistic does not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._stats.standardise import ranks

_SHARED = 0.6
"""The usual correlation with the others, below which there is no profile to follow, as in z-scores and single cells."""
_STANDARD_ERRORS = 4.5
_SMOOTHER = 0.5
"""In Fisher z: about a third of the noise."""
_MOST_AVERAGES = 4


@dataclass(frozen=True)
class Profile:
    """Masks of samples."""

    is_shared: bool
    off: np.ndarray
    """They do not follow the usual samples. A shallow sample follows little, and is not judged."""
    alone: np.ndarray
    """Nor do they follow any other. A tissue of its own has replicates that it follows."""
    smooth: np.ndarray
    """They follow more closely than a sample with noise of its own can, as any kind of average does."""


def follow_profile(values: np.ndarray, usual: np.ndarray) -> Profile:
    nothing = np.zeros(len(values), bool)
    if usual.sum() < 3:
        return Profile(False, nothing, nothing, nothing)
    scores = _unit(_centred_ranks(values))
    others = _unit((scores[usual].sum(axis=0) - scores * usual[:, None]) * ~np.isnan(values))
    agreement = np.clip((scores * others).sum(axis=1), -0.9999, 0.9999)
    count = (np.isfinite(values) & (values != 0)).sum(axis=1)
    z, margin = np.arctanh(agreement), _STANDARD_ERRORS / np.sqrt(np.maximum(count - 3, 1e-9))
    smooth = (z - np.quantile(z[usual], 0.75) > np.maximum(margin, _SMOOTHER)) & (agreement > _SHARED)
    smooth &= smooth[usual].sum() <= _MOST_AVERAGES
    typical = min(np.median(agreement[usual]), 0.99)
    if typical < _SHARED:
        return Profile(False, nothing, nothing, smooth)
    limit = min(typical / 2, np.quantile(agreement[usual], 0.4) - 0.4)
    off = (agreement < limit) & (np.arctanh(typical) - z > margin) & (2 * count >= np.median(count[usual]))
    alone = off.copy()
    alone[off] = ((scores[off] @ scores.T) > typical / 2).sum(axis=1) < 2
    return Profile(True, off, alone, smooth)


def _centred_ranks(values: np.ndarray) -> np.ndarray:
    """Within each sample. Ties share their rank, and a missing value gets the middle one."""
    middle = (np.count_nonzero(~np.isnan(values), axis=1, keepdims=True) + 1) / 2
    return np.nan_to_num(ranks(values.T).T - middle)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)
