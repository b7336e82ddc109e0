"""Which genes take part: lists, filters, and their places in other sources."""

from __future__ import annotations

import re
from collections.abc import Mapping
from fnmatch import translate
from typing import TYPE_CHECKING, Any

import numpy as np

from fabdask._errors import InputError
from fabdask._io.gene_names import match_across, match_genes, suggest
from fabdask._messages import first_few, flag
from fabdask._options.inputs import CohortInputs
from fabdask._options.settings import MIN_SAMPLES, CohortSettings
from fabdask._prepare.read_options import side_options, values_of
from fabdask._prepare.run_log import RunLog
from fabdask._store.source import Source

if TYPE_CHECKING:
    from fabdask._prepare.steps import CohortBuilder


def listed_genes(builder: CohortBuilder, inputs: CohortInputs) -> tuple[np.ndarray, np.ndarray]:
    """The source's columns that the lists leave, and those of the genes of interest."""
    source, run_log = builder.source, builder.run_log
    columns, interest = np.arange(len(source.genes)), np.zeros(0, dtype=int)

    def keep(kept: np.ndarray, reason: str) -> np.ndarray:
        names = [source.genes[column] for column in np.setdiff1d(columns, kept)]
        run_log.drop(builder.name, "genes", names, reason, warn=False)
        return kept

    if inputs.genes_of_interest is not None:
        interest = _find(inputs.genes_of_interest, builder, flag("genes_of_interest"), inputs)
    if inputs.gene_list is not None:
        listed = _find(inputs.gene_list, builder, flag("gene_list"), inputs)
        columns = keep(np.union1d(listed, interest), "are not in the gene list")
    if inputs.exclude_genes is not None:
        excluded = _find(inputs.exclude_genes, builder, flag("exclude_genes"), inputs)
        if both := [source.genes[column] for column in np.intersect1d(excluded, interest)]:
            raise InputError(
                f"{flag('exclude_genes')} leaves out genes of interest: {first_few(both)}. Take them off one list."
            )
        columns = keep(np.setdiff1d(columns, excluded), "are excluded")
        if len(columns) < 2:
            raise InputError(f"{flag('exclude_genes')} leaves no pair of genes in {source.name}. Exclude fewer.")
    return columns, interest


def _find(lists: Any, builder: CohortBuilder, option_name: str, inputs: CohortInputs) -> np.ndarray:
    """The columns of the genes in some lists, in the source's order. Other names may be symbols, or patterns."""
    from fabdask._io.side_tables import read_gene_list

    source, run_log = builder.source, builder.run_log
    by_symbol: dict[str, list[int]] = {}
    for column, gene in enumerate(source.genes):
        by_symbol.setdefault(builder.labels.get(gene, gene), []).append(column)
    names = [name for listed in values_of(lists) for name in read_gene_list(listed, side_options(inputs))]
    places = match_genes(names, source.genes)
    found, unknown = [places[places >= 0]], []
    for name in np.array(names, dtype=object)[places < 0]:
        columns = by_symbol.get(name, [])
        if not columns and re.search(r"[*?]", name):
            matches = re.compile(translate(name)).match
            columns = [column for column, gene in enumerate(source.genes) if matches(gene)]
            columns += [column for symbol, some in by_symbol.items() if matches(symbol) for column in some]
        found.append(np.array(columns, dtype=int))
        if not len(found[-1]):
            unknown.append(name)
    if len(unknown) == len(names):
        near = suggest(names[0], source.genes) if names else []
        raise InputError(
            f"No gene of {option_name} ({first_few(names, 3) or 'it is empty'}) is in {source.name} "
            f"({first_few(source.genes, 3)}). "
            + (f"Did you mean {' or '.join(near[:3])}?" if near else "Use the same kind of gene name in both.")
        )
    if unknown:
        run_log.warn(f"Genes of {option_name} that are not in {source.name} ({len(unknown):,}): {first_few(unknown)}.")
    return np.unique(np.concatenate(found))


def match_source(genes: list[str], tested: Source, other: Source, run_log: RunLog) -> np.ndarray:
    """For each of these tested genes its column in another source, or -1."""
    if tested.named_genes and other.named_genes:
        places = match_across(genes, other.genes)
    elif len(tested.genes) == len(other.genes):
        if tested.named_genes or other.named_genes:
            run_log.warn(f"{other.name} is matched to {tested.name} by position, as one of them has no gene names.")
        places = match_genes(genes, tested.genes)
    else:
        raise InputError(
            f"{tested.name} has {len(tested.genes):,} genes and {other.name} has {len(other.genes):,}. Without gene "
            "names they can only be matched by position. Name the genes in both, as DataFrames do."
        )
    if np.count_nonzero(places >= 0) < 2:
        remedy = (
            f"Use the same kind of gene name in both, and check each orientation ({flag('genes')}, "
            f"{flag('external_genes')})."
        )
        if len({gene.upper() for gene in genes} & {gene.upper() for gene in other.genes}) > 1:
            remedy = "Some differ only in case, as mouse and human symbols do. Translate one set of names to the other."
        raise InputError(
            f"{tested.name} ({first_few(genes, 3)}) and {other.name} ({first_few(other.genes, 3)}) have no shared "
            f"genes, or only one. {remedy}"
        )
    return places


def filter_genes(builder: CohortBuilder, wanted: np.ndarray, settings: CohortSettings, fewest: int = 2) -> np.ndarray:
    """Which of the surveyed columns pass the filters. Genes of interest need not be among the most variable."""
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


def gene_labels(source: Source, inputs: CohortInputs) -> dict[str, str]:
    """By gene: the symbols in the cohort's own file, and over them those that the user gives."""
    labels = {gene: symbol for gene, symbol in zip(source.genes, source.symbols or (), strict=False) if symbol}
    for given in values_of(inputs.gene_labels):
        from fabdask._io.side_tables import read_gene_labels

        table = read_gene_labels(given, side_options(inputs))
        places, symbols = match_genes(source.genes, list(table)), list(table.values())
        if (places < 0).all():
            raise InputError(
                f"{flag('gene_labels')} has labels for {first_few(list(table), 3) or 'nothing'}, and none for the "
                f"genes of {source.name} ({first_few(source.genes, 3)}). Give a table from these names to symbols."
            )
        labels |= {gene: symbols[place] for gene, place in zip(source.genes, places, strict=True) if place >= 0}
    return labels


def symbols_of(genes: list[str], labels: Mapping[str, str]) -> list[str] | None:
    """A gene without a symbol goes by its name."""
    symbols = [labels.get(gene, gene) for gene in genes]
    return symbols if symbols != genes else None
