"""What a worker that has metrics tells of runs: how those that it served last ended, and who needs help."""

from __future__ import annotations

import asyncio
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import get_args

from perago_runtime.errors import NotFound, PeragoError
from perago_runtime.ports.clock import now
from perago_runtime.ports.observer import Observer
from perago_runtime.ports.orchestrator import OPEN_RUN, Delivery, Orchestrator
from perago_runtime.workflows.manifest import read_manifest
from perago_runtime.workflows.runs.attention import Attention, Need
from perago_runtime.workflows.runs.ledger import plan_of
from perago_runtime.workflows.runs.listing import is_a_part
from perago_runtime.workflows.runs.records import read_ledger
from perago_runtime.workflows.runs.status import state_of

LOOK_SECONDS = 1.0
LONGEST_PAUSE = 60.0
COUNT_SECONDS = 60.0
MOST_RUNS = 5000


@dataclass
class _Served:
    tasks: set[str] = field(default_factory=set)
    since: float = 0.0
    due: float = 0.0


class Census:
    """Nobody is told when a run ends. So a run is counted by the worker that had its last task."""

    def __init__(self, orchestrator: Orchestrator, observer: Observer) -> None:
        self._orchestrator, self._observer = orchestrator, observer
        self._served: dict[str, _Served] = {}

    def served(self, delivery: Delivery) -> None:
        if delivery.workflow.endswith(".rollback") or not is_a_part(delivery.workflow):
            run = self._served.setdefault(delivery.task.workflow_id, _Served())
            run.tasks.add(delivery.task.id)
            run.since, run.due = now(), now() + LOOK_SECONDS
        if len(self._served) > MOST_RUNS:
            del self._served[next(iter(self._served))]

    async def keep(self) -> None:
        await asyncio.gather(self._follow(), self._count())

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            for id, run in [(id, run) for id, run in self._served.items() if run.due <= now()]:
                run.due = now() + min(now() - run.since, LONGEST_PAUSE)
                with suppress(PeragoError):
                    if await self._is_over(id, run):
                        self._served.pop(id, None)

    async def _is_over(self, id: str, served: _Served) -> bool:
        try:
            if await self._orchestrator.run_status(id) in OPEN_RUN:
                return False
            ledger = await read_ledger(self._orchestrator, id)
        except NotFound:
            return True
        run, state = ledger.run, state_of(ledger)
        taken = [task for task in run.tasks if task.worker_id and task.is_for_workers]
        if not read_manifest(run.definition) or not taken:
            return True
        if max(taken, key=lambda task: task.sequence).id not in served.tasks:
            return True
        if run.status in OPEN_RUN or state in ("needs_rollback", "queued"):
            return False
        if ledger.manifest.kind != "rollback":
            seconds = (run.ended - max(run.created, run.resumed)) / 1000
            self._observer.event("run_ended", workflow=run.name, run=run.id, state=state, seconds=seconds)
        elif plan_of(run).get("steps"):
            outcome = "completed" if run.status == "COMPLETED" else "failed"
            self._observer.event(
                "rollback_ended", workflow=run.name.removesuffix(".rollback"), outcome=outcome
            )
        return True

    async def _count(self) -> None:
        attention = Attention(self._orchestrator)
        while True:
            began = now()
            with suppress(PeragoError):  # The last count stands.
                needs = Counter(case.need for case in await attention.cases())
                self._observer.event("attention", **{need: needs[need] for need in get_args(Need)})
            await asyncio.sleep(max(COUNT_SECONDS, 20 * (now() - began)))
