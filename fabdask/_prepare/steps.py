"""The steps that lead from a source, as a reader gives it, to a cohort that is ready to be tested.

`STEPS`, at the end of this file, lists them in order. The engine then standardises each gene and, if asked, damps the
hidden factors (_engine/standardised_cohorts.py).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fabdask._checks import as_names, split_names
from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes
from fabdask._io.options import side_options
from fabdask._io.side_tables import read_gene_labels
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs, values_of
from fabdask._options.settings import MIN_SAMPLES, Settings
from fabdask._prepare import confounding_checks
from fabdask._prepare.cohort import Cohort, Role
from fabdask._prepare.combine_subjects import Members, Subjects, combine
from fabdask._prepare.depth_decision import Depths, settle_depth
from fabdask._prepare.independence import ScannedSamples, SharedGenes
from fabdask._prepare.read_options import reading_of
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import Annotations, Covariates, aligned_columns, parse_subset, subset_rows
from fabdask._prepare.scan import Scan, ScanRequest, fingerprint, fit_transform, scan
from fabdask._stats.correlations import correlation_named
from fabdask._stats.counts import Transform
from fabdask._store.older_formats import rules
from fabdask._store.source import Source, check_limits

_COUNT_LIKE = 10
_LOG_LIKE = 25
_HOW_TO_COMBINE = {"logcpm": "sum", "residuals": "sum", "log": "mean", "none": "auto"}
_CHECKED = -1
"""The place of the checked genes among the sets of columns that a scan keeps."""


@dataclass(frozen=True)
class CohortRequest:
    """The options that differ between the cohorts of a run."""

    data: Any
    """The cohort's file or table. With None, its samples come from the file of the run's first cohort."""
    subset: Any = None
    covariates: Any = None
    role: Role = "tested"
    noun: str = "other cohort"
    """What a message calls the cohort, if it shares samples with an earlier one."""
    own_file: bool = True
    """Whether the cohort comes from the file that the run's annotations and subjects describe."""
    checks_samples: bool = True
    """Whether its samples are checked for replicates, a batch and a common shift."""

    @property
    def external(self) -> bool:
        return self.role == "external"

    def flag(self, name: str, value: object = None) -> str:
        return flag(f"external_{name}" if self.external else name, value)


