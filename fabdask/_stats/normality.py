"""Whether a cohort's genes look normal, judged from each gene's own values and never from the pairs.

Guarding normal data costs almost nothing, and not guarding other data costs false discoveries, so a doubt is enough.
Four looks each err on about 1 normal cohort in 100: two at the average gene, which see a slight departure in a small
cohort, and two at the most extreme genes, which see a few bad ones among thousands.
"""

from __future__ import annotations

import numpy as np
from scipy import special

_SCORE = 2.6
_SHARED = 0.004
"""Correlated genes have like moments, so an average over many varies as if over no more than 1 / this."""
_LEVELS = 10.0 ** -np.arange(2, 9)
_CHANCE = 0.004
_SLACK = 1.5
_Z = 4.42
"""The normal score whose two-sided p-value is 1e-5."""


def departure_from_normal(profile: np.ndarray) -> str | None:
    """How these testable genes differ from normal ones, in words. None if they do not."""
    n, skewness, kurtosis = profile["observed"].astype(np.float64), profile["skewness"], profile["kurtosis"]
    error = np.sqrt(1 / len(n) + _SHARED)
    skewness_variance = 6 * (n - 2) / ((n + 1) * (n + 3))
    kurtosis_variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    if np.mean(skewness**2 / skewness_variance) - 1 > _SCORE * np.sqrt(2) * error:
        return "the genes are skewed"
    excess = np.mean((kurtosis + 6 / (n + 1)) / np.sqrt(kurtosis_variance))
    if abs(excess) > _SCORE * error:
        return f"the genes have {'heavy' if excess > 0 else 'light'} tails"
    if _too_many_small(_skewness_pvalues(skewness / np.sqrt(skewness_variance), n)):
        return "some genes are skewed"
    if _too_many_small(_outlier_pvalues(profile["extreme"], n)):
        return "some genes have outliers"
    return None


def _skewness_pvalues(standardised: np.ndarray, n: np.ndarray) -> np.ndarray:
    """D'Agostino's test (1970), which needs 8 samples."""
    enough, n = n >= 8, np.maximum(n, 8)
    peakedness = 3 * (n**2 + 27 * n - 70) * (n + 1) * (n + 3) / ((n - 2) * (n + 5) * (n + 7) * (n + 9))
    w2 = np.sqrt(2 * (peakedness - 1)) - 1
    score = np.arcsinh(np.abs(standardised) * np.sqrt((w2 - 1) / 2)) / np.sqrt(np.log(w2) / 2)
    return np.where(enough, 2 * special.ndtr(-score), 1)


def _outlier_pvalues(extreme: np.ndarray, n: np.ndarray) -> np.ndarray:
    """Grubbs's test (1950) of each gene's furthest value."""
    return n * special.betainc((n - 2) / 2, 0.5, np.clip(1 - extreme**2 / (n - 1), 0, 1))


def _too_many_small(pvalues: np.ndarray) -> bool:
    counts = np.searchsorted(np.sort(pvalues), _LEVELS)
    return bool((special.pdtrc(counts - 1, _SLACK * _LEVELS * len(pvalues))[counts > 0] < _CHANCE).any())


def tail_inflation(profile: np.ndarray) -> float:
    """About how many times too often two independent genes of these reach p < 1e-5.

    The third cumulant of sqrt(n) r is the product of the genes' skewnesses over sqrt(n), and the fourth the product of
    their excess kurtoses over n. Edgeworth's expansion turns these into a factor on the two tails.
    """
    n, count = float(profile["observed"].mean()), len(profile)
    # Normal data shows some of both by chance, which the t distribution allows for.
    by_chance = 6 * (n - 2) / ((n + 1) * (n + 3)) * (1 + 3 * np.sqrt(2 / count))
    skewness2 = max(float(np.mean(profile["skewness"] ** 2)) - by_chance, 0)
    kurtosis = max(float(profile["kurtosis"].mean()) - 3 * np.sqrt(24 / n / count), 0)
    hermite3, hermite5 = _Z**3 - 3 * _Z, _Z**5 - 10 * _Z**3 + 15 * _Z
    return 1 + _Z / n * (kurtosis**2 * hermite3 / 24 + skewness2**2 * hermite5 / 72)
