"""Leave out what is surely no sample or gene, warn of what may be none, and refuse a table that needs a choice."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from fabdask._errors import InputError
from fabdask._io import column_roles, known_names
from fabdask._io.labels import listing
from fabdask._io.options import ReadOptions
from fabdask._io.screening.evidence import Finding, describe, take_excerpt
from fabdask._io.screening.genes import screen_gene_titles, screen_gene_values
from fabdask._io.screening.samples import TEST, find_families, screen_sample_titles, screen_sample_values
from fabdask._store.source import Matrix

_FEWEST_BESIDE_TESTS = 4


@dataclass
class Exclusions:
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
    def can_be_refused(self) -> bool:
        """On their values alone. No option chooses rows, so there a refusal could not be overruled."""
        return self.lines == "columns" and not self.is_chosen

    @property
    def left_out(self) -> list[int]:
        return [place for place, finding in self.found.items() if finding.is_certain]

    @property
    def kept(self) -> np.ndarray:
        return np.delete(np.arange(len(self.names)), self.left_out)

    def add(self, findings: Mapping[int, Finding], places: Sequence[int] | np.ndarray | None = None) -> None:
        """What the user chose stays. It is remarked on only if it came by a pattern."""
        for index, finding in findings.items():
            place = index if places is None else int(places[index])
            if not self.is_chosen:
                self.found[place] = finding
            elif not any(self.names[place] in (given, *given.split(",")) for given in self.options.columns or ()):
                self.found[place] = replace(finding, is_certain=False)

    def how_to_choose(self, *choices: Sequence[int] | np.ndarray) -> str:
        if self.lines == "rows":
            return "Keep only their rows."
        found = (column_roles.suggest([self.names[place] for place in places], self.names) for places in choices)
        flag = self.options.flag("columns")
        examples = " or ".join(self.options.flag("columns", pattern) for pattern in found if pattern)
        return f"Choose the values with {examples or flag + ', by their names or a pattern'}."

    def notes(self) -> list[str]:
        certain = {place: finding for place, finding in self.found.items() if finding.is_certain}
        uncertain = {place: finding for place, finding in self.found.items() if not finding.is_certain}
        start, flag = f"These {self.lines} of {self.table}", self.options.flag("columns")
        keep, drop = (f"choose the values with {flag}",) * 2 if self.lines == "columns" else ("rename it", "delete it")
        harm = ", or it will distort every correlation" if self.what == "sample" else ""
        notes = {
            f"{start} are not {self.what}s, and are left out: {describe(certain, self.names)}. "
            f"If one is a {self.what}, {keep}.": certain,
            f"{start} are taken as {self.what}s, but are unlike the others: {describe(uncertain, self.names)}. "
            f"If one is not a {self.what}, {drop}{harm}.": uncertain,
        }
        return [note for note, findings in notes.items() if findings]


def screen_table(
    name: str,
    options: ReadOptions,
    matrix: Matrix,
    sample_names: Sequence[str] | None,
    gene_names: Sequence[str] | None,
    genes_in: str,
) -> Exclusions:
    """`matrix` is samples x genes, and `genes_in` says where the table has its genes."""
    samples_in = "columns" if genes_in == "rows" else "rows"
    samples = _Axis(name, options, "sample", samples_in, sample_names or [""] * matrix.shape[0])
    genes = _Axis(name, options, "gene", genes_in, gene_names or [""] * matrix.shape[1])
    if not options.is_expression:
        for axis in (samples, genes):
            totals = (place for place, title in enumerate(axis.names) if known_names.says_total(title))
            axis.add(dict.fromkeys(totals, Finding("titled as a summary", is_certain=True)))
    elif sample_names or gene_names:
        genes.add(screen_gene_titles(genes.names))
        found = screen_sample_titles(samples.names)
        if len(found) < len(samples.names) and len(genes.kept):
            with np.errstate(all="ignore"):  # Values may be as large or as small as floats can be.
                found = _screen_values(matrix, samples, genes, found)
        elif samples.is_chosen:
            found = {}
        samples.add(found if samples.is_chosen else _unless_refused(samples, found))
    return Exclusions(samples.left_out, genes.left_out, samples.notes() + genes.notes())


def _screen_values(matrix: Matrix, samples: _Axis, genes: _Axis, titled: dict[int, Finding]) -> dict[int, Finding]:
    """What is found against the samples. Genes come first, so that a row of totals does not set their scale."""
    excerpt = take_excerpt(matrix, genes.kept)
    places = excerpt.samples.tolist()
    trusted = ~np.isin(places, list(titled))
    if not trusted.any():
        return titled
    gene_names = [genes.names[place] for place in excerpt.genes]
    totals = excerpt.totals[trusted]
    genes.add(screen_gene_values(gene_names, excerpt.values[trusted], totals, len(genes.kept)), excerpt.genes)
    values, names = excerpt.values[:, ~np.isin(excerpt.genes, genes.left_out)], [samples.names[p] for p in places]
    families = find_families(list(compress(names, trusted)), values[trusted])
    if families := [excerpt.samples[trusted][family] for family in families]:
        if samples.can_be_refused:
            example = listing(samples.names[family[0]] for family in families)
            raise InputError(
                f"{samples.table} has several {samples.lines} for each sample, such as {example}. "
                + samples.how_to_choose(*families)
            )
        return titled | {int(family[0]): Finding("measures of the same sample", False) for family in families}
    suspects = {index: titled[place] for index, place in enumerate(places) if place in titled}
    return titled | {places[index]: one for index, one in screen_sample_values(names, values, suspects).items()}


def _unless_refused(samples: _Axis, found: dict[int, Finding]) -> dict[int, Finding]:
    """A table is refused if too little of it is left to say which part holds the samples."""
    tests = sum(finding.reason == TEST for finding in found.values())
    left = len(samples.names) - sum(finding.is_certain for finding in found.values())
    if tests and left < min(tests + 1, _FEWEST_BESIDE_TESTS):
        changes = [place for place, title in enumerate(samples.names) if known_names.says_change(title)]
        raise InputError(
            f"{samples.table} holds test results, not expression: {listing(samples.names, 12)}. Give the table that "
            "was tested, with a value for each gene in each sample."
            + (
                f" Or do you mean to correlate fold changes? {samples.how_to_choose(changes)}"
                if len(changes) > 2
                else ""
            )
        )
    odd = {place: finding for place, finding in found.items() if finding.is_other_kind}
    rest = [place for place in range(len(samples.names)) if place not in found]
    certain = sum(finding.is_certain for finding in odd.values())
    is_mixed = (certain and len(odd) >= len(rest)) or (tests and certain < len(odd))
    if not is_mixed or _are_numbered([samples.names[place] for place in rest]):
        return found
    if not samples.can_be_refused:
        return found | {place: replace(finding, is_certain=False) for place, finding in odd.items()}
    raise InputError(
        f"The columns of {samples.table} are not one kind of measurement, as in a table of test results. Beside "
        f"{listing(samples.names[place] for place in rest)} it has {describe(found, samples.names)}. "
        + samples.how_to_choose(rest)
    )


def _are_numbered(names: Sequence[str]) -> bool:
    return len(names) >= _FEWEST_BESIDE_TESTS and min(Counter(map(known_names.series, names)).values()) > 1
