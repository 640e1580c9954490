"""A run in the author's own steps: which follows which, and when each was tried."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from perago_runtime.ports.orchestrator import OPEN_TASK, Json, Run, TaskRecord
from perago_runtime.workflows.runs.ledger import Ledger, compensating, was_cut_off

PUBLICATION = "(publication)"


@dataclass(frozen=True, slots=True)
class Try:
    """The times are Conductor's, in milliseconds, and 0 where they have yet to come."""

    step: str
    number: int
    state: str
    task_id: str
    scheduled: int
    started: int
    ended: int


def predecessors(ledger: Ledger) -> dict[str, list[str]]:
    """For each step, in the order of the definition, those that it comes straight after."""
    steps = (step for step in ledger.manifest.steps if step.kind != "workflow")
    names = {step.reference: step.name for step in steps} | {ledger.manifest.publication: PUBLICATION}
    apart = {step.name for step in ledger.manifest.steps if step.kind == "follow_up"}
    found: dict[str, list[str]] = {}

    def follow(nodes: Sequence[Json], last: list[str]) -> list[str]:
        for node in nodes:
            if name := names.get(node["taskReferenceName"]):
                found[name], last = last, last if name in apart else [name]
            cases = *node.get("decisionCases", {}).values(), node.get("defaultCase", ())
            ends = [follow(inner, last) for inner in (*node.get("forkTasks", ()), *cases)]
            last = list(dict.fromkeys(name for end in ends if end != last for name in end)) or last
        return last

    follow(ledger.run.definition.get("tasks", ()), [])
    return found


def tries(ledger: Ledger, follow_ups: Mapping[str, Run]) -> list[Try]:
    """Of its steps, confirms, compensations and follow-ups, oldest first."""
    run = ledger.run
    found = {PUBLICATION: ledger.publication}
    for step in ledger.manifest.steps:
        own = follow_ups.get(step.name) if step.kind == "follow_up" else run
        found[step.name] = own.attempts(step.reference) if own else []
        found[f"{step.name} (confirm)"] = run.attempts(step.confirm or "")
        found[f"{step.name} (compensation)"] = [
            t for each in ledger.rollbacks for t in compensating(each, step)
        ]
    every = (
        Try(step, number, _state(task), task.id, task.scheduled, task.started, task.ended)
        for step, tasks in found.items()
        for number, task in enumerate(tasks, start=1)
    )
    return sorted(every, key=lambda each: each.scheduled)


def _state(task: TaskRecord) -> str:
    if task.status in OPEN_TASK:
        return "running" if task.started else "pending"
    if task.status == "COMPLETED":
        return "completed"
    return "cut_off" if was_cut_off(task) else "cancelled" if task.status == "CANCELED" else "failed"
