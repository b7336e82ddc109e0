"""Puts the features of a second table in front of a cohort's genes, so that the pairs across can be tested."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from fabdask._checks import split_names
from fabdask._errors import InputError
from fabdask._io.gene_names import match_across, match_genes
from fabdask._messages import command, first_few, flag
from fabdask._options.inputs import CohortInputs, Inputs, tables_of
from fabdask._options.settings import MIN_SAMPLES
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.combine_subjects import Members, combine
from fabdask._prepare.scan import ScanRequest, fingerprint, scan
from fabdask._prepare.second_table import Part, SecondTable, SideBySide, looks_like_counts, read_second_table
from fabdask._prepare.steps import CohortBuilder
from fabdask._stats.counts import Transform
from fabdask._store.source import Source, bands


def check_options(inputs: Inputs) -> None:
    if inputs.against is None:
        if inputs.external_against is not None or inputs.against_columns is not None:
            raise InputError(
                f"{flag('external_against')} and {flag('against_columns')} describe a second table. Add "
                f"{flag('against')}."
            )
    elif inputs.genes_of_interest is not None:
        raise InputError(
            f"With {flag('against')}, every pair has one gene, so choose the genes with {flag('gene_list')}."
        )
    elif inputs.prior_matrix is not None:
        raise InputError(
            f"{flag('prior_matrix')} holds pairs of genes, and {flag('against')} tests none of those. Give an "
            f"external cohort that has both tables, or {flag('prior_pairs')}."
        )


def read_matched_table(
    given: Any,
    source: Source,
    rows: np.ndarray,
    members: Members | None,
    inputs: CohortInputs,
    levels: dict[str, list[str]] | None = None,
) -> SecondTable:
    """Read a second table. If the samples are subjects, it may describe their `members`, whose values are averaged."""
    try:
        return read_second_table(given, source, rows, inputs, levels)
    except InputError:
        if members is None:
            raise
    table = read_second_table(given, members.source, members.rows, inputs, levels)
    part = Part(table.source.matrix, table.rows[members.rows], np.arange(len(table.source.genes)), Transform())
    by_member = replace(table.source, matrix=part, samples=[""] * len(members.rows), location=None)
    means, _ = combine(by_member, np.arange(len(members.rows)), members.codes, source.samples, "mean")
    return replace(table, source=means, rows=np.arange(len(source.samples)))


class Against:
    """Make one before the tested cohort's values are looked at, since it narrows down the samples."""

    def __init__(self, inputs: Inputs, tested: CohortBuilder) -> None:
        self._inputs, self._run_log = inputs, tested.run_log
        members = tested.subjects and Members(tested.origin, tested.subjects.rows, tested.subjects.codes)
        self.table = table = read_matched_table(inputs.against, tested.source, tested.rows, members or None, inputs)
        self.name = "the second table" if table.source.name.startswith("the ") else table.source.name
        self._run_log.warn(*table.source.notes)
        self.features = titles = table.source.genes
        if inputs.against_columns is None:
            remedy = (
                f"To test such a trait, add a column of 0 and 1 for each level, or give it to {command('modules')}."
            )
            self._run_log.drop(self.name, "columns", table.unusable, "hold text other than two levels", remedy=remedy)
        else:
            self.features = wanted = split_names(inputs.against_columns, [*titles, *table.unusable])
            if not wanted or (unknown := [name for name in wanted if name not in titles]):
                raise InputError(
                    f"{flag('against_columns')} names {first_few(unknown) if wanted else 'nothing'}, which {self.name} "
                    f"does not have as numbers or as text with two values. Choose from: {first_few(titles, 40)}."
                )
        self._columns = match_genes(self.features, titles)
        self.levels = {name: levels for name, levels in table.levels.items() if name in self.features}
        part = Part(table.source.matrix, table.rows[tested.rows], self._columns, Transform())
        seen = np.concatenate([np.isfinite(part.read(rows)).sum(axis=1) for rows in bands(*part.shape)])
        remedy = f"Check that {self.name} and {tested.name} name their samples alike."
        tested.keep_rows(seen > 0, f"have no values in {self.name}", remedy)
        if tested.settings.missing == "complete":
            reason = f"have a missing value in {self.name}"
            tested.keep_rows(seen[seen > 0] == len(self.features), reason, f"Use {flag('missing', 'pairwise')}.")

    def join_tested(self, cohort: Cohort, genes: list[str]) -> Cohort:
        return self._join(cohort, genes, self.table, self._columns, tested=True)

    def join_external(self, cohort: Cohort, genes: list[str], number: int, count: int) -> Cohort:
        """Its features are in its own second table, or else in the tested cohort's, or else among its columns."""
        given: list[Any] = tables_of(self._inputs.external_against)
        if len(given) not in (0, 1, count):
            raise InputError(
                f"There are {len(given)} tables of {flag('external_against')} for {count} external cohorts. Give one "
                "table of all their samples, or one for each cohort, in the same order."
            )
        inputs, source, levels = self._inputs, cohort.source, self.table.levels
        table = SecondTable(source, np.arange(len(source.samples)))
        if given:
            table = read_second_table(
                given[number % len(given)], source, cohort.rows, inputs, levels, option="external_against"
            )
            self._run_log.warn(*table.source.notes)
        elif source.named_samples:
            with contextlib.suppress(InputError):  # It may have none of these samples.
                shared = read_second_table(inputs.against, source, cohort.rows, inputs, levels)
                table = shared if np.count_nonzero(shared.rows[cohort.rows] >= 0) >= MIN_SAMPLES else table
        columns = match_across(self.features, table.source.genes)
        if (columns < 0).all():
            raise InputError(
                f"The external cohort ({cohort.name}) has none of the features of {self.name} "
                f"({first_few(self.features, 3)}). Give them for its samples with {flag('external_against')}."
            )
        return self._join(cohort, genes, table, columns, tested=False)

    def _join(self, cohort: Cohort, genes: list[str], table: SecondTable, columns: np.ndarray, tested: bool) -> Cohort:
        transform = cohort.transform if table.source is cohort.source else Transform()
        left = Part(table.source.matrix, table.rows[cohort.rows], columns, transform)
        rows, samples, present = np.arange(cohort.n), cohort.samples, np.flatnonzero(columns >= 0)
        found = scan(Source(left, samples, self.features, self.name), rows, ScanRequest(present, "none", False, []))
        if tested and looks_like_counts(found.whole_numbers, found.low, found.high):
            self._run_log.warn_of_validity(
                f"{self.name} looks like raw counts, in which sequencing depth makes all features correlate, and "
                f"{flag('transform')} applies only to the genes. Normalise it first."
            )
        matrix = SideBySide(left, Part(cohort.source.matrix, cohort.rows, cohort.columns, cohort.transform))
        source = Source(matrix, samples, [*self.features, *genes], cohort.source.name)
        return replace(
            cohort,
            source=replace(source, named_genes=cohort.source.named_genes),
            rows=rows,
            columns=np.where(np.append(columns, cohort.columns) < 0, -1, np.arange(matrix.shape[1])),
            transform=Transform(),
            has_gaps=cohort.has_gaps or bool((found.observed < cohort.n).any()),
            single=False,
            fingerprint=fingerprint(cohort.fingerprint, found.digest, self.features, columns),
            without_features=cohort,
        )
