"""The pooled method: one regression of z on the prior information, for all pairs of a tile.

This is the tuned version of `pooled` in plain_formulas.py, which is the one to read first. The symbols are those of
docs/explanation/statistics.md. With i a sample, j = (a, b) a pair and x the standardised data,

    eta    = (W'W + ridge I)^-1 W'z = H z                                  the coefficients
    phi_ij = (x_ia x_ib - r_j (x_ia^2 + x_ib^2) / 2) / (1 - r_j^2)         the influence of a sample on z_j
    t_i    = sum over j of H_j phi_ij                                      its influence on the coefficients
    c_j    = mean over i of t_i phi_ij, times n / (n - 3)                  the decorrelation slope
    m_j    = W_j (eta - c_j z_j)                                           the prior mean

The coefficients are correlated with each pair's own z, and a prior that is not independent of z would spoil the test.
Subtracting c_j z_j removes that correlation.

Anything that has a value for each pair is kept in the shape of the tile, in single precision, with 0 for the pairs
outside the fit. phi would have samples x pairs values and is never formed: each sum over it is a matrix product.
"""

from __future__ import annotations

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.methods.interface import Method, Pairs, Prior, masked
from fabdask._stats.pvalues import sampling_variance, strips

MIN_PAIRS = 45
"""A tile with fewer usable pairs gets no prior."""
MIN_COLUMN_PAIRS = 10
"""A column of W is left out if its coefficient would rest on fewer pairs."""


class Pooled(Method):
    unused = "group_size", "n_bootstrap"
    regresses = True

    def fit(self, pairs: Pairs) -> Prior:
        return _fit(pairs, self.settings)


def _fit(pairs: Pairs, settings: Settings) -> Prior:
    usable = pairs.usable
    n_pairs = int(np.count_nonzero(usable))
    if n_pairs < MIN_PAIRS or not (W := _design_columns(pairs, settings)):
        return Prior.flat(usable.shape)

    products = _cross_products([*W, pairs.z])
    WtW, Wtz, ztz = products[:-1, :-1], products[:-1, -1], products[-1, -1]
    inverse = _pseudoinverse(WtW + settings.ridge * np.eye(len(W)))
    eta = inverse @ Wtz
    residual_variance = (ztz - 2 * eta @ Wtz + eta @ WtW @ eta) / n_pairs
    s2 = _mean_sampling_variance(pairs, n_pairs)

    m = _decorrelated_means(pairs, W, eta, inverse, s2)
    v = np.maximum(_residual_variance_by_coverage(pairs, W, eta, residual_variance) - s2, s2 / 4).astype(np.float32)
    return Prior(m, np.asarray(v) if n_pairs == m.size else np.where(usable, v, np.float32(np.inf)))


def _decorrelated_means(
    pairs: Pairs, W: list[np.ndarray], eta: np.ndarray, inverse: np.ndarray, s2: float
) -> np.ndarray:
    """m_j = W_j (eta - c_j z_j), where `inverse` is (W'W + ridge I)^-1."""
    phi = _InfluenceValues(pairs)
    t = inverse @ np.stack([phi.sum_over_pairs(column) for column in W])
    if phi.n_samples < pairs.samples.n:  # Influence values sum to 0 over all samples, but not over a subsample.
        t -= t.mean(axis=1, keepdims=True)
    # These are c_j without two factors that all coefficients share. Those multiply z below, which saves work.
    unscaled_c = [phi.numerator_sum_over_samples(row) for row in (t / phi.n_samples).astype(np.float32)]

    m = np.zeros(pairs.r.shape, np.float32)
    for strip in strips(m.shape):
        scaled_z = phi.inverse_denominator[strip] * pairs.z[strip]
        scaled_z *= np.float32(1 + 3 * s2)  # n / (n - 3): influence values give z the variance 1 / n, which is too low.
        for column, coefficient, c in zip(W, eta.astype(np.float32), unscaled_c, strict=True):
            term = c[strip] * scaled_z
            np.subtract(coefficient, term, out=term)
            term *= column[strip]
            m[strip] += term
    return m


