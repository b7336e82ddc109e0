"""Reads the cohorts of a run, however many there are, and chooses their samples and genes."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from fabdask._checks import split_names
from fabdask._errors import InputError
from fabdask._io.expression import read_expression
from fabdask._io.open_file import is_path
from fabdask._messages import first_few, flag, group_letter
from fabdask._options.inputs import CohortInputs, Inputs
from fabdask._options.settings import Settings
from fabdask._prepare.cohort import Cohort
from fabdask._prepare.confounding_checks import genes_to_check
from fabdask._prepare.genes import filter_genes, listed_genes, match_source, requested_genes, symbols_of
from fabdask._prepare.independence import SharedGenes, check_cohorts, shared_genes
from fabdask._prepare.join_second_table import Against
from fabdask._prepare.read_options import cohort_options
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.steps import CohortBuilder, CohortRequest
from fabdask._store.source import Source

GroupCheck = Callable[[list[CohortBuilder]], None]
"""A further check of the tested cohorts, which is given their builders once those have finished."""


@dataclass(frozen=True)
class Cohorts:
    """The cohorts of a run, which all have the same list of genes."""

    all: list[Cohort]
    """The tested cohorts come first, and then the external ones."""
    n_rows: int
    """The number of genes of interest, which come first among the genes. Without any, it is that of all genes."""
    symbols: list[str] | None = None
    """A label for each gene, where any has one."""
    against: str = ""
    """The name of a second table, whose features are the first `n_rows` of the genes."""
    levels: dict[str, list[str]] = field(default_factory=dict)
    """For each feature that was text, the value that became 0 and the value that became 1."""

    @property
    def tested(self) -> Cohort:
        """The first of the tested cohorts, which in most runs is the only one."""
        return self.all[0]

    @property
    def groups(self) -> list[Cohort]:
        """All the tested cohorts."""
        return [cohort for cohort in self.all if cohort.role == "tested"]

    @property
    def externals(self) -> list[Cohort]:
        return [cohort for cohort in self.all if cohort.role == "external"]

    @property
    def genes(self) -> list[str]:
        return self.tested.genes


def choose_cohorts(
    requests: Sequence[CohortRequest],
    inputs: CohortInputs,
    settings: Settings,
    run_log: RunLog,
    check_groups: GroupCheck | None = None,
) -> Cohorts:
    """Read the cohorts, narrow them down, and check them. A gene is tested if all the tested cohorts have it."""
    builders, against = [], None
    for source, asked in zip(_read_sources(requests, inputs, run_log), requests, strict=True):
        asked = replace(asked, data=requests[0].data) if asked.data is None else asked
        builders.append(CohortBuilder(source, asked, inputs, settings, run_log))
        if len(builders) == 1 and isinstance(inputs, Inputs) and inputs.against is not None:
            against = Against(inputs, builders[0])
    known = {name for builder in builders for name in builder.covariates.columns}
    if unknown := [name for name in split_names(inputs.categorical, known) if name not in known]:
        covariates = first_few(sorted(known), 20)
        mistake = f"{flag('categorical')} names {first_few(unknown)}, not among the covariates ({covariates})."
        if isinstance(inputs, Inputs):
            raise InputError(mistake)
        run_log.warn(mistake)  # Calls of `compare` with such a name have always run, and must go on doing so.
    groups = [builder for builder in builders if not builder.asked.external]
    first, externals = groups[0], builders[len(groups) :]

    listed, interest = listed_genes(first, inputs)
    columns = _columns_of_common_genes(groups, listed, run_log)
    names = [first.source.genes[column] for column in columns[0]]
    theirs = [match_source(names, first.source, external.source, run_log) for external in externals]
    shared = [
        shared_genes(first.source, first.rows, [columns[0][places >= 0], places[places >= 0]], len(external.rows))
        for external, places in zip(externals, theirs, strict=True)
    ]
    _scan_groups(groups, columns, [own for own, _ in shared], run_log)
    wanted = np.isin(columns[0], interest)
    keep = _filter_genes(groups, columns, wanted, settings, fewest=1 if against else 2)
    order = np.flatnonzero(keep)[np.argsort(~wanted[keep], kind="stable")]
    genes = [names[place] for place in order]

    others = []
    for number, (external, places, (_, genes_shared)) in enumerate(zip(externals, theirs, shared, strict=True)):
        matched = places[order]
        if (count := np.count_nonzero(matched >= 0)) < 2:
            raise InputError(f"No shared genes pass the filters. Relax them, or leave out {external.name}.")
        external.scan(np.sort(matched[matched >= 0]), [genes_shared])
        check_cohorts(first.scanned_samples(number), external.scanned_samples(0), run_log, external.asked.noun)
        others.append(external.finish(matched, genes))
        if first.covariates.columns and not external.covariates.columns:
            run_log.inform(f"{external.name} is not adjusted; {flag('external_covariates')} may make it a better prior")
        if 2 * count < len(order):
            run_log.warn(
                f"Only {count:,} of {len(order):,} genes are in {external.name}; it cannot help the pairs of the "
                "others. If you expected more, check that both use the same kind of gene name."
            )
    if len({other.fingerprint for other in others}) < len(others):
        raise InputError(f"{flag('external')} names the same cohort twice. Give each once.")
    tested = [group.finish(own[order], genes) for group, own in zip(groups, columns, strict=True)]
    if check_groups:
        check_groups(groups)
    symbols = symbols_of(genes, ChainMap(*(group.labels for group in groups)))
    if not against:
        return Cohorts([*tested, *others], int(np.count_nonzero(wanted[keep])) or len(genes), symbols)
    joined = [against.join_tested(cohort, genes) for cohort in tested]
    joined += [against.join_external(cohort, genes, number, len(others)) for number, cohort in enumerate(others)]
    joined = [replace(cohort, genes=cohort.source.genes) for cohort in joined]
    return Cohorts(
        joined, len(against.features), symbols and [*against.features, *symbols], against.name, against.levels
    )


def _read_sources(requests: Sequence[CohortRequest], inputs: CohortInputs, run_log: RunLog) -> list[Source]:
    """Each cohort's source. Different sources get different names, so that messages can tell them apart."""
    wanted, sources = requested_genes(inputs), {}
    for number, asked in enumerate(requests):
        if asked.data is not None or not number:
            source = read_expression(asked.data, replace(cohort_options(inputs, asked.external), wanted_genes=wanted))
            if asked.external and source.name.startswith("the "):  # It has no file name.
                source = replace(source, name=source.name.replace("the ", "the external ", 1))
            sources[number] = source
    # The readers speak up for each file. An object in memory is let off, as the option may be meant for another cohort.
    for option in "layer", "sheet", "external_layer", "external_sheet":
        part = option.removeprefix("external_")
        concerned = [number for number in sources if requests[number].external or option == part]
        is_used = any(is_path(requests[number].data) or part in sources[number].choices for number in concerned)
        if getattr(inputs, option, None) and concerned and not is_used:
            run_log.warn(f"{sources[concerned[0]].name} has no {part}s, so {flag(option)} does not apply to it.")
    for role in "tested", "external":
        names = {number: source.name for number, source in sources.items() if requests[number].role == role}
        for place, (number, name) in enumerate(names.items()):
            if list(names.values()).count(name) > 1:
                label = group_letter(place) if role == "tested" else place + 1
                sources[number] = replace(sources[number], name=f"{name} {label}")
    return [sources.get(number, sources[0]) for number in range(len(requests))]


