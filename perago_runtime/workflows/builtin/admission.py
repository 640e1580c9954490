"""Which runs may be going on a branch: the queue of `max_runs`, and a schedule's skipped ticks."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace

from perago_runtime.errors import NotFound, PeragoError, Rejected, Unavailable, UsageError
from perago_runtime.ports.orchestrator import OPEN_RUN, Json, NotYet, Orchestrator, Run
from perago_runtime.ports.payloads import if_readable
from perago_runtime.workflows.builtin.order import Order, outcome
from perago_runtime.workflows.manifest import OPEN, read_manifest
from perago_runtime.workflows.runs.attention import was_dismissed
from perago_runtime.workflows.runs.ledger import ENDED_BADLY, Ledger, decision, was_cut_off
from perago_runtime.workflows.runs.records import fetch_runs, follow_ups_of, read_ledger, subject_of
from perago_runtime.workflows.runs.status import awaits_rollback, is_busy, state_of
from perago_runtime.workflows.runs.turns import LINGER_SECONDS, age, take_turn, turn_name
from perago_runtime.workflows.steering import retrying
from perago_runtime.workflows.steering.control import start_rollback

SCHEDULED = "_startedByScheduler"


async def await_turn(order: Order, name: str, limit: int) -> None:
    """Returns once fewer than `limit` runs are going, and none has waited longer. Else raises `NotYet`.

    The task notes whom it waits for, so that it need not read every run each time.
    """
    notes, queue = order.notes, _Queue(order, name)
    if ahead := await fetch_runs(order.services.orchestrator, notes.get("behind", ())):
        if _is_waiting(ahead[0]):
            raise NotYet(2)
    elif len(await queue.holding(notes.get("holders", ()))) >= limit:
        raise NotYet(1)
    queue.suspects |= {*notes.get("holders", ()), *notes.get("behind", ())}
    try:
        await take_turn(order.run, OPEN, queue.rivals)
    except NotYet:
        older = [each.id for each in queue.open if _is_waiting(each) and age(each) < age(order.run)]
        notes.update(behind=older[-1:], holders=await queue.holders() if not older else [])
        raise
    notes.update(behind=[], holders=await queue.holders())
    if len(notes["holders"]) >= limit:
        raise NotYet(1)


async def retry_in_turn(order: Order) -> Json:
    """The one task of the run in which a retry waits."""
    services, asked = order.services, order.params
    await await_turn(order, asked["workflow"], asked["max_runs"])
    try:
        done = await retrying.retry(services.orchestrator, services.store, asked["run"], **asked["options"])
    except PeragoError as error:
        if error.code != "wrong_state":  # That is, an earlier attempt or another retry has done it.
            raise
        done = error.reason
    return outcome(done=done)


async def is_in_the_way(order: Order) -> bool:
    """Whether this is a scheduled run, and an older one on the same branch is going or rolling back."""
    run = order.run
    if SCHEDULED not in run.input:
        return False
    others = await _open_runs(order.services.orchestrator, run, [run.name, f"{run.name}.rollback"])
    return any(o.status in OPEN_RUN and (o.name != run.name or age(o) < age(run)) for o in others)


@dataclass
class _Queue:
    order: Order
    name: str
    open: list[Run] = field(default_factory=list)
    suspects: set[str] = field(default_factory=set)
    """A run that has failed is in no list until its rollback starts. So each passes on whom it saw going."""

    async def rivals(self) -> list[Run]:
        # In the order in which one hands on to the next, so that a turn is never missed in between.
        names = [
            turn_name(self.name),
            self.name,
            f"{self.name}.rollback",
            *self.order.params.get("writers", ()),
        ]
        self.open = await _open_runs(self.order.services.orchestrator, self.order.run, names)
        return [each for each in self.open if _queues(each)]

    async def holders(self) -> list[str]:
        ids = self.suspects | set(await self._failed_lately())
        for run in [*self.open, *await fetch_runs(self.order.services.orchestrator, self.suspects)]:
            ids |= {id for task in run.attempts(OPEN) for id in task.notes.get("holders", ())}
            ids |= {run.id} if run.name == self.name else set(filter(None, [_subject(run)]))
        return await self.holding(ids - {self.order.run.id, _subject(self.order.run)})

    async def holding(self, ids: Iterable[str]) -> list[str]:
        runs = await fetch_runs(self.order.services.orchestrator, ids)
        ours = [run for run in runs if run.name == self.name and _may_meet(run, self.order.run)]
        held = {run.id: hold for run in ours if (hold := await self._holds(run))}
        abandoned = [hold for hold in held.values() if isinstance(hold, Ledger)]
        if abandoned and len(held) - len(abandoned) < self.order.params["max_runs"]:
            try:
                await start_rollback(self.order.services.orchestrator, abandoned[0])
            except UsageError:  # It is no longer registered.
                del held[abandoned[0].run.id]
        return list(held)

    async def _holds(self, run: Run) -> bool | Ledger:
        """A ledger where nobody has started its rollback, as after a termination in Conductor's UI."""
        if _queues(run) and decision(run, OPEN) is None:
            return False
        if run.status in OPEN_RUN:
            return True
        orchestrator, writers = self.order.services.orchestrator, self.order.params.get("writers", ())
        if run.status == "COMPLETED" and not writers:
            return False
        ledger = await read_ledger(orchestrator, run.id)
        if ledger.run.status in OPEN_RUN or ledger.is_rolling_back:
            return True
        if writers and not ledger.retries:
            follow_ups = {
                k: v for k, v in (await follow_ups_of(orchestrator, ledger)).items() if v.name in writers
            }
            if await is_busy(orchestrator, ledger, follow_ups):
                return True
        is_recent = self.order.task.updated - run.ended < 1000 * LINGER_SECONDS
        ledger = replace(ledger, retries=())  # One that waits to roll it back has yet to begin.
        is_abandoned = state_of(ledger) == "needs_rollback" and not (is_recent or ledger.current_rollbacks)
        if is_abandoned and not await was_dismissed(orchestrator, run.id, "stood_still"):
            return ledger
        cut_off = (task for task in run.tasks if task.status == "CANCELED" and task.worker_id)
        return is_recent and (any(map(was_cut_off, cut_off)) or awaits_rollback(ledger))

    async def _failed_lately(self) -> list[str]:
        """For a run that finds nobody to ask."""
        search = self.order.services.orchestrator.search(name=self.name, statuses=ENDED_BADLY)
        with suppress(NotFound, Rejected, Unavailable):
            async with aclosing(search) as runs:
                count = self.order.params["max_runs"] + 1
                return [found.id for _ in range(count) if (found := await anext(runs, None))]
        return []


