"""Transforms of counts, and the adjustment for sequencing depth.

With mu a sample's total times the gene's share of all counts, and phi the gene's dispersion, "residuals" are the
Pearson residuals of a negative binomial model: (x - mu) / sqrt(mu + phi mu^2).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._stats.correlations import Correlation
from fabdask._stats.standardise import standardise

FEWEST_REFERENCE_GENES = 200
"""Size factors are estimated if at least this many genes are seen in every sample."""
_WEIGHING_DISPERSION = 1 / 3
_COMMON_DISPERSION = 0.01
_DEGREE, _SAMPLES_A_TERM = 3, 10


@dataclass(frozen=True)
class Transform:
    kind: str = "none"
    share: np.ndarray | None = None
    dispersion: np.ndarray | None = None
    """Both are for "residuals", and hold a value for each gene of the source."""
    library_sizes: np.ndarray | None = None
    """For "logcpm" with size factors: what stands in for the total of each sample of the source."""

    @property
    def needs_totals(self) -> bool:
        return self.kind in ("logcpm", "residuals")

    @property
    def size_factors(self) -> str:
        """What the counts are divided by."""
        return "median_of_ratios" if self.library_sizes is not None else "totals" if self.needs_totals else "none"

    def sizes_of(self, rows: np.ndarray, counts: np.ndarray) -> np.ndarray | None:
        """The library sizes of these samples of the source, given their counts of all genes, if any are needed."""
        if self.library_sizes is not None:
            return self.library_sizes[rows]
        return sample_totals(counts) if self.needs_totals else None

    def __call__(self, values: np.ndarray, totals: np.ndarray | None, genes: np.ndarray) -> np.ndarray:
        """Transform the values of these genes of the source, in samples with these library sizes."""
        if self.kind == "none":
            return values
        values = values.astype(np.float64)
        if self.needs_totals:
            assert totals is not None
            totals = np.where(totals > 0, totals, np.nan)[:, None]
            if self.share is not None and self.dispersion is not None:
                return _residuals(values, totals * self.share[genes], self.dispersion[genes])
            values *= 1e6 / totals
        np.log1p(values, out=values)
        values /= np.log(2)
        return values


def sample_totals(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=1, dtype=np.float64)
    return np.asarray(np.nansum(counts, axis=1, dtype=np.float64) if np.isnan(totals).any() else totals)


def log_count_sums(counts: np.ndarray) -> np.ndarray:
    """For each gene, the sum of its log counts over these samples; or NaN unless it is seen in every one."""
    sums, seen = np.full(counts.shape[1], np.nan), np.flatnonzero((counts > 0).all(axis=0))
    sums[seen] = np.log(counts[:, seen], dtype=np.float64).sum(axis=0)
    return sums


def size_factors(counts: np.ndarray, mean_log_counts: np.ndarray) -> np.ndarray:
    """Each sample's median ratio to the genes' geometric means (Anders and Huber, 2010), as DESeq2 computes it.

    Genes whose mean is NaN take no part. A sample without counts gets 0.
    """
    seen = ~np.isnan(mean_log_counts)
    with np.errstate(divide="ignore"):
        return np.exp(np.median(np.log(counts[:, seen], dtype=np.float64) - mean_log_counts[seen], axis=1))


def _residuals(counts: np.ndarray, mu: np.ndarray, dispersion: np.ndarray | float) -> np.ndarray:
    """0 for a gene with no counts."""
    return (counts - mu) / np.sqrt(np.maximum(mu * (1 + dispersion * mu), 1e-300))


def dispersion_sums(counts: np.ndarray, totals: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Three sums over these samples for each gene.

    The first over the second estimates the dispersion by weighted moments. The third ranks genes by how much they vary
    beyond their counting noise, which residuals that are scaled by each gene's own dispersion would hide.
    """
    mu = totals[:, None] * share
    gaps = np.isnan(counts)
    if gaps.any():
        counts, mu = np.where(gaps, 0, counts), np.where(gaps, 0, mu)
    weights = (1 + _WEIGHING_DISPERSION * mu) ** -2
    # As is usual, one cell may not make a gene variable.
    common = np.minimum(_residuals(counts, mu, _COMMON_DISPERSION) ** 2, np.maximum(100, mu / _COMMON_DISPERSION))
    return np.stack(
        [(weights * ((counts - mu) ** 2 - mu)).sum(axis=0), (weights * mu**2).sum(axis=0), common.sum(axis=0)]
    )


def depth_dependence(
    values: np.ndarray, log_depth: np.ndarray, design: np.ndarray | None, correlation: Correlation
) -> tuple[float, bool]:
    """The mean over genes of n r^2, r being a gene's partial correlation with log depth; and whether that is too much.

    It is near 1 if genes are independent of depth, and up to about 3 if a strong module follows depth by chance.
    `log_depth` has one column, or one for each gene.
    """
    genes = standardise(values, design, correlation)
    depth = standardise(log_depth, design, correlation).values
    n = genes.profile["observed"] - (0 if design is None else design.shape[1] - 1)
    alive = np.nan_to_num(genes.values).any(axis=0)
    if not alive.any():
        return 0.0, False
    r = np.nansum(genes.values * depth, axis=0) / np.maximum(genes.profile["observed"], 1)
    found = float(np.mean((n * r**2)[alive]))
    return found, found > 3 + 3 * np.sqrt(2 / np.count_nonzero(alive))


def depth_covariates(log_depth: np.ndarray, correlation: Correlation) -> np.ndarray:
    """A cubic in log depth; fewer powers where there are few samples."""
    x = correlation.transform(log_depth[:, None])
    return (x - x.mean()) ** np.arange(1, np.clip(len(x) // _SAMPLES_A_TERM, 1, _DEGREE) + 1)