class CohortBuilder:
    """One cohort on its way through `STEPS`. Between the stages, the caller chooses genes for all cohorts together.

    Making a builder runs the stage "samples", `scan` runs "values", and `finish` runs "adjustment".
    """

    # Set by the stage "samples":
    name: str
    rows: np.ndarray
    annotations: Annotations
    covariates: Covariates
    # By "values":
    request: ScanRequest
    found: Scan
    transform: Transform
    variance: np.ndarray
    # By "adjustment":
    columns: np.ndarray
    genes: list[str]
    raw_counts: bool
    usable: np.ndarray
    """The places, among the scanned samples, of those that are tested."""
    cohort: Cohort

    def __init__(self, source: Source, asked: CohortRequest, inputs: CohortInputs, settings: Settings, run_log: RunLog):
        self.source = self.origin = source
        self.asked, self.inputs, self.settings, self.run_log = asked, inputs, settings, run_log
        self.correlation = correlation_named(settings.correlation)
        self.labels: dict[str, str] = {}
        self.table: dict[str, np.ndarray] = {}
        """The columns of the table of covariates."""
        self.annotation_names: list[str] = []
        self.table_error: InputError | None = None
        """Why that table does not fit the samples. It may yet fit their subjects."""
        self.subjects: Subjects | None = None
        self.combined = "none"
        self._run("samples")

    def scan(self, columns: np.ndarray, shared: Sequence[SharedGenes] = (), checked: np.ndarray | None = None) -> None:
        """Read these columns, and what is needed to compare the samples with those of each other cohort.

        The samples are checked on the columns `checked`.
        """
        checked = checked if checked is not None and self.asked.checks_samples else columns[:0]
        tested = not self.asked.external
        signed, kept = [genes.signed for genes in shared], [*(genes.compared for genes in shared), checked]
        spread = tested and self.settings.top_variable is not None
        self.request = ScanRequest(columns, self.settings.transform_of(tested), spread, signed, kept)
        self._run("values")

    def finish(self, columns: np.ndarray, genes: list[str]) -> Cohort:
        """The cohort of these of the scanned columns, which the run calls `genes`."""
        self.columns, self.genes = columns, genes
        self._run("adjustment")
        return self.cohort

    def _run(self, stage: str) -> None:
        for step in STEPS[stage]:
            step(self)

    def keep_rows(self, keep: np.ndarray, reason: str, remedy: str) -> None:
        names, self.rows = [self.source.samples[row] for row in self.rows[~keep]], self.rows[keep]
        if len(self.rows) < MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {len(self.rows)} samples once those that {reason} are left out, and the test needs "
                f"at least {MIN_SAMPLES}. {remedy}"
            )
        self.run_log.drop(self.name, "samples", names, reason)

    def scanned_samples(self, other: int) -> ScannedSamples:
        """For comparing the samples with those of the cohort with this number among `shared`."""
        samples = ScannedSamples.of(self.source, self.name, self.rows, self.found, other, self.transform, self.origin)
        chosen_by = parse_subset(self.asked.subset, self.asked.flag("subset"))
        return replace(samples, individuals=self.subjects.names_without(chosen_by)) if self.subjects else samples

    @property
    def library_sizes(self) -> np.ndarray:
        """The library sizes of the samples that are tested."""
        sizes = self.transform.library_sizes
        return np.concatenate(self.found.totals)[self.usable] if sizes is None else sizes[self.rows]

    @cached_property
    def checked_values(self) -> np.ndarray:
        """The genes on which the samples are checked, transformed, adjusted and standardised."""
        raw, columns, sizes = self.found.kept_values(_CHECKED), self.request.kept_columns[_CHECKED], self.library_sizes

        def read(genes: slice) -> np.ndarray:
            return self.transform(raw[self.usable, genes], sizes, columns[genes])

        return confounding_checks.standardised(read, (len(sizes), len(columns)), self.cohort.design, self.correlation)

    @cached_property
    def checked_scales(self) -> np.ndarray:
        """The standard deviations of those genes after the transform, in the first samples."""
        first = slice(confounding_checks.MOST_SAMPLES)
        raw, columns = self.found.kept_values(_CHECKED)[self.usable[first]], self.request.kept_columns[_CHECKED]
        return (
            np.ma.masked_invalid(self.transform(raw, self.library_sizes[first], columns))
            .astype(float)
            .std(axis=0)
            .filled(0)
        )


def check_source(builder: CohortBuilder) -> None:
    source = builder.source
    n, n_genes = source.matrix.shape
    check_limits(n, n_genes, source.name)
    if n > 2 and source.named_samples and source.named_genes and source.samples == source.genes:
        raise InputError(
            f"{source.name} has the same names for its samples and its genes, as a correlation matrix has. Give "
            f"expression values; a published correlation matrix goes in {flag('prior_matrix')}."
        )
    builder.run_log.warn(*source.notes)


def label_genes(builder: CohortBuilder) -> None:
    """Find the symbols of a tested cohort's genes. Those that the user gives replace those in its own file."""
    if builder.asked.external:
        return
    source = builder.source
    labels = builder.labels = {
        gene: symbol for gene, symbol in zip(source.genes, source.symbols or (), strict=False) if symbol
    }
    for given in values_of(builder.inputs.gene_labels):
        table = read_gene_labels(given, side_options(builder.inputs))
        places, symbols = match_genes(source.genes, list(table)), list(table.values())
        if (places < 0).all():
            raise InputError(
                f"{flag('gene_labels')} has labels for {first_few(list(table), 3) or 'nothing'}, and none for the "
                f"genes of {source.name} ({first_few(source.genes, 3)}). Give a table from these names to symbols."
            )
        labels |= {gene: symbols[place] for gene, place in zip(source.genes, places, strict=True) if place >= 0}


