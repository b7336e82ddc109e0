"""The `fabdask` command. Commands import what they need when they run, so that help is quick."""

from __future__ import annotations

import click

from fabdask._cli import ingest, results, run
from fabdask._cli.failures import exits_cleanly
from fabdask._version import __version__


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="fabdask")
def cli() -> None:
    """Test every gene pair for correlation, with more power from prior information.

    Try `fabdask demo` first, then `fabdask run`.
    """


for _command in (run.run, results.export, results.info, ingest.ingest):
    cli.add_command(_command)


def main() -> None:
    with exits_cleanly():
        raise SystemExit(cli.main(prog_name="fabdask", standalone_mode=False))