async def _open_runs(orchestrator: Orchestrator, us: Run, names: list[str]) -> list[Run]:
    """The others on our branch, oldest first. One may have ended since it was listed."""
    ids = [id for name in names for id in await orchestrator.running(name)]
    runs = await fetch_runs(orchestrator, set(ids) - {us.id})
    return [run for run in runs if _may_meet(run, us)]


def _queues(run: Run) -> bool:
    manifest = read_manifest(run.definition)
    return bool(manifest.max_runs) if manifest else run.name.startswith(turn_name(""))


def _is_waiting(run: Run) -> bool:
    return run.status in OPEN_RUN and _queues(run) and decision(run, OPEN) is None


def _subject(run: Run) -> str | None:
    """The run that a rollback, a follow-up or a retry is for."""
    if ".follow_up." in run.name:
        return run.correlation
    return subject_of(run) if run.name.endswith(".rollback") else if_readable(run.input).get("retries")


def _may_meet(one: Run, other: Run) -> bool:
    """A run whose input names no branch, or is out of reach, may be on any."""
    return len({_place(one), _place(other)} - {None}) < 2


def _place(run: Run) -> tuple[object, object] | None:
    workspace: Json = if_readable(run.input).get("workspace") or {}
    return (workspace.get("repository"), workspace.get("branch")) if workspace else None
