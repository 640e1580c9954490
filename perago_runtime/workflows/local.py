"""Running something to its end in this process, with a worker that serves that one run."""

from __future__ import annotations

import asyncio
import uuid
from collections.abc import Callable, Mapping

from perago_runtime.protocol.attempt import Services
from perago_runtime.protocol.job import Job
from perago_runtime.protocol.observer import Observer
from perago_runtime.protocol.orchestrator import Delivery, Json
from perago_runtime.worker.logs import LogObserver
from perago_runtime.worker.worker import Worker
from perago_runtime.workflows.status import RunStatus, wait_for


async def run_here(
    definition: Json,
    input: Json,
    jobs: Mapping[str, Job],
    services: Services,
    *,
    observe: Callable[[Delivery | None], Observer] = LogObserver,
) -> RunStatus:
    # A domain of its own, so that two runs that share a home never take each other's tasks.
    domain = uuid.uuid4().hex
    run_id = await services.orchestrator.start(definition, input, domain=domain)
    worker = Worker(jobs, services, domain=domain, observe=observe, long_poll=0.0)
    try:
        async with asyncio.TaskGroup() as group:
            group.create_task(worker.serve())
            status = await wait_for(services.orchestrator, run_id, longest_pause=0.05)
            worker.drain()
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None
    finally:
        await services.orchestrator.terminate(run_id, "interrupted: The command was stopped.")
    return status
