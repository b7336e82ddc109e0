"""The interface of a prior method: what it is given for a tile, what it returns, and what the engine asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from fabdask._options.settings import Settings
from fabdask._shared_state import lazy
from fabdask._stats.pvalues import sampling_variance, single_fisher_z, strips
from fabdask._stats.sample_bands import Samples

MAX_FITTED_R = 0.999
"""Pairs with a larger |r| stay out of the fit, since their z and their influence values are unstable."""
_MAX_EXTERNAL_R = float(np.tanh(3))


def masked(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return the values in single precision, with 0 wherever `keep` is False."""
    if keep.all():
        return values.astype(np.float32, copy=False)
    single = values.astype(np.float32)
    np.copyto(single, 0, where=~keep)
    return single


@dataclass(frozen=True)
class PriorFeature:
    """What one source of prior information says about each pair of a tile.

    The source must be independent of the tested samples. `values` is NaN for the pairs that it does not cover.
    """

    values: np.ndarray
    variance: np.ndarray | None = None
    """The sampling variance, if `values` are Fisher values from another cohort. Otherwise they are scores."""

    @lazy
    def covers_all(self) -> bool:
        """Whether the source covers every pair."""
        return not np.isnan(self.values.max(initial=0))

    @classmethod
    def from_correlations(cls, r: np.ndarray, n: np.ndarray | int, rough: bool = False) -> PriorFeature:
        """The Fisher values of another cohort's correlations, clipped to +-3. With `rough`, in single precision."""
        if rough:
            return cls(single_fisher_z(r, _MAX_EXTERNAL_R), sampling_variance(np.asarray(n, dtype=np.float32)))
        e = np.clip(r, -_MAX_EXTERNAL_R, _MAX_EXTERNAL_R)
        return cls(np.arctanh(e, out=e), sampling_variance(n))


@dataclass(frozen=True)
class Pairs:
    """The pairs of a tile."""

    r: np.ndarray
    """NaN for untestable pairs, and for cells that are no pair."""
    fisher: np.ndarray
    """Their Fisher z, in single precision."""
    n: np.ndarray
    """The effective sample size, after covariates. A scalar if all pairs have the same."""
    prior_features: list[PriorFeature]
    samples: Samples
    excluded: np.ndarray | None = None
    """Pairs that must stay out of the fit."""
    shared: np.ndarray | None = None
    """The number of samples in which both genes are observed. None if that is `n` plus the number of covariates."""

    @property
    def n_shared(self) -> np.ndarray:
        """The number of samples in which both genes are observed."""
        return self.n + self.samples.n_covariates if self.shared is None else self.shared

    @lazy
    def usable(self) -> np.ndarray:
        """The pairs that take part in a fit. The others get no prior, and so the classical test."""
        usable = np.empty(self.r.shape, dtype=bool)
        for strip in strips(usable.shape):
            np.less_equal(np.abs(self.r[strip]), MAX_FITTED_R, out=usable[strip])
        if self.excluded is not None:
            usable &= ~self.excluded
        return usable

    @lazy
    def z(self) -> np.ndarray:
        """Fisher's z in single precision, and 0 outside the fit."""
        return masked(self.fisher, self.usable)

    def external(self, places: np.ndarray | None = None) -> PriorFeature | None:
        """The Fisher values of all external cohorts, averaged with their precisions as weights. None if there is no
        cohort.

        If `places` is given, only the cells at those flat indices are returned.
        """
        cohorts = [
            (feature.values, feature.variance) for feature in self.prior_features if feature.variance is not None
        ]
        if places is not None:
            cohorts = [(values.take(places), s2.take(places) if s2.ndim else s2) for values, s2 in cohorts]
        if len(cohorts) < 2:
            return PriorFeature(*cohorts[0]) if cohorts else None
        precisions = [~np.isnan(values) / variance for values, variance in cohorts]
        total = np.sum(precisions, axis=0)
        total[total == 0] = np.nan
        weighted = [np.nan_to_num(values) * weight for (values, _), weight in zip(cohorts, precisions, strict=True)]
        return PriorFeature(np.sum(weighted, axis=0) / total, 1 / total)


@dataclass(frozen=True)
class Prior:
    """Each pair's normal prior for its true z. A pair with no prior has mean 0 and infinite variance."""

    mean: np.ndarray
    variance: np.ndarray
    group: np.ndarray | None = None
    """The number of the group in which each pair was fitted, or -1. None if all pairs with a prior form one group."""

    @classmethod
    def flat(cls, shape: tuple[int, ...]) -> Prior:
        """No prior for any pair, which gives the classical test."""
        return cls(np.zeros(shape, np.float32), np.full(shape, np.inf, np.float32))


class Parts(Protocol):
    """A fit that continues in `count` parts, each of which is a task of its own."""

    def replicates(self, index: int, count: int) -> np.ndarray:
        """The bootstrap replicates of z for one part, as pairs x resamples."""

    def fit(self, replicated: np.ndarray, index: int, count: int) -> np.ndarray: ...

    def assemble(self, fits: Sequence[np.ndarray]) -> Prior: ...


@dataclass(frozen=True)
class Method(ABC):
    """A way to fit the priors of a tile."""

    settings: Settings

    unused: ClassVar[tuple[str, ...]] = ()
    """The options that have no effect on this method."""
    needs_cohort: ClassVar[bool] = False
    """Whether the method requires correlations from another cohort."""
    regresses: ClassVar[bool] = False
    """Whether the method fits one regression to a tile, and so learns how far to trust each source.

    Any other method ranks the pairs by their sources. Those must then be in double precision, or rounding would change
    the ranks.
    """

    @abstractmethod
    def fit(self, pairs: Pairs) -> Prior | Parts:
        """Return each pair's prior, which must be independent of its own z; or `Parts`, if `count_parts` is not 0."""

    def count_parts(self, n_pairs: int, has_gaps: bool) -> int:
        """The number of tasks over which a tile's fit is spread, or 0 if it is done at once."""
        return 0

    def extra_bytes(self, cells: int, block: int) -> int:
        """The memory that a worker needs for a tile, beyond what it needs with every method."""
        return 0

    def doubts(self, n: int, tile_pairs: int) -> Iterator[str]:
        """Yield a warning for each reason why p-values may be too small on n samples.

        Raises InputError for settings that cannot be run.
        """
        return iter(())
