"""The commands that work with known truth: `simulate`, `demo` and `validate`."""

from __future__ import annotations

import contextlib
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import OVERWRITE, PATH, QUIET, READING, Decorator, Grouped, grouped_option, with_options
from fabdask._errors import InputError
from fabdask._messages import flag, printable
from fabdask._options.declaration import Group
from fabdask._options.settings import MAX_SEED, TransformName
from fabdask._options.simulation import CHOICES
from fabdask._progress import log, warn
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, new_file
from fabdask._validation.studies import BIOLOGY_GENES, QUICK_EFFORT, STUDIES, Entry

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from fabdask._validation.trials import Table

_DEFAULT_FOLDER = "fabdask-demo"
_FDR = 0.05
_SEED_HELP = "The seed of the random numbers. The same seed gives the same output."
_MOST_GENES_OF_TRUTH = 2000
_FILES = {"data": "Tested", "external": "External", "truth": "Truth", "loadings": "Loadings"}


def _choice(name: str, text: str) -> Decorator:
    return click.option(
        f"--{name}", type=click.Choice(CHOICES[name]), default=CHOICES[name][0], show_default=True, help=text
    )


@click.command()
@click.option("-o", "--output", type=PATH, required=True, help="The folder to write into.")
@click.option("--n-samples", default=100, show_default=True, help="The number of samples in the tested cohort.")
@click.option("--n-genes", default=100, show_default=True, help="The number of genes.")
@click.option("--n-external", type=int, help="The number of samples in the related cohort.  [default: --n-samples]")
@_choice("structure", "What makes genes correlate: the paper's 50 sparse factors, separate modules, or nothing.")
@_choice("signs", "Whether the true correlations are all positive, or have both signs.")
@_choice("tails", "The distribution of the values: normal, t with 5 degrees of freedom, or log-normal.")
@_choice("external", "How the related cohort's correlations relate to the tested ones.")
@click.option("--n-modules", default=4, show_default=True, help="The number of modules, with --structure modules.")
@click.option(
    "--strength", default=1.0, show_default=True, help="Multiply all loadings by this, to strengthen the correlations."
)
@click.option("--seed", default=0, show_default=True, help=_SEED_HELP)
@OVERWRITE
def simulate(output: str, overwrite: bool, **keywords: Any) -> None:
    """Write a simulated study whose true correlations are known.

    The tested cohort goes into data.csv and a related cohort into external.csv, both with samples in rows. The true
    correlation of two genes is the inner product of their rows in loadings.csv. For up to 2,000 genes, truth.csv
    lists these correlations.
    """
    from fabdask._validation.simulation import simulate as draw

    folder = Location.of(output)
    _refuse_file(folder)
    places = {name: folder / f"{name}.csv" for name in _FILES}
    for place in places.values():
        check_new_file(place, overwrite)
    study = draw(**keywords)
    names = [name for name in _FILES if name != "truth" or keywords["n_genes"] <= _MOST_GENES_OF_TRUTH]
    tables = {places[name]: getattr(study, name) for name in names}
    write_tables(tables, overwrite)
    if "truth" not in names and places["truth"].exists():
        with places["truth"].open() as file:
            is_simulated = re.match(rb"gene,gene0*[01],gene0*[12][,\n]", file.read(100))
        if is_simulated:  # An earlier study's file would be mistaken for this one's. Any other is the user's.
            places["truth"].remove()
    shapes = {place: "{:,} x {:,}".format(*table.shape) for place, table in tables.items()}
    show_facts((_FILES[name], f"{places[name]}: {shapes[places[name]]}") for name in names)


def _refuse_file(folder: Location) -> None:
    if folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file. Give the name of a folder.")


def write_tables(tables: Mapping[Location, pd.DataFrame], overwrite: bool) -> None:
    """Write the tables as CSV. No file appears until all of them are written."""
    with contextlib.ExitStack() as stack:
        for place, table in tables.items():
            file = stack.enter_context(new_file(place, overwrite))
            table.to_csv(file, float_format="%.6g", lineterminator="\n")


