"""What a run did, and what its rollbacks still owe. Pure: the records of the runs in, judgements out.

The rollback's plan and `perago status` both read this, so they cannot disagree.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from perago_runtime.ports.orchestrator import OPEN_RUN, OPEN_TASK, Json, Run, TaskRecord
from perago_runtime.ports.payloads import if_readable
from perago_runtime.workflows.manifest import OPEN, PLAN, Manifest, StepEntry, helper

Progress: TypeAlias = Literal["pending", "running", "committed", "failed", "unknown"]

ENDED_BADLY = frozenset({"FAILED", "TIMED_OUT", "TERMINATED"})

_CODE = re.compile(r"([a-z_]+): ")
_CUT_OFF = frozenset({"budget_spent", "outcome_unknown"})
"""Failures that say nothing about what the function did."""
_BEFORE_ANY_MERGE = frozenset(
    {
        *("invalid_input", "invalid_params", "input_offloaded", "mutable_ref", "not_found", "unusable_key"),
        *("task_failed", "task_terminal", "task_exception", "process_died", "import_failed"),
        *("pre_guardrail", "post_guardrail", "file_still_open", "file_not_included", "too_many_files"),
        *("guardrail_violated", "bad_result", "result_too_large", "unpublishable_file"),
        *("code_changed", "wrote_to_old_folder", "folder_disturbed"),
        *("input_missing", "parts_failed", "parts_overlap", "no_parts", "too_many_parts"),
        *("head_moved", "not_an_ancestor", "too_far_behind", "fence_missing", "merge_refused"),
    }
)
"""Failures after which the attempt has no commit on the branch, and none on its way.

A code that is missing here costs only an empty commit in a rollback.
"""


def code_of(reason: str | None) -> str | None:
    """A worker's reasons start with a code. The orchestrator's own, such as a timeout, do not."""
    found = _CODE.match(reason or "")
    return found[1] if found else None


def compensating(rollback: Run, step: StepEntry) -> list[TaskRecord]:
    """A refusal to compensate counts as an attempt."""
    return rollback.attempts(step.reference, helper("refuse", step.reference))


def progress(run: Run, tried: Sequence[TaskRecord]) -> Progress:
    """How a step stands, given its attempts."""
    if not tried:
        return "pending"
    if tried[-1].status == "COMPLETED":
        return "committed"
    if run.status in OPEN_RUN and tried[-1].status in OPEN_TASK:
        return "running" if any(task.started for task in tried) else "pending"
    if any(map(was_cut_off, tried)):
        return "unknown"
    return "failed" if any(task.poll_count or task.status not in _UNANSWERED for task in tried) else "pending"


def may_have_published(tried: Sequence[TaskRecord]) -> bool:
    return any(
        task.status == "COMPLETED"
        or was_cut_off(task)
        or (task.poll_count > 0 and code_of(task.reason) not in _BEFORE_ANY_MERGE)
        for task in tried
    )


_UNANSWERED = OPEN_TASK | {"CANCELED"}


def decision(run: Run, reference: str) -> Json | None:
    """What one of our own tasks came to, once it has."""
    result = (done.output.get("result") or {}) if (done := run.completed(reference)) else None
    return result if isinstance(result, Mapping) else None


def plan_of(rollback: Run) -> Json:
    return decision(rollback, PLAN) or {}


def scope_of(rollback: Run) -> str | None:
    """The optional child that it is for, unless it is for the whole run."""
    return if_readable(rollback.input).get("only")


def was_cut_off(task: TaskRecord) -> bool:
    if task.poll_count == 0 or task.status == "COMPLETED":
        return False
    # A retry carries its predecessor's reason until it has its own.
    if task.status in _UNANSWERED or task.status == "TIMED_OUT":
        return True
    code = code_of(task.reason)
    return code in _CUT_OFF or (code is None and task.status == "COMPLETED_WITH_ERRORS")


def leads(rollback: Run) -> bool:
    """Whether it won the right to compensate."""
    return bool(plan_of(rollback).get("leads"))


@dataclass(frozen=True)
class Ledger:
    run: Run
    manifest: Manifest
    rollbacks: Sequence[Run] = ()
    """Oldest first."""
    retries: Sequence[Run] = ()
    """The open runs in which a retry waits for its turn."""
    only: str | None = None
    """An optional child that has failed, to look at its steps alone."""

    @property
    def is_queued(self) -> bool:
        is_unopened = self.run.status in OPEN_RUN and decision(self.run, OPEN) is None
        return bool(self.manifest.max_runs and (is_unopened or self.retries))

    @property
    def current_rollbacks(self) -> list[Run]:
        return [each for each in self.rollbacks if self.is_current(each) and scope_of(each) == self.only]

    def is_current(self, rollback: Run) -> bool:
        """Whether it was started since the run last set out."""
        return rollback.created >= max(self.run.created, self.run.resumed)

    @property
    def is_rolling_back(self) -> bool:
        return any(each.status in OPEN_RUN for each in self.current_rollbacks)

    @property
    def is_past_return(self) -> bool:
        """Whether the run can only go forward: it has published, or a confirm or a pivot has begun."""
        return (
            any(map(self._may_have_acted, (step for step in self.manifest.steps if step.pivot)))
            or bool(self.run.attempts(*self.manifest.closing))
            or any(task.status == "COMPLETED" for task in self.publication)
            or any(plan_of(each).get("landed") for each in self.current_rollbacks)
        )

    @property
    def publication(self) -> list[TaskRecord]:
        return self.run.attempts(self.manifest.publication) if self.manifest.publication else []

    @property
    def is_in_doubt(self) -> bool:
        """Whether the publication may have landed, or may yet, and no rollback has found out."""
        return may_have_published(self.publication) and not any(map(leads, self.current_rollbacks))

    @property
    def owed(self) -> list[StepEntry]:
        """The steps that call for compensation, whether or not they have had it."""
        if self.only:
            return self._owed_within(self.only)
        if self.run.status not in ENDED_BADLY or self.is_past_return:
            return []
        # Dropping a private branch undoes all that is on it.
        steps = (s for s in self.manifest.steps if s.compensate != "undo" or s.private is None)
        settled = self.settled
        return [step for step in steps if self._calls_for_compensation(step) and step not in settled]

    @property
    def failed_children(self) -> dict[str, str]:
        """The optional children that the run has gone on without, each with its reason."""
        outcomes = {s.name: decision(self.run, s.settled_by) for s in self.manifest.steps if s.settled_by}
        return {child: found["reason"] for child, found in outcomes.items() if found and not found["ok"]}

    @property
    def settled(self) -> list[StepEntry]:
        """Those that were compensated when their optional child failed."""
        return [step for child in self.failed_children for step in self._owed_within(child)]

    def branches_within(self, child: str) -> list[int]:
        """Which private branches are its own."""
        inside = {step.reference for step in self.manifest.steps if step.is_within(child)}
        return [at for at, entry in enumerate(self.manifest.private) if entry.publish in inside]

    @property
    def outstanding(self) -> list[StepEntry]:
        return [step for step in self.owed if not self.is_compensated(step)]

    def compensation(self, step: StepEntry) -> list[tuple[Run, list[TaskRecord]]]:
        """The attempts at compensating a step, by rollback."""
        return [(each, tried) for each in self._after(step) if (tried := compensating(each, step))]

    def is_compensated(self, step: StepEntry) -> bool:
        done = any(task.status == "COMPLETED" for _, tried in self.compensation(step) for task in tried)
        return done or self.is_skipped(step)

    def is_skipped(self, step: StepEntry) -> bool:
        """Whether a person said that they had dealt with it."""
        return any(step.name in plan_of(each).get("skipped", ()) for each in self._after(step))

    def _after(self, step: StepEntry) -> list[Run]:
        """A rollback from before a restart, or a retry in Conductor's own UI, undid an earlier effect."""
        since = max((task.scheduled for task in self.run.attempts(step.reference)), default=0)
        return [each for each in self.rollbacks if max(each.created, each.ended) >= since or not each.ended]

    def _owed_within(self, child: str) -> list[StepEntry]:
        dropped = self.branches_within(child)
        steps = (s for s in self.manifest.steps if s.compensate != "undo" or s.private not in dropped)
        return [step for step in steps if step.is_within(child) and self._calls_for_compensation(step)]

    def _may_have_acted(self, step: StepEntry) -> bool:
        tried = self.run.attempts(step.reference)
        return progress(self.run, tried) not in ("pending", "failed") or (
            step.writes and may_have_published(tried)
        )

    def _calls_for_compensation(self, step: StepEntry) -> bool:
        tried = self.run.attempts(step.reference)
        if step.compensate == "undo":
            return may_have_published(tried)
        return step.compensate == "task" and progress(self.run, tried) in ("committed", "unknown")


