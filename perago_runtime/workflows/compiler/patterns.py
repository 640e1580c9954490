"""What takes several of Conductor's constructs to say: a careful fork, a signal, a skip and a follow-up."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from perago_runtime.authoring.declaring.steps import Step, TaskStep, writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.workflows.compiler import constructs as make
from perago_runtime.workflows.compiler.constructs import Author, Node, expression
from perago_runtime.workflows.manifest import Manifest, StepEntry, helper


def side_by_side(built: Mapping[Step, list[Node]], label: str) -> list[Node]:
    """A failure cancels the other branches, unless that would cost a compensation its step's result."""
    tasks = [step for step in built if isinstance(step, TaskStep)]
    if len(tasks) < 2 or not any(isinstance(step.compensate, TaskDefinition) for step in tasks):
        return make.fork(list(built.values()), label)
    patient = [
        built[step] if step.optional else [make.tolerated(built[step][0], "permissive")] for step in tasks
    ]
    # In a fork of their own, so that their failure does not wait for a signal or a timer.
    others = [nodes for step, nodes in built.items() if step not in tasks]
    return make.fork([make.fork(patient, helper("tasks", label) if others else label), *others], label)


def signal(name: str, reference: str, timeout: int | None) -> list[Node]:
    if timeout is None:
        return [make.wait(reference, None)]
    reason = f"signal_timeout: The signal {name!r} did not come within {timeout} s."
    came = {"true": [make.noop(helper("came", reference))]}
    late = [make.terminate(helper("late", reference), "FAILED", reason)]
    check = make.switch(helper("check", reference), f"{reference}.output.signalled", came, late)
    return [make.wait(reference, timeout), check]


def skip_if_busy(opens: str) -> Node:
    reason = "The run before this one was still going."
    skip = make.terminate(helper("skip", "workflow"), "COMPLETED", reason, {"skipped": True})
    return make.switch(helper("busy", "workflow"), f"{opens}.output.result.busy", {"true": [skip]})


def follow_up_definition(author: Author, step: TaskStep, reference: str) -> dict[str, Any]:
    workspace, params = expression("workflow.input.workspace"), expression("workflow.input.params")
    nodes: list[Node] = []
    rebases: dict[str, Any] = {}
    if writes(step.task):  # It may run long after its run, so it starts from the head of that time.
        nodes.append(author.builtin("head", helper("head", reference), workspace=workspace))
        workspace, rebases = (
            expression(f"{helper('head', reference)}.output.workspace"),
            {"on_advance": "rebase"},
        )
    nodes.append(
        author.task(step.task, reference, params, workspace=workspace, controls=step.controls, **rebases)
    )
    manifest = Manifest(
        kind="follow_up", steps=(StepEntry(name=step.name, kind="task", reference=reference),)
    )
    return make.versioned(author.definition(f"{author.workflow}.follow_up.{reference}", nodes, manifest))
