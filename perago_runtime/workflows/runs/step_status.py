"""How each step of a run stands, in the words that users see."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from perago_runtime.ports.orchestrator import OPEN_RUN, OPEN_TASK, Json, Offloaded, Run, TaskRecord
from perago_runtime.ports.payloads import if_readable
from perago_runtime.ports.wire import published_ref
from perago_runtime.workflows.manifest import StepEntry, read_manifest
from perago_runtime.workflows.runs.ledger import (
    ENDED_BADLY,
    Ledger,
    blame,
    cause,
    decision,
    first_failure,
    may_have_published,
    progress,
)

_MOST_TELLING = ("rollback_failed", "needs_rollback", "unknown", "running", "rolled_back", "failed")


@dataclass(frozen=True, slots=True)
class StepStatus:
    """A step, or the confirm, compensation or publication that belongs to one.

    Attributes:
        state: `pending`, `running`, `committed`, `skipped`, `failed`, `unknown`, `needs_rollback`,
            `rolled_back` or `rollback_failed`.
        attempts: How many a worker has taken.
        seconds: From the start of the first attempt to the end of the last, once that has ended.
        result: What it returned, or a signal's data.
        reason: Why it, its confirm or its compensation failed.
        commit: The commit that it published, if any.
        task_id: Its latest attempt, which `perago replay` takes.
        up_to_date: Whether it is derived, and its function was not called.
        parts: For a map, the counts `total`, `ran`, `kept`, `removed` and `failed` so far.
        failed_parts: For a map, the first few, each with its `label` and `reason`.
    """

    state: str
    attempts: int = 0
    seconds: float | None = None
    result: Json | None = None
    reason: str | None = None
    commit: str | None = None
    task_id: str | None = None
    confirm: StepStatus | None = None
    compensation: StepStatus | None = None
    up_to_date: bool = False
    parts: Json | None = None
    failed_parts: tuple[Json, ...] = ()


def step_statuses(ledger: Ledger, follow_ups: Mapping[str, Run]) -> dict[str, StepStatus]:
    steps = {step.name: _status(step, ledger, follow_ups.get(step.name)) for step in ledger.manifest.steps}
    owed = {step.name for step in ledger.owed}
    for child in (step for step in reversed(ledger.manifest.steps) if step.kind == "workflow"):
        members = [each for each in ledger.manifest.steps if each.name.rpartition(".")[0] == child.name]
        members.sort(key=lambda each: each.kind != "sleep")  # The last gives the result, but not a sleep.
        inside = [_as_member(each, steps[each.name]) for each in members if each.kind != "follow_up"]
        steps[child.name] = _sum_up(inside, steps[child.name], has_undo=child.name in owed)
        if reason := ledger.failed_children.get(child.name):
            steps[child.name] = replace(steps[child.name], state="failed", result=None, reason=reason)
    return steps


def summary(run: Run, tried: Sequence[TaskRecord]) -> StepStatus:
    state = progress(run, tried)
    if not tried:
        return StepStatus(state)
    last, begun = tried[-1], [task for task in tried if task.started]
    failures = [task for task in tried if task.status not in OPEN_TASK and task.status != "CANCELED"]
    blamed = failures[-1] if failures else last if state == "unknown" else None
    output = if_readable(last.output)
    commit, notes = published_ref(output), newest_notes(tried)
    return StepStatus(
        state,
        attempts=len(begun),
        seconds=max(0, last.ended - begun[0].started) / 1000 if begun and last.ended else None,
        result=output.get("result") if state == "committed" else None,
        reason=blame(blamed, None) if blamed and state != "committed" else out_of_reach(last.output),
        commit=commit if published_ref(if_readable(last.input)) not in (commit, None) else None,
        task_id=last.id,
        up_to_date=bool(last.notes.get("kept")),
        parts=notes.get("parts"),
        failed_parts=tuple(notes.get("failures", ())) if state != "running" else (),
    )


def newest_notes(tried: Sequence[TaskRecord]) -> Json:
    return next((task.notes for task in reversed(tried) if task.notes), {})


def out_of_reach(output: Json) -> str | None:
    """Why no result is shown, where there is one."""
    return output.error.describe() if isinstance(output, Offloaded) else None


def _status(step: StepEntry, ledger: Ledger, follow_up: Run | None) -> StepStatus:
    run = ledger.run
    tried = run.attempts(step.reference)
    status = summary(run, tried)
    match step.kind:
        case _ if not tried and is_skipped(step, run):
            return StepStatus("skipped")
        case "follow_up":
            return _follow_up(step, status, follow_up)
        case "signal" | "sleep" if status.state == "unknown":  # Conductor's own polls are nobody's work.
            return replace(status, state="pending", reason=None)
        case "signal" | "sleep" if status.state == "committed":
            if step.kind == "signal" and has_timed_out(tried[-1]):
                return replace(status, state="failed", reason="signal_timeout: It did not come in time.")
            return status if status.reason else replace(status, result=tried[-1].output.get("data") or {})
    if step.confirm:
        confirm = summary(run, run.attempts(step.confirm))
        status = replace(status, confirm=confirm, reason=status.reason or confirm.reason)
    return _with_compensation(step, status, ledger)


def is_skipped(step: StepEntry, run: Run) -> bool:
    outcomes = (decision(run, reference) for reference in step.skipped_by)
    return any(outcome is not None and not outcome.get("ok") for outcome in outcomes)


def has_timed_out(wait: TaskRecord) -> bool:
    is_answered = isinstance(wait.output, Offloaded) or wait.output.get("signalled")
    return wait.status == "COMPLETED" and "duration" in wait.input and not is_answered


def _follow_up(step: StepEntry, start: StepStatus, run: Run | None) -> StepStatus:
    if run is None:
        return StepStatus("failed", reason=start.reason) if start.state == "failed" else StepStatus("pending")
    if (manifest := read_manifest(run.definition)) and manifest.kind == "workflow":
        if run.status in ENDED_BADLY:
            return StepStatus("failed", 1, reason=f"{cause(run, manifest)} (It is run {run.id}.)")
        if run.status in OPEN_RUN:
            return StepStatus("running", 1)
        return StepStatus(
            "committed", 1, (run.ended - run.created) / 1000, if_readable(run.output).get("result")
        )
    status = summary(run, run.attempts(step.reference))
    if run.status in OPEN_RUN or run.status == "COMPLETED":
        return status
    failure = first_failure(run)
    return replace(status, state="failed", reason=blame(failure, None) if failure else run.reason)


def _with_compensation(step: StepEntry, status: StepStatus, ledger: Ledger) -> StepStatus:
    if step not in (*ledger.owed, *ledger.settled):
        is_gone = status.state == "committed" and _went_with_its_branch(step, ledger)
        return replace(status, state="rolled_back") if is_gone else status
    rounds = [summary(rollback, tried) for rollback, tried in ledger.compensation(step)]
    latest = replace(rounds[-1], attempts=sum(each.attempts for each in rounds)) if rounds else None
    status = replace(status, compensation=latest)
    if ledger.is_compensated(step):
        by_hand = "skipped: A person said that they had dealt with it." if ledger.is_skipped(step) else None
        return replace(status, state="rolled_back", reason=by_hand or status.reason)
    if latest and latest.state in ("failed", "unknown") and not _will_be_tried_again(step, ledger):
        return replace(status, state="rollback_failed", reason=latest.reason)
    return status if status.state == "unknown" else replace(status, state="needs_rollback")


def _went_with_its_branch(step: StepEntry, ledger: Ledger) -> bool:
    """Not where the run owes nothing, since a retry then brings the private branch back."""
    if step.private is None or not step.writes:
        return False
    if any(step.private in ledger.branches_within(child) for child in ledger.failed_children):
        return True
    if not ledger.owed:
        return False
    publish = ledger.manifest.private[step.private].publish
    is_undone = any(each.reference == publish and ledger.is_compensated(each) for each in ledger.owed)
    return is_undone or not may_have_published(ledger.run.attempts(publish))


def _will_be_tried_again(step: StepEntry, ledger: Ledger) -> bool:
    return ledger.is_rolling_back and ledger.compensation(step)[-1][0].status not in OPEN_RUN


def _as_member(step: StepEntry, status: StepStatus) -> StepStatus:
    return replace(status, state="committed") if step.optional and status.state == "failed" else status


def _sum_up(members: Sequence[StepStatus], publication: StepStatus, *, has_undo: bool) -> StepStatus:
    """A child workflow, from its steps and, if it is atomic, its publication."""
    parts = [*members, *([publication] if publication.task_id or has_undo else [])]
    states = {each.state for each in parts}
    states = states - {"skipped"} or (states if publication.state == "skipped" else {"committed"})
    state = next((each for each in _MOST_TELLING if each in states), None)
    state = state or ("running" if len(states) > 1 else states.pop())
    return replace(
        publication,
        state=state,
        attempts=int(any(each.attempts for each in members)),
        seconds=None,
        result=members[-1].result,
        reason=next((each.reason for each in parts if each.reason and state != "committed"), None),
    )
