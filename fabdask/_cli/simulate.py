"""The commands that work with known truth: `simulate`, `demo` and `validate`."""

from __future__ import annotations

import contextlib
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from fabdask._cli.display import log, show_facts, warn
from fabdask._cli.options import OVERWRITE, PATH, QUIET, Decorator
from fabdask._errors import InputError
from fabdask._messages import printable
from fabdask._store.location import Location
from fabdask._store.output_files import check_new_file, new_file
from fabdask._validation.studies import CHOICES, QUICK_EFFORT, STUDIES

if TYPE_CHECKING:
    import pandas as pd

_MOST_GENES_OF_TRUTH = 2000
_FILES = {"data": "Tested", "external": "External", "truth": "Truth", "loadings": "Loadings"}


def _choice(name: str, text: str) -> Decorator:
    return click.option(
        f"--{name}", type=click.Choice(CHOICES[name]), default=CHOICES[name][0], show_default=True, help=text
    )


@click.command()
@click.option("-o", "--output", type=PATH, required=True, help="The folder to write into.")
@click.option("--n-samples", default=100, show_default=True, help="Tested samples.")
@click.option("--n-genes", default=100, show_default=True, help="Genes.")
@click.option("--n-external", type=int, help="External samples.  [default: as many as are tested]")
@_choice("structure", "The paper's 50 sparse factors, independent modules, or no correlation at all.")
@_choice("signs", "Of the true correlations.")
@_choice("tails", "Normal, t with 5 degrees of freedom, or log-normal.")
@_choice("external", "How the external cohort's correlations relate to the tested ones.")
@click.option("--n-modules", default=4, show_default=True, help="For --structure modules.")
@click.option("--strength", default=1.0, show_default=True, help="A multiplier of all loadings.")
@click.option("--seed", default=0, show_default=True, help="Of everything random.")
@OVERWRITE
def simulate(output: str, overwrite: bool, **keywords: Any) -> None:
    """Write a simulated study whose true correlations are known.

    data.csv and external.csv are samples x genes. truth.csv holds the true correlations, up to 2,000 genes; for any
    number of genes they are the inner products of the rows of loadings.csv.
    """
    from fabdask._validation.simulation import simulate as draw

    folder = Location.of(output)
    check_folder(folder)
    places = {name: folder / f"{name}.csv" for name in _FILES}
    for place in places.values():
        check_new_file(place, overwrite)
    study = draw(**keywords)
    names = [name for name in _FILES if name != "truth" or keywords["n_genes"] <= _MOST_GENES_OF_TRUTH]
    tables = {places[name]: getattr(study, name) for name in names}
    write_tables(tables, overwrite)
    if "truth" not in names:
        places["truth"].remove()  # That of an earlier study would pass for this one's.
    shapes = {place: "{:,} x {:,}".format(*table.shape) for place, table in tables.items()}
    show_facts((_FILES[name], f"{places[name]}: {shapes[places[name]]}") for name in names)


def check_folder(folder: Location) -> None:
    if folder.exists() and not folder.is_folder():
        raise InputError(f"{folder} is a file. Give the name of a folder.")


def write_tables(tables: Mapping[Location, pd.DataFrame], overwrite: bool) -> None:
    """No file takes its place until all are written."""
    with contextlib.ExitStack() as stack:
        for place, table in tables.items():
            file = stack.enter_context(new_file(place, overwrite))
            table.to_csv(file, float_format="%.6g", lineterminator="\n")


if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_DEFAULT_FOLDER = "fabdask-demo"
_FDR = 0.05


@click.command()
@click.option("-o", "--output", type=PATH, help=f"The folder to write into.  [default: {_DEFAULT_FOLDER}]")
@click.option("--seed", default=0, show_default=True, help="Of the simulated data.")
@QUIET
def demo(output: str | None, seed: int, quiet: bool) -> None:
    """Analyse a simulated study, and count true and false discoveries.

    Nothing is ever replaced. If fabdask-demo exists, the demo goes into fabdask-demo-2, and so on; if the folder of
    --output holds anything, it goes into such a folder inside that.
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
        check_folder(location)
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


@click.command(epilog=_LISTING)
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)), metavar="[STUDY]...")
@click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    envvar="FABDASK_DATA",
    show_envvar=True,
    help="The folder of the public data. Without it, only simulations are run.",
)
@click.option("--quick", is_flag=True, help="Use few data sets: a few minutes in all, with larger errors.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0, show_default=True, help="Of everything random.")
@QUIET
def validate(names: tuple[str, ...], data: Path | None, quick: bool, seed: int, quiet: bool) -> None:
    """Rerun the studies of size, power and FDR, the paper's among them.

    Prints a Markdown table for each STUDY, or for all, with the published figures beside ours. Standard errors across
    data sets are in brackets.
    """
    import dask

    from fabdask._validation.public_data import SETS, check_folder, present
    from fabdask._validation.trials import Bench

    chosen = {name: STUDIES[name] for name in names or STUDIES}
    if real := [name for name, entry in chosen.items() if entry.real_data != "no"]:
        remedy = "Give its folder with --data; docs/explanation/validation.md says where to get it."
        only_real = [name for name in real if chosen[name].real_data == "all"]
        if data:
            check_folder(data)
            if absent := sorted({one.file for name, one in SETS.items() if name not in present(data)}):
                warn(f"{data} lacks {', '.join(absent)}, whose rows are left out.")
        elif names and only_real:
            raise InputError(f"The study {only_real[0]!r} needs the public data. {remedy}")
        else:
            warn(f"What needs the public data is left out of: {', '.join(real)}. {remedy}")
            chosen = {name: entry for name, entry in chosen.items() if name not in only_real}
    bench = Bench(seed, QUICK_EFFORT if quick else 1.0, data)
    with dask.config.set(scheduler="synchronous"):  # Each test is too small to gain from threads.
        for number, (name, entry) in enumerate(chosen.items(), 1):
            if not quiet:
                log(f"Study {number} of {len(chosen)}: {name}")
            click.echo(f"{name}: {entry.run(bench)}\n")
