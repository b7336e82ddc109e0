"""Bootstrap replicates of Fisher's z, as matrix products with rows of counts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fabdask._stats.samples import BAND_HEIGHT, Samples

_STRIP_VALUES = 2**15
_PRODUCT_PAIRS = 1024


def resample_counts(n: int, n_bootstrap: int, seed: int, band: int) -> np.ndarray:
    """How often each resample (a row) draws each sample of one band. Over all bands, a row is one draw of n from n."""
    heights = np.diff(np.append(np.arange(0, n, BAND_HEIGHT), n))
    totals = np.random.default_rng([seed, 0]).multinomial(n, heights / n, size=n_bootstrap)[:, band]
    rng, height = np.random.default_rng([seed, band + 1]), int(heights[band])
    return np.stack([np.bincount(rng.integers(height, size=total), minlength=height) for total in totals])


@lru_cache(maxsize=1)
def _shares(n: int, n_bootstrap: int, seed: int, band: int, dtype: type) -> np.ndarray:
    return np.ascontiguousarray(resample_counts(n, n_bootstrap, seed, band).T / n, dtype=dtype)


@dataclass(frozen=True)
class Resampler:
    """The same resamples for every pair. A replicate in which a gene is constant is NaN."""

    samples: Samples
    n_bootstrap: int
    seed: int
    dtype: type

    def _bands(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each band: the resamples' weights, then genes x samples of a and b, then where these are observed."""
        for index, band in enumerate(self.samples.bands()):
            arrays = [band.a.values, band.b.values, *([band.a.seen, band.b.seen] if self.samples.has_gaps else [])]
            shares = _shares(self.samples.n, self.n_bootstrap, self.seed, index, self.dtype)
            yield shares, *(np.ascontiguousarray(array.T, dtype=self.dtype) for array in arrays)

    def _inverse_deviation(self, mean: np.ndarray, square: np.ndarray) -> np.ndarray:
        variance = square - mean * mean
        return 1 / np.sqrt(np.where(variance > 256 * np.finfo(self.dtype).eps * square, variance, np.nan))

    def gene_moments(self) -> list[np.ndarray]:
        """Each gene's mean and 1 / deviation in each resample, for a then b. Pairs with gaps have their own."""
        if self.samples.has_gaps:
            return []
        shapes = [(count, self.n_bootstrap) for count in self.samples.shape for _ in range(2)]
        sums: list[np.ndarray] = [np.zeros(shape, self.dtype) for shape in shapes]
        for shares, a, b in self._bands():
            for total, values in zip(sums, (a, a * a, b, b * b), strict=True):
                total += values @ shares
        return [sums[0], self._inverse_deviation(*sums[:2]), sums[2], self._inverse_deviation(*sums[2:])]

    def replicates(self, a: np.ndarray, b: np.ndarray, moments: list[np.ndarray]) -> np.ndarray:
        """Pairs x resamples of z, for the pairs (a[j], b[j])."""
        sums = self._pair_means(a, b)
        limit = 1 - float(np.finfo(np.float32).eps)
        height = max(_STRIP_VALUES // self.n_bootstrap, 1)
        for start in range(0, len(a), height):
            rows = slice(start, start + height)
            r = sums[0][rows]
            if moments:
                mean_a, scale_a, mean_b, scale_b = (
                    moment.take(gene[rows], axis=0) for moment, gene in zip(moments, (a, a, b, b), strict=True)
                )
            else:
                share = np.where(sums[1][rows] > 0, sums[1][rows], np.nan)
                r /= share
                mean_a, square_a, mean_b, square_b = (total[rows] / share for total in sums[2:])
                scale_a, scale_b = self._inverse_deviation(mean_a, square_a), self._inverse_deviation(mean_b, square_b)
            mean_a *= mean_b
            r -= mean_a
            r *= scale_a
            r *= scale_b
            np.arctanh(np.clip(r, -limit, limit, out=r), out=r)
        return sums[0]

    def _pair_means(self, a: np.ndarray, b: np.ndarray) -> list[np.ndarray]:
        """Resampled means of x_a x_b and, with gaps, of 1, x_a, x_a^2, x_b and x_b^2 on the shared samples."""
        count = 6 if self.samples.has_gaps else 1
        sums: list[np.ndarray] = [np.empty((len(a), self.n_bootstrap), self.dtype) for _ in range(count)]
        for index, (shares, genes_a, genes_b, *seen) in enumerate(self._bands()):
            for start in range(0, len(a), _PRODUCT_PAIRS):
                rows = slice(start, start + _PRODUCT_PAIRS)
                x, y = genes_a[a[rows]], genes_b[b[rows]]
                terms = [x * y]
                if seen:
                    shared = seen[0][a[rows]] * seen[1][b[rows]]
                    terms += [shared, x * shared, x * x * shared, y * shared, y * y * shared]
                for total, term in zip(sums, terms, strict=True):
                    if index:
                        total[rows] += term @ shares
                    else:
                        np.matmul(term, shares, out=total[rows])
        return sums
