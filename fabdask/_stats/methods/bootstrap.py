"""The bootstrap method, which is Algorithm 1 of Ding and Dunson.

The pairs of a group give each other a prior, after the sampling error that they share has been removed. That error is
estimated from bootstrap replicates of z. A tile's work is spread over several tasks, each with a batch of whole groups.
The plain versions are `replicates` and `algorithm_1` in plain_formulas.py.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import command, flag
from fabdask._options.settings import Settings
from fabdask._stats.methods.interface import Method, Pairs, Prior
from fabdask._stats.methods.pair_groups import Groups, form_groups
from fabdask._stats.pvalues import sampling_variance
from fabdask._stats.sample_bands import BAND_HEIGHT, Samples
from fabdask._stats.tile_correlations import sweep

MAX_GROUP = 5000
MIN_REPLICATES = 10
FEW_SAMPLES = 30
_BATCH_VALUES = 2**24
_FIT_PAIRS = 512
_SINGLE_FROM = 2**31
"""If a tile's replicates take more multiplications than this, they are computed in single precision."""
_STRIP_VALUES = 2**15
_PRODUCT_PAIRS = 1024
_COLLINEARITY_TOLERANCE = 1e-9


def resample_counts(n: int, n_bootstrap: int, seed: int, band: int) -> np.ndarray:
    """How often each resample (a row) draws each sample of one band. Over all bands, a row is one draw of n from n."""
    heights = np.diff(np.append(np.arange(0, n, BAND_HEIGHT), n))
    totals = np.random.default_rng([seed, 0]).multinomial(n, heights / n, size=n_bootstrap)[:, band]
    rng, height = np.random.default_rng([seed, band + 1]), int(heights[band])
    return np.stack([np.bincount(rng.integers(height, size=total), minlength=height) for total in totals])


@lru_cache(maxsize=1)
def _resampling_weights(n: int, n_bootstrap: int, seed: int, band: int, dtype: type) -> np.ndarray:
    """Samples x resamples: the weight of each sample of one band in each resample's means."""
    return np.ascontiguousarray(resample_counts(n, n_bootstrap, seed, band).T / n, dtype=dtype)


@dataclass(frozen=True)
class Resampler:
    """Computes bootstrap replicates of z, with the same resamples for every pair.

    A replicate in which a gene is constant is NaN.
    """

    samples: Samples
    n_bootstrap: int
    seed: int
    dtype: type

    def _bands(self) -> Iterator[tuple[np.ndarray, ...]]:
        """For each band, yield the resampling weights and the blocks a and b as genes x samples.

        With gaps, two more arrays say where a and b are observed.
        """
        for index, band in enumerate(self.samples.bands()):
            arrays = [band.a.values, band.b.values, *([band.a.seen, band.b.seen] if self.samples.has_gaps else [])]
            weights = _resampling_weights(self.samples.n, self.n_bootstrap, self.seed, index, self.dtype)
            yield weights, *(np.ascontiguousarray(array.T, dtype=self.dtype) for array in arrays)

    def _inverse_deviation(self, mean: np.ndarray, square: np.ndarray) -> np.ndarray:
        variance = square - mean * mean
        return 1 / np.sqrt(np.where(variance > 256 * np.finfo(self.dtype).eps * square, variance, np.nan))

    def gene_moments(self) -> list[np.ndarray]:
        """Each gene's mean and inverse standard deviation in each resample, for block a and then for block b.

        With gaps the list is empty, since each pair then has moments of its own.
        """
        if self.samples.has_gaps:
            return []
        shapes = [(count, self.n_bootstrap) for count in self.samples.shape for _ in range(2)]
        sums: list[np.ndarray] = [np.zeros(shape, self.dtype) for shape in shapes]
        for weights, a, b in self._bands():
            for total, values in zip(sums, (a, a * a, b, b * b), strict=True):
                total += values @ weights
        return [sums[0], self._inverse_deviation(*sums[:2]), sums[2], self._inverse_deviation(*sums[2:])]

    def replicates(self, a: np.ndarray, b: np.ndarray, moments: list[np.ndarray]) -> np.ndarray:
        """The replicates of z for the pairs of genes (a[j], b[j]), as pairs x resamples."""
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
                observed = np.where(sums[1][rows] > 0, sums[1][rows], np.nan)
                r /= observed
                mean_a, square_a, mean_b, square_b = (total[rows] / observed for total in sums[2:])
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
        for index, (weights, genes_a, genes_b, *seen) in enumerate(self._bands()):
            for start in range(0, len(a), _PRODUCT_PAIRS):
                rows = slice(start, start + _PRODUCT_PAIRS)
                x, y = genes_a[a[rows]], genes_b[b[rows]]
                terms = [x * y]
                if seen:
                    shared = seen[0][a[rows]] * seen[1][b[rows]]
                    terms += [shared, x * shared, x * x * shared, y * shared, y * y * shared]
                for total, term in zip(sums, terms, strict=True):
                    if index:
                        total[rows] += term @ weights
                    else:
                        np.matmul(term, weights, out=total[rows])
        return sums


