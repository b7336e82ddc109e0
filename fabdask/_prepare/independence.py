"""Checks that the prior information does not come from the tested samples, which would make p-values too small."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.confounding_checks import genes_to_check, standardised
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.scan import Scan
from fabdask._stats.correlations import Correlation, correlation_named
from fabdask._stats.counts import Transform
from fabdask._stats.related_samples import find_copies
from fabdask._stats.standardise import standardise
from fabdask._store.source import Source

SECOND_GROUP = "second group"
PROBED_GENES = 12
_FEWEST_PAIRS = 15
_SIGNATURE_GENES, _COMPARED_VALUES, _FEWEST_GENES = 1024, 2**22, 20
_FEWEST_COPIES, _LEAST_COPIED_SHARE = 3, 0.05
"""Independent cohorts now and then have one or two samples that match by chance."""
_HARM = "so the two are not independent, and the p-values would be wrong"


@dataclass(frozen=True)
class SharedGenes:
    """The columns, in one cohort's source, of some of the genes that it shares with another cohort."""

    signed: np.ndarray
    """The columns whose values are hashed, to recognise an exact copy of a sample."""
    compared: np.ndarray
    """The columns whose values are kept, to recognise a renormalised copy."""


def shared_genes(source: Source, rows: np.ndarray, columns: list[np.ndarray], most_samples: int) -> list[SharedGenes]:
    """Choose among the genes that some cohorts have in these `columns`. `source` and `rows` are the first cohort's."""
    signed = np.arange(0, len(columns[0]), len(columns[0]) // _SIGNATURE_GENES + 1)
    compared = genes_to_check(source, rows, columns[0], _COMPARED_VALUES * len(rows) // max(len(rows), most_samples))
    return [SharedGenes(own[signed], own[compared]) for own in columns]


@dataclass(frozen=True)
class ScannedSamples:
    source: Source
    name: str
    rows: np.ndarray
    signatures: np.ndarray
    ranks: np.ndarray
    """Samples x compared genes: standardised ranks, which most ways of normalising change little."""
    whole_numbers: bool
    origin: Source
    """The source as it was read, before any subject's samples were combined."""
    individuals: list[str] | None = None
    """With subjects: who gave each sample of `source`."""

    @classmethod
    def of(
        cls, source: Source, name: str, rows: np.ndarray, found: Scan, other: int, transform: Transform, origin: Source
    ) -> ScannedSamples:
        signatures, values = np.concatenate([band[other] for band in found.signatures]), found.kept_values(other)
        if transform.needs_totals or (found.whole_numbers and np.fmin.reduce(found.low) >= 0):
            sizes = np.concatenate(found.totals) if transform.library_sizes is None else transform.library_sizes[rows]
            values = values / np.where(sizes > 0, sizes, np.nan)[:, None]
        ranks = standardised(lambda genes: values[:, genes], values.shape, None, correlation_named("spearman"))
        return cls(source, name, rows, signatures, ranks, found.whole_numbers, origin)

    def samples(self, which: np.ndarray | slice = slice(None)) -> list[str]:
        return [self.source.samples[row] for row in self.rows[which]]


def check_cohorts(tested: ScannedSamples, external: ScannedSamples, run_log: RunLog, noun: str) -> None:
    """Refuse samples that both cohorts have, and warn of names that both have."""
    if one_file := tested.origin is external.origin:
        repeated = np.isin(tested.rows, external.rows)
        if tested.individuals and external.individuals:
            repeated = np.isin(np.array(tested.individuals)[tested.rows], np.array(external.individuals)[external.rows])
        if names := tested.samples(repeated):
            raise InputError(
                f"The {noun} ({external.name}) repeats {len(names):,} tested samples ({first_few(names)}), {_HARM}. "
                f"Give a {flag('subset')} that leaves no shared samples or donors."
            )
    hashes = [cohort.signatures for cohort in (tested, external)]
    names = tested.samples(np.isin(hashes[0], hashes[1]) & (hashes[0] != 0))
    # Coarse data repeat by chance, and then do so within each cohort too. Repeats between the cohorts count only if
    # they are several times as many as those within, with a margin for a few genes of whole numbers.
    chance = sum(np.count_nonzero(part) - len(np.unique(part[part != 0])) for part in hashes)
    coarse = tested.whole_numbers and tested.ranks.shape[1] < _FEWEST_GENES
    if len(names) > (3 * chance + 5 if coarse else min(3 * chance, len(tested.rows) // 20)):
        raise InputError(
            f"The {noun} ({external.name}) repeats {len(names):,} tested samples with the same values "
            f"({first_few(names)}, of {tested.name}), {_HARM}. Take the shared samples out of one of the two."
        )
    if noun != SECOND_GROUP:  # Paired samples make a comparison conservative, so they need not be refused.
        _refuse_renormalised_copies(tested, external, run_log, noun)
    if not one_file and tested.source.named_samples and external.source.named_samples:
        theirs = set(external.samples())
        if names := [name for name in tested.samples() if name in theirs]:
            run_log.warn_of_validity(
                f"The cohorts share {len(names):,} sample names ({first_few(names, 3)}), with other values. If these "
                "are the same individuals measured twice, the cohorts may not be independent, and p-values may be "
                "too small. If the names merely coincide, all is well."
            )


def _refuse_renormalised_copies(tested: ScannedSamples, external: ScannedSamples, run_log: RunLog, noun: str) -> None:
    alive = tested.ranks.any(axis=0) & external.ranks.any(axis=0)
    if np.count_nonzero(alive) < _FEWEST_GENES:
        return
    ours, theirs, share = find_copies(tested.ranks[:, alive], external.ranks[:, alive])
    if len(ours) >= _FEWEST_COPIES and share >= _LEAST_COPIED_SHARE:
        pairs = [
            f"{one} and {other}" for one, other in zip(tested.samples(ours), external.samples(theirs), strict=True)
        ]
        raise InputError(
            f"The {noun} ({external.name}) appears to repeat samples of {tested.name}, normalised or named in another "
            f"way: {share:.0%} of the smaller cohort's samples each match one of the other's far better than any else "
            f"({first_few(pairs, 3)}). Shared samples make the p-values wrong. Take them out of one of the two, or "
            "use a cohort of other individuals."
        )
    run_log.record_check("copied samples", True, f"{external.name} is not a copy of the samples of {tested.name}.")


def check_matrix(published: np.ndarray, name: str, cohort: Cohort, genes: np.ndarray, correlation: Correlation) -> None:
    """Refuse correlations of a few genes that are ten times closer to the tested ones than sampling would allow."""
    import pandas as pd

    values = cohort.values(genes)
    plain, as_tested = pd.DataFrame(values), pd.DataFrame(standardise(values, cohort.design, correlation).values)
    for r in (table.to_numpy() for table in (plain.corr("pearson"), plain.corr("spearman"), as_tested.corr())):
        telling = np.triu(np.abs(r) < 0.95, 1) & ~np.isnan(published)
        errors = (published - r)[telling] / (1 - r[telling] ** 2) * np.sqrt(len(values))
        if len(errors) >= _FEWEST_PAIRS and np.mean(errors**2) < 0.01:
            raise InputError(
                f"The prior matrix ({name}) holds the correlations of the tested samples themselves, which would make "
                "the p-values too small. Give one from other samples, or leave it out."
            )
