"""What surrounds every command: logging, settings, and turning errors into messages and exit codes."""

from __future__ import annotations

import asyncio
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

import typer

from perago_runtime.authoring.loading import Loaded, load, load_one
from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.authoring.workflow import Workflow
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
from perago_runtime.worker.log_format import log_to_stderr

FAILED = 1
WRONG_USAGE = 2
INTERRUPTED = 130

_USAGE_OR_CONFIGURATION = (UsageError, TaskDefinitionError, NotFound, Unauthorized, Unavailable)


def add_command(app: typer.Typer, command: Callable[..., Any]) -> None:
    """A command may be async. It returns its exit code, or None for success."""

    @functools.wraps(command)
    def framed(**arguments: Any) -> None:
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
    settings = load_settings()
    log_to_stderr("plain", settings.log_level)
    for warning in settings.warnings:
        warn(warning)
    return Backends(settings, embedded=embedded)


@contextmanager
def printing_to_stderr() -> Iterator[None]:
    """What users' code prints, or has a subprocess or a C library print, is no result of ours."""
    sys.stdout.flush()
    stdout = os.dup(1)
    try:
        os.dup2(2, 1)
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)


def load_targets(targets: Sequence[str] | None) -> Loaded:
    with printing_to_stderr():
        return load(targets or [])


def load_task_or_workflow(target: str) -> TaskDefinition | Workflow:
    with printing_to_stderr():
        return load_one(target)
