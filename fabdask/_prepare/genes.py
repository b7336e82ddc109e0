"""Choose the genes of a run by lists and filters, and find them in other inputs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from fnmatch import translate

import numpy as np

from fabdask._errors import InputError
from fabdask._io.gene_names import find_genes, match_genes, pair_genes, repeated_genes, suggest
from fabdask._io.labels import NOT_EXPRESSION, number_repeats
from fabdask._io.options import side_options
from fabdask._io.side_tables import read_gene_list
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs, values_of
from fabdask._options.settings import MIN_SAMPLES, CohortSettings
from fabdask._prepare.read_options import can_be_read_twice
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.steps import CohortBuilder
from fabdask._store.source import Source


def requested_genes(inputs: CohortInputs) -> frozenset[str]:
    """The genes that the user asks for by name, for the readers. A list that can be read only once is not used up."""
    lists = filter(can_be_read_twice, [*values_of(inputs.gene_list), *values_of(inputs.genes_of_interest)])
    return frozenset(name for one in lists for name in read_gene_list(one, side_options(inputs)))


def listed_genes(builder: CohortBuilder, inputs: CohortInputs) -> tuple[np.ndarray, np.ndarray]:
    """The columns that remain after the gene lists are applied, and the columns of the genes of interest."""
    source, run_log = builder.source, builder.run_log
    columns, interest = np.arange(len(source.genes)), np.zeros(0, dtype=int)

    def keep(kept: np.ndarray, reason: str) -> np.ndarray:
        names = [source.genes[column] for column in np.setdiff1d(columns, kept)]
        run_log.drop(builder.name, "genes", names, reason, warn=False)
        return kept

    if inputs.genes_of_interest is not None:
        interest = _listed_columns("genes_of_interest", builder, inputs)
    if inputs.gene_list is not None:
        listed = _listed_columns("gene_list", builder, inputs)
        columns = keep(np.union1d(listed, interest), "are not in the gene list")
    if inputs.exclude_genes is not None:
        excluded = _listed_columns("exclude_genes", builder, inputs)
        if both := [source.genes[column] for column in np.intersect1d(excluded, interest)]:
            raise InputError(
                f"{flag('exclude_genes')} leaves out genes of interest: {first_few(both)}. Take them off one list."
            )
        columns = keep(np.setdiff1d(columns, excluded), "are excluded")
        if len(columns) < 2:
            raise InputError(f"{flag('exclude_genes')} leaves no pair of genes in {source.name}. Exclude fewer.")
    return columns, interest


def _listed_columns(option: str, builder: CohortBuilder, inputs: CohortInputs) -> np.ndarray:
    """The columns of the genes that an option lists by name, by symbol or by a pattern, in the source's order."""
    source, run_log = builder.source, builder.run_log
    names = [name for one in values_of(getattr(inputs, option)) for name in read_gene_list(one, side_options(inputs))]
    symbols = [builder.labels.get(gene, gene) for gene in source.genes]
    matches = find_genes(names, source.genes, symbols)
    found = matches.positions
    for name in (name for name in names if name not in found and re.search(r"[*?]", name)):
        fits = re.compile(translate(name)).match
        if columns := [column for column, gene in enumerate(source.genes) if fits(gene) or fits(symbols[column])]:
            found[name] = columns
    if not found and option == "exclude_genes" and any(NOT_EXPRESSION in note for note in source.notes):
        run_log.warn(f"No gene of {flag(option)} ({first_few(names, 3)}) is among the genes of {source.name}.")
        return np.zeros(0, dtype=int)
    if not found:
        near = suggest(names[0], [*source.genes, *builder.labels.values()])
        raise InputError(
            f"No gene of {flag(option)} ({first_few(names, 3)}) is in {source.name} ({first_few(source.genes, 3)}). "
            + (f"Did you mean {' or '.join(near)}?" if near else "Use the same kind of gene name in both.")
        )
    # A general list of genes to exclude may rightly share few with a panel, and a pattern stands for many genes.
    if not matches.are_almost_none or (option != "exclude_genes" and len(found) == len(matches.links)):
        matches.report(flag(option), source.name, run_log.inform, run_log.warn)
    if unknown := [name for name in names if name not in found]:
        run_log.warn(f"Genes of {flag(option)} that are not in {source.name} ({len(unknown):,}): {first_few(unknown)}.")
    return np.unique(np.concatenate(list(found.values())))


