"""Reads the cohorts, and chooses their samples and genes."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fabdask._checks import split_names
from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs, Inputs
from fabdask._options.settings import Settings
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.genes import filter_genes, listed_genes, match_source, requested_genes, symbols_of
from fabdask._prepare.independence import check_cohorts, shared_genes
from fabdask._prepare.join_second_table import Against, check_options
from fabdask._prepare.read_options import cohort_options, reading_of, tables_of
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.sample_annotations import parse_subset
from fabdask._prepare.steps import CohortBuilder, Role
from fabdask._store.source import Source


@dataclass(frozen=True)
class Cohorts:
    tested: Cohort
    externals: list[Cohort]
    genes: list[str]
    """The tested genes in the order of the tiles, with the genes of interest first."""
    n_rows: int
    symbols: list[str] | None = None
    """A label for each gene, where any has one."""
    reading: dict[str, Any] = field(default_factory=dict)
    """How the tested file was read."""
    against: str = ""
    """The name of a second table, whose features are the first `n_rows` of `genes`."""
    levels: dict[str, list[str]] = field(default_factory=dict)
    """For each feature that was text, the value that became 0 and the value that became 1."""

    second_group: Cohort | None = None
    """In a comparison, the group that `tested` is compared with."""

    @property
    def all(self) -> list[Cohort]:
        return [self.tested, *([self.second_group] if self.second_group else []), *self.externals]


def choose_cohorts(inputs: Inputs, settings: Settings, run_log: RunLog, checks_samples: bool = True) -> Cohorts:
    """Read the cohorts, narrow them down, and check them."""
    check_options(inputs)
    source = read_expression(inputs.data, replace(cohort_options(inputs), wanted_genes=requested_genes(inputs)))
    tested = CohortBuilder(
        source, Role(inputs.subset, inputs.covariates, checks_samples=checks_samples), inputs, settings, run_log
    )
    against = None if inputs.against is None else Against(inputs, tested)
    externals = _external_builders(source, inputs, settings, run_log)
    check_categorical(inputs, [tested, *externals])

    columns, interest = listed_genes(tested, inputs)
    names = [source.genes[column] for column in columns]
    theirs = [match_source(names, source, external.source, run_log) for external in externals]
    shared = [
        shared_genes(tested.source, tested.rows, columns[places >= 0], places[places >= 0], len(external.rows))
        for external, places in zip(externals, theirs, strict=True)
    ]
    tested.scan(columns, [own for own, _ in shared])
    wanted = np.isin(columns, interest)
    keep = filter_genes(tested, wanted, settings, 1 if against else 2)
    order = np.flatnonzero(keep)[np.argsort(~wanted[keep], kind="stable")]

    others = []
    for number, (external, places, (_, genes_shared)) in enumerate(zip(externals, theirs, shared, strict=True)):
        matched = places[order]
        if (count := np.count_nonzero(matched >= 0)) < 2:
            raise InputError(f"No shared genes pass the filters. Relax them, or leave out {external.name}.")
        external.scan(np.sort(matched[matched >= 0]), [genes_shared])
        check_cohorts(tested.scanned_samples(number), external.scanned_samples(0), run_log)
        others.append(external.finish(matched))
        if tested.covariates.columns and not external.covariates.columns:
            run_log.observer.inform(
                f"{external.name} is not adjusted; {flag('external_covariates')} may make it a better prior"
            )
        if 2 * count < len(order):
            run_log.warn(
                f"Only {count:,} of {len(order):,} genes are in {external.name}; it cannot help the pairs of the "
                "others. If you expected more, check that both use the same kind of gene name."
            )
    if len({other.fingerprint for other in others}) < len(others):
        raise InputError(f"{flag('external')} names the same cohort twice. Give each once.")
    genes = [names[place] for place in order]
    n_rows, symbols = int(np.count_nonzero(wanted[keep])) or len(genes), symbols_of(genes, tested.labels)
    reading = reading_of(inputs, inputs.data, inputs.against)
    cohorts = Cohorts(tested.finish(columns[order]), others, genes, n_rows, symbols, reading)
    return _crossed(cohorts, against) if against else cohorts


def check_categorical(inputs: CohortInputs, builders: list[CohortBuilder]) -> None:
    known = {name for builder in builders for name in builder.covariates.columns}
    if unknown := [name for name in split_names(inputs.categorical, known) if name not in known]:
        raise InputError(
            f"{flag('categorical')} names {first_few(unknown)}, not among the covariates "
            f"({first_few(sorted(known), 20)})."
        )


def _crossed(cohorts: Cohorts, against: Against) -> Cohorts:
    genes, count = cohorts.genes, len(cohorts.externals)
    return replace(
        cohorts,
        tested=against.join_tested(cohorts.tested, genes),
        externals=[against.join_external(one, genes, number, count) for number, one in enumerate(cohorts.externals)],
        genes=[*against.features, *genes],
        n_rows=len(against.features),
        symbols=cohorts.symbols and [*against.features, *cohorts.symbols],
        against=against.name,
        levels=against.levels,
    )


def _external_builders(tested: Source, inputs: Inputs, settings: Settings, run_log: RunLog) -> list[CohortBuilder]:
    given, tables = tables_of(inputs.external), tables_of(inputs.external_covariates)
    sources = [
        read_expression(one, replace(cohort_options(inputs, external=True), wanted_genes=requested_genes(inputs)))
        for one in given
    ]
    for number, source in enumerate(sources):
        if source.name.startswith("the "):  # It has no file name to tell it from the tested cohort.
            sources[number] = replace(source, name=source.name.replace("the ", "the external ", 1))
    names = [source.name for source in sources]
    sources = [
        replace(source, name=f"{source.name} {number}") if names.count(source.name) > 1 else source
        for number, source in enumerate(sources, 1)
    ]
    if not sources and parse_subset(inputs.external_subset, flag("external_subset")):
        sources, tables = [tested], tables or [inputs.covariates]
    if len(tables) not in (0, 1, len(sources)):
        raise InputError(
            f"There are {len(tables)} tables of {flag('external_covariates')} for {len(sources)} external cohorts. "
            "Give one table of all their samples, or one for each cohort, in the same order."
        )
    roles = [
        Role(
            inputs.external_subset,
            tables[number % len(tables)] if tables else None,
            True,
            source is tested,
            checks_samples=False,
        )
        for number, source in enumerate(sources)
    ]
    return [CohortBuilder(source, role, inputs, settings, run_log) for source, role in zip(sources, roles, strict=True)]
