"""The `perago` command. Results go to stdout; logs and progress go to stderr."""

from __future__ import annotations

import gc
import importlib
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from perago_runtime import __version__
from perago_runtime.cli.frame import add_command

COMMANDS = {
    "init": "init",
    "run": "run",
    "start": "start",
    "check": "definitions",
    "extract": "definitions",
    "register": "definitions",
    "graph": "definitions",
    "plan": "plan",
    "submit": "submit",
    "status": "status",
    "ui": "ui",
    "signal": "steering",
    "cancel": "steering",
    "retry": "steering",
    "dismiss": "steering",
    "replay": "replay",
    "log": "log",
    "show": "show",
    "why": "why",
    "checkout": "show",
    "put": "put",
    "prepare": "prepare",
    "sweep": "sweep",
    "doctor": "doctor",
}
"""In the order of the help, each with its module. Only the one that is run is imported."""


def make_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        name="perago",
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,  # They would print local variables, and so secrets.
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_root)
    for name in commands:
        add_command(app, getattr(importlib.import_module(f"{__name__}.commands.{COMMANDS[name]}"), name))
    return app


def _version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Run Python functions as Conductor tasks that publish to lakeFS in one commit, or not at all."""


def main() -> None:
    gc.disable()  # Importing makes many objects and no garbage.
    app = make_app([name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS)
    gc.freeze()
    gc.enable()
    app(prog_name="perago")
