"""Where the nodes of a small network go, so that its labels can be read."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csgraph

_STEPS = 200


def skeleton(strength: np.ndarray, each: int = 2) -> np.ndarray:
    """Which edges to draw: the strongest few of each node, and those of the strongest tree that joins them all."""
    best = np.zeros(strength.shape, dtype=bool)
    np.put_along_axis(best, np.argsort(-strength, axis=1, kind="stable")[:, :each], True, axis=1)
    kept = (best & (strength > 0)) | (csgraph.minimum_spanning_tree((2 - strength) * (strength > 0)).toarray() > 0)
    return kept | kept.T


def placed(linked: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Points in the unit square, by stress majorisation, and then moved until these widths and heights do not meet."""
    steps = csgraph.shortest_path(linked.astype(float), unweighted=True)
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() / 2 + 1.5
    count, apart = len(steps), ~np.eye(len(steps), dtype=bool)
    centring, turn = np.eye(count) - 1 / count, np.arange(count) * 2.4
    values, vectors = np.linalg.eigh(-centring @ steps**2 @ centring / 2)
    points = vectors[:, :-3:-1] * np.sqrt(np.maximum(values[:-3:-1], 0))
    points += 0.1 * np.column_stack([np.cos(turn), np.sin(turn)])  # Twins would never part.
    weights = apart / np.maximum(steps, 1) ** 2
    for _ in range(_STEPS):
        gaps = points[:, None] - points
        aims = points + steps[..., None] * gaps / np.maximum(np.linalg.norm(gaps, axis=2, keepdims=True), 1e-9)
        points = (points + (weights[..., None] * aims).sum(axis=1) / weights.sum(axis=1)[:, None]) / 2
    points = boxes / 2 + (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9) * (1 - boxes)
    room = (boxes[:, None] + boxes) / 2
    for _ in range(_STEPS):
        gaps = (points[:, None] - points) / room
        reach = np.maximum(np.abs(gaps).max(axis=2, keepdims=True), 1e-9)
        if not (short := np.maximum(1 - reach, 0) * apart[..., None]).any():
            break
        push = (0.5 * short + 0.01 * (short > 0)) * gaps / reach * room
        points = np.clip(points + push.sum(axis=1), boxes / 2, 1 - boxes / 2)
    return points
