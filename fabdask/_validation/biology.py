"""The study of known biology: do the discovered pairs and modules agree with operons, complexes and pathways?"""

from __future__ import annotations

import math
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import fabdask
from fabdask._errors import InputError
from fabdask._io.gene_names import match_genes
from fabdask._io.options import ReadOptions
from fabdask._io.side_tables import read_gene_sets, read_pairs
from fabdask._messages import first_few, flag
from fabdask._prepare.reload_cohort import reload_cohort
from fabdask._prepare.run_log import stored_warnings
from fabdask._validation.biology_scores import LARGEST_SET, SMALLEST_SET, known_pairs, score_modules, score_pairs
from fabdask._validation.public_data import ALL_SETS, present
from fabdask._validation.studies import BIOLOGY_GENES
from fabdask._validation.trials import LEVEL, Bench, Table, without_warnings

_WGCNA_SETTINGS = {"WGCNA, defaults": ("unsigned", "6", "20"), "WGCNA, small modules": ("signed", "12", "5")}
"""The type of network, the power and the smallest size of a module."""
_WGCNA_PROGRAM = """
words <- commandArgs(TRUE)
suppressPackageStartupMessages(library(WGCNA))
data <- matrix(readBin(words[1], "double", file.size(words[1]) / 8), ncol = as.integer(words[3]), byrow = TRUE)
found <- blockwiseModules(data, networkType = words[4], power = as.numeric(words[5]),
                          minModuleSize = as.integer(words[6]), maxBlockSize = 5000, numericLabels = TRUE)
writeLines(as.character(found$colors - 1), words[2])
"""


@dataclass(frozen=True)
class Benchmark:
    """An expression matrix, and what is known about its genes."""

    name: str
    matrix: Any
    pairs: Sequence[Collection[str]]
    """Groups of genes, within each of which every pair is known."""
    sets: Mapping[str, Collection[str]]
    """The gene sets against which modules are scored."""
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of `correlation_test` that read and transform the matrix."""
    shows_warnings: bool = False
    """Whether to pass on the plain run's warnings, such as that raw counts need a transform."""


@cache
def has_wgcna() -> bool:
    """Whether R and its package WGCNA are installed."""
    check = ["Rscript", "-e", "quit(status = !nzchar(system.file(package = 'WGCNA')))"]
    return bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0


def wgcna_labels(values: np.ndarray, settings: Sequence[str]) -> np.ndarray:
    """Run WGCNA's blockwiseModules on samples x genes. Return each gene's module, or -1."""
    with tempfile.TemporaryDirectory() as folder:
        program, matrix, labels = (Path(folder, name) for name in ("wgcna.R", "values", "labels"))
        program.write_text(_WGCNA_PROGRAM)
        np.ascontiguousarray(values, dtype=np.float64).tofile(matrix)
        words = ["Rscript", str(program), str(matrix), str(labels), str(values.shape[1]), *settings]
        done = subprocess.run(words, capture_output=True, text=True, errors="replace", cwd=folder)
        if done.returncode:
            raise InputError(f"WGCNA failed, so its modules are left out. R said: {done.stderr.strip()[-300:]}")
        return np.loadtxt(labels, dtype=int)


def _scored_genes(result: xr.Dataset, variances: np.ndarray, benchmark: Benchmark) -> pd.Series:
    """The name under which the truth knows each gene, indexed by the gene's name in the result.

    Genes are matched by their names or by their symbols, whichever matches more. Of the probes that share a symbol,
    only the most variable is scored.
    """
    listed = sorted(set().union(*benchmark.pairs, *benchmark.sets.values()))
    genes, choices = result["gene_a"].to_numpy(), []
    for coordinate in ("gene_a", "label_a"):
        if coordinate in result.coords:
            names = pd.Series(result[coordinate].to_numpy(), genes).iloc[np.argsort(-variances, kind="stable")]
            names = names.drop_duplicates()
            places = match_genes(names.tolist(), listed)
            choices.append(pd.Series(np.array(listed, dtype=object)[places[places >= 0]], names.index[places >= 0]))
    best = max(choices, key=len)
    if len(best) < 2:
        raise InputError(
            f"The known genes ({first_few(listed, 3)}) are not among the tested genes of {benchmark.name} "
            f"({first_few(genes.tolist(), 3)}). Use the same kind of name in both, or give {flag('gene_labels')}."
        )
    return best


def _pair_row(result: xr.Dataset, names: pd.Series, known: pd.DataFrame) -> dict[str, Any]:
    genes = pd.Series(names.index, names)[known.index].to_numpy()
    r, p, q = (result[name].sel(gene_a=genes, gene_b=genes).to_numpy() for name in ("r", "log10_p_fab", "q_fab"))
    score, by_r = (score_pairs(ranking, q <= LEVEL, known.to_numpy()) for ranking in (p, -np.abs(r)))
    return {
        "scored genes": score.genes,
        "chance": f"{score.chance:.4f}",
        "discoveries": int((result["q_fab"] <= LEVEL).sum()) // 2,
        "times chance": "" if math.isnan(score.times_chance) else f"{score.times_chance:.1f}",
        "precision by p": f"{score.precision:.3f}",
        "precision by r": f"{by_r.precision:.3f}",
    }


