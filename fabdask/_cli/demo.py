"""`fabdask demo`."""

from __future__ import annotations

import contextlib
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import PATH, QUIET
from fabdask._cli.simulate import check_folder, write_tables
from fabdask._errors import InputError
from fabdask._store.location import Location
from fabdask._words import printable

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
