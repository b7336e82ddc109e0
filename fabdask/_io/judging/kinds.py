"""What kind of number each line of a table holds, and which lines hold another kind than the rest.

A line is a row or a column of the table. Here each is a row of `values`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

FEWEST_VALUES = 5
BOUNDED = "between 0 and 1, like a p-value"
_FAR = 20
"""Times the usual distance between the scales of two samples."""
_CHANCE = 1e-3
"""That any line of an ordinary table would show a trait by chance, were its cells independent."""


@dataclass(frozen=True)
class Kinds:
    """Shares and sizes are of the values other than 0, which says nothing of a line's kind."""

    count: np.ndarray
    fraction: np.ndarray
    """The share between 0 and 1."""
    negative: np.ndarray
    whole: np.ndarray
    size: np.ndarray
    """The logarithm of the upper quartile of the magnitudes."""
    tail: np.ndarray
    """How far the 95th centile lies above that."""
    offset: np.ndarray
    """The mean logarithm of its ratio to the other lines, cell by cell, so that gaps do not move it."""

    @classmethod
    def of(cls, values: np.ndarray) -> Kinds:
        used = np.isfinite(values) & (values != 0)
        count = used.sum(axis=1)
        traits = (values > 0) & (values <= 1), values < 0, values == np.rint(values)
        fraction, negative, whole = ((trait & used).sum(axis=1) / np.maximum(count, 1) for trait in traits)
        ordered = np.sort(np.where(used, np.abs(values), np.inf), axis=1)
        size, top = np.log(np.where(count > 0, ordered[np.arange(len(values)), [3 * count // 4, 19 * count // 20]], 1))
        logs = np.log(np.abs(values), where=used, out=np.zeros(values.shape))
        logs -= logs.sum(axis=0) / np.maximum(used.sum(axis=0), 1)
        offset = logs.sum(axis=1, where=used) / np.maximum(count, 1)
        return cls(count, fraction, negative, whole, size, top - size, offset)

    @property
    def bounded(self) -> np.ndarray:
        """Like p-values or methylation, and unlike the 0s and 1s of a shallow cell."""
        return (self.fraction == 1) & (self.whole < 1)

    def scale_step(self, lines: np.ndarray) -> float:
        """The gap in `size` that sets a line apart from these. Depth moves counts much more than their logarithms."""
        if np.median(self.negative[lines]) > 0.25:
            return np.log(10)
        is_logarithmic = np.median(self.whole[lines]) < 0.5 and 0 < np.median(self.size[lines]) < np.log(20)
        return np.log(3 if is_logarithmic and np.median(self.tail[lines]) < np.log(1.8) else 30)

    def beyond_chance(self, share: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Whether each line's share is too far from that of the others for its number of values (Chernoff's bound)."""
        usual = (share[others] @ self.count[others] + 0.5) / (self.count[others].sum() + 1)
        own = np.clip(share, 1e-12, 1 - 1e-12)
        divergence = own * np.log(own / usual) + (1 - own) * np.log((1 - own) / (1 - usual))
        return self.count * divergence > np.log(len(share) / _CHANCE)


def unlike_the_rest(kinds: Kinds, trusted: np.ndarray) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The lines that show each sign of another kind than most trusted ones: the strong signs, then the weak."""
    judged = kinds.count >= FEWEST_VALUES
    usual = judged & trusted
    signs: dict[str, np.ndarray] = {}
    if usual.sum() < 3:
        return {}, {}

    def note(sign: str, lines: np.ndarray) -> None:
        signs[sign] = lines & judged
        usual[lines] = False

    # A p-value for each sample, or two, must not outvote the samples.
    are_fractions = kinds.bounded[usual].mean() > 0.7
    if are_fractions:
        note("not between 0 and 1, as the others are", kinds.fraction < 0.5)
    elif np.quantile(kinds.fraction[others := usual & ~kinds.bounded], 0.9) < 0.9:
        note(BOUNDED, kinds.bounded & kinds.beyond_chance(kinds.fraction, others))
    unsigned = usual & (kinds.negative < 0.15)
    if 2 * unsigned.sum() >= usual.sum() and kinds.negative[unsigned].max() < 0.03:
        note("often negative", (kinds.negative > 0.25) & kinds.beyond_chance(kinds.negative, unsigned))
    step = kinds.scale_step(usual)
    sizes = np.sort(kinds.size[usual])
    main = max(np.split(sizes, np.flatnonzero(np.diff(sizes) > step) + 1), key=len)
    is_apart = (kinds.size < main[0] - step) | (kinds.size > main[-1] + step)
    offset = np.abs(kinds.offset - np.median(kinds.offset[usual & ~is_apart]))
    is_apart = (is_apart & (offset > step / 2)) | (offset > max(step, _FAR * np.median(offset[usual])))
    note("on another scale", is_apart & ~(are_fractions & kinds.bounded))

    whole = np.median(kinds.whole[usual])
    # Where each gene is centred, a deep sample can be above 0 throughout. Then a shallow one is below.
    is_signed = np.median(kinds.negative[usual]) > 0.25 and kinds.negative[usual].max() < 0.9
    odd_whole = judged & kinds.beyond_chance(kinds.whole, usual & ((kinds.whole == 1) == (whole == 1)))
    return signs, {
        "whole numbers among decimals": odd_whole & (kinds.whole == 1) & (whole < 0.5),
        "decimals among whole numbers": odd_whole & (kinds.whole < 0.5) & (whole == 1),
        "never negative": (kinds.negative == 0) & is_signed & kinds.beyond_chance(kinds.negative, usual),
    }
