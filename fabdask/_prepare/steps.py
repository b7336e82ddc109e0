"""One cohort, while its samples are being narrowed down."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fabdask._checks import as_names, split_names
from fabdask._errors import InputError
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs
from fabdask._options.settings import MIN_SAMPLES, CohortSettings
from fabdask._prepare import subjects
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.depth import Depths, settle_depth
from fabdask._prepare.genes import gene_labels
from fabdask._prepare.independence import ScannedSamples
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import Annotations, Covariates, aligned_columns, parse_subset, subset_rows
from fabdask._prepare.scan import ScanRequest, fingerprint, fit_transform, scan
from fabdask._stats.correlations import correlation_named
from fabdask._store.source import Source, check_limits

_COUNT_LIKE = 10
_LOG_LIKE = 25


@dataclass(frozen=True)
class Role:
    """The options that differ between the cohorts of a run."""

    subset: Any
    covariates: Any
    external: bool = False
    own_file: bool = True
    """Whether it comes from the tested file."""

    def flag(self, name: str, value: object = None) -> str:
        return flag(f"external_{name}" if self.external else name, value)


class CohortBuilder:
    """Make one, `look` at its values, and `finish` it."""

    def __init__(self, source: Source, role: Role, inputs: CohortInputs, settings: CohortSettings, run_log: RunLog):
        _check_shape(source)
        run_log.warn(*source.notes)
        self.source = self.origin = source
        self.role, self.settings, self.run_log = role, settings, run_log
        self.cells: tuple[list[str], np.ndarray, np.ndarray] | None = None
        self.labels = {} if role.external else gene_labels(source, inputs)
        self._choose_samples(inputs)
        n, n_genes = len(self.rows), len(source.genes)
        run_log.observer.inform(f"{self.name}: {n:,} samples x {n_genes:,} genes")
        if n < MIN_SAMPLES or n_genes < (1 if getattr(inputs, "against", None) is not None else 2):
            remedy = (
                "Give cells of more donors."
                if self.cells
                else f"Check the orientation ({flag('genes')}), or give more data."
            )
            raise InputError(
                f"{self.name} has {n:,} samples x {n_genes:,} genes, and the test needs at least {MIN_SAMPLES} samples "
                f"and 2 genes. {remedy}"
            )
        known = {column: has[self.rows] for column, has in self.covariates.known().items()}
        if gapped := {column: has for column, has in known.items() if not has.all()}:
            remedy = f"Complete the table, or name other columns with {flag('covariate_columns')}."
            self.keep_rows(
                np.logical_and.reduce([*gapped.values()]), f"lack a covariate ({first_few([*gapped], 3)})", remedy
            )

    def _choose_samples(self, inputs: CohortInputs) -> None:
        source, role, run_log, donor = self.source, self.role, self.run_log, self.settings.pseudobulk
        wanted, named = parse_subset(role.subset, role.flag("subset")), as_names(inputs.covariate_columns)
        used = [*named, *split_names(named, ()), *wanted, *filter(None, [donor])]
        described = inputs.annotations if role.own_file or wanted else None
        extra = aligned_columns(described, used, source, inputs, run_log)
        table: dict[str, np.ndarray] = {}
        by_donor = None
        try:
            table = aligned_columns(role.covariates, used if named else None, source, inputs, run_log)
        except InputError as error:
            if not donor:
                raise
            by_donor = error  # The table may describe the donors, and not their cells.
        annotations = Annotations(source, {**table, **extra})
        self.rows = subset_rows(source, annotations, wanted, run_log)
        self.name = source.name + "".join(f" [{column}={'|'.join(values)}]" for column, values in wanted.items())
        if donor and (role.own_file or donor in annotations):
            sums = subjects.Sums(source, self.rows, annotations, donor, self.name, run_log)
            self.source, self.rows, self.cells = sums.source, np.arange(len(sums.source.samples)), sums.cells
            self.name += f", summed by {donor}"
            needed = split_names(named, annotations) or [name for name in table if name != donor]
            carried = {name: sums.of_donors(name, annotations[name]) for name in needed if name in annotations}
            table = carried
            if by_donor:
                table |= aligned_columns(role.covariates, used if named else None, self.source, inputs, run_log)
            annotations = Annotations(self.source, table)
        elif by_donor:
            raise by_donor
        names = split_names(named, annotations) or list(table)
        if not role.own_file and (lacking := [column for column in names if column not in annotations]):
            run_log.warn(f"{self.name} is not adjusted for {first_few(lacking)}, of which its samples have no record.")
            names = [column for column in names if column not in lacking]
        self.covariates = Covariates.chosen(table, annotations, names, inputs)

    def keep_rows(self, keep: np.ndarray, reason: str, remedy: str) -> None:
        names, self.rows = [self.source.samples[row] for row in self.rows[~keep]], self.rows[keep]
        if len(self.rows) < MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {len(self.rows)} samples once those that {reason} are left out, and the test needs "
                f"at least {MIN_SAMPLES}. {remedy}"
            )
        self.run_log.drop(self.name, "samples", names, reason)

    def look(self, request: ScanRequest) -> None:
        self.request, self.found = request, scan(self.source, self.rows, request)
        self.transform, self.variance = fit_transform(self.source, self.rows, request, self.found)

    def scanned_samples(self, other: int) -> ScannedSamples:
        """For comparing its samples with those of another cohort."""
        signatures = np.concatenate([band[other] for band in self.found.signatures])
        return ScannedSamples(self.source, self.name, self.rows, signatures, self.found.whole_numbers, self.origin)

    def _check_scale(self) -> bool:
        """Say whether the values look like raw counts, and warn if the transform does not suit them."""
        found, flag = self.found, self.role.flag
        low, high = np.fmin.reduce(found.low), np.fmax.reduce(found.high)
        counts = found.whole_numbers and low >= 0 and high > _COUNT_LIKE
        if self.transform.kind == "none" and counts:
            (self.run_log.warn if self.role.external else self.run_log.warn_of_validity)(
                f"{self.name} looks like raw counts, in which sequencing depth makes all genes correlate. Use "
                f"{flag('transform', 'logcpm')} for bulk samples, or {flag('transform', 'residuals')} for single "
                "cells."
            )
        elif self.transform.kind != "none" and not found.whole_numbers and high < _LOG_LIKE:
            self.run_log.warn(
                f"{self.name} looks as if it is on a log scale already: its largest value is {high:.3g}. "
                f"If so, use {flag('transform', 'none')}."
            )
        return bool(counts)

    def _drop_unusable(self, present: np.ndarray) -> tuple[np.ndarray, bool]:
        """Drop the samples that gaps or a lack of counts rule out. Say which are left, and whether they have gaps."""
        gaps, left = np.concatenate(self.found.gaps), np.arange(len(self.rows))
        if gaps.any() and len(present) < len(self.request.columns):
            gaps = np.concatenate(scan(self.source, self.rows, replace(self.request, columns=present)).gaps)
        rules = [(gaps < len(present), "have no values", "Check the file.")]
        if self.settings.missing == "complete":
            rules = [
                (gaps == 0, "have a missing value", f"Use {flag('missing', 'pairwise')}, or {flag('min_observed')}.")
            ]
        if self.transform.needs_totals:
            rules.append((np.concatenate(self.found.totals) > 0, "have no counts", "Check the file."))
        for keep, reason, remedy in rules:
            self.keep_rows(keep[left], reason, remedy)
            left = left[keep[left]]
        return left, bool(gaps[left].any())

    def finish(self, columns: np.ndarray) -> Cohort:
        """The cohort of these of the surveyed columns."""
        found, source = self.found, self.source
        stamp = fingerprint(found.digest, source.genes, [source.samples[row] for row in self.rows])
        raw_counts = self._check_scale()
        left, has_gaps = self._drop_unusable(columns[columns >= 0])
        used = self.covariates.columns
        cohort = Cohort(
            source,
            self.name,
            self.rows,
            columns,
            self.transform,
            covariates=list(used),
            design=self.covariates.design(self.rows, correlation_named(self.settings.correlation), self.run_log),
            has_gaps=has_gaps,
            density=float(found.nonzero.sum() / max(found.observed.sum(), 1)),
            single=found.single and self.transform.kind == "none",
            fingerprint=stamp,
            covariates_fingerprint=fingerprint({name: c[self.rows].tolist() for name, c in used.items()})
            if used
            else "",
            cells=self.cells,
        )
        self._check_freedom(cohort)
        depths = Depths(np.concatenate(found.totals)[left], np.concatenate(found.detected)[left], raw_counts)
        return self._check_freedom(settle_depth(cohort, depths, self.settings, not self.role.external, self.run_log))

    def _check_freedom(self, cohort: Cohort) -> Cohort:
        if cohort.n - cohort.n_covariates < MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {cohort.n} samples, and its covariates use up {cohort.n_covariates} of them; "
                f"the test needs {MIN_SAMPLES} more. Use fewer covariates."
            )
        return cohort


def _check_shape(source: Source) -> None:
    n, n_genes = source.matrix.shape
    check_limits(n, n_genes, source.name)
    if n > 2 and source.named_samples and source.named_genes and source.samples == source.genes:
        raise InputError(
            f"{source.name} has the same names for its samples and its genes, as a correlation matrix has. Give "
            f"expression values; a published correlation matrix goes in {flag('prior_matrix')}."
        )