def match_source(genes: list[str], tested: Source, other: Source, run_log: RunLog) -> np.ndarray:
    """For each of these tested genes, its column in another source, or -1."""
    if tested.genes is other.genes or not (tested.named_genes and other.named_genes):
        if len(tested.genes) != len(other.genes):
            raise InputError(
                f"{tested.name} has {len(tested.genes):,} genes and {other.name} has {len(other.genes):,}. Without "
                "gene names they can only be matched by position. Name the genes in both, as DataFrames do."
            )
        if tested.named_genes != other.named_genes:
            run_log.warn(f"{other.name} is matched to {tested.name} by position, as one of them has no gene names.")
        return match_genes(genes, tested.genes)
    matches = pair_genes(tested.genes, other.genes)
    if matches.are_almost_none and (tested.symbols or other.symbols):  # They may be from two platforms.
        pairs = (zip(one.symbols or one.genes, one.genes, strict=True) for one in (tested, other))
        matches = pair_genes(*(number_repeats([symbol or gene for symbol, gene in each]) for each in pairs))
    places = matches.paired_positions(matches.names)[match_genes(genes, tested.genes)]
    if np.count_nonzero(places >= 0) < 2:
        raise InputError(
            f"{tested.name} ({first_few(genes, 3)}) and {other.name} ({first_few(other.genes, 3)}) have no shared "
            "genes, or only one. Use the same kind of gene name in both, without repeats, and check each orientation "
            f"({flag('genes')}, {flag('external_genes')})."
        )
    matches.report(tested.name, other.name, run_log.inform, run_log.warn)
    repeated = repeated_genes(matches.names) | repeated_genes(matches.genes)
    if unpaired := [name for name in matches.names if name in repeated]:
        run_log.warn(
            f"Genes whose name repeats in {tested.name} or {other.name} are not matched between them, since their "
            f"order does not show which is which ({len(unpaired):,}): {first_few(unpaired)}. To match them, name them "
            "by unique ids."
        )
    return places


def filter_genes(builder: CohortBuilder, wanted: np.ndarray, settings: CohortSettings, fewest: int = 2) -> np.ndarray:
    """Which of the scanned columns pass the filters. Genes of interest need not be among the most variable."""
    columns, found = builder.request.columns, builder.found
    keep = np.ones(len(columns), dtype=bool)

    def require(passes: np.ndarray, reason: str) -> None:
        names = [builder.source.genes[column] for column in columns[keep & ~passes]]
        builder.run_log.drop(builder.name, "genes", names, reason, warn=False)
        lost = [builder.source.genes[column] for column in columns[keep & ~passes & wanted]]
        if lost:
            builder.run_log.warn(f"Genes of interest that {reason} are left out ({len(lost):,}): {first_few(lost)}.")
        keep[~passes] = False

    require(found.observed >= settings.min_observed, f"have fewer than {settings.min_observed} observed values")
    require(found.nonzero >= settings.min_nonzero, f"have fewer than {settings.min_nonzero} non-zero values")
    if settings.top_variable is not None:
        variance = np.where(keep, builder.variance, -1)
        top = np.isin(np.arange(len(columns)), np.argsort(-variance, kind="stable")[: settings.top_variable])
        require(top | wanted, f"are not among the {settings.top_variable:,} most variable")
    usable = keep & (found.high > found.low) & (found.observed >= MIN_SAMPLES)
    if np.count_nonzero(usable) < fewest or (wanted.any() and not (usable & wanted).any()):
        raise InputError(
            f"{builder.name} has no pair to test: too few genes vary, have {MIN_SAMPLES} observed values and pass the "
            f"filters. Check the file, or relax {flag('gene_list')}, {flag('min_observed')} and {flag('min_nonzero')}."
        )
    return keep


def symbols_of(genes: list[str], labels: Mapping[str, str]) -> list[str] | None:
    """The symbol of each gene, or its name if it has none. The result is None if no gene has a symbol."""
    symbols = [labels.get(gene, gene) for gene in genes]
    return symbols if symbols != genes else None
