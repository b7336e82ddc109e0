"""Which samples and genes of each cohort take part, and the checks on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fabdask._errors import InputError
from fabdask._options import MIN_SAMPLES, Settings
from fabdask._plan.independence import Surveyed, check_cohorts
from fabdask._plan.inputs import Inputs
from fabdask._plan.journal import Journal
from fabdask._plan.sample_facts import Annotations, Covariates, aligned_columns, parse_subset, subset_rows
from fabdask._plan.survey import Questions, Survey, fingerprint, survey
from fabdask._readers.expression import read_expression
from fabdask._readers.names import match_genes, suggest
from fabdask._storage.source import Source, check_limits
from fabdask._words import as_names, few

_SIGNATURE_GENES = 1024
_COUNT_LIKE = 10
_LOG_LIKE = 25


@dataclass(frozen=True)
class Cohort:
    """The part of a source that takes part."""

    source: Source
    name: str
    rows: np.ndarray
    columns: np.ndarray
    """For each tested gene, its column in the source, or -1."""
    covariates: list[str]
    design: np.ndarray | None
    has_gaps: bool
    density: float
    single: bool
    fingerprint: str
    covariates_fingerprint: str

    @property
    def n(self) -> int:
        return len(self.rows)

    @property
    def n_covariates(self) -> int:
        return 0 if self.design is None else self.design.shape[1] - 1


@dataclass(frozen=True)
class Cohorts:
    tested: Cohort
    external: Cohort | None
    genes: list[str]
    """In the order of the tiles: genes of interest first."""
    n_rows: int


@dataclass
class _Draft:
    """A cohort whose samples and genes are still being narrowed down."""

    source: Source
    name: str
    rows: np.ndarray
    covariates: Covariates
    journal: Journal
    transform_flag: str

    def keep_rows(self, keep: np.ndarray, reason: str, remedy: str) -> None:
        names, self.rows = [self.source.samples[row] for row in self.rows[~keep]], self.rows[keep]
        if len(self.rows) < MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {len(self.rows)} samples once those that {reason} are left out, and the test needs "
                f"at least {MIN_SAMPLES}. {remedy}"
            )
        self.journal.drop(self.name, "samples", names, reason)

    def surveyed(self, found: Survey) -> Surveyed:
        return Surveyed(self.source, self.name, self.rows, found)

    def _check_scale(self, found: Survey, transform: str) -> None:
        low, high = np.fmin.reduce(found.low), np.fmax.reduce(found.high)
        if transform == "none" and found.whole_numbers and low >= 0 and high > _COUNT_LIKE:
            self.journal.warn(
                f"{self.name} looks like raw counts, in which sequencing depth makes all genes correlate. "
                f"Use {self.transform_flag} logcpm, or normalise the data first."
            )
        elif transform != "none" and not found.whole_numbers and high < _LOG_LIKE:
            self.journal.warn(
                f"{self.name} looks as if it is on a log scale already: its largest value is {high:.3g}. "
                f"If so, use {self.transform_flag} none."
            )

    def finish(self, found: Survey, questions: Questions, columns: np.ndarray, settings: Settings) -> Cohort:
        """Drop the samples that the gaps rule out. `found` answers `questions`, of which `columns` are kept."""
        present = columns[columns >= 0]
        stamp = fingerprint(found.digest, self.source.genes, [self.source.samples[row] for row in self.rows])
        self._check_scale(found, questions.transform)
        gaps = np.concatenate(found.gaps)
        if gaps.any() and len(present) < len(questions.columns):
            gaps = np.concatenate(survey(self.source, self.rows, replace(questions, columns=present)).gaps)
        keep = gaps == 0 if settings.missing == "complete" else gaps < len(present)
        if settings.missing == "complete":
            self.keep_rows(keep, "have a missing value", "Use --missing pairwise, or --min-observed.")
        else:
            self.keep_rows(keep, "have no values", "Check the file.")
        if questions.transform == "logcpm":
            counted = np.concatenate(found.counted)[keep]
            self.keep_rows(counted, "have no counts", "Check the file.")
            gaps = gaps[keep][counted]
        else:
            gaps = gaps[keep]
        design = self.covariates.design(self.rows, settings.correlation == "spearman", self.journal)
        if design is not None and len(self.rows) - design.shape[1] + 1 < MIN_SAMPLES:
            raise InputError(
                f"{self.name} has {len(self.rows)} samples, and its covariates use up {design.shape[1] - 1} of them; "
                f"the test needs {MIN_SAMPLES} more. Use fewer covariates."
            )
        columns_used = self.covariates.columns
        return Cohort(
            self.source,
            self.name,
            self.rows,
            columns,
            covariates=list(columns_used),
            design=design,
            has_gaps=bool(gaps.any()),
            density=float(found.nonzero.sum() / max(found.observed.sum(), 1)),
            single=found.single and questions.transform == "none",
            fingerprint=stamp,
            covariates_fingerprint=fingerprint({name: c[self.rows].tolist() for name, c in columns_used.items()})
            if columns_used
            else "",
        )


def _draft(source: Source, inputs: Inputs, journal: Journal, external: bool) -> _Draft:
    n, n_genes = source.matrix.shape
    check_limits(n, n_genes, source.name)
    if n > 2 and source.named_samples and source.named_genes and source.samples == source.genes:
        raise InputError(
            f"{source.name} has the same names for its samples and its genes, as a correlation matrix has. Give "
            "expression values; a published correlation matrix goes in --prior-matrix."
        )
    journal.warn(*source.notes)
    subset = inputs.external_subset if external else inputs.subset
    wanted = parse_subset(subset, "--external-subset" if external else "--subset")
    own_file = not external or inputs.external is None
    table = inputs.external_covariates if external else inputs.covariates
    table = inputs.covariates if table is None and own_file else table
    names = as_names(inputs.covariate_columns)
    used = [*names, *wanted]
    columns = {} if table is None else aligned_columns(table, used if names else None, source, inputs, journal)
    described = inputs.annotations is not None and (own_file or bool(wanted))
    extra = aligned_columns(inputs.annotations, used, source, inputs, journal) if described else {}
    annotations = Annotations(source, {**columns, **extra})
    rows = subset_rows(source, annotations, wanted, journal)
    name = source.name + "".join(f" [{column}={'|'.join(values)}]" for column, values in wanted.items())
    journal.observer.inform(f"{name}: {len(rows):,} samples x {n_genes:,} genes")
    if len(rows) < MIN_SAMPLES or n_genes < 2:
        raise InputError(
            f"{name} has {len(rows):,} samples x {n_genes:,} genes, and the test needs at least {MIN_SAMPLES} samples "
            "and 2 genes. Check the orientation (--genes), or give more data."
        )
    if not names:
        names = list(columns)
    elif not own_file and (lacking := [column for column in names if column not in annotations]):
        journal.warn(f"{name} is not adjusted for {few(lacking)}, of which its samples have no record.")
        names = [column for column in names if column not in lacking]
    covariates = Covariates.chosen(columns, annotations, names, inputs)
    draft = _Draft(source, name, rows, covariates, journal, "--external-transform" if external else "--transform")
    if gapped := {column: known[rows] for column, known in covariates.known().items() if not known[rows].all()}:
        remedy = "Complete the table, or name other columns with --covariate-columns."
        draft.keep_rows(np.logical_and.reduce([*gapped.values()]), f"lack a covariate ({few([*gapped], 3)})", remedy)
    return draft


def find_genes(listed: Any, source: Source, flag: str, inputs: Inputs, journal: Journal) -> np.ndarray:
    """The columns of the genes in a list, in the source's order."""
    from fabdask._readers.side_tables import read_gene_list

    names = read_gene_list(listed, inputs.side_options())
    places = match_genes(names, source.genes)
    unknown = [name for name, place in zip(names, places, strict=True) if place < 0]
    if len(unknown) == len(names):
        near = suggest(names[0], source.genes) if names else []
        raise InputError(
            f"No gene of {flag} ({few(names, 3) or 'it is empty'}) is in {source.name} ({few(source.genes, 3)}). "
            + (f"Did you mean {' or '.join(near[:3])}?" if near else "Use the same kind of gene name in both.")
        )
    if unknown:
        journal.warn(f"Genes of {flag} that are not in {source.name} ({len(unknown):,}): {few(unknown)}.")
    return np.unique(places[places >= 0])


