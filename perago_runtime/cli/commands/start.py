"""`perago start`."""

from __future__ import annotations

from typing import Annotated

import typer

from perago_runtime.backends.choose import Backends
from perago_runtime.cli.arguments import Domain, Embedded, Targets
from perago_runtime.execution.pool import Children
from perago_runtime.protocol.job import Services
from perago_runtime.protocol.publishing.head_fence import HeadFence
from perago_runtime.settings import load_settings
from perago_runtime.worker.service import Service
from perago_runtime.worker.startup import require_settings
from perago_runtime.workflows.jobs import jobs_of
from perago_runtime.workflows.runs.census import Census
from perago_runtime.workspace.folders import Folders


async def start(
    targets: Targets = None,
    slots: Annotated[
        int, typer.Option("-j", "--jobs", min=1, max=1024, metavar="N", help="How many attempts at a time.")
    ] = 1,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /healthz, /readyz and /metrics here.")
    ] = None,
    domain: Domain = None,
    embedded: Embedded = False,
) -> int:
    """Be a worker: take tasks from Conductor until told to stop.

    SIGTERM or Ctrl-C lets the attempts under way finish. A second one stops at once.

    \b
    Example:
      perago start workers -j 4 --listen 127.0.0.1:9464
    """
    settings = load_settings(embedded=embedded)
    with Service(settings, listen) as service:
        async with (
            Backends(settings, embedded=embedded) as backends,
            Children(targets or [], service.observer) as children,
        ):
            if (outline := await service.unless_stopped(children.outline())) is None:
                return 0
            services = Services(backends, backends.orchestrator, HeadFence(settings.fence))
            jobs = jobs_of(outline, children.ask, folders := Folders.of(settings), children)
            if not embedded:
                require_settings(backends, jobs)
            if any(task.workspace or task.places.inputs for task in outline.tasks):
                await folders.tidy()
            return await service.serve(
                jobs,
                outline.tasks,
                backends=backends,
                services=services,
                children=children,
                slots=slots,
                domain=domain,
                census=Census(backends.orchestrator, service.observer),
            )
