"""The methods written out slowly, one pair at a time, as oracles. Nothing here uses fabdask."""

from itertools import combinations

import numpy as np
from scipy import linalg, optimize, stats


def fisher_values(data):
    """z for each pair, in the order of `combinations`."""
    return np.arctanh(np.corrcoef(data, rowvar=False)[np.triu_indices(data.shape[1], 1)])


def offset(mean, variance, n, cap=2.0):
    return np.clip(2 * mean / np.sqrt(n - 3) / variance, -cap, cap)


def fab_pvalue(statistic, b):
    return 1 - np.abs(stats.norm.cdf(statistic + b) - stats.norm.cdf(-statistic))


def influence(data):
    """Samples x pairs."""
    x = (data - data.mean(axis=0)) / data.std(axis=0)
    columns = []
    for a, b in combinations(range(x.shape[1]), 2):
        r = np.mean(x[:, a] * x[:, b])
        columns.append((x[:, a] * x[:, b] - r * (x[:, a] ** 2 + x[:, b] ** 2) / 2) / (1 - r**2))
    return np.column_stack(columns)


def pooled(data, design, ridge=0.0, pairs=slice(None), lost=0):
    """Prior means and their variance for some pairs, which form one tile. `lost` counts covariates."""
    z, phi, s2 = fisher_values(data)[pairs], influence(data)[:, pairs], 1 / (len(data) - lost - 3)
    hat = np.linalg.inv(design.T @ design + ridge * np.eye(design.shape[1])) @ design.T
    eta = hat @ z
    means = np.empty(len(z))
    for j in range(len(z)):
        leak = np.array([np.mean((phi @ row) * phi[:, j]) for row in hat]) * (1 + 3 * s2)
        means[j] = design[j] @ (eta - leak * z[j])
    return means, max(np.mean((z - design @ eta) ** 2) - s2, s2 / 4)


def rank_groups(e, size):
    return np.array_split(np.argsort(e, kind="stable"), max(len(e) // size, 1))


def external(e, n_external, size):
    means, variances = np.empty((2, len(e)))
    for group in rank_groups(e, size):
        for j in group:
            others = e[group[group != j]]
            means[j], variances[j] = others.mean(), max(others.var(), 1 / (n_external - 3))
    return means, variances


def replicates(data, counts):
    """Resamples x pairs of z, NaN where a gene is constant."""
    rows = []
    for count in counts:
        drawn = np.repeat(data, count, axis=0)
        drawn[:, np.ptp(drawn, axis=0) == 0] = np.nan
        rows.append(fisher_values(drawn))
    return np.array(rows)


def algorithm_1(z, replicated, design, n, ridge=0.0, deviation=None):
    """Prior means and variances in one group, with an explicit null space and dense inverses."""
    s2 = 1 / (n - 3)
    omega = np.corrcoef(replicated[~np.isnan(replicated).any(axis=1)], rowvar=False)
    noise = s2 * omega if deviation is None else omega * np.outer(deviation, deviation)
    grid = [psi2 for step in range(200) if (psi2 := s2 / 1000 * 10 ** (step / 8)) <= 4]
    means, variances = np.empty((2, len(z)))
    for j in range(len(z)):
        g = linalg.null_space(noise[j][None])
        y, x, fits = g.T @ z, g.T @ design, []
        for psi2 in grid:
            covariance = g.T @ (noise + psi2 * np.eye(len(z))) @ g
            precision = np.linalg.inv(covariance)
            eta = np.linalg.solve(x.T @ precision @ x + ridge * np.eye(x.shape[1]), x.T @ precision @ y)
            left = y - x @ eta
            deviance = np.linalg.slogdet(covariance)[1] + left @ precision @ left + ridge * eta @ eta
            mean = design[j] @ eta + psi2 * g[j] @ precision @ left
            fits.append((deviance, mean, psi2 - psi2**2 * g[j] @ precision @ g[j]))
        _, means[j], variances[j] = min(fits)
    return means, variances


def storey(p, weights=None):
    weights = np.ones(len(p)) if weights is None else weights
    pi0 = min(1, (weights.max() + weights[p > 0.5].sum()) / (len(p) / 2))
    scaled = np.where(p > 0.5, np.inf, pi0 * p / weights)
    order = np.argsort(scaled)
    q = np.empty(len(p))
    q[order] = np.minimum.accumulate((scaled[order] * len(p) / np.arange(1, len(p) + 1))[::-1])[::-1]
    return np.minimum(q, 1)


def weights(mean, variance, n):
    mu, tau2 = mean * np.sqrt(n - 3), variance * (n - 3)

    def chance(level):
        k = np.sqrt(np.maximum(level + mu**2 / (2 * tau2), 0) * 2 * (1 + tau2) / tau2)
        return stats.norm.cdf(-k + mu / tau2) + stats.norm.cdf(-k - mu / tau2)

    raw = 0.1 + 90 * chance(optimize.brentq(lambda level: chance(level).mean() - 0.01, -1e4, 1e4, xtol=1e-13))
    return raw / raw.mean()


def regression_test(a, b, covariates):
    """r and p of the slope of a on b and the covariates, on the samples that have both."""
    kept = ~(np.isnan(a) | np.isnan(b))
    x = np.column_stack([b, np.ones(len(b)), covariates])[kept]
    coefficients, _, rank, _ = np.linalg.lstsq(x, a[kept])
    df = kept.sum() - rank
    noise = np.sum((a[kept] - x @ coefficients) ** 2) / df
    t = coefficients[0] / np.sqrt(noise * np.linalg.pinv(x.T @ x)[0, 0])
    return t / np.sqrt(t**2 + df), 2 * stats.t.sf(abs(t), df)
