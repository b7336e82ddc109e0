"""The commands that read a result: `export` and `info`."""

from __future__ import annotations

import json
from typing import Any

import click

from fabdask._cli.display import show_facts
from fabdask._cli.options import FDR, OVERWRITE, PATH, READJUST, named_genes, with_options
from fabdask._store.location import Location, format_bytes


@click.command()
@click.argument("result", type=PATH)
@click.option("-o", "--output", type=PATH, required=True, help="A .csv, .tsv, .parquet or .graphml file; or .csv.gz.")
@with_options([FDR, READJUST])
@click.option(
    "--which",
    type=click.Choice(["fab", "umpu", "fab_only", "umpu_only"]),
    default="fab",
    show_default=True,
    help="Whose discoveries.",
)
@click.option("--min-r", type=click.FloatRange(0, 1), default=0.0, help="Only pairs with at least this |r|.")
@click.option("--top", type=click.IntRange(min=1), help="Only this many of the best pairs.")
@click.option("--gene", multiple=True, help="Only pairs that include this gene. May be repeated.")
@click.option("--gene-list", type=PATH, multiple=True, help="Only pairs that include a gene of this file.")
@click.option("--confidence", type=click.FloatRange(0, 1), default=0.95, show_default=True, help="Of r's interval.")
@click.option("--modules", type=PATH, help="For GraphML: a folder of `fabdask modules`, to mark each gene's module.")
@OVERWRITE
def export(
    result: str, output: str, adjust: str | None, gene: tuple[str, ...], gene_list: tuple[str, ...], **keywords: Any
) -> None:
    """Write the discoveries of RESULT as a table or a network, best first."""
    import fabdask

    genes = named_genes(gene, gene_list)
    opened = fabdask.readjust(result, adjust) if adjust else fabdask.open_result(result)
    count = fabdask.export(opened, output, genes=genes, **keywords)
    show_facts([("Pairs", f"{count:,}"), ("Written to", str(Location.of(output)))])


@click.command()
@click.argument("path", type=PATH)
@with_options([FDR, READJUST])
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def info(path: str, fdr: float, adjust: str | None, as_json: bool) -> None:
    """Describe a result or an expression store."""
    from fabdask._result.kinds import outcome_for
    from fabdask._result.summary import as_facts, of_result
    from fabdask._store.expression import open_expression
    from fabdask._store.result import StoredResult

    location = Location.of(path)
    summary: dict[str, Any]
    if source := open_expression(location):
        n, n_genes = source.matrix.shape
        summary = {"n_samples": n, "n_genes": n_genes, "annotations": [*source.annotations], "warnings": source.notes}
        facts = [("Expression", f"{n:,} samples x {n_genes:,} genes")]
        facts.append(("Annotations", ", ".join(source.annotations) or "none"))
    else:
        outcome = outcome_for(StoredResult(location))
        summary = of_result(outcome.readjusted(adjust) if adjust else outcome, fdr)
        facts = list(as_facts(summary))
        facts.append(("Settings", ", ".join(f"{name}={value}" for name, value in summary["settings"].items())))
        facts.append(("Made by", f"fabdask {summary['fabdask_version']}"))
    summary["bytes"] = location.size()
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        show_facts([*facts, ("Size", format_bytes(summary["bytes"])), *(("Warning", w) for w in summary["warnings"])])
