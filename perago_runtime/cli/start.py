"""`perago start`."""

from __future__ import annotations

import asyncio
import signal
from collections.abc import Sequence
from contextlib import aclosing
from typing import Annotated

import typer

from perago_runtime.authoring.task import TaskDefinition
from perago_runtime.backends.choose import Backends
from perago_runtime.cli.arguments import Domain, Embedded, Targets
from perago_runtime.cli.frame import load_targets, open_backends
from perago_runtime.errors import UsageError
from perago_runtime.protocol.attempt import Services
from perago_runtime.protocol.head_fence import HeadFence
from perago_runtime.worker.assembly import function_jobs
from perago_runtime.worker.children import Children
from perago_runtime.worker.logs import LogObserver
from perago_runtime.worker.worker import Worker
from perago_runtime.workspace.folders import Folders


async def start(
    targets: Targets = None,
    slots: Annotated[
        int, typer.Option("-j", "--jobs", min=1, metavar="N", help="How many attempts at a time.")
    ] = 1,
    domain: Domain = None,
    embedded: Embedded = False,
) -> None:
    """Be a worker: take tasks from Conductor until told to stop.

    \b
    Example:
      perago start workers -j 4
    """
    tasks = load_targets(targets).tasks
    async with open_backends(embedded=embedded) as backends, aclosing(Children(targets or [])) as children:
        if not embedded:
            _require_servers(backends, tasks)
        await _check_servers(backends, tasks)
        await children.warm_up(slots)
        services = Services(backends, backends.orchestrator, HeadFence(backends.settings.fence))
        jobs = function_jobs(tasks, services, Folders(backends.settings.workspace_root), children)
        worker = Worker(jobs, services, slots=slots, domain=domain)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, worker.drain)
        LogObserver().event("ready", tasks=",".join(jobs), slots=slots, domain=domain)
        await worker.serve()


def _require_servers(backends: Backends, tasks: Sequence[TaskDefinition]) -> None:
    """A pod that lacks its settings must fail, not work on a store that nobody will ever see."""
    missing = [] if backends.conductor_url else ["CONDUCTOR_SERVER_URL"]
    if not backends.lakefs_url and any(task.workspace for task in tasks):
        missing.append("LAKECTL_SERVER_ENDPOINT_URL")
    if missing:
        raise UsageError(
            f"A worker needs {' and '.join(missing)}. Set that, or pass --embedded to work without servers.",
            code="bad_setting",
        )


async def _check_servers(backends: Backends, tasks: Sequence[TaskDefinition]) -> None:
    await backends.orchestrator.check()
    if any(task.workspace for task in tasks):
        await backends.check()
    if missing := [task.name for task in tasks if await backends.orchestrator.taskdef(task.name) is None]:
        raise UsageError(
            f"Conductor has no definition of {', '.join(missing)}. "
            "Run `perago register` with the same targets.",
            code="not_registered",
        )
