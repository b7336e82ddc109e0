"""Checks of a cohort's samples for what would make unrelated genes correlate. They use a bounded number of genes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fabdask._messages import first_few, flag
from fabdask._options.settings import MIN_SAMPLES, Settings
from fabdask._prepare.bounded_memory import read_rows
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import missing, texts
from fabdask._stats import hidden_factors, related_samples
from fabdask._stats.correlations import Correlation
from fabdask._stats.sample_structure import common_shift, split_of_first_component, typical_correlation
from fabdask._stats.standardise import standardise
from fabdask._store.source import Source

_MOST_GENES, _FEWEST_GENES = 512, 32
_STRIP_VALUES = 2**21
_ENOUGH_INDEPENDENT = 0.8
"""Replicates are allowed for if they leave an effective sample size below this share of the samples."""
MOST_SAMPLES, _FEWEST_SAMPLES = 2048, 16
_BATCH_SHARE = 0.9
_LEAST_SHIFT, _LEAST_SHIFT_SCORE = 0.015, 0.25
"""A shift matters if the correlation that it causes passes the first, and the second in standard errors."""
_UNEQUAL_NOISE = 1.3


def genes_to_check(source: Source, rows: np.ndarray, columns: np.ndarray, most_values: int = 2**24) -> np.ndarray:
    """Places among these columns: evenly spaced over those that are not mostly 0 in the first samples."""
    count = int(np.clip(most_values // len(rows), _FEWEST_GENES, _MOST_GENES))
    if len(columns) <= count:
        return np.arange(len(columns))
    first = read_rows(source.matrix, rows[:128])
    seen = np.count_nonzero(np.nan_to_num(first), axis=0)[columns]
    places = np.flatnonzero(seen >= min(len(first) / 2, np.sort(seen)[-count]))
    return places[np.linspace(0, len(places) - 1, count).round().astype(int)]


def standardised(
    read: Callable[[slice], np.ndarray], shape: tuple[int, int], design: np.ndarray | None, correlation: Correlation
) -> np.ndarray:
    """Samples x genes as they are tested, in single precision, with 0 for what is missing or cannot be tested."""
    x, width = np.empty(shape, np.float32), max(_STRIP_VALUES // shape[0], 1)
    with np.errstate(all="ignore"):  # Values may lie beyond single precision.
        for start in range(0, shape[1], width):
            genes = slice(start, start + width)
            x[:, genes] = np.nan_to_num(standardise(read(genes), design, correlation).values, posinf=0, neginf=0)
    return x


def varying(x: np.ndarray) -> np.ndarray:
    return x if (alive := x.any(axis=0)).all() else x[:, alive]


def allow_for_replicates(
    cohort: Cohort, x: np.ndarray, scales: np.ndarray, settings: Settings, run_log: RunLog
) -> Cohort:
    """The cohort with the effective sample size that its replicates leave, unless a null was asked for by name."""
    if np.count_nonzero(alive := x.any(axis=0)) < related_samples.FEWEST_GENES:
        return cohort
    groups, share = related_samples.find_replicates(varying(x), scales[alive])
    if share >= _ENOUGH_INDEPENDENT:
        run_log.record_check(
            "replicates",
            True,
            f"Few or none of the samples of {cohort.name} look like replicates, although repeated measures that are "
            "only weakly alike can be missed.",
        )
        return cohort
    allowed, samples = replace(cohort, replicates=tuple(groups), independent_share=share), cohort.samples
    names = first_few([f"({first_few([samples[row] for row in group], 4)})" for group in groups], 3)
    finding = f"Many samples of {cohort.name} look like replicates of each other: {names}."
    remedy = f"If an annotation says which samples belong together, name it with {flag('subject')}."
    if (null := settings.null) != "auto" and not settings.adjust_hidden:
        run_log.record_check("replicates", False, f"{finding} They were not allowed for.")
        run_log.warn_of_validity(
            f"{finding} With {flag('null', null)} they count as independent, so many discoveries may be false. Leave "
            f"out {flag('null')}. {remedy}"
        )
        return cohort
    if allowed.n_independent < MIN_SAMPLES:
        allowed = replace(allowed, independent_share=(MIN_SAMPLES + cohort.n_covariates) / cohort.n)
        finding += " Too few independent samples are left for a valid test."
        run_log.record_check("replicates", False, finding)
        run_log.warn_of_validity(f"{finding} The fewest that it allows were assumed. Give more independent samples.")
        return allowed
    if settings.adjust_hidden:
        finding += f" The effective sample size of {flag('adjust_hidden')} allows for that."
    else:
        finding += (
            f" The {cohort.n:,} samples therefore count as {allowed.n_independent + cohort.n_covariates:,} "
            "independent ones."
        )
    run_log.record_check("replicates", True, finding)
    run_log.warn(f"{finding} {remedy}")
    return allowed


def warn_of_common_shift(cohort: Cohort, x: np.ndarray, scales: np.ndarray, run_log: RunLog) -> None:
    """Normalisation that leaves each sample too high or too low as a whole makes all genes correlate positively.

    `scales` holds each gene's standard deviation before it was standardised.
    """
    if len(x) < _FEWEST_SAMPLES or np.count_nonzero(alive := x.any(axis=0)) < hidden_factors.FEWEST_GENES:
        return
    shift = common_shift(x[_some_rows(len(x))][:, alive] * (scales[alive] / scales[alive].max()).astype(np.float32))
    small = shift < max(_LEAST_SHIFT, _LEAST_SHIFT_SCORE / np.sqrt(len(x)))
    finding = (
        f"All genes of {cohort.name} rise and fall together from sample to sample, which alone gives any two of them "
        f"a correlation of about {shift:.2f}."
    )
    if small:
        finding = f"The genes of {cohort.name} share no large shift from sample to sample."
    else:
        run_log.warn_of_validity(
            f"{finding} If that is left over from normalisation, many discoveries are false. Add "
            f"{flag('adjust_hidden', True)}, or give raw counts with {flag('transform', 'logcpm')}."
        )
    run_log.record_check("common shift", small, finding)


def warn_of_batch(
    cohort: Cohort, x: np.ndarray, annotations: Mapping[str, Callable[[], np.ndarray]], run_log: RunLog
) -> None:
    """A first principal component that splits the samples in two suggests a batch that nobody named."""
    if len(x) < _FEWEST_SAMPLES or x.shape[1] < related_samples.FEWEST_GENES:
        return
    some = _some_rows(len(x))
    side, share = split_of_first_component(x[some], fewest=max(len(some) // 20, 4))
    finding = f"The first principal component of {cohort.name} does not split the samples in two."
    if share > _BATCH_SHARE:
        smaller = np.array(cohort.samples)[some][side if 2 * side.sum() < len(side) else ~side].tolist()
        finding = (
            f"The first principal component of {cohort.name} splits the samples in two, as a batch would: "
            f"{first_few(smaller, 4)} stand apart from the rest."
        )
        remedy = f"Give the batch in {flag('covariates')}"
        if name := _matching_annotation(side, cohort.rows[some], annotations):
            finding, remedy = (
                f"{finding} The split matches the annotation {name!r}.",
                f"Adjust for it with {flag('covariate_columns', name)}",
            )
        run_log.warn_of_validity(
            f"{finding} Any two genes that differ between the two groups will correlate. {remedy}, add "
            f"{flag('adjust_hidden', True)}, or test each group on its own."
        )
    run_log.record_check("batch", share <= _BATCH_SHARE, finding)


def _some_rows(n: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(n)[:MOST_SAMPLES])


def _matching_annotation(
    side: np.ndarray, rows: np.ndarray, annotations: Mapping[str, Callable[[], np.ndarray]]
) -> str | None:
    """The annotation with the fewest values that tells the side of at least 95% of the samples."""
    matches = []
    for name, read in annotations.items():
        labels = texts(read())[rows]
        levels, codes = np.unique(np.where(missing(labels), "", labels).astype(str), return_inverse=True)
        on_side = np.bincount(codes, side)
        told = np.maximum(on_side, np.bincount(codes) - on_side).sum()
        if (
            1 < len(levels) <= len(rows) / 4
            and len(rows) - told <= 0.05 * len(rows)
            and len(rows) - told < min(side.sum(), (~side).sum()) / 2
        ):
            matches.append((len(levels), -told, name))
    return min(matches)[2] if matches else None


def warn_of_unequal_noise(groups: list[Cohort], values: list[np.ndarray], run_log: RunLog) -> None:
    """Noise weakens every correlation of a group, which a comparison would report as lost co-expression."""
    alive = values[0].any(axis=0) & values[1].any(axis=0)
    if np.count_nonzero(alive) < _FEWEST_GENES:
        return
    sizes = [min(group.n_independent, MOST_SAMPLES) for group in groups]
    strengths = [typical_correlation(x[_some_rows(len(x))][:, alive], n) for x, n in zip(values, sizes, strict=True)]
    # The log of a group's typical correlation has a standard error of about 1 / sqrt(n).
    limit = max(_UNEQUAL_NOISE, np.exp(2.5 * np.sqrt(1 / sizes[0] + 1 / sizes[1])))
    unequal = max(strengths) > limit * max(min(strengths), 0.5 / np.sqrt(min(sizes)))
    finding = (
        f"The typical correlation between two genes is {strengths[0]:.2f} in {groups[0].name} and {strengths[1]:.2f} "
        f"in {groups[1].name}."
    )
    run_log.record_check("unequal noise", not unequal, finding)
    if unequal:
        run_log.warn_of_validity(
            f"{finding} If {groups[int(np.argmin(strengths))].name} is merely noisier, as shallow or degraded samples "
            "are, its weaker correlations will be reported as changes. Compare groups of like quality, for instance "
            "by downsampling counts to the same depth, and trust reversed pairs more than gained or lost ones."
        )
