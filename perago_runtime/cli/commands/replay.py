"""`perago replay`."""

from __future__ import annotations

import asyncio
import json
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.authoring.loading.finding import load
from perago_runtime.authoring.loading.targets import file_declaring
from perago_runtime.cli.arguments import AsJson, Embedded
from perago_runtime.cli.commands.show import print_changes
from perago_runtime.cli.frame import FAILED, open_backends
from perago_runtime.cli.output import note, print_json, say
from perago_runtime.diagnosis import replay as replaying
from perago_runtime.errors import UsageError
from perago_runtime.execution.call import FunctionFailed
from perago_runtime.execution.caller import CallerRunner
from perago_runtime.telemetry.log_format import log_to_stderr
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.wording import counted


def replay(
    task_id: Annotated[
        str,
        typer.Argument(metavar="TASK_ID", help="An attempt's id, or a run's for its last failed attempt."),
    ],
    target: Annotated[
        str | None,
        typer.Argument(
            metavar="[TARGET]", help="The task's file or module. Default: look under this folder."
        ),
    ] = None,
    destination: Annotated[
        Path | None,
        typer.Option("--to", metavar="DIR", help="Copy the folder here, as the function left it."),
    ] = None,
    debug: Annotated[
        bool, typer.Option("--pdb", help="Open the debugger where the function raises.")
    ] = False,
    part: Annotated[
        str | None,
        typer.Option(metavar="FIELD=VALUE", help="Which of a map's parts. Default: the first that failed."),
    ] = None,
    as_json: AsJson = False,
    embedded: Embedded = False,
) -> int:
    """Run a past attempt's input through today's code, here.

    It publishes nothing. What the function does outside its folder does happen, with the attempt's own
    idempotency key.

    \b
    Example:
      perago replay 5b1f0c2e-7d34-4a5f-9c1b-2f6e8a90d417 workers.clean_sales --pdb
    """
    backends, destination = open_backends(embedded=embedded), destination and destination.absolute()
    target = target or asyncio.run(_find_target(task_id, embedded=embedded))
    tasks = _import_here(target, backends.settings.log_level)
    runner = CallerRunner(tasks, on_exception=_post_mortem if debug else None)

    async def run() -> replaying.Replayed:
        async with backends:
            return await replaying.replay(
                task_id, tasks, backends, runner, LogObserver(), destination=destination, part=part
            )

    with nullcontext() if debug and not as_json else _printing_to_stderr():
        replayed = runner.serve(run())
    if isinstance(replayed.error, FunctionFailed) and replayed.error.traceback and not debug:
        note(replayed.error.traceback.rstrip())
    (_print_json if as_json else _print_words)(replayed)
    return FAILED if replayed.error else 0


async def _find_target(id: str, *, embedded: bool) -> str:
    async with open_backends(embedded=embedded) as backends:
        target = file_declaring(await replaying.task_name_of(id, backends))
    note(f"Using the code in {target}.")
    return target


def _import_here(target: str, log_level: str) -> Sequence[TaskDefinition]:
    """A debugger needs the function in this process, so what a module does to that is undone or refused."""
    with _printing_to_stderr():
        tasks = load([target]).tasks
    logging.disable(logging.NOTSET)
    log_to_stderr("plain", log_level)
    if (gevent := sys.modules.get("gevent.monkey")) and gevent.is_anything_patched():
        raise UsageError(
            f"{target} calls gevent's monkey.patch_all(), and `replay` cannot share a process with that. "
            "Use `perago checkout` for the attempt's files, and `perago run --from` on them."
        )
    return tasks


@contextmanager
def _printing_to_stderr() -> Iterator[None]:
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


def _post_mortem(error: BaseException) -> None:
    import pdb

    note(f"{type(error).__name__}: {error}")
    pdb.post_mortem(error.__traceback__)


def _print_json(replayed: replaying.Replayed) -> None:
    original, error = replayed.original, replayed.error
    print_json(
        {
            "task_id": original.id,
            "task": original.name,
            "state": "failed" if error else "finished",
            "result": replayed.result,
            "reason": error and error.describe(),
            "original": {"status": original.status, "reason": _original_reason(replayed)},
            "files": replayed.files,
            **({"part": replayed.part} if replayed.part else {}),
        }
    )


def _print_words(replayed: replaying.Replayed) -> None:
    original, reason = replayed.original, _original_reason(replayed)
    which = f"the part {replayed.part}" if replayed.part else f"attempt {original.retry + 1}"
    which += f" for {replayed.fields}" if replayed.fields else ""
    say(f"{original.name}, {which} (task id {original.id})")
    say(f"Then: {original.status}" + (f", {reason}" if reason else ""))
    say(f"Now:  failed, {replayed.error.describe()}" if replayed.error else "Now:  finished")
    if replayed.result:
        say(json.dumps(replayed.result, indent=2, ensure_ascii=False))
    changed = f"It changed {counted(len(replayed.files), 'file')} in its folder."
    say(f"{changed if replayed.files else 'No file differs from the input commit.'} Nothing was published.")
    print_changes(replayed.files)


def _original_reason(replayed: replaying.Replayed) -> str | None:
    # A retry that went well still carries the reason of the attempt before it.
    return None if replayed.original.status == "COMPLETED" else replayed.original.reason
