"""The flags that commands share. Those of an analysis follow from the declarations of its options."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click

from fabdask._messages import as_flags
from fabdask._options.declaration import Group, Option, RepeatedFlag, declared
from fabdask._options.inputs import ReadingOptions
from fabdask._options.requests import Analysis
from fabdask._options.settings import ADJUST_HELP, ADJUSTMENTS

F = TypeVar("F", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


class PathOrUrl(click.types.StringParamType):
    """In a job file, such a value is relative to that file."""

    name = "path"


PATH = PathOrUrl()


class Flag(click.Option):
    """An option that help lists under a heading."""

    def __init__(self, *args: Any, group: Group, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.group = group


class Grouped(click.Command):
    """Lists its flags by the user's steps."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for group in Group:
            flags = [each for each in self.get_params(ctx) if getattr(each, "group", Group.JOB) is group]
            if records := [record for each in flags if (record := each.get_help_record(ctx))]:
                with formatter.section(group.value):
                    formatter.write_dl(records, col_max=32)


def grouped_option(*names: str, group: Group = Group.JOB, **keywords: Any) -> Decorator:
    return click.option(*names, cls=Flag, group=group, **keywords)


def with_options(*groups: Sequence[Decorator]) -> Callable[[F], F]:
    def decorate(command: F) -> F:
        for option in reversed([option for group in groups for option in group]):
            command = option(command)
        return command

    return decorate


def flags_of(kind: Any, without: Sequence[str] = ()) -> list[Decorator]:
    options = declared(kind).items()
    return [_flag_of(name, one, default) for name, (one, default) in options if one.kind and name not in without]


def _flag_of(name: str, one: Option, default: Any) -> Decorator:
    word = name.replace("_", "-")
    common: dict[str, Any] = {"group": one.group, "help": as_flags(one.help), "metavar": one.metavar}
    if one.kind is bool and default is False:
        return grouped_option(f"--{word}", is_flag=True, **common)
    if one.kind is bool:
        unset: dict[str, Any] = {"callback": lambda _, __, value: default if value is None else value}
        return grouped_option(f"--{word}/--no-{word}", default=default if default is True else None, **common, **unset)
    if one.kind == "names":
        common["metavar"] = one.metavar or "NAMES"
        return grouped_option(f"--{word}", multiple=True, callback=lambda _, __, values: values or None, **common)
    if one.repeats:
        return grouped_option(f"--{word}", type=PATH, multiple=True, callback=_one_or_several, **common)
    kind = click.Choice(one.kind) if isinstance(one.kind, tuple) else PATH if one.kind == "path" else one.kind
    return grouped_option(f"--{word}", type=kind, default=default, show_default=bool(default), **common)


def _one_or_several(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> Any:
    return RepeatedFlag(values) if len(values) > 1 else values[0] if values else None


def refuse_repeats(command: click.Command, context: click.Context, words: list[str]) -> None:
    """Click would keep the last of two files, and say nothing."""
    try:
        order = command.make_parser(context).parse_args(list(words))[2]
    except click.UsageError:
        return  # The command's own parsing will say what is wrong.
    for each in order:
        if isinstance(each.type, PathOrUrl | click.Path) and not each.multiple and order.count(each) > 1:
            raise click.UsageError(f"{max(each.opts, key=len)} is given twice, and takes one path. Leave out one.")


def named_genes(names: Sequence[str], lists: Sequence[str]) -> list[str] | None:
    """Those of --gene and --gene-list together."""
    from fabdask._io.options import ReadOptions
    from fabdask._io.side_tables import read_gene_list

    return [*names, *(name for each in lists for name in read_gene_list(each, ReadOptions()))] or None


OVERWRITE = grouped_option("--overwrite", is_flag=True, help="Replace the output if it exists.")
QUIET = grouped_option("--quiet", is_flag=True, help="Show no progress.")
FDR = grouped_option(
    "--fdr",
    group=Group.COMMON,
    type=click.FloatRange(0, 1),
    default=0.05,
    show_default=True,
    help="False discovery rate.",
)
READJUST = grouped_option("--adjust", type=click.Choice(ADJUSTMENTS), help=f"{ADJUST_HELP}  [default: the run's]")
READING = flags_of(ReadingOptions)
ANALYSIS = flags_of(Analysis)
CLUSTER = [
    grouped_option(name, group=Group.CLUSTER, help=text, **more)
    for name, text, more in (
        ("--workers", "Local worker processes.  [default: one a core]", {"type": click.IntRange(min=1)}),
        ("--memory-limit", "For each local worker, such as 2GB.", {"metavar": "SIZE"}),
        ("--dashboard", "Serve Dask's dashboard; on 127.0.0.1 unless HOST.", {"metavar": "[HOST]:PORT"}),
        ("--scheduler", "Join this Dask scheduler: tcp://... or tls://...", {"metavar": "ADDRESS"}),
        ("--tls-ca-file", "For tls://, the authority's certificate.", {"type": PATH}),
        ("--tls-cert", "For tls://, this client's certificate.", {"type": PATH}),
        ("--tls-key", "For tls://, this client's key.", {"type": PATH}),
    )
]