def match_source(genes: list[str], tested: Source, other: Source, journal: Journal) -> np.ndarray:
    """For each of these tested genes its column in another source, or -1."""
    if tested.named_genes and other.named_genes:
        places = match_genes(genes, other.genes)
    elif len(tested.genes) == len(other.genes):
        if tested.named_genes or other.named_genes:
            journal.warn(f"{other.name} is matched to {tested.name} by position, as one of them has no gene names.")
        places = match_genes(genes, tested.genes)
    else:
        raise InputError(
            f"{tested.name} has {len(tested.genes):,} genes and {other.name} has {len(other.genes):,}. Without gene "
            "names they can only be matched by position. Name the genes in both, as DataFrames do."
        )
    if np.count_nonzero(places >= 0) < 2:
        remedy = "Use the same kind of gene name in both, and check each orientation (--genes, --external-genes)."
        if len({gene.upper() for gene in genes} & {gene.upper() for gene in other.genes}) > 1:
            remedy = "Some differ only in case, as mouse and human symbols do. Translate one set of names to the other."
        raise InputError(
            f"{tested.name} ({few(genes, 3)}) and {other.name} ({few(other.genes, 3)}) have no shared genes, or only "
            f"one. {remedy}"
        )
    return places


def _filter(draft: _Draft, columns: np.ndarray, found: Survey, wanted: np.ndarray, settings: Settings) -> np.ndarray:
    """Which of the surveyed columns pass the filters. Genes of interest need not be among the most variable."""
    keep = np.ones(len(columns), dtype=bool)

    def require(passes: np.ndarray, reason: str) -> None:
        names = [draft.source.genes[column] for column in columns[keep & ~passes]]
        draft.journal.drop(draft.name, "genes", names, reason, warn=False)
        lost = [draft.source.genes[column] for column in columns[keep & ~passes & wanted]]
        if lost:
            draft.journal.warn(f"Genes of interest that {reason} are left out ({len(lost):,}): {few(lost)}.")
        keep[~passes] = False

    require(found.observed >= settings.min_observed, f"have fewer than {settings.min_observed} observed values")
    require(found.nonzero >= settings.min_nonzero, f"have fewer than {settings.min_nonzero} non-zero values")
    if settings.top_variable is not None:
        variance = np.where(keep, found.squares / np.maximum(found.observed - 1, 1), -1)
        top = np.isin(np.arange(len(columns)), np.argsort(-variance, kind="stable")[: settings.top_variable])
        require(top | wanted, f"are not among the {settings.top_variable:,} most variable")
    usable = keep & (found.high > found.low) & (found.observed >= MIN_SAMPLES)
    if np.count_nonzero(usable) < 2 or (wanted.any() and not (usable & wanted).any()):
        raise InputError(
            f"{draft.name} has no pair to test: too few genes vary, have {MIN_SAMPLES} observed values and pass the "
            "filters. Check the file, or relax --gene-list, --min-observed and --min-nonzero."
        )
    return keep