def _columns_of_common_genes(groups: list[CohortBuilder], listed: np.ndarray, run_log: RunLog) -> list[np.ndarray]:
    """Each tested cohort's columns for the genes that all of them have, among the `listed` columns of the first."""
    first, columns = groups[0], [listed]
    names = np.array(first.source.genes, dtype=object)
    for other in groups[1:]:
        theirs = listed
        if other.origin is not first.origin:
            theirs = match_source(names[listed].tolist(), first.source, other.source, run_log)
            run_log.drop(first.name, "genes", names[listed[theirs < 0]].tolist(), f"have no match in {other.name}")
            if len(other.source.genes) > len(names) - np.count_nonzero(theirs < 0):
                matched = match_source(names.tolist(), first.source, other.source, run_log)
                extra = np.delete(np.array(other.source.genes, dtype=object), matched[matched >= 0])
                run_log.drop(other.name, "genes", extra.tolist(), f"have no match in {first.name}")
        columns.append(theirs)
    is_common = (np.array(columns) >= 0).all(axis=0)
    if len(groups) > 1 and np.count_nonzero(is_common) < 2:
        raise InputError("No two genes are in all of the cohorts. Use the same kind of gene name in all of them.")
    return [own[is_common] for own in columns]


def _scan_groups(
    groups: list[CohortBuilder], columns: list[np.ndarray], with_externals: list[SharedGenes], run_log: RunLog
) -> None:
    """Scan the tested cohorts, and refuse any two that share samples. All are checked on the same genes."""
    first, most_samples = groups[0], max(len(group.rows) for group in groups)
    checked = genes_to_check(first.source, first.rows, columns[0], 2**24 * len(first.rows) // most_samples)
    among = shared_genes(first.source, first.rows, columns, most_samples) if len(groups) > 1 else []
    for number, (group, own) in enumerate(zip(groups, columns, strict=True)):
        group.scan(np.sort(own), [*with_externals * (group is first), *among[number : number + 1]], own[checked])
    scanned = [(group, group.scanned_samples(len(with_externals) * (group is first))) for group in groups if among]
    for (_, earlier), (group, later) in combinations(scanned, 2):
        check_cohorts(earlier, later, run_log, group.asked.noun)


def _filter_genes(
    groups: list[CohortBuilder], columns: list[np.ndarray], wanted: np.ndarray, settings: Settings, fewest: int
) -> np.ndarray:
    """Which genes pass the filters in every tested cohort. The most variable are chosen by their mean variance."""
    keep, variances = np.ones(len(wanted), dtype=bool), [groups[0].variance]
    for group, own in zip(groups[1:], columns[1:], strict=True):
        as_scanned = own.argsort()
        back = as_scanned.argsort()
        keep &= filter_genes(group, wanted[as_scanned], replace(settings, top_variable=None))[back]
        variances.append(group.variance[back])
    groups[0].variance = np.where(keep, np.mean(variances, axis=0), -1)
    keep &= filter_genes(groups[0], wanted, settings, fewest)
    if np.count_nonzero(keep) < fewest:
        raise InputError(
            f"No pair of genes passes the filters in {'both groups' if len(groups) == 2 else 'all cohorts'}. Relax "
            f"{flag('min_observed')} and {flag('min_nonzero')}."
        )
    return keep