@click.command()
@click.option("-o", "--output", type=PATH, help=f"The folder to write into.  [default: {_DEFAULT_FOLDER}]")
@click.option("--seed", default=0, show_default=True, help=_SEED_HELP)
@QUIET
def demo(output: str | None, seed: int, quiet: bool) -> None:
    """Analyse a simulated study, and count true and false discoveries.

    The demo never replaces a file. If the folder fabdask-demo exists, it writes into fabdask-demo-2, and so on. If the
    folder given as --output is not empty, it makes a new folder inside it.
    """
    import fabdask
    from fabdask._cli.run import analyse

    study = fabdask.simulate(n_samples=100, n_genes=300, n_external=300, signs="mixed", strength=1.5, seed=seed)
    folder = _choose_folder(output)
    data, external, truth, store, edges, page = (
        str(folder / name)
        for name in ("data.csv", "external.csv", "truth.csv", "result.zarr", "edges.csv", "report.html")
    )
    tables = {data: study.data, external: study.external, truth: study.truth}
    write_tables({Location.of(path): table for path, table in tables.items()}, overwrite=False)
    click.echo("A simulated study, in which about half the gene pairs are truly correlated.\n")
    analyse(store, _FDR, quiet=quiet, data=data, external=external)
    result = fabdask.open_result(store)
    fabdask.export(result, edges, _FDR)
    fabdask.report(result, page)
    show_facts([("Edges as CSV", edges), ("Report", page)])

    click.echo(f"\nAgainst the truth, at FDR {_FDR}:")
    show_facts((f"  {test.upper()}", _score(result, study.truth, test)) for test in ("fab", "umpu"))
    click.echo("\nOpen the report in a browser. Then try:")
    for words in (
        ["export", store, "--which", "fab_only", "-o", str(folder / "gained.csv")],
        ["calibrate", data, "--external", external],
        ["run", "YOUR_DATA.csv", "--external", "RELATED_COHORT.csv", "-o", "result.zarr"],
    ):
        click.echo(printable(f"  fabdask {shlex.join(words)}"))


def _score(result: xr.Dataset, truth: pd.DataFrame, test: str) -> str:
    found = result[f"q_{test}"].to_numpy() <= _FDR
    total, false = int(found.sum()) // 2, int((found & (truth.to_numpy() == 0)).sum()) // 2
    return f"{total - false:,} true and {false:,} false discoveries ({false / max(total, 1):.1%} false)"


def _choose_folder(output: str | None) -> Path:
    """The folder that was asked for if it is new or empty, and otherwise a new one inside it."""
    parent = Path()
    if output is not None:
        location = Location.of(output)
        if not location.is_local:
            raise InputError(f"{location} is a URL, and the demo writes to a local folder. Give a path.")
        _refuse_file(location)
        parent = Path(location.url)
        if not location.children():
            return parent
    folder, number = parent / _DEFAULT_FOLDER, 1
    while True:
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return folder
        number += 1
        folder = parent / f"{_DEFAULT_FOLDER}-{number}"


_LISTING = "\b\nStudies:\n" + "\n".join(f"  {name:<13}{entry.about}" for name, entry in STUDIES.items())


_OWN_MATRIX = [
    grouped_option(name, group=Group.COMMON, help=text, **more)
    for name, text, more in (
        ("--matrix", "Run the study biology on this expression matrix, in place of the public data.", {"type": PATH}),
        ("--known-sets", "Score its modules against these gene sets, in a GMT file.", {"type": PATH}),
        (
            "--known-pairs",
            "Score its discoveries against this table of gene pairs, or the pairs within the sets of this GMT file.  "
            "[default: the pairs within the known sets]",
            {"type": PATH},
        ),
        (
            "--transform",
            "Transform its raw counts, as in `fabdask run`.",
            {"type": click.Choice(get_args(TransformName))},
        ),
        ("--gene-labels", "A table that gives the symbol of each of its probes or ids.", {"type": PATH}),
        (
            "--top-variable",
            f"Keep this many of its most variable genes. Their pairs must fit in memory.  [default: {BIOLOGY_GENES}]",
            {"type": click.IntRange(min=2), "metavar": "INTEGER"},
        ),
    )
]


