"""The flags that commands share. Each mirrors a keyword of `correlation_test`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from fabdask._options import CHOICES, Settings

F = TypeVar("F", bound=Callable[..., Any])
Option = Callable[[Any], Any]


class PathOrUrl(click.types.StringParamType):
    """In a job file, such a value is relative to that file."""

    name = "path"


PATH = PathOrUrl()
ORIENTATION = click.Choice(["rows", "columns"])


def with_options(*groups: Sequence[Option]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed([option for group in groups for option in group]):
            command = option(command)
        return command

    return decorate


def _setting(name: str, text: str, kind: Any = None) -> Option:
    default = getattr(Settings, name)
    kind = click.Choice(CHOICES[name]) if name in CHOICES else kind
    flag = f"--{name.replace('_', '-')}"
    return click.option(flag, type=kind, default=default, show_default=default is not None, help=text)


def _file(flag: str, text: str) -> Option:
    return click.option(flag, type=PATH, help=text)


def _names(flag: str, metavar: str, text: str) -> Option:
    return click.option(flag, multiple=True, metavar=metavar, help=f"{text} May be repeated.")


OVERWRITE = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
QUIET = click.option("--quiet", is_flag=True, help="Show no progress.")
FDR = click.option("--fdr", type=click.FloatRange(0, 1), default=0.05, show_default=True, help="False discovery rate.")
_CAUTION = "storey and weighted find more, but exceed their level if a few strong modules dominate."
READJUST = click.option(
    "--adjust", type=click.Choice(CHOICES["adjust"]), help=f"Another FDR procedure than the run's. {_CAUTION}"
)

READING = (
    click.option("--genes", type=ORIENTATION, help="Where a table has its genes, if its labels do not show it."),
    click.option("--layer", help="The AnnData layer to read, or 'raw'."),
    click.option("--sheet", help="The worksheet to read."),
    click.option("--encoding", help="The encoding of text files, if it cannot be detected."),
    click.option("--separator", help="The separator of text tables, if it cannot be detected."),
    click.option("--decimal", help="The decimal mark of text tables, if it is ambiguous."),
)
ANALYSIS = (
    _file("--external", "A related cohort to learn from."),
    *READING,
    click.option("--external-genes", type=ORIENTATION, help="For the external cohort, if not as --genes says."),
    click.option("--external-layer", help="Likewise for --layer; X is the main matrix."),
    click.option("--external-sheet", help="Likewise for --sheet."),
    _setting("method", "How the prior is fitted."),
    _setting("correlation", "Spearman suits skewed data."),
    _setting("null", "The t distribution, or the paper's approximation."),
    _setting("missing", "Use each pair's own samples, or only complete samples."),
    _setting("adjust", f"The FDR procedure. {_CAUTION}"),
    _setting("transform", "For counts: log2(1 + x), or the same of counts per million."),
    _setting("external_transform", "For the external cohort, if not as --transform says."),
    _file("--gene-list", "Test only these genes: a file, or names as in TP53,MYC."),
    _file("--genes-of-interest", "Test only the pairs that include one of these genes."),
    _setting("top_variable", "Keep this many genes of the highest variance.", int),
    _setting("min_observed", "Keep genes with at least this many observed values.", int),
    _setting("min_nonzero", "Keep genes with at least this many non-zero values.", int),
    _names("--subset", "COLUMN=VALUE", "Test only the samples with this annotation."),
    _names("--external-subset", "COLUMN=VALUE", "The external samples; from DATA if there is no --external."),
    _file("--annotations", "A table of sample annotations, for data that carries none."),
    _file("--covariates", "A table, by sample, of what to adjust for."),
    _file("--external-covariates", "The same for the external cohort."),
    _names("--covariate-columns", "COLUMN", "Adjust for this column of those tables, or this annotation."),
    _names("--categorical", "COLUMN", "A covariate whose numbers are labels."),
    _file("--prior-matrix", "A published correlation matrix."),
    click.option("--prior-matrix-n", type=int, help="The number of samples behind it."),
    _file("--prior-pairs", "Gene pairs expected to correlate, with optional signed scores."),
    _file("--prior-sets", "Gene sets, as GMT."),
    _file("--prior-modules", "A module label for each gene."),
    _file("--prior-loadings", "Loadings: a row for each gene, a column for each factor."),
    _setting("degree", "Of the polynomial in the external z.  [default: 1; bootstrap: 0]", int),
    click.option("--intercept/--no-intercept", default=True, help="Whether the linking model has an intercept."),
    _setting("ridge", "Penalty on the linking model's coefficients.", float),
    _setting("group_size", "Pairs in a group.  [external: 50; bootstrap: 5]", int),
    _setting("n_bootstrap", "Resamples of the bootstrap.", int),
    _setting("max_offset", "Cap on the offset; inf is the paper's test.", float),
    _setting("tile_size", "The most genes on a side of a tile.", int),
    _setting("seed", "Of everything random.", int),
)
CLUSTER = (
    click.option("--workers", type=click.IntRange(min=1), help="Local worker processes.  [default: one a core]"),
    click.option("--memory-limit", metavar="SIZE", help="For each local worker, such as 2GB."),
    click.option("--dashboard", metavar="[HOST]:PORT", help="Serve Dask's dashboard; on 127.0.0.1 unless HOST."),
    click.option("--scheduler", metavar="ADDRESS", help="Join this Dask scheduler: tcp://... or tls://..."),
    _file("--tls-ca-file", "For tls://, the authority's certificate."),
    _file("--tls-cert", "For tls://, this client's certificate."),
    _file("--tls-key", "For tls://, this client's key."),
)
