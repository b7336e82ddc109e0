"""What is compared with what."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.inputs import SAMPLES, Inputs
from benchmarks.measure import Command, Usage

Medians = dict[str, Usage]
FABDASK = sys.executable, "-m", "fabdask"
PROGRAMS = Path(__file__).parent / "programs"
PLAIN = "NumPy and SciPy"


@dataclass(frozen=True)
class Study:
    title: str
    commands: dict[str, Command]
    ratios: Callable[[Medians], Iterator[str]]


@dataclass(frozen=True)
class Bench:
    inputs: Inputs
    corals: str | None
    baseline: Path | None
    """A checkout of another version of fabdask."""

    def run(self, *words: object) -> Command:
        output = self.inputs.folder / "result.zarr"
        return Command((*FABDASK, "run", *words, "-o", output), output)

    def before(self, name: str, command: Command) -> dict[str, Command]:
        """The same command in the other version, if there is one."""
        return {f"{name}, baseline": replace(command, folder=self.baseline)} if self.baseline else {}

    def parquets(self, n_genes: int, gaps: float = 0) -> tuple[object, ...]:
        tested, external = (self.inputs.parquet(n_genes, cohort, gaps) for cohort in (1, 2))
        return tested, "--external", external, "--genes", "rows"

    def kept(self, n_genes: int) -> Path:
        """A result to query."""
        store = self.inputs.folder / f"queried-{n_genes}.zarr"
        if not (store / "zarr.json").exists():
            words = *FABDASK, "run", *self.parquets(n_genes), "--null", "exact", "-o", store
            subprocess.run(list(map(str, words)), check=True, capture_output=True)
        return store

    def cohorts(self, n_genes: int) -> tuple[object, ...]:
        return self.inputs.table(n_genes), "--external", self.inputs.table(n_genes, 2), "--genes", "rows"


def program(name: str, *words: object) -> Command:
    return Command([sys.executable, PROGRAMS / f"{name}.py", *words])


def ratio(medians: Medians, top: str, bottom: str, key: str = "seconds") -> str:
    """Where a program times a part of itself, that part counts."""
    inner = f"inner_{key}"
    value = medians[top].get(inner, medians[top][key]) / medians[bottom].get(inner, medians[bottom][key])
    return f"{top} / {bottom}, {'time' if key == 'seconds' else key}: {value:.2f}"


def _has_wgcna() -> bool:
    check = ["Rscript", "-e", "library(WGCNA); library(data.table)"]
    return bool(shutil.which("Rscript")) and not subprocess.run(check, capture_output=True).returncode


def peers(bench: Bench) -> Study:
    n_genes = bench.inputs.genes(8000)
    table = bench.inputs.table(n_genes)
    others = {PLAIN: program("plain", table), "dask.array and SciPy": program("with_dask", table)}
    if bench.corals:
        others["CorALS"] = Command([bench.corals, PROGRAMS / "with_corals.py", table])
    else:
        print("CorALS is left out: give --corals.")
    if _has_wgcna():
        others["WGCNA"] = Command(["Rscript", PROGRAMS / "wgcna.R", table])
    else:
        print("WGCNA is left out: it needs R with the packages WGCNA and data.table.")
    return Study(
        f"{n_genes:,} genes x {SAMPLES} samples. Only fabdask reads a second cohort and writes its result.",
        {"fabdask": bench.run(*bench.cohorts(n_genes)), **others},
        lambda medians: (ratio(medians, name, "fabdask") for name in others),
    )


def leukaemia(bench: Bench) -> Study | None:
    folder = Path(os.environ.get("FABDASK_DATA", "../shared/data")).resolve()
    tested, external = folder / "all_t_cell.csv.gz", folder / "all_b_cell.csv.gz"
    if not tested.exists():
        print("Left out: set FABDASK_DATA to the folder of the public data sets.")
        return None

    def ratios(medians: Medians) -> Iterator[str]:
        yield ratio(medians, PLAIN, "fabdask")
        yield f"FAB / UMPU, discoveries: {medians['fabdask']['fab'] / medians['fabdask']['umpu']:.2f}"

    commands = {
        "fabdask": bench.run(tested, "--external", external, "--genes", "rows"),
        PLAIN: program("plain", tested),
    }
    return Study("12,625 probes in 33 T-cell patients, with 95 B-cell patients as the prior.", commands, ratios)


def parquet(bench: Bench) -> Study:
    n_genes = bench.inputs.genes(8000)
    run = bench.run(*bench.parquets(n_genes))
    others = {PLAIN: program("in_memory", bench.inputs.parquet(n_genes)), **bench.before("fabdask", run)}
    return Study(
        f"{n_genes:,} genes x {SAMPLES} samples: the whole command, against the classical test alone, in memory.",
        {"fabdask": run, **others},
        lambda medians: (ratio(medians, name, "fabdask") for name in others),
    )


def genome(bench: Bench) -> Study:
    many, few = bench.inputs.genes(20_000), bench.inputs.genes(6325)

    def run(*words: object, genes: int = many, gaps: float = 0, null: str = "exact") -> Command:
        return bench.run(*bench.parquets(genes, gaps), "--null", null, *words)

    report = [*FABDASK, "report", bench.kept(many), "-o", bench.inputs.folder / "report.html", "--overwrite"]
    base, two = "two workers", ("--workers", 2)
    others = {
        "one worker": run("--workers", 1),
        "the guarded null": run(*two, null="guarded"),
        "2% missing": run(*two, gaps=0.02),
        "weighted BH": run(*two, "--adjust", "weighted_bh"),
        "against 20 traits": run("--against", bench.inputs.traits(20)),
        "a tenth of the pairs": run(*two, genes=few),
        "`discoveries`": program("calls", "discoveries", bench.kept(many)),
        "`report`": Command(report),
        "`report --no-modules`": Command([*report, "--no-modules"]),
    }

    def ratios(medians: Medians) -> Iterator[str]:
        yield ratio(medians, base, "bare products")
        yield from (ratio(medians, name, base) for name in others)
        yield f"bytes a pair: {medians[base]['written'] / (many * (many - 1) / 2):.1f}"

    commands = {base: run(*two), "bare products": program("limit", many, SAMPLES), **others}
    return Study(f"{many:,} genes x {SAMPLES} samples in each cohort, from Parquet.", commands, ratios)


def cluster(bench: Bench) -> Study:
    sizes, workers = [bench.inputs.genes(size) for size in (60_000, 120_000, 240_000)], 100

    def figures(medians: Medians) -> Iterator[str]:
        usage = medians["stand-ins"]
        yield f"processor time a tile, ms: command {usage['command_ms']:.2f}, scheduler {usage['scheduler_ms']:.2f}"
        for size in sizes:
            busy, grown = usage[f"busy_{size}"], usage[f"grown_{size}"] / 1e6
            yield f"{size:,} genes: workers {busy:.0%} busy; the scheduler has grown by {grown:.0f} MB"

    title = f"{workers} workers that sleep 205 ms in place of each tile."
    return Study(title, {"stand-ins": program("feeding", workers, 0.205, *sizes)}, figures)


def reads(bench: Bench) -> Study:
    blocks = -(-bench.inputs.genes(60_000) // 1024)
    values = bench.inputs.genes(60_000) * 100_000
    commands = {f"{count} workers": program("reads", blocks, count, values) for count in (10, 100)}
    return Study(
        f"What the tiles read, scaled to {bench.inputs.genes(60_000):,} genes x 100,000 samples in each cohort.",
        {**commands, "a tile at a time": program("reads", blocks, 100, values, "apart")},
        lambda medians: (ratio(medians, name, "a tile at a time", "read") for name in commands),
    )


def bootstrap(bench: Bench) -> Study:
    n_genes = bench.inputs.genes(2000)
    words = *bench.cohorts(n_genes), "--method", "bootstrap", "--group-size"
    runs = {f"groups of {size}": bench.run(*words, size) for size in (5, 120)}
    return Study(
        f"{n_genes:,} genes x {SAMPLES} samples, 2,000 resamples.",
        {**runs, "bare product": program("resampling_limit", n_genes, SAMPLES, 2000)},
        lambda medians: (ratio(medians, name, "bare product") for name in runs),
    )


def samples(bench: Bench) -> Study:
    n_genes, limits = bench.inputs.genes(2000), ("--workers", 2, "--memory-limit", "1GB", "--genes", "columns")
    makers = {"Zarr": bench.inputs.store, "sparse .h5ad": bench.inputs.cells}
    return Study(
        f"{n_genes:,} genes, on two workers of at most 1 GB each.",
        {
            f"{form} of {n:,}": bench.run(make(n, n_genes), *limits)
            for form, make in makers.items()
            for n in (20_000, 200_000)
        },
        lambda medians: (ratio(medians, f"{form} of 200,000", f"{form} of 20,000") for form in makers),
    )


def projection(bench: Bench) -> Study:
    n_samples, n_genes, far_genes, far_workers = 100_000, bench.inputs.genes(4096), 60_000, 100
    tested, external = (bench.inputs.store(n_samples, n_genes, cohort) for cohort in (1, 2))
    run = bench.run(tested, "--external", external, "--genes", "columns", "--workers", 2, "--memory-limit", "1GB")

    def projected(medians: Medians) -> Iterator[str]:
        more = far_genes / n_genes
        growth = {"checking": more, "preparing": more * 2 / far_workers, "testing": more**2 * 2 / far_workers}
        for stage, factor in growth.items():
            minutes = medians["fabdask"][stage] * factor / 60
            yield f"{stage}, projected to {far_genes:,} genes on {far_workers} workers: {minutes:.1f} min"

    title = f"{n_genes:,} genes x {n_samples:,} samples in each cohort, on two workers of at most 1 GB each."
    return Study(title, {"fabdask": replace(run, staged=True)}, projected)


def ingest(bench: Bench) -> Study:
    n_genes, output, commands = bench.inputs.genes(20_000), bench.inputs.folder / "ingested.zarr", {}
    for genes in ("rows", "columns"):
        table = bench.inputs.table(n_genes, genes=genes)
        commands[f"fabdask, {genes}"] = Command(program("calls", "ingest", table, output, genes).words, output)
        commands[f"pyarrow, {genes}"] = program("calls", "pyarrow", table)
    return Study(
        f"A CSV file of {n_genes:,} genes x {SAMPLES} samples, with genes in rows or columns. The call is timed.",
        commands,
        lambda medians: (ratio(medians, f"fabdask, {genes}", f"pyarrow, {genes}") for genes in ("rows", "columns")),
    )


def waits(bench: Bench) -> Study:
    n_genes = bench.inputs.genes(20_000)
    store, small = bench.kept(n_genes), bench.run(*bench.cohorts(bench.inputs.genes(1000)))
    commands = {
        "`fabdask --help`": Command([*FABDASK, "--help"]),
        "the command on 1,000 genes": small,
        **bench.before("the command on 1,000 genes", small),
        "the first call on 100 x 100": program("calls", "small"),
        "one gene's partners": program("calls", "partners", store, f"G{n_genes // 2}"),
    }
    return Study(f"Calls are timed after their imports. The store has {n_genes:,} genes.", commands, lambda _: iter(()))


STUDIES: dict[str, Callable[[Bench], Study | None]] = {
    study.__name__: study
    for study in (peers, parquet, leukaemia, genome, cluster, reads, bootstrap, samples, projection, ingest, waits)
}
