"""Prior knowledge as users give it, checked and matched to the tested genes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fabdask._checks import check_whole
from fabdask._errors import InputError
from fabdask._io import side_tables
from fabdask._io.gene_names import find_genes, match_genes
from fabdask._io.options import side_options
from fabdask._messages import first_few, flag
from fabdask._options.inputs import Inputs, values_of
from fabdask._options.settings import MIN_SAMPLES
from fabdask._prepare.bounded_memory import read_columns
from fabdask._prepare.cohorts import Cohorts
from fabdask._prepare.genes import match_source
from fabdask._prepare.independence import PROBED_GENES, check_matrix
from fabdask._prepare.read_options import file_name
from fabdask._prepare.run_log import RunLog
from fabdask._prepare.scan import fingerprint
from fabdask._stats.correlations import Correlation
from fabdask._stats.counts import Transform
from fabdask._stats.prior_knowledge import GeneSets, Knowledge, ListedPairs, Loadings
from fabdask._store.source import Source, bands

MAX_FACTORS = 1000
_ASYMMETRY = 1e-4


@dataclass(frozen=True)
class PublishedMatrix:
    source: Source
    rows: np.ndarray
    columns: np.ndarray
    """For each tested gene, its row and its column in the source, or -1."""
    n: int


@dataclass
class Priors:
    matrix: PublishedMatrix | None = None
    knowledge: list[Knowledge] = field(default_factory=list)
    descriptions: dict[str, str] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    """The name of each source: first the matrix, and then each entry of `knowledge`."""

    def add(self, kind: str, name: str, description: str, *content: object) -> None:
        self.names.append(name)
        if kind in self.descriptions:
            description, content = f"{self.descriptions[kind]}; {description}", (self.fingerprints[kind], *content)
        self.descriptions[kind], self.fingerprints[kind] = description, fingerprint(*content)


def read_priors(inputs: Inputs, cohorts: Cohorts, correlation: Correlation, run_log: RunLog) -> Priors:
    priors = Priors()
    if (inputs.prior_matrix is None) != (inputs.prior_matrix_n is None):
        raise InputError(
            f"{flag('prior_matrix')} and {flag('prior_matrix_n')}, the number of samples behind that matrix, go "
            "together. Give both."
        )
    options = side_options(inputs)
    if inputs.prior_matrix is not None:
        n = check_whole("prior_matrix_n", inputs.prior_matrix_n, MIN_SAMPLES, 10**9)
        matrix = side_tables.read_correlations(inputs.prior_matrix, options)
        _add_matrix(priors, matrix, n, cohorts, correlation, run_log)
    for given in values_of(inputs.prior_pairs):
        _add_pairs(priors, side_tables.read_pairs(given, options), cohorts, run_log)
    for kind, read in (("prior_sets", side_tables.read_gene_sets), ("prior_modules", side_tables.read_modules)):
        for given in values_of(getattr(inputs, kind)):
            _add_sets(priors, kind, given, read(given, options), cohorts, run_log)
    for given in values_of(inputs.prior_loadings):
        _add_loadings(priors, side_tables.read_loadings(given, options), cohorts, run_log)
    for kind, description in priors.descriptions.items():
        run_log.inform(f"{kind.replace('_', ' ')}: {description}")
    return priors


def _unknown_genes(what: str, names: list[str], cohorts: Cohorts) -> InputError:
    return InputError(
        f"{what} names no pair of tested genes: it has {first_few(names, 3) or 'nothing'}, and the tested genes are "
        f"{first_few(cohorts.genes, 3)}. Use the same kind of gene name in both, or give the symbols of the "
        f"tested genes with {flag('gene_labels')}."
    )


def _incidence(what: str, names: list[str], cohorts: Cohorts, run_log: RunLog) -> Any:
    """A sparse matrix with a row for each name, which marks the tested genes that bear it."""
    from scipy.sparse import csr_array

    # The features of a second table come first, and may have the same names as the genes.
    split, source = cohorts.n_rows if cohorts.against else 0, (cohorts.tested.without_features or cohorts.tested).source
    features = find_genes(names, cohorts.genes[:split])
    genes = find_genes(names, cohorts.genes[split:], cohorts.symbols and cohorts.symbols[split:])
    # Filters may leave few of the named genes, which is no sign of another kind of name.
    unfiltered = find_genes(names, source.genes, source.symbols) if genes.are_almost_none else genes
    best = max(genes, unfiltered, features, key=lambda matches: len(matches.links))
    if not best.links:
        raise _unknown_genes(what, names, cohorts)
    best.report(what, source.name if best is not genes else "the run", run_log.inform, run_log.warn)
    found = [[*features.links.get(name, ()), *(split + place for place in genes.links.get(name, ()))] for name in names]
    columns, starts = [place for places in found for place in places], np.cumsum([0, *map(len, found)])
    return csr_array((np.ones(len(columns), bool), columns, starts), shape=(len(names), len(cohorts.genes)))


def _add_pairs(priors: Priors, listed: Any, cohorts: Cohorts, run_log: RunLog) -> None:
    """A pair listed several times, in either direction, gets its mean score."""
    from scipy.sparse import csr_array

    run_log.warn(*listed.notes)
    size, bears = len(cohorts.genes), _incidence(listed.name, listed.first + listed.second, cohorts, run_log)
    pair, first = bears[: len(listed.first)].nonzero()
    choice, second = bears[len(listed.first) + pair].nonzero()
    pair, ends = pair[choice], np.sort([first[choice], second], axis=0)
    known = (ends[0] < cohorts.n_rows) & (ends[1] >= cohorts.n_rows) if cohorts.against else ends[0] != ends[1]
    if not known.any():
        raise _unknown_genes(listed.name, listed.first, cohorts)
    cells, which = np.unique(ends[0, known].astype(np.int64) * size + ends[1, known], return_inverse=True)
    given = np.ones(len(which)) if listed.score is None else listed.score[pair[known]]
    scores = np.bincount(which, given) / np.bincount(which)
    if not scores.any():
        raise InputError(f"Every score in {listed.name} is 0. Give signed scores, or leave the column out.")
    scores /= np.abs(scores).max()
    priors.knowledge.append(ListedPairs(csr_array((scores, np.divmod(cells, size)), shape=(size, size))))
    priors.add("prior_pairs", listed.name, f"{len(cells):,} pairs of tested genes, from {listed.name}", cells, scores)


def _add_sets(
    priors: Priors, kind: str, given: Any, sets: Mapping[str, list[str]], cohorts: Cohorts, run_log: RunLog
) -> None:
    from scipy.sparse import csr_array

    names = [gene for members in sets.values() for gene in members]
    entries, genes = _incidence(file_name(given) or flag(kind), names, cohorts, run_log).nonzero()
    owners = np.repeat(np.arange(len(sets)), [len(members) for members in sets.values()])
    cells = np.unique(np.stack([genes, owners[entries]]).astype(np.int64), axis=1)
    useful = np.bincount(cells[1], minlength=len(sets)) > 1
    if not useful.any():
        raise _unknown_genes(flag(kind), names, cohorts)
    cells = cells[:, useful[cells[1]]]
    member = csr_array((np.ones(cells.shape[1], np.float32), tuple(cells)), shape=(len(cohorts.genes), len(sets)))
    priors.knowledge.append(GeneSets(member, member))
    noun = kind.removeprefix("prior_")
    description = f"{np.count_nonzero(useful):,} {noun} that hold {len(np.unique(cells[0])):,} tested genes"
    priors.add(kind, file_name(given) or f"the gene {noun}", description, cells)


def _add_loadings(priors: Priors, source: Source, cohorts: Cohorts, run_log: RunLog) -> None:
    run_log.warn(*source.notes)
    n_factors = source.matrix.shape[0]
    if not 1 <= n_factors <= MAX_FACTORS:
        raise InputError(
            f"{source.name} has {n_factors:,} columns of loadings, and needs from 1 to {MAX_FACTORS:,}. "
            "Give a row for each gene and a column for each factor."
        )
    places = match_source(cohorts.genes, cohorts.tested.source, source, run_log)
    loadings = source.matrix.read(slice(0, n_factors)).T[places].astype(np.float64)
    loadings[places < 0] = np.nan
    if np.isinf(loadings).any() or not np.nan_to_num(loadings).any():
        raise InputError(f"The loadings in {source.name} are infinite, or all 0 or missing. Give finite numbers.")
    loadings /= np.nanmax(np.abs(loadings))
    loadings /= np.sqrt(np.nansum(loadings**2, axis=1).max())
    priors.knowledge.append(Loadings(loadings, loadings))
    covered = np.count_nonzero(places >= 0)
    description = f"{n_factors} factors for {covered:,} tested genes, from {source.name}"
    priors.add("prior_loadings", source.name, description, loadings)


def _add_matrix(
    priors: Priors, source: Source, n: int, cohorts: Cohorts, correlation: Correlation, run_log: RunLog
) -> None:
    run_log.warn(*source.notes)
    if len(source.samples) != len(source.genes):
        raise InputError(
            f"{source.name} has {len(source.samples):,} rows and {len(source.genes):,} columns. A correlation matrix "
            f"is square, with the same genes on both sides; give a list of pairs with {flag('prior_pairs')} instead."
        )
    row_of = np.arange(len(source.genes))
    if source.named_samples and source.named_genes and source.samples != source.genes:
        row_of = match_genes(source.genes, source.samples)
        if len(set(row_of.tolist()) - {-1}) < len(row_of):
            raise InputError(
                f"The rows of {source.name} ({first_few(source.samples, 3)}) and its columns "
                f"({first_few(source.genes, 3)}) name different genes. A correlation matrix has the same genes on "
                "both sides."
            )
    columns = match_source(cohorts.genes, cohorts.tested.source, source, run_log)
    digests = _check_values(source, row_of)
    priors.matrix = PublishedMatrix(source, np.where(columns < 0, -1, row_of[columns]), columns, n)
    known = np.flatnonzero(columns >= 0)
    probed, tested = known[:: -(-len(known) // PROBED_GENES)], cohorts.tested
    probed = probed[np.argsort(row_of[columns[probed]])]
    values = read_columns(source.matrix, row_of[columns[probed]], columns[probed], Transform())
    check_matrix(values, source.name, tested, probed, correlation)
    description = f"correlations of {len(known):,} tested genes in {n:,} samples, from {source.name}"
    priors.add("prior_matrix", source.name, description, digests, columns, n)


def _check_values(source: Source, row_of: np.ndarray) -> list[str]:
    """Check range and symmetry a band at a time: M w equals M'w, for a random w, only if M is symmetric."""
    size = len(row_of)
    gene_of = np.argsort(row_of)
    probe = np.random.default_rng(0).uniform(1, 2, size)
    difference, digests = np.zeros(size), []

    def read(rows: slice) -> np.ndarray:
        return np.nan_to_num(source.matrix.read(rows).astype(np.float64), nan=-3, posinf=np.inf, neginf=-np.inf)

    for rows in bands(size, size):
        given = source.matrix.read(rows)
        if (outside := np.abs(given) > 1 + 1e-6).any():
            row, column = np.argwhere(outside)[0]
            raise InputError(
                f"{source.name} has {given[row, column]:g} for {source.genes[gene_of[rows][row]]} and "
                f"{source.genes[column]}, outside [-1, 1]. Give correlations, not covariances or z values."
            )
        values = read(rows)
        difference[gene_of[rows]] += values @ probe
        difference -= probe[gene_of[rows]] @ values
        digests.append(fingerprint(values))
    gene = int(np.abs(difference).argmax())
    if abs(difference[gene]) > _ASYMMETRY:
        across = read(slice(int(row_of[gene]), int(row_of[gene]) + 1))[0]
        down = np.concatenate([read(rows)[:, gene].copy() for rows in bands(size, size)])[row_of]
        other = int(np.abs(across - down).argmax())
        if abs(across[other] - down[other]) > _ASYMMETRY:
            one, two = ("nothing" if value == -3 else f"{value:g}" for value in (across[other], down[other]))
            raise InputError(
                f"{source.name} is not symmetric: it has {one} for {source.genes[gene]} and {source.genes[other]}, "
                f"but {two} the other way round. Give a correlation matrix whose triangles agree, or leave one empty."
            )
    return digests
