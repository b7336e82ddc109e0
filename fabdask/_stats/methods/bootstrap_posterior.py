"""The fit of Algorithm 1 of Ding and Dunson, for all pairs of many groups at once.

This is the tuned version of `algorithm_1` in plain_formulas.py. Pair j's prior comes from G'z, where G spans the
complement of o, which is column j of the sampling covariance of z. With S = covariance + psi2 I, the likelihood needs
only

    P = G (G'SG)^-1 G' = S^-1 - S^-1 o o' S^-1 / (o' S^-1 o)
    log|G'SG| = log|S| + log(o' S^-1 o) - log(o'o)

In the eigenbasis of the covariance, S is diagonal for every psi2. So one eigendecomposition serves all pairs of a group
and the whole grid of psi2.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np

from fabdask._stats.tile_correlations import sweep

_COLLINEARITY_TOLERANCE = 1e-9


def variance_grid(s2: float) -> np.ndarray:
    """The values of psi2 that are tried: eight a decade, from s2 / 1000 to 4."""
    return s2 / 1000 * 10 ** (np.arange(int(8 * np.log10(4000 / s2)) + 1) / 8)


def posterior(
    z: np.ndarray, covariance: np.ndarray, design: np.ndarray, ridge: float, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of each true z given what is independent of its estimate.

    `z` is groups x pairs, `covariance` groups x pairs x pairs, and `design` groups x pairs x columns. The fit
    minimises -2 log likelihood + ridge |eta|^2. Where the other pairs do not determine eta, there is no prior.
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
