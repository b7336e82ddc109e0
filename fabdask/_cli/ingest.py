"""`fabdask ingest`."""

from __future__ import annotations

from typing import Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import OVERWRITE, PATH, READING, with_options
from fabdask._store.location import Location


@click.command()
@click.argument("data", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="The expression store: a Zarr folder or URL.")
@with_options(READING, [OVERWRITE])
def ingest(data: str, output: str, **keywords: Any) -> None:
    """Convert DATA to an expression store, which later runs read without parsing."""
    import fabdask

    n, n_genes = fabdask.ingest(data, output, **keywords)
    show_facts([("Read", f"{n:,} samples x {n_genes:,} genes"), ("Written to", str(Location.of(output)))])
