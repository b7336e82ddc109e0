"""The pooled method: one regression of z on prior information for a whole tile.

The coefficients are correlated with each pair's own z, which would spoil the test. So each pair gets coefficients
from which its part has been taken out, by way of the samples' influence values

    phi_ij = (x_ia x_ib - r_j (x_ia^2 + x_ib^2) / 2) / (1 - r_j^2)

These are never formed: every sum over them is a matrix product.
"""

from __future__ import annotations

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.methods.interface import Method
from fabdask._stats.methods.linking import Pairs, Prior, masked
from fabdask._stats.pvalues import sampling_variance, strips
from fabdask._stats.samples import Band, Reading

MIN_PAIRS = 45
MIN_COLUMN_PAIRS = 10


class Pooled(Method):
    unused = ("group_size",)
    regresses = True

    def fit(self, pairs: Pairs) -> Reading[Prior]:
        return _fit(pairs, self.settings)


def _fit(pairs: Pairs, settings: Settings) -> Reading[Prior]:
    usable = pairs.usable
    count = np.count_nonzero(usable)
    columns = _columns(pairs, usable, settings) if count >= MIN_PAIRS else []
    if not columns:
        return Prior.flat(usable.shape)
    r, z = masked(pairs.r, usable), pairs.z

    gram = _gram([*columns, z])
    inverse = _inverse(gram[:-1, :-1] + settings.ridge * np.eye(len(columns)))
    eta = inverse @ gram[:-1, -1]
    residual = (gram[-1, -1] - 2 * eta @ gram[:-1, -1] + eta @ gram[:-1, :-1] @ eta) / count
    s2 = np.mean(sampling_variance(pairs.n[usable] if pairs.n.ndim else pairs.n))

    scale = 1 / (1 - r * r)
    leaks = yield from _covariances(pairs, r, scale, columns, inverse)
    z = z * scale
    z *= np.float32(1 + 3 * s2)  # n / (n - 3): influence values give z the variance 1 / n, which is too small.
    mean = np.zeros(r.shape, np.float32)
    for column, coefficient, leak in zip(columns, eta, leaks, strict=True):
        leak *= z
        own = np.subtract(np.float32(coefficient), leak, out=leak)
        own *= column
        mean += own
    variance = np.maximum(_by_coverage(pairs, columns, eta, residual) - s2, s2 / 4).astype(np.float32)
    return Prior(mean, np.asarray(variance) if count == r.size else np.where(usable, variance, np.float32(np.inf)))


def _by_coverage(pairs: Pairs, columns: list[np.ndarray], eta: np.ndarray, overall: float) -> np.ndarray:
    """The residual variance among the pairs that the same sources cover, since a source narrows only its own."""
    silences = [silent for clue in pairs.clues if (silent := np.isnan(clue.values) & pairs.usable).any()]
    if not silences:
        return np.array(overall)
    kind = sum(silent << np.uint8(place) for place, silent in enumerate(silences[:8]))
    left = pairs.z - sum(np.float32(coefficient) * column for coefficient, column in zip(eta, columns, strict=True))
    counts, squares = (np.bincount(np.ravel(kind), weights.ravel()) for weights in (pairs.usable, left * left))
    return np.where(counts >= MIN_PAIRS, squares / np.maximum(counts, 1), overall)[kind]


def _columns(pairs: Pairs, usable: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """The columns of W, each as a tile that is 0 outside the fit."""
    assert settings.degree is not None
    columns = [usable.astype(np.float32)] if settings.intercept else []
    for clue in pairs.clues:
        silent = np.isnan(clue.values) & usable
        values = masked(clue.values, usable & ~silent)
        if clue.variance is not None and not silent.any():
            columns += [values**power if power > 1 else values for power in range(1, settings.degree + 1)]
            continue
        found = [values] if clue.variance is None else [values**power for power in range(1, settings.degree + 1)]
        if settings.intercept and np.count_nonzero(usable & ~silent) >= MIN_COLUMN_PAIRS:
            found.append(silent.astype(np.float32))
        columns += [column for column in found if _pairs_behind(column) >= MIN_COLUMN_PAIRS]
    return columns


def _pairs_behind(column: np.ndarray) -> float:
    """How many pairs a column's coefficient rests on, in effect. With very few, a pair would set its own prior."""
    squares = np.square(column[column != 0], dtype=np.float64)
    return float(squares.sum() ** 2 / (squares @ squares)) if squares.size else 0.0


def _gram(columns: list[np.ndarray]) -> np.ndarray:
    gram = np.zeros((len(columns), len(columns)))
    for strip in strips((columns[0].size,)):
        parts = [column.reshape(-1)[strip].astype(np.float64) for column in columns]
        for i, left in enumerate(parts):
            for j in range(i + 1):
                gram[i, j] += left @ parts[j]
    return gram + np.tril(gram, -1).T


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Columns that repeat others are passed over, whatever their scale."""
    norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    scales = np.outer(norms, norms)
    return np.linalg.pinv(gram / scales, rtol=1e-9, hermitian=True) / scales


def _covariances(
    pairs: Pairs, r: np.ndarray, scale: np.ndarray, columns: list[np.ndarray], inverse: np.ndarray
) -> Reading[list[np.ndarray]]:
    """For each coefficient, its regression slope c_j on each pair's z, times 1 - r_j^2."""
    samples = pairs.samples
    has_gaps = samples.has_gaps
    if has_gaps:  # A pair's mean is over its own samples, so each of them counts for more.
        scale = scale * (samples.n / np.maximum(pairs.n + samples.n_covariates, 1)).astype(np.float32)
    weights = [column * scale for column in columns]
    totals: list[np.ndarray] = []

    def add(band: Band) -> None:
        sums = np.stack([_sum_over_pairs(band, weight, r, has_gaps) for weight in weights])
        influence = (inverse @ sums / samples.n).astype(np.float32)
        parts = [_sum_over_samples(band, row, r, has_gaps) for row in influence]
        totals[:] = [np.add(old, new, out=new) for old, new in zip(totals, parts, strict=True)] if totals else parts

    yield samples, add
    return totals


def _sum_over_pairs(band: Band, weight: np.ndarray, r: np.ndarray, has_gaps: bool) -> np.ndarray:
    """For each sample, the weighted sum over pairs of x_a x_b - r (x_a^2 + x_b^2) / 2."""
    a, b = band.a.single, band.b.single
    cross = np.vecdot(a @ weight, b)
    if has_gaps:
        tilted = weight * r
        own = np.vecdot((a * a) @ tilted, band.b.seen) + np.vecdot(band.a.seen @ tilted, b * b)
    else:
        own = (a * a) @ np.vecdot(weight, r) + (b * b) @ np.einsum("ab,ab->b", weight, r)
    return cross - own / 2


def _sum_over_samples(band: Band, weight: np.ndarray, r: np.ndarray, has_gaps: bool) -> np.ndarray:
    """For each pair, the weighted sum over samples of the same terms."""
    a, b = band.a.single, band.b.single
    weighted = a * weight[:, None]
    if has_gaps:
        own = (weighted * a).T @ band.b.seen + band.a.seen.T @ (b * b * weight[:, None])
        own /= 2
    else:
        own = (weight @ (a * a) / 2)[:, None] + weight @ (b * b) / 2
    own *= r
    return np.subtract(weighted.T @ b, own, out=own)
