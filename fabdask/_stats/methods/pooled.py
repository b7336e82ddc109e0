"""The pooled method: one regression of z on prior information for a whole tile.

The coefficients are correlated with each pair's own z, which would spoil the test. So each pair gets coefficients
from which its part has been taken out, by way of the samples' influence values

    phi_ij = (x_ia x_ib - r_j (x_ia^2 + x_ib^2) / 2) / (1 - r_j^2)

These are never formed: every sum over them is a matrix product.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.methods.interface import Method, Pairs, Prior, masked
from fabdask._stats.pvalues import sampling_variance, strips
from fabdask._stats.sample_bands import BAND_HEIGHT, Band, BandKernel

MIN_PAIRS = 45
MIN_COLUMN_PAIRS = 10

_Squares = tuple[np.ndarray, np.ndarray]


class Pooled(Method):
    unused = ("group_size",)
    regresses = True

    def fit(self, pairs: Pairs) -> BandKernel[Prior]:
        return _fit(pairs, self.settings)


class _Terms:
    """What the fit derives from a tile's pairs, each 0 or 1 outside the fit."""

    def __init__(self, pairs: Pairs, settings: Settings) -> None:
        self.columns = _columns(pairs, pairs.usable, settings)
        self.r = masked(pairs.r, pairs.usable)
        self.scale = np.empty_like(self.r)
        for strip in strips(self.r.shape):
            np.divide(1, 1 - np.square(self.r[strip]), out=self.scale[strip])


def _fit(pairs: Pairs, settings: Settings) -> BandKernel[Prior]:
    usable = pairs.usable
    count = int(np.count_nonzero(usable))
    # Tiles that go through many bands together would hold too much, so they derive the terms anew for each.
    terms: Callable[[], _Terms] = partial(_Terms, pairs, settings)
    terms = cache(terms) if pairs.samples.n <= BAND_HEIGHT else terms
    if count < MIN_PAIRS or not terms().columns:
        return Prior.flat(usable.shape)

    gram = _gram([*terms().columns, pairs.z])
    inverse = _inverse(gram[:-1, :-1] + settings.ridge * np.eye(len(gram) - 1))
    eta = inverse @ gram[:-1, -1]
    residual = (gram[-1, -1] - 2 * eta @ gram[:-1, -1] + eta @ gram[:-1, :-1] @ eta) / count
    s2 = _mean_variance(pairs, count)

    leaks: list[np.ndarray] = []
    yield pairs.samples, lambda band: _add_covariances(leaks, band, pairs, terms(), inverse)

    columns, scale, mean = (last := terms()).columns, last.scale, np.zeros(usable.shape, np.float32)
    for strip in strips(mean.shape):
        z = scale[strip] * pairs.z[strip]
        z *= np.float32(1 + 3 * s2)  # n / (n - 3): influence values give z the variance 1 / n, which is too small.
        for column, coefficient, leak in zip(columns, eta.astype(np.float32), leaks, strict=True):
            own = leak[strip] * z
            np.subtract(coefficient, own, out=own)
            own *= column[strip]
            mean[strip] += own
    variance = np.maximum(_by_coverage(pairs, columns, eta, residual) - s2, s2 / 4).astype(np.float32)
    return Prior(mean, np.asarray(variance) if count == mean.size else np.where(usable, variance, np.float32(np.inf)))


def _mean_variance(pairs: Pairs, count: int) -> float:
    if not pairs.n.ndim:
        return float(sampling_variance(pairs.n))
    sums = (sampling_variance(pairs.n[strip]) * pairs.usable[strip] for strip in strips(pairs.n.shape))
    return float(sum(part.sum() for part in sums)) / count


def _by_coverage(pairs: Pairs, columns: list[np.ndarray], eta: np.ndarray, overall: float) -> np.ndarray:
    """The residual variance among the pairs that the same sources cover, since a source narrows only its own."""
    partial_features = (prior_feature for prior_feature in pairs.prior_features if not prior_feature.is_whole)
    silences = [
        silent for prior_feature in partial_features if (silent := np.isnan(prior_feature.values) & pairs.usable).any()
    ]
    if not silences:
        return np.array(overall)
    kind = sum(silent << np.uint8(place) for place, silent in enumerate(silences[:8]))
    left = pairs.z - sum(np.float32(coefficient) * column for coefficient, column in zip(eta, columns, strict=True))
    counts, squares = (np.bincount(np.ravel(kind), weights.ravel()) for weights in (pairs.usable, left * left))
    return np.where(counts >= MIN_PAIRS, squares / np.maximum(counts, 1), overall)[kind]


