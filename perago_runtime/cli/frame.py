"""What surrounds every command: logging, settings, and turning errors into messages and exit codes."""

from __future__ import annotations

import asyncio
import functools
import inspect
import io
import os
import sys
from collections.abc import Callable
from typing import Any

import typer

from perago_runtime.backends.choose import Backends
from perago_runtime.cli.output import note, warn
from perago_runtime.errors import (
    NotFound,
    PeragoError,
    TaskDefinitionError,
    Unauthorized,
    Unavailable,
    UsageError,
)
from perago_runtime.settings import load_settings
from perago_runtime.telemetry.log_format import log_to_stderr

FAILED = 1
WRONG_USAGE = 2
INTERRUPTED = 130

_USAGE_OR_CONFIGURATION = (UsageError, TaskDefinitionError, NotFound, Unauthorized, Unavailable)


def add_command(app: typer.Typer, command: Callable[..., Any]) -> None:
    """A command may be async. It returns its exit code, or None for success."""

    @functools.wraps(command)
    def framed(**arguments: Any) -> None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # As stderr does with what it cannot show.
        log_to_stderr("plain")
        try:
            code = command(**arguments)
            if inspect.iscoroutine(code):
                code = asyncio.run(code)
            sys.stdout.flush()
        except PeragoError as error:
            note(f"error: {error.describe()}")
            code = WRONG_USAGE if isinstance(error, _USAGE_OR_CONFIGURATION) else FAILED
        except KeyboardInterrupt:
            code = INTERRUPTED
        except BrokenPipeError:  # As in `perago log | head`: the reader has what it wanted.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            code = 0
        raise typer.Exit(code or 0)

    app.command()(framed)


def open_backends(*, embedded: bool) -> Backends:
    settings = load_settings(embedded=embedded)
    log_to_stderr("plain", settings.log_level)
    for warning in settings.warnings:
        warn(warning)
    return Backends(settings, embedded=embedded)