def choose_cohorts(inputs: Inputs, settings: Settings, journal: Journal) -> Cohorts:
    """Read both cohorts, narrow them down, and check them."""
    source = read_expression(inputs.data, inputs.cohort_options())
    tested, external = _draft(source, inputs, journal, external=False), None
    if inputs.external is not None:
        other = read_expression(inputs.external, inputs.cohort_options(external=True))
        if other.name.startswith("the "):  # It has no file name to tell it from the tested cohort.
            other = replace(other, name=other.name.replace("the ", "the external ", 1))
        external = _draft(other, inputs, journal, external=True)
    elif parse_subset(inputs.external_subset, "--external-subset"):
        external = _draft(source, inputs, journal, external=True)
    known = {name for draft in (tested, external) if draft for name in draft.covariates.columns}
    if unknown := [name for name in as_names(inputs.categorical) if name not in known]:
        raise InputError(f"--categorical names {few(unknown)}, not among the covariates ({few(sorted(known), 20)}).")
    if external and tested.covariates.columns and not external.covariates.columns:
        journal.observer.inform(f"{external.name} is not adjusted; --external-covariates may make it a better prior")

    columns, interest = np.arange(len(source.genes)), np.zeros(0, dtype=int)
    if inputs.genes_of_interest is not None:
        interest = find_genes(inputs.genes_of_interest, source, "--genes-of-interest", inputs, journal)
    if inputs.gene_list is not None:
        listed = np.union1d(find_genes(inputs.gene_list, source, "--gene-list", inputs, journal), interest)
        names = [source.genes[column] for column in np.setdiff1d(columns, listed)]
        journal.drop(tested.name, "genes", names, "are not in the gene list", warn=False)
        columns = listed
    theirs = np.full(len(columns), -1)
    if external:
        theirs = match_source([source.genes[column] for column in columns], source, external.source, journal)
    shared = np.flatnonzero(theirs >= 0)
    shared = shared[:: len(shared) // _SIGNATURE_GENES + 1]

    questions = Questions(columns, settings.transform, settings.top_variable is not None, columns[shared])
    found = survey(source, tested.rows, questions)
    wanted = np.isin(columns, interest)
    keep = _filter(tested, columns, found, wanted, settings)
    order = np.flatnonzero(keep)[np.argsort(~wanted[keep], kind="stable")]
    genes = [source.genes[column] for column in columns[order]]

    second = None
    if external:
        matched = theirs[order]
        if np.count_nonzero(matched >= 0) < 2:
            raise InputError(f"No shared genes pass the filters. Relax them, or leave out {external.name}.")
        asked = Questions(np.sort(matched[matched >= 0]), settings.transform_of(tested=False), False, theirs[shared])
        answer = survey(external.source, external.rows, asked)
        check_cohorts(tested.surveyed(found), external.surveyed(answer), len(shared), journal)
        second = external.finish(answer, asked, matched, settings)
        if 2 * len(asked.columns) < len(genes):
            journal.warn(
                f"Only {len(asked.columns):,} of {len(genes):,} genes are in {external.name}; it cannot help the "
                "pairs of the others. If you expected more, check that both use the same kind of gene name."
            )
    first = tested.finish(found, questions, columns[order], settings)
    return Cohorts(first, second, genes, int(np.count_nonzero(wanted[keep])) or len(genes))
