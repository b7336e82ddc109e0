"""Groups of pairs that have similar prior information. The tested values play no part in forming them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._stats.methods.interface import Pairs, Prior

_INDEX_BITS = 26
_KEY_SCALE = 2.0**33


@dataclass(frozen=True)
class Groups:
    """The pairs of a tile, in groups."""

    shape: tuple[int, int]
    members: np.ndarray
    """The flat indices of the pairs in the tile, group after group."""
    sizes: np.ndarray
    key: np.ndarray
    """The value by which each member was ranked."""

    def prior(self, mean: np.ndarray, variance: np.ndarray) -> Prior:
        """Arrange the members' prior means and variances in the shape of the tile."""
        flat, group = Prior.flat(self.shape), np.full(self.shape, -1, np.int32)
        flat.mean.reshape(-1)[self.members] = mean
        flat.variance.reshape(-1)[self.members] = np.maximum(variance, 1e-30)
        group.reshape(-1)[self.members] = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        return Prior(flat.mean, flat.variance, group)


def form_groups(pairs: Pairs, usable: np.ndarray, size: int) -> Groups:
    """Rank the usable pairs and cut them into groups.

    Pairs are ranked by their external z, or else by their summed scores; ties keep the tile's order. The sign of
    each score is a label, and no group mixes labels.
    """
    members = np.flatnonzero(usable)
    key, label = np.zeros(len(members)), np.zeros(len(members), dtype=np.uint8)
    for feature in pairs.prior_features:
        if feature.variance is None:
            score = np.nan_to_num(feature.values.reshape(-1)[members])
            key += score
            label = 3 * label + (np.sign(score) + 1).astype(np.uint8)
    external = pairs.external()
    if external is not None:
        e = external.values.reshape(-1)[members]
        key = np.where(np.isnan(e), key, e)
        label = 2 * label + np.isnan(e)
    # Sorting key and position as one integer is ten times faster than argsort, and keys that differ only by
    # rounding count as tied.
    packed = np.rint(key * _KEY_SCALE).astype(np.int64) << _INDEX_BITS | np.arange(len(members))
    order = np.sort(packed) & (2**_INDEX_BITS - 1)
    counts = [int(count) for count in np.bincount(label) if count]
    if len(counts) > 1:
        order = order[np.argsort(label[order], kind="stable")]
    sizes = np.concatenate([np.zeros(0, dtype=np.intp), *(_group_sizes(count, size) for count in counts)])
    return Groups(usable.shape, members[order], sizes, key[order])


def _group_sizes(count: int, size: int) -> np.ndarray:
    """Group sizes of at least `size`, if there are that many, with the remainder spread over the first groups."""
    n_groups = max(count // size, 1)
    return count // n_groups + (np.arange(n_groups) < count % n_groups)
