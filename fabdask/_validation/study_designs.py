"""Studies of ordinary designs that invite false findings: library sizes, replicates, donors and rare traits.

Each experiment builds a null from real genes, analyses it through the public interface as a user would, and counts the
findings at FDR 0.05. Asked to plant effects, it builds the same design with true findings to make.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

import fabdask
from fabdask._validation.public_data import ALL_SETS, draw_genes, present, read_annotations, read_set
from fabdask._validation.scenarios import (
    N_MODULES,
    choose_modules,
    plant_modules,
    same_module,
    shuffle_genes,
    with_modules,
    with_values,
)
from fabdask._validation.trials import LEVEL, Bench, Estimate, Findings, Table, observed_fdr, without_warnings

_GENES = 400
_SUBJECT_COLUMNS = {"E. coli": "condition", "flu": "Subject", "PBMC": "donor"}
_test = partial(fabdask.correlation_test, progress=False)
_modules = partial(fabdask.modules, progress=False)


def _library_size(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Bulk counts in which only the 50 largest genes keep their order. They hold much of the library, and go untested.

    The other genes are shuffled at equal depth, and each sample then gets its own depth back.
    """
    counts = read_set(folder, name)
    logs = np.log(counts.loc[:, (counts > 0).all()])
    depth = np.exp((logs - logs.mean()).median(axis=1)).to_numpy()[:, None]
    scaled = counts / depth
    means = scaled.mean().sort_values(ascending=False)
    largest, expressed = means.index[:50], means.index[50:][means.to_numpy()[50:] >= 20]
    tested = expressed[rng.permutation(len(expressed))[:_GENES]]
    values = shuffle_genes(scaled, rng)
    values[largest] = scaled[largest]
    logged, labels = with_modules(np.log1p(values[tested]), rng, planted)
    values[tested] = np.expm1(logged).clip(lower=0)
    result = _test((values * depth).round(), transform="logcpm", gene_list=list(tested))
    return Findings.of_pairs(result["q_fab"], same_module(labels))