class _InfluenceValues:
    """Weighted sums of phi, over the pairs of a tile or over its samples. In a large cohort, over a subsample."""

    def __init__(self, pairs: Pairs) -> None:
        band, self._has_gaps = pairs.samples.subsample(), pairs.samples.has_gaps
        self._a, self._b = band.a, band.b
        self._a_squared, self._b_squared = band.a.single**2, band.b.single**2
        self._r = masked(pairs.r, pairs.usable)
        self.n_samples = len(self._a_squared)
        self.inverse_denominator = np.empty_like(self._r)
        """1 / (1 - r_j^2)."""
        for strip in strips(self._r.shape):
            np.divide(1, 1 - np.square(self._r[strip]), out=self.inverse_denominator[strip])
        self._pair_factor = self.inverse_denominator
        if self._has_gaps:  # A pair's r is a mean over its own samples, so each of those has more influence on it.
            self._pair_factor = self.inverse_denominator * pairs.samples.n
            self._pair_factor /= pairs.n_shared.clip(1).astype(np.float32)

    def sum_over_pairs(self, weights: np.ndarray) -> np.ndarray:
        """For each sample i, the sum over pairs j of weights_j phi_ij."""
        weights = weights * self._pair_factor
        products = np.vecdot(self._a.single @ weights, self._b.single)
        if self._has_gaps:
            weights *= self._r
            squares = np.vecdot(self._a_squared, self._b.sum_over_observed_genes(weights.T))
            squares += np.vecdot(self._b_squared, self._a.sum_over_observed_genes(weights))
        else:
            squares = self._a_squared @ np.vecdot(weights, self._r)
            squares += self._b_squared @ np.einsum("ab,ab->b", weights, self._r)
        return products - squares / 2

    def numerator_sum_over_samples(self, weights: np.ndarray) -> np.ndarray:
        """For each pair j, the sum over samples i of weights_i phi_ij (1 - r_j^2)."""
        sums, halves = (self._a.single * weights[:, None]).T @ self._b.single, weights / 2
        if self._has_gaps:
            squares_a = self._b.sum_where_observed(self._a_squared * halves[:, None]).T
            squares_b = self._a.sum_where_observed(self._b_squared * halves[:, None])
        else:
            squares_a = (halves @ self._a_squared)[:, None]
            squares_b = np.broadcast_to(halves @ self._b_squared, sums.shape)
        for strip in strips(sums.shape):
            squares = squares_b[strip] + squares_a[strip]
            squares *= self._r[strip]
            sums[strip] -= squares
        return sums


def _design_columns(pairs: Pairs, settings: Settings) -> list[np.ndarray]:
    """The columns of W: the intercept, the powers of each cohort's Fisher value, and each score.

    A pair that a source does not cover has 0 in that source's columns, and 1 in a further column for such pairs.
    """
    assert settings.degree is not None
    usable = pairs.usable
    ones = np.broadcast_to(np.float32(1), usable.shape) if usable.all() else usable.astype(np.float32)
    W = [ones] if settings.intercept else []
    for feature in pairs.prior_features:
        uncovered = None if feature.covers_all else np.isnan(feature.values) & usable
        values = masked(feature.values, usable if uncovered is None else usable ^ uncovered)
        is_cohort = feature.variance is not None
        columns = [
            values**power if power > 1 else values for power in range(1, settings.degree + 1 if is_cohort else 2)
        ]
        if is_cohort and (uncovered is None or not uncovered.any()):
            W += columns
            continue
        if settings.intercept and uncovered is not None and np.count_nonzero(usable & ~uncovered) >= MIN_COLUMN_PAIRS:
            columns.append(uncovered.astype(np.float32))
        W += [column for column in columns if _effective_number_of_pairs(column) >= MIN_COLUMN_PAIRS]
    return W


def _effective_number_of_pairs(column: np.ndarray) -> float:
    """The number of pairs on which a column's coefficient rests. With very few, a pair would set its own prior."""
    squares = np.square(column[column != 0], dtype=np.float64)
    return float(squares.sum() ** 2 / (squares @ squares)) if squares.size else 0.0


def _cross_products(columns: list[np.ndarray]) -> np.ndarray:
    """X'X for a matrix X with these columns, summed in double precision."""
    products = np.zeros((len(columns), len(columns)))
    for strip in strips(columns[0].shape):
        parts = [column[strip].astype(np.float64, order="C").ravel() for column in columns]
        for i, part in enumerate(parts):
            for j in range(i + 1):
                products[i, j] += part @ parts[j]
    return products + np.tril(products, -1).T


def _pseudoinverse(products: np.ndarray) -> np.ndarray:
    """The inverse of W'W. The columns are first brought to one scale, so that only true collinearity is ignored."""
    norms = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1))
    scales = np.outer(norms, norms)
    return np.linalg.pinv(products / scales, rtol=1e-9, hermitian=True) / scales


def _mean_sampling_variance(pairs: Pairs, n_pairs: int) -> float:
    """s^2, averaged over the pairs of the fit."""
    if not pairs.n.ndim:
        return float(sampling_variance(pairs.n))
    parts = (sampling_variance(pairs.n[strip]) * pairs.usable[strip] for strip in strips(pairs.n.shape))
    return float(sum(part.sum() for part in parts)) / n_pairs


def _residual_variance_by_coverage(pairs: Pairs, W: list[np.ndarray], eta: np.ndarray, overall: float) -> np.ndarray:
    """For each pair, the residual variance among the pairs that the same sources cover.

    A source narrows the prior only of the pairs that it covers. Too small a class of pairs gets the `overall` value.
    """
    incomplete = (feature for feature in pairs.prior_features if not feature.covers_all)
    uncovered = [mask for feature in incomplete if (mask := np.isnan(feature.values) & pairs.usable).any()]
    if not uncovered:
        return np.array(overall)
    pattern = sum(mask << np.uint8(bit) for bit, mask in enumerate(uncovered[:8]))
    residuals = pairs.z - sum(np.float32(coefficient) * column for coefficient, column in zip(eta, W, strict=True))
    counts, squares = (np.bincount(np.ravel(pattern), each.ravel()) for each in (pairs.usable, residuals * residuals))
    return np.where(counts >= MIN_PAIRS, squares / np.maximum(counts, 1), overall)[pattern]
