"""`fabdask validate`."""

from __future__ import annotations

from pathlib import Path

import click

from fabdask._cli.display import log, warn
from fabdask._cli.options import QUIET
from fabdask._errors import InputError
from fabdask._validation.studies import QUICK_EFFORT, STUDIES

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

    from fabdask._validation.depmap import check_folder
    from fabdask._validation.real_sets import SETS, present
    from fabdask._validation.trials import Bench

    chosen = {name: STUDIES[name] for name in names or STUDIES}
    if real := [name for name, entry in chosen.items() if entry.real_data != "no"]:
        remedy = "Give its folder with --data; docs/validation.md says where to get it."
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
