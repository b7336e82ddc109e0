"""Structure among the samples that makes unrelated genes correlate: a few outliers, a batch, or a common shift.

Each function takes samples x standardised genes, with 0 where a value is missing.
"""

from __future__ import annotations

import numpy as np
from scipy import special

_FEWEST_PAIRS = 10
_LARGEST_SHARE_OF_SAMPLES = 0.1
_MANY = 0.2
_CHANCE = 0.01
_POWER_STEPS, _COMPONENTS = 20, 20


def common_shift(values: np.ndarray) -> float:
    """The correlation that any two genes get from a shift that is the same for all genes of a sample.

    Here the genes are centred but keep their own scales. The shift is the median over genes. Biological factors move
    it too, but by different amounts in each gene, so the part that the leading components of the rest explain is taken
    out. Independent genes would give it the variance pi / 2 / genes, which is also taken out.
    """
    (n, n_genes), shift = values.shape, np.median(values, axis=1)
    rest = values - shift[:, None]
    rest -= rest.mean(axis=0)
    rest /= np.maximum(np.linalg.norm(rest, axis=0), 1e-30)
    components = rest @ np.random.default_rng(0).standard_normal((n_genes, min(_COMPONENTS, n // 3)), np.float32)
    for _ in range(3):
        components = np.linalg.qr(rest @ (rest.T @ components))[0]
    shift -= shift.mean()
    shift -= components @ (components.T @ shift)
    variance = shift @ shift / (n - 1 - components.shape[1])
    return max(float(variance / np.median(values.var(axis=0)) - np.pi / 2 / n_genes), 0.0)


def split_of_first_component(x: np.ndarray, fewest: int) -> tuple[np.ndarray, float]:
    """The best split of the first principal component in two, and the share of the component's variance it explains.

    Both sides have at least `fewest` samples.
    """
    scores = x @ np.random.default_rng(0).standard_normal(x.shape[1], np.float32)
    for _ in range(_POWER_STEPS):
        scores = x @ (scores @ x)
        scores /= max(np.linalg.norm(scores), 1e-30)
    ordered, n = np.sort(scores - scores.mean()), len(x)
    below = np.arange(fewest, n - fewest + 1)
    between = np.cumsum(ordered)[below - 1] ** 2 * n / (below * (n - below))
    best = int(between.argmax())
    return scores - scores.mean() > ordered[below[best] - 1], float(between[best] / max(ordered @ ordered, 1e-30))


def typical_correlation(x: np.ndarray, n_effective: int) -> float:
    """The root mean square of the true correlations: sqrt(mean r^2 - 1 / (n - 1)) over all pairs."""
    unit, q = x / np.linalg.norm(x, axis=0), x.shape[1]
    products = unit @ unit.T if len(x) < q else unit.T @ unit
    mean_square = (np.sum(products**2, dtype=np.float64) - q) / (q * (q - 1))
    return float(np.sqrt(max(mean_square - 1 / (n_effective - 1), 0)))


def influential_samples(x: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, float]:
    """The few samples that carry many discoveries, worst first, and the share of those whose r halves without them.

    `x` is samples x genes, standardised, with 0 in gaps. `found` is genes x genes: r for discoveries, and else 0.
    """
    n, none = len(x), (np.zeros(0, dtype=int), 0.0)
    a, b = np.nonzero(found)
    if len(a) < _FEWEST_PAIRS:
        return none
    inverse = np.divide(1, found, out=np.zeros_like(found), where=found != 0)
    part = np.vecdot(x @ inverse, x)
    # Even one normal factor gives samples unequal parts, as a chi-square does. Only parts beyond that are suspect.
    limit = np.quantile(np.abs(part), 0.75) * special.chdtri(1, _CHANCE / n) / special.chdtri(1, 0.25)
    order = np.argsort(-part, kind="stable")[: max(int(_LARGEST_SHARE_OF_SAMPLES * n), 1)]
    suspects = order[part[order] > max(limit, part.max() / 10)]
    if not len(suspects):
        return none
    rest = np.delete(x, suspects, axis=0)
    rest -= rest.mean(axis=0)
    rest /= np.maximum(np.linalg.norm(rest, axis=0), 1e-150)
    share = float(np.mean((rest.T @ rest)[a, b] / found[a, b] < 0.5))
    return (suspects, share) if share >= _MANY else none
