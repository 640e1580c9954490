"""A workflow's rollback: a `plan` task reads the failed run, and each compensation asks it whether to run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, assert_never

from perago_runtime.authoring.declaring.controls import TaskControls
from perago_runtime.authoring.declaring.run_options import WorkflowOptions
from perago_runtime.authoring.declaring.steps import writes
from perago_runtime.authoring.declaring.task import TaskDefinition
from perago_runtime.workflows.compiler import constructs as make
from perago_runtime.workflows.compiler.constructs import Author, Node, expression
from perago_runtime.workflows.manifest import PLAN, Manifest, StepEntry, helper

BREAKER_LIMIT = 3
BACKOFF_RETRIES = 5
BACKOFF_DEFAULTS = {"delay_seconds": 1, "max_delay_seconds": 300}

_PLANNED = f"{PLAN}.output.result"


@dataclass(frozen=True)
class Compensation:
    step: StepEntry
    task: TaskDefinition | None
    """None for an undo."""
    rank: int

    @property
    def publishes(self) -> bool:
        return self.task is None or writes(self.task)


def rollback_definition(
    author: Author, compensations: Sequence[Compensation], options: WorkflowOptions
) -> dict[str, Any]:
    asked: dict[str, Any] = {
        key: expression(f"workflow.input.{key}") for key in ("workflowId", "cancel", "again", "skip")
    }
    if author.format > 1:
        asked |= {key: expression(f"workflow.input.{key}") for key in ("only", "cause")}
    backwards = sorted(compensations, key=lambda each: each.rank)[::-1]
    nodes = [author.builtin("plan", PLAN, **asked), *_Policy(author, options).arrange(backwards)]
    if any(each.step.compensates_in_folder and each.step.private is not None for each in backwards):
        nodes.append(author.builtin("close", "perago_close", branches=expression(f"{_PLANNED}.branches")))
    steps = (StepEntry(name=each.step.name, kind="task", reference=each.step.reference) for each in backwards)
    manifest = Manifest(kind="rollback", steps=tuple(steps))
    return make.versioned(author.definition(f"{author.name}.rollback", nodes, manifest))


@dataclass(frozen=True)
class _Policy:
    author: Author
    options: WorkflowOptions

    def arrange(self, backwards: Sequence[Compensation]) -> list[Node]:
        match policy := self.options.rollback_policy:
            case "strict_sequential" | "retry_with_backoff":
                return [self._case(each, goes_on=False) for each in backwards]
            case "circuit_breaker":
                gated = enumerate(backwards)
                return [self._case(each, gate=BREAKER_LIMIT * (at >= BREAKER_LIMIT)) for at, each in gated]
            case "best_effort_parallel":
                return self._at_once(backwards)
            case "grouped_parallel":
                nodes: list[Node] = []
                for _, layer in groupby(backwards, key=lambda each: each.rank):
                    members = list(layer)
                    gate = [self._gate(members[0], in_a_row=None)] if nodes else []
                    nodes.extend([*gate, *self._at_once(members)])
                return nodes
            case _:
                assert_never(policy)

    def _at_once(self, compensations: Sequence[Compensation]) -> list[Node]:
        if not compensations:
            return []
        # Those that publish take turns, in reverse order: their folders may overlap.
        queues = [[each for each in compensations if each.publishes]]
        queues = [
            queue for queue in queues + [[each] for each in compensations if not each.publishes] if queue
        ]
        lanes: list[list[Node]] = [
            [] for _ in range(min(len(queues), self.options.max_parallel or len(queues)))
        ]
        for index, queue in enumerate(queues):
            lanes[index % len(lanes)].extend(map(self._case, queue))
        return make.fork(lanes, compensations[0].step.reference)

    def _case(self, compensation: Compensation, *, goes_on: bool = True, gate: int = 0) -> Node:
        step = compensation.step
        cases = {"compensate": self._compensate(compensation)}
        if compensation.task and not step.takes_none:
            cases["refuse"] = [
                self.author.builtin("refuse", helper("refuse", step.reference), step=step.name)
            ]
        if goes_on:
            cases = {case: [make.tolerated(n, "permissive") for n in nodes] for case, nodes in cases.items()}
        if gate:
            cases = {case: [self._gate(compensation, gate, case), *nodes] for case, nodes in cases.items()}
        return make.switch(helper("ask", step.reference), f"{_PLANNED}.steps.{step.reference}.do", cases)

    def _gate(self, before: Compensation, in_a_row: int | None, case: str = "") -> Node:
        return self.author.builtin("gate", helper(f"gate{case}", before.step.reference), in_a_row=in_a_row)

    def _compensate(self, compensation: Compensation) -> list[Node]:
        task, reference = compensation.task, compensation.step.reference

        def planned(key: str) -> str:
            return expression(f"{_PLANNED}.steps.{reference}.{key}")

        workspace = planned("workspace")
        if task is None:
            step = compensation.step.name
            return [
                self.author.builtin("undo", reference, workspace=workspace, step=step, key=planned("key"))
            ]
        nodes: list[Node] = []
        directions: dict[str, Any] = {
            key: planned(key) for key in ("idempotency_key", "step_params", "no_result")
        }
        directions["cause"] = expression(f"{_PLANNED}.cause")
        if task.workspace:  # Earlier compensations move the head.
            nodes.append(self.author.builtin("head", helper("head", reference), workspace=workspace))
            workspace = expression(f"{helper('head', reference)}.output.workspace")
            directions["on_advance"] = "rebase"
        params = {} if task.params.empty else planned("params")
        controls = (
            _backing_off(task.controls) if self.options.rollback_policy == "retry_with_backoff" else None
        )
        return [
            *nodes,
            self.author.task(task, reference, params, workspace=workspace, controls=controls, **directions),
        ]


def _backing_off(controls: TaskControls) -> TaskControls:
    retry = controls.retry
    unset = {name: value for name, value in BACKOFF_DEFAULTS.items() if name not in retry.model_fields_set}
    update = unset | {"count": max(retry.count, BACKOFF_RETRIES), "logic": "EXPONENTIAL_BACKOFF"}
    return controls.model_copy(update={"retry": retry.model_copy(update=update)})