def _columns(pairs: Pairs, usable: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """The columns of W, each as a tile that is 0 outside the fit."""
    assert settings.degree is not None
    ones = np.broadcast_to(np.float32(1), usable.shape) if usable.all() else usable.astype(np.float32)
    columns = [ones] if settings.intercept else []
    for prior_feature in pairs.prior_features:
        silent = None if prior_feature.is_whole else np.isnan(prior_feature.values) & usable
        values = masked(prior_feature.values, usable if silent is None else usable ^ silent)
        if prior_feature.variance is not None and (silent is None or not silent.any()):
            columns += [values**power if power > 1 else values for power in range(1, settings.degree + 1)]
            continue
        found = (
            [values] if prior_feature.variance is None else [values**power for power in range(1, settings.degree + 1)]
        )
        if settings.intercept and silent is not None and np.count_nonzero(usable & ~silent) >= MIN_COLUMN_PAIRS:
            found.append(silent.astype(np.float32))
        columns += [column for column in found if _pairs_behind(column) >= MIN_COLUMN_PAIRS]
    return columns


def _pairs_behind(column: np.ndarray) -> float:
    """How many pairs a column's coefficient rests on, in effect. With very few, a pair would set its own prior."""
    squares = np.square(column[column != 0], dtype=np.float64)
    return float(squares.sum() ** 2 / (squares @ squares)) if squares.size else 0.0


def _gram(columns: list[np.ndarray]) -> np.ndarray:
    gram = np.zeros((len(columns), len(columns)))
    for strip in strips(columns[0].shape):
        parts = [column[strip].astype(np.float64, order="C").ravel() for column in columns]
        for i, left in enumerate(parts):
            for j in range(i + 1):
                gram[i, j] += left @ parts[j]
    return gram + np.tril(gram, -1).T


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Columns that repeat others are passed over, whatever their scale."""
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scales = np.outer(norms, norms)
    return np.linalg.pinv(gram / scales, rtol=1e-9, hermitian=True) / scales


def _add_covariances(totals: list[np.ndarray], band: Band, pairs: Pairs, terms: _Terms, inverse: np.ndarray) -> None:
    """For each coefficient, one band's part of its regression slope c_j on each pair's z, times 1 - r_j^2."""
    samples, scale = pairs.samples, terms.scale
    has_gaps = samples.has_gaps
    if has_gaps:  # A pair's mean is over its own samples, so each of them counts for more.
        scale = scale * samples.n
        scale /= pairs.n_shared.clip(1).astype(np.float32)
    squares = band.a.single**2, band.b.single**2
    sums = np.stack([_sum_over_pairs(band, squares, column * scale, terms.r, has_gaps) for column in terms.columns])
    for place, influence in enumerate((inverse @ sums / samples.n).astype(np.float32)):
        part = _sum_over_samples(band, squares, influence, terms.r, has_gaps)
        if place < len(totals):
            totals[place] += part
        else:
            totals.append(part)


def _sum_over_pairs(band: Band, squares: _Squares, weight: np.ndarray, r: np.ndarray, has_gaps: bool) -> np.ndarray:
    """For each sample, the weighted sum over pairs of x_a x_b - r (x_a^2 + x_b^2) / 2. `weight` is overwritten."""
    cross = np.vecdot(band.a.single @ weight, band.b.single)
    if has_gaps:
        weight *= r
        own = np.vecdot(squares[0], band.b.sum_over_seen_genes(weight.T))
        own += np.vecdot(squares[1], band.a.sum_over_seen_genes(weight))
    else:
        own = squares[0] @ np.vecdot(weight, r) + squares[1] @ np.einsum("ab,ab->b", weight, r)
    return cross - own / 2


def _sum_over_samples(band: Band, squares: _Squares, weight: np.ndarray, r: np.ndarray, has_gaps: bool) -> np.ndarray:
    """For each pair, the weighted sum over samples of the same terms."""
    half, sums = weight / 2, (band.a.single * weight[:, None]).T @ band.b.single
    if has_gaps:
        of_a = band.b.sum_where_seen(squares[0] * half[:, None]).T
        of_b = band.a.sum_where_seen(squares[1] * half[:, None])
    else:
        of_a, of_b = (half @ squares[0])[:, None], np.broadcast_to(half @ squares[1], r.shape)
    for strip in strips(r.shape):
        own = of_b[strip] + of_a[strip]
        own *= r[strip]
        sums[strip] -= own
    return sums