@click.command(cls=Grouped, epilog=_LISTING)
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)), metavar="[STUDY]...")
@grouped_option(
    "--data",
    group=Group.COMMON,
    type=click.Path(file_okay=False, path_type=Path),
    envvar="FABDASK_DATA",
    show_envvar=True,
    help="The folder of the public data. Without it, only simulations are run.",
)
@with_options(_OWN_MATRIX, READING)
@grouped_option("--quick", is_flag=True, help="Use few data sets, which takes minutes but gives larger errors.")
@grouped_option("--seed", type=click.IntRange(0, MAX_SEED), metavar="INTEGER", default=0, help=_SEED_HELP)
@QUIET
def validate(names: tuple[str, ...], data: Path | None, quick: bool, seed: int, quiet: bool, **own: Any) -> None:
    """Measure error rates, power and agreement with known biology.

    Prints Markdown tables for each STUDY, or for all studies if none is named. Standard errors across data sets are in
    brackets. To score your own matrix against gene sets that you trust, run:

    \b
      fabdask validate biology --matrix expression.csv --known-sets pathways.gmt
    """
    import dask

    from fabdask._validation.trials import Bench

    if own := {name: value for name, value in own.items() if value is not None}:
        _show("biology", _score_own_matrix(names, own))
        return
    chosen = _runnable_studies(names, data)
    bench = Bench(seed, QUICK_EFFORT if quick else 1.0, data, warn=warn)
    with dask.config.set(scheduler="synchronous"):  # Each test is too small to gain from threads.
        for number, (name, entry) in enumerate(chosen.items(), 1):
            if not quiet:
                log(f"Study {number} of {len(chosen)}: {name}")
            _show(name, entry.run(bench))


def _show(study: str, tables: list[Table]) -> None:
    if not any(table.rows for table in tables):
        warn(f"The study {study!r} has no rows, because the data that it needs are absent.")
    for table in tables:
        if table.rows:
            click.echo(printable(f"{study}: {table}\n"))


def _runnable_studies(names: tuple[str, ...], data: Path | None) -> dict[str, Entry]:
    """The named studies, or all that can be run. Warn of whatever is left out for want of the public data."""
    from fabdask._validation.public_data import absent_files, check_folder

    chosen = {name: STUDIES[name] for name in names or STUDIES}
    if not (real := [name for name, entry in chosen.items() if entry.real_data != "no"]):
        return chosen
    if data:
        check_folder(data, any(entry.needs_depmap for entry in chosen.values()))
        if absent := absent_files(data):
            warn(f"{data} lacks {', '.join(absent)}. The rows that need these files are left out.")
        return chosen
    remedy = f"Give its folder with {flag('data')}; docs/explanation/validation.md says where to get it."
    only_real = [name for name in real if chosen[name].real_data == "all"]
    if names and only_real:
        alternative = f" Or give a matrix of your own with {flag('matrix')}." if only_real[0] == "biology" else ""
        raise InputError(f"The study {only_real[0]!r} needs the public data. {remedy}{alternative}")
    warn(f"The rows that need the public data are left out of these studies: {', '.join(real)}. {remedy}")
    return {name: entry for name, entry in chosen.items() if name not in only_real}


def _score_own_matrix(names: tuple[str, ...], given: dict[str, Any]) -> list[Table]:
    """Run the study of known biology on the user's matrix. `given` holds the flags that describe it and its truth."""
    from fabdask._validation.biology import Benchmark, read_truth, tables

    if names != ("biology",):
        raise InputError(f"{flag(next(iter(given)))} is for the study biology. Name that study, and no other.")
    if "matrix" not in given:
        raise InputError(f"{flag(next(iter(given)))} is for a matrix of your own. Give one with {flag('matrix')}.")
    matrix, pairs, sets = (given.pop(name, None) for name in ("matrix", "known_pairs", "known_sets"))
    if pairs is None and sets is None:
        raise InputError(
            f"There is nothing to score {matrix} against. Give {flag('known_sets')}, {flag('known_pairs')} or both."
        )
    keywords = {"top_variable": BIOLOGY_GENES, **given}
    return tables([Benchmark(Path(matrix).name, matrix, *read_truth(pairs, sets), keywords, shows_warnings=True)], warn)
