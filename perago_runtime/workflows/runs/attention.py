"""The runs that need a person, and what can be done for them unattended."""

from __future__ import annotations

import time
import uuid
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, TypeAlias

from perago_runtime.errors import NotFound, PeragoError
from perago_runtime.ports.orchestrator import OPEN_RUN, OPEN_TASK, Orchestrator, Run, RunSummary
from perago_runtime.workflows.compiler.constructs import walk
from perago_runtime.workflows.runs.ledger import ENDED_BADLY, Ledger
from perago_runtime.workflows.runs.listing import AT_ONCE, is_a_part, read_ledgers, require_index
from perago_runtime.workflows.runs.records import follow_ups_of, read_ledger, subject_of
from perago_runtime.workflows.runs.status import RunStatus, full_status, state_of
from perago_runtime.workflows.runs.step_status import newest_notes
from perago_runtime.workflows.runs.turns import Roster, watcher_name

Need: TypeAlias = Literal["rollback_failed", "needs_confirm", "follow_up_failed", "stood_still"]

STILL_SECONDS = 900.0
RETRY_LIMIT = 3


@dataclass(frozen=True, slots=True)
class Case:
    """The attributes are the keys of `perago status --attention --json`."""

    id: str
    name: str
    state: str
    need: Need
    since: datetime
    reason: str | None
    advice: str | None


class Attention:
    """It remembers the runs that have ended for good, so looking again is cheap."""

    def __init__(self, orchestrator: Orchestrator, still: float = STILL_SECONDS) -> None:
        self._orchestrator, self._still = orchestrator, still
        self._at_rest: set[RunSummary] = set()

    async def cases(self, name: str | None = None) -> list[Case]:
        """Newest first, but for those that were dismissed."""
        await require_index(self._orchestrator)
        subjects: dict[str, list[RunSummary]] = {}
        async with aclosing(self._suspects(name)) as suspects:
            async for found in suspects:
                with suppress(NotFound):
                    if found not in self._at_rest and (id := await self._subject(found)):
                        subjects.setdefault(id, []).append(found)
        cases, ids = [], list(subjects)
        for at in range(0, len(ids), AT_ONCE):
            for ledger in await read_ledgers(self._orchestrator, ids[at : at + AT_ONCE]):
                if case := await self.open_case(ledger):
                    cases.append(case)
                elif state_of(ledger) in ("finished", "failed", "rolled_back"):
                    ended = (each for each in subjects[ledger.run.id] if each.status in ENDED_BADLY)
                    self._at_rest |= {each for each in ended if each.updated}
        return sorted(cases, key=lambda case: case.since, reverse=True)

    async def open_case(self, ledger: Ledger) -> Case | None:
        case = await self.case_of(ledger)
        return case if case and _mark(case) not in await _file(self._orchestrator, case.id).ids() else None

    async def case_of(self, ledger: Ledger) -> Case | None:
        follow_ups = await follow_ups_of(self._orchestrator, ledger)
        status, run = await full_status(self._orchestrator, ledger, follow_ups), ledger.run
        runs = [run, *ledger.rollbacks, *ledger.retries, *follow_ups.values()]
        since, advice = max(map(_last_sign, runs)) / 1000, status.advice
        need: Need
        if status.state in ("rollback_failed", "needs_confirm"):
            need, reason = status.state, status.reason
        elif reason := failed_follow_ups(status, ledger):
            need = "follow_up_failed"
            if status.state == "failed":
                advice = "Mend the cause. `perago sweep REPO --retry` then calls it again, and not the run."
        elif run.status in OPEN_RUN and (trouble := newest_notes(run.tasks).get("trouble")):
            need, reason, since = "stood_still", trouble["reason"], trouble["since"] / 1000
            advice = "It starts no run until that is mended, and then goes on by itself."
        elif time.time() - since > self._still and (
            status.state == "needs_rollback" or any(map(_is_due, runs))
        ):
            need, reason = "stood_still", "Nothing has happened in it since."
        else:
            return None
        return Case(run.id, run.name, status.state, need, datetime.fromtimestamp(since, UTC), reason, advice)

    async def _suspects(self, name: str | None) -> AsyncGenerator[RunSummary, None]:
        """A run that has no rollback and has failed needs nobody, so those are not read."""
        search = self._orchestrator.search
        async for found in search(statuses=OPEN_RUN):
            is_watcher = found.name == watcher_name(name) if name else found.name.startswith(watcher_name(""))
            if is_watcher or (_is_of(found.name, name) and not found.name.startswith("perago.")):
                yield found
        names = await self._orchestrator.workflow_names()
        for each in sorted(each for each in names if _is_of(each, name)):
            if is_a_part(each) or f"{each}.rollback" in names:
                async for found in search(name=each, statuses=ENDED_BADLY):
                    yield found

    async def _subject(self, found: RunSummary) -> str | None:
        """The run that a person knows."""
        id, name = found.id, found.name
        while is_a_part(name) and not name.startswith("perago."):
            run = await self._orchestrator.run(id)
            if not (id := (subject_of(run) if name.endswith(".rollback") else run.correlation) or ""):
                return None
            name = (
                name.removesuffix(".rollback")
                if name.endswith(".rollback")
                else name.rpartition(".follow_up.")[0]
            )
        return id