def score(benchmark: Benchmark, warn: Callable[[str], None]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """Test the matrix with and without `adjust_hidden`. Return the rows on its pairs, and the rows on its modules."""
    test = partial(fabdask.correlation_test, benchmark.matrix, progress=False, **benchmark.keywords)
    modules = partial(fabdask.modules, data=benchmark.matrix, progress=False)
    pair_rows, labels = [], {}
    with without_warnings():
        result = test(adjust_hidden=False)
        if benchmark.shows_warnings:
            for message in stored_warnings(result.attrs):
                warn(message)
        cohort = reload_cohort(result, benchmark.matrix, None)
        values = pd.DataFrame(cohort.values(slice(None)), columns=cohort.genes)[result["gene_a"].to_numpy()]
        names = _scored_genes(result, values.var().to_numpy(), benchmark)
        known = known_pairs(names.tolist(), benchmark.pairs)
        if known.to_numpy().any():
            pair_rows.append({"data": benchmark.name, "test": "plain", **_pair_row(result, names, known)})
        if benchmark.sets:
            labels["broad"] = modules(result, detail="broad").labels
            labels["fine"] = modules(result, detail="fine").labels
        del result  # Two results of 4,000 genes would take over a gigabyte.

        result = test(adjust_hidden=True)
        if known.to_numpy().any():
            pair_rows.append({"data": benchmark.name, "test": "adjust_hidden", **_pair_row(result, names, known)})
        if benchmark.sets:
            labels["fine, adjust_hidden"] = modules(result, detail="fine").labels
        del result
    if not pair_rows:
        warn(f"No known pair has both its genes among the tested genes of {benchmark.name}, so no pairs are scored.")
    if not benchmark.sets:
        return pair_rows, []
    if not score_modules(pd.Series(-1, names), benchmark.sets).sets:
        warn(
            f"No known set has {SMALLEST_SET} to {LARGEST_SET} of the tested genes of {benchmark.name}, so no modules "
            "are scored."
        )
        return pair_rows, []
    for method, settings in _WGCNA_SETTINGS.items() if has_wgcna() else ():
        try:
            labels[method] = pd.Series(wgcna_labels(values.to_numpy(), settings), values.columns)
        except InputError as error:
            warn(error.message)
    row: dict[str, Any] = {"data": benchmark.name}
    for method, found in labels.items():
        agreement = score_modules(found.reindex(names.index, fill_value=-1).set_axis(names), benchmark.sets)
        row |= {"known sets": agreement.sets, method: f"{agreement.matched}; {agreement.f:.3f}"}
    return pair_rows, [row]


def tables(benchmarks: Sequence[Benchmark], warn: Callable[[str], None]) -> list[Table]:
    """Score these benchmarks, and return a table of pairs and a table of modules."""
    if any(benchmark.sets for benchmark in benchmarks) and not has_wgcna():
        warn("WGCNA is left out, because R with the package WGCNA is not installed.")
    scores = [score(benchmark, warn) for benchmark in benchmarks]
    pair_rows = [row for rows, _ in scores for row in rows]
    module_rows = [row for _, rows in scores for row in rows]
    return [
        Table("Discoveries at FDR 0.05 against known pairs", pair_rows),
        Table("Modules against known sets: the sets that are matched, and F", module_rows),
    ]


def read_truth(pairs: Any, sets: Any) -> tuple[Sequence[Collection[str]], Mapping[str, Collection[str]]]:
    """Read known pairs and known sets, either of which may be None. Without pairs, those within the sets are known."""
    options = ReadOptions()
    known_sets = {} if sets is None else read_gene_sets(sets, options)
    if pairs is None:
        return list(known_sets.values()), known_sets
    if ".gmt" in Path(str(pairs).lower()).suffixes:
        return list(read_gene_sets(pairs, options).values()), known_sets
    listed = read_pairs(pairs, options)
    return list(zip(listed.first, listed.second, strict=True)), known_sets


_HUMAN = ("humap_pairs.csv.gz", "reactome.gmt.gz")
_TRUTHS = {
    "E. coli": ("ecoli_operons.gmt", "ecoli_regulons.gmt"),
    **dict.fromkeys(("B-cell leukaemia", "T-cell leukaemia", "breast tumours, Duke", "breast tumours, UNC"), _HUMAN),
    **dict.fromkeys(("colon", "flu", "PBMC", "neurons", "oligodendrocytes"), _HUMAN),
    **dict.fromkeys(("lung", "breast", "RNAi", "CRISPR"), _HUMAN),
}
"""The files of known pairs and of known sets, for each public data set that has them."""
_PROBE_SYMBOLS = "all_probes.csv.gz"


def biology(bench: Bench) -> list[Table]:
    """Score the public data sets whose matrices and truths are both at hand."""
    folder, benchmarks = bench.folder, []
    for name in present(folder, _TRUTHS):
        keywords: dict[str, Any] = {"transform": ALL_SETS[name].transform, "top_variable": BIOLOGY_GENES}
        needed = [folder / file for file in _TRUTHS[name]]
        if "leukaemia" in name:
            keywords["gene_labels"] = folder / _PROBE_SYMBOLS
            needed.append(folder / _PROBE_SYMBOLS)
        absent = [path.name for path in needed if not path.is_file()]
        if absent:
            bench.warn(f"{name} is left out, because {folder} lacks {', '.join(absent)}.")
            continue
        truth = read_truth(needed[0], needed[1])
        benchmarks.append(Benchmark(name, folder / ALL_SETS[name].file, *truth, keywords))
    return tables(benchmarks, bench.warn)