def _used_annotations(builder: CohortBuilder) -> list[str]:
    named = [*as_names(builder.inputs.covariate_columns), *as_names(builder.settings.subject)]
    return [*named, *split_names(named, ()), *parse_subset(builder.asked.subset, builder.asked.flag("subset"))]


def _read_covariates(builder: CohortBuilder) -> dict[str, np.ndarray]:
    used = _used_annotations(builder) if as_names(builder.inputs.covariate_columns) else None
    return aligned_columns(builder.asked.covariates, used, builder.source, builder.inputs, builder.run_log)


def read_sample_tables(builder: CohortBuilder) -> None:
    source, asked, inputs = builder.source, builder.asked, builder.inputs
    described = inputs.annotations if asked.own_file or parse_subset(asked.subset, asked.flag("subset")) else None
    extra = aligned_columns(described, _used_annotations(builder), source, inputs, builder.run_log)
    try:
        builder.table = _read_covariates(builder)
    except InputError as error:
        builder.table_error = error
    builder.annotations = Annotations(source, {**builder.table, **extra})
    builder.annotation_names = [*builder.table, *extra, *source.annotations]
    if builder.table_error and not builder.settings.subject:
        raise builder.table_error


def choose_samples(builder: CohortBuilder) -> None:
    wanted = parse_subset(builder.asked.subset, builder.asked.flag("subset"))
    builder.rows = subset_rows(builder.source, builder.annotations, wanted, builder.run_log)
    builder.name = builder.source.name + "".join(f" [{name}={'|'.join(values)}]" for name, values in wanted.items())


def combine_subjects(builder: CohortBuilder) -> None:
    """Sum the counts of each subject's samples, or average other values. Another file may have no subjects."""
    annotations, asked = builder.annotations, builder.asked
    by = split_names(builder.settings.subject, annotations)
    if not by or not (asked.own_file or all(name in annotations for name in by)):
        if builder.table_error:
            raise builder.table_error
        return
    subjects = builder.subjects = Subjects(builder.source, builder.rows, annotations, by, builder.name, builder.run_log)
    how = _HOW_TO_COMBINE[builder.settings.transform_of(not asked.external)] if rules().averages_subjects else "sum"
    builder.source, builder.combined = combine(builder.source, subjects.rows, subjects.codes, subjects.names, how)
    builder.rows = np.arange(len(subjects.names))
    builder.name += f", {'summed' if builder.combined == 'sum' else 'averaged'} by {subjects.title}"
    # With one annotation, each subject is a category of its own, which cannot be adjusted for.
    needed = split_names(builder.inputs.covariate_columns, annotations) or [
        name for name in builder.table if [name] != by
    ]
    builder.table = {
        name: subjects.constant_annotation(name, annotations[name]) for name in needed if name in annotations
    }
    if builder.table_error:
        builder.table |= _read_covariates(builder)
    described = {name: subjects.constant_annotation(name, annotations[name]) for name in by} | builder.table
    builder.annotations, builder.annotation_names = Annotations(builder.source, described), list(described)


def choose_covariates(builder: CohortBuilder) -> None:
    annotations = builder.annotations
    names = split_names(builder.inputs.covariate_columns, annotations) or list(builder.table)
    if not builder.asked.own_file and (lacking := [column for column in names if column not in annotations]):
        builder.run_log.warn(
            f"{builder.name} is not adjusted for {first_few(lacking)}, of which its samples have no record."
        )
        names = [column for column in names if column not in lacking]
    builder.covariates = Covariates.chosen(builder.table, annotations, names, builder.inputs)
    if builder.subjects and not builder.asked.external:
        builder.subjects.warn_of_shared_levels(names)


