"""The `fabdask` command. Commands import what they need when they run, so that help is quick."""

from __future__ import annotations

import atexit
import gc
from importlib import import_module

import click

from fabdask._cli.exit_status import exits_cleanly
from fabdask._cli.options import check_flags
from fabdask._cluster.fork_server import keep_pages
from fabdask._messages import on_command_line
from fabdask._version import __version__

_MODULES = {
    "demo": "simulate",
    "run": "run",
    "partners": "results",
    "report": "report",
    "modules": "modules",
    "compare": "run",
    "export": "results",
    "info": "results",
    "calibrate": "run",
    "ingest": "run",
    "simulate": "simulate",
    "validate": "simulate",
}


class _Commands(click.Group):
    """Loads only the command that is asked for, and lists them in the order in which users meet them."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, name: str) -> click.Command | None:
        return getattr(import_module(f"fabdask._cli.{_MODULES[name]}"), name) if name in _MODULES else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command with the whole first sentence of its help, which Click would cut to fit one line."""
        commands = {name: self.get_command(ctx, name) for name in self.list_commands(ctx)}
        with formatter.section("Commands"):
            formatter.write_dl([(name, each.get_short_help_str(limit=500)) for name, each in commands.items() if each])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command:
            check_flags(command, words)
        return name, command, words


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="fabdask")
def cli() -> None:
    """Find co-expressed genes: test every gene pair for correlation, with more power from prior information.

    Try `fabdask demo` first, and then `fabdask run` on your own data. `fabdask COMMAND --help` describes a command.
    """
    click.get_current_context().with_resource(on_command_line())


def main() -> None:
    gc.set_threshold(100_000)  # Otherwise, garbage collection takes a fifth of the time of the imports.
    atexit.register(gc.freeze)  # Otherwise, it takes half a second at exit.
    keep_pages()
    with on_command_line(), exits_cleanly():
        raise SystemExit(cli.main(prog_name="fabdask", standalone_mode=False))
