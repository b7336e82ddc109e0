"""The studies: each names some commands that are measured side by side, and the ratios that are reported."""

from __future__ import annotations

import contextlib
import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from benchmarks.inputs import SAMPLES, Inputs
from benchmarks.measure import Command, Medians, Usage
from benchmarks.object_store import ObjectStore, Relay, S3Server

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
    scratch: Path
    """A temporary folder for results, which unlike the inputs depend on the version."""
    stack: contextlib.ExitStack
    """Holds the servers that a study starts."""
    inputs_only: bool = False

    def run(self, *words: object) -> Command:
        output = self.scratch / "result.zarr"
        return Command((*FABDASK, "run", *words, "-o", output), output)

    def before(self, name: str, command: Command) -> dict[str, Command]:
        """The same command in the other version, if there is one."""
        return {f"{name}, baseline": replace(command, folder=self.baseline)} if self.baseline else {}

    def parquets(self, n_genes: int, gaps: float = 0) -> tuple[object, ...]:
        tested, external = (self.inputs.parquet(n_genes, cohort, gaps) for cohort in (1, 2))
        return tested, "--external", external, "--genes", "rows"

    def stores(self, n_samples: int, n_genes: int) -> tuple[object, ...]:
        tested, external = (self.inputs.store(n_samples, n_genes, cohort) for cohort in (1, 2))
        return tested, "--external", external, "--genes", "columns"

    def kept(self, n_genes: int, checkout: Path | None = None) -> Path:
        """A result to query, made by this checkout or by another."""
        store = self.scratch / f"queried-{n_genes}{'-baseline' if checkout else ''}.zarr"
        words = *FABDASK, "run", *self.parquets(n_genes), "--null", "exact", "-o", store
        if not store.exists() and not self.inputs_only:
            subprocess.run(list(map(str, words)), cwd=checkout, check=True, capture_output=True)
        return store

    def cohorts(self, n_genes: int) -> tuple[object, ...]:
        return self.inputs.table(n_genes), "--external", self.inputs.table(n_genes, 2), "--genes", "rows"


def program(name: str, *words: object) -> Command:
    return Command([sys.executable, PROGRAMS / f"{name}.py", *words])


def ratio(medians: Medians, top: str, bottom: str, key: str = "seconds") -> str:
    """The ratio of two medians, and its range over the rounds. Where a program times a part of itself, that counts."""

    def of(usages: dict[str, Usage]) -> float:
        return usages[top].get(f"inner_{key}", usages[top][key]) / usages[bottom].get(
            f"inner_{key}", usages[bottom][key]
        )

    each = sorted(map(of, medians.rounds))
    spread = f" ({each[0]:.2f} to {each[-1]:.2f})" if len(each) > 1 else ""
    return f"{top} / {bottom}, {'time' if key == 'seconds' else key}: {of(medians):.2f}{spread}"


def against_baseline(medians: Medians) -> Iterator[str]:
    """The ratio of each command that was also run in the other checkout."""
    return (ratio(medians, name, f"{name}, baseline") for name in medians if f"{name}, baseline" in medians)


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

    report = [*FABDASK, "report", bench.kept(many), "-o", bench.scratch / "report.html", "--overwrite"]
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


def _beside_limit(bench: Bench, inputs: tuple[object, ...], n_genes: int, n_samples: int, hidden: bool) -> Study:
    """A run on two workers beside the bare products, and with `hidden` also beside one with --adjust-hidden."""
    words = *inputs, "--workers", 2, "--null", "exact"
    commands = {"fabdask": bench.run(*words), "bare products": program("limit", n_genes, n_samples)}
    commands |= {"--adjust-hidden": bench.run(*words, "--adjust-hidden")} if hidden else {}

    def ratios(medians: Medians) -> Iterator[str]:
        yield ratio(medians, "fabdask", "bare products")
        yield from (ratio(medians, "--adjust-hidden", "fabdask", key) for key in ("seconds", "memory") if hidden)
        yield from against_baseline(medians)

    title = f"{n_genes:,} genes x {n_samples:,} samples in each cohort, on two workers."
    return Study(title, commands | bench.before("fabdask", commands["fabdask"]), ratios)


def wide(bench: Bench, hidden: bool = False) -> Study:
    n_genes = bench.inputs.genes(20_000)
    return _beside_limit(bench, bench.parquets(n_genes), n_genes, SAMPLES, hidden)


def tall(bench: Bench, hidden: bool = False) -> Study:
    n_genes, n_samples = bench.inputs.genes(4096), 50_000
    return _beside_limit(bench, bench.stores(n_samples, n_genes), n_genes, n_samples, hidden)