def check_size(builder: CohortBuilder) -> None:
    n, n_genes = len(builder.rows), len(builder.source.genes)
    builder.run_log.inform(f"{builder.name}: {n:,} samples x {n_genes:,} genes")
    if n < MIN_SAMPLES or n_genes < (1 if getattr(builder.inputs, "against", None) is not None else 2):
        remedy = (
            "Give samples of more donors or other subjects."
            if builder.subjects
            else f"Check the orientation ({flag('genes')}), or give more data."
        )
        raise InputError(
            f"{builder.name} has {n:,} samples x {n_genes:,} genes, and the test needs at least {MIN_SAMPLES} samples "
            f"and 2 genes. {remedy}"
        )


def drop_samples_without_covariates(builder: CohortBuilder) -> None:
    known = {column: has[builder.rows] for column, has in builder.covariates.known().items()}
    if gapped := {column: has for column, has in known.items() if not has.all()}:
        remedy = f"Complete the table, or name other columns with {flag('covariate_columns')}."
        builder.keep_rows(
            np.logical_and.reduce([*gapped.values()]), f"lack a covariate ({first_few([*gapped], 3)})", remedy
        )


def scan_values(builder: CohortBuilder) -> None:
    builder.found = scan(builder.source, builder.rows, builder.request)


def fit_count_transform(builder: CohortBuilder) -> None:
    """Estimate size factors or dispersions, from all genes of the source."""
    builder.transform, builder.variance = fit_transform(builder.source, builder.rows, builder.request, builder.found)


def check_scale(builder: CohortBuilder) -> None:
    """Note whether the values look like raw counts, and warn if the transform does not suit them."""
    found, asked, run_log = builder.found, builder.asked, builder.run_log
    low, high = np.fmin.reduce(found.low), np.fmax.reduce(found.high)
    builder.raw_counts = bool(found.whole_numbers and low >= 0 and high > _COUNT_LIKE)
    if builder.transform.kind == "none" and builder.raw_counts:
        (run_log.warn if builder.asked.external else run_log.warn_of_validity)(
            f"{builder.name} looks like raw counts, in which sequencing depth makes all genes correlate. Use "
            f"{asked.flag('transform', 'logcpm')} for bulk samples, or {asked.flag('transform', 'residuals')} for "
            "single cells."
        )
    elif builder.transform.kind != "none" and not found.whole_numbers and high < _LOG_LIKE:
        run_log.warn(
            f"{builder.name} looks as if it is on a log scale already: its largest value is {high:.3g}. If so, use "
            f"{asked.flag('transform', 'none')}."
        )


def drop_unusable_samples(builder: CohortBuilder) -> None:
    """Leave out the samples that missing values or a lack of counts rule out, and make a cohort of the rest."""
    found, source, present = builder.found, builder.source, builder.columns[builder.columns >= 0]
    stamp = fingerprint(found.digest, source.genes, [source.samples[row] for row in builder.rows])
    gaps, left = np.concatenate(found.gaps), np.arange(len(builder.rows))
    if gaps.any() and len(present) < len(builder.request.columns):
        gaps = np.concatenate(scan(source, builder.rows, ScanRequest(present, "none", False, [])).gaps)
    requirements = [(gaps < len(present), "have no values", "Check the file.")]
    if builder.settings.missing == "complete":
        requirements = [
            (gaps == 0, "have a missing value", f"Use {flag('missing', 'pairwise')}, or {flag('min_observed')}.")
        ]
    if builder.transform.needs_totals:
        requirements.append((np.concatenate(found.totals) > 0, "have no counts", "Check the file."))
    for keep, reason, remedy in requirements:
        builder.keep_rows(keep[left], reason, remedy)
        left = left[keep[left]]
    builder.usable, subjects = left, builder.subjects
    builder.cohort = Cohort(
        source,
        builder.name,
        builder.genes,
        builder.rows,
        builder.columns,
        builder.transform,
        builder.correlation,
        builder.asked.role,
        reading_of(builder.inputs, builder.asked.data, getattr(builder.inputs, "against", None)),
        has_gaps=bool(gaps[left].any()),
        density=float(found.nonzero.sum() / max(found.observed.sum(), 1)),
        single=found.single and builder.transform.kind == "none",
        fingerprint=stamp,
        members=Members(builder.origin, subjects.rows, subjects.codes) if subjects else None,
        combined=builder.combined,
    )


