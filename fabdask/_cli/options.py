"""The flags that commands share. The flags of an analysis are generated from the declarations of its options."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import click

from fabdask._messages import as_flags, first_few
from fabdask._options.declaration import Group, Option, RepeatedFlag, declared
from fabdask._options.inputs import ReadingOptions
from fabdask._options.requests import Analysis
from fabdask._options.settings import ADJUST_HELP, ADJUSTMENTS
from fabdask._progress import warn

if TYPE_CHECKING:
    import xarray as xr

F = TypeVar("F", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


class PathOrUrl(click.types.StringParamType):
    """The type of a flag that names a file. In a job file, such a path is relative to the job file."""

    name = "path"


PATH = PathOrUrl()


def given_inputs() -> list[Any]:
    """The paths that the running command is to read: those of all its flags and arguments, and its job file."""
    context = click.get_current_context()
    names = [str(each.name) for each in context.command.params if isinstance(each.type, PathOrUrl)]
    paths = [context.params.get(name) for name in names if name not in ("output", "summary")]
    return [*paths, context.meta.get("job")]


class Flag(click.Option):
    """An option that help lists under a heading."""

    def __init__(self, *args: Any, group: Group, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.group = group


class Grouped(click.Command):
    """A command whose help lists its flags under headings, in the order in which a user needs them."""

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
    """The flags for the options that a class declares, other than those that only Python can give."""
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


_FLAGS_OF_OTHER_COMMANDS = {
    ("run", "--traits"): "To test every gene against traits, use --against. To test modules against traits, give "
    "--traits to `fabdask modules` or `fabdask report` after the run.",
    ("run", "--trait-columns"): "Give the table of traits with --against, and choose from it with --against-columns.",
    ("run", "--gene-sets"): "To use gene sets as prior information, use --prior-sets. To test modules for enrichment, "
    "give --gene-sets to `fabdask modules` or `fabdask report` after the run.",
    ("run", "--gene"): "To test only the pairs of some genes, use --genes-of-interest. To look up a gene after the "
    "run, use `fabdask partners`.",
    ("modules", "--against"): "To test the modules against a table of traits, use --traits.",
    ("report", "--against"): "Give the table of traits with --traits.",
    ("partners", "-o"): "To write a gene's partners to a file, use `fabdask export RESULT --gene GENE -o FILE`.",
}
"""What to do instead, where a user gives one command a flag of another."""


def check_flags(command: click.Command, words: list[str]) -> None:
    """Catch a flag that takes one value and is given two, of which Click would silently keep the last.

    Two paths are refused. Of other values the last is used, with a warning, since scripts append flags to override.
    The words are parsed once with every flag repeatable. That also meets any flag that belongs to another command.
    """
    parameters = [copy.copy(each) for each in command.params]
    for each in parameters:
        each.multiple = isinstance(each, click.Option)
    collecting = click.Command(command.name, params=parameters)
    try:
        given = collecting.make_parser(click.Context(collecting)).parse_args(list(words))[0]
    except click.NoSuchOption as error:
        if remedy := _FLAGS_OF_OTHER_COMMANDS.get((str(command.name), error.option_name)):
            raise click.UsageError(f"`fabdask {command.name}` has no {error.option_name}. {remedy}") from None
        return
    except click.UsageError:
        return  # The command's own parsing will say what is wrong.
    for each in command.params:
        values = given.get(str(each.name))
        if isinstance(each, click.Option) and not each.multiple and isinstance(values, list) and len(set(values)) > 1:
            name = max(each.opts, key=len)
            if isinstance(each.type, PathOrUrl | click.Path):
                raise click.UsageError(f"{name} is given twice, and takes one path. Leave out one.")
            spelled = [
                (name if value else each.secondary_opts[0]) if each.is_flag else f"{name} {value}" for value in values
            ]
            earlier = " and ".join(text for text in dict.fromkeys(spelled) if text != spelled[-1])
            warn(f"{name} takes one value, so {spelled[-1]} replaces {earlier}.")


def opened_result(path: str, adjust: str | None) -> xr.Dataset:
    import fabdask

    return fabdask.readjust(path, adjust) if adjust else fabdask.open_result(path)


def named_genes(names: Sequence[str], lists: Sequence[str], result: xr.Dataset | None = None) -> list[str] | None:
    """The genes of --gene and --gene-list together.

    A list, such as a pathway, usually has genes that were not tested. Those that `result` lacks are left out with a
    warning, unless it lacks them all.
    """
    from fabdask._io.options import ReadOptions
    from fabdask._io.side_tables import read_gene_list
    from fabdask._result.edge_search import Edges

    listed = list(dict.fromkeys(name for each in lists for name in read_gene_list(each, ReadOptions())))
    if listed and result is not None and 0 < len(known := Edges(result).matches(listed)) < len(listed):
        absent = [name for name in listed if name not in known]
        warn(f"The result lacks {len(absent):,} of the {len(listed):,} genes of --gene-list: {first_few(absent)}.")
        listed = list(known)
    return [*names, *listed] or None


OVERWRITE = grouped_option("--overwrite", is_flag=True, help="Replace the output if it exists.")
QUIET = grouped_option("--quiet", is_flag=True, help="Show no progress. Warnings and errors are still shown.")
FDR = grouped_option(
    "--fdr",
    group=Group.COMMON,
    type=click.FloatRange(0, 1),
    default=0.05,
    show_default=True,
    help="The false discovery rate: the share of the discoveries that may be expected to be false.",
)
READJUST = grouped_option("--adjust", type=click.Choice(ADJUSTMENTS), help=f"{ADJUST_HELP}  [default: the run's]")
READING = flags_of(ReadingOptions)
ANALYSIS = flags_of(Analysis)
CLUSTER = [
    grouped_option(name, group=Group.CLUSTER, help=text, **more)
    for name, text, more in (
        (
            "--workers",
            "The number of worker processes to start on this machine.  [default: one for each core]",
            {"type": click.IntRange(min=1)},
        ),
        ("--memory-limit", "The most memory that each of those workers may use, such as 2GB.", {"metavar": "SIZE"}),
        (
            "--dashboard",
            "Serve Dask's dashboard on this port. Unless a host is given, only this machine can reach it.",
            {"metavar": "[HOST]:PORT"},
        ),
        (
            "--scheduler",
            "Use the workers of a running Dask scheduler, whose address begins with tcp:// or tls://.",
            {"metavar": "ADDRESS"},
        ),
        ("--tls-ca-file", "The certificate of the authority that a tls:// scheduler uses.", {"type": PATH}),
        ("--tls-cert", "The certificate that this command presents to a tls:// scheduler.", {"type": PATH}),
        ("--tls-key", "The private key that belongs to --tls-cert.", {"type": PATH}),
    )
]