def wide_hidden(bench: Bench) -> Study:
    return wide(bench, hidden=True)


def tall_hidden(bench: Bench) -> Study:
    return tall(bench, hidden=True)


def s3(bench: Bench) -> Study | None:
    n_genes = bench.inputs.genes(8000)
    words = bench.parquets(n_genes)
    if bench.inputs_only:
        return None
    if not shutil.which("weed"):
        print("Left out: it needs SeaweedFS's program weed on the PATH.")
        return None
    store = ObjectStore(bench.stack.enter_context(S3Server(bench.scratch / "s3")))
    remote = [store.upload(word) if isinstance(word, Path) else word for word in words]

    def on_s3(relay: Relay | None) -> Command:
        def afterwards() -> Usage:
            store.remove_output()
            return {"requests": relay.take_count()} if relay else {}

        environment = store.environment(relay)
        return Command((*FABDASK, "run", *remote, "-o", store.output), environment=environment, afterwards=afterwards)

    relay = bench.stack.enter_context(Relay(store.server.port, delay=0.02))
    runs = {"S3": on_s3(None), "S3 and 20 ms": on_s3(relay)}
    commands = {"local disk": bench.run(*words), **runs}
    for name, run in runs.items():
        commands |= bench.before(name, run)
    return Study(
        f"{n_genes:,} genes x {SAMPLES} samples in each cohort. The S3 server shares the machine's cores.",
        commands,
        lambda medians: chain((ratio(medians, name, "local disk") for name in runs), against_baseline(medians)),
    )


def cells(bench: Bench) -> Study:
    n_genes = bench.inputs.genes(2000)
    run = bench.run(bench.inputs.cells(200_000, n_genes), "--workers", 2, "--memory-limit", "1GB")
    title = f"{n_genes:,} genes x 200,000 cells from a sparse .h5ad file, on two workers of at most 1 GB each."
    return Study(title, {"fabdask": run, **bench.before("fabdask", run)}, against_baseline)


def usual(bench: Bench) -> Study:
    few, some, many = map(bench.inputs.genes, (300, 1000, 4000))

    def export(checkout: Path | None) -> Command:
        words = "export", bench.kept(many, checkout), "-o", bench.scratch / "edges.parquet", "--overwrite"
        return Command((*FABDASK, *words), folder=checkout)

    jobs = {
        "`fabdask --help`": Command([*FABDASK, "--help"]),
        "the first call on 100 x 100": program("calls", "small"),
        f"{some:,} genes from CSV": bench.run(*bench.cohorts(some)),
        f"{many:,} genes": bench.run(*bench.parquets(many)),
        f"{many:,} genes, 2% missing": bench.run(*bench.parquets(many, 0.02)),
        f"{many:,} genes, guarded, weighted BH": bench.run(
            *bench.parquets(many), "--null", "guarded", "--adjust", "weighted_bh"
        ),
        f"{few:,} genes, bootstrap": bench.run(*bench.cohorts(few), "--method", "bootstrap"),
    }
    commands = {}
    for name, job in jobs.items():
        commands |= {name: job, **bench.before(name, job)}
    commands |= {"`export`": export(None)} | ({"`export`, baseline": export(bench.baseline)} if bench.baseline else {})
    return Study(f"Everyday jobs, with {SAMPLES} samples in each of two cohorts.", commands, against_baseline)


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
    run = bench.run(*bench.stores(n_samples, n_genes), "--workers", 2, "--memory-limit", "1GB")

    def projected(medians: Medians) -> Iterator[str]:
        more = far_genes / n_genes
        growth = {"checking": more, "preparing": more * 2 / far_workers, "testing": more**2 * 2 / far_workers}
        for stage, factor in growth.items():
            minutes = medians["fabdask"][stage] * factor / 60
            yield f"{stage}, projected to {far_genes:,} genes on {far_workers} workers: {minutes:.1f} min"

    title = f"{n_genes:,} genes x {n_samples:,} samples in each cohort, on two workers of at most 1 GB each."
    return Study(title, {"fabdask": replace(run, staged=True)}, projected)


def ingest(bench: Bench) -> Study:
    n_genes, output, commands = bench.inputs.genes(20_000), bench.scratch / "ingested.zarr", {}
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
    for study in (
        *(peers, parquet, leukaemia, genome, wide, tall, wide_hidden, tall_hidden, s3, cells, usual),
        *(cluster, reads, bootstrap, samples, projection, ingest, waits),
    )
}
