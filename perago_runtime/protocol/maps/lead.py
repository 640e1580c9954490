"""A map's one task in its run: it plans, starts a round of batches, gathers their work, and publishes it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

from perago_runtime.authoring.places.area import RESERVED, Area
from perago_runtime.authoring.places.templates import Reading
from perago_runtime.errors import PeragoError
from perago_runtime.ports import wire
from perago_runtime.ports.orchestrator import Json
from perago_runtime.ports.outline import TaskOutline
from perago_runtime.ports.store import CommitId
from perago_runtime.protocol.attempt import conclude
from perago_runtime.protocol.derived.inputs import Reader, pins_for, stamped_inputs
from perago_runtime.protocol.derived.part import (
    claim_of,
    tell_of_strangers,
)
from perago_runtime.protocol.job import Assignment
from perago_runtime.protocol.maps.earlier import EarlierSteps
from perago_runtime.protocol.maps.gather import gather
from perago_runtime.protocol.maps.notes import SHOWN, Progress
from perago_runtime.protocol.maps.order import MapOrder
from perago_runtime.protocol.maps.plan import Fill, Plan, Survey, survey
from perago_runtime.protocol.maps.rounds import Round, Rounds, Terms, deal
from perago_runtime.protocol.maps.stored import read_plan, store_plan, tickets
from perago_runtime.protocol.publishing.message import tally
from perago_runtime.protocol.publishing.publish import Product, Publisher
from perago_runtime.protocol.publishing.staging import Snapshot
from perago_runtime.protocol.source import Source, pin


class Lead:
    def __init__(
        self, assignment: Assignment, order: MapOrder, task: TaskOutline, fill: Fill, earlier: EarlierSteps
    ) -> None:
        self._assignment, self._order, self._task, self._fill = assignment, order, task, fill
        self._earlier, self._rounds = earlier, Rounds(assignment)
        self._source: Source | None = None

    async def run(self) -> Json:
        """Any delivery can start here. What earlier ones did is in the newest round."""
        rounds, newest = self._rounds, await self._rounds.newest()
        last = await rounds.ended(newest) if newest else None
        if "workspace" in self._assignment.input:
            given = wire.read_workspace(self._assignment.input)
            self._source = await pin(self._assignment.services.store, given, writes=self._task.publishes)
        is_ours = last and last.terms.attempt == rounds.attempt and not _carries_old_work(last, self._task)
        if last and is_ours and (plan := await self._plan_of(last)):
            return await self._finish(plan, last.terms, last)
        plan, terms, batches = await self._plan_a_round(last)
        if not batches:
            return await self._finish(plan, terms, None)
        if (last := await rounds.ended(await rounds.start(self._order, terms, batches))) is None:
            raise PeragoError("The run of this map's batches was removed.", code="not_found")
        return await self._finish(plan, terms, last)

    async def _plan_a_round(self, last: Round | None) -> tuple[Plan, Terms, list[list[int]]]:
        found = await self._survey()
        terms = await self._carry_over(last, found.plan)
        left = found.plan.todo.keys() - terms.carried.done
        batches = deal(left, self._order.max_parallel, found.input_bytes(left))
        if self._source and (found.plan.todo or found.plan.removed):
            terms.plan = await self._store(found, batches)
        return found.plan, terms, batches

    async def _survey(self) -> Survey:
        assignment, order, source = self._assignment, self._order, self._source
        wishes, observer = assignment.wishes, assignment.observer
        reader = Reader(assignment.services.store, source, {})

        async def pinned(readings: Collection[Reading]) -> None:
            reader.pins = await pins_for(assignment, readings, source.location if source else None)

        with observer.phase("plan"):
            force = wishes.forces(assignment.delivery.task.reference)
            found = await survey(order, self._task, self._fill, reader, pinned, force=force)
        plan = found.plan
        if source and plan.removed:
            plan.spare(await self._earlier.claim(source))
        if order.pattern and not plan.total:
            if not wishes.allow_empty and any(not key.startswith(RESERVED) for key in plan.deletes):
                raise PeragoError(
                    f"{order.pattern!r} matches nothing, so the files of all {len(plan.removed):,} earlier "
                    "parts would be removed. Nothing was changed. If that is meant, run again with "
                    "--allow-empty.",
                    code="no_parts",
                    terminal=True,
                )
            observer.event("no_parts", step=order.step, pattern=order.pattern)
        await self._earlier.check([found.parts[at] for at in plan.todo], source)
        self._note_counts(plan, plan.refused)
        observer.event(
            "planned", step=order.step, run=len(plan.todo), kept=plan.kept, remove=len(plan.removed)
        )
        tell_of_strangers([found.parts[at] for at in plan.todo], observer, damaged=found.damaged)
        if source and self._task.publishes:  # A doomed map stops here.
            await self._publisher(source, plan, plan.todo).needs_work(source.head)
        return found

    async def _store(self, found: Survey, batches: Sequence[Sequence[int]]) -> str:
        assert self._source is not None
        made = (tickets(found, self._task, parts, with_fields=bool(self._order.pattern)) for parts in batches)
        files = [each.model_dump_json(exclude_defaults=True).encode() for each in made]
        scratch = self._assignment.scratch(self._source.repository)
        return await store_plan(scratch, self._source.commit, found.plan, files)

    async def _plan_of(self, round: Round) -> Plan | None:
        """None if the store may have collected some of the round's work."""
        terms = round.terms
        if self._source is None or terms.plan is None:  # It follows from the list alone.
            return (await self._survey()).plan
        if terms.oldest_plan and not await read_plan(self._source.repository, terms.oldest_plan):
            return None
        return await read_plan(self._source.repository, terms.plan)

    async def _carry_over(self, last: Round | None, plan: Plan) -> Terms:
        """After a retry by hand, whole batches stand if they did what would be done now."""
        terms = Terms(attempt=self._rounds.attempt)
        if last is None or (earlier := await self._plan_of(last)) is None:
            return terms

        def stands(progress: Progress) -> bool:
            is_same = all(at in plan.todo and plan.todo[at] == earlier.todo.get(at) for at in progress.done)
            return bool(progress.done) and is_same and _is_todays(progress, self._task)

        if standing := list(filter(stands, _work_of(last.terms, last))):
            terms.carried, terms.oldest_plan = (
                await self._gathered(standing),
                last.terms.oldest_plan or last.terms.plan,
            )
        return terms

    async def _gathered(self, work: Sequence[Progress], deletes: Collection[str] = ()) -> Progress:
        whole = Progress(done={at for each in work for at in each.done})
        whole.results = {at: result for each in work for at, result in each.results.items()}
        if len(codes := {(each.code, each.source) for each in work if each.done}) == 1:
            whole.code, whole.source = codes.pop()
        if self._source and self._task.publishes:
            scratch = self._assignment.scratch(self._source.repository)
            commits = [CommitId(each.commit) for each in work if each.commit]
            with self._assignment.observer.phase("gather"):
                whole.commit = await gather(scratch, self._source.commit, commits, deletes)
        return whole

    async def _finish(self, plan: Plan, terms: Terms, round: Round | None) -> Json:
        assignment, source, work = self._assignment, self._source, _work_of(terms, round)
        counts = self._note_counts(plan, plan.refused, *work)
        await self._judge_failures(counts, [plan.refused, *work], round)
        results = {at: result for each in (plan.refused, *work) for at, result in each.results.items()}
        wanted = {"results": list(map(results.get, range(plan.total))), "keys": plan.keys}
        result = await assignment.reportable(counts | (wanted if self._order.results else {}))
        assignment.observer.event("mapped", step=self._order.step, **counts)
        if source is None:
            return {"result": result}
        if not self._task.publishes:
            return source.output(result)
        whole = await self._gathered(work, plan.deletes)
        words = tally("part", run=counts["ran"], remove=counts["removed"]) or "no change"
        inputs = stamped_inputs(self._task.places.inputs, plan.pins)
        change = Snapshot(CommitId(whole.commit or source.commit), source.commit, words)
        publisher = self._publisher(
            source, plan, whole.done, code=whole.source, parts=terms.plan, inputs=inputs
        )
        return await conclude(assignment, source, publisher, Product(change, result))

    async def _judge_failures(self, counts: Json, work: Sequence[Progress], round: Round | None) -> None:
        assignment, failures = (
            self._assignment,
            sorted((f for each in work for f in each.failures), key=lambda f: f.part),
        )
        assignment.notes["failures"] = [each.to_json() for each in failures[:SHOWN]]
        # Not a part's own doing, so not for `on_error="skip"` to pass over.
        if lost := [batch for batch in (round.batches() if round else ()) if batch.left]:
            reason = lost[0].last.reason or f"It is {lost[0].last.status}."
            code = "result_too_large" if reason.startswith("result_too_large: ") else "parts_failed"
            raise PeragoError(
                f"{sum(len(batch.left) for batch in lost):,} parts did not run, since their batch failed. "
                f"{reason.removeprefix(f'{code}: ')}",
                code=code,
                terminal=True,
            )
        if not failures:
            return
        named = "; ".join(f"{each.label}: {each.reason.partition(chr(10))[0][:110]}" for each in failures[:3])
        words = f"{counts['failed']:,} of {counts['total']:,} parts failed. {named}"
        with suppress(PeragoError):  # For `status`, which shows this task's log.
            for failure in failures[:3]:
                await self._copy_log(failure.label, failure.reason, failure.task_id)
        if self._order.on_error == "fail":
            raise PeragoError(words, code="parts_failed", terminal=True)
        assignment.observer.event("parts_skipped", step=self._order.step, cause=words)

    async def _copy_log(self, label: str, reason: str, batch: str | None) -> None:
        orchestrator, heading = self._assignment.services.orchestrator, f"The part {label}:\n"
        entries = [
            each for each in (await orchestrator.logs(batch) if batch else ()) if each.startswith(heading)
        ]
        await orchestrator.log(self._assignment.delivery, entries[-1] if entries else heading + reason)

    def _note_counts(self, plan: Plan, *work: Progress) -> dict[str, Any]:
        ran, failed = (sum(len(getattr(each, name)) for each in work) for name in ("done", "failed"))
        counts = {
            "total": plan.total,
            "ran": ran,
            "kept": plan.kept,
            "removed": len(plan.removed),
            "failed": failed,
        }
        self._assignment.notes.update(parts=counts, refused=len(plan.refused.failed), code=self._task.code)
        return counts

    def _publisher(self, source: Source, plan: Plan, parts: Collection[int], /, **stamped: Any) -> Publisher:
        """It claims only the parts that ran or are removed."""
        task, areas = self._task, [area for at in sorted(parts) if (area := plan.todo[at].area)]
        assert task.workspace is not None
        on_advance = self._order.on_advance if task.workspace.on_advance == "fail" else "rebase"
        claim = claim_of([*areas, *plan.removed], derived=task.is_derived)
        return self._assignment.publisher(
            source, Area(task.reach.prefix), on_advance, claim=claim, task=task.name, **stamped
        )


def _is_todays(progress: Progress, task: TaskOutline) -> bool:
    return progress.code == task.identity or not task.is_derived


def _carries_old_work(round: Round, task: TaskOutline) -> bool:
    """Whether it was planned just before a deploy, and done after it. A retry of mended code often is."""
    carried, *done = _work_of(round.terms, round)
    is_new = all(_is_todays(each, task) for each in done if each.done)
    return bool(carried.done) and not _is_todays(carried, task) and is_new


def _work_of(terms: Terms, round: Round | None) -> list[Progress]:
    return [terms.carried, *(batch.progress for batch in (round.batches() if round else ()))]
