"""Running something to its end in this process, with a worker that serves that one run."""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext, suppress
from typing import cast

from perago_runtime.backends.embedded.orchestrator import EmbeddedOrchestrator
from perago_runtime.errors import PeragoError
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import Delivery, Json, TaskRecord
from perago_runtime.protocol.job import Job, Services
from perago_runtime.telemetry.logs import LogObserver
from perago_runtime.worker.worker import Worker
from perago_runtime.workflows.manifest import StepEntry, steps_of
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.runs.status import RunStatus, status_of, wait_for
from perago_runtime.workflows.steering.control import cancel
from perago_runtime.workflows.steering.signals import answer, find_signal

_PAUSE = 0.05

OnWait = Callable[[StepEntry, TaskRecord], Awaitable[None]]
"""Hears once of each timer, and of each signal that has no answer, when it opens."""


async def run_here(
    definition: Json,
    input: Json,
    jobs: Mapping[str, Job],
    services: Services,
    *,
    observe: Callable[[Delivery | None], Observer] = LogObserver,
    companions: Sequence[Json] = (),
    slots: int = 1,
    answers: Mapping[str, Json] | None = None,
    on_wait: OnWait | None = None,
    on_interrupt: Callable[[], None] | None = None,
    on_queued: Callable[[str], None] | None = None,
    beside: Callable[[str], AbstractAsyncContextManager[object]] = nullcontext,
) -> RunStatus:
    """Its rollback and its follow-ups are waited for too.

    `answers` come from `answers_for`. With `on_interrupt`, a first Ctrl-C cancels the run and compensates.
    `beside` is given the run's id, and lasts as long as the wait.
    """
    orchestrator = cast(EmbeddedOrchestrator, services.orchestrator)  # Or a wrapper that injects faults.
    await orchestrator.register_workflows(companions)
    # A domain of its own, so that two runs that share a home never take each other's tasks.
    async with orchestrator.own_domain() as domain:
        run_id = await orchestrator.start(definition, input, domain=domain)
        worker = Worker(jobs, services, slots=slots, domain=domain, observe=observe, long_poll=0.0)
        try:
            async with beside(run_id), asyncio.TaskGroup() as group:
                serving = group.create_task(worker.serve())
                attending = group.create_task(_attend(orchestrator, run_id, answers or {}, on_wait))
                telling = group.create_task(_tell_if_queued(orchestrator, run_id, on_queued))
                try:
                    status = await wait_for(orchestrator, run_id, longest_pause=_PAUSE)
                except asyncio.CancelledError:
                    if on_interrupt and definition.get("failureWorkflow") and not serving.cancelling():
                        on_interrupt()
                        with suppress(PeragoError):  # It is too late, so the run is let finish.
                            await cancel(orchestrator, run_id)
                        await wait_for(orchestrator, run_id, longest_pause=_PAUSE)
                    raise
                attending.cancel()
                telling.cancel()
                if slots > 1 and status.state != "finished":
                    worker.stop()  # A step that was cancelled would learn of it only at its next heartbeat.
                worker.drain()
        except ExceptionGroup as failures:
            raise _first(failures) from None
    return status


def _first(failure: Exception) -> Exception:
    return _first(failure.exceptions[0]) if isinstance(failure, ExceptionGroup) else failure


def answers_for(definition: Json, signals: Mapping[str, Json]) -> dict[str, Json]:
    """Signals that are known before the run starts, checked, and by their steps' full names."""
    found = [find_signal(steps_of(definition), name, data) for name, data in signals.items()]
    return {step.name: data for step, data in reversed(found)}


async def _tell_if_queued(
    orchestrator: EmbeddedOrchestrator, run_id: str, tell: Callable[[str], None] | None
) -> None:
    await asyncio.sleep(2)
    if tell and (status := await status_of(orchestrator, run_id)).state == "queued":
        tell(
            f"{status.advice or 'It is queued.'} If nothing serves that, run `perago start TARGET "
            "--embedded`."
        )


async def _attend(
    orchestrator: EmbeddedOrchestrator, run_id: str, answers: Mapping[str, Json], on_wait: OnWait | None
) -> None:
    ledger = await read_ledger(orchestrator, run_id)
    unopened = [step for step in ledger.manifest.steps if step.kind in ("signal", "sleep", "follow_up")]
    async with asyncio.TaskGroup() as group:
        while unopened:
            run = await orchestrator.run(run_id)
            for step, tried in [(step, run.attempts(step.reference)) for step in unopened]:
                if not tried:
                    continue
                unopened.remove(step)
                if step.kind == "follow_up":
                    if started := tried[-1].output.get("workflowId"):
                        group.create_task(_attend(orchestrator, started, {}, on_wait))
                elif step.name in answers:
                    await orchestrator.finish_wait(tried[-1], answer(answers[step.name]))
                elif on_wait:
                    await on_wait(step, tried[-1])
            await asyncio.sleep(_PAUSE)
