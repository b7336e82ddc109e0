"""Modules beside those of WGCNA's blockwiseModules, on the same files: `python -m benchmarks.modules`."""

from __future__ import annotations

import gzip
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import click
import numpy as np
import pandas as pd
from scipy.special import comb

import fabdask
from benchmarks.measure import Command, measure
from benchmarks.studies import FABDASK, PROGRAMS

N_GENES, N_SAMPLES = 2000, 60
WGCNA = "Rscript", PROGRAMS / "wgcna_modules.R"
POWERS = {"WGCNA, chosen power": (), "WGCNA, power 6": (6,)}
_SIZES = np.geomspace(300, 30, 10).round().astype(int)
Draw = tuple[np.ndarray, np.ndarray]
"""Samples x genes, and each gene's module."""


def adjusted_rand(first: np.ndarray, second: np.ndarray) -> float:
    """Hubert and Arabie's index. The genes in no module count as one more class."""
    counts = pd.crosstab(first, second).to_numpy()
    both, rows, columns = (comb(each, 2).sum() for each in (counts, counts.sum(axis=1), counts.sum(axis=0)))
    chance = rows * columns / comb(len(first), 2)
    return float((both - chance) / ((rows + columns) / 2 - chance))


def planted(
    rng: np.random.Generator, sizes: np.ndarray = _SIZES, shared: float = 0, second: float = 0, opposed: float = 0
) -> Draw:
    """Each gene loads 0.35 to 0.9 on its module's factor, or on none.

    Factors correlate by `shared` in twos. A share of the genes loads half as much on a `second` factor too, and a share
    is `opposed` to its module.
    """
    truth = np.repeat([*range(len(sizes)), -1], [*sizes, N_GENES - sizes.sum()])
    own, parents = rng.normal(size=(2, N_SAMPLES, len(sizes)))
    factors = np.sqrt(1 - shared) * own + np.sqrt(shared) * parents[:, np.arange(len(sizes)) // 2]
    other = (truth + rng.integers(1, len(sizes), N_GENES)) % len(sizes)
    part = 0.5 * (rng.random(N_GENES) < second)
    signal = (factors[:, truth] + part * factors[:, other]) / np.sqrt(1 + part**2)
    loadings = rng.uniform(0.35, 0.9, N_GENES) * (truth >= 0) * np.where(rng.random(N_GENES) < opposed, -1, 1)
    values = signal * loadings + rng.normal(size=signal.shape) * np.sqrt(1 - loadings**2)
    order = rng.permutation(N_GENES)
    return values[:, order], truth[order]


DESIGNS: dict[str, Callable[[np.random.Generator], Draw]] = {
    "10 modules of 30 to 300 genes": planted,
    "a third of their genes opposed": lambda rng: planted(rng, opposed=1 / 3),
    "overlapping: half of the genes follow two": lambda rng: planted(rng, second=0.5),
    "nested: in twos that correlate 0.5": lambda rng: planted(rng, shared=0.5),
    "unequal: one of 1,000 and eight of 25 to 60": lambda rng: planted(rng, np.array([1000, *range(25, 61, 5)])),
}
NOISES: dict[str, Callable[[np.random.Generator], np.ndarray]] = {
    "normal noise": lambda rng: rng.normal(size=(N_SAMPLES, N_GENES)),
    "lognormal noise": lambda rng: rng.lognormal(size=(N_SAMPLES, N_GENES)),
}


def labels(values: np.ndarray, path: Path) -> dict[str, np.ndarray]:
    """Of each method, from the same file. WGCNA's are kept beside it, and used again if that is the same."""
    text = pd.DataFrame(values.T.round(5)).add_prefix("s").add_prefix("G", axis=0).to_csv(index_label="gene")
    is_new = not path.exists() or path.read_text() != text
    path.write_text(text)
    with warnings.catch_warnings(action="ignore", category=fabdask.FabdaskWarning):
        found = {"fabdask": fabdask.modules(fabdask.correlation_test(path, genes="rows")).labels.to_numpy()}
    for number, (name, power) in enumerate(POWERS.items()):
        if not (output := path.with_suffix(f".{number}.txt")).exists() or is_new:
            subprocess.run(list(map(str, [*WGCNA, path, output, *power])), check=True, capture_output=True)
        found[name] = np.loadtxt(output, dtype=int)
    return found


def row(title: str, draws: list[dict[str, float]], form: str = ".2f") -> str:
    cells = [
        f"{each.mean():{form}} ({each.min():{form}} to {each.max():{form}})" for _, each in pd.DataFrame(draws).items()
    ]
    return f"| {' | '.join([title, *cells])} |"


def header(title: str) -> str:
    return f"| {' | '.join([title, 'fabdask', *POWERS])} |\n|---|---:|---:|---:|"


def cohort(name: str) -> Path:
    if not (path := Path(os.environ.get("FABDASK_DATA", "../shared/data"), f"{name}.csv.gz")).exists():
        raise click.ClickException(f"{path} is absent. Set FABDASK_DATA to the folder of the public data sets.")
    return path


def recovery(folder: Path, draws: int) -> Iterator[str]:
    yield header("Adjusted Rand index with the truth")
    for number, (title, design) in enumerate(DESIGNS.items()):
        scores = []
        for draw in range(draws):
            values, truth = design(np.random.default_rng([number, draw]))
            found = labels(values, folder / f"planted-{number}-{draw}.csv")
            scores.append({name: adjusted_rand(each, truth) for name, each in found.items()})
        yield row(title, scores)


def noise(folder: Path, draws: int) -> Iterator[str]:
    yield header("Modules found")
    for number, (title, make) in enumerate(NOISES.items()):
        found = [labels(make(np.random.default_rng(n)), folder / f"noise-{number}-{n}.csv") for n in range(draws)]
        yield row(title, [{name: each.max() + 1 for name, each in one.items()} for one in found], ".0f")


def halves(folder: Path, draws: int) -> Iterator[str]:
    yield header("Adjusted Rand index between two halves")
    for title, name in {"leukaemia, B cells": "all_b_cell", "mouse liver": "liver_male"}.items():
        table = pd.read_csv(cohort(name), index_col=0).filter(regex=r"^(\d|F2_|LAL)").T
        table = table.loc[:, table.isna().mean() < 0.1]
        values, scores = table[table.var().nlargest(N_GENES).index].to_numpy(), []
        for draw in range(draws):
            parts = np.array_split(np.random.default_rng(draw).permutation(values), 2)
            first, second = (labels(part, folder / f"{name}-{draw}-{side}.csv") for side, part in enumerate(parts))
            scores.append({method: adjusted_rand(first[method], second[method]) for method in first})
        yield row(title, scores)


def speed(folder: Path, _: int) -> Iterator[str]:
    """From the file to modules, once."""
    table, result = folder / "all_b_cell.csv", folder / "result.zarr"
    table.write_bytes(gzip.decompress(cohort("all_b_cell").read_bytes()))
    run = measure(Command([*FABDASK, "run", table, "-o", result, "--overwrite"]))
    modules = measure(Command([*FABDASK, "modules", result, "-o", folder / "modules", "--overwrite"], result))
    costs = {
        "`fabdask run`, then `fabdask modules`": [run, modules],
        "fabdask in Python": [measure(Command([FABDASK[0], PROGRAMS / "modules.py", table]))],
        **{name: [measure(Command([*WGCNA, table, folder / "labels.txt", *power]))] for name, power in POWERS.items()},
    }
    yield "| 12,625 probes x 95 patients | wall, s | peak memory, GB |\n|---|---:|---:|"
    for name, steps in costs.items():
        seconds, memory = sum(step["seconds"] for step in steps), max(step["memory"] for step in steps)
        yield f"| {name} | {seconds:.1f} | {memory / 1e9:.2f} |"


def pathways_under_factors(n_genes: int, n_samples: int) -> Draw:
    """Half of the genes lie in pathways of 5 to 60 genes, and all genes follow ten broad factors."""
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(np.log(5), np.log(60), n_genes)).round().astype(int)
    sizes = sizes[np.cumsum(sizes) <= n_genes // 2]
    truth = rng.permutation(np.repeat([*range(len(sizes)), -1], [*sizes, n_genes - sizes.sum()]))
    values = rng.normal(size=(n_samples, len(sizes)))[:, truth] * rng.uniform(0.5, 1.2, n_genes) * (truth >= 0)
    values += rng.normal(size=(n_samples, 10)) @ (rng.normal(size=(10, n_genes)) / np.sqrt(np.arange(2, 12))[:, None])
    return values + rng.normal(size=values.shape), truth


def fine(folder: Path, _: int) -> Iterator[str]:
    """Fine modules of a whole genome, once, beside WGCNA as it is set for small modules."""
    table, result, found = folder / "genome.csv", folder / "genome.zarr", folder / "fine"
    values, truth = pathways_under_factors(20_000, 500)
    pd.DataFrame(values.T.round(3)).add_prefix("s").add_prefix("G", axis=0).to_csv(table, index_label="gene")
    run = measure(Command([*FABDASK, "run", table, "-o", result, "--overwrite"]))
    ours = measure(Command([*FABDASK, "modules", result, "--detail", "fine", "-o", found, "--overwrite"], result))
    theirs = measure(Command([*WGCNA, table, folder / "labels.txt", 12, "signed", 5]))
    rows = {
        "`fabdask run`": (run, None),
        "then `fabdask modules --detail fine`": (ours, pd.read_csv(found / "genes.csv")["module"].to_numpy()),
        "WGCNA, signed, power 12, modules from 5 genes": (theirs, np.loadtxt(folder / "labels.txt", dtype=int)),
    }
    title = f"20,000 genes x 500 samples, {truth.max() + 1} pathways"
    yield f"| {title} | wall, s | peak memory, GB | modules | adjusted Rand index |\n|---|---:|---:|---:|---:|"
    for name, (usage, each) in rows.items():
        scores = "| |" if each is None else f"{each.max() + 1} | {adjusted_rand(each, truth):.2f} |"
        yield f"| {name} | {usage['seconds']:.1f} | {usage['memory'] / 1e9:.2f} | {scores}"


STUDIES = {study.__name__: study for study in (recovery, noise, halves, speed, fine)}


@click.command(epilog=f"Studies: {', '.join(STUDIES)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)), metavar="[STUDY]...")
@click.option("--draws", type=click.IntRange(min=1), default=3, show_default=True)
@click.option("--folder", type=click.Path(path_type=Path), help="Keep the inputs and WGCNA's labels here.")
def main(names: tuple[str, ...], draws: int, folder: Path | None) -> None:
    """Print the means and ranges of the named studies, or of all. It needs R with WGCNA and data.table."""
    with tempfile.TemporaryDirectory(prefix="fabdask-benchmarks-") as scratch:
        (folder := folder or Path(scratch)).mkdir(parents=True, exist_ok=True)
        for name in names or STUDIES:
            for line in STUDIES[name](folder, draws):
                click.echo(line)
            click.echo()


if __name__ == "__main__":
    main()
