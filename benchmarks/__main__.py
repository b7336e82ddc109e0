"""Runs studies and prints their medians and ratios as Markdown."""

from __future__ import annotations

import compileall
import contextlib
import os
import platform
import tempfile
from importlib.metadata import version
from pathlib import Path

import click
import psutil

from benchmarks.inputs import Inputs
from benchmarks.measure import CHECKOUT, Usage, side_by_side
from benchmarks.studies import STUDIES, Bench

COLUMNS = {
    "seconds": ("wall, s", "{:.2f}", 1),
    "inner_seconds": ("timed part, s", "{:.2f}", 1),
    "checking": ("checking, s", "{:.0f}", 1),
    "preparing": ("preparing, s", "{:.0f}", 1),
    "testing": ("testing, s", "{:.0f}", 1),
    "cores": ("cores busy", "{:.1f}", 1),
    "memory": ("peak memory, GB", "{:.2f}", 1e9),
    "read": ("read, TB", "{:.2f}", 1e12),
    "requests": ("requests", "{:,.0f}", 1),
    "written": ("written, MB", "{:,.0f}", 1e6),
    "umpu": ("UMPU finds", "{:,.0f}", 1),
    "fab": ("FAB finds", "{:,.0f}", 1),
}


def table(medians: dict[str, Usage]) -> str:
    shown = {key: form for key, form in COLUMNS.items() if any(key in usage for usage in medians.values())}
    rows = [["", *(title for title, _, _ in shown.values())], ["---", *["---:"] * len(shown)]]
    for name, usage in medians.items():
        cells = [form.format(usage[key] / unit) if key in usage else "" for key, (_, form, unit) in shown.items()]
        rows.append([name, *cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


@click.command(epilog=f"Studies: {', '.join(STUDIES)}.")
@click.argument("names", nargs=-1, type=click.Choice(list(STUDIES)), metavar="[STUDY]...")
@click.option("--repeats", type=click.IntRange(min=1), default=3, show_default=True)
@click.option("--scale", type=click.FloatRange(0.01, 10), default=1.0, help="Multiply the numbers of genes by this.")
@click.option("--folder", type=click.Path(path_type=Path), help="Keep the inputs here.  [default: a temporary folder]")
@click.option("--corals", type=click.Path(exists=True), help="A Python that has corals, pandas and pyarrow.")
@click.option("--baseline", type=click.Path(exists=True, resolve_path=True, path_type=Path), help="Another checkout.")
@click.option("--inputs-only", is_flag=True, help="Only write the inputs of the studies into --folder.")
def main(
    names: tuple[str, ...],
    repeats: int,
    scale: float,
    folder: Path | None,
    corals: str | None,
    baseline: Path | None,
    inputs_only: bool,
) -> None:
    """Run the named studies, or all. Leave the machine otherwise idle."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("fabdask", "numpy", "scipy", "dask", "zarr"))
    machine = f"{os.cpu_count()} cores, {psutil.virtual_memory().total / 1e9:.0f} GB"
    click.echo(f"{machine}; Python {platform.python_version()}, {packages}; medians of {repeats}.")
    for checkout in filter(None, (CHECKOUT, baseline)):  # As pip does, so that no timed command compiles the source.
        compileall.compile_dir(checkout / "fabdask", quiet=1)
    with tempfile.TemporaryDirectory(prefix="fabdask-benchmarks-") as scratch:
        inputs = Inputs((folder or Path(scratch)).resolve(), scale)
        for name in names or STUDIES:
            click.echo(f"\n## {name}\n")
            with contextlib.ExitStack() as stack:
                study = STUDIES[name](Bench(inputs, corals, baseline, Path(scratch), stack, inputs_only))
                if not study or inputs_only:
                    continue
                medians = side_by_side(study.commands, repeats)
            click.echo(f"{study.title}\n\n{table(medians)}\n")
            for line in study.ratios(medians):
                click.echo(f"- {line}")


if __name__ == "__main__":
    main()
