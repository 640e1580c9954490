"""The `perago` command. Results go to stdout; logs and progress go to stderr."""

from __future__ import annotations

from typing import Annotated

import typer

from perago_runtime import __version__
from perago_runtime.cli import (
    definitions,
    doctor,
    graph,
    init,
    log,
    prepare,
    replay,
    run,
    show,
    start,
    status,
    steering,
    submit,
    sweep,
)
from perago_runtime.cli.frame import add_command

app = typer.Typer(
    name="perago",
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # They would print local variables, and so secrets.
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Run Python functions as Conductor tasks that publish to lakeFS in one commit, or not at all."""


for _command in (
    init.init,
    run.run,
    start.start,
    definitions.check,
    definitions.extract,
    definitions.register,
    graph.graph,
    submit.submit,
    status.status,
    steering.signal,
    steering.cancel,
    steering.retry,
    replay.replay,
    log.log,
    show.show,
    show.checkout,
    prepare.prepare,
    sweep.sweep,
    doctor.doctor,
):
    add_command(app, _command)


def main() -> None:
    app(prog_name="perago")
