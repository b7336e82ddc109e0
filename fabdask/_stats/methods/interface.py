"""What a prior method is given for a tile, what it returns, and what else the engine asks of it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from fabdask._options.settings import Settings
from fabdask._stats.pvalues import sampling_variance, single_fisher_z, strips
from fabdask._stats.sample_bands import BandKernel, Samples
from fabdask._threads import lazy

MAX_FITTED_R = 0.999
_MAX_EXTERNAL_R = float(np.tanh(3))


def masked(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """In single precision, with 0 outside `keep`."""
    if keep.all():
        return values.astype(np.float32, copy=False)
    single = values.astype(np.float32)
    np.copyto(single, 0, where=~keep)
    return single


@dataclass(frozen=True)
class PriorFeature:
    """What one source, independent of the tested samples, says of each pair of a tile. NaN where it is silent."""

    values: np.ndarray
    variance: np.ndarray | None = None
    """The sampling variance, if `values` are Fisher values from another cohort. Otherwise they are scores."""

    @lazy
    def is_whole(self) -> bool:
        """Whether it is silent nowhere."""
        return not np.isnan(self.values.max(initial=0))

    @classmethod
    def from_correlations(cls, r: np.ndarray, n: np.ndarray | int, rough: bool = False) -> PriorFeature:
        """Fisher values clipped to +-3. If they may be `rough`, in single precision."""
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
        """The Fisher values of all other cohorts, averaged by their precision: of all cells, or at flat places."""
        cohorts = [
            (prior_feature.values, prior_feature.variance)
            for prior_feature in self.prior_features
            if prior_feature.variance is not None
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
    """Which pairs were fitted together, or -1. None if all pairs with a prior form one group."""

    @classmethod
    def flat(cls, shape: tuple[int, ...]) -> Prior:
        return cls(np.zeros(shape, np.float32), np.full(shape, np.inf, np.float32))


class Parts(Protocol):
    """A fit that goes on in `count` parts, each a task of its own."""

    def replicates(self, index: int, count: int) -> np.ndarray:
        """Pairs x resamples of z, for one part."""

    def fit(self, replicated: np.ndarray, index: int, count: int) -> np.ndarray: ...

    def assemble(self, fits: Sequence[np.ndarray]) -> Prior: ...


@dataclass(frozen=True)
class Method(ABC):
    settings: Settings

    unused: ClassVar[tuple[str, ...]] = ()
    """The options that have no effect on it."""
    needs_cohort: ClassVar[bool] = False
    """Whether it cannot do without external correlations."""
    regresses: ClassVar[bool] = False
    """Whether it fits one regression to a tile, and so weighs each source and gives most pairs one prior variance.

    If not, it ranks pairs by their sources, which must then be in double precision, or rounding could be seen.
    """

    @abstractmethod
    def fit(self, pairs: Pairs) -> BandKernel[Prior | Parts]:
        """Each pair's prior, which must be independent of its own z. `Parts` instead, if `count_parts` is not 0."""

    def count_parts(self, n_pairs: int, has_gaps: bool) -> int:
        return 0

    def extra_bytes(self, cells: int, block: int) -> int:
        """What a worker needs for a tile, beyond what it needs with every method."""
        return 0

    def doubts(self, n: int, tile_pairs: int) -> Iterator[str]:
        """Why p-values may be too small on n samples. Raises InputError for settings that cannot be run."""
        return iter(())
