"""`fabdask simulate`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import OVERWRITE, PATH, Decorator
from fabdask._errors import InputError
from fabdask._store.location import Location
from fabdask._store.output import check_new_file, new_file
from fabdask._validation.simulation_choices import CHOICES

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
