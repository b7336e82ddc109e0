"""The formulas of docs/explanation/statistics.md, written as directly as NumPy allows. Start here to read a kernel.

A run never calls these functions: they hold all pairs in memory, and loop over them. It calls the tuned kernels in the
right-hand column, and tests/statistics checks that each gives the same numbers as its formula here.

    partial_correlation, regression_test      tile_correlations.py
    fab_pvalue, offset                        pvalues.py
    influence, pooled                         methods/pooled.py
    external                                  methods/external.py
    replicates, algorithm_1                   methods/bootstrap.py
    bh, by, storey, weighted_bh, weights      fdr.py

`data` is an array of samples x genes, with NaN in its gaps. Pairs are listed as (0, 1), (0, 2), ..., (1, 2), and so
on. Nothing else of fabdask is imported here, so that a formula cannot share a mistake with its kernel.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import linalg, optimize, stats

ALL = slice(None)


def partial_correlation(a: np.ndarray, b: np.ndarray, covariates: np.ndarray | None = None) -> float:
    """The correlation of two genes' residuals, after a regression on the samples in which both are observed."""
    shared = ~np.isnan(a) & ~np.isnan(b)
    design = np.column_stack([np.ones(len(a)), *([] if covariates is None else [covariates])])[shared]
    x, y = (gene[shared] - design @ np.linalg.lstsq(design, gene[shared])[0] for gene in (a, b))
    with np.errstate(invalid="ignore"):
        return float(x @ y / np.sqrt((x @ x) * (y @ y)))


def regression_test(a: np.ndarray, b: np.ndarray, covariates: np.ndarray) -> tuple[float, float]:
    """The same correlation and its p-value, from the t test of b's slope in a regression of a on b and covariates."""
    shared = ~np.isnan(a) & ~np.isnan(b)
    design = np.column_stack([b, np.ones(len(b)), covariates])[shared]
    coefficients, _, rank, _ = np.linalg.lstsq(design, a[shared])
    df = shared.sum() - rank
    residual_variance = np.sum((a[shared] - design @ coefficients) ** 2) / df
    t = coefficients[0] / np.sqrt(residual_variance * np.linalg.pinv(design.T @ design)[0, 0])
    return t / np.sqrt(t**2 + df), 2 * stats.t.sf(abs(t), df)


def fisher_values(data: np.ndarray) -> np.ndarray:
    """z = atanh(r) for each pair."""
    if np.isnan(data).any():
        return np.arctanh([partial_correlation(a, b) for a, b in combinations(data.T, 2)])
    return np.arctanh(np.corrcoef(data, rowvar=False)[np.triu_indices(data.shape[1], 1)])


def offset(m: np.ndarray, v: np.ndarray, n: int, max_offset: float = 2.0) -> np.ndarray:
    """b = 2 m s / v, for the prior z ~ N(m, v) and the sampling variance s^2 = 1 / (n - 3)."""
    return np.clip(2 * m / np.sqrt(n - 3) / v, -max_offset, max_offset)


def fab_pvalue(statistic: np.ndarray, b: np.ndarray) -> np.ndarray:
    """p = 1 - |Phi(Z + b) - Phi(-Z)|."""
    return 1 - np.abs(stats.norm.cdf(statistic + b) - stats.norm.cdf(-statistic))


def influence(data: np.ndarray) -> np.ndarray:
    """phi, as samples x pairs: the influence of each sample on each pair's z. NaN where either gene has a gap."""
    x = (data - np.nanmean(data, axis=0)) / np.nanstd(data, axis=0)
    a, b = np.triu_indices(data.shape[1], 1)
    r = np.tanh(fisher_values(data))
    return (x[:, a] * x[:, b] - r * (x[:, a] ** 2 + x[:, b] ** 2) / 2) / (1 - r**2)


