"""The symbols that are shown for probes and ids."""

from __future__ import annotations

from collections.abc import Mapping

from fabdask._errors import InputError
from fabdask._io.names import match_genes
from fabdask._options.inputs import CohortInputs
from fabdask._prepare.given import each, side_options
from fabdask._store.source import Source
from fabdask._words import few


def gene_labels(source: Source, inputs: CohortInputs) -> dict[str, str]:
    """By gene: the symbols in the cohort's own file, and over them those that the user gives."""
    labels = {gene: symbol for gene, symbol in zip(source.genes, source.symbols or (), strict=False) if symbol}
    for given in each(inputs.gene_labels):
        from fabdask._io.side_tables import read_gene_labels

        table = read_gene_labels(given, side_options(inputs))
        places, symbols = match_genes(source.genes, list(table)), list(table.values())
        if (places < 0).all():
            raise InputError(
                f"--gene-labels has labels for {few(list(table), 3) or 'nothing'}, and none for the genes of "
                f"{source.name} ({few(source.genes, 3)}). Give a table from these names to symbols."
            )
        labels |= {gene: symbols[place] for gene, place in zip(source.genes, places, strict=True) if place >= 0}
    return labels


def symbols_of(genes: list[str], labels: Mapping[str, str]) -> list[str] | None:
    """A gene without a symbol goes by its name."""
    symbols = [labels.get(gene, gene) for gene in genes]
    return symbols if symbols != genes else None
