"""The `report` command."""

from __future__ import annotations

from typing import Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import FDR, OVERWRITE, PATH, READJUST, named_genes, with_options
from fabdask._storage.location import format_bytes

_MOST_THREADS = 4
"""Each holds a tile, and the command should fit in 1 GB on any machine."""


@click.command()
@click.argument("result", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="The .html file to write.")
@with_options([FDR, READJUST])
@click.option("--top", type=click.IntRange(min=1), default=25, show_default=True, help="How many pairs to list.")
@click.option("--gene", multiple=True, help="A gene for the heat map and the network. May be repeated.")
@click.option(
    "--gene-list", type=PATH, multiple=True, help="A file of such genes.  [default: the genes of the best pairs]"
)
@click.option("--title", help="The report's heading.")
@OVERWRITE
def report(
    result: str, output: str, adjust: str | None, gene: tuple[str, ...], gene_list: tuple[str, ...], **keywords: Any
) -> None:
    """Describe RESULT in one self-contained HTML file."""
    import dask

    import fabdask
    from fabdask._cluster.runner import cores
    from fabdask._report.page import check_output

    location = check_output(output, keywords["overwrite"])  # Readjusting can take a pass over the result.
    genes = named_genes(gene, gene_list)
    with dask.config.set(num_workers=min(cores(), _MOST_THREADS)):
        opened = fabdask.readjust(result, adjust) if adjust else fabdask.open_result(result)
        fabdask.report(opened, output, genes=genes, **keywords)
    show_facts([("Report", str(location)), ("Size", format_bytes(location.size()))])