def pooled(
    data: np.ndarray,
    W: np.ndarray,
    ridge: float = 0.0,
    pairs: np.ndarray | slice = ALL,
    n_covariates: int = 0,
    subsample: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    """The prior means m and their common variance v, for the `pairs` of one tile. W has a row for each of them.

    If `subsample` lists some samples, the decorrelation slopes c are estimated on those alone.
    """
    z, phi = fisher_values(data)[pairs], influence(data)[:, pairs]
    n_shared = np.count_nonzero(~np.isnan(phi), axis=0)
    phi = np.nan_to_num(phi)
    s2 = np.mean(1 / (n_shared - n_covariates - 3))

    H = np.linalg.inv(W.T @ W + ridge * np.eye(W.shape[1])) @ W.T
    eta = H @ z
    v = max(np.mean((z - W @ eta) ** 2) - s2, s2 / 4)

    t = (phi * len(data) / n_shared) @ H.T  # Samples x coefficients. Without gaps, len(data) / n_shared is 1.
    if subsample is not None:
        t, phi = t[subsample] - t[subsample].mean(axis=0), phi[subsample]
    m = np.empty(len(z))
    for j in range(len(z)):
        c = np.mean(t * phi[:, [j]], axis=0) * (1 + 3 * s2)  # 1 + 3 s2 is n / (n - 3).
        m[j] = W[j] @ (eta - c * z[j])
    return m, v


def rank_groups(e: np.ndarray, size: int) -> list[np.ndarray]:
    """The pairs in order of their external Fisher value e, cut into groups of at least `size`."""
    return np.array_split(np.argsort(e, kind="stable"), max(len(e) // size, 1))


def external(e: np.ndarray, n_external: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's prior mean and variance: those of e over the other pairs of its group."""
    m, v = np.empty((2, len(e)))
    for group in rank_groups(e, size):
        for j in group:
            others = e[group[group != j]]
            m[j], v[j] = others.mean(), max(others.var(), 1 / (n_external - 3))
    return m, v


def replicates(data: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """z as resamples x pairs, NaN where a gene is constant. A row of `counts` says how often each sample is drawn."""
    rows = []
    for count in counts:
        drawn = np.repeat(data, count, axis=0)
        varies = np.ptp(drawn, axis=0) != 0
        a, b = np.triu_indices(data.shape[1], 1)
        rows.append(np.full(len(a), np.nan))
        rows[-1][varies[a] & varies[b]] = fisher_values(drawn[:, varies])
    return np.array(rows)


def algorithm_1(
    z: np.ndarray, replicated: np.ndarray, W: np.ndarray, n: int, ridge: float = 0.0, s: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's Algorithm 1: the prior means and variances in one group. With gaps, `s` is each z's own deviation."""
    s2 = 1 / (n - 3)
    omega = np.corrcoef(replicated[~np.isnan(replicated).any(axis=1)], rowvar=False)
    sampling_covariance = s2 * omega if s is None else omega * np.outer(s, s)
    grid = [psi2 for step in range(200) if (psi2 := s2 / 1000 * 10 ** (step / 8)) <= 4]
    m, v = np.empty((2, len(z)))
    for j in range(len(z)):
        G = linalg.null_space(sampling_covariance[j][None])  # G'z is independent of z_j.
        y, X, fits = G.T @ z, G.T @ W, []
        for psi2 in grid:
            covariance = G.T @ (sampling_covariance + psi2 * np.eye(len(z))) @ G
            precision = np.linalg.inv(covariance)
            eta = np.linalg.solve(X.T @ precision @ X + ridge * np.eye(X.shape[1]), X.T @ precision @ y)
            residual = y - X @ eta
            deviance = np.linalg.slogdet(covariance)[1] + residual @ precision @ residual + ridge * eta @ eta
            mean = W[j] @ eta + psi2 * G[j] @ precision @ residual
            fits.append((deviance, mean, psi2 - psi2**2 * G[j] @ precision @ G[j]))
        _, m[j], v[j] = min(fits)
    return m, v


def bh(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's q-values: the least M p' / rank(p') over the p-values p' >= p, and at most 1."""
    ratio = len(p) * p / stats.rankdata(p, method="max")
    falling = np.argsort(-p)
    q = np.empty(len(p))
    q[falling] = np.minimum.accumulate(ratio[falling])
    return np.minimum(q, 1)


def by(p: np.ndarray) -> np.ndarray:
    """Benjamini and Yekutieli's q-values: BH's, times 1 + 1/2 + ... + 1/M."""
    return bh(p * np.sum(1 / np.arange(1, len(p) + 1)))


def weighted_bh(p: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """BH on p / weight."""
    return bh(p / weights)


def storey(p: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """BH on pi0 p / weight, where pi0 estimates the share of true nulls. No p above 0.5 is rejected."""
    weights = np.ones(len(p)) if weights is None else weights
    pi0 = min(1, (weights.max() + weights[p > 0.5].sum()) / (len(p) / 2))
    return bh(np.where(p > 0.5, np.inf, pi0 * p / weights))


def weights(m: np.ndarray, v: np.ndarray, n: np.ndarray | int) -> np.ndarray:
    """The weights of one tile's pairs: 0.1 + 90 u, scaled to mean 1."""
    mu, tau2 = m * np.sqrt(n - 3), v * (n - 3)

    def u(level: float) -> np.ndarray:
        """The probability, under the null, that each pair's log Bayes factor exceeds the level."""
        k = np.sqrt(np.maximum(level + mu**2 / (2 * tau2), 0) * 2 * (1 + tau2) / tau2)
        return stats.norm.cdf(-k + mu / tau2) + stats.norm.cdf(-k - mu / tau2)

    level = optimize.brentq(lambda level: u(level).mean() - 0.01, -1e4, 1e4, xtol=1e-13)
    unscaled = 0.1 + 90 * u(level)
    return unscaled / unscaled.mean()
