"""Leave out what is surely no sample or gene, warn of what may be none, and refuse a table that needs a choice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fabdask._errors import InputError
from fabdask._readers import patterns, titles
from fabdask._readers.judging import genes as gene_rules
from fabdask._readers.judging import samples as sample_rules
from fabdask._readers.judging.excerpt import take_excerpt
from fabdask._readers.judging.families import find_families
from fabdask._readers.judging.findings import Finding, describe
from fabdask._readers.judging.kinds import Kinds
from fabdask._readers.labels import listing
from fabdask._readers.options import ReadOptions
from fabdask._storage.source import Matrix

_FEWEST_BESIDE_TESTS = 4


@dataclass
class Verdict:
    """Positions of what to leave out."""

    not_samples: list[int] = field(default_factory=list)
    not_genes: list[int] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass
class _Axis:
    """The samples or the genes of a table, and what has been found against them."""

    table: str
    options: ReadOptions
    what: str
    lines: str
    """ "rows" or "columns"."""
    names: Sequence[str]
    found: dict[int, Finding] = field(default_factory=dict)

    @property
    def is_chosen(self) -> bool:
        return self.lines == "columns" and bool(self.options.columns)

    @property
    def aside(self) -> list[int]:
        return [place for place, finding in self.found.items() if finding.is_sure]

    @property
    def kept(self) -> np.ndarray:
        return np.delete(np.arange(len(self.names)), self.aside)

    def add(self, findings: Mapping[int, Finding], places: Sequence[int] | np.ndarray | None = None) -> None:
        """What the user chose stays. It is remarked on only if it came by a pattern."""
        for index, finding in findings.items():
            place = index if places is None else int(places[index])
            if not self.is_chosen:
                self.found[place] = finding
            elif not any(self.names[place] in (given, *given.split(",")) for given in self.options.columns or ()):
                self.found[place] = replace(finding, is_sure=False)

    def how_to_choose(self, *choices: Sequence[int] | np.ndarray) -> str:
        if self.lines == "rows":
            return "Keep only the rows of one measurement."
        found = (patterns.suggest([self.names[place] for place in places], self.names) for places in choices)
        flag = self.options.flag("columns")
        examples = " or ".join(f"{flag} '{pattern}'" for pattern in found if pattern)
        return f"Choose the values with {examples or flag + ', by their names or a pattern'}."

    def notes(self) -> list[str]:
        sure = {place: finding for place, finding in self.found.items() if finding.is_sure}
        unsure = {place: finding for place, finding in self.found.items() if not finding.is_sure}
        start, flag = f"These {self.lines} of {self.table}", self.options.flag("columns")
        keep, drop = (f"choose the values with {flag}",) * 2 if self.lines == "columns" else ("rename it", "delete it")
        harm = ", or it will distort every correlation" if self.what == "sample" else ""
        notes = {
            f"{start} are not {self.what}s, and are left out: {describe(sure, self.names)}. "
            f"If one is a {self.what}, {keep}.": sure,
            f"{start} are taken as {self.what}s, but are unlike the others: {describe(unsure, self.names)}. "
            f"If one is not a {self.what}, {drop}{harm}.": unsure,
        }
        return [note for note, findings in notes.items() if findings]


def judge(
    name: str,
    options: ReadOptions,
    matrix: Matrix,
    sample_names: Sequence[str] | None,
    gene_names: Sequence[str] | None,
    genes_in: str,
) -> Verdict:
    """`matrix` is samples x genes, and `genes_in` says where the table has its genes."""
    samples_in = "columns" if genes_in == "rows" else "rows"
    samples = _Axis(name, options, "sample", samples_in, sample_names or [""] * matrix.shape[0])
    genes = _Axis(name, options, "gene", genes_in, gene_names or [""] * matrix.shape[1])
    if not options.is_expression:
        for axis in (samples, genes):
            totals = (place for place, title in enumerate(axis.names) if titles.says_total(title))
            axis.add(dict.fromkeys(totals, Finding("titled as a summary", is_sure=True)))
    elif sample_names or gene_names:
        _judge_titles(samples, genes)
        if len(samples.kept) and len(genes.kept):
            with np.errstate(all="ignore"):  # Values may be as large or as small as floats can be.
                _judge_values(matrix, samples, genes)
    return Verdict(samples.aside, genes.aside, samples.notes() + genes.notes())


def _judge_titles(samples: _Axis, genes: _Axis) -> None:
    genes.add(gene_rules.by_title(genes.names))
    found = sample_rules.by_title(samples.names)
    tests = sum(finding.reason == sample_rules.TEST for finding in found.values())
    rest = len(samples.names) - len(found)
    if samples.is_chosen and not rest:
        return
    samples.add(found)
    if tests and not samples.is_chosen and rest < min(tests + 1, _FEWEST_BESIDE_TESTS):
        changes = [place for place, title in enumerate(samples.names) if titles.says_change(title)]
        raise InputError(
            f"{samples.table} holds test results, not expression: {listing(samples.names, 12)}. Give the table that "
            "was tested, with a value for each gene in each sample."
            + (f" Or, to correlate fold changes: {samples.how_to_choose(changes)}" if len(changes) > 2 else "")
        )


def _judge_values(matrix: Matrix, samples: _Axis, genes: _Axis) -> None:
    """Genes come first, so that a row of totals does not set the scale of each sample."""
    excerpt = take_excerpt(matrix, samples.kept, genes.kept)
    genes.add(gene_rules.by_values([genes.names[p] for p in excerpt.genes], excerpt, len(genes.kept)), excerpt.genes)
    values = excerpt.values[:, ~np.isin(excerpt.genes, genes.aside)]
    names, kinds = [samples.names[place] for place in excerpt.samples], Kinds.of(values)
    if families := [excerpt.samples[family] for family in find_families(names, values, kinds)]:
        example = listing(samples.names[family[0]] for family in families)
        if not samples.is_chosen:
            raise InputError(
                f"{samples.table} has several {samples.lines} for each sample, such as {example}. "
                + samples.how_to_choose(*families)
            )
        samples.add({int(family[0]): Finding("measures of the same sample", False) for family in families})
        return
    found = sample_rules.by_values(names, values, kinds)
    samples.add(found, excerpt.samples)
    others = {place: finding for place, finding in samples.found.items() if not finding.is_summary}
    n_unlike = sum(not finding.is_summary for finding in found.values())
    if n_unlike and n_unlike >= len(names) - len(found) and not samples.is_chosen:
        rest = [place for place in excerpt.samples if place not in samples.found]
        raise InputError(
            f"The {samples.lines} of {samples.table} are not one kind of measurement. Beside "
            f"{listing(samples.names[place] for place in rest)} it has {describe(others, samples.names)}. "
            + samples.how_to_choose(rest)
        )
