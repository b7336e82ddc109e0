"""The part of a table that is judged. It is bounded, so judging costs little beside reading."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._store.source import Matrix, bands

_SAMPLES, _GENES = 2000, 1000
EDGE = 30
"""Rows and columns are added to a table at its ends, so this many genes at each end are always looked at."""


@dataclass(frozen=True)
class Excerpt:
    samples: np.ndarray
    genes: np.ndarray
    """Positions in the table."""
    values: np.ndarray
    """Those samples x those genes, with NaN for whatever is not finite."""
    totals: np.ndarray
    """Each sample's sum over all genes of the table."""


def take_excerpt(matrix: Matrix, genes: np.ndarray) -> Excerpt:
    """Of the samples the first and the last, and of these genes an even spread."""
    samples = np.arange(matrix.shape[0])
    if len(samples) > _SAMPLES:
        samples = np.r_[samples[: _SAMPLES // 2], samples[-_SAMPLES // 2 :]]
    some = np.unique(np.r_[genes[:EDGE], genes[:: len(genes) // _GENES + 1], genes[-EDGE:]])
    unused = np.delete(np.arange(matrix.shape[1]), genes)
    values, totals = [], []
    for rows in bands(*matrix.shape):
        wanted = samples[(samples >= rows.start) & (samples < rows.stop)]
        if len(wanted):
            band, within = matrix.read(slice(wanted[0], wanted[-1] + 1)), wanted - wanted[0]
            counted = np.isfinite(band)
            counted[:, unused] = False
            totals.append(band.sum(axis=1, where=counted, dtype=np.float64)[within])
            values.append(np.where(counted[:, some], band[:, some], np.nan)[within].astype(np.float64))
    return Excerpt(samples, some, np.concatenate(values), np.concatenate(totals))