def cause(run: Run, manifest: Manifest) -> str:
    """Why a run ended badly, starting with a code."""
    reason = run.reason or run.status
    if run.status == "TERMINATED":
        return reason if code_of(reason) else f"cancelled: {reason}"
    if code_of(reason) == "signal_timeout":
        return reason
    if failed := first_failure(run):
        return blame(failed, role_of(failed.reference, manifest))
    return (
        reason if code_of(reason) else f"{'timed_out' if run.status == 'TIMED_OUT' else 'failed'}: {reason}"
    )


def first_failure(run: Run) -> TaskRecord | None:
    newest = {task.reference: task for task in sorted(run.tasks, key=lambda task: task.sequence)}
    failed = [
        task
        for task in newest.values()
        if task.status in ("FAILED", "FAILED_WITH_TERMINAL_ERROR", "TIMED_OUT") and task.name != "JOIN"
    ]
    return min(failed, key=lambda task: task.ended, default=None)


def blame(task: TaskRecord, role: str | None) -> str:
    """A task's reason, with its role between the code and the words."""
    reason = task.reason or task.status
    if task.status in _UNANSWERED:
        reason = "cancelled: It was cut off when its run ended."
    code = code_of(reason) or ("timed_out" if task.status != "FAILED" else "failed")
    return ": ".join(filter(None, (code, role, reason.removeprefix(f"{code}: "))))


def role_of(reference: str, manifest: Manifest) -> str | None:
    if manifest.kind == "task":
        return None
    for step in manifest.steps:
        if reference in (step.reference, step.confirm):
            return f"{'step' if reference == step.reference else 'confirming'} {step.name}"
    return "the publication" if reference == manifest.publication else None