def failed_follow_ups(status: RunStatus, ledger: Ledger) -> str | None:
    """Why the first of them failed."""
    for step in ledger.manifest.steps:
        if step.kind == "follow_up" and status.steps[step.name].state == "failed":
            code, _, words = (status.steps[step.name].reason or "failed").partition(": ")
            return f"{code}: follow-up {step.name}: {words}"
    return None


async def dismiss(orchestrator: Orchestrator, run_id: str) -> Case:
    """Until something else happens to it."""
    if (case := await Attention(orchestrator, 0.0).case_of(await read_ledger(orchestrator, run_id))) is None:
        raise PeragoError(f"Run {run_id} needs nobody, so there is nothing to dismiss.", code="wrong_state")
    await _file(orchestrator, run_id).add(_mark(case))
    return case


async def was_dismissed(orchestrator: Orchestrator, run_id: str, need: Need) -> bool:
    return any(each.startswith(f"dismissed {need} ") for each in await _file(orchestrator, run_id).ids())


async def spend_a_retry(orchestrator: Orchestrator, case: Case, *, dry_run: bool) -> bool:
    """Whether it may have another that nobody asked for. That is counted first, in case we are killed."""
    file = _file(orchestrator, case.id)
    if sum(each.startswith("retried ") for each in await file.ids()) >= RETRY_LIMIT:
        return False
    if not dry_run:
        await file.add(f"retried {uuid.uuid4()}")
    return True


def _file(orchestrator: Orchestrator, run_id: str) -> Roster:
    return Roster(orchestrator, f"{run_id}-attention")


def _mark(case: Case) -> str:
    return f"dismissed {case.need} {case.since.isoformat()}"


def _is_of(name: str, workflow: str | None) -> bool:
    return workflow is None or name == workflow or (name.startswith(f"{workflow}.") and is_a_part(name))


def _last_sign(run: Run) -> int:
    tasks = (task for task in run.tasks if task.is_for_workers or task.status not in OPEN_TASK)
    return max(run.created, run.resumed, run.ended, *(max(t.scheduled, t.updated, t.ended) for t in tasks))


def _is_due(run: Run) -> bool:
    """Whether something should be happening in it. To wait for a signal or a timer is no standstill."""
    waiting = [task for task in run.tasks if task.status in OPEN_TASK]
    kinds = {node["taskReferenceName"]: node["type"] for node in walk(run.definition["tasks"])}
    is_expected = {kinds.get(task.reference) for task in waiting} - {"JOIN"} == {"WAIT"}
    return run.status in OPEN_RUN and (run.status == "PAUSED" or not is_expected)