def _replicated_null(folder: Path, name: str, n_genes: int, rng: Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Real replicates in which no pair correlates, and the number of each sample's subject.

    Each gene's subjects are permuted as wholes, so replicates stay as alike as they really are. That needs subjects of
    one size: 50 conditions of E. coli that were grown twice, or 6 random times from each subject of the flu study.
    """
    size = 2 if name == "E. coli" else 6
    groups = read_annotations(folder, name).groupby(_SUBJECT_COLUMNS[name]).indices.values()
    rows = rng.permutation([rng.permutation(group)[:size] for group in groups if len(group) >= size])[:50]
    data = draw_genes(folder, name, n_genes, rng).iloc[rows.ravel()]
    order = rng.permuted(np.tile(np.arange(len(rows))[:, None, None], data.shape[1]), axis=0)
    blocks = rng.permuted(np.take_along_axis(data.to_numpy().reshape(*rows.shape, -1), order, axis=0), axis=1)
    return with_values(data, blocks.reshape(data.shape)), np.repeat(np.arange(len(rows)), size)


def _subject_table(data: pd.DataFrame, subjects: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"subject": [f"subject {number}" for number in subjects]}, data.index)


def _replicates(
    folder: Path, name: str, rng: Generator, planted: bool, named: bool = False, **keywords: Any
) -> Findings:
    data, subjects = _replicated_null(folder, name, _GENES, rng)
    data, labels = with_modules(data, rng, planted, subjects=subjects)
    if named:
        keywords |= {"annotations": _subject_table(data, subjects), "subject": "subject"}
    return Findings.of_pairs(_test(data, **keywords)["q_fab"], same_module(labels))


def _compared_replicates(folder: Path, name: str, rng: Generator, planted: bool, named: bool = False) -> Findings:
    """Two independent groups of subjects. The planted modules are in the first group alone."""
    data, subjects = _replicated_null(folder, name, 120, rng)
    first = subjects < (subjects.max() + 1) // 2
    a, labels = with_modules(data[first], rng, planted, count=1, size=20, r=0.8, subjects=subjects[first])
    keywords: dict[str, Any] = {"annotations": _subject_table(data, subjects), "subject": "subject"} if named else {}
    return Findings.of_pairs(fabdask.compare(a, data[~first], progress=False, **keywords)["q"], same_module(labels))


def recovered_modules(found: pd.Series, planted: pd.Series) -> int:
    """The number of planted modules that have more than half of their genes in one found module."""
    overlap = pd.crosstab(planted[planted >= 0], found.reindex(planted.index[planted >= 0], fill_value=-1))
    return int((2 * overlap.drop(columns=-1, errors="ignore").max(axis=1) > overlap.sum(axis=1)).sum())


def _one_sample_modules(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Real sparse counts, unshuffled. A module is false if one sample holds over 80% of its eigengene's variance."""
    counts = read_set(folder, name)
    seen = (counts > 0).sum()
    rare, common = (counts.columns[chosen] for chosen in (seen <= 2, seen == len(counts)))
    genes = [*rng.permutation(rare)[:_GENES], *rng.permutation(common)[:300]]
    data = np.log2(1 + 1e6 * counts[genes].div(counts.sum(axis=1), axis=0))
    labels = pd.Series(-1, data.columns)
    if planted:
        changed, labels = with_modules(shuffle_genes(data.iloc[:, -150:], rng), rng, True, size=25)
        data[changed.columns] = changed
    found = _modules(_test(data), data)
    squares = (found.eigengenes - found.eigengenes.mean()) ** 2
    false = int((squares.max() > 0.8 * squares.sum()).sum())
    return Findings(false, recovered_modules(found.labels, labels) if planted else 0, N_MODULES * planted)


@cache
def _real_modules(folder: Path, name: str, draw: int, step: int = 1) -> tuple[Any, pd.DataFrame]:
    """The modules of 1,000 random genes in every `step`-th sample, and all samples of those genes.

    Runs share a few such draws, to save time.
    """
    data = draw_genes(folder, name, 1000, np.random.default_rng(draw))
    used = data.iloc[::step]
    return _modules(_test(used, transform=ALL_SETS[name].transform), used), data


def _mean_log_count(counts: pd.DataFrame, genes: pd.Index) -> pd.Series:
    return np.log1p(counts[genes]).mean()


def _enrichment(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Fifty random sets of 40 genes from the best expressed third. A planted set takes 12 of them from one module."""
    found, counts = _real_modules(folder, name, int(rng.integers(5)))
    expressed = _mean_log_count(counts, found.labels.index).nlargest(len(found.labels) // 3).index
    sets = {f"random {number}": list(rng.permutation(expressed)[:40]) for number in range(50)}
    true = {(module, f"random {module}") for module in found.table.index if planted}
    for module, title in sorted(true):
        sets[title][:12] = rng.permutation(found.labels.index[found.labels == module])[:12]
    links = found.enrichment(sets).query(f"q <= {LEVEL}")
    significant = set(zip(links["module"], links["set"], strict=True))
    return Findings(len(significant - true), len(significant & true), len(true))


def _preservation(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Modules from half the samples. In the null, the other half's genes swap names within 20 strata of expression."""
    found, counts = _real_modules(folder, name, int(rng.integers(5)), step=2)
    other = counts.iloc[1::2][_mean_log_count(counts, found.labels.index).sort_values().index]
    if not planted:
        names = np.concatenate([rng.permutation(stratum) for stratum in np.array_split(other.columns.to_numpy(), 20)])
        other = other.set_axis(names, axis=1)
    preserved = found.preservation(other)["q"] <= LEVEL
    return Findings.of(preserved, np.full(len(preserved), planted))


def _copied_cohort(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """In the null, the related cohort is the tested one, renormalised and renamed. Accepting it is the false finding.

    With planted modules the related cohort is independent, so a refusal would cost all the power.
    """
    real = draw_genes(folder, name, _GENES, rng)
    if planted:
        labels = choose_modules(real.columns, rng, N_MODULES)
        data, external = (
            plant_modules(shuffle_genes(real, rng), labels, rng.normal(size=(len(real), N_MODULES))) for _ in range(2)
        )
    else:
        labels, data = choose_modules(real.columns, rng, 0), real
        reference = np.sort(real.to_numpy(), axis=1).mean(axis=0)
        external = with_values(real, reference[real.to_numpy().argsort(axis=1).argsort(axis=1)])  # By quantiles.
    external = external.sample(frac=1, random_state=rng).set_axis([f"other {row}" for row in range(len(real))])
    try:
        result = _test(data, external)
    except fabdask.InputError:
        return Findings(0)
    return Findings.of_pairs(result["q_fab"], same_module(labels)) if planted else Findings(1)


def _binary_trait(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Ten carriers have three times the spread of the other samples. In 20 planted genes their mean is 4 SD higher."""
    data = shuffle_genes(draw_genes(folder, name, _GENES, rng), rng)
    carrier = rng.permutation(len(data)) < 10
    shifted = choose_modules(data.columns, rng, int(planted), 20) >= 0
    data = (data - data.mean()) / data.std() * np.where(carrier, 3, 1)[:, None] + 4 * np.outer(carrier, shifted)
    q = _test(data, against=pd.DataFrame({"carrier": carrier.astype(float)}, data.index))["q_fab"]
    return Findings.of(q.to_numpy()[0] <= LEVEL, shifted[q["gene_b"].to_numpy()])


def _logged_cells(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """Log-normalised cells with shuffled genes, dealt out to 30 donors of 20 to 80 cells and combined by donor."""
    donors = np.repeat(np.arange(30), rng.integers(20, 81, 30))
    cells = read_set(folder, name)
    counts = cells.iloc[rng.permutation(len(cells))[: len(donors)]]
    logged = np.log1p(1e4 * counts.iloc[:, rng.permutation(counts.shape[1])[:100]].div(counts.sum(axis=1), axis=0))
    labels = choose_modules(logged.columns, rng, N_MODULES * planted)
    data = plant_modules(shuffle_genes(logged, rng), labels, rng.random((30, N_MODULES))[donors], r=0.4)
    result = _test(data, annotations=_subject_table(data, donors), pseudobulk="subject")
    return Findings.of_pairs(result["q_fab"], same_module(labels))


def _subject_trait(folder: Path, name: str, rng: Generator, planted: bool) -> Findings:
    """A random trait of the subjects, against real modules. A planted trait follows the subjects' first eigengene."""
    found, _ = _real_modules(folder, name, 0, step=8 if name == "PBMC" else 1)
    subjects = read_annotations(folder, name).loc[found.eigengenes.index, _SUBJECT_COLUMNS[name]]
    means = found.eigengenes[0].groupby(subjects).mean()
    trait = planted * 2 * means / means.std() + rng.normal(size=len(means))
    table = pd.DataFrame({"subject": "subject " + subjects, "trait": subjects.map(trait)})
    links = found.traits(table, ["trait"], subject="subject")
    if planted:  # The other eigengenes may truly follow the first.
        links = links[links["module"] == 0]
    return Findings.of(links["q"] <= LEVEL, np.full(len(links), planted))


def _trait_with_levels(
    folder: Path, name: str, rng: Generator, planted: bool, sizes: tuple[int, ...], spread: float
) -> Findings:
    """Real modules, and a random trait whose smallest level has `spread` times the spread of the others.

    In planted runs, the smallest level is also moved by twice its own spread along the first principal component.
    """
    data = draw_genes(folder, name, 250, rng).sample(sum(sizes), random_state=rng)
    level = np.repeat(np.arange(len(sizes)), sizes)
    data = (data - data.mean()) / data.std()
    _, lengths, directions = np.linalg.svd(data, full_matrices=False)
    shift = planted * 2 * spread * np.outer(level == 0, directions[0] * lengths[0] / np.sqrt(len(data)))
    data = data * np.where(level == 0, spread, 1)[:, None] + shift
    table = pd.DataFrame({"subtype": [f"subtype {'ABCDE'[each]}" for each in level]}, data.index)
    significant = int((_modules(_test(data), data).traits(table)["q"] <= LEVEL).sum())
    return Findings(0, int(significant > 0), 1) if planted else Findings(significant)


Design = tuple[str, str, Callable[..., Findings]]
"""A row of a table: its title, the name of its data set, and its experiment.

An experiment takes the folder of the data, that name, a random generator, and whether to plant true effects.
"""

DESIGNS: list[Design] = [
    ("a few genes hold much of the library", "GTEx, counts", _library_size),
    ("unnamed replicates", "E. coli", _replicates),
    ("unnamed replicates", "flu", _replicates),
    ("unnamed replicates, adjust_hidden", "E. coli", partial(_replicates, adjust_hidden=True)),
    ("unnamed replicates, compare", "E. coli", _compared_replicates),
    ("replicates named by subject", "E. coli", partial(_replicates, named=True)),
    ("replicates named by subject", "flu", partial(_replicates, named=True)),
    ("replicates named by subject, compare", "E. coli", partial(_compared_replicates, named=True)),
    ("modules of one sample", "GTEx, counts", _one_sample_modules),
    ("enrichment of well-expressed genes", "GTEx, counts", _enrichment),
    ("enrichment of well-expressed genes", "colon", _enrichment),
    ("preservation by expression level alone", "GTEx, counts", _preservation),
    ("preservation by expression level alone", "colon", _preservation),
    ("a renormalised copy as related cohort", "B-cell leukaemia", _copied_cohort),
    ("a rare trait whose carriers vary more", "B-cell leukaemia", _binary_trait),
    ("logged cells combined by donor", "PBMC", _logged_cells),
    ("a subject's trait, with subject", "flu", _subject_trait),
    ("a subject's trait, with subject", "PBMC", _subject_trait),
]
TRAITS: list[Design] = [
    (
        f"{' + '.join(map(str, sizes))} samples, spread x {spread:g}",
        "B-cell leukaemia",
        partial(_trait_with_levels, sizes=sizes, spread=spread),
    )
    for sizes, spread in (((10, 80), 2.5), ((8, 12, 25, 45), 2.5))
]


def run_designs(bench: Bench, designs: list[Design], n_runs: int = 100) -> list[dict[str, Any]]:
    """Return a row for each design whose data set is at hand. It is run on nulls, and a fifth as often with effects."""
    rows = []
    for title, name, experiment in designs:
        if not present(bench.data, [name]):
            continue
        run, label = partial(experiment, bench.data, name), f"{title} {name}"
        with without_warnings():
            nulls = [run(rng, False) for rng in bench.generators(label, n_runs)]
            planted = [run(rng, True) for rng in bench.generators(f"{label}, planted", n_runs // 5)]
        rows.append(
            {
                "design": title,
                "data": name,
                "null runs": len(nulls),
                "with a finding": sum(found.false > 0 for found in nulls),
                "most findings": max(found.false for found in nulls),
                "false share": observed_fdr(planted),
                "power": Estimate.mean([found.power for found in planted]),
            }
        )
    return rows


def designs(bench: Bench) -> Table:
    return Table("Ordinary designs on real genes, at FDR 0.05", run_designs(bench, DESIGNS))


def traits(bench: Bench) -> Table:
    return Table("Modules against a trait with two or four levels, at FDR 0.05", run_designs(bench, TRAITS))