@dataclass(frozen=True)
class BootstrapFit:
    """What all batches of a tile share. `z` and its standard `deviation` are in the order of the groups' members."""

    groups: Groups
    z: np.ndarray
    deviation: np.ndarray
    resampler: Resampler
    moments: list[np.ndarray]
    settings: Settings

    def batch(self, index: int, count: int) -> tuple[slice, np.ndarray]:
        """The members and the group sizes of one of `count` batches."""
        sizes = self.groups.sizes
        first, last = (len(sizes) * part // count for part in (index, index + 1))
        return slice(int(sizes[:first].sum()), int(sizes[:last].sum())), sizes[first:last]

    def replicates(self, index: int, count: int) -> np.ndarray:
        """The replicates of z for one batch, as members x resamples."""
        a, b = np.divmod(self.groups.members[self.batch(index, count)[0]], self.groups.shape[1])
        return self.resampler.replicates(a, b, self.moments)

    def fit(self, replicated: np.ndarray, index: int, count: int) -> np.ndarray:
        """The prior means and the prior variances of the members of one batch, as two rows."""
        members, sizes = self.batch(index, count)
        settings, samples = self.settings, self.resampler.samples
        assert settings.degree is not None
        s2 = float(sampling_variance(samples.n - samples.n_covariates))
        # The values of psi2 that are tried are eight a decade, from s2 / 1000 to 4.
        grid = s2 / 1000 * 10 ** (np.arange(int(8 * np.log10(4000 / s2)) + 1) / 8)
        powers = np.arange(0 if settings.intercept else 1, settings.degree + 1)
        fitted = np.repeat([[0.0], [np.inf]], len(replicated), axis=1)
        for rows, size in _equal_sized_groups(sizes):
            if size == 1:
                continue
            z, deviation, key = (
                part[members][rows].reshape(-1, size) for part in (self.z, self.deviation, self.groups.key)
            )
            omega, estimable = _replicate_correlations(replicated[rows].reshape(len(z), size, -1))
            covariance = omega * deviation[:, :, None] * deviation[:, None, :]
            mean, variance = posterior(z, covariance, key[..., None] ** powers, settings.ridge, grid)
            mean[~estimable], variance[~estimable] = 0, np.inf
            fitted[:, rows] = mean.ravel(), variance.ravel()
        return fitted

    def assemble(self, fits: Sequence[np.ndarray]) -> Prior:
        return self.groups.prior(*np.concatenate(fits, axis=1))


def safe_group_size(n: int) -> int:
    """The largest group that holds the Type I error on n samples.

    The error in the estimate of Omega makes a pair's offset depend on its own z, roughly in proportion to the group's
    size over n.
    """
    return max(5, n // 20)


class Bootstrap(Method):
    def fit(self, pairs: Pairs) -> BootstrapFit:
        settings = self.settings
        assert settings.group_size is not None
        groups = form_groups(pairs, pairs.usable, settings.group_size)
        n = pairs.n.reshape(-1)[groups.members] if pairs.n.ndim else pairs.n
        deviation = np.broadcast_to(np.sqrt(sampling_variance(n)), groups.members.shape)
        small = len(groups.members) * settings.n_bootstrap * pairs.samples.n < _SINGLE_FROM
        resampler = Resampler(pairs.samples, settings.n_bootstrap, settings.seed, np.float64 if small else np.float32)
        z = np.arctanh(pairs.r.reshape(-1)[groups.members])
        return BootstrapFit(groups, z, deviation, resampler, resampler.gene_moments(), settings)

    def count_parts(self, n_pairs: int, has_gaps: bool) -> int:
        """Enough batches to bound the memory of each, but no more than there can be groups."""
        assert self.settings.group_size is not None
        values = n_pairs * self.settings.n_bootstrap * (6 if has_gaps else 1)
        return max(min(-(-values // _BATCH_VALUES), n_pairs // self.settings.group_size), 1)

    def extra_bytes(self, cells: int, block: int) -> int:
        group = min(self.settings.group_size or 1, cells)
        return 3 * (50 * cells + 16 * block * self.settings.n_bootstrap) + 2**27 + 100 * group**2

    def doubts(self, n: int, tile_pairs: int) -> Iterator[str]:
        settings = self.settings
        assert settings.group_size is not None
        size = min(settings.group_size, tile_pairs)
        if size > MAX_GROUP:
            raise InputError(
                f"Bootstrap groups of {size:,} pairs are too large: the limit is {MAX_GROUP:,}. Lower "
                f'{flag("group_size")}, or use the method "pooled", which treats a whole tile as one group.'
            )
        if size > safe_group_size(n):
            yield (
                f"Bootstrap groups of {size:,} pairs on {n:,} samples do not hold the Type I error: p-values will be "
                f'too small. Use {flag("group_size", safe_group_size(n))} or less, or the method "pooled"; '
                f"{command('calibrate')} measures the error on your data."
            )
        elif size > 1 and n < FEW_SAMPLES:
            yield (
                f"With {n} samples the bootstrap does not hold the Type I error, even in small groups: p-values will "
                f'be somewhat too small. Use the method "pooled"; {command("calibrate")} measures the error on your '
                "data."
            )
        if settings.n_bootstrap < 20 * size:
            yield (
                f"{settings.n_bootstrap} resamples are too few for groups of {size:,} pairs, and p-values may be too "
                f"small. Raise {flag('n_bootstrap')} to {20 * size:,} or more, or lower {flag('group_size')}."
            )


def _equal_sized_groups(sizes: np.ndarray) -> Iterator[tuple[slice, int]]:
    """Yield short slices of the members whose groups all have one size, each with that size."""
    starts = np.append(0, np.cumsum(sizes))
    changes = np.flatnonzero(np.diff(sizes, prepend=0, append=0))
    for first, last in zip(changes[:-1], changes[1:], strict=True):  # noqa: RUF007
        size = int(sizes[first])
        step = max(_FIT_PAIRS // size, 1)
        for group in range(first, last, step):
            yield slice(starts[group], starts[min(group + step, last)]), size


def _replicate_correlations(replicated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Omega for each group, and whether there were enough replicates to estimate it.

    Only the replicates that are defined for all pairs of the group are used.
    """
    centre = replicated.mean(axis=2, keepdims=True)
    estimable = np.ones(len(replicated), dtype=bool)
    if np.isnan(centre).any():
        kept = ~np.isnan(replicated).any(axis=1, keepdims=True)
        count = kept.sum(axis=2, keepdims=True)
        estimable = count.ravel() >= MIN_REPLICATES
        replicated = np.where(kept, replicated, 0)
        centred = (replicated - replicated.sum(axis=2, keepdims=True) / np.maximum(count, 1)) * kept
    else:
        centred = replicated - centre
    omega = (centred @ centred.mT).astype(np.float64)
    norms = np.sqrt(np.diagonal(omega, axis1=1, axis2=2))
    estimable &= (norms > 0).all(axis=1)
    norms = np.where(estimable[:, None], norms, 1)
    omega /= norms[:, :, None] * norms[:, None, :]
    omega[~estimable] = np.eye(omega.shape[1])
    return omega, estimable


def posterior(
    z: np.ndarray, covariance: np.ndarray, design: np.ndarray, ridge: float, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each true z given what is independent of its estimate.

    `z` is groups x pairs, `covariance` groups x pairs x pairs, and `design` groups x pairs x columns. The fit
    minimises -2 log likelihood + ridge |eta|^2. Where the other pairs do not determine eta, there is no prior.

    Pair j's prior comes from G'z, where G spans the complement of o, which is column j of the covariance of z. With
    S = covariance + psi2 I, the likelihood needs only

        P = G (G'SG)^-1 G' = S^-1 - S^-1 o o' S^-1 / (o' S^-1 o)
        log|G'SG| = log|S| + log(o' S^-1 o) - log(o'o)

    In the eigenbasis of the covariance, S is diagonal for every psi2. So one eigendecomposition serves all pairs of a
    group and the whole grid of psi2.
    """
    eigenvalues, vectors = np.linalg.eigh(covariance)
    eigenvalues = np.maximum(eigenvalues, 0)[:, None, :]
    basis, penalty = _orthonormal_basis(design, ridge)
    rotated = np.concatenate([basis, z[..., None]], axis=-1).mT @ vectors
    o = vectors * eigenvalues
    k = basis.shape[-1]

    psi2 = grid[_deviance(eigenvalues, rotated, o, penalty, grid).argmin(axis=1)]

    precision = 1 / (eigenvalues + psi2[..., None])
    # A name such as o_data stands for the product o' S^-1 data, where the data are the columns of W and then z.
    o_o = np.vecdot(precision * o, o)
    o_data = (precision * o) @ rotated.mT
    products = (rotated[:, :, None, :] * rotated[:, None, :, :]).reshape(len(z), -1, z.shape[1])
    full = (precision @ products.mT).reshape(*z.shape, k + 1, k + 1)
    gram = full - o_data[..., :, None] * o_data[..., None, :] / o_o[..., None, None]
    normal = gram[..., :k, :k] + penalty[:, None, :, None] * np.eye(k)
    smallest = np.linalg.eigvalsh(normal)[..., 0] if k > 1 else normal[..., 0, 0]
    identified = smallest > _COLLINEARITY_TOLERANCE * np.trace(full[..., :k, :k], axis1=-2, axis2=-1)
    normal[~identified] = np.eye(k)
    eta = np.linalg.solve(normal, gram[..., :k, k:])[..., 0] if k > 1 else gram[..., 0, 1:] / normal[..., 0]

    unit = precision * vectors  # Row j is S^-1 times the unit vector that picks out pair j.
    unit_o = np.vecdot(unit, o) / o_o
    projected = unit @ rotated.mT - unit_o[..., None] * o_data
    mean = np.vecdot(basis, eta) + psi2 * (projected[..., k] - np.vecdot(projected[..., :k], eta))
    variance = psi2 - psi2**2 * (np.vecdot(unit, vectors) - unit_o**2 * o_o)
    return np.where(identified, mean, 0), np.where(identified, variance, np.inf)


def _orthonormal_basis(design: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of each group's columns, and the same ridge in terms of it.

    Ranked groups have nearly constant e, so powers of e are nearly collinear. A direction that vanishes is set to 0.
    """
    if design.shape[-1] == 1:
        singular = np.linalg.norm(design, axis=1)
        basis = design / np.where(singular > 0, singular, 1)[:, None, :]
    else:
        basis, singular, _ = np.linalg.svd(design, full_matrices=False)
    present = singular > 1e-12 * singular[:, :1]
    return basis * present[:, None, :], np.where(present, ridge / np.where(present, singular, 1) ** 2, 1)


def _deviance(
    eigenvalues: np.ndarray, rotated: np.ndarray, o: np.ndarray, penalty: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """The objective at the best eta, up to a constant, as groups x values of psi2 x pairs."""
    k = rotated.shape[1] - 1
    total = eigenvalues + grid[:, None]
    precision = 1 / total
    o_o = precision @ (o * o).mT
    o_data = [precision @ (o * rotated[:, None, i]).mT for i in range(k + 1)]
    full = {
        (i, j): precision @ (rotated[:, i] * rotated[:, j])[..., None]
        for i, j in combinations_with_replacement(range(k + 1), 2)
    }
    gram = {(i, j): value - o_data[i] * o_data[j] / o_o for (i, j), value in full.items()}
    for i in range(k):
        gram[i, i] += penalty[:, i, None, None]
        sweep(gram, i, k + 1, tolerance=_COLLINEARITY_TOLERANCE * full[i, i])
    return gram[k, k] + np.log(total).sum(axis=-1, keepdims=True) + np.log(o_o)
