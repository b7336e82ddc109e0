"""The commands that read a result: `partners`, `export` and `info`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

from fabdask._cli.display import show_facts, show_table
from fabdask._cli.options import (
    FDR,
    OVERWRITE,
    PATH,
    QUIET,
    READJUST,
    given_inputs,
    named_genes,
    opened_result,
    with_options,
)
from fabdask._options.modules import module_name
from fabdask._progress import Display
from fabdask._store.location import Location, format_bytes

if TYPE_CHECKING:
    import pandas as pd

    from fabdask._result.edge_query import Query

CHOOSING_PAIRS = [
    FDR,
    READJUST,
    click.option(
        "--which",
        type=click.Choice(["fab", "umpu", "fab_only", "umpu_only"]),
        default="fab",
        show_default=True,
        help="Take the discoveries of FAB, those of the classical test (umpu), or those that only one of them makes.",
    ),
    click.option(
        "--min-r",
        type=click.FloatRange(0, 1),
        default=0.0,
        help="Keep only the pairs whose observed correlation is at least this far from 0.",
    ),
]


@click.command()
@click.argument("result", type=PATH)
@click.argument("gene", nargs=-1, required=True)
@click.option(
    "--top", type=click.IntRange(min=1), default=20, show_default=True, help="Show at most this many partners."
)
@click.option("--modules", type=PATH, help="A folder that `fabdask modules` wrote. Each gene's module is then shown.")
@with_options(CHOOSING_PAIRS)
def partners(
    result: str,
    gene: tuple[str, ...],
    top: int,
    modules: str | None,
    fdr: float,
    adjust: str | None,
    which: str,
    min_r: float,
) -> None:
    """List the genes that are co-expressed with GENE.

    GENE is a name or a symbol, in any letter case. Each gene, and each probe of a symbol, gets a table. The partners
    with the smallest q-values come first. r is the correlation, r_low and r_high bound its 95% confidence interval,
    and n is the number of samples.

    \b
      fabdask partners result.zarr TP53
      fabdask partners result.zarr TP53 --modules modules --top 50

    To write them to a file, use `fabdask export RESULT --gene GENE -o partners.xlsx`.
    """
    import fabdask
    from fabdask._result.edge_search import Edges
    from fabdask._result.saved_modules import modules_of_genes

    opened = opened_result(result, adjust)
    source = Edges(opened)
    query, asked = source.query(fdr, which, min_r, top), source.split(gene)
    source.locate(asked)  # This refuses an unknown name, and suggests near ones.
    matches = source.matches(asked)
    places = {source.genes[place]: place for name in asked for place in matches[name]}
    module_of = None
    if modules is not None:
        numbers = modules_of_genes(modules, opened, source, Display(for_command=True))["module"]
        module_of = {
            name: module_name(number) for name, number in zip(source.genes, numbers, strict=True) if number >= 0
        }
    for order, (name, place) in enumerate(places.items()):
        table = fabdask.partners(opened, name, fdr, which=which, min_r=min_r)
        symbol = source.labels[place] if source.labels else name
        facts = [("Feature" if source.is_feature[place] else "Gene", name if symbol == name else f"{symbol} ({name})")]
        if module_of is not None and not source.is_feature[place]:
            facts.append(("Module", module_of.get(name, "none")))
        if order:
            click.echo()
        facts += source.kind.legend(opened.attrs, {name, *table.index[:top]})
        show_facts([*facts, ("Partners", _how_many_partners(len(table), query))])
        if len(table):
            are_genes = source.is_feature[place] or not source.has_features
            click.echo()
            show_table(_partner_columns(table.head(top), query, module_of if are_genes else None))


def _how_many_partners(count: int, query: Query) -> str:
    text = f"{count:,} at a false discovery rate of {query.fdr:g}" if query.fdr < 1 else f"{count:,} tested"
    if query.min_r:
        text += f", with a correlation at least {query.min_r:g} from 0"
    if not count and query.fdr < 1:
        return f"{text}. --fdr 1 shows the best candidates, though they are not discoveries."
    return f"{text}. These are the first {query.top:,}; --top shows more." if count > (query.top or count) else text


def _partner_columns(
    table: pd.DataFrame, query: Query, module_of: Mapping[str, str] | None
) -> dict[str, Sequence[str]]:
    from fabdask._result.summary_lines import q_value

    columns: dict[str, Sequence[str]] = {"symbol": list(table["label"])} if "label" in table else {}
    columns["partner"] = list(table.index)
    if module_of is not None:
        columns["module"] = [module_of.get(name, "none") for name in table.index]
    for name in query.kind.main_columns:
        columns[name] = [f"{value:.3f}" if isinstance(value, float) else str(value) for value in table[name]]
    return columns | {"q": [q_value(q) for q in table[query.kind.variable("q", query.test)]]}


@click.command()
@click.argument("result", type=PATH)
@click.option(
    "-o",
    "--output",
    type=PATH,
    required=True,
    help="The file to write. Its ending gives the format: .csv, .tsv, .parquet, .xlsx for Excel, or .graphml for "
    "Cytoscape. Add .gz to compress a text format, which Cytoscape then does not open.",
)
@with_options(CHOOSING_PAIRS)
@click.option("--top", type=click.IntRange(min=1), help="Keep only this many pairs, those with the smallest q-values.")
@click.option(
    "--gene",
    multiple=True,
    metavar="NAMES",
    help="Keep only the pairs that include one of these genes, given as a,b by name or by symbol.",
)
@click.option(
    "--gene-list",
    type=PATH,
    multiple=True,
    help="Keep only the pairs that include one of the genes in this file. Their partners may be any genes.",
)
@click.option(
    "--modules", type=PATH, help="A folder that `fabdask modules` wrote. The output then gives each gene's module."
)
@click.option(
    "--module", metavar="NAME", help="Keep only the pairs whose genes are both in this one of --modules, such as M0."
)
@click.option(
    "--confidence",
    type=click.FloatRange(0, 1),
    default=0.95,
    show_default=True,
    help="The confidence level of the interval for each correlation.",
)
@with_options([OVERWRITE, QUIET])
def export(result: str, output: str, overwrite: bool, quiet: bool, **flags: Any) -> None:
    """Write the discoveries of RESULT as a table or as a network.

    The pairs with the smallest q-values come first.

    \b
      fabdask export result.zarr -o pairs.csv
      fabdask export result.zarr --gene TP53,MYC -o pairs.xlsx
      fabdask export result.zarr --modules modules --module M0 -o network.graphml
    """
    from fabdask._result.edge_search import Edges
    from fabdask._result.export import EdgeFile, write_edges

    file = EdgeFile(output, overwrite, given_inputs())
    opened = opened_result(result, flags["adjust"])
    source = Edges(opened)
    query = source.query(flags["fdr"], flags["which"], flags["min_r"], flags["top"])
    genes = named_genes(flags["gene"], flags["gene_list"], opened)
    with Display(not quiet, for_command=True) as display:
        n_pairs, n_genes = write_edges(
            opened, source, query, file, genes, flags["confidence"], flags["modules"], flags["module"], display
        )
    what = "Genes and features" if source.has_features else "Genes"
    show_facts([("Pairs", f"{n_pairs:,}"), (what, f"{n_genes:,}"), ("Written to", str(file.location))])


@click.command()
@click.argument("path", type=PATH)
@with_options([FDR, READJUST])
@click.option("--json", "as_json", is_flag=True, help="Print the description as JSON, for other programs to read.")
def info(path: str, fdr: float, adjust: str | None, as_json: bool) -> None:
    """Describe a result or an expression store.

    For a result, it prints the summary of the run, with its settings and its warnings.
    """
    from fabdask._result.kinds import open_outcome
    from fabdask._result.summary import as_facts, of_result
    from fabdask._store.expression import open_expression

    location = Location.of(path)
    summary: dict[str, Any]
    if source := open_expression(location):
        n, n_genes = source.matrix.shape
        summary = {"n_samples": n, "n_genes": n_genes, "annotations": [*source.annotations], "warnings": source.notes}
        facts = [("Expression", f"{n:,} samples x {n_genes:,} genes")]
        facts.append(("Annotations", ", ".join(source.annotations) or "none"))
    else:
        outcome = open_outcome(location)
        summary = of_result(outcome.readjusted(adjust) if adjust else outcome, fdr)
        facts = list(as_facts(summary))
        facts.append(("Settings", ", ".join(f"{name}={value}" for name, value in summary["settings"].items())))
        facts.append(("Made by", f"fabdask {summary['fabdask_version']}"))
    summary["bytes"] = location.size()
    if as_json:
        click.echo(json.dumps(summary, indent=2))
    else:
        show_facts([*facts, ("Size", format_bytes(summary["bytes"])), *(("Warning", w) for w in summary["warnings"])])