def adjust_for_covariates(builder: CohortBuilder) -> None:
    used, rows = builder.covariates.columns, builder.rows
    builder.cohort = replace(
        builder.cohort,
        covariates=list(used),
        design=builder.covariates.design(rows, builder.correlation, builder.run_log),
        covariates_fingerprint=fingerprint({name: each[rows].tolist() for name, each in used.items()}) if used else "",
    )


def check_degrees_of_freedom(builder: CohortBuilder) -> None:
    cohort = builder.cohort
    if cohort.n - cohort.n_covariates < MIN_SAMPLES:
        raise InputError(
            f"{builder.name} has {cohort.n} samples, and its covariates use up {cohort.n_covariates} of them; "
            f"at least {MIN_SAMPLES} must be left for the test. Use fewer covariates."
        )


def adjust_for_depth(builder: CohortBuilder) -> None:
    depths = Depths(builder.library_sizes, np.concatenate(builder.found.detected)[builder.usable], builder.raw_counts)
    cohort = builder.cohort = settle_depth(
        builder.cohort, depths, builder.settings, not builder.asked.external, builder.run_log
    )
    findings = {"independent": "do not depend on", "adjusted": "were adjusted for", "depend": "depend on"}
    if cohort.depth in findings and not builder.asked.external:
        finding = f"The genes of {cohort.name} {findings[cohort.depth]} sequencing depth."
        builder.run_log.record_check("sequencing depth", cohort.depth != "depend", finding)


def allow_for_replicates(builder: CohortBuilder) -> None:
    """Where one annotation names the subjects, the user has said which samples are independent."""
    if builder.asked.checks_samples and not (builder.subjects and len(builder.subjects.by) == 1):
        values, scales = builder.checked_values, builder.checked_scales
        builder.cohort = confounding_checks.allow_for_replicates(
            builder.cohort, values, scales, builder.settings, builder.run_log
        )


def warn_of_broad_factors(builder: CohortBuilder) -> None:
    """`adjust_hidden` damps both kinds. Where depth has been warned of, it is the cause of either."""
    cohort, unadjusted_counts = builder.cohort, builder.raw_counts and builder.transform.kind == "none"
    if (
        not builder.asked.checks_samples
        or builder.settings.adjust_hidden
        or unadjusted_counts
        or cohort.depth == "depend"
    ):
        return
    values = confounding_checks.varying(builder.checked_values)
    if not builder.transform.needs_totals:
        confounding_checks.warn_of_common_shift(cohort, builder.checked_values, builder.checked_scales, builder.run_log)
    annotations = {name: partial(builder.annotations.__getitem__, name) for name in builder.annotation_names}
    confounding_checks.warn_of_batch(cohort, values, annotations, builder.run_log)


STEPS: dict[str, tuple[Callable[[CohortBuilder], None], ...]] = {
    "samples": (
        check_source,
        label_genes,
        read_sample_tables,
        choose_samples,
        combine_subjects,
        choose_covariates,
        check_size,
        drop_samples_without_covariates,
    ),
    # The caller applies the gene lists here (genes.py).
    "values": (
        scan_values,
        fit_count_transform,
    ),
    # The caller applies the gene filters here (genes.py), and checks that the cohorts share no samples.
    "adjustment": (
        check_scale,
        drop_unusable_samples,
        adjust_for_covariates,
        check_degrees_of_freedom,
        adjust_for_depth,
        check_degrees_of_freedom,
        allow_for_replicates,
        warn_of_broad_factors,
    ),
}
