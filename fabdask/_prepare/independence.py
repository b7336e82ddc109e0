"""Prior information must not come from the tested samples, or each pair would take part in its own prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._prepare.run_log import RunLog
from fabdask._store.source import Source

PROBED_GENES = 12
_FEWEST_PAIRS = 15
_HARM = "so the two are not independent, and the p-values would be wrong"


@dataclass(frozen=True)
class ScannedSamples:
    source: Source
    name: str
    rows: np.ndarray
    signatures: np.ndarray
    whole_numbers: bool
    origin: Source
    """The source as it was read, before any cells were summed."""

    def samples(self, which: np.ndarray | slice = slice(None)) -> list[str]:
        return [self.source.samples[row] for row in self.rows[which]]


def check_cohorts(
    tested: ScannedSamples,
    external: ScannedSamples,
    n_shared_genes: int,
    run_log: RunLog,
    role: str = "external cohort",
) -> None:
    """Refuse samples that both cohorts have, and warn of names that both have."""
    if tested.origin is external.origin:
        repeated = np.isin(tested.rows, external.rows)
        if tested.source is not tested.origin:  # Summed cells: the samples are the donors, whichever cells they gave.
            repeated = np.isin(tested.samples(), external.samples())
        if names := tested.samples(repeated):
            raise InputError(
                f"The {role} ({external.name}) repeats {len(names):,} tested samples ({first_few(names)}), {_HARM}. "
                f"Give a {flag('subset')} that leaves no shared samples or donors."
            )
        return
    hashes = [cohort.signatures for cohort in (tested, external)]
    names = tested.samples(np.isin(hashes[0], hashes[1]) & (hashes[0] != 0))
    # Coarse data repeat by chance, and then do so within each cohort too.
    chance = sum(np.count_nonzero(part) - len(np.unique(part[part != 0])) for part in hashes)
    coarse = tested.whole_numbers and n_shared_genes < 20
    if len(names) > (3 * chance + 5 if coarse else min(3 * chance, len(tested.rows) // 20)):
        raise InputError(
            f"The {role} ({external.name}) repeats {len(names):,} tested samples with the same values "
            f"({first_few(names)}), {_HARM}. Take the shared samples out of one of the two."
        )
    if tested.source.named_samples and external.source.named_samples:
        theirs = set(external.samples())
        if names := [name for name in tested.samples() if name in theirs]:
            run_log.warn_of_validity(
                f"The cohorts share {len(names):,} sample names ({first_few(names, 3)}), with other values. If these "
                "are the same individuals measured twice, the cohorts may not be independent, and p-values may be "
                "too small. If the names merely coincide, all is well."
            )


def check_matrix(published: np.ndarray, name: str, tested: np.ndarray) -> None:
    """Refuse correlations of a few genes that are ten times closer to the tested ones than sampling would allow."""
    import pandas as pd

    values = pd.DataFrame(tested)
    for method in ("pearson", "spearman"):
        r = values.corr(method).to_numpy()
        telling = np.triu(np.abs(r) < 0.95, 1) & ~np.isnan(published)
        errors = (published - r)[telling] / (1 - r[telling] ** 2) * np.sqrt(len(values))
        if len(errors) >= _FEWEST_PAIRS and np.mean(errors**2) < 0.01:
            raise InputError(
                f"The prior matrix ({name}) holds the correlations of the tested samples themselves, which would make "
                "the p-values too small. Give one from other samples, or leave it out."
            )
